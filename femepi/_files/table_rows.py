"""From a file or an object in memory to a header and rows of cells."""

import csv
import datetime as dt
import io
import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import TYPE_CHECKING

from femepi._base import checks
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located, warn
from femepi._base.names import fold, shown
from femepi._files.cells import MOST_CELLS, SIZE_LIMIT, UNSAVED, Cell, Row, cleaned
from femepi._files.dates import SPREADSHEET_EPOCH, is_date, is_year
from femepi._files.numerals import is_missing, is_numeral
from femepi._files.reading import checked_file, first_bytes, read_text
from femepi._files.workbooks import workbook_rows

if TYPE_CHECKING:
    from _csv import Reader

_SEPARATORS = ("\t", ";", "|", ",")  # on a tie the comma loses, since numbers may hold it
_HEAD = 200
_BLANKS = {"", "-", "--", "---", "–", "—"}
_NOTE = re.compile(r"#|\*|©|(sources?|notes?|fuente|fonte|quelle)\s*:", re.IGNORECASE)
_HASHTAG = re.compile(r"#[a-z]\w*( *\+ *\w+)*", re.IGNORECASE)
_TOTALS = {"total", "totals", "totaux", "totale", "grandtotal", "totalgeneral", "sum", "ensemble"}


@dataclass(frozen=True)
class Sheet:
    """The header and the rows of data, and what the file says of them."""

    rows: list[Row]
    separator: str | None = None
    titles: str = ""  # the text above the header
    units: Sequence[Cell] = ()  # what a row beside the header says of each column
    epoch: dt.datetime = SPREADSHEET_EPOCH


def check_text_options(encoding: str | None, separator: str | None) -> None:
    if encoding is not None:
        checks.text(encoding, "encoding")
    if separator is not None and (
        len(checks.text(separator, "separator")) != 1 or separator in '"\r\n'
    ):
        raise InputError(f'separator must be one character such as ";", not {shown(separator)}.')


def file_rows(
    path: str | os.PathLike[str],
    expected: Sequence[str],
    sheet: str | None,
    encoding: str | None,
    separator: str | None,
    spellings: Sequence[str],
) -> Sheet:
    file = checked_file(path, limit=SIZE_LIMIT)
    start = first_bytes(file, 4)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{file} is an old or locked Excel file. Save it as xlsx or CSV.")
    if start == b"PK\x03\x04":
        with located(file):
            rows, epoch = workbook_rows(file, sheet, lambda head: _sheet_score(head, expected))
            return replace(_from_header(rows, expected), epoch=epoch)
    text = read_text(file, encoding=encoding, expected=[*expected, *spellings])
    with located(file):
        rows, separator = _text_rows(_without_packing(text), separator)
        return replace(_from_header(rows, expected), separator=separator)


def all_cells(
    path: str | os.PathLike[str], sheet: str | None, encoding: str | None, separator: str | None
) -> list[list[Cell]]:
    """Every row of a file as it stands, for a layout that may have no header."""
    check_text_options(encoding, separator)
    file = checked_file(path, limit=SIZE_LIMIT)
    packed = first_bytes(file, 4) == b"PK\x03\x04"
    text = "" if packed else read_text(file, encoding=encoding)
    with located(file):
        if packed:
            rows, _ = workbook_rows(file, sheet, lambda head: _sheet_score(head, ()))
        else:
            rows, _ = _text_rows(text, separator)
    return [cells for _, cells in rows]


def _without_packing(text: str) -> str:
    """Eurostat's TSV files pack their labels into one column, and put flags after numbers."""
    if not re.match(r"(\w+,)+\w+\\\w+ ?\t", text):
        return text
    lines = [line.partition("\t") for line in re.sub(r"\\\w+", "", text, count=1).split("\n")]
    return "\n".join(
        labels.replace(",", "\t") + tab + re.sub(r"(?<=[\d:]) [a-z@]+", "", values)
        for labels, tab, values in lines
    )


def _text_rows(text: str, separator: str | None) -> tuple[list[Row], str]:
    """The rows of delimited text, and the separator that was found."""
    if hint := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        separator, text = separator or hint[1], text[hint.end() - 1 :]
    separator = separator or _separator(text)
    if text.count(separator) + text.count("\n") > MOST_CELLS:
        raise InputError(f"the table has more than {MOST_CELLS:,} cells. Cut it down.")
    reader = _reader(text, separator)
    rows, line = [], 1
    try:
        for cells in reader:
            if reader.line_num > line and any(
                cell.count(separator) >= max(2, len(cells)) and "\n" in cell for cell in cells
            ):
                raise csv.Error("a quote is not closed")
            rows.append((line, cleaned(cells)))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} cannot be read ({error}). Check its quotes.") from None
    return rows, separator


def memory_rows(source: Unchecked) -> list[Row]:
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
    return list(enumerate(map(cleaned, [names, *zip(*columns, strict=True)])))


