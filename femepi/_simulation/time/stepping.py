"""Choosing the time step: runs with more and fewer steps are compared until they agree."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from femepi._base import progress
from femepi._base.arrays import Floats
from femepi._base.errors import SolverError, warn
from femepi._fem.engine import Engine
from femepi._fem.grid import Grid
from femepi._fem.schemes import SCHEMES
from femepi._fem.system import Series, StepError, System
from femepi._simulation.controls import Controls, Schedule
from femepi._simulation.problem import Problem
from femepi._simulation.time.jumps import NO_PULSES, Jumps, distinct
from femepi._simulation.time.segments import (
    CHEAP_PARTS,
    MAX_STEPS,
    Pace,
    Segments,
    allowed,
    control_times,
    fastest_rates,
    whole_parts,
)

_MOST_GROWTH = 256  # a solution that still fails at this many times the steps has blown up
_FOR_HIDDEN_JUMPS = 2e8  # node steps; beyond them, the error is reported and not pursued
FOR_BOUNDS = 400  # steps; a plan that needs more gets them as the optimiser reaches it
_NEAR = 0.02  # an error of this size is no sign of a blow-up
_SMALL, _MOST_KEPT = 1_000_000, 3  # values over a run; engines besides the last
_MOST_ASIDE = 1_000_000  # values in a state
_ROUGHNESS = 2e-7  # allowed for each rough step, and about 200 times what one errs by on Morocco
_MARGIN = 0.8  # the error is an estimate


@dataclass(frozen=True)
class Probe:
    """What is compared between runs."""

    totals: Floats  # (times, zones, compartments)
    final: Floats  # people at each node, in each group
    objective: float
    objective_size: float  # the sum of its parts' magnitudes


class StepChooser:
    """Finds the steps that a study needs to reach `end`.

    Steps land on every jump, on the controls' times and on `marks`. If that takes segments, they
    also land on `samples`, as nothing can then be interpolated across steps.

    Attributes:
        smooth: Whether no expression has a jump or a pulse.
    """

    def __init__(
        self,
        problem: Problem,
        end: float,
        marks: Iterable[float] = (),
        samples: Iterable[float] = (),
    ) -> None:
        self.problem, self.end = problem, end
        self._engines: dict[tuple, tuple[Engine, Controls]] = {}
        study, step = problem.study, problem.study.step
        self.order = SCHEMES[study.scheme].order
        # A limit's value just before each step is a copy of it, shifted a little in time.
        copies = {*problem.limits.before.values()} - {*problem.constraints}
        jumps = Jumps(
            problem.scope,
            [
                *problem.rates,
                *problem.changing.outputs,
                *(e for e in problem.integrands if e not in copies),
            ],
            end,
            states=problem.compartments,
            unsettled=[*problem.controls, *problem.free],
            zones=problem.space.sites.zones * problem.groups.count,
        )
        # One node costs nothing, so a well-mixed study gets far more than the 0.1% of a mesh,
        # unless a search would repeat it with a jump that leaves it of first order.
        cheap = study.domain is None and self.order > 1 and not (jumps.hidden and problem.controls)
        self.tolerance = _MARGIN * (study.tolerance or (1e-5 if cheap else 1e-3))
        self._fewest = 200 if cheap else 32
        days = whole_parts(end, [1.0], CHEAP_PARTS)
        self._multiple = days or 1
        first = self._first = step or end / self.rounded(self._fewest)
        inherited = step.grid.edges[:-1] if isinstance(step, Pace) else ()
        pulses = NO_PULSES if inherited else jumps.pulses(first)
        dated = control_times(problem, end)
        breaks = distinct(np.array([*dated, *marks, *inherited, *jumps.times]), end)
        sudden = bool(len(jumps.times) or len(pulses.steps))
        self._hidden, self.smooth = jumps.hidden, not (sudden or jumps.hidden)

        # Controls' times alone are met by equal steps, if few will do.
        parts, self._weighed = None, False
        if not (sudden or inherited):
            most = MAX_STEPS if step else max(CHEAP_PARTS, 2 * len(breaks) + 2)
            parts = whole_parts(end, breaks.tolist(), most)
        if parts and not (step and math.ceil(min(end / step, 1e18) - 1e-7) % parts):
            self._multiple = math.lcm(2, whole_parts(end, [1.0], CHEAP_PARTS, parts) or parts)
            self._segments = Segments(end, breaks[:0], pulses)
            return
        self._segments = Segments(end, np.array([*breaks, *samples]), pulses)
        if days and not step:
            self._segments.land_on_days()
        if not step:
            self._weighed = True
            self._segments.weigh(fastest_rates(problem, "min", self._segments.edges), first)

    def choose(
        self,
        schedules: Mapping[str, Schedule] | None = None,
        *,
        at_bounds: bool = False,
        baseline: Callable[[Grid], Probe] | None = None,
    ) -> Grid:
        """The grid for the baseline, and for fixed controls and `schedules` if there are any.

        With `at_bounds`, it is stable for any plan, however large the controls' bounds are.
        `baseline` makes that case's run on each grid that may be chosen, so that it can be kept.
        """
        problem, step = self.problem, self.problem.study.step
        if step is not None:
            return self._segments.given(step)
        cases: list[tuple[System, dict[str, Schedule]]] = [(problem.baseline, {})]
        if problem.fixed or schedules:
            cases.append((problem.controlled, dict(schedules or {})))
        grid = first = self.grid(self.rounded(max(self._fewest, self._stable_steps(at_bounds))))
        with progress.task("choosing the step", unit="run") as advance:

            @cache
            def probes(own: Grid) -> list[Probe]:
                advance(1, f"{own.lengths.max():.3g}")
                idle = baseline(own) if baseline and own is grid else self.probe(*cases[0], own)
                return [idle, *(self.probe(*case, own) for case in cases[1:])]

            while True:
                try:
                    error = self._estimate(probes, grid)
                except StepError:
                    if grid.steps >= min(_MOST_GROWTH * first.steps, MAX_STEPS // 2):
                        raise
                    grid = grid.finer()
                    continue
                if error <= self.tolerance:
                    return replace(grid, error=error)
                if self._hidden and error < _NEAR and grid.steps >= self._affordable(first):
                    warn(
                        f"the error from the time step is about {error:.1g}, above the tolerance, "
                        "as steps cannot land on a jump whose time depends on a compartment or on "
                        "place. Smooth it with tanh, or raise time.tolerance."
                    )
                    return replace(grid, error=error)
                if grid.steps >= _MOST_GROWTH**2 * first.steps:
                    raise self._unsettled(error)
                grid = self.more(grid, error)

    def error_of(self, schedules: Mapping[str, Schedule], grid: Grid) -> float:
        """The time error with this plan, from a run that halves each step."""
        system = self.problem.controlled
        runs = [self.probe(system, schedules, own) for own in (grid, grid.finer())]
        return error_between(runs[0], runs[1], self.order)

    def halved(self, grid: Grid) -> Grid:
        allowed(2 * grid.steps, self.end)
        return grid.finer()

    def more(self, grid: Grid, error: float) -> Grid:
        """The grid that should bring this error within the tolerance."""
        growth = float(self._growth(error))
        if self._hidden:
            growth = min(max(growth, 1.5), max(1.5, MAX_STEPS / 4 / grid.steps))
        if growth * grid.steps > MAX_STEPS:
            raise self._unsettled(error)
        finer = self.grid(self.rounded(growth * self._segments.pace(grid)))
        return replace(finer, error=grid.error)

    def rounded(self, pace: float) -> int:
        """The next pace whose steps land on whole days and on the controls' times."""
        return self._multiple * math.ceil(min(pace, 1e18) / self._multiple)

    def grid(self, pace: int) -> Grid:
        """The grid whose ordinary steps are at most `end / pace` long."""
        return self._segments.grid(pace)

    def engine(self, system: System, grid: Grid, *, trial: bool = False) -> tuple[Engine, Controls]:
        """As the problem's. Small ones take longer to set up than to run, so they are kept."""
        if system.initial.size * grid.steps > _SMALL or system.changing:
            rough = trial and _ROUGHNESS * grid.steps < self.tolerance
            return self.problem.engine(replace(system, rough=rough), grid)
        key = (system, grid.edges, grid.counts)
        found = self._engines.pop(key, None) or self.problem.engine(system, grid)
        self._engines = dict([*self._engines.items()][-_MOST_KEPT:]) | {key: found}
        return found

    def probe(self, system: System, schedules: Mapping[str, Schedule], grid: Grid) -> Probe:
        engine, layout = self.engine(system, grid, trial=True)
        return probe_of(self.problem, engine, engine.run(layout.sample(schedules)))

    def _estimate(self, probes: Callable[[Grid], list[Probe]], grid: Grid) -> float:
        """The error of a run, from one with half the steps and, to confirm it, one with twice."""
        own, gain, error = probes(grid), 2**self.order, self.tolerance
        if coarser := grid.coarser():
            error = max(map(difference, probes(coarser), own)) / (gain - 1)
        if self.tolerance / 4 < error <= self.tolerance:
            # In the coarser run, errors of second and third order may have partly cancelled.
            error = max(map(difference, own, probes(grid.finer()))) * gain / (gain - 1)
        if self._hidden and error < _NEAR:
            # A jump within a step costs an error that comes and goes with its place there.
            for k in (2, 3, 5):
                other = Grid(grid.edges, tuple(math.ceil(n * k**0.2) for n in grid.counts))
                error = max(error, 2 * max(map(_difference_at_end, probes(other), own)))
        return error

    def _growth(self, error: Floats | float) -> Floats:
        # Far from the tolerance the reactions dominate, which are third order in `imex2`.
        order = np.where((self.order == 2) & (error > 3 * self.tolerance), 2.7, self.order)
        return np.minimum(16, 1.1 * (error / self.tolerance) ** (1 / order))

    def _affordable(self, first: Grid) -> float:
        most = min(_FOR_HIDDEN_JUMPS / self.problem.space.nodes, MAX_STEPS / 4)
        return min(max(4 * first.steps, most), MAX_STEPS / 2)

    def _stable_steps(self, at_bounds: bool) -> float:
        """A large `max` often stands for no bound at all, so it counts only up to a point."""
        bounded = self.end * self._fastest_rate("max")
        if at_bounds or bounded <= FOR_BOUNDS:
            return bounded
        return max(FOR_BOUNDS, self.end * self._fastest_rate("min"))

    def _fastest_rate(self, bound: str) -> float:
        segments = self._segments
        edges = segments.edges if len(segments.weights) > 1 else None
        return float((fastest_rates(self.problem, bound, edges) / segments.weights).max())

    def _unsettled(self, error: float) -> SolverError:
        return SolverError(
            f"the solution does not settle as the step shrinks (its error is still {error:.2g}). "
            "It may blow up: look for a flow that grows without limit, or set time.step."
        )


