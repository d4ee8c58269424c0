"""Named expressions and data, evaluated with NumPy."""

import math
import operator
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property, lru_cache, reduce
from graphlib import CycleError, TopologicalSorter
from itertools import count
from typing import Any

import numpy as np
import sympy

from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._base.names import shown
from femepi._model.courses import Given
from femepi._model.functions import EMPTY, AtMost, Below, Pick, Remainder, Value, Whole
from femepi._model.operators import (
    AWAY,
    SHARE,
    SITES,
    Applied,
    Operator,
    commutes,
    length_term,
    operators_in,
    spelled_out,
)
from femepi._model.parse import names_in

Datum = Any  # a `Value` or a linear map: only the SymPy expression that names it tells which
Known = Mapping[str, Datum]
LIFTED = "lifted "  # starts the names of operators and of their arguments


class Scope:
    """Definitions that may refer to one another, to `data` and to names bound later.

    `states` are the names in which division by zero gives zero, as it does in the kernels.
    Operators find their maps in `data`.
    """

    def __init__(
        self,
        definitions: Mapping[str, sympy.Expr],
        data: Mapping[str, Datum],
        states: Collection[str] = (),
    ) -> None:
        self.definitions = dict(definitions)
        self.data = {"pi": math.pi, **data}
        self.states = frozenset(states)
        self._uses = {name: _needs(value) for name, value in self.definitions.items()}
        self._local = not any(map(operators_in, self.definitions.values()))
        self._lifted: dict[tuple, tuple[Scope, list[sympy.Expr]]] = {}
        try:
            order = _in_order(tuple(self._uses.items()))
            self.order = [name for name in order if name in self.definitions]
        except CycleError as error:
            loop = " -> ".join(reversed(error.args[1]))
            raise InputError(
                f"these definitions go round in a circle: {loop}. Give one of them a value."
            ) from None

    def reach(self, expressions: Iterable[sympy.Expr]) -> set[str]:
        """Every name that the expressions use, directly or through definitions."""
        found = set().union(*map(_needs, expressions))
        pending = found & self._uses.keys()
        while pending:
            new = self._uses[pending.pop()] - found
            found |= new
            pending |= new & self._uses.keys()
        return found

    def following(self, names: Iterable[str]) -> set[str]:
        """These names and every definition that depends on one of them."""
        found = set(names)
        for name in self.order:
            if not self._uses[name].isdisjoint(found):
                found.add(name)
        return found

    @cached_property
    def guarded(self) -> set[str]:
        """The names that follow the states."""
        return self.following(self.states)

    def operators(self, expressions: Collection[sympy.Expr]) -> set[Operator]:
        """Those that the expressions use, directly or through definitions."""
        used = () if self._local else self.reach(expressions) & self.definitions.keys()
        named = [self.definitions[name] for name in used]
        return set().union(*map(operators_in, [*expressions, *named]))

    def lifted(self, expressions: Sequence[sympy.Expr]) -> tuple["Scope", list[sympy.Expr]]:
        """The same, in a scope where each operator is a definition: a map `Applied` to a name."""
        if self._local and not any(map(operators_in, expressions)):
            return self, list(expressions)
        if (key := tuple(expressions)) not in self._lifted:
            if not self.operators(key):
                return self, list(key)
            lifter, needed = _Lifter(self), self.reach(key)
            plain = {n: lifter.plain(self.definitions[n]) for n in self.order if n in needed}
            results = list(map(lifter.plain, key))
            named = {symbol.name: value for value, symbol in lifter.named.items()}
            self._lifted[key] = Scope(plain | named, self.data, self.states), results
        return self._lifted[key]

    def matrix_terms(self, written: sympy.Expr) -> dict[sympy.Symbol, sympy.Expr]:
        """The factor of each matrix in a sum of them."""
        named = {n for n, value in self.data.items() if getattr(value, "layout", "") == SITES}
        total, following = written, self.following(named)
        for name in reversed(self.order):
            if name in following and name in names_in(total):
                total = total.xreplace({sympy.Symbol(name): self.definitions[name]})
        matrices = list(map(sympy.Symbol, sorted(names_in(total) & named)))
        terms = {matrix: total.diff(matrix) for matrix in matrices}
        linear = not any(names_in(factor) & named for factor in terms.values())
        rest = total.xreplace(dict.fromkeys(matrices, sympy.S.Zero)) if linear else total
        if not terms or not _vanishes(rest):
            raise InputError(
                f"mix needs a matrix of contacts between groups first, or a sum of multiples of "
                f"such matrices, not {shown(str(written))}. Give one as a parameter, such as "
                "contacts = { age = [[9, 4], [2, 7]] }."
            )
        return terms

    def frozen(
        self, expressions: Sequence[sympy.Expr], bound: Mapping[str, Value]
    ) -> tuple["Scope", list[sympy.Expr]]:
        """The same with what acts at a distance as data, so that any site can be taken alone."""
        scope, plain = self.lifted(expressions)
        local = {
            name: value
            for name, value in scope.definitions.items()
            if not isinstance(value, Applied) or self.data[value.args[0].name].layout == SITES
        }
        results = scope.definitions.keys() - local.keys()
        known = _values(scope, map(sympy.Symbol, results), bound)
        guarded = self.states | (results & scope.guarded)
        return Scope(local, self.data | {name: known[name] for name in results}, guarded), plain

    def values(self, expressions: Iterable[sympy.Expr], bound: Mapping[str, Value]) -> dict:
        """Everything the expressions need. `bound` overrides data and definitions alike."""
        scope, plain = self.lifted(list(expressions))
        return _values(scope, plain, bound)

    def evaluate(self, expression: sympy.Expr, bound: Mapping[str, Value] | None = None) -> Floats:
        """A constant comes as a scalar, which broadcasts as an array does."""
        if expression.is_Number:
            return _evaluate(expression, {}, set())
        scope, (plain,) = self.lifted([expression])
        known = _values(scope, [plain], bound or {})
        with np.errstate(all="ignore"):
            return _evaluate(plain, known, scope.guarded)

    def slope(
        self, expression: sympy.Expr, name: str, bound: Mapping[str, Value] | None = None
    ) -> Value:
        """The derivative of `expression` in `name`, by the chain rule through the definitions.

        Inside an operator, `name` changes alike at every place and in every group.
        """
        return self.linearised(expression, name, bound or {})(1.0)

    def linearised(
        self, expression: sympy.Expr, name: str, bound: Mapping[str, Value]
    ) -> Callable[[Value], Value]:
        """The change of `expression` as a function of a small change of `name`."""
        scope, (plain,) = self.lifted([expression])
        return _linearised(scope, plain, name, bound)


