"""Weeks, months and quarters as people write them, and the days that each covers."""

import datetime as dt
import re
from typing import Literal, NamedTuple

from femepi._base.names import fold
from femepi._files.dates import month_number

Kind = Literal["week", "month", "quarter"]
MONDAY, SUNDAY = 0, 6

_WEEK_WORDS = {"w", "wk", "week", "kw", "woche", "s", "sem", "semaine", "semana", "settimana"}
_WEEK_WORDS |= {"se", "ew", "epiweek", "cw"}
# DHIS2 puts the first day of other weeks than ISO's into the label, as in 2021SunW1.
_FIRST_DAYS = {"wedw": 2, "thuw": 3, "satw": 5, "sunw": SUNDAY, "mmwrweek": SUNDAY, "isoweek": 0}
_SPELT_OUT = re.compile(r"(?:week |w)\d+ \(?(\d{4}-\d\d-\d\d) - \d{4}-\d\d-\d\d\)?", re.IGNORECASE)


class Period(NamedTuple):
    """What a label says. 2021-03 does not say its kind, and "Week 3" not its year."""

    kind: Kind | None
    year: int | None
    number: int
    first_day: int | None = None  # of a week, where Monday is 0


def parse_period(label: str, *, short_years: bool = False) -> Period | None:
    """With `short_years`, Mar-21 is a month of 2021 and not a day."""
    text = label.removeprefix("'").removesuffix(".0")
    if len(text) > 40:
        return None
    if spelt := _SPELT_OUT.fullmatch(text):
        try:
            return week_of(dt.date.fromisoformat(spelt[1]))
        except ValueError:
            return None
    word = fold("".join(re.findall(r"[^\W\d_]+", text))).removesuffix("of").removesuffix("de")
    digits = re.findall(r"[0-9]+", text)
    if len(digits) == 1 and len(digits[0]) == 6:
        digits = [digits[0][:4], digits[0][4:]]
    years = [int(part) for part in digits if re.fullmatch(r"(19|20)\d\d", part)]
    numbers = [int(part) for part in digits if len(part) < 3]
    if len(years) + len(numbers) < len(digits) or len(years) > 1 or len(numbers) > 1:
        return None
    year = years[0] if years else None
    if word in _WEEK_WORDS or word in _FIRST_DAYS:
        return Period("week", year, numbers[0], _FIRST_DAYS.get(word)) if numbers else None
    if len(word) > 2 and (month := month_number(word)):
        if not numbers:
            return Period("month", year, month)
        if short_years and not year and len(digits[0]) == 2:
            return Period("month", numbers[0] + (1900 if numbers[0] > 68 else 2000), month)
        return None
    if numbers and year and word in ("m", "年月", "q", "t"):
        return Period("quarter" if word in "qt" else "month", year, numbers[0])
    return Period(None, year, numbers[0]) if numbers and not word else None


def is_period(label: str) -> bool:
    """Whether a label is plainly a period of some year, and no number."""
    period = parse_period(label)
    return bool(period and period.year and (period.kind or re.search("[-/_]", label)))


def week_of(day: dt.date) -> Period:
    """The week that starts on this day."""
    middle = day + dt.timedelta(3)
    return Period("week", middle.year, (middle.timetuple().tm_yday + 6) // 7, day.weekday())


def days_of(period: Period) -> tuple[dt.date, dt.date] | None:
    """The first day and the day after the last; None if the year has no such period.

    ISO and MMWR agree that week 1 is the first with four days in the year.
    """
    kind, year, number, first_day = period
    if year is None:
        return None
    if kind == "week":
        fourth = dt.date(year, 1, 4)
        back = (fourth.weekday() - (first_day or MONDAY)) % 7
        start = fourth + dt.timedelta(7 * (number - 1) - back)
        return (start, start + dt.timedelta(7)) if week_of(start).year == year else None
    length = 3 if kind == "quarter" else 1
    if not 1 <= number * length <= 12:
        return None
    first, after = (number - 1) * length, number * length
    return dt.date(year, first + 1, 1), dt.date(year + after // 12, after % 12 + 1, 1)
