"""From a study to its best plan: the step, the optimiser and the end time, brought together."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

from femepi._base import progress
from femepi._base.arrays import Floats
from femepi._base.errors import FemepiError, InputError, collected_warnings, warn
from femepi._fem.grid import Grid
from femepi._fem.system import StepError
from femepi._model.program import TIME
from femepi._planning.end_time import search_end
from femepi._planning.optimisers.feasibility import InfeasibleError
from femepi._planning.optimisers.optimum import Optimum, minimise
from femepi._planning.reduced import Functional, functional_of
from femepi._simulation.cautions import check_study
from femepi._simulation.controls import Schedule
from femepi._simulation.declarations import Solver
from femepi._simulation.problem import Problem
from femepi._simulation.records.optimisation import EndSearch, Optimisation
from femepi._simulation.records.record import Record
from femepi._simulation.running import record
from femepi._simulation.setup import earliest_end, has_free_end, latest_end
from femepi._simulation.time.stepping import StepChooser

_MOST_RETRIES = 6
_LARGE, _COARSER = 3000, 3  # nodes, and the ratio of edge lengths
_ROUGH = 1e-4  # the tolerance on that mesh
_OVERSHOOT = 6e-4  # of a constraint with half the step, which leaves it within 0.1% with any step


def optimise(problem: Problem, start: dict[str, Schedule]) -> Record:
    """Optimise on the baseline's step, and again on a shorter one if the plan needs it."""
    study = problem.study
    if not problem.controls and not has_free_end(study):
        raise InputError("there is nothing to optimise. Declare a control with max, or a free end.")
    if problem.running == problem.final == problem.duration == 0:
        raise InputError(
            'a plan needs a cost to lower. Add an objective, as in running = "I + u**2".'
        )
    check_study(problem)
    chooser = StepChooser(problem, latest_end(study))
    longest = chooser.choose()
    with progress.task("optimising", unit="gradient") as advance:
        search = _Search(problem, start, lambda value: advance(1, f"J = {value:.7g}"))
        if not start:
            search.start_coarse(longest)
        retries = 0
        while True:
            try:
                grid, optimum, ends = search.run(longest)
                if longest.error is None:
                    break
                error = chooser.error_of(search.latest, grid)
                overshoot = _overshoot(problem, search.latest, grid, optimum.sizes)
                overshoot *= chooser.tolerance / _OVERSHOOT
            except StepError:
                retries += 1
                if longest.error is None or retries > _MOST_RETRIES:
                    raise
                longest = chooser.halved(longest)
                continue
            if max(error, overshoot) <= chooser.tolerance:
                grid = replace(grid, error=error)
                break
            longest = chooser.more(longest, max(error, overshoot))

    _check_evaluated(problem, optimum)
    baseline = record(problem, problem.baseline, {}, replace(grid, error=longest.error), "baseline")
    controlled = record(problem, problem.controlled, search.latest, grid, "controlled")
    optimisation = Optimisation(
        optimizer=study.solver.optimizer,
        evaluations=search.evaluations,
        residual=optimum.residual,
        remaining=optimum.remaining,
        history=tuple(search.history if ends is None else optimum.history),
        constraints=optimum.constraints,
        end_search=ends,
        _multipliers=optimum.multipliers,
    )
    return Record(study, baseline, replace(controlled, optimisation=optimisation))


def _overshoot(
    problem: Problem, plan: dict[str, Schedule], grid: Grid, sizes: Sequence[float]
) -> float:
    """The most by which a bound is passed with half the step, relative to it or to its size."""
    if not problem.constraints:
        return 0.0
    finer = functional_of(problem, grid.finer())
    series = finer.engine.run(finer.layout.sample(plan))
    sides = [side for limit in finer.limits for side in limit.sides]
    return max(
        float(side.excess(side.limit.samples(series)).max()) / (abs(side.bound) or size or 1)
        for side, size in zip(sides, sizes, strict=True)
    )


def _check_evaluated(problem: Problem, optimum: Optimum) -> None:
    """A switch in time can hide an expression from every step, and its bound would seem slack."""
    limits = problem.limits.located(problem.integrands)
    owners = [k for k, limit in enumerate(limits) for _ in limit.sides]
    for k, size in dict(zip(owners, optimum.sizes, strict=True)).items():
        timed = TIME.name in problem.scope.reach([problem.constraints[k]])
        if timed and size == 0 and optimum.constraints[k].value == 0:
            warn(
                f"{limits[k].label} is zero at every step of every plan tried, so it bounds "
                "nothing. Give it a span of time within the run, or use final for the end."
            )


class _Search:
    """Minimisations that each start from the last plan found."""

    def __init__(
        self, problem: Problem, start: dict[str, Schedule], report: Callable[[float], None]
    ) -> None:
        self.problem, self.latest, self._report = problem, start, report
        self.evaluations = 0
        self._prices: tuple[Floats, ...] = ()
        self.history: list[tuple[int, float, float]] = []

    def start_coarse(self, grid: Grid) -> None:
        """Solve first on a coarser mesh, where constraints make for many gradients."""
        study, domain = self.problem.study, self.problem.study.domain
        if domain is None or len(domain.points) < _LARGE or has_free_end(study):
            return
        if not study.constraints:
            return
        rough = replace(study.solver, tolerance=max(_ROUGH, study.solver.tolerance or 0))
        # It is only a guess: whatever is wrong with the study is said on its own mesh.
        with suppress(FemepiError), collected_warnings():
            coarse = domain.remeshed(_COARSER * domain.size)
            if coarse is not None and 3 * len(coarse.points) < len(domain.points):
                self._solve(functional_of(Problem(study.replace(domain=coarse)), grid), rough)

    def run(self, longest: Grid) -> tuple[Grid, Optimum, EndSearch | None]:
        """The optimum with steps no longer than those of `longest`."""
        study = self.problem.study
        if not has_free_end(study):
            return longest, self._solve(functional_of(self.problem, longest)), None

        failures: dict[float, InfeasibleError] = {}
        found: dict[float, tuple[Grid, dict[str, Schedule], Optimum]] = {}

        def trial(end: float, steps_of: float) -> tuple[float, float]:
            objective = functional_of(self.problem, grid := longest.until(end, steps_of))
            try:
                optimum = self._solve(objective)
            except InfeasibleError as error:
                failures[end] = error
                return math.inf, 0.0
            found[end] = (grid, self.latest, optimum)
            # At an optimum the plan's own response to the end does not change J, to first order.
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

    def _solve(self, objective: Functional, solver: Solver | None = None) -> Optimum:
        before = self.evaluations

        def report(value: float) -> None:
            self.evaluations += 1
            self._report(value)

        start = objective.layout.sample(self.latest, smooth=True) if self.latest else None
        optimum = minimise(
            objective, solver or self.problem.study.solver, start, report, self._prices
        )
        self._prices = optimum.prices
        self.history += [(before + count, value, gap) for count, value, gap in optimum.history]
        self.latest = objective.layout.schedules(optimum.plan)
        return optimum
