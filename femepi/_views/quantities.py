"""What the pictures of a result show: which field, at which times, and in what words."""

import datetime
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TYPE_CHECKING

import numpy as np

from femepi._base.arrays import Floats, Ints
from femepi._geometry.meshes.sites import Sites
from femepi._model.network import network_of
from femepi._simulation.declarations import regions_of
from femepi._simulation.records.case import Simulation, named
from femepi._simulation.records.record import Record
from femepi._simulation.setup import Setup

if TYPE_CHECKING:
    from femepi._views.pictures.raster import Raster

CASE_TITLES = {"baseline": "Baseline", "controlled": "Plan"}


@dataclass(frozen=True)
class Quantity:
    """A sum of fields. With `among`, it is a percentage of the sum of those."""

    name: str
    parts: tuple[str, ...]
    among: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return f"{self.name}, {'% of residents' if self.among else 'people per km²'}"

    def nodal(self, case: Simulation, frame: int) -> Floats:
        return self._values(case, frame, lambda field: field)

    def image(self, raster: "Raster", case: Simulation, frame: int) -> Floats:
        return self._values(case, frame, raster.image)

    def _values(self, case: Simulation, frame: int, placed: Callable[[Floats], Floats]) -> Floats:
        fields = case.trace.all_fields

        def summed(names: tuple[str, ...]) -> Floats:
            return placed(reduce(np.add, (fields[name][frame] for name in names)))

        if not self.among:
            return summed(self.parts)
        people = summed(self.among)
        lived_in = people > 1e-12 * np.fmax.reduce(people, axis=None)
        return 100 * summed(self.parts) / np.where(lived_in, people, np.nan)

    def by_zone(self, case: Simulation) -> Floats:
        """People, as (times, zones)."""
        return np.sum([case.trace.levels[name] for name in self.parts], axis=0)

    def total(self, case: Simulation) -> Floats:
        return self.by_zone(case).sum(axis=1)


@dataclass(frozen=True, eq=False)
class Action:
    """A control. A node on a border holds a blend of both sides, which pictures take apart."""

    name: str
    study: Setup

    @property
    def label(self) -> str:
        return f"control {self.name}"

    def nodal(self, case: Simulation, frame: int) -> Floats:
        return case.trace.fields[self.name][frame]

    def image(self, raster: "Raster", case: Simulation, frame: int) -> Floats:
        return self.image_of(raster, case, self.nodal(case, frame))

    def image_of(self, raster: "Raster", case: Simulation, nodal: Floats) -> Floats:
        if self.name in case.plan and case.plan[self.name].regions:
            return raster.zones(self._unblended(nodal)[self._inmost] * self._allowed)
        return raster.image(self._unblended(nodal)) * raster.zones(self._allowed)

    def spread(self, case: Simulation) -> Floats:
        """Its mean, least and greatest value where it may act, as (3, frames)."""
        inside, weights = self._share > 0, self._share * self._sites.mass
        rows = map(self._unblended, case.trace.fields[self.name])
        return np.transpose(
            [(r @ weights / weights.sum(), r[inside].min(), r[inside].max()) for r in rows]
        )

    def _unblended(self, nodal: Floats) -> Floats:
        return nodal / np.where(self._share > 0, self._share, 1)

    @property
    def _sites(self) -> Sites:
        return self.study.domain.sites if self.study.domain else Sites.well_mixed()

    @cached_property
    def _allowed(self) -> Floats:
        """1 in each zone where it may act."""
        domain, names = self.study.domain, regions_of(self.study.controls[self.name])
        if domain is None or not names:
            return np.ones(self._sites.zones)
        return np.any([domain.sites.membership[domain.region(n)] for n in names], axis=0) * 1.0

    @cached_property
    def _share(self) -> Floats:
        return self._sites.to_nodes(self._allowed[self._sites.zone])

    @cached_property
    def _inmost(self) -> Ints:
        """For each zone, the node that belongs to it most."""
        sites = self._sites
        part, best = sites.weight / sites.mass[sites.node], np.zeros(sites.zones)
        np.maximum.at(best, sites.zone, part)
        chosen, nodes = part == best[sites.zone], np.zeros(sites.zones, int)
        nodes[sites.zone[chosen]] = sites.node[chosen]
        return nodes


def watched(result: Record) -> Quantity:
    """The infected, or the last compartment of a model that has none."""
    case, among = result.baseline, _residents(result)
    parts = case.trace.infected or network_of(result.study.model).people[-1:]
    name = " + ".join(parts)
    if case.trace.infected:
        name = f"Infected ({name})" if len(name) <= 24 else "Infected"
    return Quantity(name, parts, among if set(among) > set(parts) else ())


def quantities(result: Record) -> dict[str, Quantity | Action]:
    """Everything that can be mapped, by name, starting with the watched one."""
    first, among = watched(result), _residents(result)
    found: dict[str, Quantity | Action] = {" + ".join(first.parts): first}
    found |= {name: Action(name, result.study) for name in result.study.controls}
    others = (name for name in result.baseline.trace.levels if name not in found)
    return found | {
        name: Quantity(name, (name,), among if name in among else ()) for name in others
    }


def quantity(result: Record, name: str | None) -> Quantity | Action:
    known = quantities(result)
    if result.baseline.trace.infected:
        known.setdefault("infected", watched(result))
    if name is not None and name not in known and (split := result.baseline.trace.split):
        people, among = {n: (n,) for n in split.levels}, _residents(result)
        for label in split.labels:
            for own, parts in {"infected": result.baseline.trace.infected, **people}.items():
                names = [tuple(f"{n}[{label}]" for n in these) for these in (parts, among)]
                known |= {f"{own}[{label}]": Quantity(f"{own}[{label}]", *names)} if parts else {}
    return watched(result) if name is None else named(known, name)


def _residents(result: Record) -> tuple[str, ...]:
    """The compartments of people, if together they are those of the census."""
    domain, initial = result.study.domain, result.baseline.initial
    initial = {name: initial[name] for name in network_of(result.study.model).people}
    if domain is None or domain.population is None:
        return ()
    census = float(domain.sites.mass @ domain.population)
    return tuple(initial) if math.isclose(sum(initial.values()), census, rel_tol=0.05) else ()


def telling_frame(result: Record) -> int:
    """The frame nearest the baseline's peak, unless the cases differ far more at another."""
    shown, times = watched(result), result.baseline.frame_times
    before, after = (
        np.interp(times, case.times, shown.total(case)) for case in (result.baseline, result.case)
    )
    peak, gap = int(before.argmax()), np.abs(before - after)
    if gap[peak] < gap.max() / 2:
        return int(gap.argmax())
    return peak or len(times) // 2


def still_rising(case: Simulation) -> bool:
    """Whether the run ends before the true peak."""
    return case.peak is not None and case.peak[0] == case.end


def spread_frames(count: int, most: int) -> list[int]:
    """At most `most` of `count` frames, evenly from first to last."""
    return np.unique(np.linspace(0, count - 1, most).round()).astype(int).tolist()


def time_unit(study: Setup) -> str | None:
    return study.time_unit or ("day" if study.start else None)


def time_label(study: Setup) -> str:
    if study.start:
        return f"days from {study.start}"
    unit = time_unit(study)
    return f"time ({unit.removesuffix('s')}s)" if unit else "time"


def moment(study: Setup, time: float) -> str:
    """A time in words: its date, "day 116" or "t = 116"."""
    if study.start:
        return str(study.start + datetime.timedelta(math.floor(time + 1e-9)))
    number = f"{time:,.0f}" if time >= 1000 else f"{time:.4g}"
    return f"{time_unit(study) or 't ='} {number}"
