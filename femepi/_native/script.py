"""A time step as lists of native calls, which a compiled loop repeats without Python.

A script is a sequence of phases, and a phase holds tasks that threads may take in any order. How
the work is cut into tasks does not depend on the number of threads, so no result does.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from femepi._base.arrays import Floats
from femepi._native import threads
from femepi._native.compiler import Routine, address, native


@dataclass(frozen=True)
class Moving:
    """The operand `rows[step + shift]`, or with `alternate`, `rows[(step + shift) % 2]`."""

    rows: Floats
    shift: int = 0
    alternate: bool = False

    def addressing(self) -> tuple[int, int, int]:
        """Base, stride and mask, for the address base + stride * (step & mask)."""
        base, stride = address(self.rows[:1]), self.rows.strides[0]
        if not self.alternate:
            return base + self.shift * stride, stride, -1
        return (base + stride, -stride, 1) if self.shift % 2 else (base, stride, 1)


Operand = np.ndarray | Moving
Call = tuple[Routine, Sequence[Operand | int], Sequence[float]]


class Script:
    """Calls are added first, and then run. The script keeps their arrays alive.

    A task of the last phase goes straight on into the next step's first phase, while its data are
    still in the processor's cache.
    """

    def __init__(self, size: int) -> None:
        self._size = size  # of a state, as a measure of the work in a step
        self._phases: list[dict[int, list[Call]]] = [{}]

    def add(
        self,
        task: int,
        routine: Routine,
        args: Sequence[Operand | int],
        reals: Sequence[float] = (),
    ) -> None:
        self._phases[-1].setdefault(task, []).append((routine, args, reals))

    def barrier(self) -> None:
        """What follows waits for all that came before. With a single task, that costs nothing."""
        if self._phases[-1] or len(self._phases) == 1:
            self._phases.append({})

    def run(self, first: int, count: int, direction: int = 1) -> int:
        """Run `count` steps from `first`, and return how many succeeded."""
        loop, args = native("runner", "run"), (count, direction, *self._layout)
        return count - threads.lead(loop, args, first, self._layout[1] - 1, count * self._size)

    @cached_property
    def _layout(self) -> tuple[int, ...]:
        starts, calls, movers, *_ = self._tables
        return len(starts), starts.shape[1] - 1, *map(address, (starts, calls, movers))

    @cached_property
    def _tables(self) -> tuple[np.ndarray, ...]:
        """Each task's first call; each call's routine, arguments and operands that move."""
        tasks = 1 + max(task for phase in self._phases for task in phase)
        lists = [phase.get(task, []) for phase in self._phases for task in range(tasks + 1)]
        if tasks == 1:
            lists = [[call for calls in lists for call in calls], []]
        starts = np.array([0, *accumulate(map(len, lists[:-1]))], np.int64).reshape(-1, tasks + 1)
        flat = [call for calls in lists for call in calls]
        given = [arg for _, args, _ in flat for arg in args]
        cells = np.zeros(len(given), np.int64)
        numbers = np.array([real for _, _, reals in flat for real in reals], float)
        first, number, at = address(cells), address(numbers), 0
        # Calls share most of their arguments, so each is looked at once.
        keys = list(map(id, given))
        values, moving = {}, {}
        for key, arg in dict(zip(keys, given, strict=True)).items():
            if isinstance(arg, Moving):
                values[key], moving[key] = 0, arg.addressing()
            else:
                values[key] = address(arg) if isinstance(arg, np.ndarray) else arg
        cells[:] = list(map(values.__getitem__, keys))
        places = [k for k, key in enumerate(keys) if key in moving]
        movers = [(first + 8 * k, *moving[keys[k]]) for k in places]
        calls = []
        for routine, args, reals in flat:
            calls.append((bisect_left(places, at), routine.address, first + 8 * at, number))
            at, number = at + len(args), number + 8 * len(reals)
        calls.append((len(movers), 0, 0, 0))
        return starts, np.array(calls, np.int64), np.array(movers, np.int64), cells, numbers
