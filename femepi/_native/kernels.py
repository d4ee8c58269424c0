"""The three fused kernels of a program's phase: its values, their tangent and their adjoint.

Each goes through one part's packets (see `packing`), and loops over the groups, so that its code
does not grow with them. No text of the user's reaches the code.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import lru_cache, reduce
from operator import add, mul

import sympy

from femepi._model.functions import EMPTY, AtMost, Below, Pick, Remainder, Whole
from femepi._model.operators import NODES, SITES, ZONES
from femepi._model.program import TIME, Batch, Program, Statement, varied
from femepi._native.compiler import Routine, assembled
from femepi._native.emitter import INT, LONG, Array, Cell, Emitter, Value

# In place of a packet's first column, when its columns in the plan do not simply follow on.
ABSENT, SCATTERED = -1, -2


@lru_cache(maxsize=256)
def kernel(program: Program, phase: int, kind: str, lanes: int, zonal: tuple[bool, ...]) -> Routine:
    """The `"values"`, `"tangent"` or `"adjoint"` kernel. `zonal` controls are even in each zone."""
    writer = Writer(program, phase, lanes, zonal)
    getattr(writer, kind)()
    return assembled(writer.code.finish())


@dataclass(frozen=True)
class _Port:
    """A batch's arrays. The changes are tangents or cotangents, as the kernel's kind has it."""

    batch: Batch
    operands: Array
    results: Array
    d_operands: Array
    d_results: Array
    scratch: Array


@dataclass(frozen=True, eq=False)
class _Target:
    """An array with a value for each of these symbols, wherever the layout has one."""

    layout: str
    symbols: Sequence[sympy.Symbol]
    array: Array
    scratch: Array
    adding: bool = False


_Totals = dict[_Target, list[Cell]]


class Writer:
    """`block`, `patch` and `packet` count each one's groups: block * groups + group, and so on."""

    def __init__(self, program: Program, phase: int, lanes: int, zonal: tuple[bool, ...]) -> None:
        self.program, self.phase, self.lanes, self.zonal = program, phase, lanes, zonal
        self.last, self.groups = phase == program.last, program.groups
        self._guarded = program.following(program.states)
        results = [symbol for batch in program.batches for symbol in batch.results]
        self._local = program.following(
            [*program.states, *program.controls, *program.fields, *program.grouped, *results]
        )

        code = self.code = Emitter()
        self.blocks, self.patches = code.take(2), code.take(2)
        self.packet_start, self.packet_patch = code.arrays(2, INT)
        self.weights, self.shares, self.fields, self.constants, self.plan = code.arrays(5)
        self.patch_columns, self.packet_columns, self.lane_columns = code.arrays(3, INT)
        (self._offsets,) = code.arrays(1, LONG)
        (times,) = code.arrays(1)
        self.counts = dict(zip((NODES, SITES), code.take(2), strict=True))  # blocks and packets
        self.ports = [_Port(batch, *code.arrays(5)) for batch in program.ports]
        self.reads = [port for port in self.ports if port.batch.phase < phase]
        self.writes = [port for port in self.ports if port.batch.phase == phase]
        self.scratch, self.state = code.arrays(2)

        places = zip(program.constants, program.places(program.constants), strict=False)
        self._constants = dict(places)
        self.known = {symbol: self.constants[at] for symbol, at in self._constants.items()}
        share = code.reals[0]  # of the step
        self._at(code.step, (1.0 - share) * times[code.step] + share * times[code.step + 1])
        self.way: Value | int = 0
        self.ways: Value | int = 1

    def values(self) -> None:
        """Rates at the nodes, the integral of each integrand over each patch, and operands."""
        rates, sums = self.code.arrays(2)
        targets = self._targets(rates, sums, [port.operands for port in self.writes])
        with self._summing(targets), self._blocks(targets) as totals, self._packets():
            for target in targets:
                for k, symbol in enumerate(target.symbols):
                    self._put(target, k, self._weight(target.layout) * self.known[symbol], totals)

    def adjoint(self) -> None:
        """Cotangents of the state, the plan and the results, from those of what `values` writes.

        The last phase runs first. It sets the cotangents, and the others add to them.
        """
        program, known, adding = self.program, self.known, not self.last
        d_rates, d_sums, d_state, d_plan, d_zonal = self.code.arrays(5)
        given = self._targets(d_rates, d_sums, [port.d_operands for port in self.writes])
        statements = program.adjoint(self.phase)
        idle = {symbol for symbol, value in statements if value == 0 and adding}
        by_zone = _Target(ZONES, program.controls, d_zonal, self.scratch, adding=True)
        targets = [_Target(NODES, program.states, d_state, self.scratch, adding)] + [
            _Target(port.batch.layout, port.batch.results, port.d_results, port.scratch, adding)
            for port in self.reads
        ]
        targets = [t for t in targets if not idle.issuperset(map(varied, t.symbols))]
        with self._summing([by_zone, *targets]), self._blocks(targets) as totals, self._packets():
            for source in given:
                for k, symbol in enumerate(source.symbols):
                    found = self._load(source.array, source.layout, len(source.symbols), k)
                    known[varied(symbol)] = self._weight(source.layout) * found
            self._assign(statements)
            for target in targets:
                for k, symbol in enumerate(target.symbols):
                    self._put(target, k, known[varied(symbol)], totals)
            for k, control in enumerate(program.controls):
                if varied(control) in idle:
                    continue
                if self.zonal[k]:
                    self._put(by_zone, k, known[varied(control)], totals)
                else:
                    self._add_to_plan(d_plan, k, known[varied(control)].spread(self.lanes))

    def tangent(self) -> None:
        """Changes of what `values` writes, in several directions at once.

        A direction's seed holds the changes of the free constants, then the stretch of the time
        since `reals[1]`.
        """
        program, known, code, free = self.program, self.known, self.code, self.program.free
        d_state, d_rates, d_sums, seeds = code.arrays(4)
        (self.ways,) = code.take(1)
        targets = self._targets(d_rates, d_sums, [port.d_operands for port in self.writes])
        sources = [(d_state, NODES, program.states)]
        sources += [(port.d_results, port.batch.layout, port.batch.results) for port in self.reads]
        with (
            self._summing(targets),
            self._blocks([]),
            self._packets() as first,
            code.loop(0, self.ways) as way,
        ):
            self.way = way
            known[varied(TIME)] = (known[TIME] - code.reals[1]) * seeds[way * (free + 1) + free]
            for k, constant in enumerate(program.constants[:free]):
                known[varied(constant)] = seeds[way * (free + 1) + k]
            for array, layout, symbols in sources:
                for k, symbol in enumerate(symbols):
                    known[varied(symbol)] = self._load(array, layout, len(symbols), k)
            self._assign(program.tangent(self.phase))
            for target in targets:
                for k, symbol in enumerate(target.symbols):
                    change = self._weight(target.layout) * known[varied(symbol)]
                    if target.layout == NODES:
                        at = self._place(NODES, len(target.symbols), k)
                        before = first.select(0.0, target.array.load(at, self.lanes))
                        target.array[at] = before + self._present(change)
                    else:
                        self._put(target, k, change, {})

    def _at(self, step: Value, time: Value) -> None:
        """Computes what is the same at every site."""
        count, lines = len(self.zonal), self.program.values(self.phase)
        self.offsets = [self._offsets[step * count + k] for k in range(count)]
        self.known[TIME] = time
        self._assign(line for line in lines if line[0] not in self._local)

    def _targets(self, rates: Array, sums: Array, operands: Sequence[Array]) -> list[_Target]:
        """What this phase writes, in the given arrays."""
        targets = [
            _Target(port.batch.layout, port.batch.operands, array, port.scratch)
            for port, array in zip(self.writes, operands, strict=True)
        ]
        if self.last:
            targets.append(_Target(NODES, self.program.rates, rates, self.scratch))
            targets.append(_Target(ZONES, self.program.integrands, sums, self.scratch))
        return targets

    def _weight(self, layout: str) -> Value | float:
        """Of a site, in a mean at its node or in an integral."""
        return {NODES: self.share, ZONES: self.weight}.get(layout, 1.0)

    def _place(self, layout: str, count: int, k: int, *, changes: bool = True) -> Value:
        """Where the k-th of `count` values is here. Only `changes` have a direction."""
        way, ways = (self.way, self.ways) if changes else (0, 1)
        if layout == ZONES:
            return (self.patch * ways + way) * count + k
        here = self.block if layout == NODES else self.packet
        return ((self.counts[layout] * self.groups * way + here) * count + k) * self.lanes

    def _load(
        self, array: Array, layout: str, count: int, k: int, *, changes: bool = True
    ) -> Value:
        at = self._place(layout, count, k, changes=changes)
        return array.load(at, 0 if layout == ZONES else self.lanes)

    def _put(self, target: _Target, k: int, value: Value, totals: _Totals) -> None:
        value = self._present(value)
        if target.layout == NODES:
            totals[target][k].value += value
            return
        at = self._place(target.layout, len(target.symbols), k)
        if target.layout == ZONES:
            target.scratch.add(at * self.lanes, value)
        elif target.adding:
            target.array.add(at, value)
        else:
            target.array[at] = value

    @contextmanager
    def _summing(self, targets: Sequence[_Target]) -> Iterator[None]:
        """Tallies are kept lane by lane, and added across the lanes once, at the end."""
        spans = {
            target: [p * self.groups * self.ways * len(target.symbols) for p in self.patches]
            for target in targets
            if target.layout == ZONES and target.symbols
        }
        for target, span in spans.items():
            with self.code.loop(*span) as k:
                target.scratch[k * self.lanes] = self.code.zeros(self.lanes)
        yield
        for target, span in spans.items():
            with self.code.loop(*span) as k:
                total = target.scratch.load(k * self.lanes, self.lanes).reduced()
                target.array[k] = target.array[k] + total if target.adding else total

    def _present(self, value: Value) -> Value:
        """Zero in the lanes that have no site, whatever was computed there."""
        return (self.weight > 0.0).select(value, 0.0)

    @contextmanager
    def _blocks(self, targets: Sequence[_Target]) -> Iterator[_Totals]:
        """Yields totals for the targets at the nodes, which are stored after each block."""
        code, states = self.code, self.program.states
        groups = code.loop(0, self.groups) if self.groups > 1 else nullcontext(0)
        with code.loop(*self.blocks) as self._block, groups as self.group:
            self.block = self._block * self.groups + self.group
            for symbol in self.program.constants:
                if symbol in self.program.grouped:
                    self.known[symbol] = self.constants[self._constants[symbol] + self.group]
            for k, state in enumerate(states):
                self.known[state] = self._load(self.state, NODES, len(states), k, changes=False)
            totals = {
                target: [Cell(code, code.zeros(self.lanes)) for _ in target.symbols]
                for target in targets
                if target.layout == NODES
            }
            yield totals
            for target, cells in totals.items():
                for k, total in enumerate(cells):
                    at = self._place(NODES, len(cells), k)
                    if target.adding:
                        target.array.add(at, total.value)
                    else:
                        target.array[at] = total.value

    @contextmanager
    def _packets(self) -> Iterator[Value]:
        """Goes through a block's packets, and yields whether this one is the first."""
        first = self.packet_start[self._block]
        with self.code.loop(first, self.packet_start[self._block + 1]) as packet:
            self._packet(packet)
            yield packet.equals(first)

    def _packet(self, packet: Value) -> None:
        """Computes the phase's statements."""
        program, lanes = self.program, self.lanes
        self.packet = packet * self.groups + self.group
        self.patch = self.packet_patch[packet] * self.groups + self.group
        self.weight = self.weights.load(packet * lanes, lanes)
        self.share = self.shares.load(packet * lanes, lanes)
        *places, columns = program.places(program.fields)
        for field, place in zip(program.fields, places, strict=True):
            at = packet * columns + place + (self.group if field in program.grouped else 0)
            self.known[field] = self.fields.load(at * lanes, lanes)
        for k, control in enumerate(program.controls):
            self.known[control] = self._control(k)
        # A tangent may use this phase's own results too. Loads that nothing uses cost nothing.
        for port in [*self.reads, *self.writes]:
            layout, results = port.batch.layout, port.batch.results
            for k, result in enumerate(results):
                found = self._load(port.results, layout, len(results), k, changes=False)
                self.known[result] = found
        self._assign(line for line in program.values(self.phase) if line[0] in self._local)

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
