"""What a kernel computes at one point, as straight-line code, and its two derivatives."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._model.parse import symbols_in
from femepi._model.scope import Scope

Statement = tuple[sympy.Symbol, sympy.Expr]
TIME = sympy.Symbol("t")


def varied(symbol: sympy.Symbol) -> sympy.Symbol:
    """The symbol of a tangent or cotangent. The space keeps it apart from users' names."""
    return sympy.Symbol(f"d {symbol.name}")


@dataclass(frozen=True)
class Program:
    """Rates and integrands as functions of states, controls, time, constants and fields.

    Derivatives go statement by statement, so their size stays in proportion to the model's.
    """

    states: tuple[sympy.Symbol, ...]
    controls: tuple[sympy.Symbol, ...]
    constants: tuple[sympy.Symbol, ...]  # one value for the domain; the `free` ones come first
    fields: tuple[sympy.Symbol, ...]  # one value for each site
    free: int
    statements: tuple[Statement, ...]
    rates: tuple[sympy.Symbol, ...]
    integrands: tuple[sympy.Symbol, ...]

    def following(self, inputs: Collection[sympy.Symbol]) -> set[sympy.Symbol]:
        """These symbols and all that are computed from them."""
        found = set(inputs)
        for symbol, value in self.statements:
            if symbols_in(value) & found:
                found.add(symbol)
        return found

    def tangent(self) -> list[Statement]:
        """Changes of the outputs, from changes of the states, the free constants and time."""
        active = self.following([*self.states, *self.constants[: self.free], TIME])
        return [
            (varied(symbol), sympy.Add(*(d * varied(s) for s, d in _partials(value, active))))
            for symbol, value in self.statements
        ]

    def adjoint(self) -> list[Statement]:
        """Cotangents of the states and controls, from those of the outputs."""
        inputs = [*self.states, *self.controls]
        active = self.following(inputs)
        given = {*self.rates, *self.integrands}
        terms: dict[sympy.Symbol, list[sympy.Expr]] = {symbol: [] for symbol in active}
        statements = []
        for symbol, value in reversed(self.statements):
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
) -> tuple[Program, Floats, list[Floats]]:
    """The program, the values of its constants, and its fields.

    Whatever is fixed for the whole run is evaluated here, so one kernel serves all its values.
    `free` parameters stay variables, and can be differentiated. `bound` overrides values.
    """
    moving = scope.following([*states, *controls, *free, TIME.name])
    needed = scope.reach([*rates, *integrands])
    statements = [
        (sympy.Symbol(name), scope.definitions[name])
        for name in scope.order
        if name in needed and name in moving and name not in free
    ]
    rate_symbols = tuple(sympy.Symbol(f"rate {k}") for k in range(len(rates)))
    integrand_symbols = tuple(sympy.Symbol(f"integrand {k}") for k in range(len(integrands)))
    statements += zip(rate_symbols + integrand_symbols, [*rates, *integrands], strict=True)

    used = {symbol.name for _, value in statements for symbol in symbols_in(value)}
    inputs = [sympy.Symbol(name) for name in [*free, *sorted(used - moving)]]
    known = scope.values(inputs, bound)
    for symbol in inputs:
        if not np.isfinite(known[symbol.name]).all():
            raise InputError(
                f"{symbol.name} is not finite everywhere. Look in its definition for a division "
                "by zero, or a root or logarithm of a negative number."
            )
    constants = tuple(symbol for symbol in inputs if np.ndim(known[symbol.name]) == 0)
    fields = tuple(symbol for symbol in inputs if symbol not in constants)
    if constants[: len(free)] != tuple(inputs[: len(free)]):
        raise InputError(f"each of {list(free)} must be a single number.")
    program = Program(
        states=tuple(map(sympy.Symbol, states)),
        controls=tuple(map(sympy.Symbol, controls)),
        constants=constants,
        fields=fields,
        free=len(free),
        statements=tuple(statements),
        rates=rate_symbols,
        integrands=integrand_symbols,
    )
    values = np.array([known[symbol.name] for symbol in constants], dtype=float)
    return program, values, [known[symbol.name] for symbol in fields]
