"""Reading from a rate which compartments drive it, as the infectious drive incidence."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import sympy

from femepi._model.flows import Flow
from femepi._model.functions import AtMost, Below, Pick
from femepi._model.parse import names_in, symbols_in
from femepi._model.scope import Scope


class Drive(NamedTuple):
    """The compartments, other than a flow's source, that add to an expression.

    One that only scales it, as D does in `exp(-k*D)*I` or `I/(N - D)`, is no driver.
    """

    drivers: frozenset[str] = frozenset()
    vanishes: bool = False  # when every compartment but the source is empty


def drives(
    flows: Iterable[Flow], compartments: Collection[str], definitions: Mapping[str, sympy.Expr]
) -> dict[Flow, Drive]:
    """What drives each flow, through any definitions. The population size N drives nothing."""
    scope = Scope({name: value for name, value in definitions.items() if name != "N"}, {})
    varying = scope.following(compartments)
    scope = Scope({name: v for name, v in scope.definitions.items() if name in varying}, {})
    return {flow: _Reader(scope, flow, compartments).read(flow.rate) for flow in flows}


class _Reader:
    def __init__(self, scope: Scope, flow: Flow, compartments: Collection[str]) -> None:
        used = scope.reach([flow.rate])
        self._scope, self._others = scope, used.intersection(compartments) - {flow.source}
        self._named = {name: Drive(frozenset({name}), True) for name in self._others}
        self._emptied: dict[str, sympy.Expr] = dict.fromkeys(self._others, sympy.S.Zero)
        for name in filter(used.__contains__, scope.order):
            self._named[name] = self.read(value := scope.definitions[name])
            emptied = sympy.S.Zero if self._named[name].vanishes else self._when_empty(value)
            if emptied.is_Number:
                self._emptied[name] = emptied

    def read(self, node: sympy.Expr) -> Drive:
        if node.is_Symbol:
            return self._named.get(node.name, Drive())
        if not names_in(node) & self._named.keys() or isinstance(node, Below | AtMost):
            return Drive(vanishes=bool(node.is_zero) if node.is_Number else False)
        if node.is_Pow:
            return Drive() if node.exp.as_coeff_Mul()[0] < 0 else self.read(node.base)
        if isinstance(node, sympy.exp | sympy.cos | sympy.cosh):
            return Drive()
        terms = node.args[1:] if isinstance(node, Pick) else node.args
        parts = [self.read(term) for term in terms]
        if not (node.is_Add or isinstance(node, Pick | sympy.log)):
            needed = [part for part in parts if part.vanishes]
            return Drive(_all_drivers(needed or parts), bool(needed))
        vanishes = all(part.vanishes for part in parts)
        if not vanishes and self._when_empty(node).is_zero:  # as 1 - exp(-k*I) does
            return Drive(frozenset(self._scope.reach([node]) & self._others), True)
        adding = (p for p, term in zip(parts, terms, strict=True) if term.as_coeff_Mul()[0] > 0)
        return Drive(_all_drivers(adding), vanishes)

    def _when_empty(self, node: sympy.Expr) -> sympy.Expr:
        known = self._emptied
        try:
            return node.xreplace({s: known[s.name] for s in symbols_in(node) if s.name in known})
        except (ArithmeticError, TypeError, ValueError):
            return sympy.nan


def _all_drivers(parts: Iterable[Drive]) -> frozenset[str]:
    return frozenset().union(*(part.drivers for part in parts))
