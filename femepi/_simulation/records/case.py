"""One simulated case: totals at every step, and fields at the frames."""

import dataclasses
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._base.names import suggest
from femepi._geometry.meshes.terrain import Terrain
from femepi._simulation.controls import Schedule
from femepi._simulation.records.optimisation import Optimisation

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
class Trace:
    """The arrays of a run, by zone and by node."""

    domain: Terrain | None

    infected: tuple[str, ...]

    levels: dict[str, Floats]  # people in each compartment: (times, zones)

    counts: dict[str, Floats]  # "infections" and "doses NAME": (steps, zones)

    fields: dict[str, Floats]  # compartments and controls: (frames, nodes)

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

    def totals(
        self, name: str | None = None, *, by: str | None = None
    ) -> "pd.DataFrame | pd.Series":
        """People against time: every compartment, or the one `name`, or that one `by="region"`.

        `name` may also be `"infected"`, or the running counts `"infections"` and `"doses u"`.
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
        checks.choice(by, "by", ("region",))
        if name:
            return pd.DataFrame(self.trace.by_region(name), index).rename_axis(columns="region")
        return pd.concat({key: self.totals(key, by=by) for key in self.trace.levels}, axis=1)

    def field(self, name: str, *, time: float | None = None) -> Floats:
        """A compartment or control at the nodes: at every frame, or at one `time`.

        Between frames, it is interpolated.
        """
        return at_time(self, named(self.trace.fields, name), time)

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
