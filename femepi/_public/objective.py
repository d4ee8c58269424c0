"""The objective and its exact gradient, for checks and for other optimisers."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._planning.reduced import Functional
from femepi._simulation.controls import Schedule


@dataclass(frozen=True)
class TaylorTest:
    """|J(u + h d) - J(u) - h J'(u) d| for halving h. An exact gradient gives orders near 2."""

    steps: Floats
    remainders: Floats

    @property
    def orders(self) -> Floats:
        with np.errstate(all="ignore"):
            return np.log2(self.remainders[:-1] / self.remainders[1:])

    def __str__(self) -> str:
        orders = ["", *(f"{order:.3f}" for order in self.orders)]
        rows = zip(self.steps, self.remainders, orders, strict=True)
        return "\n".join(
            [f"{'h':>9}  remainder  order", *(f"{h:9.3e}  {r:9.3e}  {p}" for h, r, p in rows)]
        )


class ReducedObjective:
    """J as a function of one vector that holds every control. See `Study.reduced_objective`.

    The gradient is the exact derivative of the computed J in each entry. Divided by `weights`, it
    is the gradient in L².
    """

    def __init__(self, functional: Functional) -> None:
        self._functional = functional

    @property
    def lower(self) -> Floats:
        """The lower bounds, which are also the baseline."""
        return self._functional.layout.lower.copy()

    @property
    def upper(self) -> Floats:
        return self._functional.layout.upper.copy()

    @property
    def weights(self) -> Floats:
        """The area times the duration that each entry governs."""
        return self._functional.layout.measure(dict.fromkeys(self._functional.layout.blocks, 1.0))

    def __call__(self, plan: ArrayLike) -> float:
        return self._functional(self._checked(plan))

    def value_and_gradient(self, plan: ArrayLike) -> tuple[float, Floats]:
        return self._functional.value_and_gradient(self._checked(plan))

    def end_derivative(self, plan: ArrayLike) -> float:
        """The exact derivative of J in the end time.

        The steps and the plan are stretched from the last jump in time, or else from the start.
        """
        return self._functional.end_derivative(self._checked(plan), ())

    def schedules(self, plan: ArrayLike) -> dict[str, Schedule]:
        """The vector as a schedule for each control, which `Study.simulate` takes."""
        return self._functional.layout.schedules(self._checked(plan))

    def taylor_test(
        self,
        plan: ArrayLike | None = None,
        *,
        direction: ArrayLike | None = None,
        halvings: int = 4,
        seed: int = 0,
    ) -> TaylorTest:
        """Check the gradient at `plan`. By default, plan and direction are random and feasible."""
        random = np.random.default_rng(seed)
        span = self.upper - self.lower
        plan = self.lower + span * random.uniform(0.05, 0.15, len(span)) if plan is None else plan
        direction = span * random.uniform(0, 1, len(span)) if direction is None else direction
        plan, direction = self._checked(plan), self._checked(direction)
        value, gradient = self.value_and_gradient(plan)
        steps = 2e-3 / 2.0 ** np.arange(halvings + 1)
        changes = np.array([self(plan + step * direction) - value for step in steps])
        return TaylorTest(steps, np.abs(changes - steps * (gradient @ direction)))

    def _checked(self, plan: ArrayLike) -> Floats:
        size = self._functional.layout.size
        try:
            vector = np.broadcast_to(np.asarray(plan, float), (size,))
        except (TypeError, ValueError):
            raise InputError(f"the plan must be one number or a vector of {size}.") from None
        if not np.isfinite(vector).all():
            raise InputError("the plan holds a value that is not finite.")
        return vector
