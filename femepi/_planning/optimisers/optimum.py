"""Minimising J at a fixed end time, and the record of how it went."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, count, islice

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.errors import InputError, SolverError
from femepi._fem.system import StepError
from femepi._planning.optimisers.descent import Box, Descent, Point, Rejoined
from femepi._planning.optimisers.ensemble import Ensemble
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
from femepi._simulation.declarations import Solver
from femepi._simulation.limits import standing
from femepi._simulation.records.optimisation import Attained, Start

TOLERANCE = 1e-6
_METHODS = {"lbfgs": lbfgs, "sweep": sweep}
_FIRMNESS = (1.0, 1e2, 1e4)  # of the penalties, in each attempt
_FIRST = {True: "the best simple plan", False: "the given plan"}
_SPARE = 300  # gradients, after which starts that were not asked for are given up
_CHEAP = 5e5  # sites times steps, below which even a convex cost is tried on simple plans


@dataclass(frozen=True)
class Optimum:
    plan: Floats
    value: float
    constraints: tuple[Attained, ...] = ()
    multipliers: tuple[Floats, ...] = ()  # on each limit's samples
    prices: tuple[Floats, ...] = ()  # see Rows.to_profiles
    sizes: tuple[float, ...] = ()  # see Survey
    unreached: tuple[int, ...] = ()  # the constraints that are zero under every simple plan
    evaluations: int = 0
    history: tuple[tuple[int, float, float], ...] = ()
    residual: float = 0.0
    remaining: float = 0.0  # how much J could still fall
    starts: tuple[Start, ...] = ()


@dataclass(frozen=True)
class Known:
    """What a coarse search has already computed on this grid."""

    point: Point
    baseline: float | None  # J at the lower bounds
    floor: Callable[[Floats], float]  # a cheap estimate of J near the point, which errs low


Starts = Iterable[tuple[str, Floats]]


def minimise(
    objective: Ensemble,
    solver: Solver,
    start: Floats | None,
    report: Callable[[float], None],
    prices: tuple[Floats, ...] = (),
    rules: Starts = (),
    *,
    known: Known | None = None,
) -> Optimum:
    """The best plan within the bounds and constraints, from `start` if there is one.

    `prices` are those of an earlier optimum, on any mesh and steps. `rules` are the first of
    any further starts. What is `known` spares its runs.
    """
    box, limits = Box.of(objective.lead), objective.limits
    if not (box.lower < box.upper).any():
        return _only_plan(objective)
    plain = box.convex.all() and not limits and objective.risk.smooth(objective.count)
    if solver.optimizer == "sweep" and not plain:
        raise InputError(
            "the sweep takes no constraints or worst case, and needs a running cost that is "
            'strictly convex in every control, such as u**2. Use solver.optimizer = "lbfgs".'
        )

    def evaluated(plan: Floats) -> tuple[float, Floats]:
        if known is not None and np.array_equal(plan, known.point.plan):
            return known.point.value, known.point.gradient
        return objective.value_and_gradient(plan)

    def tried(plan: Floats) -> float:
        if known and descent.evaluations == 1 and (least := known.floor(plan)) >= known.point.value:
            return least
        return objective(plan)

    descent = Descent(
        evaluated,
        tried,
        box,
        solver.tolerance or TOLERANCE,
        solver.max_evaluations or (1000 if plain else 10_000),
        report=report,
    )
    # J and the penalties may overflow at a wild trial, which the line search then rejects.
    with np.errstate(all="ignore"):
        layout = objective.layout
        cheap = start is None and layout.steps * len(layout.space.sites.node) < _CHEAP
        several = (solver.starts or 0) > 1
        thorough = start is None or several
        survey = Survey(objective, thorough=thorough) if cheap or several or not plain else None
        if plain:
            solve = partial(_convex, descent, _METHODS[solver.optimizer], survey)
            if start is not None:
                rest = known.baseline if known else None
                descent.baseline = objective(box.lower) if rest is None else rest
        else:
            assert survey is not None
            solve = partial(_constrained, objective, descent, survey, prices)
        starts: Iterable[tuple[str, Floats | None]] = [(_FIRST[start is None], start)]
        if survey is not None and (several or _unasked(objective, solver, start)):
            shapes = ((name, probe.plan()) for name, probe in survey.unlike.items())
            more = chain(rules, shapes, _random_plans(objective, survey)) if several else shapes
            starts = islice(chain(starts, more), solver.starts)
        found = _best_of(starts, solve, descent, asked=several)
    return replace(found, evaluations=descent.evaluations)


def _unasked(objective: Ensemble, solver: Solver, start: Floats | None) -> bool:
    """Without a mesh, a few more starts cost next to nothing."""
    return solver.starts is None and start is None and objective.layout.space.domain is None


def _best_of(
    starts: Iterable[tuple[str, Floats | None]],
    solve: Callable[[Floats | None], Optimum],
    descent: Descent,
    *,
    asked: bool,
) -> Optimum:
    """J often has several minima, such as suppression and mitigation."""
    found: Optimum | None = None
    reached: list[Start] = []
    failures, each = [], descent.limit
    for name, start in starts:
        if reached:
            descent.limit = descent.evaluations + each if asked else min(each, _SPARE)
            if descent.evaluations >= descent.limit:
                break
            descent.restart()
            descent.known = (found.plan, found.value) if found and not asked else None
        first = len(descent.history)
        try:
            other = replace(solve(start), history=tuple(descent.history[first:]))
        except Rejoined:
            reached.append(Start(name, found.value if found else None))
            continue
        except (InfeasibleError, SolverError) as error:
            if found is None and (not asked or isinstance(error, StepError)):
                raise
            failures.append(error)
            reached.append(Start(name, None))
            continue
        reached.append(Start(name, other.value))
        # Within these margins it is the same optimum, or one that leans harder on a bound.
        leaning = sum(FEASIBLE * abs(limit.price * limit.value) for limit in other.constraints)
        if not found or other.value < (
            found.value - found.remaining - leaning - 1e-9 * abs(found.value)
        ):
            found = other
    if found is None:
        raise failures[0]
    return replace(found, starts=tuple(reached) if len(reached) > 1 else ())


def _random_plans(objective: Ensemble, survey: Survey) -> Iterator[tuple[str, Floats]]:
    """Each column acts in one span of time, and all together as much as the best simple plan."""
    layout, random = objective.layout, np.random.default_rng(0)
    span, measure = layout.upper - layout.lower, layout.measure(dict.fromkeys(layout.blocks, 1.0))
    effort = measure @ (survey.best().plan() - layout.lower) or 0.1 * measure @ span
    sites = layout.space.sites
    for number in count(1):
        parts = {}
        for name, block in layout.blocks.items():
            # Drawn by zone and group, so that a plan that varies in space is no noise.
            drawn = random.uniform(size=(3, len(block.columns.of_group), sites.zones))
            total = block.columns.total
            middle, width, height = (total(own[:, sites.zone]) / total(np.ones(1)) for own in drawn)
            times = layout.times[block.edges[:-1], None] / layout.times[-1]
            parts[name] = height**2 * np.exp(-(((times - middle**2) / (0.05 + width / 2)) ** 2))
        shape = layout.vector(parts) * span
        plan = layout.lower + np.minimum(shape * effort / (measure @ shape), span)
        yield f"random plan {number}", plan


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
    objective: Ensemble,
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
        plan, value, samples = best.plan, best.value, best.samples
        if standard is not None and (behind := best.value - standard.value) > 0:
            if behind > descent.remaining + FEASIBLE * (by_row @ survey.scale) + 1e-9 * abs(
                best.value
            ):
                descent.restart()
                continue
            # The two are the same optimum, to within the tolerance.
            plan, value = standard.plan(), standard.value
            samples = objective.read(plan).samples
        multipliers = rows.by_sample(samples, by_row)
        return Optimum(
            plan,
            value,
            standing(rows.limits, samples, multipliers),
            multipliers,
            rows.to_profiles(by_row),
            tuple(survey.sizes),
            survey.unreached,
            residual=descent.residual,
            remaining=descent.remaining,
        )
    assert standard is not None
    raise SolverError(
        f"the optimiser did not converge, although a simple plan is feasible, with J = "
        f"{standard.value:.7g}. Smooth any min, max or jump in the model and its constraints, or "
        "give another start."
    )


def _only_plan(objective: Ensemble) -> Optimum:
    survey = Survey(objective, thorough=False)
    rows, rest = survey.rows, survey.uniform[0]
    exceeded = np.bincount(rows.owner, rest.beyond > FEASIBLE * survey.scale) > 0
    if exceeded.any():
        raise infeasible(rows, survey.idle.samples, exceeded)
    attained = standing(rows.limits, survey.idle.samples)
    return Optimum(
        objective.layout.lower,
        rest.value,
        attained,
        sizes=tuple(survey.sizes),
        unreached=survey.unreached,
    )
