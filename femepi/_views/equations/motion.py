"""Movement in the written equations: each operator, its adjoint and its boundary condition."""

import numpy as np
import sympy

from femepi._simulation.problem import Problem
from femepi._views.equations.markup import Markup, fill, number, sentence, words
from femepi._views.equations.notation import Notation, Role
from femepi._views.equations.sections import Equation

_UNIFORM = "#1*laplacian(#2)", r"#1 \, \Delta #2"
_VARYING = "div(#1*grad(#2))", r"\nabla \cdot \left(#1 \nabla #2\right)"
_RESIDENT = "div(#1*#3*grad(#2/#3))", r"\nabla \cdot \left(#1 \, #3 \, \nabla \frac{#2}{#3}\right)"
_RESIDENT_ADJOINT = (
    "div(#1*#3*grad(#2))/#3",
    r"\frac{1}{#3} \nabla \cdot \left(#1 \, #3 \, \nabla #2\right)",
)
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
    def __init__(self, problem: Problem, write: Notation, whole: Markup) -> None:
        self.problem, self.write, self._whole = problem, write, whole
        given = problem.diffusion if problem.space.domain else {}
        self._values = {n: v for n, v in given.items() if isinstance(v, sympy.Expr) and v != 0}
        self._coefficients = self._symbols("d D kappa", list(self._values))
        self._forms = self._symbols(
            "A K", [n for n, v in given.items() if not isinstance(v, sympy.Expr)]
        )
        journeys = problem.journeys
        self._travellers = journeys.compartments if journeys else ()
        self._keeps_residents = bool(self._values) and problem.mobility.residents is not None
        self._residents, *self._travel = (
            write(write.new(stems, Role.PARAMETER))
            for stems in ("rho n_0 w", "M Q", "f g h", "W Y", "P Z")
        )
        self._in_space = problem.scope.following(
            name for name, value in problem.scope.data.items() if np.ndim(value)
        )

    def coefficients(self) -> list[tuple[sympy.Expr, sympy.Expr]]:
        return [(self._coefficients[name], value) for name, value in self._values.items()]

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
                varies = {symbol.name for symbol in self._values[name].free_symbols}
                template = _VARYING if varies & self._in_space else _UNIFORM
            terms.append(write.add(fill(*template, *parts), Role.STATE))
        if name in self._forms:
            terms.append(-write.add(fill(*operator, write(self._forms[name]), unknown), Role.STATE))
        if name in self._travellers:
            terms.append(write.add(fill(*operator, self._travel[0], unknown), Role.STATE))
        return terms

    def travel(self, *, adjoint: bool = False) -> list[Equation]:
        """The definition of the travel operator, or of its adjoint, if anyone travels."""
        if not self._travellers:
            return []
        left = fill(*(_OPERATOR_ADJOINT if adjoint else _OPERATOR), *self._travel[:2])
        right = fill(*(_TRAVEL_ADJOINT if adjoint else _TRAVEL), self._residents, *self._travel[1:])
        return [Equation(left, [right], words("in region a"))]

    def boundary(self, name: str, unknown: Markup, *, adjoint: bool = False) -> list[Equation]:
        if name not in self._values:
            return []
        if self._keeps_residents and not adjoint:
            unknown = fill("(#1/#2)", "(#1/#2)", unknown, self._residents)
        normal = fill("d#1/dn", r"\frac{\partial #1}{\partial n}", unknown)
        return [Equation(normal, [number(0)])]

    def remarks(self) -> tuple[Markup, ...]:
        said = []
        if self._keeps_residents or self._travellers:
            template = "#1 is the density of residents, which movement leaves at rest."
            said.append(sentence(template, self._residents))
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
        return (sentence(template, Markup("n", "n"), self._whole),) if self._values else ()

    def _symbols(self, stems: str, names: list[str]) -> dict[str, sympy.Expr]:
        symbols = self.write.family(stems, [self.write(name) for name in names], Role.PARAMETER)
        return dict(zip(names, symbols, strict=True))
