"""From the user's tables to the observed series."""

import datetime as dt
import os
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from femepi._base import checks
from femepi._base.arrays import Floats, Ints
from femepi._base.dates import date_readings
from femepi._base.errors import InputError, located, warn
from femepi._base.names import fold, shown
from femepi._base.tables import TABLE_OPTIONS, Table, read_table
from femepi._inference.observations import Data, Observed
from femepi._study.fitting.spec import Observation, Spec

if TYPE_CHECKING:
    from femepi._study.study import Study

_TIME_NAMES = ("date", "time", "t", "day", "days", "jour", "fecha", "datum", "week", "year")
_LENGTHS = {"daily": 1.0, "weekly": 7.0}
_DAY = np.timedelta64(1, "D")


@dataclass(frozen=True, eq=False)
class _Column:
    """The rows of one series as the table has them, with gaps and in any order."""

    observation: Observation
    label: str
    regions: tuple[str, ...]
    table: Table
    rows: Ints
    times: Any  # numbers or dates
    values: Floats
    sd: Floats | None


def read_cases(spec: Spec, study: "Study") -> tuple[Data, dt.date | None]:
    """The data, and the date of time 0 if there is one."""
    tables: dict[tuple, Table] = {}
    columns = []
    for one in spec.observations:
        alike = [other for other in spec.observations if _identity(other) == _identity(one)]
        if _identity(one) not in tables:
            tables[_identity(one)] = _read(alike, study)
        table = tables[_identity(one)]
        if len({(o.where, o.by_region) for o in alike}) < len(alike) and _is_wide(table, one):
            raise InputError(
                f"{table.label} has a column for each date, so it holds one series. "
                "Give each entry of fit.observe its own data or filter."
            )
        columns += _columns(one, table, study)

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


def _identity(one: Observation) -> tuple:
    return tuple(sorted((key, id(value)) for key, value in one.source.items()))


def _read(alike: list[Observation], study: "Study") -> Table:
    source = alike[0].source
    data = source["data"]
    if isinstance(data, str | os.PathLike):
        data = study.folder / os.fspath(data).replace("\\", "/")
    expected = [source[key] for key in ("time", "region") if key in source]
    expected += [one.column for one in alike]
    options = {key: source[key] for key in TABLE_OPTIONS if key in source}
    return read_table(data, expected=expected, **options)


def _is_wide(table: Table, one: Observation) -> bool:
    return len(table.date_columns) > 1 and not table.find(one.source.get("time", "date"))


def _columns(one: Observation, table: Table, study: "Study") -> list[_Column]:
    labels, by_columns, name = one.source.get("region"), one.by_region, one.column
    domain = study.domain
    if domain is None and (labels or one.where or one.by_region):
        raise InputError(
            f"{one.key} is by region, and a well-mixed study has none. "
            "Add a domain, or choose the rows with fit.filter."
        )

    def region(text: str) -> str:
        assert domain is not None
        with located(f"{one.key}, in {table.label}"):
            return domain.region(text)

    where = tuple(map(region, one.where))
    if _is_wide(table, one):
        if not labels and len(table) > 1 and "filter" not in one.source:
            warn(f"{one.key} is the sum of all {len(table)} rows; fit.filter chooses among them.")
        table, by_columns, time = table.by_date(name, by=labels), bool(labels), "date"
        list(map(region, table.names[1:] if labels else ()))
        labels = None
    else:
        time = one.source.get("time") or table.find(*_TIME_NAMES) or ""
    if not time:
        raise InputError(f"{table.label}: say which column holds the times, with fit.time.")
    # Observations share a table, and dates are slow to read.
    if (key := f"_times of {time}") not in vars(table):
        vars(table)[key] = table.times(time)
    times, every = vars(table)[key], np.arange(len(table))
    sd = table.numbers(one.sd) if isinstance(one.sd, str) else None
    if isinstance(one.sd, float):
        sd = np.full(len(table), one.sd)

    parts: list[tuple[tuple[str, ...], str, Ints]] = [(where, name, every)]
    if labels:
        texts = table.texts(labels)
        known = {text: region(text) if text else "" for text in dict.fromkeys(texts)}
        names = np.array([known[text] for text in texts])
        order = ["", *(domain.regions if domain else ())]
        parts = [((r,) if r else (), name, every[names == r]) for r in order if r in known.values()]
    elif by_columns and domain is not None:
        parts = [((r,), found, every) for r in domain.regions if (found := table.find(r))]
        if not parts:
            raise InputError(
                f"{table.label} has no column named after a region, such as "
                f"{shown(next(iter(domain.regions), ''))}. If one column lists the regions, "
                "name it in fit.region."
            )
        _note_strays(table, {time, *(part[1] for part in parts), str(one.sd)})
    split = bool(labels or by_columns)
    if split and where:
        parts = [part for part in parts if set(part[0]) & set(where)]
    values = {column: table.numbers(column, counts=True) for column in {part[1] for part in parts}}
    return [
        _Column(
            one,
            f"{one.name}, {regions[0]}" if split and regions else one.name,
            *(regions, table, rows, times[rows], values[column][rows]),
            None if sd is None else sd[rows],
        )
        for regions, column, rows in parts
    ]


def _note_strays(table: Table, used: set[str]) -> None:
    known = set(map(fold, used))
    if strays := [n for n in table.names if n and fold(n) not in known and table.is_numeric(n)]:
        warn(
            f"{table.label}: no region is called {shown(strays)}, so those columns are not fitted."
        )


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


def _series(column: _Column, origin: Any, window: tuple[float, float], loss: str) -> Observed:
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
