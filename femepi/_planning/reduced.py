"""The objective as a function of the plan alone, with its exact gradient."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from femepi._base.arrays import Floats
from femepi._fem.adjoint import Tape
from femepi._fem.engine import Engine
from femepi._fem.grid import Grid
from femepi._fem.system import Direction, Series
from femepi._simulation.controls import Controls
from femepi._simulation.cost import Cost
from femepi._simulation.limits import Limit, pulled
from femepi._simulation.problem import Problem


@dataclass(frozen=True, eq=False)
class Functional:
    """What an optimiser sees: J and the limits' rows, as functions of one vector."""

    engine: Engine
    layout: Controls
    cost: Cost
    memory: float | None  # bytes for a gradient's states
    limits: Sequence[Limit]

    def __call__(self, plan: Floats) -> float:
        return self.cost.value(self.engine.run(plan))

    def value_and_gradient(self, plan: Floats) -> tuple[float, Floats]:
        series = self.tape.record(plan)
        return self.cost.value(series), self.tape.pull_back(self.cost.cotangent(series))

    @cached_property
    def tape(self) -> Tape:
        return Tape(self.engine, self.memory)

    def cotangent(self, series: Series, multipliers: Sequence[Floats]) -> Series:
        """That of the Lagrangian, which without multipliers is J."""
        return pulled(self.limits, multipliers, self.cost.cotangent(series))

    def end_derivative(self, plan: Floats, multipliers: Sequence[Floats]) -> float:
        series, (change,) = self.engine.tangents(plan, [Direction(end=1.0)])
        return self.cotangent(series, multipliers).dot(change) + self.cost.duration_slope


def functional_of(problem: Problem, grid: Grid, *, controlled: bool = True) -> Functional:
    memory = problem.study.solver.memory and problem.study.solver.memory * 1e9
    engine, layout = problem.engine(problem.controlled if controlled else problem.baseline, grid)
    limits = problem.limits.located(problem.integrands)
    return Functional(engine, layout, problem.cost(grid.end), memory, limits)
