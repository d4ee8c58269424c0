"""Operators in the written equations: their notation, their transposes and what they mean."""

from collections.abc import Callable, Iterable, Iterator

import sympy

from femepi._model.operators import Mix, Nearby, Operator, Overall, Present, Total, Visited
from femepi._views.equations.markup import Markup, fill, joined, sentence

_MEANINGS = {
    Nearby: "#1 is the z that solves #2, with no flux through the border.",
    Overall: "#1 is the integral of e over the domain.",
    Total: "#1 is the sum of e over the groups.",
    Mix: "In group a, #1 is #2.",
    Present: "In region r, #1 is #2.",
    Visited: "In region r, #1 is #2.",
}
_FORMULAS = {
    Nearby: ("z - L**2*laplacian(z) = e", r"z - L^2 \Delta z = e"),
    Mix: ("sum_b C_ab*e_b", r"\sum_b C_{ab} \, e_b"),
    Present: (
        "(1 - #1*sum_j a_rj)*e + w_r*sum_i a_ir*int_i #1*e dx",
        r"(1 - #1 \sum_j a_{rj}) \, e + w_r \sum_i a_{ir} \int_i #1 \, e \, dx",
    ),
    Visited: (
        "(1 - #1*sum_j a_rj)*e + #1*sum_j a_rj*int_j w_j*e dx",
        r"(1 - #1 \sum_j a_{rj}) \, e + #1 \sum_j a_{rj} \int_j w_j \, e \, dx",
    ),
}


class Transposed(sympy.Function):
    """Of a matrix between groups."""


def written(node: Operator | Transposed, write: Callable[[sympy.Expr], Markup]) -> Markup:
    if isinstance(node, Transposed):
        return fill("transposed(#1)", r"{#1}^{\top}", write(node.args[0]))
    return _call(node.word, map(write, node.args))


def transposed(node: Operator, weight: sympy.Expr) -> sympy.Expr:
    """The operator's adjoint, applied to `weight`."""
    if isinstance(node, Mix):
        return Mix(Transposed(node.args[0]), weight)
    if isinstance(node, Present | Visited):
        return (Visited if isinstance(node, Present) else Present)(weight)
    return node.of(weight)


def share_slope(node: Present | Visited, weight: sympy.Expr, share: sympy.Expr) -> sympy.Expr:
    """The derivative of ∫ weight × node in the share of those who live at a place."""
    home, away = (node.operand, weight) if isinstance(node, Present) else (weight, node.operand)
    return home * (Visited(away) - away) / share


def outermost(node: sympy.Expr) -> Iterator[Operator]:
    if isinstance(node, Operator):
        yield node
    else:
        for part in node.args:
            yield from outermost(part)


def meanings(used: Iterable[Operator], share: Markup) -> list[Markup]:
    kinds, said = {type(node) for node in used}, []
    if commuting := bool(kinds & {Present, Visited}):
        kinds |= {Present, Visited}  # each is the other's adjoint
    for kind in filter(kinds.__contains__, _MEANINGS):
        letters = {Nearby: "eL", Mix: "Ce"}.get(kind, "e")
        call = _call(kind.word, (Markup(letter, letter) for letter in letters))
        said.append(sentence(_MEANINGS[kind], call, fill(*_FORMULAS.get(kind, ("", "")), share)))
    template = (
        "There #1 is the part of a commuter's contacts made away, #2 the commuters from r to j for "
        "each resident of r, and #3 the density of j's residents, scaled to integrate to 1."
    )
    last = sentence(template, share, Markup("a_rj", "a_{rj}"), Markup("w_j", "w_j"))
    return said + [last] * commuting


def _call(word: str, arguments: Iterable[Markup]) -> Markup:
    return fill(f"{word}(#1)", rf"\mathrm{{{word}}}\left(#1\right)", joined(", ", ", ", arguments))