def _values(scope: Scope, expressions: Iterable[sympy.Expr], bound: Mapping[str, Value]) -> dict:
    needed = scope.reach(expressions)
    known = {**scope.data, **bound}
    guarded = scope.guarded
    with np.errstate(all="ignore"):
        for name in scope.order:
            if name in needed and name not in bound:
                known[name] = _evaluate(scope.definitions[name], known, guarded)
    return known


def _linearised(
    scope: Scope, expression: sympy.Expr, name: str, bound: Mapping[str, Value]
) -> Callable[[Value], Value]:
    if name not in (reached := scope.reach([expression])):
        return lambda change: 0.0
    path = scope.following([name]) & reached
    guarded = scope.guarded
    steps = {
        step: scope.definitions[step]
        for step in scope.order
        if step in path and step != name and step not in bound
    }
    moved = {name, *steps}

    def partials(step: str, node: sympy.Expr) -> dict[str, sympy.Expr]:
        if isinstance(node, Applied):
            slopes = {node.operand.name: sympy.S.One}
            for length in node.args[2:]:
                slopes[length.name] = slopes.get(length.name, 0) + length_term(
                    node, sympy.Symbol(step)
                )
        else:
            slopes = {inner: _partial(node, inner) for inner in sorted(moved & names_in(node))}
        return {n: slope for n, slope in slopes.items() if n in moved}

    written = {step: partials(step, node) for step, node in (steps | {"": expression}).items()}
    # The slopes of a sum of flows need none of the flows' values.
    needed = [slope for own in written.values() for slope in own.values()]
    needed += [part for node in steps.values() if isinstance(node, Applied) for part in node.args]
    known = _values(scope, needed, bound)
    with np.errstate(all="ignore"):
        chain = {
            step: {n: _evaluate(slope, known, guarded) for n, slope in own.items()}
            for step, own in written.items()
        }

    @np.errstate(all="ignore")
    def changed(change: Value) -> Value:
        changes = {name: change}
        for step, slopes in chain.items():
            changes[step] = sum(slope * changes[inner] for inner, slope in slopes.items())
            if isinstance(node := steps.get(step), Applied):
                linear, _, *settings = (known[part.name] for part in node.args)
                changes[step] = linear(changes[step], *settings)
        return changes[""]

    return changed


