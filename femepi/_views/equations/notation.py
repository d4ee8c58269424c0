"""The symbols of a study, and its expressions written with them.

SymPy's printers order terms by the alphabet, and are slow on long sums. Here rates come before
states and adjoints come last, as in a paper, and the text is in the study file's own language.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from enum import IntEnum
from itertools import chain, count

import sympy

from femepi._model.courses import Given
from femepi._model.functions import AtMost, Below, Pick, Remainder, Whole
from femepi._model.groups import INDEX
from femepi._model.operators import Operator
from femepi._views.equations import operators
from femepi._views.equations.markup import (
    Markup,
    bracketed,
    fill,
    joined,
    literal,
    number,
    typeset,
    words,
)


class Role(IntEnum):
    """The order of factors in a product."""

    MULTIPLIER = 0
    PARAMETER = 1
    CONTROL = 2
    STATE = 3
    ADJOINT = 4


class Notation:
    """`tables` gives, for the index of each table by region, the regions after its default."""

    def __init__(self, roles: dict[str, Role]) -> None:
        self.tables: dict[sympy.Expr, Sequence[str]] = {}
        self._labels: dict[sympy.Expr, Markup] = {}
        self._ranks: dict[sympy.Expr, tuple[int, int]] = {}
        self._taken: set[str] = set()
        alike = Counter(map(typeset, roles))
        for name, role in roles.items():
            latex = typeset(name) if alike[typeset(name)] == 1 else literal(name)
            self.add(Markup(name, latex), role, sympy.Symbol(name))

    def add(self, label: Markup, role: Role, symbol: sympy.Expr | None = None) -> sympy.Expr:
        """A symbol that is written as `label`."""
        symbol = sympy.Symbol(f"new {len(self._labels)}") if symbol is None else symbol
        self._labels[symbol], self._ranks[symbol] = label, (role, len(self._labels))
        self._taken |= {label.text, label.latex}
        return symbol

    def new(self, stems: str, role: Role) -> sympy.Expr:
        """A symbol named by the first of these stems that the user has left free."""
        return self.family(stems, [Markup("", "")], role)[0]

    def family(self, stems: str, indices: Sequence[Markup], role: Role) -> list[sympy.Expr]:
        """One symbol for each index, all with the first stem that clashes with no other name."""
        first = stems.split()[0]
        offered = chain(
            (Markup(stem, typeset(stem)) for stem in stems.split()),
            (Markup(f"{first}{k}", f"{typeset(first)}^{{({k})}}") for k in count(1)),
        )
        while True:
            stem = next(offered)
            labels = [fill("#1_#2", "#1_{#2}", stem, k) if k.text else stem for k in indices]
            if not any({label.text, label.latex} & self._taken for label in labels):
                return [self.add(label, role) for label in labels]

    def __call__(self, node: sympy.Expr | str | float) -> Markup:
        """An expression, a name or a number, written out."""
        if isinstance(node, str):
            return self._labels[sympy.Symbol(node)]
        if not isinstance(node, sympy.Basic):
            return number(node)
        if node.is_Symbol:
            return self._labels[node]
        if node.is_Add:
            return joined(" ", " ", self.terms(self.parts(node)))
        if node.is_Mul or node.is_Number or _is_reciprocal(node):
            return self.terms([node])[0]
        if node.is_Pow:
            return self._power(*node.args)
        if isinstance(node, Pick):
            return self._choice(node)
        if isinstance(node, Operator | operators.Transposed):
            return operators.written(node, self)
        if isinstance(node, Given):
            return _given(node)
        if isinstance(node, Below | AtMost):
            return fill("(#1)", r"\mathbf{1}_{#1}", self._condition(node))
        if isinstance(node, Whole):
            return fill("floor(#1)", r"\left\lfloor #1 \right\rfloor", self(node.args[0]))
        if isinstance(node, Remainder):
            return fill("mod(#1, #2)", r"\mathrm{mod}\left(#1, #2\right)", *map(self, node.args))
        if node is sympy.E:
            return Markup("exp(1)", "e")
        name = node.func.__name__
        command = "arctan" if name == "atan" else name
        return fill(f"{name}(#1)", rf"\{command}\left(#1\right)", self(node.args[0]))

    def parts(self, total: sympy.Expr) -> list[sympy.Expr]:
        """The terms of a sum, in the order in which they are written."""
        terms = sympy.Add.make_args(total)
        return sorted(terms, key=lambda term: (is_negative(term), self._rank(term)))

    def terms(self, terms: Iterable[sympy.Expr]) -> list[Markup]:
        """The terms of a sum in the order given, each with its sign."""
        written: list[Markup] = []
        for term in terms:
            if term != 0:
                minus, plus = ("- ", "+ ") if written else ("-", "")
                template = (minus if is_negative(term) else plus) + "#1"
                written.append(fill(template, template, self._magnitude(term)))
        return written or [number(0)]

    def _rank(self, node: sympy.Expr) -> tuple[int, int]:
        return max((self._ranks[symbol] for symbol in node.free_symbols), default=(-1, 0))

    def _magnitude(self, term: sympy.Expr) -> Markup:
        scale, rest = term.as_coeff_Mul()
        top, bottom = abs(scale).as_numer_denom()
        factors = sorted(
            (factor for factor in sympy.Mul.make_args(rest) if factor != 1),
            key=lambda factor: (self._rank(factor)[0], not factor.is_Symbol, self._rank(factor)),
        )
        over = [f for f in factors if not _is_reciprocal(f)]
        under = [f.base**-f.exp for f in factors if _is_reciprocal(f)]
        over, under = [top] * (float(top) != 1) + over, [bottom] * (bottom != 1) + under
        if not under:
            return self._product(over)
        after = [factor for factor in over if self._rank(factor)[0] == Role.ADJOINT]
        if not (over := [factor for factor in over if factor not in after]):
            over, after = after, []
        upper, lower = self._product(over), self._product(under)
        bare = [self._product(part, bare=True).latex for part in (over, under)]
        fraction = Markup(
            f"{upper.text}/{bracketed(lower).text if len(under) > 1 else lower.text}",
            rf"\frac{{{bare[0]}}}{{{bare[1]}}}",
        )
        return fill("#1*#2", "#1 #2", fraction, self._product(after)) if after else fraction

    def _product(self, factors: Sequence[sympy.Expr], *, bare: bool = False) -> Markup:
        def factor(node: sympy.Expr) -> Markup:
            if node.is_Number:
                return number(float(node))
            alone = bare and len(factors) == 1
            return bracketed(self(node)) if node.is_Add and not alone else self(node)

        return joined("*", r" \, ", map(factor, factors)) if factors else number(1)

    def _power(self, base: sympy.Expr, exponent: sympy.Expr) -> Markup:
        if exponent == sympy.S.Half:
            return fill("sqrt(#1)", r"\sqrt{#1}", self(base))
        low, high = self(base), self(exponent)
        if not (base.is_Symbol or base.is_Integer) or "^" in low.latex or is_negative(base):
            low = bracketed(low)
        plain = exponent.is_Symbol or exponent.is_Integer or exponent.is_Float
        return fill("#1**#2" if plain else "#1**(#2)", "#1^{#2}", low, high)

    def _condition(self, test: sympy.Expr) -> Markup:
        if isinstance(test, Below | AtMost):
            text, latex = test.sign
            return fill(f"#1 {text} #2", f"#1 {latex} #2", *map(self, test.args))
        if test.is_Mul and all(isinstance(part, Below | AtMost) for part in test.args):
            return joined(" and ", r" \text{ and } ", map(self._condition, test.args))
        return fill("#1 > 0", "#1 > 0", self(test))

    def _choice(self, node: Pick) -> Markup:
        test, otherwise, *options = node.args
        if test == INDEX:
            return listed([*map(self, node.args[1:])])
        if test in self.tables:
            places = [words(f"in {region}") for region in self.tables[test]]
            pairs = list(zip(map(self, options), places, strict=True))[::-1]
            pairs.append((self(otherwise), words("elsewhere")))
            rows = joined(", ", r" \\ ", (fill("#1 #2", "#1 & #2", *pair) for pair in pairs))
            return fill("(#1)", r"\begin{cases} #1 \end{cases}", rows)
        (chosen,) = options
        if isinstance(test, Below) and test.args in ((otherwise, chosen), (chosen, otherwise)):
            name = "max" if test.args[1] == chosen else "min"
            if name == "max" and chosen == -otherwise:
                return fill("abs(#1)", r"\left|#1\right|", self(otherwise))
            pair = self(otherwise), self(chosen)
            return fill(f"{name}(#1, #2)", rf"\{name}\left(#1, #2\right)", *pair)
        return fill(
            "(#1 if #2 else #3)",
            r"\begin{cases} #1 & \text{if } #2 \\ #3 & \text{otherwise} \end{cases}",
            self(chosen),
            self._condition(test),
            self(otherwise),
        )


def listed(entries: Sequence[Markup]) -> Markup:
    """One entry for each group, in brackets. A long list shows its ends."""
    if len(entries) > 9:
        entries = [*entries[:4], Markup("...", r"\dots"), *entries[-2:]]
    return fill("[#1]", r"\left[#1\right]", joined(", ", r", \, ", entries))


def is_negative(term: sympy.Expr) -> bool:
    """Whether the term is written with a minus sign."""
    return bool(term.as_coeff_Mul()[0] < 0)


def _is_reciprocal(node: sympy.Expr) -> bool:
    return bool(node.is_Pow and is_negative(node.exp))


def _given(node: Given) -> Markup:
    """A value from data, by the key that gives it, and its slope with a prime."""
    key = node.key.rstrip("'")
    name = words(f"[data of {key.removeprefix('parameters.')}]")
    form = "#1" + node.key[len(key) :] + ("(t)" if node.args[0].is_Number else "(x, y, t)")
    return fill(form, form, name)
