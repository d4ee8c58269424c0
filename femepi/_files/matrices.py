"""A square matrix as people save it: bare, with labels on one side or both, or as a long table."""

import os
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError
from femepi._base.names import fold, shown
from femepi._files import table_rows
from femepi._files.cells import Cell, as_text
from femepi._files.numerals import is_numeral, parse_number, proven_decimal_marks

Cells = list[list[Cell]]


@dataclass(frozen=True)
class Matrix:
    label: str  # for messages
    numbers: Floats
    labels: tuple[str, ...] = ()  # of the rows and of the columns


def read_matrix(
    source: Unchecked,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
) -> Matrix:
    """From a file, a pandas DataFrame, an array or a list of rows."""
    label = "the matrix"
    if isinstance(source, str | os.PathLike):
        label = os.fspath(source)
        rows = _without_notes(table_rows.all_cells(source, sheet, encoding, separator))
        labels, rows = _labelled(rows, label)
    elif hasattr(source, "reset_index"):
        rows = source.to_numpy().tolist()
        labels = []
        if list(source.columns) != list(range(len(source.columns))):
            rows = [cells or [""] * source.shape[1] for _, cells in table_rows.memory_rows(source)]
            labels, rows = _labelled(rows, label)
    elif np.iterable(source) and not isinstance(source, Mapping) and all(map(np.iterable, source)):
        labels, rows = [], [list(row) for row in source]
    else:
        raise InputError(f"a matrix must be a list of rows or a file, not {shown(source)}.")
    if not rows or {len(row) for row in rows} != {len(rows)}:
        widths = " or ".join(map(str, sorted({len(row) for row in rows} or {0})[:4]))
        raise InputError(
            f"{label} has {len(rows)} rows of {widths} entries. Give a row and a column for each "
            "group."
        )
    proven = proven_decimal_marks(cell for row in rows for cell in row)
    decimal = checks.choice(decimal or ("," if proven == {","} else "."), "decimal", (".", ","))
    numbers = np.array([[parse_number(cell, decimal) for cell in row] for row in rows], float)
    for row, column in np.argwhere(~np.isfinite(numbers)):
        raise InputError(
            f"{label} has {shown(rows[row][column])} in row {row + 1}, column {column + 1}. "
            "Give a number."
        )
    return Matrix(label, numbers, tuple(labels))


def _without_notes(rows: Cells) -> Cells:
    """Titles, notes and blank rows are far narrower than the matrix."""
    filled = [sum(cell != "" for cell in row) for row in rows]
    widest = sorted(filled)[len(filled) * 3 // 4] if rows else 0
    rows = [
        row
        for row, count in zip(rows, filled, strict=True)
        if count and not str(row[0]).startswith("#")
        if 2 * count > widest or any(map(is_numeral, row))
    ]
    margin = min((next(k for k, cell in enumerate(row) if cell != "") for row in rows), default=0)
    return [row[margin:] for row in rows]


def _labelled(rows: Cells, label: str) -> tuple[list[str], Cells]:
    """The labels, if there are any, and the entries with their columns in the rows' order."""
    if len(rows) < 2:
        return [], rows
    head, *body = rows
    width, firsts = len(body[0]), [as_text(row[0]) for row in body]
    if len(body) > 3 and {len(row) for row in body} == {3}:
        entries = {(as_text(a), as_text(b)): value for a, b, value in body}
        names = list(dict.fromkeys(firsts))
        if len(entries) == len(body) and 1 < len(names) < len(body):
            return names, [[entries.get((a, b), "") for b in names] for a in names]
    if width == len(body):
        return [as_text(cell) for cell in head], body
    if width == len(rows) + 1 == len(head) and not all(is_numeral(row[0]) for row in rows):
        return [as_text(head[0]), *firsts], [row[1:] for row in rows]
    bare = all(map(is_numeral, head)) and len(head) == width
    if width != len(rows) or bare:
        wordy = not all(map(is_numeral, head))
        return [], body if wordy else rows
    above = [as_text(cell) for cell in head[-len(body) :]]
    across, down = [*map(fold, above)], [*map(fold, firsts)]
    if sorted(across) == sorted(down) and len(set(across)) == len(across):
        order = [across.index(name) + 1 for name in down]
        counted = firsts == [*map(str, range(len(body)))]
        return [] if counted else firsts, [[row[k] for k in order if k < len(row)] for row in body]
    # R and pandas number the side that has no labels, and R puts an X before a digit.
    numbered = [[str(k + start) for k in range(len(body))] for start in (0, 1)]
    plain = [name.lstrip("VX") for name in above]
    named = [side for side in (firsts, plain) if side not in numbered]
    if len(named) == 2 and [*map(fold, plain)] != down:
        raise InputError(
            f"{label} has the rows {shown(firsts)} and the columns {shown(above)}. Give both the "
            "same labels."
        )
    return ([] if not named else firsts if named[0] is firsts else above), [r[1:] for r in body]
