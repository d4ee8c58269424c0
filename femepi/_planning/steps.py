"""The time steps of an optimisation, and the runs that record its cases and check their error."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.errors import FemepiError, collected_warnings
from femepi._fem.grid import Grid
from femepi._native.threads import Aside
from femepi._planning.reduced import Functional
from femepi._planning.scenarios.bench import Bench, Plan, merged
from femepi._planning.scenarios.team import CENTRAL, Team
from femepi._simulation.limits import Samples
from femepi._simulation.records.case import Simulation
from femepi._simulation.running import chosen_baseline, watched
from femepi._simulation.time.stepping import Probe, StepChooser, error_between, suits_aside

_OVERSHOOT = 6e-4  # of a constraint with half the step, which leaves it within 0.1% with any step

Made = TypeVar("Made")


@dataclass(frozen=True)
class _Case:
    """The record of a plan, and the run with half the step that will give its error."""

    plan: Plan
    grid: Grid
    simulation: Simulation
    probe: Probe
    halved: Aside[tuple[Probe, Samples]]

    def is_of(self, plan: Plan, grid: Grid) -> bool:
        same = (np.array_equal(self.plan[name].values, own.values) for name, own in plan.items())
        return replace(grid, error=None) == replace(self.grid, error=None) and all(same)


class Steps:
    """The baselines' steps, and shorter ones if the plan needs them. All scenarios share them.

    Attributes:
        likely: What `longest` will probably be at first. Unlike that, it waits for no run.
    """

    def __init__(self, team: Team) -> None:
        self._numbers = list(dict.fromkeys([CENTRAL, *team.planned]))
        self._team, self._chooser = team, team.bench.chooser(CENTRAL)
        self._baseline: tuple[Grid, Simulation] | None = None
        self._case: _Case | None = None
        guess = self._guess() if self._numbers == [CENTRAL] else None
        self._confirmed = guess and self._aside(partial(self._confirm, guess), guess)
        self.likely = guess or self.longest

    @property
    def longest(self) -> Grid:
        return merged(list(self._own.values()))

    def baseline(self, grid: Grid) -> Simulation:
        steps = replace(grid, error=None)
        if self._baseline is None or self._baseline[0] != steps:
            self._baseline = (steps, self._run(None, steps)[0])
        return self._baseline[1]

    def controlled(self, plan: Plan, grid: Grid) -> Simulation:
        return self._case_of(plan, grid).simulation

    def tape(self, objective: Functional, plan: Floats) -> None:
        """Start a gradient with a run that is also the controlled case, if the plan is final."""
        layout, problem = objective.layout, self._team.problem
        schedules = layout.schedules(plan)
        run = partial(watched, problem, objective.engine, layout, schedules, "controlled")
        self._begin(schedules, layout.grid, lambda: run(objective.record))

    def checked(self, plan: Plan, grid: Grid, sizes: Sequence[float]) -> float | None:
        """The time error with this plan. If it is too large, None, and the steps are shortened."""
        team, longest, tolerance = self._team, self.longest, self._chooser.tolerance
        case, others = self._case_of(plan, grid), self._numbers[1:]
        halved, samples = case.halved.result()
        found = {CENTRAL: (error_between(case.probe, halved, self._chooser.order), samples)}
        found |= zip(others, team.each(Bench.halving, others, plan, grid), strict=True)
        faults, size = {k: error for k, (error, _) in found.items()}, iter(sizes)
        error = max(faults.values())
        for k in team.planned:
            for limit, own in zip(team.limits(k, grid.finer()), found[k][1], strict=True):
                for side in limit.sides:
                    excess = float(side.excess(own).max()) / side.scale(1e3 * next(size))
                    faults[k] = max(faults[k], excess * tolerance / _OVERSHOOT)
        worst = max(faults, key=faults.__getitem__)
        if faults[worst] <= tolerance:
            return error
        while self.longest.steps <= longest.steps:
            (self._own[worst],) = team.each(Bench.more, [worst], self._own[worst], faults[worst])
        return None

    def halve(self) -> None:
        self._own.update({k: self._chooser.halved(own) for k, own in self._own.items()})

    @cached_property
    def _own(self) -> dict[int, Grid]:
        confirmed = self._confirmed and self._confirmed.result()
        if not confirmed and self._numbers == [CENTRAL] and not self._team.problem.study.step:
            confirmed, case = chosen_baseline(self._chooser)
            self._baseline = (replace(confirmed, error=None), case)
        grids = [confirmed] if confirmed else self._team.each(Bench.choose, self._numbers)
        return dict(zip(self._numbers, grids, strict=True))

    def _guess(self) -> Grid | None:
        """The steps that the coarse mesh needs."""
        problem, chooser = self._team.problem, self._chooser
        if self._team.coarse is None or problem.study.step or problem.fixed or not chooser.smooth:
            return None
        with suppress(FemepiError), collected_warnings():
            grid = StepChooser(self._team.bench.problem(CENTRAL, True), chooser.end).choose()
            return grid if grid.edges == chooser.grid(chooser.rounded(grid.steps)).edges else None
        return None

    def _confirm(self, grid: Grid) -> Grid | None:
        """These steps, or more, once halving them on the study's own mesh bears them out."""
        problem, chooser = self._team.problem, self._chooser
        with suppress(FemepiError):
            for _ in range(2):
                run, probe = self._run(None, grid)
                finer = chooser.probe(problem.baseline, {}, grid.finer())
                if (error := error_between(probe, finer, chooser.order)) <= chooser.tolerance:
                    self._baseline = (replace(grid, error=None), run)
                    return replace(grid, error=error)
                grid = chooser.more(grid, error)
        return None

    def _case_of(self, plan: Plan, grid: Grid) -> _Case:
        if self._case is not None and self._case.is_of(plan, grid):
            return self._case
        self._team.bench.release(CENTRAL)
        return self._begin(plan, grid, partial(self._run, plan, grid))

    def _run(self, plan: Plan | None, grid: Grid) -> tuple[Simulation, Probe]:
        """Without a plan, the baseline."""
        problem, label = self._team.problem, "baseline" if plan is None else "controlled"
        system = problem.baseline if plan is None else problem.controlled
        return watched(problem, *self._chooser.engine(system, grid), plan or {}, label)

    def _begin(self, plan: Plan, grid: Grid, run: Callable[[], tuple[Simulation, Probe]]) -> _Case:
        if self._case is not None:
            self._case.halved.stop()
        self._case, wanted = None, self.longest.error is not None
        halved = self._aside(partial(self._team.bench.halved, CENTRAL, plan, grid), grid, wanted)
        self._case = _Case(plan, grid, *run(), halved)
        return self._case

    def _aside(self, work: Callable[[], Made], grid: Grid, wanted: bool = True) -> Aside[Made]:
        """It ends with the team, whatever happens."""
        team = self._team
        now = wanted and not team.family and suits_aside(team.problem, grid)
        return team.enter_context(Aside(work, now=now))
