"""The problem as the study states it: states, objective, constraints and parameters."""

from collections.abc import Sequence

import sympy

from femepi._base.checks import is_number
from femepi._model.flows import Flow
from femepi._model.functions import Pick
from femepi._model.operators import SHARE
from femepi._model.parse import names_in
from femepi._model.scope import Scope
from femepi._simulation.controls import zones_in
from femepi._simulation.declarations import Constraint, each_of, kind_of, regions_of
from femepi._simulation.problem import Problem
from femepi._views.equations.groups import GroupNotation
from femepi._views.equations.markup import Markup, bracketed, fill, joined, words
from femepi._views.equations.motion import Motion
from femepi._views.equations.notation import Notation, Role
from femepi._views.equations.operators import meanings
from femepi._views.equations.sections import Equation, Section

AT_MOST = Markup("<=", r"\le")
AT_LEAST = Markup(">=", r"\ge")


class Statement:
    """The symbols of a problem, and the sections that need no derivative.

    Attributes:
        scope: The definitions, without the controls that are always zero.
        flows: (source, target, rate) for each flow that moves anyone. One whose ends differ, as
            between groups, is a flow out and a flow in.
        end: The symbol of the end time.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.spatial = problem, problem.space.domain is not None
        model, data = problem.model, problem.scope.data
        unused = set(model.controls) - set(problem.timed) - set(model.parameters)
        switches = {n: v for n, v in data.items() if " " in n and isinstance(v, float)}
        self._known = {sympy.Symbol(n): sympy.S.Zero for n in unused}
        self._known |= {sympy.Symbol(n): sympy.Integer(int(v)) for n, v in switches.items()}
        definitions = {
            name: self.resolved(value)
            for name, value in problem.scope.definitions.items()
            if (" " not in name or name == SHARE) and name not in unused
        }
        self.scope = Scope(definitions, {n: v for n, v in data.items() if hasattr(v, "layout")})
        ends = (end for flow in problem.network.flows for end in _ends(flow))
        rates = ((source, target, self.resolved(rate)) for source, target, rate in ends)
        self.flows = [flow for flow in rates if flow[2] != 0]
        self.running, self.final, self.duration, *self.constraints = map(
            self.resolved, (problem.running, problem.final, problem.duration, *problem.constraints)
        )
        self.varying = self.scope.following([*problem.compartments, *problem.controls])

        roles = {n: Role.PARAMETER for n in (*definitions, *data, "t") if " " not in n}
        roles |= {
            name: Role.STATE for name in definitions if name in self.varying and name in roles
        }
        roles |= dict.fromkeys(problem.timed, Role.CONTROL)
        roles |= dict.fromkeys(problem.compartments, Role.STATE)
        self.write = Notation(roles)
        self._share = Markup("", "")
        if SHARE in definitions:
            self._share = self.write(self.write.new("s sigma theta", Role.PARAMETER))
            self.write.add(self._share, Role.PARAMETER, sympy.Symbol(SHARE))
        self._name_data()
        self.groups = GroupNotation(problem, self.write)
        self.end = self.write(self.write.new("T t_f t_end", Role.PARAMETER))
        self.cost = self.write(self.write.new("J Phi", Role.PARAMETER))
        self.whole = self.write(self.write.new("Omega D", Role.PARAMETER))
        self.motion = Motion(problem, self.write, self.whole, self.resolved)

    def resolved(self, expression: sympy.Expr) -> sympy.Expr:
        """The expression in the controlled case."""
        if not expression.free_symbols & self._known.keys():
            return expression
        return expression.xreplace(self._known).replace(
            lambda node: isinstance(node, Pick) and node.args[0].is_Integer,
            lambda node: node.args[1 + int(node.args[0])],
        )

    def rate_of_change(self, unknown: Markup, sign: str = "") -> Markup:
        d = r"\partial " if self.spatial else "d"
        return fill(f"{sign}d#1/dt", rf"{sign}\frac{{{d}#1}}{{{d}t}}", unknown)

    def place(self, regions: Sequence[str] | str | None) -> Markup:
        """The union of these regions, or the whole domain."""
        names = [regions] if isinstance(regions, str) else regions
        return joined(" + ", r" \cup ", map(words, names)) if names else self.whole

    def over_space(self, terms: Sequence[Markup], place: Markup | None = None) -> list[Markup]:
        if not self.spatial:
            return list(terms)
        return enclosed(terms, fill("int_{#1}", r"\int_{#1}", place or self.whole), "dx")

    def over_run(self, terms: Sequence[Markup], place: Markup | None = None) -> list[Markup]:
        sign = fill("int_0^#1", r"\int_0^{#1}", self.end)
        if not self.spatial:
            return enclosed(terms, sign, "dt")
        sign = fill("#1 int_{#2}", r"#1 \int_{#2}", sign, place or self.whole)
        return enclosed(terms, sign, "dx dt")

    def at_end(self, terms: Sequence[Markup]) -> list[Markup]:
        *rest, last = enclosed(terms, None, "")
        return [*rest, fill("#1|_{t=#2}", r"{#1}\big|_{t=#2}", last, self.end)]

    def sum_of(self, expression: sympy.Expr) -> list[Markup]:
        return self.write.terms(self.write.parts(expression))

    def states(self) -> list[Section]:
        problem, write = self.problem, self.write
        terms: dict[str | None, list[sympy.Expr]] = {n: [] for n in (*problem.compartments, None)}
        for source, target, rate in self.flows:
            terms[target].append(rate)
            terms[source].append(sympy.Mul(-1, rate, evaluate=False) if rate.is_Add else -rate)
        equations, initial = [], []
        for name in problem.compartments:
            moves = self.motion.terms(name, write(name))
            equations.append(
                Equation(self.rate_of_change(write(name)), write.terms(moves + terms[name]))
            )
            initial += self._given(fill("#1(0)", "#1(0)", write(name)), problem.initial[name])
        equations += self._definitions(varying=True)
        equations += [*self.motion.descents(), *self.motion.travel()]
        boundary = [e for n in problem.compartments for e in self.motion.boundary(n, write(n))]
        said = meanings(problem.scope.operators([*problem.rates, *problem.integrands]), self._share)
        return [
            Section(
                "State system",
                tuple(equations),
                (*self.groups.remarks(), *self.motion.remarks(), *said),
            ),
            Section("Boundary conditions", tuple(boundary), self.motion.boundary_remarks()),
            Section("Initial conditions", tuple(initial)),
        ]

    def objective(self) -> list[Section]:
        parts = []
        if self.running != 0:
            parts.append(self.groups.summed(self.over_run(self.sum_of(self.running))))
        if self.final != 0:
            parts.append(self.groups.summed(self.over_space(self.at_end(self.sum_of(self.final)))))
        if self.duration != 0:
            parts.append(self.at_end(self.sum_of(self.duration)))
        stated = zip(self.problem.study.constraints, self.constraints, strict=True)
        limits = [line for spec, value in stated for line in self._bounded(spec, value)]
        return [
            Section("Objective", (Equation(self.cost, added(parts)),) if parts else ()),
            Section("Constraints", tuple(limits)),
        ]

    def parameters(self) -> Section:
        equations = self._definitions(varying=False)
        if isinstance(end := self.problem.study.end, int | float):
            equations.append(Equation(self.end, [self.write(end)]))
        return Section("Parameters", tuple(equations))

    def _bounded(self, spec: Constraint, value: sympy.Expr) -> list[Equation]:
        """A constraint, with a line for each bound unless they are equal."""
        kind = kind_of(spec)
        over = self.over_run if kind == "total" else self.over_space
        terms = self.at_end(self.sum_of(value)) if kind == "final" else self.sum_of(value)
        summed = over(terms, self.place(spec.where))
        if kind == "cumulative":
            summed = enclosed(summed, fill("int_0^s", r"\int_0^{s}"), "dt")
        apart = [key for key in each_of(spec) if key != "region"]
        left = joined(" ", " ", summed if apart else self.groups.summed(summed, spec.groups))
        notes = {"peak": ["at all times"], "cumulative": ["at all times s"]}.get(kind, [])
        notes += [f"within each {key}" for key in each_of(spec)]
        notes += ["for each resident"] * bool(spec.per)
        note = words(", ".join(notes)) if notes else None
        if is_number(spec.min) and is_number(spec.max) and spec.min == spec.max:
            return [Equation(left, [self.write(spec.min)], note)]
        lines = []
        for key, relation in (("min", AT_LEAST), ("max", AT_MOST)):
            if (bound := getattr(spec, key)) is not None:
                right = self.write(bound) if is_number(bound) else words(f"{key}(s)")
                lines.append(Equation(left, [right], note, relation))
        return lines

    def _definitions(self, *, varying: bool) -> list[Equation]:
        """The names in use and the coefficients that follow states or controls, or the others."""
        used, equations = self._used(), []
        for name, value in self.scope.definitions.items():
            if name in used and (name in self.varying or name in self.problem.fixed) == varying:
                equations += self._given(self.write(name), value)
        for symbol, value in self.motion.coefficients():
            if bool(names_in(value) & self.varying) == varying:
                equations += self._given(self.write(symbol), value)
        return equations

    def _used(self) -> set[str]:
        return self.scope.reach(
            [
                *(rate for *_, rate in self.flows),
                *(self.running, self.final, self.duration, *self.constraints),
                *self.problem.initial.values(),
                *(value for _, value in self.motion.coefficients()),
                *(condition.expression for condition in self.problem.borders.conditions),
            ]
        )

    def _given(self, left: Markup, value: sympy.Expr) -> list[Equation]:
        """A definition, with a line for each region if it is a table."""
        value = self.resolved(value)
        if value.is_Symbol and value.name.startswith("array "):
            return [Equation(left, [self.write(value)], words("given on the mesh"))]
        if not (isinstance(value, Pick) and value.args[0] in self.write.tables):
            return [Equation(left, self.sum_of(value))]
        index, rest, *options = value.args
        space, holds = self.problem.space, self.problem.scope.data[index.name]
        lines = []
        for k, region in enumerate(self.write.tables[index], 1):
            shared = (holds[zones_in(space, [region])[space.sites.zone]] != k).any()
            note = f"in {region}" + ", outside the regions that follow" * bool(shared)
            lines.append(Equation(left, self.sum_of(options[k - 1]), words(note)))
        return lines + [Equation(left, self.sum_of(rest), words("elsewhere"))] * (0 in holds)

    def _name_data(self) -> None:
        """Labels for the arrays, indicators and tables that stand behind values."""
        problem, write = self.problem, self.write
        named = ("parameters", "diffusion", "initial", "controls")
        others = ("drift", "borders", "travel", "commuting")
        for key in problem.scope.data:
            kind, _, path = key.partition(" ")
            table, name, *inner = *path.split("."), ""
            if table not in (*named, *others) or kind in ("on", "matrix"):
                continue
            whole = table in named and not (inner[:-1] and table != "controls")
            label = write(name) if whole else words(f"[{path}]")
            if kind == "in":
                label = indicator(self.place(regions_of(problem.timed[name])))
            elif kind == "index":
                write.tables[sympy.Symbol(key)] = problem.values.regions[key]
            else:
                stem = {"initial": ("#1_0", "{#1}^{0}"), "diffusion": ("d_#1", "d_{#1}")}
                label = fill("#1(x, y)", "#1(x, y)", fill(*stem.get(table, ("#1", "#1")), label))
            write.add(label, Role.PARAMETER, sympy.Symbol(key))


def _ends(flow: Flow) -> list[tuple[str | None, str | None, sympy.Expr]]:
    if flow.leaving == flow.arriving:
        return [(flow.source, flow.target, flow.leaving)]
    halves = [(flow.source, None, flow.leaving), (None, flow.target, flow.arriving)]
    return [half for half in halves if any(half[:2])]


def indicator(place: Markup) -> Markup:
    return fill("1_{#1}", r"\mathbf{1}_{#1}", place)


def enclosed(terms: Sequence[Markup], sign: Markup | None, measure: str) -> list[Markup]:
    """A sum in brackets after an integral sign. Lines can still break between its terms."""
    pieces = list(terms)
    if len(pieces) > 1:
        pieces[0] = fill("(#1", r"\Big(#1", pieces[0])
        pieces[-1] = fill("#1)", r"#1\Big)", pieces[-1])
    elif sign is None and not pieces[0].text.isidentifier():
        pieces[0] = bracketed(pieces[0])
    if sign is not None:
        pieces[0] = joined(" ", " ", [sign, pieces[0]])
        spaced = measure.replace(" ", r" \, ")
        pieces[-1] = fill(f"#1 {measure}", rf"#1 \, {spaced}", pieces[-1])
    return pieces


def added(sums: Sequence[Sequence[Markup]]) -> list[Markup]:
    terms = list(sums[0])
    for first, *rest in sums[1:]:
        terms += [first if first.text[0] == "-" else fill("+ #1", "+ #1", first), *rest]
    return terms
