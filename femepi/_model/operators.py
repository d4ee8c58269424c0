"""Operators in expressions: linear maps between places or groups, which no single site can compute.

Each is spelled out in terms of `Applied`, whose first argument names a map in a scope's data. A map
has a `layout`, and is called with values that broadcast to (groups, sites) and then its settings.
The spaces in the maps' names keep them apart from users' names.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import ClassVar

import sympy
from sympy.printing.printer import Printer

from femepi._model.functions import Below, Pick

# Where a map takes its operand and gives its result: means at the nodes, integrals over zones
# (and one result for each zone), or values at the sites.
NODES, ZONES, SITES = "nodes", "zones", "sites"

NEARBY, OVERALL, TOTAL = "map nearby", "map overall", "map total"
ARRIVING, VISITING = "map arriving", "map visiting"
SHARE = "commuting share"
AWAY = "commuters per resident"
HOMES = "residents in region"  # a density that integrates to 1 over each region


class Operator(sympy.Function):
    word: ClassVar[str]
    usage: ClassVar[str]  # an example of a call
    position: ClassVar[int] = 0  # of the operand

    @classmethod
    def eval(cls, *args: sympy.Expr) -> sympy.Expr | None:
        return sympy.S.Zero if args[cls.position] == 0 else None

    @property
    def operand(self) -> sympy.Expr:
        return self.args[self.position]

    def of(self, operand: sympy.Expr) -> sympy.Expr:
        """The same operator on another operand."""
        return self.func(*self.args[: self.position], operand, *self.args[self.position + 1 :])

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        """For a change that is the same at every place and in every group."""
        return self.of(self.operand.diff(symbol))

    def _sympystr(self, printer: Printer) -> str:
        return f"{self.word}({', '.join(map(printer._print, self.args))})"


class Nearby(Operator):
    word, usage = "nearby", "nearby(I, 5)"


class Overall(Operator):
    word, usage = "overall", "overall(I)"


class Present(Operator):
    word, usage = "present", "present(I)"


class Visited(Operator):
    word, usage = "visited", "visited(I/N)"


class Total(Operator):
    word, usage = "total", "total(I)"


class Mix(Operator):
    word, usage, position = "mix", "mix(contacts, I/N)", 1


class Applied(Operator):
    """`Applied(map, operand)`, and then the length if the map is `NEARBY`."""

    word, position = "applied", 1


OPERATORS = {kind.word: kind for kind in (Nearby, Overall, Present, Visited, Mix, Total)}


@lru_cache(maxsize=16384)
def operators_in(expression: sympy.Expr) -> frozenset[Operator]:
    return frozenset(expression.atoms(Operator))


def commutes(expression: sympy.Expr) -> bool:
    return any(isinstance(node, Present | Visited) for node in operators_in(expression))


def spelled_out(
    node: Operator,
    name: Callable[[sympy.Expr], sympy.Expr],
    matrices: Callable[[sympy.Expr], dict[sympy.Symbol, sympy.Expr]],
) -> sympy.Expr:
    """In terms of symbols that `name` hands out. `matrices` splits a sum of matrices into terms."""

    def applied(key: str, operand: sympy.Expr, *settings: sympy.Expr) -> sympy.Expr:
        return name(Applied(sympy.Symbol(key), name(operand), *map(name, settings)))

    e = name(node.operand)
    if isinstance(node, Applied):
        return applied(node.args[0].name, e, *node.args[2:])
    if isinstance(node, Mix):
        terms = matrices(node.args[0]).items()
        return sympy.Add(*(name(factor) * applied(matrix.name, e) for matrix, factor in terms))
    if isinstance(node, Present | Visited):
        share, away, homes = map(sympy.Symbol, (SHARE, AWAY, HOMES))
        if isinstance(node, Present):
            return (1 - share * away) * e + homes * applied(ARRIVING, share * e)
        return (1 - share * away) * e + share * applied(VISITING, homes * e)
    return applied({Nearby: NEARBY, Overall: OVERALL, Total: TOTAL}[node.func], e, *node.args[1:])


def length_term(applied: Applied, result: sympy.Expr) -> sympy.Expr:
    """What a change of the length adds to the change of `nearby`'s operand, for each km.

    From z - L² Δz = e, dz - L² Δdz = de + 2 dL (z - e) / L.
    """
    length = applied.args[2]
    return Pick(Below(0, length), 0, 2 * (result - applied.operand) / length)
