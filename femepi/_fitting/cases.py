"""The observed series, on the model's clock and within the window to be fitted."""

import datetime as dt
import math
from dataclasses import replace

import numpy as np

from femepi._base import checks
from femepi._base.arrays import Bools, Floats, Ints
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, collected_warnings, warn
from femepi._base.names import listed, shown
from femepi._files.dates import date_readings
from femepi._files.periods import MONDAY, SUNDAY, days_of, parse_period
from femepi._files.tables import Table
from femepi._fitting.columns import KINDS, Column, read_columns
from femepi._fitting.forecasts.horizon import continued
from femepi._fitting.numerics.observations import Data, Observed
from femepi._fitting.spec import MOST_AHEAD, Observation, Spec
from femepi._simulation.setup import Setup

_LENGTHS = {"daily": 1.0, "weekly": 7.0}
_DAY = np.timedelta64(1, "D")


def read_cases(spec: Spec, study: Setup) -> tuple[Data, dt.date | None]:
    """The data, and the date of time 0 if there is one."""
    columns = read_columns(spec, study.domain, study.folder, study.start)
    origin = study.start and np.datetime64(study.start, "s")
    dates = [c.times.at[~np.isnat(c.times.at)] for c in columns if c.times.at.dtype.kind == "M"]
    first = _moment(_day_of_period(spec.first, columns, last=False), "fit.from")
    last = _moment(_day_of_period(spec.last, columns, last=True), "fit.to")
    if origin is None and isinstance(first, np.datetime64) and dates:
        origin = first
    elif origin is None and dates:
        origin = np.concatenate(dates).min()
    window = (_days(first, origin, "fit.from", -np.inf), _days(last, origin, "fit.to", np.inf))
    if isinstance(last, np.datetime64) and last == last.astype("M8[D]"):
        window = (window[0], window[1] + 1 - 1e-6)  # all of the last day

    corrected: dict[str, int] = {}
    series = [_series(column, origin, window, spec.loss, corrected) for column in columns]
    if count := sum(corrected.values()):
        warn(
            f"the total so far falls {'once' if count == 1 else f'{count:,} times'} in "
            f"{listed(corrected, 3)}. Such a negative count corrects earlier ones, and is left out."
        )
    for one in spec.observations:
        if not any(len(s.times) for s in series if s.source == one.name):
            own = [c for c in columns if c.observation is one and np.isfinite(c.values).any()]
            reason = "Its cells are empty"
            if own:
                times = np.sort(np.concatenate([c.times.at[np.isfinite(c.values)] for c in own]))
                ends = [str(t).removesuffix("T00:00:00") for t in times[[0, -1]]]
                reason = f"They run from {ends[0]} to {ends[1]}"
            raise InputError(
                f"{one.key} has no values to fit. {reason}: check the column, fit.from and fit.to."
            )
    data = Data(tuple(one for one in series if len(one.times)))
    if data.times.max() <= 0:
        raise InputError("the data hold no time after 0. Give more rows, or an earlier fit.from.")
    start = None if origin is None else origin.astype("M8[D]").item()
    end = float(data.times.max())
    if 1 <= window[1] - end <= MOST_AHEAD:
        end += math.floor(window[1] - end)
    ahead = [
        continued(past, _later(column, origin, window), end, spec.forecast, start)
        for column, past in zip(columns, series, strict=True)
        if spec.forecast and len(past.times)
    ]
    if spec.forecast and not any(len(one.times) for one in ahead):
        raise InputError(
            f"fit.forecast = {spec.forecast:g} ends before the next count does. Raise it: it is "
            "in the model's unit of time."
        )
    return replace(data, origin=end, ahead=tuple(ahead)), start


def _later(
    column: Column, origin: np.datetime64 | None, window: tuple[float, float]
) -> Observed | None:
    """The series past the window as it was published, to score forecasts against."""
    if np.isinf(window[1]):
        return None
    try:
        with collected_warnings():
            return _series(column, origin, (window[1], np.inf), "squares", {})
    except InputError as error:
        warn(f"the forecasts of {column.label} cannot be scored: {error}")
        return None


