"""The necessary conditions for an optimum: the adjoint system and the end time."""

from collections import defaultdict

import sympy

from femepi._simulation.declarations import each_of, kind_of
from femepi._simulation.setup import earliest_end, has_free_end, latest_end
from femepi._views.equations.chain import Chain, Terms
from femepi._views.equations.markup import fill, number, sentence
from femepi._views.equations.notation import Role
from femepi._views.equations.sections import Equation, Section
from femepi._views.equations.statement import Statement, added, indicator


class Conditions:
    """With the Hamiltonian H = running cost + Σ adjoint × rate of change, to be minimised."""

    def __init__(self, stated: Statement) -> None:
        self.stated, self.problem, self.write = stated, stated.problem, stated.write
        problem, write = self.problem, self.write
        names = problem.compartments
        symbols = write.family("p lambda psi", [write(name) for name in names], Role.ADJOINT)
        self.adjoints = dict(zip(names, symbols, strict=True))
        counts = [number(k + 1) for k in range(len(stated.constraints))]
        self.multipliers = write.family("mu nu eta", counts, Role.MULTIPLIER)
        self.costs = [(stated.running, sympy.S.One)]
        self._finals = [(stated.final, sympy.S.One)]
        self._totals = list(self.costs)
        limits = zip(problem.study.constraints, stated.constraints, self.multipliers, strict=True)
        for spec, value, weight in limits:
            if spec.where and stated.spatial:
                weight *= write.add(indicator(stated.place(spec.where)), Role.MULTIPLIER)
            weight *= stated.groups.weight(spec.groups)
            (self._finals if kind_of(spec) == "final" else self.costs).append((value, weight))
            if kind_of(spec) == "total":
                self._totals.append((value, weight))
        routes: dict[tuple[str | None, str | None], Terms] = defaultdict(list)
        for source, target, rate in stated.flows:
            routes[source, target].append(rate)
        gain: dict[str | None, sympy.Expr] = {None: sympy.S.Zero}
        gain.update(zip(names, symbols, strict=True))
        moves = [(sympy.Add(*rates), gain[to] - gain[at]) for (at, to), rates in routes.items()]
        moves += stated.motion.on_borders(self.adjoints) + stated.motion.within(self.adjoints)
        self.chain = Chain(stated.scope, write)
        self.slopes, self._introduced = self.chain.gradient(
            [*self.costs, *moves], [*names, *problem.controls]
        )
        self.terminal, at_end = self.chain.gradient(self._finals, names)
        self._introduced += at_end

    def adjoint(self) -> Section:
        stated, write, motion = self.stated, self.write, self.stated.motion
        system, boundary, terminal = [], [], []
        for name, symbol in self.adjoints.items():
            unknown = write(symbol)
            terms = motion.terms(name, unknown, adjoint=True) + self.slopes[name]
            system.append(Equation(stated.rate_of_change(unknown, "-"), write.terms(terms)))
            boundary += motion.boundary(name, unknown, adjoint=True)
            left = fill("#1(#2)", "#1(#2)", unknown, stated.end)
            terminal.append(Equation(left, write.terms(self.terminal[name])))
        first = self.problem.compartments[0]
        remarks = [
            sentence(
                "#1 is the change in #2 for one more person in #3, and so on.",
                *(write(self.adjoints[first]), stated.cost, write(first)),
            )
        ]
        for k, spec in enumerate(self.problem.study.constraints):
            kind = (
                "a measure in time, which may have atoms, and is zero whenever"
                if kind_of(spec) == "peak"
                else "a constant, and is zero if"
            )
            if kind_of(spec) == "cumulative":
                kind = "zero after the end, and constant in time whenever"
            if spec.each:
                kind = f"set for each {' and '.join(each_of(spec))}. It is {kind}"
            template = f"The multiplier #1 is {kind} constraint {k + 1} is slack."
            multiplier = write(self.multipliers[k])
            if spec.min is None:
                multiplier = fill("#1 >= 0", r"#1 \ge 0", multiplier)
            elif spec.max is None:
                multiplier = fill("#1 <= 0", r"#1 \le 0", multiplier)
            remarks.append(sentence(template, multiplier))
        remarks += motion.adjoint_remarks()
        system += [*self._introduced, *motion.travel(adjoint=True)]
        equations = (*system, *boundary, *terminal)
        return Section("Adjoint system", equations, tuple(remarks))

    def end_time(self) -> Section:
        """Adjoints that vanish at the end, and their rates, are left out."""
        stated, write, study = self.stated, self.write, self.problem.study
        if not has_free_end(study):
            return Section("End time", ())
        inside: Terms = []
        for value, weight in self._totals:
            inside += [weight * term for term in write.parts(value)]
        for name, symbol in self.adjoints.items():
            if self.terminal[name] or any(kind_of(spec) == "peak" for spec in study.constraints):
                rate = fill("(#1)", "#1", stated.rate_of_change(write(name)))
                inside.append(symbol * write.add(rate, Role.ADJOINT))
        final, first = self.chain.gradient(self._finals, ["t"])
        duration, second = self.chain.gradient([(stated.duration, sympy.S.One)], ["t"])
        inside = [term for term in inside + final["t"] if term != 0]
        parts = [stated.groups.summed(stated.over_space(write.terms(inside)))] * bool(inside)
        parts += [write.terms(duration["t"])] * bool(duration["t"] or not inside)
        slope = fill("d#1/d#2", r"\frac{d#1}{d#2}", stated.cost, stated.end)
        earliest, latest = write(earliest_end(study)), write(latest_end(study))
        remark = sentence(
            "At the best end, #1 if #2. It is at least 0 if #3, and at most 0 if #4. A root may "
            "also be a maximum, so the values at all roots and at both bounds must be compared.",
            fill("#1 = 0", "#1 = 0", slope),
            fill("#1 < #2 < #3", "#1 < #2 < #3", earliest, stated.end, latest),
            *(fill("#1 = #2", "#1 = #2", stated.end, end) for end in (earliest, latest)),
        )
        condition = Equation(slope, stated.at_end(added(parts)))
        return Section("End time", (condition, *first, *second), (remark,))
