"""The exact adjoint of a run, within a memory budget."""

import math
from collections.abc import Collection
from itertools import pairwise

import numpy as np

from femepi._base import memory
from femepi._base.arrays import Floats
from femepi._base.errors import InputError, SolverError
from femepi._fem.engine import UNWATCHED, Engine, Sink, Watch, Window
from femepi._fem.schemes import Scheme
from femepi._fem.steps import StepWriter
from femepi._fem.system import Series
from femepi._native.packing import aligned
from femepi._native.script import Moving, Script

_DEFAULT_BUDGET = 1.6e9  # bytes; with it, a gradient on a million nodes fits in 4 GB


def sparing_budget(engine: Engine) -> float:
    """The bytes for one level of checkpoints.

    Touching fresh memory for every stage costs more than a forward run, so for a gradient or two
    this is also the faster way.
    """
    states = len(engine.scheme.stages) * (math.isqrt(engine.steps) + 2)
    return max(memory.TRIFLE, min(8.0 * engine.writer.size * states, _DEFAULT_BUDGET))


class Tape:
    """A run kept so that it can be swept backwards.

    If `budget` bytes allow, every stage is kept, or else every state. Otherwise the run is cut
    into segments, and those again, and each is replayed from its first state when its turn comes.
    Every level of cuts costs one more forward run, and changes no digit of the result.
    """

    def __init__(self, engine: Engine, budget: float | None = None) -> None:
        self.engine = engine
        size, steps = engine.writer.size, engine.steps
        if budget is None:
            small = 8 * size * (steps + 1) * len(engine.scheme.stages) < memory.TRIFLE
            budget = memory.TRIFLE if small else min(_DEFAULT_BUDGET, memory.available() / 2)
        room = budget // (8 * size)
        for levels in range(1, steps.bit_length() + 1):
            fan = math.ceil(steps ** (1 / levels) - 1e-9)
            if levels * (fan + 1) <= room:
                break
        else:
            least = min(k * (math.ceil(steps ** (1 / k)) + 1) for k in range(1, levels + 1))
            raise InputError(
                f"a gradient needs {least * 8 * size / 1e9:.3g} GB for its checkpoints, and the "
                f"budget is {budget / 1e9:.3g} GB. Raise solver.memory or domain.size."
            )
        stages = len(engine.scheme.stages) - 1
        kept = stages if (levels - 1 + stages) * (fan + 1) <= room else 1
        shapes = [(fan + 1, 1, size)] * (levels - 1) + [(fan + 1, kept, size)]
        memory.require(8 * sum(map(math.prod, shapes)), "a gradient", "Lower solver.memory.")
        self._stores = [aligned(shape) for shape in shapes]
        self._fan = fan
        self._cotangent = engine.by_patch.zeros()
        self._costate = aligned((size,))
        self._gradient = np.zeros_like(engine.writer.plan)
        self._by_patch = np.zeros((steps, *engine.writer.operations.patch_columns.shape))
        self._frames: Collection[int] = ()
        self._sink: Sink | None = None

    def record(self, plan: Floats, watch: Watch = UNWATCHED) -> Series:
        """Run forward. The engine must not run anything else before `pull_back`."""
        engine = self.engine
        engine.begin(plan, Window(self._stores[0], 0), watch, reversible=True)
        return engine.finish(self._fill(0, 0, engine.steps, first_time=True))

    def pull_back(
        self, cotangent: Series, *, frames: Collection[int] = (), sink: Sink | None = None
    ) -> Floats:
        """The gradient in the plan of `cotangent · series`.

        At each step in `frames`, `sink` sees the derivative in the nodal values of that time.
        """
        engine, writer = self.engine, self.engine.writer
        zone = writer.operations.row_zone
        # Unlike the default mode, "clip" writes straight into `out`.
        cotangent.level.take(zone, axis=1, out=self._cotangent.level, mode="clip")
        cotangent.integral.take(zone, axis=1, out=self._cotangent.integral, mode="clip")
        self._gradient[:] = self._by_patch[:] = 0
        self._frames, self._sink = frames, sink
        if engine.frozen:
            engine.frozen.settle()
        if writer.remainder:
            writer.remainder.start_back()
        (no_rates := writer.buffer("rate cotangent"))[:] = 0
        operands = (no_rates, self._cotangent.level[-1], self._costate, *self._gradients)
        engine.library.script(
            engine.steps - 1,
            ("terminal", id(self._costate)),
            lambda w, s: w.pull_rates(s, None, writer.buffer("final"), operands),
        ).run(engine.steps - 1, 1)
        self._emit(engine.steps)
        self._reverse(0, 0, engine.steps)
        gradient = self._gradient + writer.operations.gathered(self._by_patch)
        if not np.isfinite(gradient).all():
            raise SolverError(
                "the gradient is not finite. Look for a root or logarithm of a control that can "
                "be zero, and keep its minimum above zero."
            )
        return gradient

    @property
    def _gradients(self) -> tuple[Floats, Moving]:
        """In the plan, and in the controls that are even in each zone, by step and patch."""
        return self._gradient, Moving(self._by_patch)

    def _cuts(self, level: int, first: int, last: int) -> list[int]:
        stride = self._fan ** (len(self._stores) - 1 - level)
        return [*range(first, last, stride), last]

    def _fill(self, level: int, first: int, last: int, *, first_time: bool = False) -> Floats:
        """Run on from the first row of this level's store, and return the last state."""
        store, rolling = self._stores[level], self.engine.rolling
        advance = self.engine.advance if first_time else self.engine.replay
        if store is self._stores[-1]:
            advance(window := Window(store, first), first, last)
            return window.at(last)
        rolling.at(first)[:] = store[0, 0]
        for row, (start, stop) in enumerate(pairwise(self._cuts(level, first, last))):
            store[row, 0] = rolling.at(start)
            if first_time or stop < last:
                advance(rolling, start, stop)
        return rolling.at(last)

    def _reverse(self, level: int, first: int, last: int) -> None:
        store = self._stores[level]
        if store is self._stores[-1]:
            self._sweep(Window(store, first), first, last)
            return
        segments = list(enumerate(pairwise(self._cuts(level, first, last))))
        for row, (start, stop) in reversed(segments):
            self._stores[level + 1][0, 0] = store[row, 0]
            self._fill(level + 1, start, stop)
            self._reverse(level + 1, start, stop)

    def _sweep(self, window: Window, first: int, last: int) -> None:
        stops = sorted({first, last, *(step for step in self._frames if first < step < last)})
        for begin, end in reversed(list(pairwise(stops))):
            for scheme, start, stop in reversed(self.engine.stretches(begin, end)):
                self.engine.restore(start)
                self._script(scheme, start, window).run(stop - 1, stop - start, -1)
            self._emit(begin)

    def _script(self, scheme: Scheme, step: int, window: Window) -> Script:
        engine = self.engine

        def write(writer: StepWriter, script: Script) -> None:
            states, needed = engine.stages(scheme, window), 1
            if scheme is not engine.scheme or window.rows.shape[1] == 1:
                timed = max(k for k, stage in enumerate(scheme.stages) if stage.time is not None)
                needed = len(states) if engine.frozen else timed + 1
                writer.forward(script, scheme, states[:needed], None)
            writer.recall_outputs(script, scheme, states, needed - 1)
            states = [*states, window.operand(ahead=1)]
            writer.adjoint(script, scheme, states, self._costate, self._cotangent, self._gradients)

        key = ("adjoint", id(self._costate), scheme, window.first)
        return engine.library.script(step, key, write)

    def _emit(self, step: int) -> None:
        if self._sink and step in self._frames:
            self._sink(step, self.engine.packing.unpacked(self._costate))
