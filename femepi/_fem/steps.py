"""One step of any scheme written out as a script: forward, linearised, and transposed."""

from collections.abc import Hashable, Sequence
from copy import copy
from functools import partial

from scipy import sparse

from femepi._base.arrays import Floats
from femepi._fem.changing.frozen import Frozen
from femepi._fem.changing.remainder import Remainder
from femepi._fem.grid import Grid
from femepi._fem.implicit import Implicit
from femepi._fem.movement import Movement
from femepi._fem.operations import Operations
from femepi._fem.schemes import Scheme, Stage
from femepi._fem.system import Addressing, Series, System
from femepi._fem.transport.pins import Pins
from femepi._native.packing import aligned
from femepi._native.script import Moving, Operand, Script

# A step must be free of negative values, down to the solver's flushing of negligible ones. A
# scheme with no fallback may cancel to round-off, relative to the largest value.
FLUSHED = 1e-80
_ROUND_OFF = 1e-15


class StepWriter:
    """Writes steps of length `dt`, and owns the factors and work arrays that they use.

    States are packed and sums are by patch here: see `packing`. A kernel's `time` is a share of
    the step, or None for exactly its end.
    """

    def __init__(
        self, system: System, addressing: Addressing, gamma: float, grid: Grid, dt: float
    ) -> None:
        self.operations = operations = Operations(system, addressing, grid.times)
        self.width, self.size, self.plan = operations.width, operations.size, operations.plan
        self.sums = (operations.rows, len(system.program.integrands))
        self._gamma, self._grid = gamma, grid
        self._pins = Pins.of(system)
        self._buffers: dict[tuple, Floats] = {}
        self.frozen: Frozen | None = None
        self.remainder: Remainder | None = None
        constant: Sequence[Movement] = system.movements
        if changing := system.changing:
            names = [state.name for state in system.program.states] * system.program.groups
            self.frozen = Frozen(changing, constant, names, operations.output_shape, grid, gamma)
            self.remainder = Remainder(changing, self.frozen, operations, self.buffer)
            constant = changing.edges.others(constant)
        self._factorised = partial(Implicit, system.space, constant, self.width, hasty=system.rough)
        self._take(dt)

    def with_step(self, dt: float) -> "StepWriter":
        """A writer with factors of its own, which shares all else."""
        other = copy(self)
        other._take(dt)
        return other

    @property
    def factor_bytes(self) -> int:
        return self._implicit.nbytes

    def buffer(self, *key: object, shape: tuple[int, ...] | None = None) -> Floats:
        """The work array of this name, a state unless a shape is given."""
        if (found := self._buffers.get((key, shape))) is None:
            found = self._buffers[key, shape] = aligned(shape or (self.size,))
        return found

    def rates(
        self,
        script: Script,
        time: float | None,
        state: Operand,
        into: Floats,
        sums: Operand,
        outputs: Operand | None = None,
        stage: Hashable = None,
    ) -> None:
        self._kernel(script, "values", time, [state, into, sums], outputs=outputs, stage=stage)

    def outputs(self, script: Script, time: float | None, state: Operand, into: Floats) -> None:
        spare = self.buffer("spare"), self.buffer("spare", shape=self.sums)
        self.rates(script, time, state, *spare, into)

    def recall_outputs(
        self, script: Script, scheme: Scheme, states: Sequence[Operand], first: int
    ) -> None:
        """Those that `adjoint` needs, from the first stage that `forward` did not evaluate."""
        for k, state in enumerate(states):
            if k >= first and self.remainder and self.remainder.counts(scheme, k):
                self.outputs(script, scheme.stages[k].time, state, self.remainder.outputs(k))

    def forward(
        self,
        script: Script,
        scheme: Scheme,
        states: Sequence[Operand],
        series: Series | None,
        *,
        guarded: bool = False,
    ) -> None:
        """Fill `states[1:]` from `states[0]`. A shorter list stops at its last stage.

        A `guarded` step fails if changing movement has strayed from its frozen operator.
        """
        remainder = self.remainder
        rates = [self._rate(scheme, k) for k in range(len(states))]
        sums: list[Operand] = [self.buffer("sums", k, shape=self.sums) for k in range(len(states))]
        if series is not None:
            sums[0] = Moving(series.level)
        for k, (stage, state) in enumerate(zip(scheme.stages, states, strict=False)):
            if k:
                self.operations.combine(script, state, self._terms(stage, states, rates))
            if k and self._pins:
                self._pins.forward(self, script, scheme, k, states)
            if stage.solved:
                self._solve(script, state)
            if stage.time is not None and k < len(states) - 1:
                outputs = remainder.outputs(k) if remainder else None
                self.rates(script, stage.time, state, rates[k], sums[k], outputs, (scheme, k))
                if remainder:
                    remainder.forward(script, scheme, k, state, self.dt * guarded)
        if series is not None:
            self._integrate(script, scheme, series, sums)

    def check(self, script: Script, scheme: Scheme, state: Operand, least: Floats) -> None:
        slack = [FLUSHED, 0.0 if scheme.fallback else _ROUND_OFF]
        self.operations.check(script, state, Moving(least), slack)

    def rate_changes(
        self,
        script: Script,
        time: float | None,
        state: Operand,
        changes: Sequence[Operand],
        seeds: Floats,
        outputs: Operand | None = None,
        stage: Hashable = None,
    ) -> None:
        """`changes` are those of the state, and the arrays for those of the rates and sums."""
        args = [state, *changes, seeds, len(seeds)]
        self._kernel(script, "tangent", time, args, len(seeds), outputs, stage)

    def tangent(
        self,
        script: Script,
        scheme: Scheme,
        states: Sequence[Operand],
        change: Floats,
        seeds: Floats,
        operators: Sequence[sparse.csr_array | None],
        series: Series,
    ) -> None:
        """Advance `change`, a row for each direction, after `forward` has filled the stages.

        `operators` holds each direction's change of the movement matrix, or None.
        """
        count, ways, combine = len(scheme.stages), range(len(change)), self.operations.combine
        changes = [change, *(self.buffer("change", k, shape=change.shape) for k in range(1, count))]
        rates = [self.buffer("rate change", k, shape=change.shape) for k in range(count)]
        sums: list[Operand] = [
            self.buffer("sum change", k, shape=series.level.shape[1:]) for k in range(count)
        ]
        sums[0] = Moving(series.level)
        scaled = [None if matrix is None else self.implicit_time * matrix for matrix in operators]
        remainder, time, stretches = self.remainder, self.implicit_time, seeds[:, -1]
        # No part may move `change` on before every part has passed its check.
        script.barrier()
        for k, stage in enumerate(scheme.stages):
            if k:
                combine(script, changes[k], self._terms(stage, changes, rates, len(change)))
            if remainder and stage.solved:
                remainder.tangent_of_solve(script, time, states[k], changes[k], stretches)
            if k and self._pins:
                self._pins.tangent(self, script, scheme, k, states, changes, seeds)
            for way in ways if stage.solved else ():
                if scaled[way] is not None:
                    self.operations.multiply(script, changes[k][way], scaled[way], states[k])
                self._solve(script, changes[k][way])
            if stage.time is None:
                continue
            arrays = (changes[k], rates[k], sums[k])
            outputs = remainder.output_changes(k, len(change)) if remainder else None
            self.rate_changes(script, stage.time, states[k], arrays, seeds, outputs, (scheme, k))
            if remainder:
                remainder.tangent(script, scheme, k, states[k], changes[k], stretches)
            for way, row in enumerate(rates[k]):
                if stretch := stretches[way]:
                    combine(script, row, [(1, row), (stretch, self._rate(scheme, k))])
        self._integrate(script, scheme, series, sums)
        combine(script, change, [(1, changes[-1])])

    def pull_rates(
        self,
        script: Script,
        time: float | None,
        state: Operand,
        cotangents: Sequence[Operand],
        outputs: Operand | None = None,
        stage: Hashable = None,
    ) -> None:
        """`cotangents` are those of the rates and sums, then the arrays for those of the state,
        the plan, and the controls by patch."""
        self._kernel(script, "adjoint", time, [state, *cotangents], outputs=outputs, stage=stage)

    def adjoint(
        self,
        script: Script,
        scheme: Scheme,
        states: Sequence[Operand],
        costate: Floats,
        cotangent: Series,
        gradients: Sequence[Operand],
    ) -> None:
        """Take `costate` from the end of the step to its start, and add to `gradients`."""
        last, operations, remainder = len(scheme.stages) - 1, self.operations, self.remainder
        # The forward rates are no longer needed, so their arrays serve again.
        pulled = [*(self.buffer("rate", k) for k in range(last)), costate]
        weights = self.buffer("sum cotangent", shape=self.sums)
        for k in range(last, -1, -1):
            stage, users = scheme.stages[k], list(zip(scheme.stages, pulled, strict=True))
            terms = [(user.states[k], array) for user, array in users if k in user.states]
            if stage.time is not None:
                of_rates = self.buffer("rate cotangent")
                uses = [(self.dt * u.rates[k], array) for u, array in users if k in u.rates]
                operations.combine(script, of_rates, uses or [(0, costate)])
                of_sums = [(self.dt * stage.weight, Moving(cotangent.integral))]
                of_sums += [] if k else [(1, Moving(cotangent.level))]
                operations.combine_sums(script, weights, of_sums)
                operands = (of_rates, weights, pulled[k], *gradients)
                outputs = None
                if remainder:
                    outputs = remainder.pull_outputs(script, scheme, k, states[k], self.dt, pulled)
                self.pull_rates(script, stage.time, states[k], operands, outputs, (scheme, k))
                if remainder:
                    remainder.pull_state(script, scheme, k, pulled[k])
                terms.append((1, pulled[k]))
                terms += self._pins.returned(self, scheme, k) if self._pins else []
            if terms:
                operations.combine(script, pulled[k] if k else costate, terms)
            if stage.solved:
                self._solve(script, pulled[k], transposed=True)
            if k and self._pins:
                self._pins.adjoint(self, script, scheme, k, states, pulled[k], gradients)
            if remainder and stage.solved:
                remainder.pull_solve(script, self.implicit_time, states[k], pulled[k])

    def _solve(self, script: Script, state: Operand, *, transposed: bool = False) -> None:
        self._implicit.solve(script, state, transposed=transposed)
        if self.frozen:
            self.frozen.implicit.solve(script, state, transposed=transposed)

    def _take(self, dt: float) -> None:
        self.dt, self.implicit_time = dt, self._gamma * dt
        self._implicit = self._factorised(self.implicit_time)

    def _rate(self, scheme: Scheme, stage: int) -> Floats:
        return self.buffer("rate", stage if scheme.stages[stage].time is not None else 0)

    def _terms(
        self, stage: Stage, states: Sequence[Operand], rates: Sequence[Operand], ways: int = 0
    ) -> list[tuple[float, Operand]]:
        return [
            *((factor, states[k]) for k, factor in stage.states.items()),
            *((factor * self.dt, rates[k]) for k, factor in stage.rates.items()),
            *(self.remainder.terms(stage, self.dt, ways) if self.remainder else ()),
        ]

    def _integrate(
        self, script: Script, scheme: Scheme, series: Series, sums: Sequence[Operand]
    ) -> None:
        terms = [(self.dt * s.weight, sums[k]) for k, s in enumerate(scheme.stages) if s.weight]
        self.operations.combine_sums(script, Moving(series.integral), terms)

    def _kernel(
        self,
        script: Script,
        kind: str,
        time: float | None,
        args: Sequence[Operand | int],
        ways: int = 1,
        outputs: Operand | None = None,
        stage: Hashable = None,
    ) -> None:
        share = 1.0 if time is None else float(self._grid.inside(time, self.dt))
        self.operations.kernel(
            script, kind, args, [share, self._grid.edges[-2]], ways, outputs, stage
        )
