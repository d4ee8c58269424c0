"""The one table reader: CSV, TSV, xlsx, a pandas DataFrame or a dict of columns."""

import datetime as dt
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._base.errors import InputError, located
from femepi._base.names import fold, label_key, match, shown, suggest
from femepi._files import table_rows
from femepi._files.cells import UNSAVED, Cell, as_text
from femepi._files.dates import DATE_ORDERS, date_readings, is_date, spreadsheet_date
from femepi._files.numerals import is_missing, is_numeral, parse_number, proven_decimal_marks
from femepi._files.periods import is_period

# The keys that a study file may put beside a table's name. Messages refer to them.
TABLE_OPTIONS = ("sheet", "encoding", "separator", "decimal", "date_order", "filter")
_EVIDENCE_ROWS = 2000


def read_table(
    source: object,
    *,
    expected: Sequence[str] = (),
    spellings: Sequence[str] = (),
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    filter: Mapping[str, object] | None = None,
) -> "Table":
    """Read a table as people save it. Every option is needed only where a file is ambiguous.

    `expected` lists column names that the caller may use, which helps to find the header and the
    sheet. `spellings` lists names that its cells may hold, which helps to find the encoding.
    `filter` keeps the rows in which each named column has the given value, or one of a list.
    """
    if decimal is not None:
        checks.choice(decimal, "decimal", (".", ","))
    if date_order is not None:
        checks.choice(date_order, "date_order", DATE_ORDERS)
    table_rows.check_text_options(encoding, separator)
    if isinstance(source, str | os.PathLike):
        label, unit = os.fspath(source), "line"
        found = table_rows.file_rows(source, expected, sheet, encoding, separator, spellings)
    elif isinstance(source, Mapping) or hasattr(source, "reset_index"):
        label, unit = "the table", "row"
        frame = source.to_frame() if hasattr(source, "to_frame") else source  # a pandas Series
        found = table_rows.Sheet(table_rows.memory_rows(frame))
    else:
        raise InputError(
            f"a table must be a file name, a DataFrame or a dict of columns, not {shown(source)}."
        )
    header, body = found.rows[0][1], [row for row in found.rows[1:] if row[1]]
    separator = found.separator
    if not body:
        raise InputError(f"{label} has no rows of data below its column names.")
    for line, cells in body:
        if len(cells) > len(header) and separator:
            raise InputError(
                f"{label}, line {line}: there are {len(cells)} cells for {len(header)} column "
                f"names. Put quotes round any value that contains {separator!r}."
            )
    names = tuple(" ".join(_text(cell).split()) for cell in header)
    table = Table(
        label=label,
        names=names,
        titles=found.titles,
        units=dict(zip(names, map(_text, found.units), strict=False)),
        lines=tuple(line for line, _ in body),
        _rows=[cells + [""] * (len(header) - len(cells)) for _, cells in body],
        _unit=unit,
        _separator=separator,
        _decimal=decimal,
        _date_order=date_order,
        _epoch=found.epoch,
    )
    return table if filter is None else table.filtered(filter)