def _day_of_period(value: object, columns: list[Column], *, last: bool) -> object:
    """The first or last day of a week or month, on the calendar of the data."""
    if not isinstance(value, str) or not (period := parse_period(value)):
        return value
    own = [c.times for c in columns if c.times.kind and c.times.at.dtype.kind == "M"]
    days = [day for times in own for day in times.at.tolist() if day]
    kind = period.kind or (own[0].kind if own else "month")
    weekly = days and own[0].kind == "week" and days[0].weekday() == SUNDAY
    span = days_of(period._replace(kind=kind, first_day=SUNDAY if weekly else MONDAY))
    return value if span is None else span[1] - dt.timedelta(1) if last else span[0]


def _moment(value: Unchecked, key: str) -> float | np.datetime64 | None:
    if value is None or checks.is_number(value):
        return value if value is None else checks.number(value, key)
    if isinstance(value, np.datetime64):
        return value.astype("M8[s]")
    datable = isinstance(value, str | dt.date)
    readings = {r[value] for r in date_readings([value], None)} if datable else {None}
    if len(readings) > 1 or None in readings:
        raise InputError(
            f"{key} must be a number or a date such as 2020-06-10, not {shown(value)}."
        )
    return np.datetime64(readings.pop(), "s")


def _days(
    moment: float | np.datetime64 | None, origin: np.datetime64 | None, key: str, default: float
) -> float:
    if not isinstance(moment, np.datetime64):
        return default if moment is None else moment
    if origin is None:
        raise InputError(
            f"{key} is a date, but the table's times are numbers. Give a number, or the date of "
            "time 0 as time.start."
        )
    return float((moment - origin) / _DAY)


def _on_clock(times: np.ndarray, origin: np.datetime64 | None) -> Floats:
    return times if origin is None or times.dtype.kind != "M" else (times - origin) / _DAY


def _added(column: Column, times: Floats, wanted: Bools) -> tuple[Ints, Floats, Floats | None]:
    """One entry of the column for each time that has a value, in order; the values; their errors.

    The parts of a region are added, and a time at which one of them is missing has no value.
    With `add`, whatever rows there are at a time are added.
    """
    known = np.flatnonzero(np.isfinite(times) & np.isfinite(column.values))
    order = known[np.lexsort((column.parts[known], times[known]))]
    same = np.diff(times[order]) == 0
    add = bool(column.observation.source.get("add"))
    apart = same & ((np.diff(column.parts[order]) != 0) | add)
    for k in np.flatnonzero(same & ~apart & wanted[order[1:]]):
        first, second = column.rows[order[k : k + 2]]
        raise _repeated(column.table, first, second, column.observation)
    sd = None if column.sd is None else column.sd[order]
    if not apart.any():
        return order, column.values[order], sd
    firsts = np.flatnonzero(np.append(True, ~same))
    values, sizes = column.values[order], np.diff(firsts, append=len(order))
    sums, whole = np.add.reduceat(values, firsts), (sizes == sizes.max()) | add
    halves = np.maximum.reduceat(values, firsts)[whole] * 2 == sums[whole]
    parts = np.add.reduceat((values > 0).astype(int), firsts)[whole]
    if halves.all() and (parts > 2).sum() > 2 and not add:
        raise InputError(
            f"{column.table.label}: one of the places in {column.regions[0]} is always the sum of "
            "the others. Leave it out with fit.filter, or set fit.add = true."
        )
    if lacking := (~whole & wanted[order[firsts]]).sum():
        warn(
            f"{column.label} is the sum of {sizes.max()} places, and {lacking:,} times at which "
            "some of them have no value were left out."
        )
    sd = None if sd is None else np.sqrt(np.add.reduceat(sd**2, firsts))[whole]
    return order[firsts][whole], sums[whole], sd


def _moments(column: Column, origin: np.datetime64 | None) -> tuple[Floats, Floats | None]:
    """The time of each value, and the start of its period if it is a count over one."""
    one, times, kind = column.observation, column.times, column.times.kind
    at = _on_clock(times.at, origin)
    if times.until is None:
        if one.count == "monthly":
            raise InputError(
                f'{one.key} has count = "monthly", so its times must be months or dates.'
            )
        return at, None
    if one.count == "daily" or KINDS.get(one.count, kind) != kind:
        right = next((count for count, own in KINDS.items() if own == kind), "interval")
        raise InputError(
            f'{one.key} has count = "{one.count}", but each row of {column.table.label} is a '
            f'{kind}. Set count = "{right}".'
        )
    if one.count is None and times.at.dtype.kind == "M":
        warn(
            f"{one.key} is a total, and was taken on the first day of each {kind}. Dates are exact."
        )
        return at, None
    return _on_clock(times.until, origin), at if one.count in (*KINDS, "interval") else None


