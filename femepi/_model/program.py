"""What a kernel computes at one point, as straight-line code, and its two derivatives."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, chain

import numpy as np
import sympy

from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._base.names import shown
from femepi._model.operators import SITES, Applied, Nearby, length_term
from femepi._model.parse import symbols_in
from femepi._model.scope import LIFTED, Datum, Scope

Statement = tuple[sympy.Symbol, sympy.Expr]
TIME = sympy.Symbol("t")


def varied(symbol: sympy.Symbol) -> sympy.Symbol:
    """The symbol of a tangent or cotangent. The space keeps it apart from users' names."""
    return sympy.Symbol(f"d {symbol.name}")


@dataclass(frozen=True)
class Batch:
    """Operands that one phase of a program writes, for one map. Later phases read the results."""

    map: str
    layout: str
    phase: int
    operands: tuple[sympy.Symbol, ...]
    results: tuple[sympy.Symbol, ...] = ()
    settings: tuple[sympy.Expr, ...] = ()


@dataclass(frozen=True)
class Program:
    """Rates and integrands as functions of states, controls, time, constants and fields.

    Derivatives go statement by statement, so their size stays in proportion to the model's.
    Operators cut the statements into phases, and the last phase gives the rates, integrands and
    outputs. Every statement holds in each group.
    """

    states: tuple[sympy.Symbol, ...]
    controls: tuple[sympy.Symbol, ...]
    constants: tuple[sympy.Symbol, ...]  # one value for the domain; the `free` ones come first
    fields: tuple[sympy.Symbol, ...]  # one value for each site
    free: int
    statements: tuple[Statement, ...]
    rates: tuple[sympy.Symbol, ...]
    integrands: tuple[sympy.Symbol, ...]
    outputs: tuple[sympy.Symbol, ...] = ()  # kept at the sites
    batches: tuple[Batch, ...] = ()
    groups: int = 1
    grouped: frozenset[sympy.Symbol] = frozenset()  # constants and fields stored for each group

    def __hash__(self) -> int:
        """Cheap, as kernels are looked up by their program."""
        return hash((len(self.statements), self.statements[-1:], self.constants))

    @property
    def width(self) -> int:
        """The columns of a state: group by group, and within a group state by state."""
        return self.groups * len(self.states)

    @cached_property
    def last(self) -> int:
        """The last phase."""
        return max((batch.phase + 1 for batch in self.batches), default=0)

    @cached_property
    def ports(self) -> tuple[Batch, ...]:
        """The batches, and then the outputs as one that no map follows."""
        kept = [Batch("", SITES, self.last, self.outputs)] if self.outputs else []
        return (*self.batches, *kept)

    def places(self, inputs: Sequence[sympy.Symbol]) -> list[int]:
        """Where each of the constants, or of the fields, starts in its array; and then the end."""
        return [0, *accumulate(self.groups if symbol in self.grouped else 1 for symbol in inputs)]

    def following(self, inputs: Collection[sympy.Symbol]) -> set[sympy.Symbol]:
        """These symbols and all that are computed from them."""
        found = set(inputs)
        for symbol, value in self.statements:
            if symbols_in(value) & found:
                found.add(symbol)
        return found

    def written(self, phase: int) -> list[sympy.Symbol]:
        operands = [s for port in self.ports if port.phase == phase for s in port.operands]
        return [*self.rates, *self.integrands, *operands] if phase == self.last else operands

    def values(self, phase: int) -> list[Statement]:
        """The statements of a phase. It computes again what it shares with earlier ones."""
        needed, kept = set(self.written(phase)), []
        for symbol, value in reversed(self.statements):
            if symbol in needed and not isinstance(value, Applied):
                needed |= symbols_in(value)
                kept.append((symbol, value))
        return kept[::-1]

    def tangent(self, phase: int) -> list[Statement]:
        """Changes of what a phase writes, from those of its inputs other than controls."""
        active = self.following([*self.states, *self.constants[: self.free], TIME])
        lengths = {
            node.operand: (result, node)
            for result, node in self.statements
            if isinstance(node, Applied) and active.intersection(node.args[2:])
        }
        statements = []
        for symbol, value in self.values(phase):
            terms = [slope * varied(source) for source, slope in _partials(value, active)]
            if symbol in lengths:
                result, node = lengths[symbol]
                terms.append(varied(node.args[2]) * length_term(node, result))
            statements.append((varied(symbol), sympy.Add(*terms)))
        return statements

    def adjoint(self, phase: int) -> list[Statement]:
        """Cotangents of the states, controls and results, from those of what a phase writes."""
        results = [s for batch in self.batches if batch.phase < phase for s in batch.results]
        inputs = [*self.states, *self.controls, *results]
        active, given = self.following(inputs), set(self.written(phase))
        terms: dict[sympy.Symbol, list[sympy.Expr]] = {symbol: [] for symbol in active}
        statements = []
        for symbol, value in reversed(self.values(phase)):
            if symbol in active and symbol not in given:
                statements.append((varied(symbol), sympy.Add(*terms[symbol])))
            for source, slope in _partials(value, active):
                terms[source].append(slope * varied(symbol))
        return statements + [(varied(symbol), sympy.Add(*terms[symbol])) for symbol in inputs]


def derivative(expression: sympy.Expr, name: str) -> sympy.Expr:
    slope = expression.diff(sympy.Symbol(name))
    # SymPy writes the slope of I**p as p*I**p/I, which loses its value at I = 0.
    named_power = any(not power.exp.is_Number for power in slope.atoms(sympy.Pow))
    return sympy.powsimp(slope, combine="exp") if named_power else slope


