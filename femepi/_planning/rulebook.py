"""The rules of thumb that suit a study, and the plan that each makes."""

import re
from dataclasses import replace

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._base.names import fold
from femepi._fem.grid import Grid
from femepi._planning.plan_table import by_region
from femepi._planning.rules import Rule, Sharing
from femepi._simulation.controls import Columns, Schedule
from femepi._simulation.declarations import RULES, Constraint, Output
from femepi._simulation.groups.bands import study_bands
from femepi._simulation.limits import Limit, breach
from femepi._simulation.problem import Problem
from femepi._simulation.records.case import Simulation

_POPULATION, _INCIDENCE, _OLDEST, _CONTACTS, _EQUAL = RULES
_NEEDS = {
    _INCIDENCE: "a model in which people are infected",
    _OLDEST: 'groups by age, and a control with by = "age"',
    _CONTACTS: "a matrix of contacts, and a control with a value for each group",
}


def dosing(problem: Problem) -> list[str]:
    """The controls that a rule can set."""
    if names := [name for name in problem.controls if problem.doses[name] != 0]:
        return names
    raise InputError(
        "there are no doses to share out. Declare a control with max that moves people, as u does "
        "in S -> R: u*S."
    )


class Rulebook:
    """With a `case`, the rules are held to its doses, and follow it in the other controls.

    Attributes:
        problem: The study by region, with any constraints that hold it to the case.
        names: The rules that the study asks for, or else those that suit it.
    """

    def __init__(self, problem: Problem, grid: Grid, case: Simulation | None = None) -> None:
        self._study_problem, self._controls = problem, dosing(problem)
        self.problem = _under_rules(problem, grid, case, self._controls)
        self._engine, self._layout = self.problem.engine(self.problem.controlled, grid)
        self._limits = self.problem.located_limits(grid.times)
        self._kept = {
            k: v for k, v in (case.plan if case else {}).items() if k not in self._controls
        }
        self._sharings = _sharings(self.problem, self._controls)
        self.names = rule_names(problem)

    def plan(self, rule: str) -> dict[str, Schedule]:
        plan, layout = self._layout.sample(self._kept), self._layout
        for name in self._controls:
            caps = [limit for limit in self._limits if _caps(limit, name)]
            floors = [limit for limit in self._limits if _floors(limit, name)]
            doses = self.problem.integrands[self.problem.doses[name]]
            # A rule that meets the floors by itself stays as it is.
            for served in ([], floors):
                found = Rule(layout, name, doses, self._sharings[rule], caps, served)
                trial = found.applied(self._engine, plan)
                series = self._engine.run(trial) if floors and not served else None
                if not series or not any(breach(f.attained(f.samples(series))) for f in floors):
                    break
            plan = trial
        return layout.schedules(plan)

    def for_study(self, plan: dict[str, Schedule]) -> dict[str, Schedule]:
        """A rule's plan in the form of the study's own controls, to start an optimiser from."""
        problem, plan = self._study_problem, dict(plan)
        for name in self._controls:
            if not Columns.of(problem.controls[name], problem.space, problem.groups).regions:
                region = self._layout.blocks[name].columns.of_site
                points = problem.space.site_points[region >= 0]
                values = plan[name].values[:, region[region >= 0]]
                plan[name] = replace(plan[name], values=values, regions=(), points=points)
        return plan


def rule_names(problem: Problem) -> list[str]:
    study, possible = problem.study, _sharings(problem, dosing(problem))
    for name in study.output.rules or ():
        if name not in possible:
            raise InputError(
                f'the rule "{name}" needs {_NEEDS[name]}. Leave it out of output.rules.'
            )
    shared = problem.groups or any(constraint.each for constraint in study.constraints)
    return list(study.output.rules or (name for name in possible if shared or name != _EQUAL))


def _sharings(problem: Problem, controls: list[str]) -> dict[str, Sharing]:
    def following(integrands: list[int], ranks: Floats | None = None) -> Sharing:
        return Sharing(lambda level, zones: level[:, integrands].sum(axis=1) @ zones, ranks)

    people = [problem.compartments.index(name) for name in problem.network.people]
    found = {_POPULATION: following(people)}
    if problem.network.infected:
        found[_INCIDENCE] = following([problem.integrands[problem.infections]])
    if any(problem.controls[name].by for name in controls):
        if (ages := _ages(problem)) is not None:
            found[_OLDEST] = following(people, -ages)
        if matrices := list(problem.values.by_group.matrices.values()):
            found[_CONTACTS] = following(people, -np.sum(matrices, axis=(0, 2)))
    return found | {_EQUAL: Sharing(lambda _, zones: np.ones(zones.shape[1]))}


def _ages(problem: Problem) -> Floats | None:
    """The groups' first years or, without those, their order, unless that starts with the old."""
    groups = problem.groups
    bands, labels = study_bands(groups, problem.study.groups or {}), groups.labels
    if not re.search(r"\bage", fold(groups.key)) and "bands" not in (problem.study.groups or {}):
        return None
    if bands is not None:
        return 1.0 * bands.argmax(axis=1)
    return np.arange(len(labels)) * (
        -1.0 if re.search("old|elder|senior", labels[0].lower()) else 1.0
    )


def _caps(limit: Limit, name: str) -> bool:
    """Whether a rule for this control keeps to the limit: a stock, deliveries or a capacity."""
    return name in limit.controls and limit.kind != "final" and bool(np.isfinite(limit.max).all())


def _floors(limit: Limit, name: str) -> bool:
    summed = limit.kind in ("total", "cumulative")
    return name in limit.controls and summed and bool(np.isfinite(limit.min).all())


def _under_rules(
    problem: Problem, grid: Grid, case: Simulation | None, names: list[str]
) -> Problem:
    """The problem by region, held to the plan's doses and, without a capacity, to its pace."""
    study, declared = problem.study, problem.located_limits(grid.times)
    controls, constraints = dict(study.controls), list(study.constraints)
    for name, control in problem.controls.items():
        if name not in names:
            if case is not None:
                varies = case.plan[name].varies if name in case.plan else control.varies
                controls[name] = replace(control, varies=varies, period=None, start=None, stop=None)
            continue
        if control.varies == "space-time":
            single = len(by_region(problem, control).regions) == 1
            controls[name] = replace(control, varies="time" if single else "region")
        if case is None:
            continue
        doses = problem.doses[name]
        constraints.append(Constraint(total=doses, max=case.doses[name]))
        if not any(limit.peak and _caps(limit, name) for limit in declared):
            pace = (case.trace.counts[f"doses {name}"].sum(axis=1) / np.diff(case.times)).max()
            constraints.append(Constraint(peak=doses, max=pace))
    return Problem(
        study.replace(controls=controls, constraints=constraints, output=Output(frames=2))
    )
