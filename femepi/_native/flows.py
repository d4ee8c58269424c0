"""Routines for flows along a mesh's edges, whose coefficients are read from a program's outputs.

Each packet (see `packing`) has some slots, and a slot holds one edge for each of its lanes. Every
edge is stored from both ends, so a routine reads anywhere but writes to its own part alone.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, reduce
from typing import Any

from femepi._native.compiler import Routine, assembled, generated
from femepi._native.emitter import INT, Array, Cell, Emitter, Value
from femepi._native.ordering import BLOCK
from femepi._native.vectors import larger

Number = Any  # an array of NumPy's, or a `Value`
Read = Callable[[int], Number]


@dataclass(frozen=True)
class Law:
    """The flow along an edge, for the `columns` of a state.

    A term pairs a measure of the edge with an output, which is summed over the edge's two ends.
    The terms of `spread` give the conductance w, and those of `carry` half the current, h. Those
    of `slide` add to h, times the rise of the output `potential` towards the far end.
    """

    columns: tuple[int, ...]
    spread: tuple[tuple[int, int], ...] = ()
    carry: tuple[tuple[int, int], ...] = ()
    slide: tuple[tuple[int, int], ...] = ()
    potential: int = -1

    @property
    def drifts(self) -> bool:
        return bool(self.carry or self.slide)

    @property
    def outputs(self) -> list[int]:
        used = {output for _, output in (*self.spread, *self.carry, *self.slide)}
        return sorted(used | {self.potential} - {-1})

    def parts(self, measure: Read, near: Read, far: Read) -> tuple[Number, Number]:
        """w and h. The flow inward is (W + h) far - (W - h) near, for W = √(w² + h²).

        W is w to second order where cells resolve the drift, and no weight is ever negative.
        """
        w, h, pull = (_total(t, measure, near, far) for t in (self.spread, self.carry, self.slide))
        if self.slide:
            h = h + pull * (far(self.potential) - near(self.potential))
        return w, h


@dataclass(frozen=True)
class Layout:
    """The numbers of compartments, outputs and measures, and whether states count per resident."""

    laws: tuple[Law, ...]
    width: int
    outputs: int
    measures: int
    per_resident: bool


@cache
def routine(layout: Layout, kind: str) -> Routine:
    """The method of `_Writer` that has this name."""
    writer = _Writer(layout)
    return assembled(writer.code.finish(getattr(writer, kind)() or 0))


@generated
def handover(onward: bool) -> str:
    """For each output with a mark in this step, shared = mark * own.

    Unless `onward`, it is the transpose of that, which empties `shared`.
    """
    code = Emitter()
    (first, last, count), (marks, own, shared) = code.take(3), code.arrays(3)
    with (
        code.loop(0, count) as output,
        code.when((mark := marks[code.step * count + output]) > 0.0),
        code.loop(first, last) as packet,
    ):
        at = (packet * count + output) * BLOCK
        if onward:
            shared[at] = mark * own.load(at, BLOCK)
        else:
            own.add(at, mark * shared.load(at, BLOCK))
            shared[at] = code.zeros(BLOCK)
    return code.finish()


def _total(terms: Sequence[tuple[int, int]], measure: Read, near: Read, far: Read) -> Number:
    products = [measure(m) * (near(output) + far(output)) for m, output in terms]
    return sum(products[1:], products[0]) if products else 0.0


class _Edge:
    """A law's weights on one slot, and their slopes in w and h."""

    def __init__(self, law: Law, measure: Read, near: Read, far: Read) -> None:
        w, h = law.parts(measure, near, far)
        self._open = w >= 0.0 if len(law.spread) > 1 else None
        w = self._where_open(w)
        self._drifts = law.drifts
        self.inward = self.outward = w
        if law.drifts:
            self._w, self._h, size = w, h, abs(h)
            root = h.code.function("sqrt", w * w + h * h)
            self._whole = (root < size).select(size, root)  # squares may underflow
            self.inward, self.outward = self._whole + h, self._whole - h

    def slopes(self, near: Value, far: Value) -> tuple[Value, Value | None]:
        """Of the inward flow, for these values at the ends."""
        if not self._drifts:
            return self._where_open(far - near), None
        some = self._whole > 0.0
        inverse = 1.0 / self._whole
        in_w = some.select(self._w * inverse, 1.0) * (far - near)
        in_h = some.select(self._h * inverse, 0.0) * (far - near) + near + far
        return self._where_open(in_w), in_h

    def _where_open(self, value: Value) -> Value:
        """A tensor's conductance may fall below zero, and then closes the edge."""
        return value if self._open is None else self._open.select(value, 0.0)


