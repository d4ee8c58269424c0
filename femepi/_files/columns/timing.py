"""When each row of a table holds: at a moment, or over a week or a month."""

import datetime as dt
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from femepi._base import progress
from femepi._base.arrays import Floats
from femepi._base.errors import InputError, warn
from femepi._base.names import fold, shown
from femepi._files.columns import meanings
from femepi._files.dates import is_date, is_year
from femepi._files.numerals import is_missing
from femepi._files.periods import MONDAY, SUNDAY, Kind, Period, days_of, parse_period
from femepi._files.tables import Table

PERIODS = ("iso", "mmwr", "weeks", "months")
_FIRST_DAYS = {"iso": MONDAY, "mmwr": SUNDAY}
_SYSTEMS = {MONDAY: "ISO weeks, from Monday", SUNDAY: "MMWR weeks, from Sunday"}
TIME_NAMES = ("date", "time", "t", "day", "days", "jour", "fecha", "datum", "week")
_LESS_USUAL = ("data", "period", "periodid", "time period", "periodname", "periode", "periodo")
_BEGINNING = meanings.Meaning("start* begin* commenc* debut inicio inizio")
_ENDING = meanings.Meaning("end ending ended fin ende")
_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True)
class Times:
    """Numbers or `datetime64`. A period lasts from `at` up to `until`, which is not in it."""

    at: np.ndarray
    until: np.ndarray | None = None
    kind: Kind | None = None


def time_column(table: Table, ignore: Collection[str] = ()) -> str | None:
    """The column that goes by a usual name for times, if just one does."""
    if found := table.find(*TIME_NAMES):
        return found
    free = [name for name in table.columns if name not in ignore]
    for meaning in (meanings.WEEK, meanings.MONTH):
        named = [name for name in free if meaning(name) and _holds_times(table, name)]
        if len(named) == 1:
            return named[0]
    if found := table.find("year"):
        return found
    dated = [name for name in free if "date" in fold(name)]
    named = [*filter(None, [table.find(*_LESS_USUAL)])] or dated
    return named[0] if len(named) == 1 and _holds_times(table, named[0]) else None


def read_times(
    table: Table,
    column: str,
    *,
    start: dt.date | None = None,
    periods: str | None = None,
    likely: Kind | None = None,
    counted: bool = False,
) -> Times:
    """The times in a column, with the year or month from their own columns if there are such.

    `start` is the date of time 0, `periods` the user's option, and `likely` the kind of period that
    the values are said to be counted over. `counted` says that some are counts over a period.
    """
    column = table.column(column)
    kind: Kind | None = None
    if periods:
        kind = "month" if periods == "months" else "week"
    elif meanings.WEEK(column) or meanings.MONTH(column):
        kind = "week" if meanings.WEEK(column) else "month"
    reader = _Reader(table, column, table.labels(column), start, periods, kind, likely, counted)
    return reader.labelled() or reader.plain()


def _holds_times(table: Table, name: str) -> bool:
    texts = [text for text in table.texts(name)[:50] if not is_missing(text)]
    return all(is_date(text) or parse_period(text, short_years=True) for text in texts)


