"""The one engine: it runs a system through time, with derivatives in given directions if asked."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import sparse

from femepi._base import memory
from femepi._base.arrays import Floats
from femepi._base.errors import SolverError
from femepi._fem.changing.frozen import Frozen
from femepi._fem.grid import Grid
from femepi._fem.library import Library
from femepi._fem.schemes import Scheme
from femepi._fem.steps import FLUSHED, StepWriter
from femepi._fem.system import Addressing, Direction, Series, StepError, System
from femepi._native.compiler import address
from femepi._native.script import Moving, Operand, Script
from femepi._native.vectors import HUGE

_WORK_PER_CALL = 20_000_000  # node steps; Python then gets a turn, for progress and Ctrl-C
_KEPT_WHOLE = 250_000  # values; a run this small costs less than stopping it at each frame

Sink = Callable[[int, Floats], None]
ScriptOf = Callable[[Scheme, int], Script]  # for steps as long as the one given


@dataclass(frozen=True)
class Watch:
    """`sink` sees the state at each step in `frames`, and `advanced` how many steps were taken."""

    frames: Collection[int] = ()
    sink: Sink = lambda step, state: None
    advanced: Callable[[int], None] = lambda count: None


UNWATCHED = Watch()


@dataclass(frozen=True)
class Window:
    """Where states are kept: `rows[step - first]`, or two rows in turn if `first` is None.

    A row holds the state at the start of its step and, if it has room, the later stages.
    """

    rows: Floats  # (steps, stages kept, state)
    first: int | None = None

    def at(self, step: int) -> Floats:
        return self.rows[step % 2 if self.first is None else step - self.first, 0]

    def operand(self, stage: int = 0, ahead: int = 0) -> Moving:
        return Moving(self.rows[:, stage], ahead - (self.first or 0), self.first is None)


class Engine:
    """Takes the steps of `grid` with `scheme`.

    After a run, `minimum` is the least nodal value and `fallbacks` the steps that the scheme's
    positive fallback took. `runs` counts those begun. One engine serves one thread at a time.
    """

    def __init__(self, system: System, addressing: Addressing, scheme: Scheme, grid: Grid) -> None:
        self.scheme, self.grid, self.steps = scheme, grid, grid.steps
        self.system, self.packing = system, system.space.packing
        self.library = Library(system, addressing, scheme.gamma, grid)
        self.writer = self.library.writer
        self.frozen = self.writer.frozen
        self.by_patch = self._new_series()
        self.rolling = Window(self.writer.buffer("rolling", shape=(2, 1, self.writer.size)))
        self.fallbacks: list[int] = []
        self.runs, self._watch = 0, UNWATCHED
        self._least = np.full((self.steps, len(self.packing.parts)), np.inf)
        self._tangents: dict[int, tuple[Floats, Floats, Series]] = {}

    @property
    def minimum(self) -> float:
        return float(_flushed(min(self._least.min(), self.system.initial.min())))

    @property
    def series(self) -> Series:
        """A copy of the sums that the steps taken so far have recorded."""
        return Series(
            *map(self.writer.operations.by_zone, (self.by_patch.level, self.by_patch.integral))
        )

    @property
    def final(self) -> Floats:
        """The state at the end of the last run."""
        return self.packing.unpacked(self.writer.buffer("final"))

    def load(self, system: System) -> None:
        """Take other constants, fields and initial values. All else must be the same."""
        if self.frozen and (self.frozen.estimated or system.fields is not self.system.fields):
            self.frozen.forget()
        self.system = system
        self.writer.operations.load(system)

    def run(self, plan: Floats, watch: Watch = UNWATCHED) -> Series:
        """Run from the initial state."""
        window, size = self.rolling, self.writer.size
        if watch.frames and size * self.steps <= _KEPT_WHOLE:
            window = Window(self.writer.buffer("whole", shape=(self.steps + 1, 1, size)), 0)
        self.begin(plan, window, watch)
        self.advance(window, 0, self.steps)
        return self.finish(window.at(self.steps))

    def tangents(
        self, plan: Floats, directions: Sequence[Direction]
    ) -> tuple[Series, list[Series]]:
        """A run, and its exact derivative in each direction."""
        writer, ways = self.writer, len(directions)
        if ways not in self._tangents:
            seeds: Floats = np.zeros((ways, self.system.program.free + 1))
            self._tangents[ways] = (np.zeros((ways, writer.size)), seeds, self._new_series(ways))
        change, seeds, changes = self._tangents[ways]
        for way, direction in enumerate(directions):
            initial = direction.initial
            shape = self.system.initial.shape
            change[way] = (
                self.packing.packed(np.reshape(initial, shape)) if np.ndim(initial) else initial
            )
            seeds[way, :-1] = direction.constants
        self.begin(plan, self.rolling)
        grid = self.grid
        stretches = np.array([d.end for d in directions]) / (grid.end - grid.edges[-2])
        fixed = int(grid.firsts[-2]) if stretches.any() else 0  # steps that the end does not move
        for first, last, stretch in ((0, fixed, 0.0), (fixed, self.steps, stretches)):
            seeds[:, -1] = stretch
            if first < last:
                self._march_tangents(directions, first, last)
        if self.frozen:
            self.frozen.settle()
        series = self.finish(final := self.rolling.at(self.steps))
        spare = writer.buffer("rate change", 0, shape=change.shape)
        closing = Script(writer.size)
        writer.rate_changes(closing, None, final, (change, spare, changes.level[-1]), seeds)
        closing.run(self.steps - 1, 1)
        if not (np.isfinite(changes.level).all() and np.isfinite(changes.integral).all()):
            raise SolverError("a derivative is not finite. Look for a root or logarithm at zero.")
        level, integral = map(writer.operations.by_zone, (changes.level, changes.integral))
        integral[fixed:] += stretches[:, None] * series.integral[fixed:, :, None]
        return series, [Series(level[:, :, way], integral[:, :, way]) for way in range(ways)]

    def begin(
        self, plan: Floats, window: Window, watch: Watch = UNWATCHED, *, reversible: bool = False
    ) -> None:
        if self.frozen:
            self.frozen.begin(reversible=reversible)
        self.writer.plan[:] = plan
        # Nodes that only complete a block hold the largest values, to be out of the least's way.
        initial = self.system.initial
        window.at(0)[:] = self.packing.packed(initial, initial.max() if len(initial) > 1 else 0.0)
        self.fallbacks, self._watch = [], watch
        self.runs += 1
        if 0 in watch.frames:
            self._show(window, 0)

    def advance(self, window: Window, first: int, last: int) -> None:
        """Take steps for the first time, checking each."""
        script_of = self._steps(window, checked=True)
        for frame in sorted(step for step in self._watch.frames if first < step <= last):
            stop = frame if window.first is None else last
            self._march(script_of, window, first, stop)
            self._show(window, frame)
            first = stop
        self._march(script_of, window, first, last)

    def replay(self, window: Window, first: int, last: int) -> None:
        """Take steps again exactly as they were taken."""
        for scheme, start, stop in self.stretches(first, last):
            self.restore(start)
            self._steps(window, checked=False)(scheme, start).run(start, stop - start)

    def restore(self, step: int) -> None:
        """Get ready to take this step again, forward or back."""
        if self.frozen:
            self.frozen.restore(step)

    def finish(self, state: Floats) -> Series:
        """Add the levels at the end time, and hand out a copy of the series."""
        held, rates = self.writer.buffer("final"), self.writer.buffer("rate", 0)
        held[:], last, self._watch = state, self.steps - 1, UNWATCHED
        if self.frozen:
            self._offer(self.frozen, state, last, 1)
            self.frozen.checked(self.grid.end)
        self.library.script(
            last, ("finish",), lambda w, s: w.rates(s, None, held, rates, self.by_patch.level[-1])
        ).run(last, 1)
        return self.series

    def stretches(self, first: int, last: int) -> list[tuple[Scheme, int, int]]:
        """The steps from `first` to `last`, in runs of one scheme, length and operator."""
        cuts = {first, last, *range(first, last, self._chunk), *self.library.changes(first, last)}
        taken = {step for step in self.fallbacks if first <= step < last}
        cuts |= set(self.frozen.within(first, last) if self.frozen else ())
        cuts |= taken | {step + 1 for step in taken}
        fallback = self.scheme.fallback or self.scheme
        return [(fallback if a in taken else self.scheme, a, b) for a, b in pairwise(sorted(cuts))]

    def stages(self, scheme: Scheme, window: Window) -> list[Operand]:
        """Where each stage but the last is kept."""
        kept = window.rows.shape[1] if scheme is self.scheme else 1
        return [
            window.operand(k) if k < kept else self.writer.buffer("stage", k)
            for k in range(len(scheme.stages) - 1)
        ]

    @property
    def _chunk(self) -> int:
        return max(1, _WORK_PER_CALL // self.system.space.nodes)

    def _steps(self, window: Window, *, checked: bool) -> ScriptOf:
        return lambda scheme, step: self.library.script(
            step,
            ("step", scheme, address(window.rows), window.first, checked),
            partial(self._write_step, scheme=scheme, window=window, checked=checked),
        )

    def _write_step(
        self, writer: StepWriter, script: Script, scheme: Scheme, window: Window, *, checked: bool
    ) -> list[Operand]:
        states = [*self.stages(scheme, window), window.operand(ahead=1)]
        writer.forward(script, scheme, states, self.by_patch, guarded=checked)
        if checked:
            writer.check(script, scheme, states[-1], self._least)
        return states

    def _march_tangents(self, directions: Sequence[Direction], first: int, last: int) -> None:
        change, seeds, changes = self._tangents[len(directions)]
        operators = list(map(self._operator_change, directions, seeds[:, -1]))
        # Such scripts hold these directions' own numbers, and cannot serve others.
        passing = bool(seeds[:, -1].any()) or any(d.movements for d in directions)

        def script_of(scheme: Scheme, step: int) -> Script:
            def write(writer: StepWriter, script: Script) -> None:
                states = self._write_step(writer, script, scheme, self.rolling, checked=True)
                writer.tangent(script, scheme, states, change, seeds, operators, changes)

            return self.library.script(step, ("tangent", scheme, len(seeds), passing), write)

        try:
            self._march(script_of, self.rolling, first, last)
        finally:
            for scheme in (self.scheme, self.scheme.fallback):
                self.library.forget(("tangent", scheme, len(seeds), True))

    def _show(self, window: Window, step: int) -> None:
        state = self.packing.unpacked(window.at(step))
        self._watch.sink(step, _flushed(state) if state.min() < 0 else state)

    def _march(self, script_of: ScriptOf, window: Window, step: int, last: int) -> None:
        for stop in (*self.library.changes(step, last), last) if step < last else ():
            while step < stop:
                count = min(self._chunk, min(stop, self._frozen_until(window, step)) - step)
                done = script_of(self.scheme, step).run(step, count)
                if done < count and not self._renew(window, step + done):
                    fallback = self.scheme.fallback
                    if fallback is None or not script_of(fallback, step).run(step + done, 1):
                        raise self._failure(window.at(step + done + 1), step + done + 1)
                    self.fallbacks.append(step + done)
                    done += 1
                step += done
                self._watch.advanced(done)

    def _frozen_until(self, window: Window, step: int) -> int:
        """Put this step's operator in place, and say how far it is planned to serve."""
        if self.frozen is None:
            return self.steps
        if self.frozen.due(step):
            self._renew(window, step)
        self.frozen.restore(step)
        return self.frozen.until(step)

    def _renew(self, window: Window, step: int) -> bool:
        """Freeze any changing movement anew, and say whether the step is worth another try."""
        if self.frozen is None:
            return False
        self._offer(self.frozen, window.at(step), step, 0)
        return self.frozen.renew(step)

    def _offer(self, frozen: Frozen, state: Floats, step: int, time: float) -> None:
        """Compute the outputs for this state, at a share of this step."""
        (held := self.writer.buffer("offering"))[:] = state
        self.library.script(
            step, ("outputs", time), lambda w, s: w.outputs(s, time, held, frozen.offered)
        ).run(step, 1)

    def _failure(self, state: Floats, step: int) -> StepError:
        values = self.packing.unpacked(state)
        dt = self.library.length(step - 1)
        program = self.system.program
        names = [symbol.name for symbol in program.states] * program.groups
        where = f"near t = {self.grid.times[step]:.4g}, with a step of {dt:.3g}"
        wild = ~(np.abs(values) <= HUGE / values.size).all(axis=0)
        if wild.any():
            return StepError(
                f"the solution blew up: {names[wild.argmax()]} is no longer finite {where}. "
                "Look for a flow that grows without limit, or a root or logarithm of a negative "
                "number; if there is none, lower time.step."
            )
        name = names[values.min(axis=0).argmin()]
        return StepError(
            f"the solution is unstable: {name} goes negative {where}. Check that every flow out "
            f"of {name} vanishes with it, and that none blows up; if so, lower time.step, or "
            "leave it out to have it chosen."
        )

    def _new_series(self, *ways: int) -> Series:
        shape = (self.writer.sums[0], *ways, self.writer.sums[1])
        memory.require(
            48.0 * self.steps * math.prod(shape),
            f"recording {self.steps:,} time steps",
            "Raise time.step.",
        )
        return Series(np.zeros((self.steps + 1, *shape)), np.zeros((self.steps, *shape)))

    def _operator_change(self, direction: Direction, stretch: float) -> sparse.csr_array | None:
        parts = [(1.0, move) for move in direction.movements]
        if stretch:
            parts += [(stretch, move) for move in self.system.movements]
        matrices = [k * move.rate(self.system.space.mass, self.writer.width) for k, move in parts]
        if not matrices:
            return None
        return self.packing.packed_matrix(sum(matrices[1:], matrices[0]), self.writer.width)


def _flushed(values: Floats) -> Floats:
    """Where the solver flushes a tail to zero, what flows from it can end just below zero."""
    return np.where((values < 0) & (values > -FLUSHED), 0.0, values)
