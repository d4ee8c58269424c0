"""A case's totals against time, for the whole domain and each region, as a table."""

import datetime
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from femepi._files.writing import write_csv
from femepi._simulation.records.case import Simulation

_MOST_TIMES = 1000
_MOST_GROUP_ROWS = 200_000


def write_totals(path: Path, case: Simulation, start: datetime.date | None) -> None:
    """One row for each region and time. The region of the whole domain is `total`."""
    names = [*case.trace.levels, *case.trace.counts]
    header = ["time", *(["date"] if start else []), "region"]
    header += [*case.trace.levels, *(f"cumulative {name}" for name in case.trace.counts)]
    write_csv(path, header, _rows(case, names, start))


def write_group_totals(path: Path, case: Simulation, start: datetime.date | None) -> None:
    """The same for each group. With many groups and regions, it has fewer times."""
    split, domain = case.trace.split, case.trace.domain
    assert split is not None
    names, before = [*split.levels, *split.counts], ["time", *(["date"] if start else []), "region"]
    header = [*split.levels, *(f"cumulative {name}" for name in split.counts)]
    key = "group" if split.key in (*before, *header) else split.key
    places = len(split.labels) * (1 + len(domain.regions if domain else ()))
    most = min(_MOST_TIMES, max(1, _MOST_GROUP_ROWS // places))
    rows = (
        [*row[: len(before)], label, *row[len(before) :]]
        for label, part in case.groups.items()
        for row in _rows(part, names, start, most)
    )
    write_csv(path, [*before, key, *header], rows)


def _rows(
    case: Simulation, names: list[str], start: datetime.date | None, most: int = _MOST_TIMES
) -> Iterator[list[object]]:
    steps = _reported_steps(case.times, most)
    by_zone = np.stack([case.trace.by_zone(name)[steps] for name in names], axis=-1)
    regions = case.trace.domain.sites.membership if case.trace.domain else {}
    whole = "total"
    while whole in regions:
        whole = f"({whole})"
    times = np.round(case.times[steps], 10).tolist()
    for region, zones in {whole: np.ones(by_zone.shape[1], bool), **regions}.items():
        for time, totals in zip(times, by_zone[:, zones].sum(axis=1).tolist(), strict=True):
            date = [start + datetime.timedelta(math.floor(time))] if start else []
            yield [time, *date, region, *totals]


def _reported_steps(times: np.ndarray, most: int) -> list[int]:
    """Whole days where the steps land on many of them, and otherwise every step, within a limit."""
    last = len(times) - 1
    days = np.flatnonzero(np.abs(times - np.round(times)) < 1e-9)
    steps = days if len(days) >= max(20, times[-1]) else np.arange(last)
    return sorted({*steps[:: math.ceil(len(steps) / most)].tolist(), last})
