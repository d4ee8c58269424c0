"""Minimising J at a fixed end time, and the record of how it went."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.errors import InputError, SolverError
from femepi._fem.system import Series, StepError
from femepi._planning.optimisers.descent import Box, Descent, Point
from femepi._planning.optimisers.feasibility import (
    FEASIBLE,
    InfeasibleError,
    Probe,
    Survey,
    infeasible,
)
from femepi._planning.optimisers.forward_backward import sweep
from femepi._planning.optimisers.lagrangian import Lagrangian
from femepi._planning.optimisers.lbfgs import lbfgs
from femepi._planning.reduced import Functional
from femepi._simulation.declarations import Solver
from femepi._simulation.limits import Limit
from femepi._simulation.records.optimisation import Attained

_METHODS = {"lbfgs": lbfgs, "sweep": sweep}
_FIRMNESS = (1.0, 1e2, 1e4)  # of the penalties, in each attempt
_SPARE = 300  # gradients, after which further starts are given up
_CHEAP = 5e5  # sites times steps, below which even a convex cost is tried on simple plans


@dataclass(frozen=True)
class Optimum:
    plan: Floats
    value: float
    constraints: tuple[Attained, ...] = ()
    multipliers: tuple[Floats, ...] = ()  # on each limit's samples
    prices: tuple[Floats, ...] = ()  # see Rows.to_profiles
    sizes: tuple[float, ...] = ()  # see Survey
    evaluations: int = 0
    history: tuple[tuple[int, float, float], ...] = ()
    residual: float = 0.0
    remaining: float = 0.0  # how much J could still fall


def minimise(
    objective: Functional,
    solver: Solver,
    start: Floats | None,
    report: Callable[[float], None],
    prices: tuple[Floats, ...] = (),
) -> Optimum:
    """The best plan within the bounds and constraints, from `start` if there is one.

    `prices` are those of an earlier optimum, on any mesh and steps.
    """
    box, limits = Box.of(objective), objective.limits
    if not (box.lower < box.upper).any():
        return _only_plan(objective)
    plain = box.convex.all() and not limits
    if solver.optimizer == "sweep" and not plain:
        raise InputError(
            "the sweep takes no constraints, and needs a running cost that is strictly convex in "
            'every control, such as u**2. Use solver.optimizer = "lbfgs".'
        )
    descent = Descent(
        objective.value_and_gradient,
        objective,
        box,
        solver.tolerance or 1e-6,
        solver.max_evaluations or (1000 if plain else 10_000),
        report=report,
    )
    # J and the penalties may overflow at a wild trial, which the line search then rejects.
    with np.errstate(all="ignore"):
        layout = objective.layout
        cheap = start is None and layout.steps * len(layout.space.sites.node) < _CHEAP
        survey = Survey(objective, thorough=start is None) if cheap or not plain else None
        if plain:
            solve = partial(_convex, descent, _METHODS[solver.optimizer], survey)
            descent.baseline = None if start is None else objective(box.lower)
        else:
            assert survey is not None
            solve = partial(_constrained, objective, descent, survey, prices)
        found = replace(solve(start), history=tuple(descent.history))
        if survey is not None and start is None and layout.space.domain is None:
            found = _best_of(found, solve, survey.unlike, descent)
    return replace(found, evaluations=descent.evaluations)


def _best_of(
    found: Optimum, solve: Callable[[Floats], Optimum], starts: list[Probe], descent: Descent
) -> Optimum:
    """J often has several minima, such as suppression and mitigation."""
    descent.limit = min(descent.limit, _SPARE)
    for start in starts:
        if descent.evaluations >= descent.limit:
            break
        descent.restart()
        first = len(descent.history)
        with suppress(InfeasibleError, SolverError):
            other = solve(start.plan())
            # Within these margins it is the same optimum, or one that leans harder on a bound.
            leaning = sum(FEASIBLE * abs(limit.price * limit.value) for limit in other.constraints)
            if other.value < found.value - found.remaining - leaning - 1e-9 * abs(found.value):
                found = replace(other, history=tuple(descent.history[first:]))
    return found


def _convex(
    descent: Descent,
    method: Callable[[Descent, Floats], Point],
    survey: Survey | None,
    start: Floats | None,
) -> Optimum:
    """The cost is convex in the controls, but J need not be, so a simple plan may do better."""
    point = method(descent, descent.box.lower if start is None else start)
    rival = (
        survey.best()
        if survey
        else Probe(lambda: descent.box.lower, descent.baseline or 0, np.empty(0))
    )
    if rival.value < point.value:
        descent.restart()
        point = method(descent, rival.plan())
    return Optimum(point.plan, point.value, residual=descent.residual, remaining=descent.remaining)


def _constrained(
    objective: Functional,
    descent: Descent,
    survey: Survey,
    prices: tuple[Floats, ...],
    start: Floats | None,
) -> Optimum:
    """If the search ends behind a feasible simple plan, it starts again there, more firmly."""
    if start is not None:
        survey.add(start := descent.box.project(start))
    standard, rows = survey.standard(), survey.rows
    for firmness in _FIRMNESS:
        first = survey.best().plan() if start is None else start
        method = Lagrangian(objective, descent, survey, first, prices, firmness)
        start, prices = None, ()
        try:
            best, by_row = method.solve()
        except (InfeasibleError, SolverError) as error:
            spent = descent.evaluations >= descent.limit
            if standard is None or spent or isinstance(error, StepError):
                raise
            descent.restart()
            continue
        plan, series = best.plan, best.series
        if standard is not None and (behind := best.value - standard.value) > 0:
            if behind > descent.remaining + FEASIBLE * (by_row @ survey.scale) + 1e-9 * abs(
                best.value
            ):
                descent.restart()
                continue
            # The two are the same optimum, to within the tolerance.
            series = objective.engine.run(plan := standard.plan())
        multipliers = rows.by_sample(series, by_row)
        pairs = zip(rows.limits, multipliers, strict=True)
        return Optimum(
            plan,
            objective.cost.value(series),
            tuple(_attained(limit, series, float(own.sum())) for limit, own in pairs),
            multipliers,
            rows.to_profiles(by_row),
            tuple(survey.sizes),
            residual=descent.residual,
            remaining=descent.remaining,
        )
    assert standard is not None
    raise SolverError(
        f"the optimiser did not converge, although a simple plan is feasible, with J = "
        f"{standard.value:.7g}. Smooth any min, max or jump in the model and its constraints, or "
        "give another start."
    )


def _only_plan(objective: Functional) -> Optimum:
    survey = Survey(objective, thorough=False)
    rows, rest = survey.rows, survey.uniform[0]
    exceeded = np.bincount(rows.owner, rest.beyond > FEASIBLE * survey.scale) > 0
    if exceeded.any():
        raise infeasible(rows, survey.idle, exceeded)
    attained = tuple(_attained(limit, survey.idle, 0.0) for limit in rows.limits)
    return Optimum(objective.layout.lower, rest.value, attained, sizes=tuple(survey.sizes))


def _attained(limit: Limit, series: Series, price: float) -> Attained:
    low, high = (bound if np.isfinite(bound) else None for bound in (limit.min, limit.max))
    return Attained(limit.label, limit.attained(series), high, price, low)