@dataclass(frozen=True)
class Table:
    """Rows under column names, which match across case, accents and punctuation."""

    label: str
    names: tuple[str, ...]
    titles: str  # the text above the header
    units: Mapping[str, str]  # what a row beside the header says of each column
    lines: tuple[int, ...]  # where each row is in the file
    _rows: list[list[Cell]]
    _unit: str
    _separator: str | None
    _decimal: str | None
    _date_order: str | None
    _epoch: dt.datetime
    _features: Sequence[str] = ()
    chosen: tuple[str, ...] = ()  # the columns that a filter names
    _unfiltered: "Table | None" = None  # rows left out still show how numbers and dates are spelt

    def __len__(self) -> int:
        return len(self._rows)

    def place(self, row: int) -> str:
        """Where a row is, to start a message with."""
        where = f"{self._unit} {self.lines[row]}"
        return f"{self.label}, {self._features[row] if self._features else where}"

    @property
    def columns(self) -> list[str]:
        """The names that stand for one column each."""
        return [name for name, count in Counter(self.names).items() if name and count == 1]

    def find(self, *aliases: str) -> str | None:
        """The column that goes by the first of these names that is present, if any."""
        known = {fold(name) for name in self.names}
        return next((self.column(name) for name in aliases if fold(name) in known), None)

    def column(self, name: str) -> str:
        """The column's name as the table spells it."""
        if name and self.names.count(name) == 1:
            return name
        with located(self.label):
            found = match(name, dict.fromkeys(name for name in self.names if name), "column")
            if self.names.count(found) > 1:
                raise InputError(f"two columns are called {shown(found)}. Rename one.")
        return found

    def texts(self, name: str) -> list[str]:
        return [cell if isinstance(cell, str) else _text(cell) for cell in self._cells(name)]

    def labels(self, name: str) -> list[str]:
        """The `texts` of a column that is relied on, which must all be known."""
        if UNSAVED in (texts := self.texts(name)):
            raise self.fault(name, texts.index(UNSAVED), "")
        return texts

    def is_numeric(self, name: str) -> bool:
        """Whether most of the column's filled cells are numbers."""
        cells = [cell for cell in self._cells(name)[:_EVIDENCE_ROWS] if not is_missing(cell)]
        return 2 * (sum(map(is_numeral, cells)) + cells.count(UNSAVED)) > len(cells)

    def numbers(self, name: str, *, counts: bool = False) -> Floats:
        """The column's numbers, NaN where missing. Set `counts` if they are likely to be whole."""
        cells = self._cells(name)
        decimal = self._decimal or self._decimal_mark(name, counts)
        parsed = {c: parse_number(c, decimal) for c in set(cells) if isinstance(c, str)}
        values = [parsed[c] if isinstance(c, str) else parse_number(c, decimal) for c in cells]
        if None in values:
            raise self.fault(
                name,
                values.index(None),
                f"is not a number with {decimal!r} as its decimal mark. Correct it, or leave the "
                "cell empty if it is unknown.",
            )
        return np.array(values, float)

    def dates(self, name: str) -> NDArray[np.datetime64]:
        """The column's dates as `datetime64[s]`, NaT where missing."""
        whole = self._unfiltered or self
        own = self._cells(name)
        cells = [cell for cell in dict.fromkeys(whole._cells(name) + own) if not is_missing(cell)]
        readings = date_readings(cells, self._date_order, self._epoch)
        first = readings[0]
        for row, cell in enumerate(own):
            if is_missing(cell):
                continue
            if first[cell] is None:
                raise self.fault(
                    name,
                    row,
                    "is not a date, or not spelt like the others. Write it as 2020-03-25.",
                )
            if other := next(
                (r[cell] for r in readings if r[cell] not in (None, first[cell])), None
            ):
                raise self.fault(
                    name,
                    row,
                    f"could be {first[cell]:%d %B %Y} or {other:%d %B %Y}. "
                    'Set date_order to "dmy", "mdy" or "ymd".',
                )
        return np.array([first.get(cell) for cell in own], "datetime64[s]")

    def times(self, name: str, start: dt.date | None = None) -> np.ndarray:
        """`numbers` if the column holds plain numbers, and otherwise `dates`.

        Numbers are a spreadsheet's dates if the column is called so, or they fall near `start`.
        """
        cells = [cell for cell in self._cells(name) if not is_missing(cell)]
        days = (spreadsheet_date(cell, self._epoch) for cell in cells)
        dated = "date" in fold(name)
        serial = all(day and (dated or (start and abs(day.year - start.year) < 20)) for day in days)
        if self.is_numeric(name) and not serial and not all(map(is_date, cells)):
            return self.numbers(name)
        return self.dates(name)

    def filtered(self, wanted: Mapping[str, object]) -> "Table":
        """The rows in which each named column has the given value, or one of a list of them."""
        table = self
        for name, value in checks.table(wanted, "filter").items():
            texts = table.labels(name)
            keys = {text: _key(text) for text in dict.fromkeys(texts)}
            kept: set[str] = set()
            for item in map(_text, value if isinstance(value, list | tuple) else [value]):
                if _key(item) not in keys.values():
                    raise InputError(
                        f"{self.label}: no row has {shown(item)} in the column {shown(name)}. "
                        + suggest(item, keys)
                    )
                kept.add(_key(item))
            if not kept:
                raise InputError(f"the filter on {shown(name)} is an empty list. Give it a value.")
            table = table.subset(k for k, text in enumerate(texts) if keys[text] in kept)
            table = replace(table, chosen=(*table.chosen, table.column(name)))
        return table

    @property
    def date_columns(self) -> list[str]:
        """The columns named by a date, a week or a month, as in wide files."""
        return [name for name in self.names if is_date(name) or is_period(name)]

    def by_date(self, value: str = "value", *, by: Sequence[str] | None = None) -> "Table":
        """A wide table turned to one row a date; a table that is not wide is returned as it is.

        The columns are "date" and `value`, the sum of all rows, or else one sum for each label that
        `by` gives the rows. A sum is missing where any of its terms is, except in an empty row.
        """
        days = self.date_columns
        if len(days) < 2:
            return self
        grid = np.array([self.numbers(day, counts=True) for day in days])
        labels = np.array(by or [value] * len(self))
        used = ~np.isnan(grid).all(axis=0)
        names = list(dict.fromkeys(labels[used].tolist()))
        sums = [grid[:, used & (labels == name)].sum(axis=1).tolist() for name in names]
        return replace(
            self,
            names=("date", *names),
            lines=tuple(self.names.index(day) + 1 for day in days),
            _rows=[["" if x != x else x for x in row] for row in zip(days, *sums, strict=True)],
            _unit="column",
            _unfiltered=None,
        )

    def subset(self, rows: Iterable[int]) -> "Table":
        kept = list(rows)
        return replace(
            self,
            lines=tuple(self.lines[k] for k in kept),
            _rows=[self._rows[k] for k in kept],
            _unfiltered=self._unfiltered or self,
        )

    def of_features(self, label: str, names: Sequence[str]) -> "Table":
        """The table as the attributes of a map, whose messages name features and not rows."""
        return replace(self, label=label, _features=names)

    def with_first_named(self, name: str) -> "Table":
        """A matrix's corner is usually empty, so its first column is known only by its place."""
        whole = self._unfiltered and self._unfiltered.with_first_named(name)
        return replace(self, names=(name, *self.names[1:]), _unfiltered=whole)

    def with_columns(self, columns: Mapping[str, Sequence[Cell]]) -> "Table":
        """The table with other cells in these columns."""
        rows = [list(row) for row in self._rows]
        for name, cells in columns.items():
            index = self.names.index(self.column(name))
            for row, cell in zip(rows, cells, strict=True):
                row[index] = cell
        return replace(self, _rows=rows)

    def _cells(self, name: str) -> list[Cell]:
        index = self.names.index(self.column(name))
        return [row[index] for row in self._rows]

    def fault(self, name: str, row: int, problem: str) -> InputError:
        """The error for a cell that cannot be used."""
        if self._cells(name)[row] == UNSAVED:
            return InputError(
                f"{self.place(row)}: the column {shown(name)} holds a formula with no saved value. "
                "Open the workbook in a spreadsheet program, and save it again."
            )
        cell = shown(_text(self._cells(name)[row]))
        return InputError(f"{self.place(row)}: {cell} in the column {shown(name)} {problem}")

    def _decimal_mark(self, name: str, counts: bool) -> str:
        """The mark that the column proves, or else the table, or else the kind of file."""
        cells, whole = self._cells(name), self._unfiltered or self
        marked = [isinstance(c, str) and ("." in c or "," in c) and is_numeral(c) for c in cells]
        if not any(marked):
            return "."
        row = marked.index(True)
        proven = proven_decimal_marks(whole._cells(name))
        if len(proven) > 1:
            return next(mark for mark in ".," if parse_number(cells[row], mark) is not None)
        proven = proven or proven_decimal_marks(
            cell for others in whole._rows[:_EVIDENCE_ROWS] for cell in others
        )
        if len(proven) == 1:
            return proven.pop()
        # Every marked cell now looks like 1.234 or 1,234. Where commas are decimal, ";" separates.
        if self._separator != ";":
            bare = any(is_numeral(c) and not m for c, m in zip(cells, marked, strict=True))
            padded = any(m and str(c).endswith("0") for c, m in zip(cells, marked, strict=True))
            if "." in str(cells[row]) and not counts and not (bare and padded):
                return "."
            if "," in str(cells[row]) and counts:
                return "."
        low, high = sorted(parse_number(cells[row], mark) or 0.0 for mark in ".,")
        raise self.fault(
            name, row, f'could be {low:g} or {high:g}. Set decimal to "." or ",", as the file uses.'
        )


def _text(cell: object) -> str:
    if isinstance(cell, dt.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return as_text(cell)


def _key(text: str) -> str:
    """What two spellings of one label have in common."""
    number = parse_number(text, ".") if is_numeral(text) and text[-1] != "-" else None
    return label_key(text) if number is None else repr(number)