class _Writer:
    """With A(c) the matrix that gives dy/dt, for the outputs c."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self.laws = layout, layout.laws
        self.columns = [column for law in layout.laws for column in law.columns]
        code = self.code = Emitter()
        self.blocks = code.take(2)
        self.packet_start, self.slot_start, self.far_state, self.far_output = code.arrays(4, INT)
        self.weights, self.measures = code.arrays(2)
        # One over the mass, and one over the residents, at the near ends and at the far ones.
        self.per_mass, self.per_resident = code.arrays(2), code.arrays(2)

    def product(self) -> Value:
        """into = (A(now) - A(frozen)) y. Fails if that is too large for a step of reals[0].

        `limits` are the two multiples of a frozen weight between which the weight may lie, and the
        share of a node's people that may leave in a step, or be held back, through what is beyond.
        Then come a longer step, and the share of the nodes that may exceed that limit with it.
        `strains` receives how much of the limit each law takes up at its worst node.
        """
        code = self.code
        now, frozen, state, into, limits, strains = code.arrays(6)
        low, high, most, longer, share = (limits[k] for k in range(5))
        worst, excess = self._cells(range(len(self.laws))), Cell(code, code.zeros(BLOCK))
        with self._blocks():
            totals = self._cells(self.columns)
            beyond = self._cells(range(len(self.laws)))
            near = self._near_states(state, self.per_resident)
            with self._packets(now, frozen), self._slots():
                far = self._far_states(state, self.per_resident)
                for k, law in enumerate(self.laws):
                    new, old = self._edge(law, now), self._edge(law, frozen)
                    inward, outward = new.inward - old.inward, new.outward - old.outward
                    for c in law.columns:
                        totals[c].value += inward * far[c] - outward * near[c]
                    over, under = new.outward - high * old.outward, low * old.outward - new.outward
                    beyond[k].value += larger(larger(over, under), code.zeros(BLOCK))
            per_mass = self._near(self.per_mass)
            for c in self.columns:
                into[self._place(c)] = per_mass * totals[c].value
            rates = [
                cell.value * per_mass * self._near(self.per_resident) for cell in beyond.values()
            ]
            for cell, rate in zip(worst.values(), rates, strict=True):
                cell.value = larger(rate, cell.value)
            excess.value += (longer * reduce(larger, rates) > most).select(1.0, 0.0) - share
        failed = (excess.value.reduced() > 0.0).select(1, 0)
        for k, cell in worst.items():
            strains[k] = strain = code.reals[0] * cell.value.reduced(larger) / most
            failed = (strain > 1.0).select(1, failed)
        return failed

    def transposed(self) -> None:
        """into += reals[0] (A(now) - A(frozen))ᵀ p."""
        now, frozen, costate, into = self.code.arrays(4)
        with self._blocks():
            totals, near = self._cells(self.columns), self._near_states(costate, self.per_mass)
            with self._packets(now, frozen), self._slots():
                far = self._far_states(costate, self.per_mass)
                for law in self.laws:
                    outward = self._edge(law, now).outward - self._edge(law, frozen).outward
                    for c in law.columns:
                        totals[c].value += outward * (far[c] - near[c])
            self._add(into, totals, self.per_resident)

    def tangent(self) -> None:
        """into += reals[0] times the change of A(c) y for a change of c."""
        outputs, change, state, into = self.code.arrays(4)
        with self._blocks():
            totals, near = self._cells(self.columns), self._near_states(state, self.per_resident)
            with self._packets(outputs, change), self._slots():
                far = self._far_states(state, self.per_resident)
                values, changes = self._ends(outputs), self._ends(change)
                for law in self.laws:
                    edge = self._edge(law, outputs)
                    d_w, d_h = _total(law.spread, *changes), _total(law.carry, *changes)
                    for a, b in [(values, changes), (changes, values)] * bool(law.slide):
                        rise = b[2](law.potential) - b[1](law.potential)
                        d_h = d_h + _total(law.slide, *a) * rise
                    for c in law.columns:
                        in_w, in_h = edge.slopes(near[c], far[c])
                        totals[c].value += in_w * d_w if in_h is None else in_w * d_w + in_h * d_h
            self._add(into, totals, self.per_mass)

    def adjoint(self) -> None:
        """into += reals[0] times the gradient in c of p · A(c) y."""
        code = self.code
        outputs, state, costate, into = code.arrays(4)
        with self._blocks():
            near = self._near_states(state, self.per_resident)
            own = self._near_states(costate, self.per_mass)
            with self._packets(outputs):
                totals = self._cells({k for law in self.laws for k in law.outputs})
                with self._slots():
                    far = self._far_states(state, self.per_resident)
                    other, ends = self._far_states(costate, self.per_mass), self._ends(outputs)
                    for law in self.laws:
                        edge, of_w = self._edge(law, outputs), code.zeros(BLOCK)
                        of_h = of_w
                        for c in law.columns:
                            (in_w, in_h), gain = edge.slopes(near[c], far[c]), own[c] - other[c]
                            of_w = gain * in_w + of_w
                            of_h = of_h if in_h is None else gain * in_h + of_h
                        shares = [(law.spread, of_w), (law.carry, of_h)]
                        if law.slide:
                            rise = ends[2](law.potential) - ends[1](law.potential)
                            shares.append((law.slide, of_h * rise))
                            totals[law.potential].value -= of_h * _total(law.slide, *ends)
                        for terms, share in shares:
                            for measure, output in terms:
                                totals[output].value += ends[0](measure) * share
                for output, total in totals.items():
                    into.add(self._output(output), code.reals[0] * total.value)

    def signs(self) -> Value:
        """Fails if a diffusion is negative in some direction, by more than `slack`."""
        code = self.code
        outputs, slack = code.arrays(2)
        faults = Cell(code, code.zeros(BLOCK))
        with self._blocks(), self._packets(outputs):
            for law in self.laws:
                entries = [self._own[outputs][output] for _, output in law.spread]
                tests = [entry + slack[0] for entry in entries[::2]]
                if len(tests) > 1:
                    tests.append(tests[0] * tests[1] - entries[1] * entries[1])
                for test in tests:
                    faults.value += (test >= 0.0).select(0.0, 1.0)
        return (faults.value.reduced() > 0.0).select(1, 0)

    def sameness(self) -> Value:
        """Fails unless the outputs are the frozen ones."""
        now, frozen = self.code.arrays(2)
        faults = Cell(self.code, self.code.zeros(BLOCK))
        with self._blocks(), self._packets(now, frozen):
            for output, value in self._own[now].items():
                faults.value += value.equals(self._own[frozen][output]).select(0.0, 1.0)
        return (faults.value.reduced() > 0.0).select(1, 0)

    @contextmanager
    def _blocks(self) -> Iterator[None]:
        with self.code.loop(*self.blocks) as self.block:
            yield

    @contextmanager
    def _packets(self, *arrays: Array) -> Iterator[None]:
        """Reads these outputs at the near ends. A lane with no site may hold anything."""
        start, used = self.packet_start, sorted({k for law in self.laws for k in law.outputs})
        with self.code.loop(start[self.block], start[self.block + 1]) as self.packet:
            present = self.weights.load(self.packet * BLOCK, BLOCK) > 0.0
            self._own = {
                array: {k: present.select(array.load(self._output(k), BLOCK), 0.0) for k in used}
                for array in arrays
            }
            yield

    @contextmanager
    def _slots(self) -> Iterator[None]:
        start = self.slot_start
        with self.code.loop(start[self.packet], start[self.packet + 1]) as self.slot:
            self._nodes, self._sites = (
                [table[self.slot * BLOCK + lane] for lane in range(BLOCK)]
                for table in (self.far_state, self.far_output)
            )
            yield

    def _ends(self, outputs: Array) -> tuple[Read, Read, Read]:
        """The slot's measures, and the outputs at its near and far ends. LLVM merges repeats."""
        first = self.slot * self.layout.measures
        return (
            lambda k: self.measures.load((first + k) * BLOCK, BLOCK),
            self._own[outputs].__getitem__,
            lambda k: self.code.vector([outputs[at + k * BLOCK] for at in self._sites]),
        )

    def _edge(self, law: Law, outputs: Array) -> _Edge:
        return _Edge(law, *self._ends(outputs))

    def _near(self, scales: list[Array]) -> Value | float:
        if scales is self.per_resident and not self.layout.per_resident:
            return 1.0
        return scales[0].load(self.block * BLOCK, BLOCK)

    def _near_states(self, state: Array, scales: list[Array]) -> dict[int, Value]:
        return {c: state.load(self._place(c), BLOCK) * self._near(scales) for c in self.columns}

    def _far_states(self, state: Array, scales: list[Array]) -> dict[int, Value]:
        plain = scales is self.per_resident and not self.layout.per_resident
        scale = 1.0 if plain else scales[1].load(self.slot * BLOCK, BLOCK)
        return {
            c: self.code.vector([state[at + c * BLOCK] for at in self._nodes]) * scale
            for c in self.columns
        }

    def _cells(self, keys: Iterable[int]) -> dict[int, Cell]:
        return {key: Cell(self.code, self.code.zeros(BLOCK)) for key in sorted(keys)}

    def _add(self, into: Array, totals: dict[int, Cell], scales: list[Array]) -> None:
        for c, total in totals.items():
            into.add(self._place(c), self.code.reals[0] * self._near(scales) * total.value)

    def _place(self, column: int) -> Value:
        return (self.block * self.layout.width + column) * BLOCK

    def _output(self, output: int) -> Value:
        return (self.packet * self.layout.outputs + output) * BLOCK