@dataclass(frozen=True)
class _Reader:
    table: Table
    column: str
    texts: list[str]
    start: dt.date | None
    periods: str | None
    kind: Kind | None  # as the option or the column's name has it
    likely: Kind | None
    counted: bool

    def labelled(self) -> Times | None:
        """Labels such as 2021-W05, 202105, May 2021 and, where they are periods, 5."""
        labels = [text for text in dict.fromkeys(self.texts) if not is_missing(text)]
        # Mar-20, Apr-20 are months, and Mar-20, Mar-21 may be days.
        short = self.kind == "month" or 2 * len({text[-2:] for text in labels}) <= len(labels)
        parsed = {text: parse_period(text, short_years=short) for text in labels}
        found = {text: one for text, one in parsed.items() if one}
        worded = [one.kind for one in found.values() if one.kind]
        if worded and not any(map(is_date, parsed.keys() - found.keys())):
            for text in labels:
                if text not in found or found[text].kind != worded[0]:
                    raise self._fault(text, f"is not a {worded[0]} like the others. Correct it.")
        elif not labels or len(found) < len(labels) or any(map(self._is_fraction, labels)):
            return None
        own = [found.get(text) for text in self.texts]
        if not all(one.year for one in found.values()):
            return self._numbered(own, worded[0] if worded else None)
        kind = worded[0] if worded else self._kind_of(found)
        return kind and self._in_calendar(own, kind)

    def plain(self) -> Times:
        """Numbers and dates. Dates stand for periods where the name or the option says so."""
        at = self.table.times(self.column, self.start)
        if at.dtype.kind != "M":
            return self._days_of_months(at) or self._from_start(at) or Times(at)
        days = at.astype("M8[D]")
        months = days.astype("M8[M]")
        firsts = ((months == days) | np.isnat(days)).all()
        if self.periods == "months" or self.likely == "month" or (self.kind == "month" and firsts):
            return Times(months.astype("M8[s]"), (months + 1).astype("M8[s]"), "month")
        if self.periods in _FIRST_DAYS:
            weekday = (days.astype(np.int64) + 3) % 7  # 1 January 1970 was a Thursday
            days = days - (weekday - _FIRST_DAYS[self.periods]) % 7 * _DAY
        elif not self.periods and self._end_whole_weeks(days):
            days = days - 6 * _DAY
        elif self.periods != "weeks" and not (self.kind == "week" and _BEGINNING(self.column)):
            self._question(days[~np.isnat(days)], bool(firsts))
            return Times(at)
        return Times(days.astype("M8[s]"), (days + 7 * _DAY).astype("M8[s]"), "week")

    def _question(self, days: NDArray[np.datetime64], firsts: bool) -> None:
        """A count runs up to its date, but tables often date a week or month by its first day."""
        weekdays = set(((days.astype(np.int64) + 3) % 7).tolist())
        if not self.counted or _ENDING(self.column) or len(set(days.tolist())) < 2:
            return
        if firsts or weekdays in ({MONDAY}, {SUNDAY}):
            kind = "month" if firsts else "week"
            warn(
                f"{self._where}: each count was taken to run up to its date. If the dates begin "
                f'their {kind}s, set periods = "{kind}s".'
            )

    def _end_whole_weeks(self, days: NDArray[np.datetime64]) -> bool:
        """Whether the dates are called, and are, the last days of the weeks from time 0."""
        if not (self.start and self.kind == "week" and _ENDING(self.column)):
            return False
        return bool(((days[~np.isnat(days)] - np.datetime64(self.start)) / _DAY % 7 == 6).all())

    def _is_fraction(self, text: str) -> bool:
        signed = text[0] in "-−(" or text[-1] in "-%"
        return signed or (self.kind is None and re.fullmatch(r"\d*[.,]\d+", text) is not None)

    def _kind_of(self, found: dict[str, Period]) -> Kind | None:
        """2021-03 and 202103 may be a month or a week."""
        if self.kind:
            return self.kind
        compact = all(text.removesuffix(".0").isdigit() for text in found)
        numbers = [one.number for one in found.values()]
        if compact and not 1 <= min(numbers) <= max(numbers) <= 53:
            return None
        if self.likely:
            return self.likely
        if max(numbers) <= 12 and not compact:
            return "month"
        if max(numbers) > 12 and not (compact and max(numbers) <= 31):
            return "week"
        if max(numbers) == 12 and len({one.year for one in found.values()}) > 1:
            return "month"
        if max(numbers) <= 12:
            warn(f'{self._where} was read as months. If it holds weeks, set periods = "iso".')
            return "month"
        raise self._fault(
            next(iter(found)),
            'could be a week or a day. Set periods to "iso" or "mmwr", or write the dates in full.',
        )

    def _numbered(self, own: list[Period | None], worded: Kind | None) -> Times | None:
        """Weeks or months whose year is in another column, or is not given."""
        kind = worded or self.kind
        numbers = np.array([one.number if one else np.nan for one in own])
        if kind is None or (not worded and np.nanmax(numbers) > (53 if kind == "week" else 12)):
            return None
        years = self._beside(meanings.YEAR)
        if years and not all(is_year(year) for year, one in zip(years, own, strict=True) if one):
            years = None
        if not (worded or self._count_periods(numbers) or len(set(years or ())) > 1):
            return None
        if years and self.periods != "weeks":
            pairs = zip(own, years, strict=True)
            return self._in_calendar([p and p._replace(year=int(y[:4])) for p, y in pairs], kind)
        if kind == "week" and self.periods not in _FIRST_DAYS:
            return self._weeks_from_start(numbers)
        if self.start is None:
            raise InputError(
                f"{self._where} does not give the year. Add a column year, or set time.start."
            )
        return self._in_calendar(self._with_years(own, kind, self.start), kind)

    def _count_periods(self, numbers: Floats) -> bool:
        """Whether plain numbers count weeks or months. If not, they are in the model's unit."""
        gaps = np.diff(np.unique(numbers[~np.isnan(numbers)]))
        if self.periods or self.kind is None or (len(gaps) and gaps.min() >= 7):
            return bool(self.periods)
        return bool(self.start or self.likely)

    def _from_start(self, numbers: Floats) -> Times | None:
        if self.kind is None or not self._count_periods(numbers):
            return None
        if self.kind != "week" or self.periods in _FIRST_DAYS or (numbers % 1 > 0).any():
            raise InputError(
                f"{self._where} does not hold the {self.kind}s of a calendar. Write them as "
                f"{'2021-W05' if self.kind == 'week' else '2021-05'}, or as dates."
            )
        return self._weeks_from_start(numbers)

    def _weeks_from_start(self, numbers: Floats) -> Times:
        known = np.unique(numbers[~np.isnan(numbers)])
        if self.periods is None and (other := self._other_reading(known)):
            raise InputError(
                f'{self._where} could count weeks from time 0, or {other}. Set periods = "weeks" '
                'if week 1 is the first seven days, or "iso" or "mmwr" for weeks of the year.'
            )
        if self.periods is None:
            warn(f"{self._where} was read as weeks, of which week 1 is days 0 to 7.")
        return Times(7 * (numbers - 1), 7 * numbers, "week")

    def _other_reading(self, known: Floats) -> str | None:
        if known[0] == 0 and self.likely:
            return "from a week 0 that starts then"
        if known[0] < 1 or known[-1] > 53:
            return None
        if _last_before_gap(known.tolist(), "week"):
            return "run over a new year"
        if self.start is None:
            return None
        years = (self.start.year, self.start.year + 1)
        firsts = [days_of(Period("week", y, 1, day)) for y in years for day in _SYSTEMS]
        lags = [(days[0] - self.start).days for days in firsts if days]
        # Weeks of the year would begin near time 0, or soon after it.
        near = any(-7 * max(1, known[0] / 2) < lag + 7 * (known[0] - 1) < 28 for lag in lags)
        return "those of the year" if near and 0 not in lags else None

    def _with_years(
        self, own: list[Period | None], kind: Kind, start: dt.date
    ) -> list[Period | None]:
        """The first period is the nearest of its number to the start, and a season runs on."""
        known = sorted({one.number for one in own if one})
        last = _last_before_gap(known, kind)
        first = next(number for number in known if number > last)
        length = 7 if kind == "week" else 30.4
        year = round(start.year + (start.timetuple().tm_yday - (first - 1) * length) / 365.25)
        return [one and one._replace(year=year + (one.number <= last)) for one in own]

    def _in_calendar(self, own: Sequence[Period | None], kind: Kind) -> Times:
        known = [one for one in dict.fromkeys(own) if one]
        unstated = kind == "week" and any(one.first_day is None for one in known)
        first_day = self._first_day() if unstated else MONDAY
        spans = {}
        for one in known:
            day = first_day if one.first_day is None else one.first_day
            if (span := days_of(Period(kind, one.year, one.number, day))) is None:
                hint = ', or set periods to "iso" or "mmwr"' if one.number == 53 else ""
                problem = f"is not a {kind} of {one.year}. Correct it{hint}."
                raise self.table.fault(self.column, own.index(one), problem)
            spans[one] = span
        at, until = np.array([spans[one] if one else (None, None) for one in own], "M8[s]").T
        return Times(at, until, kind)

    def _first_day(self) -> int:
        if self.periods in _FIRST_DAYS:
            return _FIRST_DAYS[self.periods]
        names = [self.column, *filter(meanings.YEAR, self.table.columns)]
        said = " ".join(map(fold, names))
        epidemiological = bool(re.search(r"epi|\b(se|ew)\b", said))
        lettered = any(re.search(r"\d-?W\d|KW", text) for text in self.texts[:50])
        weekday = self.start.weekday() if self.start else None
        if re.search("mmwr|cdc", said) or "iso" in said or (lettered and not epidemiological):
            day = SUNDAY if re.search("mmwr|cdc", said) else MONDAY
            progress.note(f"{self._where} was read as {_SYSTEMS[day]}.")
            return day
        if weekday != MONDAY and (epidemiological != (weekday == SUNDAY)):
            raise InputError(
                f"{self._where} could hold {_SYSTEMS[MONDAY]}, or {_SYSTEMS[SUNDAY]}. "
                'Set periods to "iso" or "mmwr".'
            )
        day, other = (SUNDAY, "iso") if weekday == SUNDAY else (MONDAY, "mmwr")
        warn(
            f'{self._where} was read as {_SYSTEMS[day]}. If that is wrong, set periods = "{other}".'
        )
        return day

    def _days_of_months(self, days: Floats) -> Times | None:
        """A date that is spread over the columns year, month and day."""
        years, months = self._beside(meanings.YEAR), self._beside(meanings.MONTH)
        if self.kind or not (years and months) or not ((days >= 1) & (days <= 31)).all():
            return None
        if self.start is None and len(set(zip(years, months, strict=True))) == 1:
            return None
        dates = [f"{y}-{m}-{d:.0f}" for y, m, d in zip(years, months, days, strict=True)]
        if not all(map(is_date, set(dates))):
            return None
        return Times(self.table.with_columns({self.column: dates}).dates(self.column))

    def _beside(self, meaning: meanings.Meaning) -> list[str] | None:
        names = [name for name in self.table.columns if meaning(name) and name != self.column]
        # The MMWR year goes with the MMWR week, where the calendar year is given too.
        names.sort(key=lambda name: fold(name)[:3] != fold(self.column)[:3])
        return self.table.texts(names[0]) if names else None

    @property
    def _where(self) -> str:
        return f"{self.table.label}: the column {shown(self.column)}"

    def _fault(self, text: str, problem: str) -> InputError:
        return self.table.fault(self.column, self.texts.index(text), problem)


def _last_before_gap(known: Sequence[float], kind: Kind) -> float:
    """The last period of a season that spans a new year, such as weeks 40 to 20; or else 0."""
    gaps, whole = np.diff(known), 52 if kind == "week" else 12
    wraps = len(gaps) and known[0] == 1 and known[-1] >= whole and gaps.max() > whole / 12
    return known[int(gaps.argmax())] if wraps else 0