def suits_aside(problem: Problem, grid: Grid) -> bool:
    """Whether a run is mostly compiled code, and small enough to hold two at once."""
    values = problem.controlled.initial.size
    return values * grid.steps > _SMALL and values <= _MOST_ASIDE and not problem.changing.outputs


def probe_of(problem: Problem, engine: Engine, series: Series) -> Probe:
    """Of the run that the engine has just made."""
    cost, people = problem.cost(engine.grid.end), engine.final * problem.space.mass[:, None]
    final = people.reshape(-1, len(problem.compartments))
    parts = [series.integral[..., cost.running], series.level[-1, :, cost.final]]
    size = sum(float(np.abs(part).sum()) for part in parts)
    return Probe(series.level[..., : final.shape[1]], final, cost.value(series), size)


def error_between(own: Probe, finer: Probe, order: int) -> float:
    """The time error of a run, from one that halves each step."""
    return difference(own, finer) / (1 - 2.0**-order)


def difference(coarse: Probe, fine: Probe) -> float:
    """The largest relative difference between a run and one with twice its steps.

    Totals by zone count against their compartment's peak. The last field counts against its own
    size, unless the compartment has all but emptied.
    """
    peak = np.abs(fine.totals.sum(axis=1)).max(axis=0) + 1e-300
    over_time = np.abs(fine.totals[::2] - coarse.totals).sum(axis=1).max(axis=0) / peak
    return float(max(*over_time, _difference_at_end(coarse, fine)))


def _difference_at_end(coarse: Probe, fine: Probe) -> float:
    peak = np.abs(fine.totals.sum(axis=1)).max(axis=0) + 1e-300
    last = np.maximum(np.abs(fine.final).sum(axis=0), 1e-4 * peak)
    at_end = np.abs(fine.final - coarse.final).sum(axis=0) / last
    size = max(abs(fine.objective), 1e-2 * fine.objective_size, 1e-300)
    return float(max(*at_end, abs(fine.objective - coarse.objective) / size))
