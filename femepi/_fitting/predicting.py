"""The data as a study predicts them, with exact derivatives in the unknowns."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import sympy

from femepi._base import memory
from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError, SolverError
from femepi._fem.adjoint import Tape
from femepi._fem.engine import Engine
from femepi._fem.grid import Grid
from femepi._fem.system import Direction, StepError, System
from femepi._fitting.numerics.observations import Data, Sampler
from femepi._fitting.tabled import Table, check_initial
from femepi._fitting.unknowns import Unknown, parameterised
from femepi._model.program import maps_of
from femepi._simulation.controls import zones_in, zones_of_groups
from femepi._simulation.declarations import Objective
from femepi._simulation.problem import Problem
from femepi._simulation.setup import Setup
from femepi._simulation.time.segments import MAX_STEPS
from femepi._simulation.time.stepping import StepChooser
from femepi._simulation.time.structure import is_affine

_ORDERS = {1: 1.0, 2: 2.7}  # as seen: the second-order scheme takes reactions to third order
_TAPE_BUDGET = 6e8  # bytes
_AT_FIRST = ("initial.", "parameters.")  # a parameter acts only where it is used
_MOST_GROWTH = 1024  # a solution that still fails at this many times the steps has blown up


class Predictor:
    """Runs the study to the last observation, with fixed controls acting and the rest at rest.

    Where the loss heeds small values, `resolution` is the size below which they hardly count.
    The `tables` of the study are read from the plan. The other unknowns are `names` in the program.
    """

    def __init__(
        self,
        study: Setup,
        unknowns: Sequence[Unknown],
        data: Data,
        observed: Mapping[str, sympy.Expr],
        resolution: Floats | float = np.inf,
        tables: Sequence[Table] = (),
    ) -> None:
        self._resolution, self.most_steps = resolution, MAX_STEPS // 4
        self.data, self._observed, self.end = data, observed, float(data.times.max())
        self.tables, places = tables, np.arange(len(unknowns))
        self._free = np.setdiff1d(places, [k for table in tables for k in places[table.part]])
        bare = study.replace(objective=Objective(), constraints=(), fitting=None, end=self.end)
        self._study, self.names = parameterised(bare, [unknowns[k] for k in self._free])
        self._engines: dict[Grid, tuple[Engine, Floats]] = {}
        self._samplers: dict[Grid, Sampler] = {}
        self._grids: dict[int, Grid] = {}
        self._tape: Tape | None = None
        self._started: tuple[bytes, Floats] | None = None

    def __getstate__(self) -> dict[str, object]:
        own = ("data", "end", "names", "tables", "most_steps", "_resolution", "_observed", "_study")
        kept = {key: vars(self)[key] for key in (*own, "_free")}
        kept |= {"_engines": {}, "_samplers": {}, "_grids": {}}
        return kept | {"_tape": None, "_started": None}

    @cached_property
    def problem(self) -> Problem:
        observed = {f"fit.observe.{name}": value for name, value in self._observed.items()}
        groups = {f"fit.observe.{one.source}": one.groups for one in self.data.series}
        return Problem(self._study, free=self.names, observed=observed, observed_groups=groups)

    @property
    def tolerance(self) -> float:
        return self._chooser.tolerance

    def prepare(self) -> None:
        """Raise what is wrong with the study as given, before trials make light of errors."""
        self._system  # noqa: B018

    def changes(self, point: Floats) -> dict[str, float]:
        """Each unknown's value at time 0. A table in the initial values has one at each site."""
        first = {table.name: table.rows(point)[0][at] for table, at in self._seeding.items()}
        return dict(zip(self.names, point[self._free].tolist(), strict=True)) | first

    def places_of(self, names: Collection[str]) -> Ints:
        """Where in a point those of these names are that are unknowns."""
        return self._free[np.isin(self.names, list(names))]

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
        """The predictions, and their derivatives with a column for each of `names`."""
        return self._linearised(point, steps, self._directions(point))

    def gradient(
        self, point: Floats, steps: int, loss: Callable[[Floats], tuple[float, Floats]]
    ) -> tuple[float, Floats]:
        """The value and gradient of a loss, which gives its value and slopes in the predictions.

        It takes one adjoint, and a tangent for each of `names` that acts after time 0.
        """
        engine, plan = self._loaded(point, grid := self.grid(steps))
        if self._tape is None or self._tape.engine is not engine:
            self._tape = None  # to free its memory first
            self._tape = Tape(engine, _TAPE_BUDGET)
        sampler, costates = self._sampler(grid), []
        value, weights = loss(_finite(sampler(self._tape.record(plan)) + sampler.offsets))
        in_plan = self._tape.pull_back(
            sampler.transposed(weights), frames=[0], sink=lambda _, state: costates.append(state)
        )
        found, end = np.zeros(len(point)), len(plan)
        for table in reversed(self._planned):
            size = table.rows(point).size
            found[table.part], end = table.own(in_plan[end - size : end]), end - size
        for table, at in self._seeding.items():
            rows = np.zeros_like(table.rows(point))
            rows[0] = self._pulled(table.name, point, costates[0], at, rows.shape[1])
            found[table.part] += table.own(rows)
        for k, slope in self._slopes(point).items():
            found[self._free[k]] = np.vdot(costates[0], slope)
        if self._lasting:
            directions = self._directions(point)
            jacobian = self._linearised(point, steps, [directions[k] for k in self._lasting])[1]
            found[self._free[self._lasting]] = weights @ jacobian
        return value, found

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

    def _linearised(
        self, point: Floats, steps: int, directions: Sequence[Direction]
    ) -> tuple[Floats, Floats]:
        engine, plan = self._loaded(point, self.grid(steps))
        series, tangents = engine.tangents(plan, directions)
        sampler = self._sampler(self.grid(steps))
        return _finite(sampler(series) + sampler.offsets), np.array([*map(sampler, tangents)]).T

    def _pulled(self, name: str, point: Floats, costate: Floats, at: Ints, size: int) -> Floats:
        """The gradient in a table's first row, through the initial values."""
        problem, changes = self.problem, self.changes(point)
        sites, shape = problem.space.sites, (problem.groups.count, len(problem.space.sites.node))
        by_site = sum(
            own * problem.start.slope(sympy.Symbol(state), name, changes)
            for state, own in problem.at_sites(costate).items()
        )
        by_site = np.broadcast_to(by_site * sites.weight / sites.mass[sites.node], shape)
        return np.bincount(np.broadcast_to(at, shape).ravel(), by_site.ravel(), size).astype(float)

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
        anyhow = self._chooser.smooth or self.tables
        return math.ceil(steps) if anyhow else self._chooser.rounded(steps)

    @cached_property
    def _chooser(self) -> StepChooser:
        since = [one.since for one in self.data.series if one.since is not None]
        samples = np.unique(np.concatenate([self.data.times, *since]))
        if self.tables:
            # Landing on every row costs steps, unless jumps are too close to interpolate between.
            chooser = StepChooser(self.problem, self.end)
            if 3 * len(chooser.grid(1).counts) < len(samples):
                return chooser
        return StepChooser(self.problem, self.end, samples=samples)

    @cached_property
    def _planned(self) -> list[Table]:
        """The tables that kernels read, in the plan's order."""
        by_key = {table.key: table for table in self.tables}
        return [by_key[key] for key in self.problem.readings.open(by_key)]

    @cached_property
    def _seeding(self) -> dict[Table, Ints]:
        """The tables in the initial values, with their columns at the sites."""
        problem = self.problem
        used = problem.start.reach(map(sympy.Symbol, problem.compartments))
        return {table: table.columns(problem) for table in self.tables if table.name in used}

    @cached_property
    def _lasting(self) -> list[int]:
        """Those of `names` that are not in the initial values alone."""
        problem = self.problem
        later = [v for key, v in problem.values.uses if not key.startswith(_AT_FIRST)]
        used = problem.scope.reach([*later, *problem.rates, *problem.integrands])
        return [k for k, name in enumerate(self.names) if name in used]

    @cached_property
    def _system(self) -> System:
        nodes, ways = self.problem.space.nodes, len(self.names)
        memory.require(
            8 * 16 * ways * nodes * len(self.problem.compartments) * self.problem.groups.count,
            f"differentiating in {ways} unknowns on {nodes:,} nodes",
            "Raise domain.size, or estimate fewer.",
        )
        check_initial(self.problem, self.tables)
        system = self.problem.system()
        moved = self.problem.scope.reach(self.problem.changing.outputs)
        if any(table.name in moved for table in self._planned) and system.changing:
            steered = replace(system.changing, steered=True, stepwise=False)
            system = replace(system, changing=steered)
        return system

    def _loaded(self, point: Floats, grid: Grid) -> tuple[Engine, Floats]:
        system, changes = self._system, self.changes(point)
        constants = np.concatenate([point[self._free], system.constants[len(self._free) :]])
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
        engine, resting = self._engines[grid]
        engine.load(system)
        return engine, np.concatenate([resting, *(t.rows(point).ravel() for t in self._planned)])

    def _sampler(self, grid: Grid) -> Sampler:
        if grid not in self._samplers:
            problem = self.problem
            places = [
                (
                    problem.integrands[problem.observed[f"fit.observe.{s.source}"]],
                    zones_of_groups(
                        zones_in(problem.space, s.regions), problem.groups.mask(s.groups)
                    ),
                )
                for s in self.data.series
            ]
            width = len(problem.integrands)
            self._samplers[grid] = Sampler(self.data, places, grid, width)
        return self._samplers[grid]

    def _initial(self, point: Floats) -> Floats:
        if self._affine_slopes is not None:
            state = self._system.initial.copy()
            for k, slope in self._affine_slopes.items():
                state += (point[self._free[k]] - self._system.constants[k]) * slope
            if state.min() >= 0:
                return state
        first = [point[self._free], *(table.rows(point)[0] for table in self._seeding)]
        key = np.concatenate(first).tobytes()
        if self._started is None or self._started[0] != key:
            self._started = key, self.problem.initial_state(self.changes(point))
        return self._started[1]

    def _slopes(self, point: Floats) -> dict[int, Floats]:
        if self._affine_slopes is not None:
            return self._affine_slopes
        return self._initial_slopes(self.changes(point))

    def _initial_slopes(self, changes: Mapping[str, float]) -> dict[int, Floats]:
        problem = self.problem
        states = [sympy.Symbol(name) for name in problem.compartments]
        used, shape = problem.start.reach(states), (problem.space.nodes, problem.groups.count)

        def slope(name: str) -> Floats:
            each = [problem.at_nodes(problem.start.slope(s, name, changes)) for s in states]
            return np.stack([np.broadcast_to(own, shape) for own in each], -1).reshape(shape[0], -1)

        return {k: slope(name) for k, name in enumerate(self.names) if name in used}

    @cached_property
    def _affine_slopes(self) -> dict[int, Floats] | None:
        """The initial state's slopes if they are constant, which keeps SymPy out of the loop."""
        scope = self.problem.start
        moved = scope.following(self.names)
        used = scope.reach(map(sympy.Symbol, self.problem.compartments)) & moved
        if self._seeding or not all(is_affine(scope.definitions[name], moved) for name in used):
            return None
        return self._initial_slopes({})

    @cached_property
    def _diffusive(self) -> set[str]:
        problem = self.problem
        return problem.mobility.needs & set(self.names) if problem.space.domain else set()

    @cached_property
    def _fixed_directions(self) -> list[Direction] | None:
        if self._diffusive or self._affine_slopes is None:
            return None
        return self._along(self._affine_slopes, {})

    def _directions(self, point: Floats) -> list[Direction]:
        return self._fixed_directions or self._along(self._slopes(point), self.changes(point))

    def _along(
        self, initial: Mapping[int, Floats], changes: Mapping[str, float]
    ) -> list[Direction]:
        mobility = self.problem.mobility
        return [
            Direction(
                constants=1.0 * (np.arange(len(self.names)) == k),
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
