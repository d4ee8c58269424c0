"""Values that a border fixes, written into the stages of a step.

At a fixed node the program gives the value in place of the rate. Each stage takes it before its
solve, at its own time, from the last stage at which the reactions were evaluated.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from femepi._base.arrays import Floats
from femepi._fem.schemes import Scheme
from femepi._fem.system import System
from femepi._native.products import placing
from femepi._native.script import Operand, Script


class Kernels(Protocol):
    """What a `StepWriter` lends."""

    sums: tuple[int, int]

    def buffer(self, *key: object, shape: tuple[int, ...] | None = None) -> Floats: ...

    def rates(
        self, script: Script, time: float | None, state: Operand, into: Floats, sums: Operand
    ) -> None: ...

    def rate_changes(
        self,
        script: Script,
        time: float | None,
        state: Operand,
        changes: Sequence[Operand],
        seeds: Floats,
    ) -> None: ...

    def pull_rates(
        self, script: Script, time: float | None, state: Operand, cotangents: Sequence[Operand]
    ) -> None: ...


class Pins:
    """`k` is a stage after the first. If every value is zero, no kernel is needed."""

    def __init__(self, system: System) -> None:
        assert system.fixed is not None
        held, self._zero = system.fixed
        packing = system.space.packing
        fixed = np.tile(held, system.initial.shape[1] // held.shape[1])  # for each group
        self._places = places = np.flatnonzero(packing.packed(1.0 * fixed)).astype(np.int32)
        block = packing.lanes * fixed.shape[1]
        self._spans = [np.searchsorted(places, np.multiply(p.blocks, block)) for p in packing.parts]

    @classmethod
    def of(cls, system: System) -> "Pins | None":
        return None if system.fixed is None else cls(system)

    def forward(
        self, writer: Kernels, script: Script, scheme: Scheme, k: int, states: Sequence[Operand]
    ) -> None:
        values = None
        if not self._zero:
            values, sums = writer.buffer("pinned"), writer.buffer("pinned sums", shape=writer.sums)
            writer.rates(script, _time(scheme, k), states[_source(scheme, k)], values, sums)
        self._copy(script, states[k], values)

    def tangent(
        self,
        writer: Kernels,
        script: Script,
        scheme: Scheme,
        k: int,
        states: Sequence[Operand],
        changes: Sequence[Floats],
        seeds: Floats,
    ) -> None:
        values = writer.buffer("pinned change", shape=changes[k].shape)
        if not self._zero:
            source, (rows, width) = _source(scheme, k), writer.sums
            sums = writer.buffer("pinned sum change", shape=(rows, len(seeds), width))
            arrays = (changes[source], values, sums)
            writer.rate_changes(script, _time(scheme, k), states[source], arrays, seeds)
        for row, value in zip(changes[k], values, strict=True):
            self._copy(script, row, value)

    def adjoint(
        self,
        writer: Kernels,
        script: Script,
        scheme: Scheme,
        k: int,
        states: Sequence[Operand],
        pulled: Floats,
        gradients: Sequence[Operand],
    ) -> None:
        if not self._zero:
            # Both arrays stay zero wherever nothing is copied.
            of_values = writer.buffer("pinned cotangent")
            of_sums = writer.buffer("pinned sum cotangent", shape=writer.sums)
            self._copy(script, of_values, pulled)
            arrays = (of_values, of_sums, writer.buffer("pinned return", k), *gradients)
            writer.pull_rates(script, _time(scheme, k), states[_source(scheme, k)], arrays)
        self._copy(script, pulled, None)

    def returned(self, writer: Kernels, scheme: Scheme, source: int) -> list[tuple[float, Floats]]:
        """What `adjoint` left at later stages for the cotangent of this one."""
        later = () if self._zero else range(1, len(scheme.stages))
        return [
            (1, writer.buffer("pinned return", k)) for k in later if _source(scheme, k) == source
        ]

    def _copy(self, script: Script, target: Operand, source: Operand | None) -> None:
        """Give the target the source's entries at the fixed places, or zeros."""
        arrays = [self._places, self._places, target, target if source is None else source]
        for task, (first, last) in enumerate(self._spans):
            if first < last:
                script.add(task, placing(source is not None), [int(first), int(last), *arrays])


def _time(scheme: Scheme, k: int) -> float:
    time = scheme.stages[k].time
    return 1.0 if time is None else time


def _source(scheme: Scheme, k: int) -> int:
    return max(j for j in range(k) if scheme.stages[j].time is not None)
