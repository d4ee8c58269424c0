"""Symbolic derivatives through named definitions, at a cost in proportion to the model's size."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from itertools import islice

import sympy

from femepi._model.operators import SHARE, Mix, Operator, Present, Visited
from femepi._model.parse import names_in
from femepi._model.program import derivative
from femepi._model.scope import Scope
from femepi._views.equations.markup import fill, number
from femepi._views.equations.notation import Notation, Role
from femepi._views.equations.operators import outermost, share_slope, transposed
from femepi._views.equations.sections import Equation

LARGEST = 150  # nodes of an expression whose derivative is still worth reading
_BUDGET = 25_000  # nodes differentiated in all, which takes a few seconds

Terms = list[sympy.Expr]


def size(expression: sympy.Expr) -> int:
    """The nodes of an expression, counted no further than just past `LARGEST`."""
    return sum(1 for _ in islice(sympy.preorder_traversal(expression), LARGEST + 1))


def substituted(
    expression: sympy.Expr, values: Mapping[sympy.Expr, sympy.Expr]
) -> sympy.Expr | None:
    """The expression without any of these symbols, or None if that would be too long."""
    while size(expression) <= LARGEST:
        if not (found := expression.free_symbols & values.keys()):
            return expression
        if any(size(values[symbol]) > LARGEST for symbol in found):
            break
        expression = expression.xreplace({symbol: values[symbol] for symbol in found})
    return None


class Chain:
    """The chain rule in reverse. Each definition passed on the way gets one named factor.

    Attributes:
        factors: The value of each such factor.
        unexpanded: The symbols that stand for derivatives too long to write out.
    """

    def __init__(self, scope: Scope, write: Notation) -> None:
        self.scope, self.write = scope, write
        self.factors: dict[sympy.Expr, sympy.Expr] = {}
        self.unexpanded: set[sympy.Expr] = set()
        self._budget = _BUDGET
        self._named = self._carried = 0

    def gradient(
        self, weighted: Iterable[tuple[sympy.Expr, sympy.Expr]], variables: Collection[str]
    ) -> tuple[dict[str, Terms], list[Equation]]:
        """The terms of the derivative of Σ expression × weight in each variable.

        With them come the equations of the symbols that they introduce.
        """
        scope, write = self.scope, self.write
        pairs = list(weighted)
        active = scope.following(variables) & scope.reach(value for value, _ in pairs)
        between = [name for name in reversed(scope.order) if name in active]
        factors = write.family("q z c", [write(name) for name in between], Role.ADJOINT)
        terms: dict[str, Terms] = defaultdict(list)
        introduced: list[Equation] = []

        def pull(expression: sympy.Expr, weight: sympy.Expr) -> None:
            for term in write.parts(expression):
                varied = (n for n in term.atoms(Mix) if scope.reach(n.args[:1]) & active)
                term = term.xreplace({node: self._by_matrix(*node.args) for node in varied})
                # Within the term, each operator is a variable of its own.
                nodes = [n for n in dict.fromkeys(outermost(term)) if scope.reach([n]) & active]
                held = {node: write.add(write(node), Role.STATE) for node in nodes}
                back = {symbol: node for node, symbol in held.items()}
                term = term.xreplace(held)
                names = [*sorted(names_in(term) & active), *(symbol.name for symbol in back)]
                slopes = self._slopes(term, names, introduced)
                for name, slope in zip(names, slopes, strict=True):
                    change = _product(slope.xreplace(back), weight)
                    if slope != 0 and (node := back.get(sympy.Symbol(name))) is not None:
                        pull_through(node, change)
                    elif slope != 0:
                        terms[name].append(change)

        def pull_through(node: Operator, weight: sympy.Expr) -> None:
            if SHARE in active and isinstance(node, Present | Visited):
                terms[SHARE].append(share_slope(node, weight, sympy.Symbol(SHARE)))
            if scope.reach([node.operand]) & active:
                self._carried += 1
                (carried,) = write.family("r k", [number(self._carried)], Role.ADJOINT)
                self.factors[carried] = value = transposed(node, weight)
                introduced.append(Equation(write(carried), [write(value)]))
                pull(node.operand, carried)

        for pair in pairs:
            pull(*pair)
        for name, factor in zip(between, factors, strict=True):
            if own := terms.pop(name, None):
                self.factors[factor] = sympy.Add(*own)
                introduced.append(Equation(write(factor), write.terms(own)))
                pull(scope.definitions[name], factor)
        return terms, introduced

    def _by_matrix(self, matrices: sympy.Expr, operand: sympy.Expr) -> sympy.Expr:
        """`mix`, with whatever multiplies a matrix taken outside."""
        terms = self.scope.matrix_terms(matrices)
        return sympy.Add(*(factor * Mix(matrix, operand) for matrix, factor in terms.items()))

    def _slopes(self, term: sympy.Expr, names: list[str], introduced: list[Equation]) -> Terms:
        nodes = size(term)
        if nodes == 1 or not names:
            return [sympy.S.One] * len(names)
        if nodes <= LARGEST and nodes * len(names) <= self._budget:
            self._budget -= nodes * len(names)
            return [derivative(term, name) for name in names]
        write = self.write
        self._named += 1
        (whole,) = write.family("F G", [number(self._named)], Role.STATE)
        introduced.append(Equation(write(whole), write.terms([term])))
        template = "(d#1/d#2)", r"\frac{\partial #1}{\partial #2}"
        slopes = [write.add(fill(*template, write(whole), write(n)), Role.STATE) for n in names]
        self.unexpanded.update(slopes)
        return slopes


def _product(slope: sympy.Expr, weight: sympy.Expr) -> sympy.Expr:
    """The product, without multiplying a number into a difference of adjoints."""
    if slope.is_Number and slope != 1 and weight.is_Add:
        return sympy.Mul(slope, weight, evaluate=False)
    return slope * weight