class _Lifter:
    """Gives names to operators and their arguments."""

    def __init__(self, scope: Scope) -> None:
        self.named: dict[sympy.Expr, sympy.Symbol] = {}
        self._scope, taken = scope, scope.definitions.keys() | scope.data.keys()
        self._names = (name for k in count() if (name := f"{LIFTED}{k}") not in taken)

    def plain(self, expression: sympy.Expr) -> sympy.Expr:
        if not operators_in(expression):
            return expression
        if isinstance(expression, Operator):
            if commutes(expression) and SHARE not in self._scope.definitions:
                raise InputError(
                    f"{shown(str(expression))} needs to know who commutes where. Add [commuting] "
                    "to the study, with a table or gravity, and a share."
                )
            if commutes(expression) and AWAY not in self._scope.data:
                raise InputError(
                    f"{shown(str(expression))} cannot stand in an initial value or in a fixed "
                    "movement, as commuting depends on where people live. Use it in a flow."
                )
            return spelled_out(expression, self._name, self._scope.matrix_terms)
        return expression.func(*map(self.plain, expression.args))

    def _name(self, value: sympy.Expr) -> sympy.Expr:
        if not (isinstance(value, Applied) and all(part.is_Symbol for part in value.args)):
            value = self.plain(value)
        if value.is_Symbol:
            return value
        if value not in self.named:
            self.named[value] = sympy.Symbol(next(self._names))
        return self.named[value]


def _vanishes(node: sympy.Expr) -> bool:
    if isinstance(node, Pick) or node.is_Add:
        return all(map(_vanishes, node.args[isinstance(node, Pick) :]))
    return any(map(_vanishes, node.args)) if node.is_Mul else node == 0


@lru_cache(maxsize=16384)
def _needs(expression: sympy.Expr) -> frozenset[str]:
    return frozenset(names_in(expression) | ({SHARE} if commutes(expression) else set()))


@lru_cache(maxsize=256)
def _in_order(graph: tuple[tuple[str, frozenset[str]], ...]) -> tuple[str, ...]:
    return tuple(TopologicalSorter({name: sorted(uses) for name, uses in graph}).static_order())


@lru_cache(maxsize=4096)
def _partial(expression: sympy.Expr, name: str) -> sympy.Expr:
    return expression.diff(sympy.Symbol(name))


def _evaluate(node: sympy.Expr, known: Known, guarded: set[str]) -> Datum:
    return _evaluator(node)(known, guarded)


@lru_cache(maxsize=16384)
def _evaluator(node: sympy.Expr) -> Callable[[Known, set[str]], Datum]:
    """Asking SymPy what a node is takes longer than the arithmetic, so it is asked once."""
    if node.is_Symbol:
        name = node.name
        return lambda known, guarded: known[name]
    if not node.args:
        number = np.float64(float(node))
        return lambda known, guarded: number
    parts = list(map(_evaluator, node.args))
    if not node.is_Pow:
        apply = _operation(node)
        return lambda known, guarded: apply(*[part(known, guarded) for part in parts])
    names = _needs(node.base)

    def power(known: Known, guarded: set[str]) -> Datum:
        base, exponent = (part(known, guarded) for part in parts)
        if names.isdisjoint(guarded):
            return np.power(base, exponent)
        return np.where(np.abs(base) <= EMPTY, np.equal(exponent, 0), np.power(base, exponent))

    return power


def _operation(node: sympy.Expr) -> Callable[..., Datum]:
    if node.is_Add or node.is_Mul:
        join = operator.add if node.is_Add else operator.mul
        return lambda *parts: reduce(join, parts)
    if isinstance(node, Applied):
        return operator.call
    if isinstance(node, Given):
        return lambda column, time: node.course.at(time, column)
    if isinstance(node, Pick):
        return lambda at, *each: np.select([np.equal(at, k) for k in range(len(each))], each)
    if isinstance(node, Below | AtMost):
        holds = np.less if isinstance(node, Below) else np.less_equal
        return lambda left, right: 1.0 * holds(left, right)
    if isinstance(node, Remainder):
        return lambda whole, part: whole - part * np.floor(np.divide(whole, part))
    return np.floor if isinstance(node, Whole) else getattr(np, node.func.__name__)
