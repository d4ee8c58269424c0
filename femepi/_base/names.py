"""Matching the names that people type against the names that exist."""

import difflib
import re
import unicodedata
from collections.abc import Iterable

from femepi._base.errors import InputError

_MOST_LISTED = 15
# Letters whose mark Unicode does not split off.
_PLAIN_LETTERS = str.maketrans({"ł": "l", "ø": "o", "đ": "d", "ı": "i", "æ": "ae", "œ": "oe"})
_SIGNS = re.compile(r"([<>]=?|\+|(?<=\d)(?:[^\w<>+]|_)+(?=\d))")


def fold(name: str) -> str:
    """A name without its case, accents, spaces and punctuation."""
    decomposed = unicodedata.normalize("NFKD", name.casefold()).translate(_PLAIN_LETTERS)
    return "".join(char for char in decomposed if char.isalnum())


def label_key(label: str) -> str:
    """What the spellings of one label share. 07 is 7.0, but <5 is not 5+, nor is 1-4 14."""
    if code := re.fullmatch(r"'?(\d+)(?:[.,]0)?", label):
        return code[1].lstrip("0") or "0"
    parts = _SIGNS.split(label.replace("≤", "<=").replace("≥", ">="))
    parts[::2] = map(fold, parts[::2])
    parts[1::2] = (sign if sign[0] in "<>+" else "-" for sign in parts[1::2])
    return "".join(parts) or label


def listed(names: Iterable[str], most: int = 5) -> str:
    """The first few names, for a message."""
    unique = list(dict.fromkeys(names))
    more = f" and {len(unique) - most:,} more" if len(unique) > most else ""
    return ", ".join(shown(name, 40) for name in unique[:most]) + more


def shown(value: object, limit: int = 80) -> str:
    """A value as it appears in a message: quoted, and cut when long."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    names = list(known)
    folded = {fold(other): other for other in names}
    nearest = difflib.get_close_matches(fold(name[:200]), folded, n=1)
    if nearest:
        return f"Did you mean {folded[nearest[0]]!r}?"
    if not names:
        return "None is defined."
    more = ", ..." if len(names) > _MOST_LISTED else "."
    return "Choose from " + ", ".join(names[:_MOST_LISTED]) + more


def match(name: object, known: Iterable[str], kind: str) -> str:
    """The known name that `name` spells, exactly or across case and accents."""
    names = list(known)
    text = str(name)
    if text in names:
        return text
    alike = [other for other in names if fold(text) and fold(other) == fold(text)]
    if len(alike) > 1 or re.search(r"[<>≤≥+]", text):
        same = [other for other in alike if label_key(other) == label_key(text)]
        alike = same or (alike if len(alike) > 1 else [])
    if len(alike) == 1:
        return alike[0]
    if alike:
        raise InputError(f"the {kind} {shown(text)} could be any of {alike}. Spell it exactly.")
    raise InputError(f"unknown {kind} {shown(text)}. {suggest(text, names)}")
