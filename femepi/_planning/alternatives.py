"""A plan beside its alternatives: no action, proportional rules, and other budgets."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import sympy

from femepi._base import checks, progress
from femepi._base.errors import InputError, warn
from femepi._base.names import shown
from femepi._fem.grid import Grid
from femepi._planning.optimisers.feasibility import InfeasibleError
from femepi._planning.optimising import optimise
from femepi._planning.rulebook import Rulebook, dosing
from femepi._planning.scenarios.family import ALONE, Family
from femepi._planning.scenarios.judging import at_risk, in_unseen, with_plans
from femepi._planning.scenarios.team import Team
from femepi._simulation.controls import Schedule
from femepi._simulation.declarations import Constraint, Output, text_of
from femepi._simulation.limits import breach
from femepi._simulation.problem import problem_of
from femepi._simulation.records.case import Simulation
from femepi._simulation.records.comparison import Alternatives, Budgets
from femepi._simulation.records.outcome import Outcome
from femepi._simulation.records.record import Record
from femepi._simulation.records.spread import PLAN, Spread
from femepi._simulation.running import following_plan, record
from femepi._simulation.setup import Setup

_MULTIPLES = (0, 0.25, 0.5, 1, 1.5, 2)  # of the study's own budget
_MOST_RESTARTS = 3


def with_alternatives(result: Record, family: Family = ALONE) -> Record:
    """The result with what its study's `output` asks for."""
    study, output = result.study, result.study.output
    if output.compare and result.controlled is not None:
        result = compared(result, family)
    if output.budgets:
        budgets = None if output.budgets is True else output.budgets
        result = replace(result, budget_curve=budget_curve(study, budgets, None, family, result))
    return result


def compared(result: Record, family: Family = ALONE) -> Record:
    """With its comparison. An optimum that a feasible rule beats is sought again from that rule."""
    if result.controlled is None:
        raise InputError("this result is only a baseline. Give one that has a plan.")
    study, count = result.study, len(result.study.constraints)
    for restarts in range(_MOST_RESTARTS, -1, -1):
        case = result.case
        book, rules, spread = _rules(result, family)
        cases = {"no action": result.baseline, **rules}
        cases["optimal plan" if case.optimisation else "plan"] = case
        outcomes = {name: _outcome(name, own, count) for name, own in cases.items()}
        feasible = [rules[name] for name in rules if not outcomes[name].breaks]
        best = min(feasible, key=lambda rule: rule.objective, default=case)
        if not (restarts and case.optimisation) or best.objective >= case.objective - _margin(case):
            break
        once = study.replace(solver=replace(study.solver, starts=1))
        again = optimise(problem_of(once), book.for_study(best.plan), family)
        if again.objective >= case.objective or again.case.optimisation is None:
            break
        before = case.optimisation
        found = replace(
            again.case.optimisation, starts=before.starts, start_nodes=before.start_nodes
        )
        result = replace(again, study=study, controlled=replace(again.case, optimisation=found))
    texts = tuple(constraint.name or text_of(constraint) for constraint in study.constraints)
    comparison = Alternatives(
        outcomes=tuple(outcomes.values()), constraints=texts, objective=study.objective.name
    )
    return replace(result, comparison=comparison, scenarios=spread)


def _margin(case: Simulation) -> float:
    """What a rule can gain by the rounding of its limits alone."""
    limits = case.optimisation.constraints if case.optimisation else ()
    return 1e-9 * abs(case.objective) + 1e-5 * sum(abs(c.price * c.value) for c in limits)


def _outcome(name: str, case: Simulation, constraints: int) -> Outcome:
    breaks = tuple(filter(None, map(breach, case.limits[:constraints])))
    return replace(Outcome._of(name, case, constraints), breaks=breaks)


def _rules(result: Record, family: Family) -> tuple[Rulebook, dict[str, Simulation], Spread | None]:
    """With scenarios, a rule is one plan too, made in the one in which most doses are taken."""
    case, problem = result.case, problem_of(result.study)
    grid, spread = Grid.through(case.times), result.scenarios
    plans, cases, planned, central_costs = {}, {}, {}, {}
    book = central = Rulebook(problem, grid, case)
    if family.planned and result.scenarios:
        taken = [sum(one.plans[PLAN].doses.values()) for one in result.scenarios.planned]
        keenest = problem_of(family.planned[int(np.argmax(taken))].study)
        following = following_plan(keenest, case.plan)
        there = record(following, following.controlled, case.plan, grid, "plan")
        book = Rulebook(keenest, grid, there)
    with Team(problem, family) as team:
        for name in central.names:
            with progress.task(f"allocating {name}", 1) as advance:
                plans[name] = plan = book.plan(name)
                advance(1)
            cases[name] = record(central.problem, central.problem.controlled, plan, grid, name)
            central_costs[name] = cases[name].objective
            if family.planned:
                cases[name], planned[name] = at_risk(team, cases[name], plan, grid)
        if spread is not None:
            unseen = in_unseen(team, plans, grid) if spread.unseen else {}
            spread = replace(
                spread,
                planned=with_plans(spread.planned, planned),
                unseen=with_plans(spread.unseen, unseen),
                central=spread.central | central_costs,
            )
    return central, cases, spread


def budget_curve(
    study: Setup,
    budgets: Iterable[float] | None,
    number: int | None,
    family: Family = ALONE,
    known: Record | None = None,
) -> Budgets:
    """The optimum for each `max` of one constraint. `known` is the study's own result."""
    constraints, position = _with_budget(study, number)
    declared = constraints[position]
    own = declared.min if declared.max is None else declared.max
    if not checks.is_number(own):
        raise InputError(
            f"the bound of constraint {position + 1} varies in time, so it is no budget. Choose a "
            "constraint with a number as its bound."
        )
    own = own if position < len(study.constraints) else None
    if known is not None and known.case.optimisation is None:
        known = None
    if budgets is None:
        usual = own or sum(
            (known or optimise(problem_of(study), {}, family, brief=True)).case.doses.values()
        )
        budgets = [multiple * usual for multiple in _MULTIPLES]
    if isinstance(budgets, str | Mapping) or not np.iterable(budgets):
        raise InputError(f"budgets must be a list of numbers, not {shown(budgets)}.")
    wanted = sorted({checks.number(budget, "each budget") for budget in budgets})
    points, before = [], None
    start: dict[str, Schedule] = {}
    for budget in wanted:
        change = partial(_with, position, _at_budget(declared, budget))
        try:
            if known and budget == own:
                found = known
            else:
                problem = problem_of(change(study))
                found = optimise(problem, start, family.changed(change), brief=True)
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
        constraint=text_of(constraints[position]),
        budgets=used,
        prices=prices,
        outcomes=outcomes,
        baseline=Outcome._of("no action", before, len(study.constraints)),
    )


def _with(position: int, constraint: Constraint, study: Setup) -> Setup:
    constraints = [*study.constraints[:position], constraint, *study.constraints[position + 1 :]]
    return study.replace(constraints=constraints, output=Output(frames=2))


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
    for position, (own, rate) in enumerate(zip(constraints, problem.constraints, strict=True)):
        stock = own.total is not None and own.max is not None and own.each is None
        if stock and problem.scope.reach([rate]) & problem.controls.keys():
            return constraints, position
    doses: sympy.Expr = sum(problem.doses[name] for name in dosing(problem))
    return [*constraints, Constraint(total=doses, max=0)], len(constraints)
