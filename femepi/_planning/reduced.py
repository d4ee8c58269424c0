"""The objective as a function of the plan alone, with its exact gradient."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from femepi._base.arrays import Floats
from femepi._fem.adjoint import Tape
from femepi._fem.engine import UNWATCHED, Engine, Watch
from femepi._fem.grid import Grid
from femepi._fem.system import Direction, Series, System
from femepi._model.program import Program
from femepi._simulation.controls import Controls
from femepi._simulation.cost import Cost
from femepi._simulation.limits import Limit, pulled
from femepi._simulation.problem import Problem
from femepi._simulation.time.stepping import StepChooser


@dataclass(frozen=True, eq=False)
class Functional:
    """J and the limits of one scenario, as functions of one vector."""

    engine: Engine
    layout: Controls
    cost: Cost
    memory: float | None  # bytes for a gradient's states
    limits: Sequence[Limit]
    _taped: list[tuple[int, Floats, Series]] = field(default_factory=list, init=False)

    def __call__(self, plan: Floats) -> float:
        return self.cost.value(self.run(plan))

    def value_and_gradient(self, plan: Floats) -> tuple[float, Floats]:
        series = self.record(plan)
        return self.cost.value(series), self.tape.pull_back(self.cost.cotangent(series))

    def run(self, plan: Floats, watch: Watch = UNWATCHED) -> Series:
        return self.engine.run(plan, watch)

    def record(self, plan: Floats, watch: Watch = UNWATCHED) -> Series:
        series = self.tape.record(plan, watch)
        self._taped[:] = [(self.engine.runs, plan, series)]
        return series

    def recorded(self, plan: Floats) -> Series:
        """The series of a run on the tape, which is made again only if another took its place."""
        for run, taped, series in self._taped:
            if run == self.engine.runs and (taped is plan or np.array_equal(taped, plan)):
                return series
        return self.record(plan)

    def pull_back(self, plan: Floats, cotangent: Series) -> Floats:
        self.recorded(plan)
        return self.tape.pull_back(cotangent)

    @property
    def program(self) -> Program:
        return self.engine.system.program

    @cached_property
    def tape(self) -> Tape:
        return Tape(self.engine, self.memory)

    def cotangent(self, series: Series, multipliers: Sequence[Floats]) -> Series:
        """That of the Lagrangian, which without multipliers is J."""
        return pulled(self.limits, multipliers, self.cost.cotangent(series))

    def end_derivative(self, plan: Floats, multipliers: Sequence[Floats]) -> float:
        series, (change,) = self.engine.tangents(plan, [Direction(end=1.0)])
        return self.cotangent(series, multipliers).dot(change) + self.cost.duration_slope


def functional_of(
    problem: Problem, grid: Grid, system: System | None = None, chooser: StepChooser | None = None
) -> Functional:
    """The `chooser` of the grid may still have an engine for it."""
    memory = problem.study.solver.memory and problem.study.solver.memory * 1e9
    engine, layout = (chooser or problem).engine(system or problem.controlled, grid)
    limits = problem.located_limits(grid.times)
    return Functional(engine, layout, problem.cost(grid.end), memory, limits)
