"""Changing movement in a step: the frozen operator is solved for, and the remainder is explicit.

With A(c) the operator for the outputs c, and c₀ the frozen outputs, the remainder at stage k is
(A(c_k) - A(c₀)) Y_k. Flows along edges read other parts' values, so they come after a barrier.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from femepi._base.arrays import Floats
from femepi._fem.changing.edges import Changing
from femepi._fem.changing.frozen import Frozen
from femepi._fem.operations import Operations
from femepi._fem.schemes import Scheme, Stage
from femepi._native.flows import Layout, handover, routine
from femepi._native.script import Operand, Script
from femepi._native.vectors import combination

_NO_LIMITS = np.array([0.0, 1.0, np.inf, 0.0, 1.0])


class Remainder:
    """What a `StepWriter` adds to its scripts for changing movement. `buffer` is the writer's."""

    def __init__(
        self,
        changing: Changing,
        frozen: Frozen,
        operations: Operations,
        buffer: Callable[..., Floats],
    ) -> None:
        edges, self._shape = changing.edges, frozen.outputs.shape
        self._changing, self._frozen = changing, frozen
        self._operations, self._buffer = operations, buffer
        sizes = (operations.width, math.prod(self._shape[1:-1]))
        self._layout = Layout(edges.laws, *sizes, len(edges.measures), edges.residents is not None)
        self._tables = edges.tables(*sizes)

    def outputs(self, stage: int) -> Floats:
        return self._buffer("outputs", stage, shape=self._shape)

    def output_changes(self, stage: int | None, ways: int) -> Floats:
        """Those of a stage, or with None, of the frozen outputs."""
        return self._buffer("output change", stage, shape=(ways, *self._shape))

    def output_cotangent(self, name: str = "stage") -> Floats:
        return self._buffer("output cotangent", name, shape=self._shape)

    def start_back(self) -> None:
        """Clear what an interrupted sweep may have left."""
        self.output_cotangent()[:] = self.output_cotangent("frozen")[:] = 0

    def counts(self, scheme: Scheme, stage: int) -> bool:
        """Whether the scheme uses this stage's remainder."""
        return not self._changing.stepwise and any(stage in s.remainders for s in scheme.stages)

    def terms(self, stage: Stage, dt: float, ways: int = 0) -> list[tuple[float, Operand]]:
        """The remainders that go into a stage, or their changes in so many directions."""
        given = {} if self._changing.stepwise else stage.remainders
        return [(dt * factor, self._remainder(k, ways)) for k, factor in given.items()]

    def forward(
        self, script: Script, scheme: Scheme, k: int, state: Operand, guarded: float
    ) -> None:
        """After the stage's kernel. With the step's length as `guarded`, fail if the frozen
        operator is too far from the true one, or that is no movement at all."""
        frozen, outputs = self._frozen, self.outputs(k)
        guarded *= k == 0 and any(stage.remainders for stage in scheme.stages)
        if guarded and self._changing.stepwise:
            self._add(script, "sameness", [outputs, frozen.outputs])
        elif guarded:
            self._add(script, "signs", [outputs, frozen.slack])
        if self.counts(scheme, k):
            script.barrier()
            self._product(script, [outputs, frozen.outputs, state, self._remainder(k)], guarded)

    def tangent(
        self,
        script: Script,
        scheme: Scheme,
        k: int,
        state: Operand,
        change: Floats,
        stretches: Floats,
    ) -> None:
        """After the stage's tangent kernel: the changes of its remainder."""
        ways, outputs, frozen = len(change), self.outputs(k), self._frozen.outputs
        own, shared = self.output_changes(k, ways), self.output_changes(None, ways)
        varies = self._varies(stretches)
        if k == 0 and varies:
            for way in range(ways):
                self._hand_over(script, own[way], shared[way], onward=True)
        if varies or self.counts(scheme, k):
            script.barrier()
        for way, into in enumerate(self._remainder(k, ways) if self.counts(scheme, k) else ()):
            self._product(script, [outputs, frozen, change[way], into])
            if varies:
                self._add(script, "tangent", [outputs, own[way], state, into], 1.0)
                self._add(script, "tangent", [frozen, shared[way], state, into], -1.0)
            if stretch := stretches[way]:
                self._operations.combine(script, into, [(1, into), (stretch, self._remainder(k))])

    def tangent_of_solve(
        self, script: Script, time: float, state: Operand, change: Floats, stretches: Floats
    ) -> None:
        """Before the solves for `change`: add that of `time` A(c₀), applied to the solved state."""
        frozen, shared = self._frozen.outputs, self.output_changes(None, len(change))
        for way, into in enumerate(change if self._varies(stretches) else ()):
            self._add(script, "tangent", [frozen, shared[way], state, into], time)
            if stretch := stretches[way]:
                moved, nothing = self._buffer("frozen rate"), self.output_cotangent("none")
                self._product(script, [frozen, nothing, state, moved])
                self._operations.combine(script, into, [(1, into), (time * stretch, moved)])

    def pull_outputs(
        self,
        script: Script,
        scheme: Scheme,
        k: int,
        state: Operand,
        dt: float,
        pulled: Sequence[Floats],
    ) -> Floats:
        """Before the stage's adjoint kernel: its remainder's cotangent, and that of its outputs."""
        own, shared = self.output_cotangent(), self.output_cotangent("frozen")
        steered = self._changing.steered
        if steered:
            self._clear(script, own)
        if self.counts(scheme, k):
            costate = self._buffer("remainder cotangent", k)
            users = zip(scheme.stages, pulled, strict=True)
            uses = [(dt * u.remainders[k], array) for u, array in users if k in u.remainders]
            self._operations.combine(script, costate, uses)
            script.barrier()
            if steered:
                self._add(script, "adjoint", [self.outputs(k), state, costate, own], 1.0)
                self._add(script, "adjoint", [self._frozen.outputs, state, costate, shared], -1.0)
        if steered and k == 0:
            self._hand_over(script, own, shared, onward=False)
        return own

    def pull_state(self, script: Script, scheme: Scheme, k: int, into: Floats) -> None:
        """After that kernel: add what the remainder gives to the stage's cotangent."""
        if self.counts(scheme, k):
            costate = self._buffer("remainder cotangent", k)
            args = [self.outputs(k), self._frozen.outputs, costate, into]
            self._add(script, "transposed", args, 1.0)
            if k == 0:
                script.barrier()  # the next step writes over these outputs

    def pull_solve(self, script: Script, time: float, state: Operand, costate: Floats) -> None:
        """After a transposed solve: the transpose of `tangent_of_solve`."""
        if self._changing.steered:
            script.barrier()
            args = [self._frozen.outputs, state, costate, self.output_cotangent("frozen")]
            self._add(script, "adjoint", args, time)
            script.barrier()

    def _varies(self, stretches: Floats) -> bool:
        return self._changing.steered or self._changing.estimated or bool(stretches.any())

    def _remainder(self, stage: int, ways: int = 0) -> Floats:
        return self._buffer(
            "remainder", stage, shape=(ways, self._operations.size) if ways else None
        )

    def _product(self, script: Script, args: Sequence[Operand], guarded: float = 0.0) -> None:
        limits: Floats = self._frozen.limits
        strains: Floats = self._frozen.strains
        if not guarded:
            limits, strains = _NO_LIMITS, self._buffer("no strains", shape=strains.shape)
        own = routine(self._layout, "product")
        for task, part in enumerate(self._operations.packing.parts):
            operands = [*part.blocks, *self._tables, *args, limits, strains[task]]
            script.add(task, own, operands, [guarded])

    def _hand_over(self, script: Script, own: Floats, shared: Floats, *, onward: bool) -> None:
        arrays = (self._frozen.marks, own, shared)
        for task, span in enumerate(self._packets()):
            script.add(task, handover(onward), [*span, self._layout.outputs, *arrays])

    def _clear(self, script: Script, outputs: Floats) -> None:
        for task, (first, last) in enumerate(self._packets()):
            span = [first * outputs[0].size, last * outputs[0].size, 1, 0]
            script.add(task, combination(1), [*span, outputs, self.output_cotangent("none")], [1])

    def _packets(self) -> list[list[int]]:
        """Where those of each part start and end."""
        packing = self._operations.packing
        return [packing.packet_start[list(part.blocks)].tolist() for part in packing.parts]

    def _add(self, script: Script, kind: str, args: Sequence[Operand], real: float = 0.0) -> None:
        own = routine(self._layout, kind)
        for task, part in enumerate(self._operations.packing.parts):
            script.add(task, own, [*part.blocks, *self._tables, *args], [real])
