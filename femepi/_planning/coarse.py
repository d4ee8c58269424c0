"""The coarse mesh and steps on which most of a search runs.

It proposes a plan, which the study's own grid then confirms or improves by the same test as any
other. Only the trial steps of that test may be screened here: see `Corrector.floor`.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from femepi._base import progress
from femepi._base.arrays import Floats
from femepi._base.errors import FemepiError, SolverError, collected_warnings
from femepi._fem.grid import Grid
from femepi._geometry.meshes.terrain import Terrain
from femepi._planning.optimisers.descent import Box, Descent, Point
from femepi._planning.optimisers.lbfgs import lbfgs
from femepi._planning.reduced import Functional
from femepi._simulation.controls import Controls, Schedule
from femepi._simulation.problem import Problem
from femepi._simulation.setup import has_free_end, latest_end
from femepi._simulation.time.segments import control_times
from femepi._simulation.time.stepping import StepChooser

_LARGE, _COARSER = 3000, 3  # nodes, and the ratio of edge lengths
_LARGE_FOR_MANY = 1000  # nodes, with several starts or scenarios
_COARSEST, _FAITHFUL = 6, 0.02  # a greater ratio, if the baseline's totals then agree this well
_LONGER, _FEWEST = 6, 60  # the ratio of steps, and how many must be left
_WORTH_STEPS = 1e6  # nodes times groups times steps, below which a gradient is cheap anyway
_MOST_CORRECTIONS, _MOST_GRADIENTS = 8, 200  # on one level, and for one coarse minimisation
_PROGRESS = 0.5  # the share of the gap that a correction may leave


def is_correctable(problem: Problem) -> bool:
    """Whether the optimum is a smooth reply to the adjoints, in far fewer values than the states.

    With a value at each site, moving a plan between grids costs about as much as a gradient.
    """
    study, cost = problem.study, problem.cost(1.0)
    if study.constraints or study.solver.optimizer != "lbfgs" or has_free_end(study):
        return False
    return all(
        control.varies != "space-time" and np.any(cost.curvature(name))
        for name, control in problem.controls.items()
    )


def coarse_mesh(problem: Problem, *, started: bool, scenarios: bool) -> Terrain | None:
    """A mesh to solve on first, where that spares costly gradients."""
    study = problem.study
    domain, several = study.domain, (study.solver.starts or 0) > 1
    if domain is None or has_free_end(study) or (started and not several):
        return None
    if len(domain.points) < (_LARGE_FOR_MANY if several or scenarios else _LARGE):
        return None
    if not (study.constraints or several or scenarios or is_correctable(problem)):
        return None
    by_site = any(control.varies == "space-time" for control in problem.controls.values())
    for ratio in (_COARSEST, _COARSER) if (several or scenarios) and not by_site else (_COARSER,):
        with suppress(FemepiError), collected_warnings():
            coarse = domain.remeshed(ratio * domain.size)
            smaller = coarse is not None and 3 * len(coarse.points) < len(domain.points)
            if coarse and smaller and (ratio == _COARSER or _is_faithful(problem, coarse)):
                return coarse
    return None


def _is_faithful(problem: Problem, domain: Terrain) -> bool:
    """Whether each compartment's total follows nearly the same course on this mesh."""
    coarse = Problem(problem.study.replace(domain=domain))
    with progress.show_progress(False):
        grid = StepChooser(coarse, latest_end(coarse.study)).choose()
    totals = []
    for own in (coarse, problem):
        engine, layout = own.engine(own.baseline, grid)
        totals.append(engine.run(layout.sample({})).level[..., : len(own.compartments)].sum(axis=1))
    rough, fine = totals
    return bool((np.abs(rough - fine) <= _FAITHFUL * np.abs(fine).max(axis=0)).all())


def coarse_steps(problem: Problem, grid: Grid) -> Grid:
    """Longer steps that land on the same jumps and periods, or `grid` if they would save little."""
    ratio = min(_LONGER, grid.steps / _FEWEST)
    if ratio < 2 or problem.space.nodes * problem.groups.count * grid.steps < _WORTH_STEPS:
        return grid
    firsts = np.union1d(grid.firsts, grid.nearest(control_times(problem, grid.end)))
    counts = np.ceil(np.diff(firsts) / ratio - 1e-9).astype(int)
    if 1.5 * counts.sum() > grid.steps:
        return grid
    coarse = Grid(tuple(grid.times[firsts].tolist()), tuple(counts.tolist()))
    return coarse if np.ptp(coarse.lengths) else Grid.equal(grid.end, coarse.steps)


