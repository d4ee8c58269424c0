"""Dates as people write them in tables."""

import datetime as dt
import re

from femepi._base.names import fold
from femepi._files.cells import Cell
from femepi._files.numerals import parse_number

DATE_ORDERS = ("dmy", "mdy", "ymd")
# English, French, Spanish, Portuguese, Italian and German.
_MONTHS = (
    "january janvier enero janeiro gennaio januar",
    "february fevrier febrero fevereiro febbraio februar",
    "march mars marzo marco marz mrz",
    "april avril abril aprile",
    "may mai mayo maio maggio",
    "june juin junio junho giugno juni",
    "july juillet julio julho luglio juli",
    "august aout agosto",
    "september septembre septiembre setembro settembre",
    "october octobre octubre outubro ottobre oktober",
    "november novembre noviembre novembro",
    "december decembre diciembre dezembro dicembre dezember",
)
_CLOCK = re.compile(
    r"(?:T|\s)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:Z|UTC|GMT)?(?:[+-]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
_NUMERIC = re.compile(r"(\d{1,4})([-/. ]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_COMPACT = re.compile(r"((?:1[89]|2[01])\d\d)(\d\d)(\d\d)")
SPREADSHEET_EPOCH = dt.datetime(1899, 12, 30)
_SPREADSHEET_DAYS = (20_000, 80_000)  # 1954 to 2119


def parse_date(cell: object, order: str) -> dt.datetime | None:
    """The moment in a cell, as written, whatever its time zone; None if it holds no date.

    `order` matters only where the cell itself does not show which number is which.
    """
    if isinstance(cell, dt.datetime):
        return cell.replace(tzinfo=None)
    if isinstance(cell, dt.date):
        return dt.datetime(cell.year, cell.month, cell.day)
    text = str(cell).removeprefix("'").removesuffix(".0")
    if len(text) > 60:
        return None
    hour = minute = second = 0
    if clock := _CLOCK.search(text):
        hour, minute, second = (int(part or 0) for part in clock.groups()[:3])
        if clock[4]:
            hour = hour % 12 + 12 * (clock[4].lower() == "p")
        text = text[: clock.start()].rstrip(" ,")
    if (fields := _numeric_fields(text, order) or _worded_fields(text)) is None:
        return None
    year, month, day = (int(part) for part in fields)
    if len(fields[0]) == 2:
        year += 1900 if year > 68 else 2000
    try:
        moment = dt.datetime(year, month, day, hour, minute, second)
    except ValueError:
        return None
    return moment if len(fields[0]) in (2, 4) else None


def is_date(cell: object) -> bool:
    return any(parse_date(cell, order) for order in DATE_ORDERS)


def is_year(cell: object) -> bool:
    return re.fullmatch(r"(19|20)\d\d(\.0)?", str(cell)) is not None


def spreadsheet_date(cell: object, epoch: dt.datetime = SPREADSHEET_EPOCH) -> dt.datetime | None:
    """The date that a spreadsheet shows as a plain number once the cell has lost its format."""
    days = parse_number(cell, ".")
    if days and _SPREADSHEET_DAYS[0] <= days <= _SPREADSHEET_DAYS[1]:
        return epoch + dt.timedelta(seconds=round(days * 86400))
    return None


def date_readings(
    cells: list[Cell], order: str | None, epoch: dt.datetime = SPREADSHEET_EPOCH
) -> list[dict[Cell, dt.datetime | None]]:
    """The moment in each cell, for each order of day, month and year that reads the most cells."""
    readings = {
        one: {c: parse_date(c, one) or spreadsheet_date(c, epoch) for c in cells}
        for one in ([order] if order else DATE_ORDERS)
    }
    read = {one: [day for day in days.values() if day] for one, days in readings.items()}
    best = [one for one in read if len(read[one]) == max(map(len, read.values()))]
    if "ymd" in best and len(best) > 1 and read["ymd"]:
        # With two-digit years, the wrong end taken for the year scatters days over decades.
        span = {one: max(read[one]) - min(read[one]) for one in best}
        scattered = 10 * min(span.values()) < span["ymd"]
        if scattered or not any("-" in str(cell) for cell in cells):
            best.remove("ymd")
        if not scattered and all(10 * span["ymd"] < span[one] for one in span if one != "ymd"):
            best = ["ymd"]
    return [readings[one] for one in best]


def _numeric_fields(text: str, order: str) -> tuple[str, ...] | None:
    if compact := _COMPACT.fullmatch(text):
        return compact.groups()
    if not (found := _NUMERIC.fullmatch(text)):
        return None
    parts = found.group(1, 3, 4)
    if len(parts[0]) == 4:
        return parts
    return tuple(parts[order.index(field)] for field in "ymd")


def _worded_fields(text: str) -> tuple[str, ...] | None:
    digits = re.findall(r"\d+", text)
    if week := re.fullmatch(r"(\d{4})-W(\d\d)(?:-(\d))?", text):
        try:
            day = dt.date.fromisocalendar(int(week[1]), int(week[2]), int(week[3] or 1))
        except ValueError:
            return None
        return tuple(day.isoformat().split("-"))
    if len(digits) != 2:
        return None
    months = [
        month for word in re.findall(r"[^\W\d_]{3,}", text) if (month := month_number(fold(word)))
    ]
    if not months:
        return None
    date, year = digits[::-1] if len(digits[0]) == 4 else digits
    # A weekday comes before the month, and the French Tuesday shortens to "mar".
    return year, str(months[-1]), date


def month_number(word: str) -> int | None:
    """The month that a folded name, or the start of one, stands for."""
    found = [
        number
        for number, names in enumerate(_MONTHS, 1)
        if any(name.startswith(word) for name in names.split())
    ]
    return found[0] if len(found) == 1 else None
