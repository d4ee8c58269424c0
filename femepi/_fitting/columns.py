"""Finding each series in the user's tables: long, wide, or with a column for each region."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError, located, warn
from femepi._base.names import fold, shown
from femepi._files.tables import TABLE_OPTIONS, Table, read_table
from femepi._fitting.spec import Observation, Spec
from femepi._simulation.setup import Setup

_TIME_NAMES = ("date", "time", "t", "day", "days", "jour", "fecha", "datum", "week", "year")


@dataclass(frozen=True, eq=False)
class Column:
    """The rows of one series as the table has them, with gaps and in any order."""

    observation: Observation
    label: str
    regions: tuple[str, ...]
    table: Table
    rows: Ints
    times: Any  # numbers or dates
    values: Floats
    sd: Floats | None


def read_columns(spec: Spec, study: Setup) -> list[Column]:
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
    return columns


def _identity(one: Observation) -> tuple:
    return tuple(sorted((key, id(value)) for key, value in one.source.items()))


def _read(alike: list[Observation], study: Setup) -> Table:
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


def _columns(one: Observation, table: Table, study: Setup) -> list[Column]:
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
        Column(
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
