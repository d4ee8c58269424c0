"""Finding each series in the user's tables: long, wide, or with a column for each region."""

import datetime as dt
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from femepi._base import progress
from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError, located, warn
from femepi._base.names import shown
from femepi._files.columns.overlaps import distinct_rows
from femepi._files.columns.timing import TIME_NAMES, Times, read_times, time_column
from femepi._files.periods import Kind
from femepi._files.reading import in_folder
from femepi._files.tables import TABLE_OPTIONS, Table, read_table
from femepi._fitting.spec import Observation, Spec
from femepi._geometry.meshes.matching import Matched, Matcher
from femepi._geometry.meshes.terrain import Terrain

KINDS: dict[str | None, Kind] = {"weekly": "week", "monthly": "month"}
_SUM = "the sum of the rows"  # of a wide table, as the name of a column
# For the regions of each series, the rows and the columns that make it up.
_Series = dict[tuple[str, ...], tuple[Ints, list[str]]]


@dataclass(frozen=True, eq=False)
class Column:
    """The rows of one series as the table has them, with gaps and in any order.

    Rows in different `parts` of the series' region are added up at each time.
    """

    observation: Observation
    label: str
    regions: tuple[str, ...]
    table: Table
    rows: Ints
    parts: Ints
    times: Times
    values: Floats
    sd: Floats | None


@dataclass(frozen=True, eq=False)
class _Source:
    """A table with a row for each time, as the observations that share it see it."""

    table: Table
    time: str
    times: Times
    matched: Matched | None = None  # the region of each row
    by_columns: bool = False


def read_columns(
    spec: Spec, domain: Terrain | None, folder: Path, start: dt.date | None
) -> list[Column]:
    sources: dict[tuple, _Source] = {}
    columns = []
    for one in spec.observations:
        by_region = one.where or one.by_region or one.source.keys() & {"region", "key"}
        if domain is None and by_region:
            raise InputError(
                f"{one.key} is by region, and a well-mixed study has none. "
                "Add a domain, or choose the rows with fit.filter."
            )
        if _identity(one) not in sources:
            alike = [other for other in spec.observations if _identity(other) == _identity(one)]
            sources[_identity(one)] = _read(alike, domain, folder, start)
        columns += _columns(one, sources[_identity(one)], domain)
    return columns


def _identity(one: Observation) -> tuple:
    return tuple(sorted((key, id(value)) for key, value in one.source.items()))


def _read(
    alike: list[Observation], domain: Terrain | None, folder: Path, start: dt.date | None
) -> _Source:
    source, matcher = alike[0].source, Matcher.of(domain) if domain else Matcher(())
    data = in_folder(folder, source["data"])
    expected = [source[key] for key in ("time", "region") if key in source]
    expected += [one.column for one in alike]
    expected += [] if "time" in source else [*TIME_NAMES, "month", "year"]
    options = {key: source[key] for key in TABLE_OPTIONS if key in source}
    table = read_table(data, expected=expected, spellings=matcher.spellings, **options)
    observed = [name for one in alike if (name := table.find(one.column))]
    wide = len(table.date_columns) > 1 and not table.find(source.get("time", "date"))
    time = "date" if wide else source.get("time") or time_column(table, observed)
    if not time:
        raise InputError(f"{table.label}: say which column holds the times, with fit.time.")
    matched = None
    if "region" in source or ("key" in source and not any(one.by_region for one in alike)):
        matched = _matched(table, alike, domain, observed, None if wide else table.column(time))
    if wide:
        table = _turned(table, alike, matched)
    kinds = [KINDS[one.count] for one in alike if one.count in KINDS]
    likely = kinds[0] if kinds else None
    counted = any(one.count in ("weekly", "interval") for one in alike)
    periods = source.get("periods")
    times = read_times(table, time, start=start, periods=periods, likely=likely, counted=counted)
    if not wide:
        regions = f", and regions from {matched.source}" if matched else ""
        progress.note(f"{table.label}: times were read from {shown(table.column(time))}{regions}.")
    return _Source(
        table, table.column(time), times, None if wide else matched, wide and bool(matched)
    )


def _matched(
    table: Table,
    alike: list[Observation],
    domain: Terrain | None,
    observed: Sequence[str],
    time: str | None,
) -> Matched:
    source, matcher = alike[0].source, Matcher.of(domain) if domain else Matcher(())
    column, ignore = source.get("region"), [*observed, time or ""]
    matched = matcher.rows(table, column, key=source.get("key"), ignore=ignore, time=time)
    if matched is None:
        raise InputError(f"{table.label}: say which column holds the regions, with fit.region.")
    if matched.strays and not any(matched.regions):
        row = matched.strays[0]
        raise InputError(f"{table.place(row)}: {matcher.unknown(matched.labels[row])}")
    if matched.guessed:
        warn(f"{table.label}: regions were read from {matched.source}. If wrong, set fit.key.")
    if all(one.where for one in alike):
        matched.refuse_misspelt(table.place, [r for one in alike for r in _where(one, domain)])
    else:
        matched.refuse_misspelt(table.place)
        matched.report_strays(table.label)
    return matched


