"""The data as a study predicts them, with exact derivatives in the unknowns."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from femepi._base import memory
from femepi._base.arrays import Floats
from femepi._base.errors import InputError, SolverError
from femepi._fem.engine import Engine
from femepi._fem.grid import Grid
from femepi._fem.system import Direction, StepError, System
from femepi._fitting.numerics.observations import Data, Sampler
from femepi._fitting.unknowns import Unknown, parameterised
from femepi._model.program import maps_of
from femepi._simulation.controls import zones_in
from femepi._simulation.declarations import Objective
from femepi._simulation.problem import Problem
from femepi._simulation.setup import Setup
from femepi._simulation.time.segments import MAX_STEPS
from femepi._simulation.time.stepping import StepChooser
from femepi._simulation.time.structure import is_affine

_ORDERS = {1: 1.0, 2: 2.7}  # as seen: the second-order scheme takes reactions to third order
_MOST_GROWTH = 1024  # a solution that still fails at this many times the steps has blown up


class Predictor:
    """Runs the study to the last observation, with fixed controls acting and the rest at rest.

    Where the loss heeds small values, `resolution` is the size below which they hardly count.
    """

    def __init__(
        self,
        study: Setup,
        unknowns: Sequence[Unknown],
        data: Data,
        observed: Mapping[str, sympy.Expr],
        resolution: Floats | float = np.inf,
    ) -> None:
        self._resolution, self.most_steps = resolution, MAX_STEPS // 4
        self.data, self._observed, last = data, observed, float(data.times.max())
        bare = study.replace(objective=Objective(), constraints=(), fitting=None, end=last)
        self._study, self.names = parameterised(bare, unknowns)
        self._engines: dict[Grid, tuple[Engine, Floats]] = {}
        self._samplers: dict[Grid, Sampler] = {}
        self._grids: dict[int, Grid] = {}

    def __getstate__(self) -> dict[str, Any]:
        own = ("data", "names", "most_steps", "_resolution", "_observed", "_study")
        kept = {key: vars(self)[key] for key in own}
        return {**kept, "_engines": {}, "_samplers": {}, "_grids": {}}

    @cached_property
    def problem(self) -> Problem:
        observed = {f"fit.observe.{name}": value for name, value in self._observed.items()}
        return Problem(self._study, free=self.names, observed=observed)

    @property
    def tolerance(self) -> float:
        return self._chooser.tolerance

    def prepare(self) -> None:
        """Raise what is wrong with the study as given, before trials make light of errors."""
        self._system  # noqa: B018

    def changes(self, point: Floats) -> dict[str, float]:
        return dict(zip(self.names, point.tolist(), strict=True))

    def grid(self, steps: int) -> Grid:
        """This many equal steps or, where rates jump, steps that are no longer than those."""
        if steps not in self._grids:
            if self._study.step is not None:
                self._grids[steps] = self._chooser.choose()
            elif self._chooser.smooth:
                self._grids[steps] = Grid.equal(self.end, steps)
            else:
                self._grids[steps] = self._chooser.grid(steps)
        return self._grids[steps]

    def predict(self, point: Floats, steps: int) -> Floats:
        return self._predicted(point, self.grid(steps))

    def linearise(self, point: Floats, steps: int) -> tuple[Floats, Floats]:
        """The predictions, and their derivatives with a column for each unknown."""
        engine, plan = self._loaded(point, self.grid(steps))
        series, tangents = engine.tangents(plan, self._fixed_directions or self._directions(point))
        sampler = self._sampler(self.grid(steps))
        return _finite(sampler(series) + sampler.offsets), np.array([*map(sampler, tangents)]).T

    def enough_steps(self, point: Floats, steps: int = 0, slack: float = 1.0) -> int:
        """`steps`, or more if halving each changes a prediction by over `slack` tolerances."""
        chooser = self._chooser
        if self._study.step is not None:
            return chooser.choose().steps
        # On one node a step costs far less than setting up another grid.
        fewest = 200 if self._study.domain is None else 40
        steps = first = steps or self._rounded(fewest)
        while True:
            try:
                error = self.time_error(point, steps)
            except StepError:
                if steps >= _MOST_GROWTH * first:
                    raise
                steps = self._rounded(2 * steps)
                continue
            if error <= slack * chooser.tolerance:
                return steps
            excess = error / (slack * chooser.tolerance)
            steps = self._rounded(steps * min(16, 1.2 * excess ** (1 / _ORDERS[chooser.order])))

    def time_error(self, point: Floats, steps: int) -> float:
        """The largest error of a prediction, with interpolation, against its observation's peak."""
        coarse, fine = self.predict(point, steps), self._predicted(point, self.grid(steps).finer())
        peaks = [np.abs(fine[part]).max() for part in self.data.parts]
        sources = np.array([one.source for one in self.data.series])
        # A region that the epidemic barely reaches need not be resolved for its own sake.
        floors = [0.01 * np.max(peaks, where=sources == name, initial=0) for name in sources]
        sizes = self.data.spread(np.maximum(peaks, floors).tolist()) + 1e-300
        sizes = np.minimum(sizes, 10 * (np.abs(fine) + self._resolution))
        return float(np.max(np.abs(fine - coarse) / sizes)) / (1 - 2.0**-self._chooser.order)

    def _predicted(self, point: Floats, grid: Grid) -> Floats:
        (engine, plan), sampler = self._loaded(point, grid), self._sampler(grid)
        return _finite(sampler(engine.run(plan)) + sampler.offsets)

    def _rounded(self, steps: float) -> int:
        """Only a rate that can jump in time needs steps that land on days and controls' dates."""
        if steps > self.most_steps:
            raise SolverError(
                "the predictions do not settle as the step shrinks. Look for a rate that is far "
                "too fast, or a jump between steps; or else set time.step."
            )
        return math.ceil(steps) if self._chooser.smooth else self._chooser.rounded(steps)

    @cached_property
    def end(self) -> float:
        return float(self.data.times.max())

    @cached_property
    def _chooser(self) -> StepChooser:
        since = [one.since for one in self.data.series if one.since is not None]
        samples = np.unique(np.concatenate([self.data.times, *since]))
        return StepChooser(self.problem, self.end, samples=samples)

    @cached_property
    def _system(self) -> System:
        nodes, ways = self.problem.space.nodes, len(self.names)
        memory.require(
            8 * 16 * ways * nodes * len(self.problem.compartments),
            f"differentiating in {ways} unknowns on {nodes:,} nodes",
            "Raise domain.size, or estimate fewer.",
        )
        return self.problem.system()

    def _loaded(self, point: Floats, grid: Grid) -> tuple[Engine, Floats]:
        system, changes = self._system, self.changes(point)
        constants = np.concatenate([point, system.constants[len(point) :]])
        try:
            system = replace(system, constants=constants, initial=self._initial(point))
            system = replace(system, maps=maps_of(system.program, self.problem.scope, changes))
            if self._diffusive:
                system = replace(system, movements=self.problem.mobility.movements(changes))
        except InputError as error:
            raise SolverError(str(error)) from None
        if any(engine.system.maps != system.maps for engine, _ in self._engines.values()):
            self._engines.clear()
        if self._diffusive or grid not in self._engines:
            if self._diffusive or len(self._engines) > 2:
                self._engines.clear()
            engine, layout = self.problem.engine(system, grid)
            self._engines[grid] = engine, layout.sample({})
        self._engines[grid][0].load(system)
        return self._engines[grid]

    def _sampler(self, grid: Grid) -> Sampler:
        if grid not in self._samplers:
            problem = self.problem
            places = [
                (problem.integrands[self._observed[s.source]], zones_in(problem.space, s.regions))
                for s in self.data.series
            ]
            width = len(problem.integrands)
            self._samplers[grid] = Sampler(self.data, places, grid, width)
        return self._samplers[grid]

    def _initial(self, point: Floats) -> Floats:
        if self._affine_slopes is not None:
            state = self._system.initial.copy()
            for k, slope in self._affine_slopes.items():
                state += (point[k] - self._system.constants[k]) * slope
            if state.min() >= 0:
                return state
        return self.problem.initial_state(self.changes(point))

    def _initial_slopes(self, point: Floats) -> dict[int, Floats]:
        problem, changes = self.problem, self.changes(point)
        states = [sympy.Symbol(name) for name in problem.compartments]
        used = problem.start.reach(states)
        return {
            k: np.column_stack(
                [
                    problem.space.sites.to_nodes(problem.start.slope(s, name, changes))
                    for s in states
                ]
            )
            for k, name in enumerate(self.names)
            if name in used
        }

    @cached_property
    def _affine_slopes(self) -> dict[int, Floats] | None:
        """The initial state's slopes if they are constant, which keeps SymPy out of the loop."""
        scope = self.problem.start
        moved = scope.following(self.names)
        used = scope.reach(map(sympy.Symbol, self.problem.compartments)) & moved
        if not all(is_affine(scope.definitions[name], moved) for name in used):
            return None
        return self._initial_slopes(self._system.constants[: len(self.names)])

    @cached_property
    def _diffusive(self) -> set[str]:
        problem = self.problem
        return problem.mobility.needs & set(self.names) if problem.space.domain else set()

    @cached_property
    def _fixed_directions(self) -> list[Direction] | None:
        if self._diffusive or self._affine_slopes is None:
            return None
        return self._directions(self._system.constants[: len(self.names)])

    def _directions(self, point: Floats) -> list[Direction]:
        initial = (
            self._initial_slopes(point) if self._affine_slopes is None else self._affine_slopes
        )
        mobility, changes = self.problem.mobility, self.changes(point)
        return [
            Direction(
                constants=1.0 * (np.arange(len(point)) == k),
                initial=initial.get(k, 0.0),
                movements=mobility.slopes(name, changes) if name in self._diffusive else (),
            )
            for k, name in enumerate(self.names)
        ]


def _finite(predictions: Floats) -> Floats:
    if not math.isfinite(predictions.sum()):
        raise SolverError(
            "an observed expression is not finite. Look in fit.observe for a division by zero, "
            "or a root or logarithm of a number that is not positive."
        )
    return predictions
