"""One simulated case: totals at every step, and fields at the frames."""

import dataclasses
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._base.names import match, suggest
from femepi._geometry.meshes.terrain import Terrain
from femepi._simulation.controls import Schedule
from femepi._simulation.records.optimisation import Attained, Optimisation

if TYPE_CHECKING:
    import pandas as pd

Named = TypeVar("Named")
IN_MEMORY = 2e8  # bytes of frames; more go to disk as they are computed


def frame_store(*shape: int) -> Floats:
    if 8 * np.prod(shape, dtype=float) <= IN_MEMORY:
        return np.zeros(shape)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype=float, mode="w+", shape=shape)


@dataclass(frozen=True, kw_only=True, eq=False)
class Split:
    """Those of a trace's arrays that each group has its own of, with the groups as first axis."""

    key: str
    labels: tuple[str, ...]
    objectives: Floats
    levels: dict[str, Floats]
    counts: dict[str, Floats]
    fields: dict[str, Floats]

    def index(self, label: object) -> int:
        return self.labels.index(match(label, self.labels, "group"))

    def labelled(self, arrays: Mapping[str, Floats]) -> dict[str, Floats]:
        """Each group's part under a name such as `S[old]`."""
        return {
            f"{name}[{label}]": part
            for name, array in arrays.items()
            for label, part in zip(self.labels, array, strict=True)
        }