def _partials(value: sympy.Expr, active: set[sympy.Symbol]) -> list[Statement]:
    sources = sorted(symbols_in(value) & active, key=lambda symbol: symbol.name)
    return [(source, derivative(value, source.name)) for source in sources]


def build_program(
    scope: Scope,
    *,
    states: Sequence[str],
    controls: Sequence[str],
    rates: Sequence[sympy.Expr],
    integrands: Sequence[sympy.Expr],
    free: Sequence[str],
    bound: Mapping[str, float],
    outputs: Sequence[sympy.Expr] = (),
    groups: int = 1,
) -> tuple[Program, Floats, list[Floats]]:
    """The program, the values of its constants, and its fields, as `Program.places` lays them out.

    Whatever is fixed for the whole run is evaluated here, so one kernel serves all its values.
    `free` parameters stay variables, and can be differentiated. `bound` overrides values.
    """
    given = {"rate": rates, "integrand": integrands, "output": outputs}
    ends = [tuple(sympy.Symbol(f"{w} {k}") for k in range(len(of))) for w, of in given.items()]
    written, (scope, plain) = scope, scope.lifted([*rates, *integrands, *outputs])
    moving, needed = scope.following([*states, *controls, *free, TIME.name]), scope.reach(plain)
    statements = [
        (sympy.Symbol(name), scope.definitions[name])
        for name in scope.order
        if name in needed and name in moving and name not in free
    ]
    statements += zip(chain(*ends), plain, strict=True)
    _check_lengths(written, [*rates, *integrands, *outputs], [*states, *controls, TIME.name])
    statements, batches = _in_batches(statements, scope)

    parts = [p for _, v in statements for p in (v.args[1:] if isinstance(v, Applied) else [v])]
    used = {symbol.name for part in parts for symbol in symbols_in(part)}
    computed = moving | {symbol.name for symbol, _ in statements}
    inputs = [sympy.Symbol(name) for name in [*free, *sorted(used - computed)]]
    known = scope.values(inputs, bound) | {
        n: written.evaluate(sympy.Symbol(n), bound) for n in free
    }
    for symbol in inputs:
        if not np.isfinite(known[symbol.name]).all():
            what = "an operator's argument" if symbol.name.startswith(LIFTED) else symbol.name
            raise InputError(
                f"{what} is not finite everywhere. Look in its definition for a division "
                "by zero, or a root or logarithm of a negative number."
            )
    if any(np.ndim(known[name]) for name in free):
        raise InputError(f"each of {list(free)} must be a single number.")
    shapes = {symbol: np.shape(known[symbol.name]) for symbol in inputs}
    constants = tuple(symbol for symbol in inputs if shapes[symbol] in ((), (groups, 1)))
    program = Program(
        states=tuple(map(sympy.Symbol, states)),
        controls=tuple(map(sympy.Symbol, controls)),
        constants=constants,
        fields=tuple(symbol for symbol in inputs if symbol not in constants),
        free=len(free),
        statements=tuple(statements),
        rates=ends[0],
        integrands=ends[1],
        outputs=ends[2],
        batches=batches,
        groups=groups,
        grouped=frozenset(symbol for symbol in inputs if len(shapes[symbol]) == 2),
    )
    values = np.array([v for symbol in constants for v in np.ravel(known[symbol.name])], float)
    return program, values, [row for s in program.fields for row in np.atleast_2d(known[s.name])]


def maps_of(program: Program, scope: Scope, bound: Mapping[str, float]) -> tuple[Datum, ...]:
    """The map of each batch, for these values of the parameters."""
    return tuple(
        scope.data[batch.map].at(*(scope.evaluate(value, bound) for value in batch.settings))
        for batch in program.batches
    )


def _check_lengths(scope: Scope, used: Sequence[sympy.Expr], changing: Collection[str]) -> None:
    for node in scope.operators(used):
        if isinstance(node, Nearby) and scope.reach(node.args[1:]).intersection(changing):
            raise InputError(
                f"the length in {shown(str(node))} must not change during a run. Use a number or "
                "a parameter, or weigh two fixed lengths: a*nearby(I, 2) + (1 - a)*nearby(I, 20)."
            )


def _in_batches(
    statements: Sequence[Statement], scope: Scope
) -> tuple[list[Statement], tuple[Batch, ...]]:
    """Operators that have one map and wait for equally many others are applied together."""
    depths: dict[sympy.Symbol, int] = {}
    found: dict[tuple, list[tuple[sympy.Symbol, sympy.Symbol]]] = {}
    rewritten = []
    for symbol, value in statements:
        depths[symbol] = depth = max((depths.get(s, 0) for s in symbols_in(value)), default=0)
        if isinstance(value, Applied):
            operand = sympy.Symbol(f"operand of {symbol.name}")
            key = (depth, value.args[0].name, value.args[2:])
            found.setdefault(key, []).append((operand, symbol))
            rewritten += [(operand, value.operand), (symbol, value.of(operand))]
            depths[symbol] += 1
        else:
            rewritten.append((symbol, value))
    batches = []
    for (phase, name, lengths), pairs in found.items():
        operands, results = zip(*pairs, strict=True)
        settings = tuple(_as_written(length, scope) for length in lengths)
        batches.append(Batch(name, scope.data[name].layout, phase, operands, results, settings))
    return rewritten, tuple(batches)


def _as_written(symbol: sympy.Symbol, scope: Scope) -> sympy.Expr:
    return scope.definitions[symbol.name] if symbol.name.startswith(LIFTED) else symbol
