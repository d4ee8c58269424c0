"""What can be asked of one scenario, in this process or in a worker."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import sympy

from femepi._base.errors import FemepiError
from femepi._fem.grid import SAME_TIME, Grid
from femepi._geometry.meshes.terrain import Terrain
from femepi._planning.optimisers.ensemble import Answer, Member
from femepi._planning.reduced import Functional, functional_of
from femepi._simulation.controls import Schedule
from femepi._simulation.limits import Limit, Samples, breach, sampled, standing
from femepi._simulation.problem import Problem
from femepi._simulation.records.spread import Fared
from femepi._simulation.running import following_plan, plan_chooser
from femepi._simulation.setup import Setup, latest_end
from femepi._simulation.time.stepping import Probe, StepChooser, error_between, probe_of

Plan = Mapping[str, Schedule]
# A study, a method of Bench, and its arguments.
Task = tuple[int, Callable[..., object], tuple[object, ...]]


@dataclass(frozen=True)
class Stage:
    """Which problem is being solved."""

    grid: Grid
    coarse: bool = False
    without: tuple[int, ...] = ()  # the constraints that are lifted
    memory: float | None = None  # bytes for one scenario's gradient, in place of the study's

    def kept(self, limits: Sequence[Limit]) -> list[Limit]:
        return [limit for limit in limits if limit.number not in self.without]


class Bench:
    """Studies by number. What is built from them is kept, and is not sent to workers."""

    def __init__(
        self, studies: Sequence[Setup], coarse: Terrain | None, first: Problem | None = None
    ) -> None:
        self._studies, self._coarse = studies, coarse
        self._problems = {} if first is None else {(0, False): first}
        self._choosers: dict[int, StepChooser] = {}
        self._members: dict[int, tuple[Stage, Functional, Member]] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return Bench, (self._studies, self._coarse)

    def __call__(self, task: Task) -> object:
        """An error is handed back, so that its kind survives the way from a worker."""
        number, method, arguments = task
        try:
            return method(self, number, *arguments)
        except FemepiError as error:
            return type(error)(str(error))

    def problem(self, number: int, coarse: bool = False) -> Problem:
        if (number, coarse) not in self._problems:
            study = self._studies[number]
            problem = Problem(study.replace(domain=self._coarse) if coarse else study)
            self._problems[number, coarse] = problem
        return self._problems[number, coarse]

    def chooser(self, number: int) -> StepChooser:
        if number not in self._choosers:
            problem = self.problem(number)
            self._choosers[number] = StepChooser(problem, latest_end(problem.study))
        return self._choosers[number]

    def functional(self, number: int, stage: Stage) -> Functional:
        if number not in self._members or self._members[number][0] != stage:
            self._members.pop(number, None)
            chooser = None if stage.coarse else self._choosers.get(number)
            whole = functional_of(self.problem(number, stage.coarse), stage.grid, None, chooser)
            own = replace(
                whole, limits=stage.kept(whole.limits), memory=stage.memory or whole.memory
            )
            self._members[number] = (stage, own, Member(own))
        return self._members[number][1]

    def member(
        self, number: int, stage: Stage, method: Callable[..., Answer], *arguments: object
    ) -> Answer:
        self.functional(number, stage)
        return method(self._members[number][2], *arguments)

    def choose(self, number: int) -> Grid:
        return self.chooser(number).choose()

    def choose_for(self, number: int, plan: Plan) -> Grid:
        return plan_chooser(following_plan(self.problem(number), plan), plan).choose(plan)

    def more(self, number: int, grid: Grid, error: float) -> Grid:
        return self.chooser(number).more(grid, error)

    def release(self, number: int) -> None:
        """Free the states kept for gradients."""
        self._members.pop(number, None)

    def halving(self, number: int, plan: Plan, grid: Grid) -> tuple[float, Samples]:
        """The time error with this plan, and the limits' samples with half the step."""
        self.release(number)
        chooser = self.chooser(number)
        own = chooser.probe(self.problem(number).controlled, plan, grid)
        halved, samples = self.halved(number, plan, grid)
        return error_between(own, halved, chooser.order), samples

    def halved(self, number: int, plan: Plan, grid: Grid) -> tuple[Probe, Samples]:
        problem = self.problem(number)
        engine, layout = self.chooser(number).engine(problem.controlled, grid.finer(), trial=True)
        series = engine.run(layout.sample(plan))
        samples = sampled(problem.located_limits(layout.times), series)
        return probe_of(problem, engine, series), samples

    def fared(self, number: int, plan: Plan | None, grid: Grid) -> tuple[Fared, Samples]:
        """Without a plan, the baseline."""
        self.release(number)
        problem = self.problem(number)
        if plan and not _fits(problem, plan, grid):
            problem = following_plan(problem, plan)
        objective = functional_of(problem, grid, problem.baseline if plan is None else None)
        series = objective.run(objective.layout.sample(plan or {}))
        samples = sampled(objective.limits, series)

        def total(rate: sympy.Expr) -> float:
            return float(series.integral[..., problem.integrands[rate]].sum())

        return Fared(
            objective=objective.cost.value(series),
            infections=total(problem.infections) if problem.network.infected else None,
            doses={name: total(rate) for name, rate in problem.doses.items() if rate != 0},
            breaks=tuple(filter(None, map(breach, standing(objective.limits, samples)))),
        ), samples


def _fits(problem: Problem, plan: Plan, grid: Grid) -> bool:
    """Whether the problem's own controls can follow the plan exactly."""
    if not plan.keys() <= problem.controls.keys():
        return False
    layout = problem.layout(grid)
    own = layout.schedules(layout.lower)
    return all(
        (given.varies, given.regions, given.groups) == (ours.varies, ours.regions, ours.groups)
        and np.abs(np.subtract.outer(given.times, ours.times)).min(axis=1).max()
        <= SAME_TIME * grid.end
        for given, ours in ((plan[name], own[name]) for name in plan)
    )


def merged(grids: Sequence[Grid]) -> Grid:
    """The steps that land wherever any of these does, and are nowhere longer."""
    if len(grids) == 1:
        return grids[0]
    edges = np.unique(np.concatenate([grid.edges for grid in grids]))
    edges = edges[np.diff(edges, prepend=-np.inf) > SAME_TIME * edges[-1]]
    needed = np.max([np.diff(grid.positions(edges)) for grid in grids], axis=0)
    errors = [grid.error for grid in grids if grid.error is not None]
    counts = np.maximum(np.ceil(needed - 1e-7), 1).astype(int)
    return Grid(tuple(edges.tolist()), tuple(counts.tolist()), max(errors, default=None))
