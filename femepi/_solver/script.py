"""A time step as a list of native calls, which a compiled loop repeats without Python."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from femepi._base.arrays import Floats
from femepi._solver.compiler import Routine, address, native


@dataclass(frozen=True)
class Moving:
    """The operand `rows[step + shift]`, or with `alternate`, `rows[(step + shift) % 2]`."""

    rows: Floats
    shift: int = 0
    alternate: bool = False

    def addressing(self) -> tuple[int, int, int]:
        """Base, stride and mask, for the address base + stride * (step & mask)."""
        base, stride = self.rows.ctypes.data, self.rows.strides[0]
        if not self.alternate:
            return base + self.shift * stride, stride, -1
        return (base + stride, -stride, 1) if self.shift % 2 else (base, stride, 1)


Operand = np.ndarray | Moving
Call = tuple[Routine, Sequence[Operand | int], Sequence[float]]


class Script:
    """Calls are added first, and then run. The script keeps their arrays alive."""

    def __init__(self) -> None:
        self._calls: list[Call] = []

    def add(
        self, routine: Routine, args: Sequence[Operand | int], reals: Sequence[float] = ()
    ) -> None:
        self._calls.append((routine, args, reals))

    def combine(self, target: Operand, terms: Iterable[tuple[float, Operand]]) -> None:
        """target = Σ factor * source."""
        factors, sources = zip(*terms, strict=True)
        size = target.rows[0].size if isinstance(target, Moving) else target.size
        self.add(native("vectors", "combine"), [size, len(sources), target, *sources], factors)

    def multiply(
        self, target: Operand, matrix: sparse.csr_array, source: Operand, *, add: bool = True
    ) -> None:
        """Add matrix @ source to the target, or put it there."""
        start, column = (
            part.astype(np.int32, copy=False) for part in (matrix.indptr, matrix.indices)
        )
        args = [matrix.shape[0], start, column, matrix.data, target, source]
        self.add(native("vectors", "multiply"), args, [float(add)])

    def run(self, first: int, count: int, direction: int = 1) -> int:
        """Run `count` steps from `first`, and return how many succeeded."""
        calls, movers, _, _ = self._tables
        loop = native("vectors", "run")
        return count - loop(count, direction, len(calls), len(movers), calls, movers, step=first)

    @cached_property
    def _tables(self) -> tuple[np.ndarray, ...]:
        cells = np.zeros(sum(len(args) for _, args, _ in self._calls), np.int64)
        numbers = np.array([real for _, _, reals in self._calls for real in reals], float)
        cell, number = address(cells), address(numbers)
        calls, movers, values = [], [], []
        for routine, args, reals in self._calls:
            calls.append((routine.address, cell, number))
            for arg in args:
                if isinstance(arg, Moving):
                    movers.append((cell, *arg.addressing()))
                    values.append(0)
                else:
                    values.append(address(arg) if isinstance(arg, np.ndarray) else arg)
                cell += 8
            number += 8 * len(reals)
        cells[:] = values
        return np.array(calls, np.int64), np.array(movers, np.int64), cells, numbers
