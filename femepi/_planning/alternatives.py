"""A plan beside its alternatives: no action, proportional rules, and other budgets."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from femepi._base import checks, progress
from femepi._base.errors import InputError, warn
from femepi._base.names import shown
from femepi._fem.grid import Grid
from femepi._planning.optimisers.feasibility import InfeasibleError
from femepi._planning.optimising import optimise
from femepi._planning.plan_table import by_region
from femepi._planning.rules import Rule
from femepi._simulation.controls import Schedule
from femepi._simulation.declarations import Constraint, Output
from femepi._simulation.limits import Limit
from femepi._simulation.problem import Problem, problem_of
from femepi._simulation.records.case import Simulation
from femepi._simulation.records.comparison import Alternatives, Budgets
from femepi._simulation.records.outcome import Outcome
from femepi._simulation.records.record import Record
from femepi._simulation.running import record
from femepi._simulation.setup import Setup

_MULTIPLES = (0, 0.25, 0.5, 1, 1.5, 2)  # of the study's own budget


def with_alternatives(result: Record) -> Record:
    """The result with what its study's `output` asks for."""
    study, output = result.study, result.study.output
    if output.compare and result.controlled is not None:
        result = replace(result, comparison=compare(result))
    if output.budgets:
        budgets = None if output.budgets is True else output.budgets
        result = replace(result, budget_curve=budget_curve(study, budgets, None, result))
    return result


def dosing(problem: Problem) -> list[str]:
    """The controls that a rule can set."""
    if names := [name for name in problem.controls if problem.doses[name] != 0]:
        return names
    raise InputError(
        "there are no doses to share out. Declare a control with max that moves people, as u does "
        "in S -> R: u*S."
    )


def compare(result: Record) -> Alternatives:
    case, study = result.controlled, result.study
    if case is None:
        raise InputError("this result is only a baseline. Give one that has a plan.")
    names = dosing(problem_of(study))
    problem = _under_rules(problem_of(study), case, names)
    grid = Grid.through(case.times)
    engine, layout = problem.engine(problem.controlled, grid)
    limits = problem.limits.located(problem.integrands)
    shares = {"by population": [problem.compartments.index(n) for n in problem.network.people]}
    if problem.network.infected:
        shares["by incidence"] = [problem.integrands[problem.infections]]
    cases = {"no action": result.baseline}
    for label, integrands in shares.items():
        plan = layout.sample({k: v for k, v in case.plan.items() if k not in names})
        with progress.task(f"allocating {label}", len(names)) as advance:
            for name in names:
                own = [replace(limit, min=-math.inf) for limit in limits if _caps(limit, name)]
                doses = problem.integrands[problem.doses[name]]
                plan = Rule(layout, name, doses, integrands, own).applied(engine, plan)
                advance(1)
        cases[label] = record(problem, problem.controlled, layout.schedules(plan), grid, label)
    cases["optimal plan" if case.optimisation else "plan"] = case
    count = len(study.constraints)
    return Alternatives(
        outcomes=tuple(Outcome._of(label, own, count) for label, own in cases.items()),
        constraints=tuple(constraint._text for constraint in study.constraints),
    )


def _caps(limit: Limit, name: str) -> bool:
    """Whether a rule for this control keeps to the limit: a stock or a capacity."""
    return name in limit.controls and limit.kind != "final" and math.isfinite(limit.max)


def _under_rules(problem: Problem, case: Simulation, names: list[str]) -> Problem:
    """The problem by region, held to the plan's doses and, without a capacity, to its pace."""
    study, declared = problem.study, problem.limits.located(problem.integrands)
    controls, constraints = dict(study.controls), list(study.constraints)
    for name, control in problem.controls.items():
        if name not in names:
            varies = case.plan[name].varies if name in case.plan else control.varies
            controls[name] = replace(control, varies=varies, period=None, start=None, stop=None)
            continue
        if control.varies == "space-time":
            single = len(by_region(problem, control).regions) == 1
            controls[name] = replace(control, varies="time" if single else "region")
        doses: Any = problem.doses[name]
        constraints.append(Constraint(total=doses, max=case.doses[name]))
        if not any(limit.peak and _caps(limit, name) for limit in declared):
            pace = (case.trace.counts[f"doses {name}"].sum(axis=1) / np.diff(case.times)).max()
            constraints.append(Constraint(peak=doses, max=pace))
    return Problem(
        study.replace(controls=controls, constraints=constraints, output=Output(frames=2))
    )


def budget_curve(
    study: Setup, budgets: Iterable[float] | None, number: int | None, known: Record | None = None
) -> Budgets:
    """The optimum for each `max` of one constraint. `known` is the study's own result."""
    constraints, position = _with_budget(study, number)
    declared = constraints[position]
    own = declared.min if declared.max is None else declared.max
    own = own if position < len(study.constraints) else None
    if known is not None and known.case.optimisation is None:
        known = None
    if budgets is None:
        usual = own or sum((known or optimise(problem_of(study), {})).case.doses.values())
        budgets = [multiple * usual for multiple in _MULTIPLES]
    if isinstance(budgets, str | Mapping) or not np.iterable(budgets):
        raise InputError(f"budgets must be a list of numbers, not {shown(budgets)}.")
    wanted = sorted({checks.number(budget, "each budget") for budget in budgets})
    points, before = [], None
    start: dict[str, Schedule] = {}
    for budget in wanted:
        constraints[position] = _at_budget(declared, budget)
        changed = study.replace(constraints=list(constraints), output=Output(frames=2))
        try:
            found = known if known and budget == own else optimise(problem_of(changed), start)
        except InfeasibleError as error:
            warn(f"a budget of {budget:,.7g} is left out, as {error}")
            continue
        case, start, before = found.case, found.plan if budget else {}, found.baseline
        assert case.optimisation is not None
        price = case.optimisation.constraints[position].price
        points.append((budget, price, Outcome._of(f"{budget:,.10g}", case, len(study.constraints))))
    if before is None:
        raise InfeasibleError("none of the budgets is feasible. Give larger ones.")
    used, prices, outcomes = zip(*points, strict=True)
    return Budgets(
        constraint=constraints[position]._text,
        budgets=used,
        prices=prices,
        outcomes=outcomes,
        baseline=Outcome._of("no action", before, len(study.constraints)),
    )


def _at_budget(constraint: Constraint, budget: float) -> Constraint:
    """Its max is moved, or else its min. An equality stays one."""
    if constraint.max is None:
        return replace(constraint, min=budget)
    if constraint.min is not None and (constraint.min == constraint.max or constraint.min > budget):
        return replace(constraint, min=budget, max=budget)
    return replace(constraint, max=budget)


def _with_budget(study: Setup, number: int | None) -> tuple[list[Constraint], int]:
    """The constraints, and the position of the budget among them; one is added if there is none."""
    constraints, problem = list(study.constraints), problem_of(study)
    if number is not None:
        if checks.integer(number, "constraint") > len(constraints):
            raise InputError(f"there is no constraint {number}: the study has {len(constraints)}.")
        return constraints, number - 1
    for position, limit in enumerate(problem.limits.located(problem.integrands)):
        if limit.kind == "total" and limit.controls and math.isfinite(limit.max):
            return constraints, position
    doses: Any = sum(problem.doses[name] for name in dosing(problem))
    return [*constraints, Constraint(total=doses, max=0)], len(constraints)
