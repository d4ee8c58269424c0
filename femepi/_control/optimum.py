"""Minimising J at a fixed end time, and the record of how it went."""

from collections.abc import Callable
from dataclasses import dataclass

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._control.descent import Box, Descent
from femepi._control.lbfgs import lbfgs
from femepi._control.reduced import ReducedObjective
from femepi._control.sweep import sweep
from femepi._solver.system import Series

OPTIMIZERS = {"lbfgs": lbfgs, "sweep": sweep}


@dataclass(frozen=True, kw_only=True)
class Solver:
    """Settings of the optimiser.

    Args:
        optimizer: `"lbfgs"`, or `"sweep"` for the forward-backward sweep.
        tolerance: The decrease of J still to be had, relative to the lesser of J and its fall from
            the baseline. By default 1e-6, and 1e-4 where the cost is not convex in the control.
        max_evaluations: The most gradients for one minimisation.
        memory: GB for the states that a gradient keeps. Beyond it, they are computed again.
    """

    optimizer: str = "lbfgs"
    tolerance: float | None = None
    max_evaluations: int = 1000
    memory: float | None = None

    def __post_init__(self) -> None:
        checks.choice(self.optimizer, "optimizer", OPTIMIZERS)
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
    cotangent: Callable[[Series], Series]  # of the Lagrangian, for the derivative in the end time
    evaluations: int = 0
    history: tuple[tuple[int, float, float], ...] = ()
    residual: float = 0.0
    constraints: tuple[Attained, ...] = ()


def minimise(
    objective: ReducedObjective,
    solver: Solver,
    start: Floats | None,
    report: Callable[[float], None],
) -> Optimum:
    """The best plan within the bounds, from `start` or else from the baseline."""
    cotangent = objective._cost.cotangent
    box = Box.of(objective)
    if not len(box.lower):
        return Optimum(box.lower, objective(box.lower), cotangent)
    descent = Descent(
        objective.value_and_gradient,
        box,
        solver.tolerance or (1e-6 if box.convex.all() else 1e-4),
        solver.max_evaluations,
        None if start is None else objective(box.lower),
        report,
    )
    best = OPTIMIZERS[solver.optimizer](descent, box.lower if start is None else start)
    history = tuple(descent.history)
    return Optimum(best.plan, best.value, cotangent, descent.evaluations, history, descent.residual)
