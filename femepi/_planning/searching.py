"""The minimisations of one study: coarse ones first, and those that a plan is set beside."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.errors import FemepiError, collected_warnings, warn
from femepi._fem.adjoint import sparing_budget
from femepi._fem.grid import Grid
from femepi._fem.system import StepError
from femepi._planning.coarse import Corrector, Level, coarse_steps, is_correctable
from femepi._planning.end_time import search_end
from femepi._planning.optimisers.ensemble import Ensemble
from femepi._planning.optimisers.feasibility import InfeasibleError
from femepi._planning.optimisers.optimum import TOLERANCE, Known, Optimum, minimise
from femepi._planning.reduced import Functional, functional_of
from femepi._planning.rulebook import Rulebook
from femepi._planning.scenarios.bench import Stage
from femepi._planning.scenarios.team import CENTRAL, Team
from femepi._planning.steps import Steps
from femepi._simulation.controls import Schedule
from femepi._simulation.declarations import Solver
from femepi._simulation.records.optimisation import EndSearch, Fairness, Start
from femepi._simulation.setup import earliest_end, has_free_end, latest_end

_MOST_RETRIES = 6
_ROUGH = 1e-4  # the tolerance on a coarse grid, and of the optima that a plan is only set beside
_ALIKE = 0.05  # of J: optima this near on two meshes, and the coarse one may price fairness


class Search:
    """Minimisations that each start from the last plan found."""

    def __init__(
        self,
        team: Team,
        start: dict[str, Schedule],
        report: Callable[[float], None],
        solver: Solver,
        numbers: Sequence[int],
        without: tuple[int, ...] = (),
    ) -> None:
        self._team, self.latest, self._report = team, start, report
        self._study, self._solver = team.problem.study, solver
        self._numbers, self._without = numbers, without
        self.evaluations = self.coarse_evaluations = 0
        self.coarse_optimum: tuple[Grid, float] | None = None  # the steps asked for, and J
        self._known: tuple[Grid, Known] | None = None
        self._prices: tuple[Floats, ...] = ()
        self.history: list[tuple[int, float, float]] = []
        self.starts: tuple[Start, ...] = ()
        self.start_nodes: int | None = None

    @property
    def _rough(self) -> Solver:
        return replace(self._solver, tolerance=max(_ROUGH, self._solver.tolerance or 0))

    def start_coarse(self, grid: Grid, own: Steps | None = None) -> None:
        """Find a plan to start from on a coarser mesh or steps, if there are any.

        With the study's `own` steps, it may be brought all the way to them.
        """
        team, problem = self._team, self._team.problem
        meshed = team.coarse is not None
        if not meshed and coarse_steps(problem, grid) == grid:
            return
        alone = [*self._numbers] == [CENTRAL] and is_correctable(problem)
        if not meshed and (self.latest or not alone):
            return
        for steps in dict.fromkeys([coarse_steps(problem, grid), grid]):
            if steps == grid and not meshed:
                return
            # It is only a guess: whatever is wrong with the study is said on its own grid.
            with suppress(FemepiError), collected_warnings():
                try:
                    stage = self._stage(steps, coarse=meshed)
                    rough = self._solve(stage, self._rough, coarse=True)
                except StepError:
                    continue
                self.coarse_optimum = (grid, rough.value)
                if alone and own:
                    self._correct(stage, rough.value, own)
                elif own and meshed and steps != grid:
                    # The mesh moves an optimum far more than the steps do.
                    self._solve(self._stage(steps), self._solver, coarse=True)
            return

    def _correct(self, stage: Stage, value: float, own: Steps) -> None:
        """Bring the optimum of a coarse stage, where J is `value`, to the study's own grid."""
        team = self._team

        def level(objective: Functional, *, coarse: bool = True) -> Level:
            return Level(objective, partial(self._count, coarse))

        def finer() -> Iterator[tuple[Level, float]]:
            if stage.coarse and stage.grid != own.likely:
                rough = replace(team.problem.controlled, rough=True)
                yield level(sparing(functional_of(team.problem, stage.grid, rough))), 0.5
            objective = sparing(team.bench.functional(CENTRAL, self._stage(own.longest)))
            yield replace(level(objective, coarse=False), record=partial(own.tape, objective)), 1.0

        def sparing(objective: Functional) -> Functional:
            budget = sparing_budget(objective.engine)
            return replace(objective, memory=min(budget, objective.memory or budget))

        base = level(team.bench.functional(CENTRAL, stage))
        if not base.box.convex.all():
            return
        stake = min(abs(value), abs(base.objective(base.box.lower) - value))
        with np.errstate(all="ignore"):
            corrector = Corrector(base, self.latest, (self._solver.tolerance or TOLERANCE) * stake)
            point = corrector.through(finer())
        layout = team.problem.layout(grid := own.longest)
        self.latest = layout.schedules(point.plan)
        baseline = None if team.problem.fixed else own.baseline(grid).objective
        self._known = (grid, Known(point, baseline, corrector.floor(layout, point)))
        self.evaluations -= 1  # the optimiser counts the gradient that it is given

    def settled(self, steps: Steps) -> tuple[Grid, Optimum, EndSearch | None]:
        """The optimum, found again on shorter steps for as long as its time error is too large."""
        retries = 0
        while True:
            longest = steps.longest
            try:
                grid, optimum, ends = self._run(longest)
                if longest.error is None:
                    return grid, optimum, ends
                if (error := steps.checked(self.latest, grid, optimum.sizes)) is not None:
                    return replace(grid, error=error), optimum, ends
            except StepError:
                retries += 1
                if longest.error is None or retries > _MOST_RETRIES:
                    raise
                steps.halve()

    def _run(self, longest: Grid) -> tuple[Grid, Optimum, EndSearch | None]:
        """The optimum with steps no longer than those of `longest`."""
        study = self._study
        if not has_free_end(study):
            return longest, self._solve(self._stage(longest), self._solver), None

        failures: dict[float, InfeasibleError] = {}
        found: dict[float, tuple[Grid, dict[str, Schedule], Optimum]] = {}

        def trial(end: float, steps_of: float) -> tuple[float, float]:
            stage = self._stage(grid := longest.until(end, steps_of))
            try:
                optimum = self._solve(stage, self._solver)
            except InfeasibleError as error:
                failures[end] = error
                return math.inf, 0.0
            found[end] = (grid, self.latest, optimum)
            # At an optimum the plan's own response to the end does not change J, to first order.
            objective = self._team.bench.functional(CENTRAL, stage)
            return optimum.value, objective.end_derivative(optimum.plan, optimum.multipliers)

        ends = search_end(trial, earliest_end(study), latest_end(study))
        if ends is None:
            end = min(failures)
            raise InfeasibleError(
                f"no end time is feasible. With an end of {end:g}, {failures[end]}"
            )
        grid, self.latest, optimum = found[ends.end]
        self._prices = optimum.prices
        return grid, optimum, ends

    def fairness(self, grid: Grid, optimum: Optimum) -> Fairness | None:
        """J without the bounds on what each region or group is given, at the same end time."""
        limits = self._team.limits(CENTRAL, grid)
        lifted = tuple(sorted({one.number for one in limits if one.place and one.controls}))
        if not lifted:
            return None
        free = optimum.value
        if any(optimum.constraints[number].price for number in lifted):
            solver = replace(self._rough, starts=1)
            other = Search(self._team, self.latest, self._report, solver, self._numbers, lifted)
            steps, rough = self.coarse_optimum or (grid, math.inf)
            if abs(rough - optimum.value) <= _ALIKE * abs(optimum.value):
                other.start_coarse(steps)
            if other.coarse_optimum is not None:
                free -= max(rough - other.coarse_optimum[1], 0)
            elif (found := other.beside(grid, "without its fairness")) is not None:
                free = min(free, found.value)
            else:
                return None
        return Fairness(tuple(number + 1 for number in lifted), free, optimum.value - free)

    def central(self, grid: Grid) -> dict[str, Schedule] | None:
        """The best plan for the study as written."""
        other = Search(self._team, {}, self._report, self._rough, [CENTRAL])
        return other.latest if other.beside(grid, "for the central case") else None

    def beside(self, grid: Grid, which: str) -> Optimum | None:
        """The optimum of a problem that is only for comparison, whose failure loses no plan."""
        try:
            self.start_coarse(grid)
            return self._solve(self._stage(grid), self._solver)
        except FemepiError as error:
            warn(f"the plan is not set beside the best one {which}, as {error}")
            return None

    def _count(self, coarse: bool, value: float) -> None:
        self.evaluations += 1
        self.coarse_evaluations += coarse
        self._report(value)

    def _stage(self, grid: Grid, *, coarse: bool = False) -> Stage:
        return self._team.stage(grid, self._numbers, coarse=coarse, without=self._without)

    def _solve(self, stage: Stage, solver: Solver, *, coarse: bool = False) -> Optimum:
        before, objective = self.evaluations, self._team.ensemble(stage, self._numbers)
        report = partial(self._count, coarse)
        start = objective.layout.sample(self.latest, smooth=True) if self.latest else None
        solver = replace(solver, starts=1) if self.starts else solver
        rules = self._rules(stage, objective)
        known = None
        if self._known and self._known[0] == stage.grid:
            known, self._known = self._known[1], None
            start = known.point.plan
        optimum = minimise(objective, solver, start, report, self._prices, rules, known=known)
        self._prices = optimum.prices
        if optimum.starts and not self.starts:
            self.starts, self.start_nodes = optimum.starts, objective.layout.space.nodes
        self.history += [(before + count, value, gap) for count, value, gap in optimum.history]
        self.latest = objective.layout.schedules(optimum.plan)
        return optimum

    def _rules(self, stage: Stage, objective: Ensemble) -> Iterator[tuple[str, Floats]]:
        """Each is made only when wanted. One that cannot be made leaves its place to another."""
        problem = self._team.bench.problem(CENTRAL, stage.coarse)
        with suppress(FemepiError):
            book = Rulebook(problem, stage.grid)
            for name in book.names:
                yield name, objective.layout.sample(book.for_study(book.plan(name)))