def _where(one: Observation, domain: Terrain | None) -> tuple[str, ...]:
    with located(f"{one.key}.where"):
        return tuple(dict.fromkeys(map(domain.region, one.where))) if domain else ()


def _turned(table: Table, alike: list[Observation], matched: Matched | None) -> Table:
    """A table with a column for each date, as one with a column for each region or for the sum."""
    one = alike[0]
    if len({(o.where, o.by_region) for o in alike}) < len(alike):
        raise InputError(
            f"{table.label} has a column for each date, so it holds one series. "
            "Give each entry of fit.observe its own data or filter."
        )
    places = matched.regions if matched else [""] * len(table)
    rows = [row for row, place in enumerate(places) if place is not None]
    if len(rows) > len({places[row] for row in rows}) and not one.source.get("add"):
        days, own = table.date_columns, table.subset(rows)
        sums = np.nansum([own.numbers(day, counts=True) for day in days], axis=0)
        column = matched.column if matched else None
        kept = distinct_rows(own, [places[k] for k in rows], sums, column=column, ignore=days)
        rows = np.array(rows)[kept].tolist()
        if not matched and len(rows) > 1 and "filter" not in one.source:
            warn(f"{one.key} is the sum of all {len(rows)} rows; fit.filter chooses among them.")
    return table.subset(rows).by_date(_SUM, by=[places[row] or _SUM for row in rows])


def _columns(one: Observation, source: _Source, domain: Terrain | None) -> list[Column]:
    table, where, matched = source.table, _where(one, domain), source.matched
    every, name = np.arange(len(table)), _SUM if _SUM in table.names else one.column
    series: _Series = {where: (every, [name])}
    if domain and matched:
        rows_of: dict[str | None, list[int]] = defaultdict(list)
        for row, label in enumerate(matched.labels):
            rows_of[matched.regions[row] if label else ""].append(row)
        series = {
            (region,) if region else (): (np.array(rows_of[region]), [name])
            for region in ["", *domain.regions]
            if region in rows_of
        }
    elif domain and (one.by_region or source.by_columns):
        series = {
            (r,): (every, names) for r, names in _regions_columns(one, source, domain).items()
        }
    split = bool(matched or one.by_region or source.by_columns)
    if split and where:
        series = {regions: own for regions, own in series.items() if set(regions) & set(where)}
    used = {name for _, names in series.values() for name in names}
    values = {name: table.numbers(name, counts=True) for name in used}
    sd = table.numbers(one.sd) if isinstance(one.sd, str) else None
    if isinstance(one.sd, float):
        sd = np.full(len(table), one.sd)
    parts = np.unique(matched.parts, return_inverse=True)[1] if matched else 0 * every
    if matched and () in series and len(series) > 1:
        _check_unlabelled(one, source, series, values[name])
    found, (at, until, kind) = [], (source.times.at, source.times.until, source.times.kind)
    for regions, (own, names) in series.items():
        rows = np.tile(own, len(names))
        found.append(
            Column(
                observation=one,
                label=f"{one.name}, {regions[0]}" if split and regions else one.name,
                regions=regions,
                table=table,
                rows=rows,
                parts=parts[rows] + np.repeat(np.arange(len(names)), len(own)),
                times=Times(at[rows], None if until is None else until[rows], kind),
                values=np.concatenate([values[name][own] for name in names]),
                sd=None if sd is None else sd[rows],
            )
        )
    return found


def _check_unlabelled(one: Observation, source: _Source, series: _Series, values: Floats) -> None:
    """A row with no region is of the whole domain, unless it can only be of no known place."""
    rows = series[()][0]
    repeated = len(np.unique(source.times.at[rows])) < len(rows) and not one.source.get("add")
    largest = {regions: np.nan_to_num(values[own]).max() for regions, (own, _) in series.items()}
    if repeated:
        del series[()]
        warn(f"{source.table.label}: {len(rows):,} rows have no region, and were left out.")
    elif largest[()] < max(largest.values()) / 2:
        warn(
            f"{source.table.label}: the rows with no region are fitted as the whole domain, yet "
            'hold fewer than one region does. If their place is not known, write "unknown".'
        )


def _regions_columns(one: Observation, source: _Source, domain: Terrain) -> dict[str, list[str]]:
    table = source.table
    if source.by_columns:
        return {region: [region] for region in domain.regions if region in table.names[1:]}
    others = (source.time, table.find(one.sd) if isinstance(one.sd, str) else None)
    names = [name for name in dict.fromkeys(table.names) if name and name not in others]
    with located(table.label):
        matched = Matcher.of(domain).labels(names, key=one.source.get("key"))
    if not any(matched.regions):
        raise InputError(
            f"{table.label} has no column named after a region, such as "
            f"{shown(next(iter(domain.regions), ''))}. If one column lists the regions, "
            "name it in fit.region."
        )
    if strays := [names[k] for k in matched.strays if table.is_numeric(names[k])]:
        warn(
            f"{table.label}: no region is called {shown(strays)}, so those columns are not fitted."
        )
    found: dict[str, list[str]] = {region: [] for region in domain.regions}
    for name, region in zip(names, matched.regions, strict=True):
        found.get(region or "", []).append(name)
    return {region: own for region, own in found.items() if own}