def _from_header(rows: list[Row], expected: Sequence[str]) -> Sheet:
    """The table without its titles, notes, blank rows and final total."""
    rows = [row for row in rows if not _BLANKS.issuperset(row[1])]
    if not rows:
        raise InputError("the table is empty.")
    index = _header_index(rows[:_HEAD], expected)
    header, *body = rows[index:]
    body = [row for row in body if row[1] != header[1] and not _is_aside(row[1])]
    units: list[Cell] = []
    if index and _spans(rows[index - 1], header):
        index -= 1
        # Names that are clear stay as they are, and what is above them may still give a unit.
        units, uses = _joined(rows[index][1], header[1]), Counter(header[1])
        pairs = zip_longest(header[1], units, fillvalue="")
        header = (header[0], [own if own != "" and uses[own] == 1 else both for own, both in pairs])
    while len(body) > 1 and _continues(header[1], body[0][1], body[1][1]):
        header = (header[0], _joined(header[1], body.pop(0)[1]))
    # A matrix is known by its first column, which repeats its header.
    margin = {str(cells[0]) for _, cells in body}
    if margin == set(map(str, header[1])) and all(len(c) > len(header[1]) for _, c in body):
        header = (header[0], ["", *header[1]])
    matrix = header[1][0] == "" or (len(margin) > 1 and margin == set(map(str, header[1][1:])))
    if not matrix and all(is_numeral(cell) or cell == "" for cell in header[1]):
        raise InputError(
            f"line {header[0]} holds only numbers. Add a row of column names above it."
        )
    if len(body) > 1 and _is_units(body[0][1], body[1][1]):
        line, units = body.pop(0)
        warn(f"line {line} of the table holds units or labels, and was left out.")
    while body and _filled(header[1]) > 1 and _is_footnote(body):
        body.pop()
    if len(body) > 1 and fold(str(next(c for c in body[-1][1] if c != ""))) in _TOTALS:
        warn(f"line {body.pop()[0]} of the table is a total, and was left out.")
    titles = "\n".join(" ".join(map(str, cells)) for _, cells in rows[:index])
    return Sheet([header, *body], titles=titles, units=units)


def _spans(above: Row, header: Row) -> bool:
    """Whether the line above a header holds merged cells, without which its names are unclear."""
    upper, lower = above[1], header[1]
    names = [cell for cell in lower if cell != ""]
    unclear = len(set(names)) < len(names) or lower[0] == "" != upper[0]
    return above[0] + 1 == header[0] and _filled(upper) > 1 and unclear and not _is_comment(upper)


def _continues(header: list[Cell], cells: list[Cell], below: list[Cell]) -> bool:
    """Whether a row under the header names the columns that one merged cell covers."""
    stub = cells[0] in ("", header[0])
    if _has_data([cell for cell in cells if not (stub and is_year(cell))]):
        return False
    upper = [*header, *[""] * len(cells)]
    covered = [
        k
        for k, cell in enumerate(cells)
        if k and not is_missing(cell) and any(upper[:k]) and upper[k] in ("", upper[k - 1])
    ]
    return any(k < len(below) and (is_numeral(below[k]) or not _has_data(below)) for k in covered)


def _joined(upper: list[Cell], lower: list[Cell]) -> list[Cell]:
    """One name for each column, from two rows. An upper cell reaches over the gaps after it."""
    names: list[Cell] = []
    over: Cell = ""
    for top, bottom in zip_longest(upper, lower, fillvalue=""):
        over = top if top != "" or bottom == "" else over
        names.append(over if bottom in ("", over) else f"{over} {bottom}".strip())
    return names


def _reader(text: str, separator: str) -> "Reader":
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


def _sheet_score(rows: list[Row], expected: Sequence[str]) -> tuple[int, bool, bool]:
    named = max((_named(cells, expected) for _, cells in rows), default=0)
    tabular = sum(_filled(cells) > 1 for _, cells in rows) > 1
    return named, tabular, any(cells for _, cells in rows)


def _filled(cells: list[Cell]) -> int:
    return len(cells) - cells.count("")


def _named(cells: list[Cell], expected: Sequence[str]) -> int:
    return len({fold(str(cell)) for cell in cells} & {fold(name) for name in expected} - {""})


def _has_data(cells: list[Cell]) -> bool:
    return any(is_numeral(cell) or is_date(cell) or cell == UNSAVED for cell in cells)


def _header_index(rows: list[Row], expected: Sequence[str]) -> int:
    filled = [
        0 if (_is_aside if k else _is_comment)(cells) else _filled(cells)
        for k, (_, cells) in enumerate(rows)
    ]
    usual = sorted(filled)[len(filled) * 3 // 4]
    full = [k for k, count in enumerate(filled) if count > usual / 2] or [0]
    named = {k: _named(rows[k][1], expected) for k in full[:30]}
    # Rows of data may hold expected names too, as a list of journeys does those of regions.
    heads = (k for k in named if filled[k] >= usual and _heads_numbers(rows[k : k + 3]))
    last = next(heads, len(rows))
    named = {k: count for k, count in named.items() if k <= last}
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


def _heads_numbers(rows: list[Row]) -> bool:
    """Whether the first of these rows is all words, and the rest have numbers alike."""
    below = {tuple(map(is_numeral, cells)) for _, cells in rows[1:]}
    return not _has_data(rows[0][1]) and len(below) == 1 and any(below.pop())


def _is_comment(cells: list[Cell]) -> bool:
    first = str(cells[0])
    return first[:2] in ("# ", "##") or (first.startswith(("#", "```")) and len(cells) == 1)


def _is_aside(cells: list[Cell]) -> bool:
    """Whether a row is a comment, or the hashtags of the Humanitarian Exchange Language."""
    return _is_comment(cells) or all(cell == "" or _HASHTAG.fullmatch(str(cell)) for cell in cells)


def _is_units(cells: list[Cell], below: list[Cell]) -> bool:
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
