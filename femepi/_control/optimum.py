"""Minimising J at a fixed end time, and the record of how it went."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._control.descent import Box, Descent
from femepi._control.feasibility import exceeds, infeasible, survey
from femepi._control.lagrangian import Lagrangian
from femepi._control.lbfgs import lbfgs
from femepi._control.reduced import ReducedObjective
from femepi._control.sweep import sweep

OPTIMIZERS = {"lbfgs": lbfgs, "sweep": sweep}


@dataclass(frozen=True, kw_only=True)
class Solver:
    """Settings of the optimiser.

    Args:
        optimizer: `"lbfgs"`, or `"sweep"` for the forward-backward sweep.
        tolerance: The decrease of J still to be had, relative to the lesser of J and its fall from
            the baseline. By default 1e-6.
        max_evaluations: The most gradients for one minimisation: by default 1,000, and 10,000
            with constraints or a cost that is linear in a control.
        memory: GB for the states that a gradient keeps. Beyond it, they are computed again.
    """

    optimizer: str = "lbfgs"
    tolerance: float | None = None
    max_evaluations: int | None = None
    memory: float | None = None

    def __post_init__(self) -> None:
        checks.choice(self.optimizer, "optimizer", OPTIMIZERS)
        if self.max_evaluations is not None:
            checks.integer(self.max_evaluations, "max_evaluations")
        for key in ("tolerance", "memory"):
            if getattr(self, key) is not None:
                checks.positive(getattr(self, key), key)


@dataclass(frozen=True)
class Attained:
    """A constraint at the optimum. Its `price` is the fall in J for one more unit of `max`."""

    label: str
    value: float
    max: float
    price: float


@dataclass(frozen=True)
class Optimum:
    plan: Floats
    value: float
    constraints: tuple[Attained, ...] = ()
    multipliers: tuple[Floats, ...] = ()  # on each limit's samples
    prices: tuple[Floats, ...] = ()  # see Rows.to_profiles
    evaluations: int = 0
    history: tuple[tuple[int, float, float], ...] = ()
    residual: float = 0.0


def minimise(
    objective: ReducedObjective,
    solver: Solver,
    start: Floats | None,
    report: Callable[[float], None],
    prices: tuple[Floats, ...] = (),
) -> Optimum:
    """The best plan within the bounds and constraints, from `start` if there is one.

    `prices` are those of an earlier optimum, on any mesh and steps.
    """
    box, limits = Box.of(objective), objective._limits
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
        box,
        solver.tolerance or 1e-6,
        solver.max_evaluations or (1000 if plain else 10_000),
        report=report,
    )
    if plain:
        descent.baseline = None if start is None else objective(box.lower)
        point = OPTIMIZERS[solver.optimizer](descent, box.lower if start is None else start)
        found = Optimum(point.plan, point.value)
    else:
        found = _constrained(Lagrangian(objective, descent, start, prices))
    history = tuple(descent.history)
    return replace(
        found, evaluations=descent.evaluations, history=history, residual=descent.residual
    )


def _constrained(method: Lagrangian) -> Optimum:
    rows = method.rows
    best, prices = method.solve()
    sums = np.bincount(rows.owner, prices, len(rows.limits)).tolist()
    attained = tuple(
        Attained(limit.label, limit.attained(best.series), limit.max, price)
        for limit, price in zip(rows.limits, sums, strict=True)
    )
    return Optimum(
        best.plan,
        best.value,
        attained,
        rows.by_sample(best.series, prices),
        rows.to_profiles(prices),
    )


def _only_plan(objective: ReducedObjective) -> Optimum:
    limits, (rest,) = objective._limits, survey(objective, ())
    attained = [Attained(c.label, c.attained(rest.series), c.max, 0.0) for c in limits]
    exceeded = np.array([exceeds(a.value, c) for a, c in zip(attained, limits, strict=True)])
    if exceeded.any():
        raise infeasible(limits, rest.series, exceeded)
    return Optimum(objective.lower, rest.value, tuple(attained))
