"""From a file or an object in memory to a header and rows of cells."""

import csv
import datetime as dt
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from femepi._base.errors import InputError, located, warn
from femepi._base.names import fold, match, shown
from femepi._files.dates import is_date
from femepi._files.numerals import is_missing, is_numeral
from femepi._files.reading import checked_file, read_text
from femepi._files.writing import from_cell

Row = tuple[int, list[Any]]  # a line number, and cells without the empty ones at the end

SIZE_LIMIT = 100e6
_MOST_CELLS = 20_000_000
_SEPARATORS = ("\t", ";", "|", ",")  # on a tie the comma loses, since numbers may hold it
_HEAD = 200
_BLANKS = {"", "-", "--", "---", "–", "—"}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060")) | {0xA0: " "}
_NOTE = re.compile(r"#|\*|©|(sources?|notes?|fuente|fonte|quelle)\s*:", re.IGNORECASE)
_TOTALS = {"total", "totals", "totaux", "totale", "grandtotal", "totalgeneral", "sum", "ensemble"}


def file_rows(
    path: Any,
    expected: Sequence[str],
    sheet: str | None,
    encoding: str | None,
    separator: str | None,
) -> tuple[list[Row], str | None]:
    file = checked_file(path, limit=SIZE_LIMIT)
    with file.open("rb") as stream:
        start = stream.read(4)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{file} is an old or locked Excel file. Save it as xlsx or CSV.")
    text = None if start == b"PK\x03\x04" else read_text(file, encoding=encoding)
    with located(file):
        if text is None:
            rows, separator = _workbook_rows(file, sheet, expected), None
        else:
            rows, separator = _text_rows(text, separator)
        return _from_header(rows, expected), separator


def _text_rows(text: str, separator: str | None) -> tuple[list[Row], str]:
    """The rows of delimited text, and the separator that was found."""
    if hint := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        separator, text = separator or hint[1], text[hint.end() - 1 :]
    separator = separator or _separator(text)
    if text.count(separator) + text.count("\n") > _MOST_CELLS:
        raise InputError(f"the table has more than {_MOST_CELLS:,} cells. Cut it down.")
    reader = _reader(text, separator)
    rows, line = [], 1
    try:
        for cells in reader:
            if reader.line_num > line and any(
                cell.count(separator) >= max(2, len(cells)) and "\n" in cell for cell in cells
            ):
                raise csv.Error("a quote is not closed")
            rows.append((line, _cleaned(cells)))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} cannot be read ({error}). Check its quotes.") from None
    return rows, separator


