"""The cells of a table, whatever it was read from."""

import datetime as dt
from collections.abc import Iterable

import numpy as np

from femepi._files.writing import from_cell

Cell = str | int | float | dt.date
Row = tuple[int, list[Cell]]  # a line number, and cells without the empty ones at the end

SIZE_LIMIT = 100e6
MOST_CELLS = 20_000_000
UNSAVED = "#UNSAVED!"  # a formula that no spreadsheet has worked out
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060")) | {0xA0: " "}


def cleaned(cells: Iterable[object]) -> list[Cell]:
    found = [_cell(value) for value in cells]
    while found and found[-1] == "":
        found.pop()
    return found


def _cell(value: object) -> Cell:
    """Trimmed text, or a number or date that came typed. An empty cell is empty text."""
    if isinstance(value, str):
        text = (value if value.isascii() else value.translate(_INVISIBLE)).strip()
        # Spreadsheets keep leading zeros by writing ="007".
        return text[2:-1] if text[:2] == '="' and text[-1] == '"' else from_cell(text)
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[s]")
    if isinstance(value, np.generic):
        value = value.item()
    if value is None or str(value) in ("nan", "NaT", "<NA>"):
        return ""
    return value if isinstance(value, int | float | dt.date) else str(value)


def as_text(value: object) -> str:
    """A whole number has no decimals, even if it came as a float."""
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)