@dataclass(frozen=True, kw_only=True, eq=False)
class Trace:
    """The arrays of a run, by zone and by node. They add up the groups, which `split` holds."""

    domain: Terrain | None

    infected: tuple[str, ...]

    levels: dict[str, Floats]  # people in each compartment: (times, zones)

    counts: dict[str, Floats]  # "infections" and "doses NAME": (steps, zones)

    fields: dict[str, Floats]  # compartments and controls: (frames, nodes)

    split: Split | None = None

    @property
    def all_fields(self) -> dict[str, Floats]:
        """The fields, and each group's own under a name such as `S[old]`."""
        return self.fields | (self.split.labelled(self.split.fields) if self.split else {})

    @property
    def doses(self) -> dict[str, float]:
        counts = {key.partition(" ")[2]: value for key, value in self.counts.items()}
        return {name: float(value.sum()) for name, value in counts.items() if name}

    def by_zone(self, name: str) -> Floats:
        if name in self.levels:
            return self.levels[name]
        if name == "infected" and self.infected:
            return np.sum([self.levels[key] for key in self.infected], axis=0)
        if name == "doses" and len(self.doses) == 1:
            name = f"doses {next(iter(self.doses))}"
        counts = named({**self.levels, **self.counts}, name)
        return np.cumsum(np.pad(counts, ((1, 0), (0, 0))), axis=0)

    def by_region(self, name: str) -> dict[str, Floats]:
        if self.domain is None or not self.domain.regions:
            raise InputError("this study has no regions. Leave out by, or name some in the domain.")
        totals, members = self.by_zone(name), self.domain.sites.membership
        return {region: totals[:, zones].sum(axis=1) for region, zones in members.items()}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Simulation:
    """The baseline or the controlled case of a result.

    Attributes:
        times: The time of every step.
        frame_times: The times at which fields are kept.
        objective: J.
        minimum: The least nodal value at any step.
        time_error: The estimated relative error from the time step; None if the step was given.
        fallback_steps: How many steps were repeated by the positive scheme.
        constraints: The value that each of the study's constraints attains.
        limits: The same, with the bounds and with each region or group.
        crossed: The net people who left each compartment over the border.
        plan: The `Schedule` of each control that was optimised or handed in.
        optimisation: How the plan was found, if it was optimised.
    """

    times: Floats
    frame_times: Floats
    objective: float
    minimum: float
    time_error: float | None
    fallback_steps: int
    constraints: tuple[float, ...] = ()
    limits: tuple[Attained, ...] = ()
    crossed: dict[str, float] = dataclasses.field(default_factory=dict)
    plan: dict[str, Schedule]
    optimisation: Optimisation | None = None
    trace: Trace

    @property
    def end(self) -> float:
        return float(self.times[-1])

    @property
    def initial(self) -> dict[str, float]:
        """People in each compartment at the start."""
        return {name: float(level[0].sum()) for name, level in self.trace.levels.items()}

    @property
    def final(self) -> dict[str, float]:
        """People in each compartment at the end."""
        return {name: float(level[-1].sum()) for name, level in self.trace.levels.items()}

    @property
    def infections(self) -> float | None:
        """New infections over the run; None for a model in which nobody is infected."""
        return float(self.trace.counts["infections"].sum()) if self.trace.infected else None

    @property
    def doses(self) -> dict[str, float]:
        """The people that each control moved: doses for vaccination, courses for treatment."""
        return self.trace.doses

    @property
    def peak(self) -> tuple[float, float] | None:
        """The time and size of the largest number infected at once."""
        if not self.trace.infected:
            return None
        infected = self.trace.by_zone("infected").sum(axis=1)
        return float(self.times[infected.argmax()]), float(infected.max())

    @property
    def groups(self) -> "dict[str, Simulation]":
        """Each group's part of the case, by its label: its people, its doses and its share of J."""
        split = self.trace.split
        return {a: self._part(split, k) for k, a in enumerate(split.labels)} if split else {}

    def _part(self, split: Split, k: int) -> "Simulation":
        levels, counts, fields = (
            {name: array[k] for name, array in arrays.items()}
            for arrays in (split.levels, split.counts, split.fields)
        )
        trace = replace(self.trace, levels=levels, counts=counts, fields=fields, split=None)
        return replace(
            self, objective=float(split.objectives[k]), trace=trace, optimisation=None, crossed={}
        )

    def totals(
        self, name: str | None = None, *, by: str | None = None
    ) -> "pd.DataFrame | pd.Series":
        """People against time: every compartment, or the one `name`, or that one `by="region"`.

        `name` may also be `"infected"`, or the running counts `"infections"` and `"doses u"`.
        `by` may also be the groups' key.
        """
        import pandas as pd

        index = pd.Index(self.times, name="time")
        if by is None:
            columns = {
                key: self.trace.by_zone(key).sum(axis=1)
                for key in ([name] if name else self.trace.levels)
            }
            frame = pd.DataFrame(columns, index)
            return frame[name] if name else frame
        split = self.trace.split
        checks.choice(by, "by", ("region", *((split.key, "group") if split else ())))
        if split and by != "region":
            parts = {label: part.totals(name) for label, part in self.groups.items()}
            frame = pd.concat(parts, axis=1, names=[by])
            return frame if name else frame.swaplevel(axis=1)[[*split.levels]]
        if name:
            return pd.DataFrame(self.trace.by_region(name), index).rename_axis(columns="region")
        return pd.concat({key: self.totals(key, by=by) for key in self.trace.levels}, axis=1)

    def field(self, name: str, *, time: float | None = None) -> Floats:
        """A compartment or control at the nodes: at every frame, or at one `time`.

        Between frames, it is interpolated. A name such as `"S[old]"` gives one group's.
        """
        return at_time(self, named(self.trace.all_fields, name), time)

    def __repr__(self) -> str:
        return f"<Simulation to t = {self.end:g}, J = {self.objective:.7g}>"


def at_time(case: Simulation, frames: Floats, time: float | None) -> Floats:
    if time is None:
        return frames
    if not 0 <= checks.number(time, "time") <= case.end * (1 + 1e-12):
        raise InputError(f"time must lie between 0 and {case.end:g}, not {time:g}.")
    place = float(np.interp(time, case.frame_times, np.arange(len(frames))))
    before = min(int(place), len(frames) - 2)
    return (before + 1 - place) * frames[before] + (place - before) * frames[before + 1]


def named(arrays: Mapping[str, Named], name: str) -> Named:
    if name not in arrays:
        raise InputError(f"the result has no {name!r}. {suggest(str(name), arrays)}")
    return arrays[name]
