"""Who gets a control's doses, where and when."""

from dataclasses import dataclass

import numpy as np

from femepi._base.arrays import Floats
from femepi._model.network import network_of
from femepi._simulation.records.record import Record

_MOST_CONTROLS = 3
_MOST_PERIODS = 53


@dataclass(frozen=True, eq=False)
class Shares:
    """One control's doses. A study without groups has one, whose label is empty."""

    noun: str  # "doses", with the control's name if others give doses too
    groups: tuple[str, ...]
    regions: dict[str, np.ndarray]  # the zones of each, from the most doses a head down
    times: Floats  # the edges of the periods, from the first dose to the last
    doses: Floats  # (groups, periods, zones)
    people: Floats  # at the start: (groups, zones)

    def per_hundred(self, group: int | None = None, region: str | None = None) -> float:
        groups = slice(None) if group is None else [group]
        zones = slice(None) if region is None else self.regions[region]
        doses, people = self.doses[groups][..., zones].sum(), self.people[groups][:, zones].sum()
        return float(per_hundred(doses, people))

    def half_given(self, group: int | None = None) -> float:
        """The time by which half of the doses are given."""
        given = np.cumsum([0, *self.doses[slice(None) if group is None else [group]].sum((0, 2))])
        return float(np.interp(given[-1] / 2, given, self.times))


def per_hundred(doses: Floats, people: Floats) -> Floats:
    return 100 * doses / np.where(people > 0, people, np.nan)


def dose_shares(result: Record) -> list[Shares]:
    """For the first few controls that give any doses."""
    names = [name for name, doses in result.case.doses.items() if doses > 0]
    if result.controlled is None:
        return []
    return [_shares(result, name, several=len(names) > 1) for name in names[:_MOST_CONTROLS]]


def _shares(result: Record, name: str, *, several: bool) -> Shares:
    case, domain = result.case, result.study.domain
    parts, residents = case.groups or {"": case}, network_of(result.study.model).people
    counts = np.array([part.trace.counts[f"doses {name}"] for part in parts.values()])
    people = np.array([sum(part.trace.levels[n][0] for n in residents) for part in parts.values()])
    edges = _edges(result, name, counts.sum(axis=(0, 2)))
    doses = np.add.reduceat(counts[:, : edges[-1]], edges[:-1], axis=1).clip(0)
    regions = {}
    if domain is not None and len(names := domain.districts or tuple(domain.regions)) > 1:
        members, given, living = domain.sites.membership, doses.sum(axis=(0, 1)), people.sum(axis=0)
        rates = {n: per_hundred(given[members[n]].sum(), living[members[n]].sum()) for n in names}
        lived_in = [n for n in names if np.isfinite(rates[n])]
        regions = {n: members[n] for n in sorted(lived_in, key=lambda n: -rates[n])}
    noun = f"doses ({name})" if several else "doses"
    return Shares(noun, tuple(parts), regions, case.times[edges], doses, people)


def _edges(result: Record, name: str, by_step: Floats) -> np.ndarray:
    """The steps at which periods begin and end: the plan's own, unless those are too many."""
    times, schedule = result.case.times, result.plan.get(name)
    edges = np.arange(len(times))
    if schedule is not None:
        nearest = np.interp(schedule.times, times, edges).round().astype(int)
        edges = np.unique([0, *nearest, len(by_step)])
    used = np.flatnonzero(np.add.reduceat(by_step, edges[:-1]) > 1e-6 * by_step.sum() / len(edges))
    edges = edges[used[0] : used[-1] + 2]
    stride = -(-(len(edges) - 1) // _MOST_PERIODS)
    return np.unique([*edges[::stride], edges[-1]])
