"""The observed series, on the model's clock and within the window to be fitted."""

import datetime as dt
from dataclasses import replace
from typing import Any

import numpy as np

from femepi._base import checks
from femepi._base.errors import InputError, warn
from femepi._base.names import shown
from femepi._files.dates import date_readings
from femepi._files.tables import Table
from femepi._fitting.columns import Column, read_columns
from femepi._fitting.numerics.observations import Data, Observed
from femepi._fitting.spec import Observation, Spec
from femepi._simulation.setup import Setup

_LENGTHS = {"daily": 1.0, "weekly": 7.0}
_DAY = np.timedelta64(1, "D")


def read_cases(spec: Spec, study: Setup) -> tuple[Data, dt.date | None]:
    """The data, and the date of time 0 if there is one."""
    columns = read_columns(spec, study)
    origin = study.start and np.datetime64(study.start, "s")
    dates = [c.times[~np.isnat(c.times)] for c in columns if c.times.dtype.kind == "M"]
    first, last = _moment(spec.first, "fit.from"), _moment(spec.last, "fit.to")
    if origin is None and isinstance(first, np.datetime64) and dates:
        origin = first
    elif origin is None and dates:
        origin = np.concatenate(dates).min()
    window = (_days(first, origin, "fit.from", -np.inf), _days(last, origin, "fit.to", np.inf))
    if last is not None and isinstance(last, np.datetime64) and last == last.astype("M8[D]"):
        window = (window[0], window[1] + 1 - 1e-6)  # all of the last day

    series = [_series(column, origin, window, spec.loss) for column in columns]
    for one in spec.observations:
        if not any(len(s.times) for s in series if s.source == one.name):
            own = [c for c in columns if c.observation is one and np.isfinite(c.values).any()]
            times = np.concatenate([c.times[np.isfinite(c.values)] for c in own] or [[]])
            ends = (
                [str(t).removesuffix("T00:00:00") for t in np.sort(times)[[0, -1]]] if own else []
            )
            raise InputError(
                f"{one.key} has no values to fit. "
                + (f"They run from {ends[0]} to {ends[1]}: " if own else "Its cells are empty: ")
                + "check the column, fit.from and fit.to."
            )
    data = Data(tuple(one for one in series if len(one.times)))
    if data.times.max() <= 0:
        raise InputError("the data hold no time after 0. Give more rows, or an earlier fit.from.")
    return data, None if origin is None else origin.astype("M8[D]").item()


def _moment(value: Any, key: str) -> Any:
    if value is None or checks.is_number(value):
        return value if value is None else checks.number(value, key)
    if isinstance(value, np.datetime64):
        return value.astype("M8[s]")
    readings = {r[value] for r in date_readings([value], None)} if _hashable(value) else {None}
    if len(readings) > 1 or None in readings:
        raise InputError(
            f"{key} must be a number or a date such as 2020-06-10, not {shown(value)}."
        )
    return np.datetime64(readings.pop(), "s")


def _hashable(value: Any) -> bool:
    return isinstance(value, str | dt.date)


def _days(moment: Any, origin: Any, key: str, default: float) -> float:
    if not isinstance(moment, np.datetime64):
        return default if moment is None else moment
    if origin is None:
        raise InputError(
            f"{key} is a date, but the table's times are numbers. Give a number, or the date of "
            "time 0 as time.start."
        )
    return float((moment - origin) / _DAY)


def _series(column: Column, origin: Any, window: tuple[float, float], loss: str) -> Observed:
    one, table = column.observation, column.table
    times = (column.times - origin) / _DAY if column.times.dtype.kind == "M" else column.times
    for row in column.rows[np.isnan(times) & np.isfinite(column.values)]:
        raise InputError(f"{table.place(row)} has a value but no time. Fill it in, or remove it.")
    order = np.argsort(times, kind="stable")[: np.isfinite(times).sum()]
    reported = np.unique(times[order])
    order = order[np.isfinite(column.values[order])]
    times, values, rows = times[order], column.values[order], column.rows[order]
    inside = (times >= window[0]) & (times <= window[1])
    for k in np.flatnonzero((np.diff(times) == 0) & inside[1:]):
        raise _repeated(table, rows[k], rows[k + 1], one)

    since, offset = None, 0.0
    if one.count in _LENGTHS:
        since = times - _LENGTHS[one.count]
    elif one.count == "interval":
        # The first count covers the time since 0.
        since = np.append(0.0, reported)[np.searchsorted(reported, times)]
    elif one.count == "differenced":
        since, values = np.append(-np.inf, times)[:-1], np.diff(values, prepend=0)
        if (fallen := inside & (values < 0)).any() and loss not in ("squares", "weighted"):
            warn(f"{column.label} falls {fallen.sum()} times; those differences are left out.")
            inside &= ~fallen
    elif one.count == "cumulative":
        since = np.zeros(len(times))
        earlier = len(times) and times[0] <= 0
        offset = float(np.interp(0, times, values)) if earlier else 0.0
        offset = offset if one.offset is None else one.offset
    if (inside & (times < 0)).any() and np.isinf(window[0]):
        warn(f"{one.key} has values before time 0, which are left out.")
    inside &= times >= 0 if since is None else (since >= -1e-9) & (times > since)

    if loss not in ("squares", "weighted"):
        for row in rows[inside & (values < 0)]:
            raise InputError(
                f"{table.place(row)}: a {loss} loss cannot take the negative count in "
                f"{shown(one.column)}. Empty the cell, or choose another fit.loss."
            )
    found = Observed(column.label, one.name, column.regions, times[inside], values[inside])
    if column.sd is not None:
        for row in rows[inside & ~(column.sd[order] > 0)]:
            raise InputError(f"{table.place(row)}: {shown(one.sd)} must be above zero. Correct it.")
        found = replace(found, sd=column.sd[order][inside])
    return found if since is None else replace(found, since=since[inside], offset=offset)


def _repeated(table: Table, first: int, second: int, one: Observation) -> InputError:
    remedy = "Remove one of them."
    for name in table.names:
        if name and table.names.count(name) == 1 and not table.is_numeric(name):
            texts = table.texts(name)
            if texts[first] != texts[second]:
                remedy = (
                    f'Choose rows with fit.filter = {{ "{name}" = "{texts[first]}" }}, or, if '
                    f'they are the map\'s regions, set fit.region = "{name}".'
                )
                break
    return InputError(
        f"{table.place(second)} has the same time as line {table.lines[first]}, so "
        f"{shown(one.column)} has two values. {remedy}"
    )
