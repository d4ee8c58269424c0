"""Matching the names that people type against the names that exist."""

import difflib
import unicodedata
from collections.abc import Iterable

from femepi._base.errors import InputError

_MOST_LISTED = 15


def fold(name: str) -> str:
    """A name without its case, accents, spaces and punctuation."""
    decomposed = unicodedata.normalize("NFKD", name.casefold())
    return "".join(char for char in decomposed if char.isalnum())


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
    if len(alike) == 1:
        return alike[0]
    if alike:
        raise InputError(f"the {kind} {shown(text)} could be any of {alike}. Spell it exactly.")
    raise InputError(f"unknown {kind} {shown(text)}. {suggest(text, names)}")