def _workbook_rows(file: Path, sheet: str | None, expected: Sequence[str]) -> list[Row]:
    """The rows of the named sheet, or of the one that holds the table."""
    import openpyxl

    try:
        with zipfile.ZipFile(file) as archive:
            if sum(item.file_size for item in archive.infolist()) > 5 * SIZE_LIMIT:
                raise InputError("the workbook is too large once unpacked. Cut it down.")
        with file.open("rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which do not matter here
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            pages = {page.title: page for page in book.worksheets}
            names = [name for name, page in pages.items() if page.sheet_state == "visible"]
            if sheet is not None:
                names = [match(sheet, pages, "sheet")]
            heads = {name: _sheet_rows(pages[name], _HEAD) for name in names}
            scores = {name: _sheet_score(rows, expected) for name, rows in heads.items()}
            best = [name for name in names if scores[name] == max(scores.values())]
            rows = _sheet_rows(pages[best[0]], None)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(
            f"this is not a readable xlsx workbook ({shown(str(error))}). Save it as xlsx or CSV."
        ) from None
    if len(best) > 1 and any(cells for _, cells in rows):
        warn(f"{file} has tables on the sheets {best}. The first was read; set sheet for another.")
    return rows


def memory_rows(source: Any) -> list[Row]:
    """The rows of a pandas DataFrame or of a mapping from names to columns, header first."""
    if not isinstance(source, Mapping):
        if any(source.index.names) or source.index.dtype.kind not in "iu":
            source = source.reset_index(allow_duplicates=True)
        source = source.astype(object).where(source.notna(), "")
    names, columns = [], []
    for name, column in source.items():
        if isinstance(column, str | Mapping) or not isinstance(column, Iterable):
            raise InputError(f"the column {shown(name)} must be a list, not {shown(column)}.")
        names.append(name)
        columns.append(list(column))
    if len({len(column) for column in columns}) > 1:
        raise InputError("the columns differ in length. Fill the gaps with None.")
    return list(enumerate(map(_cleaned, [names, *zip(*columns, strict=True)])))


def _from_header(rows: list[Row], expected: Sequence[str]) -> list[Row]:
    """The header and the rows of data, without titles, notes, blank rows and a final total."""
    rows = [row for row in rows if not _BLANKS.issuperset(row[1])]
    if not rows:
        raise InputError("the table is empty.")
    header, *body = rows[_header_index(rows[:_HEAD], expected) :]
    if all(is_numeral(cell) or cell == "" for cell in header[1]):
        raise InputError(
            f"line {header[0]} holds only numbers. Add a row of column names above it."
        )
    body = [row for row in body if row[1] != header[1] and not _is_comment(row[1])]
    if len(body) > 1 and _is_units(body[0][1], body[1][1]):
        warn(f"line {body.pop(0)[0]} of the table holds units or labels, and was left out.")
    while body and _filled(header[1]) > 1 and _is_footnote(body):
        body.pop()
    if len(body) > 1 and fold(str(next(c for c in body[-1][1] if c != ""))) in _TOTALS:
        warn(f"line {body.pop()[0]} of the table is a total, and was left out.")
    return [header, *body]


def _reader(text: str, separator: str) -> Any:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _separator(text: str) -> str:
    head = "\n".join(line for line in text.split("\n", _HEAD)[:_HEAD] if line[:1] != "#")

    def score(separator: str) -> float:
        try:
            widths = Counter(len(row) for row in _reader(head, separator) if len(row) > 1)
        except csv.Error:
            return 0
        return (widths.total() + max(widths.values(), default=0)) / 2

    best = max(_SEPARATORS, key=score)
    lines = [line for line in head.split("\n") if line.strip()]
    if score(best) == 0 and score(" ") == len(lines):
        return " "
    return best if score(best) else ","


def _cleaned(cells: Iterable[Any]) -> list[Any]:
    found = [_cell(value) for value in cells]
    while found and found[-1] == "":
        found.pop()
    return found


def _cell(value: Any) -> Any:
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


def _sheet_rows(page: Any, most: int | None) -> list[Row]:
    page.reset_dimensions()  # some programs record them wrongly
    rows, count = [], 0
    for line, cells in enumerate(islice(page.iter_rows(values_only=True), most), 1):
        if (count := count + len(cells) + 1) > _MOST_CELLS:
            raise InputError(f"the sheet has more than {_MOST_CELLS:,} cells. Cut it down.")
        rows.append((line, _cleaned(cells)))
    return rows


def _sheet_score(rows: list[Row], expected: Sequence[str]) -> tuple[int, bool, bool]:
    named = max((_named(cells, expected) for _, cells in rows), default=0)
    tabular = sum(_filled(cells) > 1 for _, cells in rows) > 1
    return named, tabular, any(cells for _, cells in rows)


def _filled(cells: list[Any]) -> int:
    return len(cells) - cells.count("")


def _named(cells: list[Any], expected: Sequence[str]) -> int:
    return len({fold(str(cell)) for cell in cells} & {fold(name) for name in expected} - {""})


def _has_data(cells: list[Any]) -> bool:
    return any(is_numeral(cell) or is_date(cell) for cell in cells)


def _header_index(rows: list[Row], expected: Sequence[str]) -> int:
    filled = [0 if _is_comment(cells) else _filled(cells) for _, cells in rows]
    usual = sorted(filled)[len(filled) * 3 // 4]
    full = [k for k, count in enumerate(filled) if count > usual / 2] or [0]
    named = {k: _named(rows[k][1], expected) for k in full[:30]}
    if max(named.values()) > 1:
        return max(named, key=lambda k: named[k])
    first, *later = full
    # A preamble such as "Exported, 2024-01-05" can be as wide as a narrow table.
    for k in later[:10]:
        above, cells = rows[first][1], rows[k][1]
        set_apart = filled[k] > filled[first] or rows[k][0] > rows[k - 1][0] + 1
        wordy = filled[k] >= max(filled[first], usual) and not _has_data(cells)
        heads_data = k + 1 < len(rows) and _has_data(rows[k + 1][1])
        if wordy and heads_data and (set_apart or _has_data(above)) and not named[first]:
            return k
    return first


def _is_comment(cells: list[Any]) -> bool:
    first = str(cells[0])
    return first[:2] in ("# ", "##") or (first.startswith(("#", "```")) and len(cells) == 1)


def _is_units(cells: list[Any], below: list[Any]) -> bool:
    """Whether a row has no data at all, and words over the numbers of the next row."""
    over = [a for a, b in zip(cells, below, strict=False) if is_numeral(b) and not is_missing(a)]
    numbers = sum(map(is_numeral, below))
    return not _has_data(cells) and (
        len(over) > 1 or (len(over) == numbers == 1 and (cells[0] == "" or str(over[0])[0] in "(["))
    )


def _is_footnote(body: list[Row]) -> bool:
    """Whether the last row is a note: marked as one, or lone text after a blank line."""
    for index in range(len(body) - 1, max(0, len(body) - 20), -1):
        line, cells = body[index]
        if _NOTE.match(str(cells[0])) and not _has_data(cells[1:]):
            return True
        if _filled(cells) > 1 or _has_data(cells):
            return False
        if line > body[index - 1][0] + 1:
            return True
    return False