@dataclass(frozen=True)
class Level:
    """One mesh and its steps."""

    objective: Functional
    report: Callable[[float], None]
    record: Callable[[Floats], object] = lambda plan: None  # may put a run of the plan on the tape

    @cached_property
    def box(self) -> Box:
        return Box.of(self.objective)

    def point(self, plan: Floats) -> Point:
        objective = self.objective
        self.record(plan)
        series = objective.recorded(plan)
        gradient = objective.pull_back(plan, objective.cost.cotangent(series))
        point = Point(plan, objective.cost.value(series), gradient)
        self.report(point.value)
        return point

    def reply(self, point: Point) -> Floats:
        """The plan that minimises the Hamiltonian without bounds, so it has no kinks in time."""
        return point.plan - point.gradient / self.box.metric


class Corrector:
    """Defect correction: the coarsest level is solved with the finer levels' gradients built in.

    An optimum is its own reply, clipped to the bounds. A fine reply is taken to be the coarse one
    plus a defect that does not depend on the plan. Each fine gradient measures the defect anew.
    """

    def __init__(self, base: Level, start: dict[str, Schedule], enough: float) -> None:
        """`enough` is the gap in J at which the finest level would stop."""
        self._base, self._enough = base, enough
        self._layout = base.objective.layout
        self._point = base.point(base.box.project(self._layout.sample(start)))
        self._defect: dict[str, Schedule] = {}

    def through(self, levels: Iterable[tuple[Level, float]]) -> Point:
        """The best point of the last level. Each comes with the share of the gap to aim for."""
        for level, share in levels:
            best = self._settled(level, share * self._enough)
        return best

    def floor(self, layout: Controls, point: Point) -> Callable[[Floats], float]:
        """J near a fine point, from its slope and half of the curvature on the coarsest level.

        Plans are averaged over the long steps, which can only lose curvature.
        """
        base = self._base

        def lowered(plan: Floats) -> Floats:
            return self._layout.averaged(layout.schedules(plan))

        like = cache(lambda: base.point(lowered(point.plan)))

        def estimate(plan: Floats) -> float:
            try:
                near, moved = like(), lowered(plan)
                bend = base.objective(moved) - near.value - near.gradient @ (moved - near.plan)
            except SolverError:
                return -np.inf
            return float(point.value + point.gradient @ (plan - point.plan) + bend / 2)

        return estimate

    def _settled(self, level: Level, enough: float) -> Point:
        base, layout = self._base, level.objective.layout

        def lifted(point: Point) -> Floats:
            return layout.sample(self._layout.schedules(base.reply(point)), smooth=True)

        points, before = [], np.inf
        for _ in range(_MOST_CORRECTIONS):
            defect = layout.sample(self._defect, smooth=True) if self._defect else 0.0
            points.append(point := level.point(level.box.project(lifted(self._point) + defect)))
            gap = level.box.first_order_gap(point.plan, point.gradient, 1.0)
            if not gap <= _PROGRESS * before or enough >= self._enough >= gap:
                break
            lowered = self._layout.sample(layout.schedules(point.plan), smooth=True)
            like = base.point(base.box.project(lowered))
            self._defect = layout.schedules(level.reply(point) - lifted(like))
            self._solve(like.plan, max(self._enough / 20, gap / 1000))
            if (before := gap) <= enough:
                break
        return min(points, key=lambda point: point.value)

    def _solve(self, start: Floats, enough: float) -> None:
        base = self._base
        shift = -base.box.metric * self._layout.sample(self._defect, smooth=True)

        def shifted(plan: Floats) -> tuple[float, Floats]:
            point = base.point(plan)
            return point.value + float(shift @ (plan - start)), point.gradient + shift

        # With no baseline the tolerance is relative to J. No trial step need confirm a guess.
        tolerance = enough / max(abs(self._point.value), 1e-300)
        found = lbfgs(
            Descent(shifted, lambda _: np.inf, base.box, tolerance, _MOST_GRADIENTS, 0.0), start
        )
        self._point = Point(found.plan, self._point.value, found.gradient - shift)
