"""Named expressions and data, evaluated with NumPy."""

import math
import operator
from collections.abc import Collection, Iterable, Mapping
from functools import lru_cache, reduce
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import sympy

from femepi._base.errors import InputError
from femepi._model.functions import EMPTY, AtMost, Below, Pick, Remainder, Whole
from femepi._model.parse import names_in

Value = Any  # a float or an array of them


class Scope:
    """Definitions that may refer to one another, to `data` and to names bound later.

    `states` are the names in which division by zero gives zero, as it does in the kernels.
    """

    def __init__(
        self,
        definitions: Mapping[str, sympy.Expr],
        data: Mapping[str, Value],
        states: Collection[str] = (),
    ) -> None:
        self.definitions = dict(definitions)
        self.data = {"pi": math.pi, **data}
        self.states = frozenset(states)
        self._uses = {name: names_in(value) for name, value in self.definitions.items()}
        try:
            graph = {name: sorted(uses) for name, uses in self._uses.items()}
            order = TopologicalSorter(graph).static_order()
            self.order = [name for name in order if name in self.definitions]
        except CycleError as error:
            loop = " -> ".join(reversed(error.args[1]))
            raise InputError(
                f"these definitions go round in a circle: {loop}. Give one of them a value."
            ) from None

    def reach(self, expressions: Iterable[sympy.Expr]) -> set[str]:
        """Every name that the expressions use, directly or through definitions."""
        found = set().union(*map(names_in, expressions))
        for name in reversed(self.order):
            if name in found:
                found |= self._uses[name]
        return found

    def following(self, names: Iterable[str]) -> set[str]:
        """These names and every definition that depends on one of them."""
        found = set(names)
        for name in self.order:
            if self._uses[name] & found:
                found.add(name)
        return found

    def values(self, expressions: Iterable[sympy.Expr], bound: Mapping[str, Value]) -> dict:
        """Everything the expressions need. `bound` overrides data and definitions alike."""
        needed = self.reach(expressions)
        known = {**self.data, **bound}
        guarded = self.following(self.states)
        with np.errstate(all="ignore"):
            for name in self.order:
                if name in needed and name not in bound:
                    known[name] = _evaluate(self.definitions[name], known, guarded)
        return known

    def evaluate(self, expression: sympy.Expr, bound: Mapping[str, Value] | None = None) -> Value:
        known = self.values([expression], bound or {})
        with np.errstate(all="ignore"):
            return _evaluate(expression, known, self.following(self.states))

    def slope(
        self, expression: sympy.Expr, name: str, bound: Mapping[str, Value] | None = None
    ) -> Value:
        """The derivative of `expression` in `name`, by the chain rule through the definitions."""
        bound = bound or {}
        path = self.following([name]) & self.reach([expression])
        if not path:
            return 0.0
        known = self.values([expression], bound)
        guarded = self.following(self.states)
        slopes: dict[str, Value] = {name: 1.0}

        def chain(outer: sympy.Expr) -> Value:
            return sum(
                _evaluate(_partial(outer, inner), known, guarded) * slopes[inner]
                for inner in sorted(names_in(outer) & slopes.keys())
            )

        with np.errstate(all="ignore"):
            for step in self.order:
                if step in path and step != name and step not in bound:
                    slopes[step] = chain(self.definitions[step])
            return chain(expression)


@lru_cache(maxsize=4096)
def _partial(expression: sympy.Expr, name: str) -> sympy.Expr:
    return expression.diff(sympy.Symbol(name))


def _evaluate(node: sympy.Expr, known: Mapping[str, Value], guarded: set[str]) -> Value:
    if node.is_Symbol:
        return known[node.name]
    if not node.args:
        return np.float64(float(node))
    parts = [_evaluate(part, known, guarded) for part in node.args]
    if node.is_Add or node.is_Mul:
        return reduce(operator.add if node.is_Add else operator.mul, parts)
    if node.is_Pow:
        power = np.power(*parts)
        if names_in(node.base) & guarded:
            return np.where(np.abs(parts[0]) <= EMPTY, np.equal(parts[1], 0), power)
        return power
    if isinstance(node, Pick):
        return np.select([np.equal(parts[0], k) for k in range(len(parts) - 1)], parts[1:])
    if isinstance(node, Below | AtMost):
        return 1.0 * (np.less if isinstance(node, Below) else np.less_equal)(*parts)
    if isinstance(node, Whole):
        return np.floor(parts[0])
    if isinstance(node, Remainder):
        return parts[0] - parts[1] * np.floor(np.divide(*parts))
    return getattr(np, node.func.__name__)(*parts)
