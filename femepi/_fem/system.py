"""What the engine is given, and what it gives back."""

from dataclasses import dataclass, field

import numpy as np

from femepi._base.arrays import Floats, Ints
from femepi._base.errors import SolverError
from femepi._fem.changing.edges import Changing
from femepi._fem.maps import Map
from femepi._fem.movement import Fixed, Movement
from femepi._fem.space import Space
from femepi._model.program import Program


@dataclass(frozen=True, eq=False)
class System:
    """A model discretised in space. Arrays follow the order of `space`."""

    space: Space
    program: Program
    constants: Floats
    fields: Floats  # (sites, fields)
    initial: Floats  # (nodes, groups * compartments)
    movements: tuple[Movement, ...] = ()
    maps: tuple[Map, ...] = ()  # one for each of the program's batches
    fixed: Fixed | None = None
    changing: Changing | None = None  # `movements` then add only borders to its columns
    rough: bool = False  # for a run that gives no result: its solves may err by about 1e-7


@dataclass(frozen=True)
class Addressing:
    """Control k at a site and step is `plan[offsets[step, k] + columns[site, k]]`.

    It is zero where the column is negative. `offsets` has a last row for the end time. `columns`
    may have a first axis for the groups. Places from
    `size` on lie in `data`, which kernels read as they do the plan, but which are no unknowns.
    """

    size: int
    offsets: Ints
    columns: Ints
    data: Floats = field(default_factory=lambda: np.empty(0))


@dataclass(frozen=True)
class Series:
    """The program's integrands, summed over each zone. Cotangents have the same shape.

    With groups, the zones' axis runs over zone * groups + group.
    Every objective, constraint and observation is a function of these two arrays.
    """

    level: Floats  # (steps + 1, zones, integrands): at each time
    integral: Floats  # (steps, zones, integrands): over each step

    def zeros(self) -> "Series":
        return Series(np.zeros(self.level.shape), np.zeros(self.integral.shape))

    def dot(self, other: "Series") -> float:
        return float(np.vdot(self.level, other.level) + np.vdot(self.integral, other.integral))


@dataclass(frozen=True)
class Direction:
    """A change of the inputs, along which the engine differentiates."""

    constants: Floats | float = 0.0  # of the program's free constants
    initial: Floats | float = 0.0
    movements: tuple[Movement, ...] = ()  # see Movement.diffusion_slope
    end: float = 0.0  # of the end time, which stretches the steps of the grid's last segment


class StepError(SolverError):
    """A step left a negative or unbounded value, which a shorter step may cure."""
