"""From a study to its best plan: the step, the optimiser and the end time, brought together."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from femepi._base import progress
from femepi._base.arrays import Floats
from femepi._base.errors import FemepiError, InputError, collected_warnings, warn
from femepi._fem.grid import Grid
from femepi._fem.system import StepError
from femepi._model.program import TIME
from femepi._planning.coarse import Corrector, Level, coarse_mesh, coarse_steps, is_correctable
from femepi._planning.end_time import search_end
from femepi._planning.optimisers.descent import Point
from femepi._planning.optimisers.ensemble import Ensemble
from femepi._planning.optimisers.feasibility import InfeasibleError
from femepi._planning.optimisers.optimum import TOLERANCE, Optimum, minimise
from femepi._planning.reduced import Functional, functional_of
from femepi._planning.rulebook import Rulebook
from femepi._planning.scenarios.bench import Bench, Stage, merged
from femepi._planning.scenarios.family import ALONE, Family
from femepi._planning.scenarios.judging import judged
from femepi._planning.scenarios.team import CENTRAL, Team
from femepi._simulation.cautions import check_study
from femepi._simulation.controls import Schedule
from femepi._simulation.declarations import Solver
from femepi._simulation.problem import Problem
from femepi._simulation.records.case import Simulation
from femepi._simulation.records.optimisation import EndSearch, Fairness, Optimisation, Start
from femepi._simulation.records.record import Record
from femepi._simulation.running import probed, record
from femepi._simulation.setup import earliest_end, has_free_end, latest_end
from femepi._simulation.time.stepping import StepChooser, error_between

_MOST_RETRIES = 6
_ROUGH = 1e-4  # the tolerance on a coarse grid, and of the optima that a plan is only set beside
_ALIKE = 0.05  # of J: optima this near on two meshes, and the coarse one may price fairness
_OVERSHOOT = 6e-4  # of a constraint with half the step, which leaves it within 0.1% with any step


def optimise(
    problem: Problem, start: dict[str, Schedule], family: Family = ALONE, *, brief: bool = False
) -> Record:
    """A `brief` result has neither the price of fairness nor the plan for the central case."""
    study = problem.study
    if not problem.controls and not has_free_end(study):
        raise InputError("there is nothing to optimise. Declare a control with max, or a free end.")
    if problem.running == problem.final == problem.duration == 0:
        raise InputError(
            'a plan needs a cost to lower. Add an objective, as in running = "I + u**2".'
        )
    check_study(problem)
    coarse = coarse_mesh(problem, started=bool(start), scenarios=bool(family.planned))
    with Team(problem, family, coarse) as team:
        steps = _Steps(team)
        with progress.task("optimising", unit="gradient") as advance:
            search = _Search(
                team,
                start,
                lambda value: advance(1, f"J = {value:.7g}"),
                study.solver,
                team.planned,
            )
            search.start_coarse(steps.longest, steps.baseline)
            grid, optimum, ends = steps.settled(search)
            fairness = None if brief else search.fairness(grid, optimum)
            central = search.central(grid) if family.planned and not brief else None

        _check_evaluated(problem, optimum)
        baseline = replace(steps.baseline(grid), time_error=steps.longest.error)
        controlled = steps.controlled or record(
            problem,
            problem.controlled,
            search.latest,
            grid,
            "controlled",
            team.bench.chooser(CENTRAL),
        )
        controlled = replace(controlled, time_error=grid.error)
        optimisation = Optimisation(
            optimizer=study.solver.optimizer,
            evaluations=search.evaluations,
            coarse_evaluations=search.coarse_evaluations,
            residual=optimum.residual,
            remaining=optimum.remaining,
            history=tuple(search.history if ends is None else optimum.history),
            constraints=optimum.constraints,
            end_search=ends,
            starts=search.starts,
            start_nodes=search.start_nodes,
            fairness=fairness,
            # Those of scenarios belong to no run of the central case.
            _multipliers=() if family.planned else optimum.multipliers,
        )
        result = Record(study, baseline, replace(controlled, optimisation=optimisation))
        return judged(team, result, grid, central) if family else result


class _Steps:
    """The baselines' steps, and shorter ones if the plan needs them. All scenarios share them.

    Attributes:
        controlled: The run with which the last plan's error was checked.
    """

    def __init__(self, team: Team) -> None:
        numbers = list(dict.fromkeys([CENTRAL, *team.planned]))
        self._team, self._chooser = team, team.bench.chooser(CENTRAL)
        self._baseline: tuple[Grid, Simulation] | None = None
        self.controlled: Simulation | None = None
        guessed = self._guessed() if numbers == [CENTRAL] else None
        grids = [guessed] if guessed else team.each(Bench.choose, numbers)
        self._own = dict(zip(numbers, grids, strict=True))

    def baseline(self, grid: Grid) -> Simulation:
        problem, steps = self._team.problem, replace(grid, error=None)
        if self._baseline is None or self._baseline[0] != steps:
            self._baseline = (
                steps,
                record(problem, problem.baseline, {}, steps, "baseline", self._chooser),
            )
        return self._baseline[1]

    def _guessed(self) -> Grid | None:
        """The steps that the coarse mesh needs, or more, once halving them here bears them out."""
        problem, chooser = self._team.problem, self._chooser
        if self._team.coarse is None or problem.study.step or problem.fixed or not chooser.smooth:
            return None
        with suppress(FemepiError):
            with collected_warnings():
                grid = StepChooser(self._team.bench.problem(CENTRAL, True), chooser.end).choose()
            if grid.edges != chooser.grid(chooser.rounded(grid.steps)).edges:
                return None
            for _ in range(2):
                run, probe = probed(problem, problem.baseline, {}, grid, "baseline")
                finer = chooser.probe(problem.baseline, {}, grid.finer())
                if (error := error_between(probe, finer, chooser.order)) <= chooser.tolerance:
                    self._baseline = (replace(grid, error=None), run)
                    return replace(grid, error=error)
                grid = chooser.more(grid, error)
        return None

    @property
    def longest(self) -> Grid:
        return merged(list(self._own.values()))

    def settled(self, search: "_Search") -> tuple[Grid, Optimum, EndSearch | None]:
        retries = 0
        while True:
            try:
                grid, optimum, ends = search.run(longest := self.longest)
                if longest.error is None:
                    return grid, optimum, ends
                errors, overshoots = self._errors(search.latest, grid, optimum)
            except StepError:
                retries += 1
                if longest.error is None or retries > _MOST_RETRIES:
                    raise
                self._own = {k: self._chooser.halved(own) for k, own in self._own.items()}
                continue
            faults = {k: max(errors[k], overshoots.get(k, 0)) for k in errors}
            worst = max(faults, key=faults.__getitem__)
            if faults[worst] <= self._chooser.tolerance:
                return replace(grid, error=max(errors.values())), optimum, ends
            while self.longest.steps <= longest.steps:
                (self._own[worst],) = self._team.each(
                    Bench.more, [worst], self._own[worst], faults[worst]
                )

    def _errors(
        self, plan: dict[str, Schedule], grid: Grid, optimum: Optimum
    ) -> tuple[dict[int, float], dict[int, float]]:
        """By study: the time error, and on its scale how far half the step passes a bound."""
        team, sizes = self._team, iter(optimum.sizes)
        problem = team.problem
        team.bench.release(CENTRAL)
        self.controlled, probe = probed(
            problem, problem.controlled, plan, grid, "controlled", self._chooser
        )
        asked = {k: (plan, grid, probe if k == CENTRAL else None) for k in self._own}
        found = dict(zip(self._own, team.ask(Bench.halving, asked), strict=True))
        overshoots = {}
        for k in team.planned:
            excesses = [
                float(side.excess(samples).max()) / side.scale(1e3 * next(sizes))
                for limit, samples in zip(team.limits(k, grid.finer()), found[k][1], strict=True)
                for side in limit.sides
            ]
            overshoots[k] = max(excesses, default=0) * self._chooser.tolerance / _OVERSHOOT
        return {k: error for k, (error, _) in found.items()}, overshoots


def _check_evaluated(problem: Problem, optimum: Optimum) -> None:
    """A switch in time can hide an expression from every step, and its bound would seem slack."""
    for k, found in enumerate(optimum.constraints):
        timed = TIME.name in problem.scope.reach([problem.constraints[k]])
        if timed and k in optimum.unreached and found.value == 0:
            warn(
                f"{found.label} is zero at every step of every plan tried, so it bounds "
                "nothing. Give it a span of time within the run, or use final for the end."
            )


class _Search:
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
        self._known: tuple[Grid, Point, float | None] | None = None
        self._prices: tuple[Floats, ...] = ()
        self.history: list[tuple[int, float, float]] = []
        self.starts: tuple[Start, ...] = ()
        self.start_nodes: int | None = None

    @property
    def _rough(self) -> Solver:
        return replace(self._solver, tolerance=max(_ROUGH, self._solver.tolerance or 0))

    def start_coarse(
        self, grid: Grid, baseline: Callable[[Grid], Simulation] | None = None
    ) -> None:
        """Find a plan to start from on a coarser mesh or steps, if there are any."""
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
                    rough = self._solve(stage, self._rough)
                except StepError:
                    continue
                finally:
                    self.coarse_evaluations = self.evaluations
                self.coarse_optimum = (grid, rough.value)
                if alone and baseline:
                    self._correct(stage, rough.value, grid, baseline(grid).objective)
            return

    def _correct(self, stage: Stage, value: float, grid: Grid, baseline: float) -> None:
        """Bring the optimum of a coarse stage, where J is `value`, to the study's own grid."""
        team = self._team

        def level(objective: Functional, *, coarse: bool = True) -> Level:
            def report(value: float) -> None:
                self.evaluations += 1
                self.coarse_evaluations += coarse
                self._report(value)

            return Level(objective, report)

        def finer() -> Iterator[tuple[Level, float]]:
            if stage.coarse and stage.grid != grid:
                yield level(functional_of(team.problem, stage.grid)), 0.5
            yield level(team.bench.functional(CENTRAL, self._stage(grid)), coarse=False), 1.0

        base = level(team.bench.functional(CENTRAL, stage))
        if not base.box.convex.all():
            return
        stake = min(abs(value), abs(base.objective(base.box.lower) - value))
        with np.errstate(all="ignore"):
            corrector = Corrector(base, self.latest, (self._solver.tolerance or TOLERANCE) * stake)
            point = corrector.through(finer())
        self.latest = team.problem.layout(grid).schedules(point.plan)
        self._known = (grid, point, None if team.problem.fixed else baseline)
        self.evaluations -= 1  # the optimiser counts the gradient that it is given

    def run(self, longest: Grid) -> tuple[Grid, Optimum, EndSearch | None]:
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
            other = _Search(self._team, self.latest, self._report, solver, self._numbers, lifted)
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
        other = _Search(self._team, {}, self._report, self._rough, [CENTRAL])
        return other.latest if other.beside(grid, "for the central case") else None

    def beside(self, grid: Grid, which: str) -> Optimum | None:
        """The optimum of a problem that is only for comparison, whose failure loses no plan."""
        try:
            self.start_coarse(grid)
            return self._solve(self._stage(grid), self._solver)
        except FemepiError as error:
            warn(f"the plan is not set beside the best one {which}, as {error}")
            return None

    def _stage(self, grid: Grid, *, coarse: bool = False) -> Stage:
        return self._team.stage(grid, self._numbers, coarse=coarse, without=self._without)

    def _solve(self, stage: Stage, solver: Solver) -> Optimum:
        before, objective = self.evaluations, self._team.ensemble(stage, self._numbers)

        def report(value: float) -> None:
            self.evaluations += 1
            self._report(value)

        start = objective.layout.sample(self.latest, smooth=True) if self.latest else None
        solver = replace(solver, starts=1) if self.starts else solver
        rules = self._rules(stage, objective)
        point = baseline = None
        if self._known and self._known[0] == stage.grid:
            (_, point, baseline), self._known = self._known, None
            start = point.plan
        optimum = minimise(
            objective, solver, start, report, self._prices, rules, known=point, baseline=baseline
        )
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
