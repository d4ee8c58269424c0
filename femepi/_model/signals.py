"""Expressions of time and place alone, bounded over spans of time by interval arithmetic.

Samples can miss a short event. A bound cannot.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import sympy

from femepi._base.arrays import Bools, Floats, Ints
from femepi._model.courses import Given
from femepi._model.functions import AtMost, Below, Pick, Remainder, Whole
from femepi._model.parse import names_in
from femepi._model.program import TIME
from femepi._model.scope import Scope, Value

Bounds = tuple[Value, Value]  # the least and the largest, as numbers or arrays


class Signal:
    """An expression in which only time moves. Sites where it is alike share one of its `places`."""

    def __init__(self, scope: Scope, expression: sympy.Expr) -> None:
        timed = scope.following([TIME.name])
        self._still: dict[sympy.Expr, Floats] = {}
        self._moving: dict[sympy.Expr, Sequence[sympy.Expr]] = {}  # each after its parts

        def visit(node: sympy.Expr) -> None:
            if node == TIME or node in self._still or node in self._moving:
                return
            if not names_in(node) & timed:
                self._still[node] = scope.evaluate(node)
                return
            parts = [scope.definitions[node.name]] if node.is_Symbol else node.args
            for part in parts:
                visit(part)
            self._moving[node] = parts

        visit(expression)
        self._expression, self.places = expression, 1
        if local := [node for node, value in self._still.items() if np.ndim(value)]:
            columns = np.broadcast_arrays(*(self._still[node] for node in local))
            rows = np.unique(np.column_stack([column.ravel() for column in columns]), axis=0)
            self._still |= dict(zip(local, rows.T, strict=True))
            self.places = len(rows)

    def at(self, times: Floats, places: Ints) -> Floats:
        return self.between(times, times, places)[0]

    def between(self, starts: Floats, stops: Floats, places: Ints) -> tuple[Floats, Floats]:
        """Bounds on each span, which may be wider than the true range."""
        known: dict[sympy.Expr, tuple] = {TIME: (starts, stops)}
        for node, value in self._still.items():
            known[node] = (value[places] if np.ndim(value) else value,) * 2
        with np.errstate(all="ignore"):
            for node, parts in self._moving.items():
                known[node] = _bounds(node, [known[part] for part in parts])
        return known[self._expression]


def _bounds(node: sympy.Expr, parts: Sequence[Bounds]) -> Bounds:
    if node.is_Symbol:
        return parts[0]
    if node.is_Add:
        return sum(low for low, _ in parts), sum(high for _, high in parts)
    if node.is_Mul:
        return reduce(_product, parts)
    if node.is_Pow:
        return _power(*parts)
    if isinstance(node, Pick):
        return _picked(parts[0], parts[1:])
    if isinstance(node, Below):
        return 1.0 * (parts[0][1] < parts[1][0]), 1.0 - (parts[0][0] >= parts[1][1])
    if isinstance(node, AtMost):
        return 1.0 * (parts[0][1] <= parts[1][0]), 1.0 - (parts[0][0] > parts[1][1])
    if isinstance(node, Given):
        return node.course.between(*parts[1], parts[0][0])
    if isinstance(node, Remainder):
        return _remainder(*parts)
    return _function("floor" if isinstance(node, Whole) else node.func.__name__, *parts[0])


def _hull(*values: Value) -> Bounds:
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _product(a: Bounds, b: Bounds) -> Bounds:
    return _hull(*(x * y for x in a for y in b))


def _power(base: Bounds, exponent: Bounds) -> Bounds:
    crosses = (base[0] < 0) & (base[1] > 0)
    bases = (*base, np.where(crosses, 0.0, base[0]))
    low, high = _hull(*(np.power(x, y) for x in bases for y in exponent))
    return np.where(crosses & (exponent[0] < 0), -np.inf, low), high


def _picked(index: Bounds, options: Sequence[Bounds]) -> Bounds:
    possible = [(index[0] <= k) & (k <= index[1]) for k in range(len(options))]
    pairs = zip(possible, options, strict=True)
    return _hull(*(np.where(may, end, np.nan) for may, option in pairs for end in option))


def _remainder(a: Bounds, b: Bounds) -> Bounds:
    first, last = map(np.floor, _product(a, _power(b, (-1.0, -1.0))))
    taken, widest = _product(b, (first, first)), _hull(0.0, *b)
    return (
        np.where(first == last, a[0] - taken[1], widest[0]),
        np.where(first == last, a[1] - taken[0], widest[1]),
    )


def _function(name: str, start: Value, stop: Value) -> Bounds:
    def passes(point: float, period: float) -> Bools:
        return np.floor((stop - point) / period) > np.floor((start - point) / period)

    low, high = _hull(*map(getattr(np, name), (start, stop)))
    if name in ("sin", "cos"):
        top, turn = np.pi / 2 * (name == "sin"), 2 * np.pi
        low = np.where(passes(top + np.pi, turn), -1.0, low)
        high = np.where(passes(top, turn), 1.0, high)
    elif name == "tan":
        pole = passes(np.pi / 2, np.pi)
        low, high = np.where(pole, -np.inf, low), np.where(pole, np.inf, high)
    elif name == "cosh":
        low = np.where((start < 0) & (stop > 0), 1.0, low)
    elif name == "log":
        low = np.where((start < 0) & (stop > 0), -np.inf, low)
    return low, high
