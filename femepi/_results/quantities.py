"""What the pictures of a result show: which field, at which times, and in what words."""

import datetime
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._base.names import suggest
from femepi._results.simulation import Simulation

if TYPE_CHECKING:
    from femepi._results.drawing.raster import Raster
    from femepi._results.result import Result
    from femepi._study.study import Study

CASE_TITLES = {"baseline": "Baseline", "controlled": "Plan"}


@dataclass(frozen=True)
class Quantity:
    """A sum of fields. With `among`, it is a percentage of the sum of those."""

    name: str
    parts: tuple[str, ...]
    among: tuple[str, ...] = ()
    control: bool = False

    @property
    def label(self) -> str:
        if self.control:
            return f"control {self.name}"
        return f"{self.name}, {'% of residents' if self.among else 'people per km²'}"

    def image(self, raster: "Raster", case: Simulation, frame: int) -> Floats:
        def summed(names: tuple[str, ...]) -> Floats:
            return raster.image(np.sum([case._fields[name][frame] for name in names], axis=0))

        if not self.among:
            return summed(self.parts)
        people = summed(self.among)
        lived_in = people > 1e-12 * np.fmax.reduce(people, axis=None)
        return 100 * summed(self.parts) / np.where(lived_in, people, np.nan)

    def by_zone(self, case: Simulation) -> Floats:
        """People, as (times, zones)."""
        return np.sum([case._levels[name] for name in self.parts], axis=0)

    def total(self, case: Simulation) -> Floats:
        return self.by_zone(case).sum(axis=1)


def quantities(result: "Result") -> dict[str, Quantity]:
    """Everything that can be mapped. The first is the infected, or else the last compartment."""
    case, among = result.baseline, _residents(result)
    compartments = tuple(case._levels)
    watched = case._infected or compartments[-1:]
    if len(watched) == len(among):
        among = ()
    found = {name: Quantity(name, (name,), among) for name in compartments}
    controls = {name: Quantity(name, (name,), control=True) for name in result.study.controls}
    if not case._infected:
        return {watched[0]: found[watched[0]]} | controls | found
    listed = " + ".join(watched)
    title = f"Infected ({listed})" if len(listed) <= 24 else "Infected"
    key = "infected" if "infected" not in {*found, *controls} else "all infected"
    if len(watched) == 1:
        key = watched[0]
        del found[key]
    return {key: Quantity(title, watched, among)} | controls | found


def quantity(result: "Result", name: str | None = None) -> Quantity:
    known = quantities(result)
    if name is None or (name == "infected" and name not in known and result.baseline._infected):
        return next(iter(known.values()))
    if name not in known:
        raise InputError(f"the result has no {name!r}. {suggest(str(name), known)}")
    return known[name]


def _residents(result: "Result") -> tuple[str, ...]:
    """Every compartment, if together they are the people of the census."""
    domain, initial = result.study.domain, result.baseline.initial
    if domain is None or domain.population is None:
        return ()
    census = float(domain.sites.mass @ domain.population)
    return tuple(initial) if math.isclose(sum(initial.values()), census, rel_tol=0.05) else ()


def telling_frame(result: "Result") -> int:
    """The frame nearest the baseline's peak, unless the cases differ far more at another."""
    watched, times = quantity(result), result.baseline.frame_times
    before, after = (
        np.interp(times, case.times, watched.total(case))
        for case in (result.baseline, result._case)
    )
    peak, gap = int(before.argmax()), np.abs(before - after)
    if gap[peak] < gap.max() / 2:
        return int(gap.argmax())
    return peak or len(times) // 2


def spread_frames(count: int, most: int) -> list[int]:
    """At most `most` of `count` frames, evenly from first to last."""
    return np.unique(np.linspace(0, count - 1, most).round()).astype(int).tolist()


def time_unit(study: "Study") -> str | None:
    return getattr(study, "time_unit", None) or ("day" if study.start else None)


def time_label(study: "Study") -> str:
    if study.start:
        return f"days from {study.start}"
    unit = time_unit(study)
    return f"time ({unit.removesuffix('s')}s)" if unit else "time"


def moment(study: "Study", time: float) -> str:
    """A time in words: its date, "day 116" or "t = 116"."""
    if study.start:
        return str(study.start + datetime.timedelta(math.floor(time + 1e-9)))
    number = f"{time:,.0f}" if time >= 1000 else f"{time:.4g}"
    return f"{time_unit(study) or 't ='} {number}"
