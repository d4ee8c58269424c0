"""One simulated case: totals at every step, and fields at the frames."""

import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._base.names import shown, suggest
from femepi._control.end_time import EndSearch
from femepi._control.layout import Schedule
from femepi._control.optimum import Attained
from femepi._geometry.domain import Domain

if TYPE_CHECKING:
    import pandas as pd

IN_MEMORY = 2e8  # bytes of frames; more go to disk as they are computed


@dataclass(frozen=True, kw_only=True)
class Output:
    """What a result keeps.

    Args:
        frames: The most times at which fields are kept: by default 41, and fewer beyond 250,000
            nodes. Totals are kept at every step.
        adjoint: Whether the files for ParaView hold the adjoint fields too.
        compare: Whether `Study.run` sets the plan beside no action and the proportional rules.
        budgets: Budgets at which `Study.run` optimises again, or True for a default range.
    """

    frames: int | None = None
    adjoint: bool = False
    compare: bool = False
    budgets: Sequence[float] | bool = False

    def __post_init__(self) -> None:
        if self.frames is not None:
            checks.integer(self.frames, "frames", 2)
        for key in ("adjoint", "compare"):
            if not isinstance(getattr(self, key), bool):
                raise InputError(f"{key} must be true or false, not {shown(getattr(self, key))}.")
        if not isinstance(self.budgets, bool):
            if not isinstance(self.budgets, list | tuple | np.ndarray):
                raise InputError(f"budgets must be a list of numbers, not {shown(self.budgets)}.")
            numbers = tuple(checks.number(budget, "each budget") for budget in self.budgets)
            object.__setattr__(self, "budgets", numbers)

    def _frames_on(self, nodes: int) -> int:
        return self.frames or int(np.clip(1e7 // nodes + 1, 5, 41))


def frame_store(*shape: int) -> Floats:
    if 8 * np.prod(shape, dtype=float) <= IN_MEMORY:
        return np.zeros(shape)
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype=float, mode="w+", shape=shape)


@dataclass(frozen=True, kw_only=True)
class Optimisation:
    """How a plan was found. It has converged: an optimiser that does not raises `SolverError`.

    Attributes:
        optimizer: Its name.
        evaluations: The gradients computed.
        residual: The relative distance in L² between the plan and the one that the optimality
            condition gives for its own states and adjoints.
        remaining: How much J could still fall, to first order. None in results stored without it.
        history: (gradients so far, J, relative gap) for each iterate.
        constraints: Each constraint's `value`, `min`, `max` and shadow `price`.
        end_search: J against the end time, if that was free.
    """

    optimizer: str
    evaluations: int
    residual: float
    history: tuple[tuple[int, float, float], ...]
    constraints: tuple[Attained, ...] = ()
    end_search: EndSearch | None = None
    remaining: float | None = None
    _multipliers: tuple[Floats, ...] = field(default=(), compare=False, repr=False)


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
    plan: dict[str, Schedule]
    optimisation: Optimisation | None = None
    _domain: Domain | None
    _infected: tuple[str, ...]
    _levels: dict[str, Floats]  # people in each compartment: (times, zones)
    _counts: dict[str, Floats]  # "infections" and "doses NAME": (steps, zones)
    _fields: dict[str, Floats]  # compartments and controls: (frames, nodes)

    @property
    def end(self) -> float:
        return float(self.times[-1])

    @property
    def initial(self) -> dict[str, float]:
        """People in each compartment at the start."""
        return {name: float(level[0].sum()) for name, level in self._levels.items()}

    @property
    def final(self) -> dict[str, float]:
        """People in each compartment at the end."""
        return {name: float(level[-1].sum()) for name, level in self._levels.items()}

    @property
    def infections(self) -> float | None:
        """New infections over the run; None for a model in which nobody is infected."""
        return float(self._counts["infections"].sum()) if self._infected else None

    @property
    def doses(self) -> dict[str, float]:
        """The people that each control moved: doses for vaccination, courses for treatment."""
        counts = {key.partition(" ")[2]: value for key, value in self._counts.items()}
        return {name: float(value.sum()) for name, value in counts.items() if name}

    @property
    def peak(self) -> tuple[float, float] | None:
        """The time and size of the largest number infected at once."""
        if not self._infected:
            return None
        infected = self._by_zone("infected").sum(axis=1)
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
                key: self._by_zone(key).sum(axis=1) for key in ([name] if name else self._levels)
            }
            frame = pd.DataFrame(columns, index)
            return frame[name] if name else frame
        checks.choice(by, "by", ("region",))
        if name:
            return pd.DataFrame(self._by_region(name), index).rename_axis(columns="region")
        return pd.concat({key: self.totals(key, by=by) for key in self._levels}, axis=1)

    def field(self, name: str, *, time: float | None = None) -> Floats:
        """A compartment or control at the nodes: at every frame, or at one `time`.

        Between frames, it is interpolated.
        """
        return self._at_time(_named(self._fields, name), time)

    def _at_time(self, frames: Floats, time: float | None) -> Floats:
        if time is None:
            return frames
        if not 0 <= checks.number(time, "time") <= self.end * (1 + 1e-12):
            raise InputError(f"time must lie between 0 and {self.end:g}, not {time:g}.")
        place = float(np.interp(time, self.frame_times, np.arange(len(frames))))
        before = min(int(place), len(frames) - 2)
        return (before + 1 - place) * frames[before] + (place - before) * frames[before + 1]

    def _by_zone(self, name: str) -> Floats:
        if name in self._levels:
            return self._levels[name]
        if name == "infected" and self._infected:
            return np.sum([self._levels[key] for key in self._infected], axis=0)
        if name == "doses" and len(self.doses) == 1:
            name = f"doses {next(iter(self.doses))}"
        counts = _named({**self._levels, **self._counts}, name)
        return np.cumsum(np.pad(counts, ((1, 0), (0, 0))), axis=0)

    def _by_region(self, name: str) -> dict[str, Floats]:
        if self._domain is None or not self._domain.regions:
            raise InputError("this study has no regions. Leave out by, or name some in the domain.")
        totals, members = self._by_zone(name), self._domain.sites.membership
        return {region: totals[:, zones].sum(axis=1) for region, zones in members.items()}

    def __repr__(self) -> str:
        return f"<Simulation to t = {self.end:g}, J = {self.objective:.7g}>"


def _named(arrays: dict[str, Any], name: str) -> Any:
    if name not in arrays:
        raise InputError(f"the result has no {name!r}. {suggest(str(name), arrays)}")
    return arrays[name]
