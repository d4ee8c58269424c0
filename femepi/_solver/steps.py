"""One step of any scheme written out as a script: forward, linearised, and transposed."""

from collections.abc import Sequence

import numpy as np

from femepi._base.arrays import Floats
from femepi._solver.compiler import native
from femepi._solver.factor import Factor, aligned
from femepi._solver.kernels import kernel
from femepi._solver.movement import Coupling
from femepi._solver.schemes import Scheme, Stage
from femepi._solver.script import Moving, Operand, Script
from femepi._solver.system import Addressing, Series, System

# Stages at the ends of a step are nudged inside it, so that a rate which jumps at a step's
# boundary is taken from the right side.
_NUDGE = 1e-9
# A step must be free of negative values, down to the solver's flushing of negligible ones. A
# scheme with no fallback may cancel to round-off, relative to the largest value.
_FLUSHED = 1e-80
_ROUND_OFF = 1e-15


class StepWriter:
    """Writes steps of length `dt`, and owns the factors and work arrays that they use."""

    def __init__(self, system: System, addressing: Addressing, gamma: float, dt: float) -> None:
        self.system, self.dt, self.implicit = system, dt, gamma * dt
        space = system.space
        self.width = len(system.program.states)
        self.size = space.nodes * self.width
        self.sums = (space.sites.zones, len(system.program.integrands))
        self.constants, self.fields = system.constants.copy(), system.fields.copy()
        self.plan = np.zeros(addressing.size)
        self._buffers: dict[tuple, Floats] = {}
        self._context: list[Operand | int] = [
            *(space.nodes, space.sites.zones, space.site_start, space.sites.zone),
            *(space.sites.weight, space.share, self.fields, self.constants, self.plan),
            np.ascontiguousarray(addressing.columns, np.int32),
            np.ascontiguousarray(addressing.offsets, np.int64),
        ]
        self._solves = []
        for move in system.movements:
            density = move.density * np.ones(space.nodes)
            excess = space.mass * density + self.implicit * move.leak
            factor = Factor.of(
                space.pattern, self.implicit * move.flux, excess, symmetric=move.symmetric
            )
            for first in range(0, len(move.compartments), 4):
                columns = move.compartments[first : first + 4]
                self._solves.append(((columns * 4)[:4], factor, density))

    def buffer(self, *key: object, shape: tuple[int, ...] | None = None) -> Floats:
        """The work array of this name, a state unless a shape is given."""
        if (key, shape) not in self._buffers:
            self._buffers[key, shape] = aligned(shape or (self.size,))
        return self._buffers[key, shape]

    def rates(
        self, script: Script, time: float, state: Operand, into: Floats, sums: Operand
    ) -> None:
        self._kernel(script, "values", time, state, into, sums)
        self._couple(script, self.system.coupling, into, state)

    def forward(
        self, script: Script, scheme: Scheme, states: Sequence[Operand], series: Series | None
    ) -> None:
        """Fill `states[1:]` from `states[0]`. A shorter list stops at its last stage."""
        rates = [self._rate(scheme, k) for k in range(len(states))]
        sums: list[Operand] = [self.buffer("sums", k, shape=self.sums) for k in range(len(states))]
        if series is not None:
            sums[0] = Moving(series.level)
        for k, (stage, state) in enumerate(zip(scheme.stages, states, strict=False)):
            if k:
                script.combine(state, self._terms(stage, states, rates))
            if stage.solved:
                self._solve(script, state)
            if stage.time is not None and k < len(states) - 1:
                self.rates(script, stage.time, state, rates[k], sums[k])
        if series is not None:
            script.combine(Moving(series.integral), self._quadrature(scheme, sums))

    def check(self, script: Script, scheme: Scheme, state: Operand, least: Floats) -> None:
        slack = [_FLUSHED, 0.0 if scheme.fallback else _ROUND_OFF]
        script.add(native("vectors", "check"), [self.size, state, least], slack)

    def rate_changes(
        self, script: Script, time: float, state: Operand, changes: Sequence[Operand], seeds: Floats
    ) -> None:
        """`changes` are those of the state, and the arrays for those of the rates and sums."""
        self._kernel(script, "tangent", time, state, *changes, len(seeds), seeds)

    def tangent(
        self,
        script: Script,
        scheme: Scheme,
        states: Sequence[Operand],
        change: Floats,
        seeds: Floats,
        operators: Sequence,
        series: Series,
    ) -> None:
        """Advance `change`, a row for each direction, after `forward` has filled the stages.

        `operators` holds each direction's change of the movement matrix, or None.
        """
        count, ways = len(scheme.stages), range(len(change))
        changes = [change, *(self.buffer("change", k, shape=change.shape) for k in range(1, count))]
        rates = [self.buffer("rate change", k, shape=change.shape) for k in range(count)]
        sums: list[Operand] = [
            self.buffer("sum change", k, shape=series.level.shape[1:]) for k in range(count)
        ]
        sums[0] = Moving(series.level)
        for k, stage in enumerate(scheme.stages):
            if k:
                script.combine(changes[k], self._terms(stage, changes, rates))
            for way in ways if stage.solved else ():
                if operators[way] is not None:
                    script.multiply(changes[k][way], self.implicit * operators[way], states[k])
                self._solve(script, changes[k][way])
            if stage.time is None:
                continue
            self.rate_changes(script, stage.time, states[k], (changes[k], rates[k], sums[k]), seeds)
            for way in ways:
                self._couple(script, self.system.coupling, rates[k][way], changes[k][way])
                if stretch := seeds[way, -1]:
                    row = rates[k][way]
                    script.combine(row, [(1, row), (stretch, self._rate(scheme, k))])
        script.combine(Moving(series.integral), self._quadrature(scheme, sums))
        script.combine(change, [(1, changes[-1])])

    def pull_rates(
        self, script: Script, time: float, state: Operand, cotangents: Sequence[Operand]
    ) -> None:
        """`cotangents` are those of the rates and sums, then the arrays for the state and plan."""
        self._kernel(script, "adjoint", time, state, *cotangents)

    def adjoint(
        self,
        script: Script,
        scheme: Scheme,
        states: Sequence[Operand],
        costate: Floats,
        cotangent: Series,
        gradient: Floats,
    ) -> None:
        """Take `costate` from the end of the step to its start, and add to `gradient`."""
        last = len(scheme.stages) - 1
        # The forward rates are no longer needed, so their arrays serve again.
        pulled = [*(self.buffer("rate", k) for k in range(last)), costate]
        weights = self.buffer("sum cotangent", shape=self.sums)
        coupling = self.system.coupling and self.system.coupling.transposed()
        for k in range(last, -1, -1):
            stage, users = scheme.stages[k], list(zip(scheme.stages, pulled, strict=True))
            terms = [(user.states[k], array) for user, array in users if k in user.states]
            if stage.time is not None:
                of_rates = self.buffer("rate cotangent")
                uses = [
                    (self.dt * user.rates[k], array) for user, array in users if k in user.rates
                ]
                script.combine(of_rates, uses or [(0, costate)])
                of_sums = [(self.dt * stage.weight, Moving(cotangent.integral))]
                script.combine(weights, of_sums if k else [*of_sums, (1, Moving(cotangent.level))])
                self.pull_rates(
                    script, stage.time, states[k], (of_rates, weights, pulled[k], gradient)
                )
                self._couple(script, coupling, pulled[k], of_rates)
                terms.append((1, pulled[k]))
            if terms:
                target = pulled[k] if k else costate
                script.combine(target, sorted(terms, key=lambda term: term[1] is not target))
            if stage.solved:
                self._solve(script, pulled[k], transposed=True)

    def _rate(self, scheme: Scheme, stage: int) -> Floats:
        return self.buffer("rate", stage if scheme.stages[stage].time is not None else 0)

    def _terms(
        self, stage: Stage, states: Sequence[Operand], rates: Sequence[Operand]
    ) -> list[tuple[float, Operand]]:
        return [
            *((factor, states[k]) for k, factor in stage.states.items()),
            *((factor * self.dt, rates[k]) for k, factor in stage.rates.items()),
        ]

    def _quadrature(self, scheme: Scheme, sums: Sequence[Operand]) -> list[tuple[float, Operand]]:
        return [(self.dt * s.weight, sums[k]) for k, s in enumerate(scheme.stages) if s.weight]

    def _kernel(self, script: Script, kind: str, time: float, *args: Operand | int) -> None:
        inside = min(max(time, _NUDGE), 1 - _NUDGE)
        script.add(kernel(self.system.program, kind), [*self._context, *args], [self.dt, inside])

    def _couple(self, script: Script, coupling: Coupling | None, into: Floats, of: Operand) -> None:
        if coupling is not None:
            gathered = self.buffer("gathered", shape=coupling.gather.shape[:1])
            script.multiply(into, coupling.local, of)
            script.multiply(gathered, coupling.gather, of, add=False)
            script.multiply(into, coupling.spread, gathered)

    def _solve(self, script: Script, state: Operand, *, transposed: bool = False) -> None:
        space = self.system.space
        for columns, factor, density in self._solves:
            sides, scales = [factor.lower, factor.upper], [space.mass, density]
            if transposed:
                sides, scales = sides[::-1], scales[::-1]
            work = self.buffer("solve", shape=(space.nodes + 3, 4))
            pattern = factor.pattern
            script.add(
                native("panels", "solve"),
                [
                    space.nodes,
                    self.width,
                    state,
                    *columns,
                    pattern.start,
                    pattern.rows,
                    *sides,
                    *scales,
                    work,
                ],
            )
