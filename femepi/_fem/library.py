"""The factors and scripts for each length of step in a grid, within a memory budget."""

from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable

from femepi._base import memory
from femepi._fem.grid import Grid
from femepi._fem.steps import StepWriter
from femepi._fem.system import Addressing, System
from femepi._native.script import Script

Write = Callable[[StepWriter, Script], object]

BUDGET = 4e8  # bytes
_FOR_SCRIPTS = 100_000  # bytes, about, for one length


class Library:
    """The lengths that recur most are kept, and any other only until the next such is needed.

    Dropping the least recently used would drop each just before a periodic grid returns to it.
    """

    def __init__(self, system: System, addressing: Addressing, gamma: float, grid: Grid) -> None:
        lengths, firsts = grid.lengths.tolist(), grid.firsts.tolist()
        changes = [k for k, own in enumerate(lengths) if not k or own != lengths[k - 1]]
        self._firsts: list[int] = [firsts[k] for k in changes]
        self._lengths: list[float] = [lengths[k] for k in changes]
        ranked = [length for length, _ in Counter(self._lengths).most_common()]
        self.writer = StepWriter(system, addressing, gamma, grid, ranked[0])
        each, budget = self.writer.factor_bytes + _FOR_SCRIPTS, BUDGET
        if each * (len(ranked) - 1) > memory.TRIFLE:
            budget = min(budget, memory.available() / 4)
        self._kept = set(ranked[: max(1, int(budget // each))])
        self._held: dict[float, tuple[StepWriter, dict[tuple, Script]]] = {
            ranked[0]: (self.writer, {})
        }
        self._passing = 0.0

    def changes(self, first: int, last: int) -> list[int]:
        """The steps strictly between these two at which the length changes."""
        return self._firsts[bisect_right(self._firsts, first) : bisect_left(self._firsts, last)]

    def length(self, step: int) -> float:
        return self._lengths[bisect_right(self._firsts, step) - 1]

    def script(self, step: int, key: tuple, write: Write) -> Script:
        """The script of this name for steps as long as this one, written on first use."""
        if (length := self.length(step)) not in self._held:
            if length not in self._kept:
                self._held.pop(self._passing, None)
                self._passing = length
            self._held[length] = (self.writer.with_step(length), {})
        writer, scripts = self._held[length]
        if key not in scripts:
            write(writer, script := Script(writer.size))
            scripts[key] = script
        return scripts[key]

    def forget(self, key: tuple) -> None:
        for _, scripts in self._held.values():
            scripts.pop(key, None)
