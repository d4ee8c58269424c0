"""Numbers as people write them in tables: decimal commas, thousands marks and blanks."""

import math
import re
import unicodedata
from collections.abc import Iterable

from femepi._base.checks import Unchecked, is_number

_MISSING = {"", "na", "n/a", "#n/a", "nan", "nat", "null", "none", "nd", "n.d.", "\\n"}
_MISSING |= {"-", "--", "–", "—", ".", "..", "...", "…", "?", ":", "n.a.", "n.a"}
_SPACES = "\u00a0\u202f\u2009'’\u066c"
_PLAIN = str.maketrans({"−": "-", "–": "-", "\u066b": ".", **dict.fromkeys(_SPACES, " ")})
_LONGEST = 400


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    # Indian grouping, as in 12,34,567, has pairs before the last three digits.
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands} ]\d{{2,3}})*[{thousands} ]\d{{3}}"
    fraction = rf"(?:[{decimal}]\d*)?"
    # A number with an exponent has no thousands marks.
    plain = rf"(?:\d+{fraction}|[{decimal}]\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{grouped}{fraction}|{plain})")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: object) -> bool:
    return isinstance(cell, str) and cell.lower() in _MISSING


def parse_number(cell: Unchecked, decimal: str) -> float | None:
    """The value of a cell under this decimal mark: NaN if it is missing, None if no number."""
    if not isinstance(cell, str):
        return float(cell) if is_number(cell) and abs(cell) < 1e308 else None
    if is_missing(cell):
        return math.nan
    text = cell.removeprefix("'")
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text)
    text = text.translate(_PLAIN)
    scale = 1
    if text.endswith("%"):
        text, scale = text[:-1].rstrip(), 100
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    if text.endswith("-"):
        text = "-" + text[:-1]
    if len(text) > _LONGEST or not _PATTERNS[decimal].fullmatch(text):
        return None
    thousands = "," if decimal == "." else "."
    value = float(text.replace(thousands, "").replace(" ", "").replace(",", ".")) / scale
    return value if math.isfinite(value) else None


def is_numeral(cell: object) -> bool:
    return not is_missing(cell) and any(parse_number(cell, mark) is not None for mark in ".,")


def proven_decimal_marks(cells: Iterable[object]) -> set[str]:
    """The decimal marks without which some cell would not be a number."""
    proven: set[str] = set()
    for cell in cells:
        if isinstance(cell, str) and ("." in cell or "," in cell):
            marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            # A leading zero, as in 01.051, marks a code.
            if len(marks) == 1 and not re.match(r"0\d", cell):
                proven.update(marks)
                if len(proven) == 2:
                    break
    return proven
