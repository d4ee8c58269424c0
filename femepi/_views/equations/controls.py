"""Each optimal control in terms of the states and adjoints."""

from functools import cached_property

import numpy as np
import sympy

from femepi._model.functions import AtMost, Below
from femepi._model.operators import operators_in
from femepi._model.parse import names_in
from femepi._model.program import derivative
from femepi._simulation.declarations import Control, regions_of
from femepi._views.equations.chain import Terms, substituted
from femepi._views.equations.conditions import Conditions
from femepi._views.equations.markup import Markup, fill, joined, number, sentence, words
from femepi._views.equations.notation import Role
from femepi._views.equations.sections import Equation, Section
from femepi._views.equations.statement import enclosed

_CLIPPED = "min(#3, max(#2, #1))", r"\min\left(#3, \max\left(#2, #1\right)\right)"
_LONGEST = 70  # characters of a formula that still fits inside the bounds on one line
_REGION = Markup("region_j", r"\Omega_j")
_SPAN = Markup("period_k", r"\mathcal{T}_k")
_PERIOD = fill("int_{#1}", r"\int_{#1}", _SPAN)


class Characterisation:
    """The clipped formula, the bang-bang rule or the implicit condition, as ∂H/∂u allows."""

    def __init__(self, conditions: Conditions) -> None:
        self.stated, self.write, self.chain = conditions.stated, conditions.write, conditions.chain
        self.slopes, self.costs = conditions.slopes, conditions.costs

    def section(self) -> Section:
        controls, write = self.stated.problem.controls, self.write
        switches = write.family("phi sigma Psi", [write(name) for name in controls], Role.ADJOINT)
        equations, remarks = [], []
        for (name, control), switch in zip(controls.items(), switches, strict=True):
            lines, said = self._characterised(name, control, write(switch))
            if regions_of(control) and self.stated.spatial:
                outside = joined(
                    "", "", [words("outside "), self.stated.place(regions_of(control))]
                )
                lines.append(Equation(write(name), [number(0)], outside))
            equations += lines
            remarks += said + self._freedom(name, control)
        return Section("Control characterisation", tuple(equations), tuple(remarks))

    def _characterised(
        self, name: str, control: Control, switch: Markup
    ) -> tuple[list[Equation], list[Markup]]:
        write = self.write
        unknown, bounds = write(name), (write(control.min), write(control.max))
        split = self._linear(name)
        if split is None:
            step = fill("#1 - #2", "#1 - #2", unknown, switch)
            return [
                Equation(switch, self._pooled(control, self.slopes[name])),
                Equation(unknown, [fill(*_CLIPPED, step, *bounds)]),
            ], [
                sentence("This is implicit in #1: #2 vanishes between the bounds.", unknown, switch)
            ]
        rest, curvature = split
        if curvature == 0:
            cases = [
                joined("", "", [words("where "), fill(test, test, switch)])
                for test in ("#1 > 0", "#1 < 0")
            ]
            template = "#1 is bang-bang, but for singular arcs on which #2 stays zero."
            return [
                Equation(switch, self._pooled(control, rest)),
                *(Equation(unknown, [v], case) for v, case in zip(bounds, cases, strict=True)),
            ], [sentence(template, unknown, switch)]
        lines, ratio = self._ratio(control, [_opposite(term) for term in rest], curvature, switch)
        lines.append(Equation(unknown, [fill(*_CLIPPED, ratio, *bounds)]))
        if self._always_positive(curvature):
            return lines, []
        positive = fill("#1 > 0", "#1 > 0", write(curvature))
        return lines, [sentence("The formula for #1 holds where #2.", unknown, positive)]

    def _ratio(
        self, control: Control, pull: Terms, curvature: sympy.Expr, switch: Markup
    ) -> tuple[list[Equation], Markup]:
        """The unbounded optimum, after an equation for its numerator if that is long."""
        write = self.write
        pooled = control.period or (self.stated.spatial and control.varies != "space-time")
        pooled = pooled or (bool(self.stated.problem.groups) and not control.by)
        if not pooled and len(pull) == 1 and len(write(pull[0]).text) <= _LONGEST:
            return [], write(pull[0] / curvature)
        sums = [self._pooled(control, terms) for terms in (pull, write.parts(curvature))]
        above, below = (joined(" ", " ", terms) for terms in sums)
        lines = []
        if len(above.text) > _LONGEST:
            lines, above = [Equation(switch, sums[0])], switch
        text = "/".join(
            v.text if v.text.replace("_", "").isalnum() else f"({v.text})" for v in (above, below)
        )
        return lines, Markup(text, rf"\frac{{{above.latex}}}{{{below.latex}}}")

    def _always_positive(self, curvature: sympy.Expr) -> bool:
        scope = self.stated.problem.scope
        known = scope.definitions.keys() | scope.data.keys()
        if not scope.reach([curvature]) <= known:
            return False
        return bool(np.all(scope.evaluate(curvature) > 0))

    def _linear(self, name: str) -> tuple[Terms, sympy.Expr] | None:
        """The terms a and the factor b if ∂H/∂u = a + b u, and b is not plainly negative."""
        scope, control = self.stated.scope, sympy.Symbol(name)
        dependent = scope.following([name])
        values = {sympy.Symbol(n): scope.definitions[n] for n in dependent - {name}}
        values |= self.chain.factors
        rest, slopes = [], []
        if dependent & self._compared:
            return None
        for written in self.slopes[name]:
            term = substituted(written, values)
            if term is None or term.free_symbols & self.chain.unexpanded:
                return None
            if name in scope.reach(operators_in(term)):
                return None  # then other places' values of the control stand in its condition
            if name not in names_in(term):
                rest.append(term)
                continue
            slopes.append(derivative(term, name))
            if name in names_in(slopes[-1]):
                return None
            rest.append(term.xreplace({control: sympy.S.Zero}))
        curvature = sympy.Add(*slopes)
        if curvature.is_Number and curvature < 0:
            return None
        return [term for term in rest if term != 0], curvature

    @cached_property
    def _compared(self) -> set[str]:
        """The names that stand in a comparison, where H has a kink or a jump."""
        stated = self.stated
        used = [*(rate for *_, rate in stated.flows), *(value for value, _ in self.costs)]
        used += [stated.scope.definitions.get(n, sympy.S.Zero) for n in stated.scope.reach(used)]
        return {n for value in used for test in value.atoms(Below, AtMost) for n in names_in(test)}

    def _pooled(self, control: Control, terms: Terms) -> list[Markup]:
        """The sum, integrated over the place and period that share one value of the control."""
        stated, written = self.stated, self.write.terms(terms)
        if control.varies == "time":
            written = stated.over_space(written, stated.place(regions_of(control)))
        elif control.varies == "region":
            written = stated.over_space(written, _REGION)
        written = enclosed(written, _PERIOD, "dt") if control.period else written
        return written if control.by else stated.groups.summed(written, control.groups)

    def _freedom(self, name: str, control: Control) -> list[Markup]:
        write, said = self.write, []
        if control.varies == "region" and self.stated.spatial:
            said.append(sentence("#1 takes one value in each region, #2.", write(name), _REGION))
        if self.stated.problem.groups:
            said.append(self.stated.groups.reach(write(name), control))
        if control.period:
            template = "#1 is held over each period, #2, of length #3."
            said.append(sentence(template, write(name), _SPAN, write(control.period)))
        for side, time in (("before", control.start), ("after", control.stop)):
            if time:
                parts = write(name), write(control.min), write(time)
                said.append(sentence(f"#1 stays at #2 {side} time #3.", *parts))
        return said


def _opposite(term: sympy.Expr) -> sympy.Expr:
    """Minus the term. A difference among its factors is turned round to absorb the sign."""
    scale, rest = term.as_coeff_Mul()
    factors = list(sympy.Mul.make_args(rest))
    for k in reversed(range(len(factors))):
        signs = {part.as_coeff_Mul()[0] > 0 for part in sympy.Add.make_args(factors[k])}
        if scale > 0 and len(signs) == 2:
            factors[k] = -factors[k]
            return sympy.Mul(scale, *factors)
    return -term
