"""A program's three fused kernels: its values, their tangent and their adjoint.

Each goes through one part's packets (see `packing`). No text of the user's reaches the code.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, reduce
from operator import add, mul

import sympy

from femepi._model.functions import EMPTY, AtMost, Below, Pick, Remainder, Whole
from femepi._model.program import TIME, Program, Statement, varied
from femepi._native.compiler import Routine, assembled
from femepi._native.emitter import INT, LONG, Array, Cell, Emitter, Value

# In place of a packet's first column, when its columns in the plan do not simply follow on.
ABSENT, SCATTERED = -1, -2


@lru_cache(maxsize=256)
def kernel(program: Program, kind: str, lanes: int, zonal: tuple[bool, ...]) -> Routine:
    """The `"values"`, `"tangent"` or `"adjoint"` kernel. `zonal` controls are even in each zone."""
    writer = _Writer(program, lanes, zonal)
    getattr(writer, kind)()
    return assembled(writer.code.finish())


class _Writer:
    def __init__(self, program: Program, lanes: int, zonal: tuple[bool, ...]) -> None:
        self.program, self.lanes, self.zonal = program, lanes, zonal
        self.width, self.sums = len(program.states), len(program.integrands)
        self._guarded = program.following(program.states)
        self._local = program.following([*program.states, *program.controls, *program.fields])

        code = self.code = Emitter()
        self.blocks, self.patches = code.take(2), code.take(2)
        self.packet_start, self.packet_patch = code.arrays(2, INT)
        self.weights, self.shares, self.fields, constants, self.plan = code.arrays(5)
        self.patch_columns, self.packet_columns, self.lane_columns = code.arrays(3, INT)
        (offsets,) = code.arrays(1, LONG)
        times, self.scratch, self.state = code.arrays(3)

        self.offsets = [offsets[code.step * len(zonal) + k] for k in range(len(zonal))]
        self.known = {symbol: constants[k] for k, symbol in enumerate(program.constants)}
        share = code.reals[0]  # of the step
        self.known[TIME] = (1.0 - share) * times[code.step] + share * times[code.step + 1]
        self._assign(line for line in program.statements if line[0] not in self._local)

    def values(self) -> None:
        """Rates at the nodes, and the integral of each integrand over each patch."""
        program, known = self.program, self.known
        rates, sums = self.code.arrays(2)
        with self._summing(sums, self.sums), self._blocks(into=rates) as totals, self._packets():
            for total, rate in zip(totals, program.rates, strict=True):
                total.value += self._present(self.share * known[rate])
            for k, integrand in enumerate(program.integrands):
                self._tally(self.patch * self.sums + k, self.weight * known[integrand])

    def adjoint(self) -> None:
        """Cotangents of the state and the plan, from those of the rates and the sums."""
        program, known, controls = self.program, self.known, len(self.zonal)
        d_rates, d_sums, d_state, d_plan, d_zonal = self.code.arrays(5)
        summing = self._summing(d_zonal, controls, adding=True)
        with summing, self._blocks(into=d_state) as totals, self._packets():
            for rate, at in zip(program.rates, self.places, strict=True):
                known[varied(rate)] = self.share * d_rates.load(at, self.lanes)
            for k, integrand in enumerate(program.integrands):
                known[varied(integrand)] = self.weight * d_sums[self.patch * self.sums + k]
            self._assign(program.adjoint())
            for total, state in zip(totals, program.states, strict=True):
                total.value += self._present(known[varied(state)])
            for k, control in enumerate(program.controls):
                if self.zonal[k]:
                    self._tally(self.patch * controls + k, known[varied(control)])
                else:
                    self._add_to_plan(d_plan, k, known[varied(control)].spread(self.lanes))

    def tangent(self) -> None:
        """Changes of the rates and sums in several directions at once.

        A direction's seed holds the changes of the free constants, then the stretch of the time
        since `reals[1]`.
        """
        program, known, code, free = self.program, self.known, self.code, self.program.free
        d_state, d_rates, d_sums, seeds = code.arrays(4)
        ways, size = code.take(2)
        summing = self._summing(d_sums, ways * self.sums)
        with summing, self._blocks(), self._packets() as first, code.loop(0, ways) as way:
            known[varied(TIME)] = (known[TIME] - code.reals[1]) * seeds[way * (free + 1) + free]
            for k, constant in enumerate(program.constants[:free]):
                known[varied(constant)] = seeds[way * (free + 1) + k]
            places = [way * size + at for at in self.places]
            for state, at in zip(program.states, places, strict=True):
                known[varied(state)] = d_state.load(at, self.lanes)
            self._assign(program.tangent())
            for rate, at in zip(program.rates, places, strict=True):
                before = first.select(0.0, d_rates.load(at, self.lanes))
                d_rates[at] = before + self._present(self.share * known[varied(rate)])
            for k, integrand in enumerate(program.integrands):
                place = (self.patch * ways + way) * self.sums + k
                self._tally(place, self.weight * known[varied(integrand)])

    @contextmanager
    def _summing(self, sums: Array, each: Value | int, *, adding: bool = False) -> Iterator[None]:
        """Tallies are kept lane by lane, and added across the lanes once, at the end."""
        span = [patch * each for patch in self.patches]
        with self.code.loop(*span) as k:
            self.scratch[k * self.lanes] = self.code.zeros(self.lanes)
        yield
        with self.code.loop(*span) as k:
            total = self.scratch.load(k * self.lanes, self.lanes).reduced()
            sums[k] = sums[k] + total if adding else total

    def _tally(self, place: Value, value: Value) -> None:
        self.scratch.add(place * self.lanes, self._present(value))

    def _present(self, value: Value) -> Value:
        """Zero in the lanes that have no site, whatever was computed there."""
        return (self.weight > 0.0).select(value, 0.0)

    @contextmanager
    def _blocks(self, into: Array | None = None) -> Iterator[list[Cell]]:
        """Yields a total for each compartment, which goes `into` an array after the block."""
        with self.code.loop(*self.blocks) as self.block:
            self.places = [(self.block * self.width + k) * self.lanes for k in range(self.width)]
            for state, at in zip(self.program.states, self.places, strict=True):
                self.known[state] = self.state.load(at, self.lanes)
            totals = [Cell(self.code, self.code.zeros(self.lanes)) for _ in self.places]
            yield totals
            for total, at in zip(totals, self.places, strict=True):
                if into is not None:
                    into[at] = total.value

    @contextmanager
    def _packets(self) -> Iterator[Value]:
        """Computes the program's statements, and yields whether the packet is its block's first."""
        program, lanes, first = self.program, self.lanes, self.packet_start[self.block]
        with self.code.loop(first, self.packet_start[self.block + 1]) as self.packet:
            self.patch = self.packet_patch[self.packet]
            self.weight = self.weights.load(self.packet * lanes, lanes)
            self.share = self.shares.load(self.packet * lanes, lanes)
            for k, field in enumerate(program.fields):
                at = (self.packet * len(program.fields) + k) * lanes
                self.known[field] = self.fields.load(at, lanes)
            for k, control in enumerate(program.controls):
                self.known[control] = self._control(k)
            self._assign(line for line in program.statements if line[0] in self._local)
            yield self.packet.equals(first)

    def _control(self, k: int) -> Value:
        def read(column: Value) -> Value:
            acting = column >= 0
            return acting.select(self.plan[self.offsets[k] + acting.select(column, 0)], 0.0)

        code = self.code
        if self.zonal[k]:
            return read(self.patch_columns[self.patch * len(self.zonal) + k])
        first, columns = self._columns(k)
        found = Cell(code, code.zeros(self.lanes))
        with code.when(first >= 0):
            found.value = self.plan.load(self.offsets[k] + first, self.lanes)
        with code.when(first.equals(SCATTERED)):
            found.value = code.vector([read(self.lane_columns[at]) for at in columns])
        return found.value

    def _add_to_plan(self, d_plan: Array, k: int, change: Value) -> None:
        first, columns = self._columns(k)
        with self.code.when(first >= 0):
            d_plan.add(self.offsets[k] + first, change)
        with self.code.when(first.equals(SCATTERED)):
            for lane, at in enumerate(columns):
                with self.code.when((column := self.lane_columns[at]) >= 0):
                    d_plan.add(self.offsets[k] + column, change.lane(lane))

    def _columns(self, k: int) -> tuple[Value, Sequence[Value]]:
        at = self.packet * len(self.zonal) + k
        return self.packet_columns[at], [at * self.lanes + lane for lane in range(self.lanes)]

    def _assign(self, statements: Iterable[Statement]) -> None:
        for symbol, value in statements:
            self.known[symbol] = self._value(value)

    def _value(self, node: sympy.Expr) -> Value:
        if node.is_Symbol:
            return self.known[node]
        if not node.args:
            return self.code.value(float(node))
        if node.is_Pow:
            return self._power(node)
        parts = [self._value(part) for part in node.args]
        if node.is_Add or node.is_Mul:
            return reduce(add if node.is_Add else mul, parts)
        if isinstance(node, Pick):
            index, picked = parts[0], parts[1]
            for k, option in enumerate(parts[2:], 1):
                picked = index.equals(float(k)).select(option, picked)
            return picked
        if isinstance(node, Below | AtMost):
            holds = parts[0] < parts[1] if isinstance(node, Below) else parts[0] <= parts[1]
            return holds.select(1.0, 0.0)
        if isinstance(node, Whole):
            return self.code.function("floor", parts[0])
        if isinstance(node, Remainder):
            return parts[0] - parts[1] * self.code.function("floor", parts[0] / parts[1])
        return self.code.function(node.func.__name__, parts[0])

    def _power(self, node: sympy.Pow) -> Value:
        """A power of an empty compartment is zero, so that S*I/N is zero where nobody lives."""
        base, exponent = self._value(node.base), node.exp
        empty = abs(base) <= EMPTY if node.base.free_symbols & self._guarded else None
        twice = 2 * float(exponent) if exponent.is_Number else 0.5
        if twice == int(twice) and 0 < abs(twice) <= 32:
            root, count = twice % 2, int(abs(twice if twice % 2 else twice / 2))
            factor = self.code.function("sqrt", base) if root else base
            factor = 1.0 / factor if twice < 0 else factor
            if empty is not None and (root or twice < 0):
                factor = empty.select(0.0, factor)
            return reduce(mul, [factor] * count)
        power = self._value(exponent)
        raised = self.code.function("pow", base, power)
        return empty.select(power.equals(0.0).select(1.0, 0.0), raised) if empty else raised
