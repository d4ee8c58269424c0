"""When and where each row of a plan's table applies."""

import datetime as dt
from collections.abc import Collection, Sequence

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.errors import InputError, located, warn
from femepi._base.names import fold, listed, match
from femepi._files.columns.timing import Times, read_times, time_column
from femepi._files.tables import Table
from femepi._geometry.meshes.matching import Matcher
from femepi._geometry.meshes.terrain import Terrain
from femepi._simulation.controls import EVERYWHERE


def row_periods(table: Table, start: dt.date | None) -> tuple[Floats, Floats]:
    """The start and the stop of each row, from those columns or from one of weeks or months."""
    if not table.find("start") and (column := time_column(table, ["doses", "value"])):
        first = read_times(table, column, start=start)
        if first.until is not None:
            return _days(Times(first.at), table, start), _days(Times(first.until), table, start)
    first = read_times(table, "start", start=start)
    last = read_times(table, table.find("stop", "end") or "stop", start=start)
    starts, stops = _days(first, table, start), _days(last, table, start)
    if last.until is None:
        return starts, stops
    after = _days(Times(last.until), table, start)
    # A stop that is the next row's start is not in the period. One that is its own start is.
    chained = np.isin(stops, starts).any()
    if (stops == starts).any() or (not chained and np.isin(after, starts).any()):
        return starts, after
    if not chained:
        warn(f"{table.label}: each row stops as its stop {last.kind} begins. Dates are exact.")
    return starts, stops


def _days(times: Times, table: Table, start: dt.date | None) -> Floats:
    if times.at.dtype.kind != "M":
        return times.at
    if start is None:
        raise InputError(f"{table.label} holds dates, so time.start must give the date of time 0.")
    return (times.at - np.datetime64(start)) / np.timedelta64(1, "D")


def row_places(
    table: Table, domain: Terrain | None, ignore: Collection[str]
) -> tuple[list[str], list[str]]:
    """Each row's region, or its own label if it has none; and which part of the region it is."""
    column, matched = table.find("region"), None
    if domain is not None:
        others = [name for usual in ignore if usual != "region" and (name := table.find(usual))]
        matched = Matcher.of(domain).rows(table, column, ignore=others)
    if matched is None or (column is None and matched.guessed):
        labels = table.labels(column) if column else [EVERYWHERE] * len(table)
        return labels, list(map(fold, labels))
    regions = [
        region or label for region, label in zip(matched.regions, matched.labels, strict=True)
    ]
    return regions, list(matched.parts)


def row_columns(
    table: Table,
    rows: Sequence[int],
    labels: Sequence[str],
    regions: Sequence[str],
    known: Collection[str],
) -> dict[int, int]:
    """The number among a control's `regions` of each row that is for one of them.

    Places that the domain does not know are left out only if every region has rows of its own.
    Otherwise they may be misspelt, and their doses must not be lost.
    """
    number = {region: k for k, region in enumerate(regions)}
    complete = {labels[row] for row in rows} >= set(regions) & set(known) != set()
    own = {"", *map(fold, [*regions, *known, EVERYWHERE])}
    strays = {row for row in rows if complete and fold(labels[row]) not in own}
    if strays:
        warn(
            f"{table.label}: {len(strays):,} of {len(rows):,} rows are for places off the map, and "
            f"were left out: {listed(labels[row] for row in sorted(strays))}."
        )
    columns = {}
    for row in rows:
        if row not in strays:
            with located(table.place(row)):
                columns[row] = number[match(labels[row], regions, "region")]
    return columns