def _series(
    column: Column,
    origin: np.datetime64 | None,
    window: tuple[float, float],
    loss: str,
    corrected: dict[str, int],
) -> Observed:
    """`corrected` gains the number of negative counts that the loss cannot take."""
    one, table = column.observation, column.table
    times, starts = _moments(column, origin)
    for row in column.rows[np.isnan(times) & np.isfinite(column.values)]:
        raise InputError(f"{table.place(row)} has a value but no time. Fill it in, or remove it.")
    reported = np.unique(times[np.isfinite(times)])
    periodic = one.count is not None and column.times.until is not None
    # A period ends just before the next begins.
    last = times - 1e-3 * periodic
    inside = (last >= window[0]) & (last <= window[1])
    order, values, sd = _added(column, times, inside)
    times, rows, inside = times[order], column.rows[order], inside[order]

    since, offset = None, 0.0
    if starts is not None:
        since = starts[order]
        if one.count != "weekly" and len(since) and since[0] < 0 < since[0] + times[0]:
            warn(
                f"the first {column.times.kind} of {one.key} starts {-since[0]:g} days before time "
                "0, and its count was taken to be from then on."
            )
            since[0] = 0
    elif one.count in _LENGTHS:
        since = times - _LENGTHS[one.count]
    elif one.count == "interval":
        # The first count covers the time since 0.
        since = np.append(0.0, reported)[np.searchsorted(reported, times)]
    elif one.count == "differenced":
        since, values = np.append(-np.inf, times)[:-1], np.diff(values, prepend=0)
    elif one.count == "cumulative":
        since = np.zeros(len(times))
        earlier = len(times) and times[0] <= 0
        offset = float(np.interp(0, times, values)) if earlier else 0.0
        offset = offset if one.offset is None else one.offset
    if (inside & (times < 0)).any() and np.isinf(window[0]):
        warn(f"{one.key} has values before time 0, which are left out.")
    if since is not None and (cut := (inside & (since < -1e-9) & (times > 0)).sum()):
        overlap = cut > 1 and origin is None
        warn(
            f"{one.key} has counts whose periods start before time 0, which are left out."
            + (' If the times count weeks, set fit.periods = "weeks".' if overlap else "")
        )
    inside &= times >= 0 if since is None else (since >= -1e-9) & (times > since)

    if loss not in ("squares", "weighted"):
        if one.count not in (None, "cumulative") and (fallen := inside & (values < 0)).any():
            corrected[column.label] = int(fallen.sum())
            inside &= ~fallen
        for row in rows[inside & (values < 0)]:
            raise InputError(
                f"{table.place(row)}: a {loss} loss cannot take the negative count in "
                f"{shown(one.column)}. Empty the cell, or choose another fit.loss."
            )
    found = Observed(column.label, one.name, column.regions, times[inside], values[inside])
    found = replace(found, periodic=periodic, running=one.count == "cumulative")
    found = replace(found, groups=one.groups, delay=one.delay)
    if sd is not None:
        for row in rows[inside & ~(sd > 0)]:
            raise InputError(f"{table.place(row)}: {shown(one.sd)} must be above zero. Correct it.")
        found = replace(found, sd=sd[inside])
    return found if since is None else replace(found, since=since[inside], offset=offset)


def _repeated(table: Table, first: int, second: int, one: Observation) -> InputError:
    remedy = "Remove one of them."
    for name in table.names:
        if name and table.names.count(name) == 1 and not table.is_numeric(name):
            texts = table.texts(name)
            if texts[first] != texts[second]:
                remedy = (
                    f'Choose rows with fit.filter = {{ "{name}" = "{texts[first]}" }}, or, if '
                    f'they are the map\'s regions, set fit.region = "{name}". If they count '
                    "different people, set fit.add = true."
                )
                break
    return InputError(
        f"{table.place(second)} has the same time as line {table.lines[first]}, so "
        f"{shown(one.column)} has two values. {remedy}"
    )
