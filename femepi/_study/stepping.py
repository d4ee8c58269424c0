"""Choosing the time step: runs with more and fewer steps are compared until they agree."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache

import numpy as np

from femepi._base import progress
from femepi._base.arrays import Floats
from femepi._base.errors import InputError, SolverError
from femepi._control.layout import Schedule
from femepi._solver.grid import Grid
from femepi._solver.schemes import SCHEMES
from femepi._solver.system import StepError, System
from femepi._study.problem import Problem
from femepi._study.structure import jump_times

MAX_STEPS = 2_000_000
_MOST_GROWTH = 256  # a solution that still fails at this many times the steps has blown up
_MOST_PARTS = 20_000
_FOR_BOUNDS = 400  # steps; a plan that needs more gets them as the optimiser reaches it
_MARGIN = 0.8  # the error is an estimate


@dataclass(frozen=True)
class Probe:
    """What is compared between runs."""

    totals: Floats  # (times, zones, compartments)
    final: Floats  # people at each node
    objective: float
    objective_size: float  # the sum of its parts' magnitudes


class StepChooser:
    """Finds how many steps a study needs to reach `end`."""

    def __init__(self, problem: Problem, end: float, marks: Iterable[float] = ()) -> None:
        self.problem, self.end = problem, end
        study = problem.study
        self.order = SCHEMES[study.scheme].order
        # One node costs nothing, so a well-mixed study gets far more than the 0.1% of a mesh.
        cheap = study.domain is None and self.order > 1
        self.tolerance = _MARGIN * (study.tolerance or (1e-5 if cheap else 1e-3))
        self._fewest: float = 200 if cheap else 32
        controls = problem.timed.values()
        times = [t for c in controls for t in (c.start, c.stop, c.period) if t and t < end]
        self._jumps = jump_times(problem, problem.integrands)
        inside = sorted({time for time in self._jumps if 0 < time < end})
        self._multiple = _whole_parts(end, [*times, *marks], inside)
        # No pulse may fall between the stages of a step.
        shortest = min(np.diff(inside), default=end)
        self._fewest = max(self._fewest, min(2 * end / shortest, _MOST_PARTS))

    def choose(
        self, schedules: Mapping[str, Schedule] | None = None, *, at_bounds: bool = False
    ) -> Grid:
        """The grid for the baseline, and for fixed controls and `schedules` if there are any.

        With `at_bounds`, it is stable for any plan, however large the controls' bounds are.
        """
        problem, step = self.problem, self.problem.study.step
        if step is not None:
            return Grid.equal(self.end, self._allowed(math.ceil(self.end / step - 1e-9)))
        cases: list[tuple[System, dict[str, Schedule]]] = [(problem.baseline, {})]
        if problem.fixed or schedules:
            cases.append((problem.controlled, dict(schedules or {})))
        steps = first = self.rounded(max(self._fewest, self._stable_steps(at_bounds)))
        with progress.task("choosing the step", unit="run") as advance:

            @cache
            def probes(count: int) -> list[Probe]:
                advance(1, f"{self.end / count:.3g}")
                return [self.probe(*case, Grid.equal(self.end, count)) for case in cases]

            while True:
                try:
                    error = self._estimate(probes, steps)
                except StepError:
                    if steps >= min(_MOST_GROWTH * first, MAX_STEPS // 2):
                        raise
                    steps *= 2
                    continue
                if error <= self.tolerance:
                    return Grid((0.0, self.end), (steps,), error)
                if steps >= _MOST_GROWTH**2 * first:
                    raise self._unsettled(error)
                steps = self.more(Grid.equal(self.end, steps), error).steps

    def error_of(self, schedules: Mapping[str, Schedule], grid: Grid) -> float:
        """The time error with this plan, from a run that halves each step."""
        system = self.problem.controlled
        runs = [self.probe(system, schedules, own) for own in (grid, grid.finer())]
        return difference(*runs) / (1 - 2.0**-self.order)

    def halved(self, grid: Grid) -> Grid:
        self._allowed(2 * grid.steps)
        return grid.finer()

    def more(self, grid: Grid, error: float) -> Grid:
        """The grid that should bring this error within the tolerance."""
        # Far from the tolerance the reactions dominate, which are third order in `imex2`.
        order = 2.7 if self.order == 2 and error > 3 * self.tolerance else self.order
        wanted = grid.steps * min(16, 1.1 * (error / self.tolerance) ** (1 / order))
        if wanted > MAX_STEPS:
            raise self._unsettled(error)
        return replace(grid, counts=(self.rounded(wanted),))

    def rounded(self, steps: float) -> int:
        """The next even count whose steps land on whole days and on the controls' dates."""
        multiple = math.lcm(2, self._multiple)
        return self._allowed(multiple * math.ceil(min(steps, 1e18) / multiple))

    def probe(self, system: System, schedules: Mapping[str, Schedule], grid: Grid) -> Probe:
        engine, layout = self.problem.engine(system, grid)
        series, cost = engine.run(layout.sample(schedules)), self.problem.cost(grid.end)
        final = engine.final * system.space.mass[:, None]
        parts = [series.integral[..., cost.running], series.level[-1, :, cost.final]]
        size = sum(float(np.abs(part).sum()) for part in parts)
        return Probe(series.level[..., : final.shape[1]], final, cost.value(series), size)

    def _estimate(self, probes: Callable[[int], list[Probe]], steps: int) -> float:
        """The error of a run, from one with half the steps and, to confirm it, one with twice."""
        own, gain = probes(steps), 2**self.order
        error = max(map(difference, probes(steps // 2), own)) / (gain - 1)
        if self.tolerance / 4 < error <= self.tolerance:
            # In the coarser run, errors of second and third order may have partly cancelled.
            error = max(map(difference, own, probes(2 * steps))) * gain / (gain - 1)
        if error <= self.tolerance and not self._lands(steps):
            # A jump within a step costs an error that comes and goes with its place there.
            for count in (int(steps * k**0.2) for k in (2, 3, 5)):
                error = max(error, 2 * max(map(_difference_at_end, probes(count), own)))
        return error

    def _stable_steps(self, at_bounds: bool) -> float:
        """A large `max` often stands for no bound at all, so it counts only up to a point."""
        bounded = self.end * _fastest_rate(self.problem, "max")
        if at_bounds or bounded <= _FOR_BOUNDS:
            return bounded
        return max(_FOR_BOUNDS, self.end * _fastest_rate(self.problem, "min"))

    def _lands(self, steps: int) -> bool:
        places = [time / self.end * steps for time in self._jumps if 0 <= time < self.end]
        return all(place > 0 and abs(place - round(place)) < 1e-9 for place in places)

    def _allowed(self, steps: int) -> int:
        if steps > MAX_STEPS:
            raise InputError(
                f"reaching time {self.end:g} would take {steps:.3g} steps, and the limit is "
                f"{MAX_STEPS:,}. Raise time.step or, if it is not set, look for a rate that is far "
                "too fast: a contact rate without /N must be scaled to the population."
            )
        return steps

    def _unsettled(self, error: float) -> SolverError:
        return SolverError(
            f"the solution does not settle as the step shrinks (its error is still {error:.2g}). "
            "It may blow up: look for a flow that grows without limit, or set time.step."
        )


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


def _fastest_rate(problem: Problem, bound: str) -> float:
    """The largest rate per head at the start, with every control at this bound."""
    known = problem.at_start(bound)
    rates = zip(problem.model._rates(), problem.compartments, strict=True)
    slopes = [np.abs(problem.scope.slope(rate, name, known)) for rate, name in rates]
    fastest = max(float(np.max(np.where(np.isfinite(slope), slope, 0))) for slope in slopes)
    travel = problem.controlled.coupling
    return fastest + (float(abs(travel.local).max()) if travel else 0.0)


def _whole_parts(end: float, times: Iterable[float], jumps: Iterable[float]) -> int:
    """The fewest equal parts of `end` that land on these times and, if cheap, on jumps and days."""
    parts, wanted = 1, [(time, _MOST_PARTS) for time in sorted(set(times))]
    for time, most in [*wanted, *((time, 4000) for time in jumps), (1.0, 1000)]:
        share = Fraction(time / end).limit_denominator(most)
        if abs(share - time / end) < 1e-10 and math.lcm(parts, share.denominator) <= most:
            parts = math.lcm(parts, share.denominator)
    return parts
