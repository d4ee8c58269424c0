"""The rows of an xlsx workbook, as a spreadsheet would show them."""

import datetime as dt
import io
import re
import warnings
import zipfile
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING
from xml.etree.ElementTree import iterparse

from femepi._base.errors import InputError, warn
from femepi._base.names import match, shown
from femepi._files.cells import MOST_CELLS, SIZE_LIMIT, UNSAVED, Cell, Row, cleaned
from femepi._files.dates import is_year
from femepi._files.numerals import is_numeral

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_HEAD = 200
_MERGED = re.compile(rb"<(?:\w+:)?mergeCell\s+ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")


def workbook_rows(
    file: Path, sheet: str | None, score: Callable[[list[Row]], tuple[int, ...]]
) -> tuple[list[Row], dt.datetime]:
    """The rows of the named sheet, or of the one whose top scores best; and the date of day 0."""
    from openpyxl.reader.excel import ExcelReader

    try:
        with zipfile.ZipFile(file) as archive:
            if sum(item.file_size for item in archive.infolist()) > 5 * SIZE_LIMIT:
                raise InputError("the workbook is too large once unpacked. Cut it down.")
        with file.open("rb") as stream, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles, which do not matter here
            reader = ExcelReader(stream, read_only=True, data_only=True)
            reader.read()
            pages = {page.title: page for page in reader.wb.worksheets}
            names = [name for name, page in pages.items() if page.sheet_state == "visible"]
            if sheet is not None:
                names = [match(sheet, pages, "sheet")]
            scores = {name: score(_sheet_rows(pages[name], _HEAD)) for name in names}
            best = [name for name in names if scores[name] == max(scores.values())]
            rows = _sheet_rows(pages[best[0]], None)
            # The streaming reader reports neither merged cells nor which values are formulas'.
            parts = {page.name: link.target for page, link in reader.parser.find_sheets()}
            xml = reader.archive.read(parts[best[0]])
            stale = b'fullCalcOnLoad="1"' in reader.archive.read(reader.parser.workbook_part_name)
            _mark_unsaved(rows, xml, stale)
            _fill_merged(rows, xml)
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(
            f"this is not a readable xlsx workbook ({shown(str(error))}). Save it as xlsx or CSV."
        ) from None
    if len(best) > 1 and any(cells for _, cells in rows):
        warn(f"{file} has tables on the sheets {best}. The first was read; set sheet for another.")
    return rows, reader.wb.epoch


def _sheet_rows(page: "ReadOnlyWorksheet", most: int | None) -> list[Row]:
    page.reset_dimensions()  # some programs record them wrongly
    rows, count = [], 0
    for line, cells in enumerate(islice(page.iter_rows(values_only=True), most), 1):
        if (count := count + len(cells) + 1) > MOST_CELLS:
            raise InputError(f"the sheet has more than {MOST_CELLS:,} cells. Cut it down.")
        rows.append((line, cleaned(cells)))
    return rows


def _mark_unsaved(rows: list[Row], xml: bytes, stale: bool) -> None:
    """Programs that write formulas save no value, or 0 with a request to work it out."""
    from openpyxl.utils import coordinate_to_tuple

    if not _FORMULA.search(xml):
        return
    values: dict[str, str | None] = {}
    for _, element in iterparse(io.BytesIO(xml)):
        if element.tag.endswith("}row"):
            for cell in element.iterfind("{*}c[@r][{*}f]"):
                empty_text = "" if cell.get("t") == "str" else None
                values[cell.attrib["r"]] = cell.findtext("{*}v") or empty_text
            element.clear()
    placeholders = stale and set(values.values()) == {"0"}
    for address, value in values.items():
        if value is None or placeholders:
            line, column = coordinate_to_tuple(address)
            _put(rows, line, column, UNSAVED)


def _fill_merged(rows: list[Row], xml: bytes) -> None:
    """A label that is merged downwards holds for each row. A count does not."""
    from openpyxl.utils import range_boundaries

    for address in set(_MERGED.findall(xml)):
        column, top, right, bottom = range_boundaries(address.decode())
        if column == right and top <= len(rows) and column <= len(cells := rows[top - 1][1]):
            label = cells[column - 1]
            if label != "" and (is_year(label) or not is_numeral(label)):
                for line, others in rows[top:bottom]:
                    if others:
                        _put(rows, line, column, label)


def _put(rows: list[Row], line: int, column: int, value: Cell) -> None:
    cells = rows[line - 1][1]
    cells += [""] * (column - len(cells))
    cells[column - 1] = value
