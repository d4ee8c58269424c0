"""Movement in the written equations: each operator, its adjoint and its boundary condition."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import sympy

from femepi._geometry.meshes.boundary import border_edges
from femepi._simulation.movement.borders import Condition
from femepi._simulation.movement.travel import SCALE
from femepi._simulation.problem import Problem
from femepi._views.equations.markup import Markup, bracketed, fill, joined, number, sentence, words
from femepi._views.equations.notation import Notation, Role
from femepi._views.equations.sections import Equation

_UNIFORM = "#1*laplacian(#2)", r"#1 \, \Delta #2"
_VARYING = "div(#1*grad(#2))", r"\nabla \cdot \left(#1 \nabla #2\right)"
_RESIDENT = "div(#1*#3*grad(#2/#3))", r"\nabla \cdot \left(#1 \, #3 \, \nabla \frac{#2}{#3}\right)"
_RESIDENT_ADJOINT = (
    "div(#1*#3*grad(#2))/#3",
    r"\frac{1}{#3} \nabla \cdot \left(#1 \, #3 \, \nabla #2\right)",
)
_DRIFT = "div(#1*#2)", r"\nabla \cdot \left(#1 \, #2\right)"
_DRIFT_ADJOINT = "#1.grad(#2)", r"#1 \cdot \nabla #2"
_FLUX = "#1*grad(#2)", r"#1 \nabla #2"
_RESIDENT_FLUX = "#1*#3*grad(#2/#3)", r"#1 \, #3 \, \nabla \frac{#2}{#3}"
_DESCENT = "-#1*grad(#2)", r"-#1 \nabla #2"
_GRADIENTS = "grad(#1).grad(#2)", r"\nabla #1 \cdot \nabla #2"
_PRODUCT = "#1*#2", r"#1 \, #2"
_SLIDING = "#1*grad(#2).grad(#3)", r"#1 \, \nabla #2 \cdot \nabla #3"
_FOLLOWED = "div(#1*#2*grad(#3))", r"\nabla \cdot \left(#1 \, #2 \, \nabla #3\right)"
_OPERATOR = "#1(#2)", "#1 #2"
_OPERATOR_ADJOINT = "transposed(#1)(#2)", "{#1}^{*} #2"
_TRAVEL = (
    "sum_b (#3_ba*#1/#4_b*int_b #2 dx - #3_ab*#2)/#4_a",
    r"\frac{1}{#4_a} \sum_b \left(\frac{#3_{ba} \, #1}{#4_b} \int_b #2 \, dx - #3_{ab} #2\right)",
)
_TRAVEL_ADJOINT = (
    "sum_b #3_ab/#4_a*(int_b #1*#2 dx/#4_b - #2)",
    r"\sum_b \frac{#3_{ab}}{#4_a} \left(\frac{1}{#4_b} \int_b #1 #2 \, dx - #2\right)",
)


class Motion:
    def __init__(
        self,
        problem: Problem,
        write: Notation,
        whole: Markup,
        resolved: Callable[[sympy.Expr], sympy.Expr],
    ) -> None:
        self.problem, self.write, self._whole = problem, write, whole
        given, self._resolved = problem.motions if problem.space.domain else {}, resolved
        self._values = {n: m.diffusion for n, m in given.items() if any(m.diffusion)}
        self._velocities = {n: m.velocity for n, m in given.items() if any(m.velocity)}
        self._coefficients = self._symbols("d D kappa", list(self._values))
        self._descents = {n: (m.strength, m.down) for n, m in given.items() if m.down is not None}
        self._drifts = self._symbols("v b w", [*self._velocities, *self._descents])
        self._strengths, self._potentials = (
            self._symbols(stems, list(self._descents)) for stems in ("c chi k", "phi U V")
        )
        self._forms = self._symbols("A K", [n for n, m in given.items() if m.form is not None])
        self._conditions = problem.borders.conditions
        self._border_forms = self._symbols(
            "B C", list(dict.fromkeys(c.name for c in self._conditions if c.form is not None))
        )
        self._entries = {
            symbols[name]: self._components(symbols[name], axes, entries)
            for symbols, values, axes in (
                (self._coefficients, self._values, ("xx", "xy", "yy")),
                (self._drifts, self._velocities, ("x", "y")),
            )
            for name, entries in values.items()
            if len(entries) > 1
        }
        journeys = problem.journeys
        self._travellers = journeys.compartments if journeys else ()
        self._keeps_residents = bool(self._values) and problem.mobility.residents is not None
        self._residents, *self._travel = (
            write(write.new(stems, Role.PARAMETER))
            for stems in ("rho n_0 w", "M Q", "f g h", "W Y", "P Z")
        )
        scale = problem.scope.definitions.get(SCALE.name, sympy.S.One)
        self._scales = [] if scale == 1 else [(write.new("m sigma kappa", Role.PARAMETER), scale)]
        mapped = [name for name, value in problem.scope.data.items() if np.ndim(value)]
        local = [name for name, c in problem.controls.items() if c.varies != "time" or c.where]
        self._in_space = problem.scope.following([*mapped, *problem.compartments, *local])

    def coefficients(self) -> list[tuple[sympy.Expr, sympy.Expr]]:
        scalars = [(self._coefficients[n], v[0]) for n, v in self._values.items() if len(v) == 1]
        for name, parts in self._descents.items():
            scalars += zip((self._strengths[name], self._potentials[name]), parts, strict=True)
        components = [pair for entries in self._entries.values() for pair in entries.items()]
        return scalars + self._scales + components

    def terms(self, name: str, unknown: Markup, *, adjoint: bool = False) -> list[sympy.Expr]:
        """The movement of the compartment `name`, or its adjoint, applied to `unknown`."""
        write, terms = self.write, []
        operator = _OPERATOR_ADJOINT if adjoint else _OPERATOR
        if name in self._values:
            parts = [write(self._coefficients[name]), unknown]
            if self._keeps_residents:
                template = _RESIDENT_ADJOINT if adjoint else _RESIDENT
                parts.append(self._residents)
            else:
                first, *others = self._values[name]
                varies = {symbol.name for symbol in first.free_symbols}
                template = _VARYING if others or varies & self._in_space else _UNIFORM
            terms.append(write.add(fill(*template, *parts), Role.STATE))
        if name in self._drifts:
            carried = fill(
                *(_DRIFT_ADJOINT if adjoint else _DRIFT), write(self._drifts[name]), unknown
            )
            terms.append((1 if adjoint else -1) * write.add(carried, Role.STATE))
        if name in self._forms:
            terms.append(-write.add(fill(*operator, write(self._forms[name]), unknown), Role.STATE))
        if name in self._travellers:
            scale = sympy.Mul(*(symbol for symbol, _ in self._scales))
            if self._scales and not adjoint:
                unknown, scale = fill(*_PRODUCT, write(scale), unknown), 1
                operator = "#1(#2)", r"#1 \left(#2\right)"
            terms.append(scale * write.add(fill(*operator, self._travel[0], unknown), Role.STATE))
        return terms

    def descents(self) -> list[Equation]:
        """The velocity of each compartment that drifts down a gradient."""
        write, lines = self.write, []
        for name in self._descents:
            velocity = fill(*_DESCENT, write(self._strengths[name]), write(self._potentials[name]))
            lines.append(Equation(write(self._drifts[name]), [velocity]))
        return lines

    def within(self, adjoints: Mapping[str, sympy.Expr]) -> list[tuple[sympy.Expr, sympy.Expr]]:
        """Each coefficient that changes, and the Hamiltonian's slope in it.

        Movement adds ∇p·(v y - D ∇y) to the Hamiltonian, for a compartment y and its adjoint p.
        """
        write, pairs = self.write, []

        def add(
            value: sympy.Expr, sign: sympy.Expr | int, template: tuple[str, str], *parts: Markup
        ) -> None:
            weight = sign * write.add(fill(*template, *parts), Role.ADJOINT)
            pairs.append((self._resolved(value), weight))

        for name in self.problem.changing.motions if self.problem.space.domain else ():
            y, p, entries = write(name), write(adjoints[name]), self._values.get(name, ())
            level, sign = y, sympy.Integer(-1)
            if self._keeps_residents:
                level = fill("#1/#2", r"\left(\frac{#1}{#2}\right)", y, self._residents)
                sign = -write.add(self._residents, Role.PARAMETER)
            if len(entries) == 1:
                add(entries[0], sign, _GRADIENTS, p, level)
            else:
                for entry, pairings in zip(entries, (["xx"], ["xy", "yx"], ["yy"]), strict=False):
                    for a, b in map(tuple, pairings):
                        add(entry, sign, _PRODUCT, _along(a, p), _along(b, level))
            for entry, axis in zip(self._velocities.get(name, ()), "xy", strict=False):
                add(entry, 1, _PRODUCT, y, _along(axis, p))
            if name in self._descents:
                strength, down = self._descents[name]
                add(strength, -1, _SLIDING, y, p, write(self._potentials[name]))
                add(down, 1, _FOLLOWED, write(self._strengths[name]), y, p)
        for _, scale in self._scales:
            for name in self._travellers:
                moved = self._travel[0], write(adjoints[name])
                add(scale, sympy.Symbol(name), _OPERATOR_ADJOINT, *moved)
        return pairs

    def travel(self, *, adjoint: bool = False) -> list[Equation]:
        """The definition of the travel operator, or of its adjoint, if anyone travels."""
        if not self._travellers:
            return []
        left = fill(*(_OPERATOR_ADJOINT if adjoint else _OPERATOR), *self._travel[:2])
        right = fill(*(_TRAVEL_ADJOINT if adjoint else _TRAVEL), self._residents, *self._travel[1:])
        return [Equation(left, [right], words("in region a"))]

    def boundary(self, name: str, unknown: Markup, *, adjoint: bool = False) -> list[Equation]:
        """The adjoint's outflows stand in its equation, as terms on the border."""
        write, lines, whole = self.write, [], False
        outward = self._outward(name, unknown, adjoint=adjoint)
        for condition in self._conditions:
            if condition.name != name:
                continue
            left, right = outward, write(self._resolved(condition.expression))
            if condition.kind == "value":
                left, right = unknown, number(0) if adjoint else right
            elif condition.form is not None:
                operator = _OPERATOR_ADJOINT if adjoint else _OPERATOR
                right = fill(*operator, write(self._border_forms[name]), unknown)
            elif adjoint:
                continue
            whole |= condition.where is None
            lines.append(
                Equation(left, [right], joined("", "", [words("on "), self._on(condition)]))
            )
        if whole or not (name in self._values or (name in self._drifts and not adjoint)):
            return lines
        if len(self._values.get(name, ())) == 1 and (adjoint or name not in self._drifts):
            if self._keeps_residents and not adjoint:
                unknown = fill("(#1/#2)", "(#1/#2)", unknown, self._residents)
            outward = fill("d#1/dn", r"\frac{\partial #1}{\partial n}", unknown)
        return [*lines, Equation(outward, [number(0)], words("elsewhere") if lines else None)]

    def on_borders(self, adjoints: Mapping[str, sympy.Expr]) -> list[tuple[sympy.Expr, sympy.Expr]]:
        """The borders' part of the Hamiltonian, as expressions and their weights."""
        pairs = []
        for condition in self._conditions:
            weight = -adjoints[condition.name]
            if condition.kind == "value":
                flux = self._outward(condition.name, self.write(-weight), adjoint=True)
                weight = self.write.add(bracketed(flux), Role.ADJOINT)
            along = fill("delta_{#1}", r"\delta_{#1}", self._on(condition))
            weight *= self.write.add(along, Role.MULTIPLIER)
            pairs.append((self._resolved(condition.expression), weight))
        return pairs

    def adjoint_remarks(self) -> list[Markup]:
        template = "A term with #1 acts along that border alone, by the km."
        varying = self.problem.scope.following([*self.problem.compartments, *self.problem.controls])
        used = self.problem.scope.reach(condition.expression for condition in self._conditions)
        return [sentence(template, Markup("delta", r"\delta"))] if used & varying else []

    def remarks(self) -> tuple[Markup, ...]:
        said = []
        if self._keeps_residents or self._travellers:
            template = "#1 is the density of residents, which movement leaves at rest."
            said.append(sentence(template, self._residents))
        for symbol, entries in self._entries.items():
            kind = "velocity (#2, #3)" if len(entries) == 2 else "symmetric tensor of #2, #3 and #4"
            said.append(sentence(f"#1 is the {kind}.", *map(self.write, (symbol, *entries))))
        for symbol in self._forms.values():
            template = "#1 is the operator of the given bilinear form, with its natural boundary."
            said.append(sentence(template, self.write(symbol)))
        if self._travellers:
            operator, _, journeys, people = self._travel
            said.append(
                sentence(
                    "#1 is travel: #2 people go from region a to region b in a unit of time, and "
                    "#3 live in region a.",
                    operator,
                    fill("#1_ab", "#1_{ab}", journeys),
                    fill("#1_a", "#1_{a}", people),
                )
            )
        return tuple(said)

    def boundary_remarks(self) -> tuple[Markup, ...]:
        template = "The derivatives in #1 are normal to the boundary of the domain #2."
        if self._entries or self._conditions:
            template = "#1 is the outward normal to the boundary of the domain #2."
        said = [sentence(template, Markup("n", "n"), self._whole)]
        for symbol in self._border_forms.values():
            said.append(
                sentence("#1 is the operator of the given border form.", self.write(symbol))
            )
        return tuple(said) if self._values or self._entries or self._conditions else ()

    def _outward(self, name: str, unknown: Markup, *, adjoint: bool) -> Markup:
        """The flux through the border."""
        write, terms = self.write, []
        if name in self._drifts and not adjoint:
            terms.append(
                write.add(fill("#1*#2", "#1 #2", write(self._drifts[name]), unknown), Role.STATE)
            )
        if name in self._values:
            template = _RESIDENT_FLUX if self._keeps_residents and not adjoint else _FLUX
            parts = write(self._coefficients[name]), unknown, self._residents
            terms.append(-write.add(fill(*template, *parts), Role.STATE))
        if not terms:
            return fill("outflow(#1)", r"\mathrm{outflow}(#1)", unknown)
        return fill("n.(#1)", r"n \cdot \left(#1\right)", joined(" ", " ", write.terms(terms)))

    def _on(self, condition: Condition) -> Markup:
        """Its part of the boundary, less what later conditions take."""
        domain, named = self.problem.space.domain, self._named(condition)
        assert domain is not None
        if len(border_edges(domain, condition.where)) == len(condition.rim.facets):
            return named
        later = self._conditions[self._conditions.index(condition) + 1 :]
        others = (self._named(c) for c in later if c.name == condition.name)
        taken = joined(" + ", r" \cup ", others)
        return fill("#1 less #2", r"\left(#1\right) \setminus \left(#2\right)", named, taken)

    def _named(self, condition: Condition) -> Markup:
        if condition.where is None:
            return fill("boundary(#1)", r"\partial #1", self._whole)
        names = condition.where if isinstance(condition.where, list | tuple) else [condition.where]
        return joined(" + ", r" \cup ", (words(str(name)) for name in names))

    def _components(
        self, symbol: sympy.Expr, axes: Sequence[str], entries: Sequence[sympy.Expr]
    ) -> dict[sympy.Expr, sympy.Expr]:
        """The entries of a tensor or a velocity, each under a symbol of its own."""
        labels = (fill(f"#1_{a}", f"{{#1}}^{{{a}}}", self.write(symbol)) for a in axes)
        symbols = (self.write.add(label, Role.PARAMETER) for label in labels)
        return dict(zip(symbols, entries, strict=True))

    def _symbols(self, stems: str, names: list[str]) -> dict[str, sympy.Expr]:
        symbols = self.write.family(stems, [self.write(name) for name in names], Role.PARAMETER)
        return dict(zip(names, symbols, strict=True))


def _along(axis: str, unknown: Markup) -> Markup:
    return fill(f"d_{axis}(#1)", rf"\partial_{axis} #1", unknown)
