"""The objective as a function of the plan alone, with its exact gradient."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.errors import InputError, SolverError
from femepi._control.layout import Layout, Schedule
from femepi._control.limits import Limit, pulled
from femepi._solver.adjoint import Tape
from femepi._solver.engine import Engine
from femepi._solver.system import Direction, Series


@dataclass(frozen=True)
class Cost:
    """J in terms of a run's series: which integrands it sums, and the duration's part."""

    running: int
    final: int
    duration: float
    duration_slope: float
    curvature: Callable[[str], Floats | float]  # of the running cost in a control, at the sites

    def value(self, series: Series) -> float:
        running, final = series.integral[..., self.running], series.level[-1, :, self.final]
        if not np.isfinite(value := running.sum() + final.sum() + self.duration):
            raise SolverError(
                "the objective is not finite. Look in it for a division by zero, or a root or "
                "logarithm of a value that is not positive."
            )
        return float(value)

    def cotangent(self, series: Series) -> Series:
        cotangent = series.zeros()
        cotangent.integral[..., self.running] = 1
        cotangent.level[-1, :, self.final] = 1
        return cotangent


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

    def __init__(
        self,
        engine: Engine,
        layout: Layout,
        cost: Cost,
        memory: float | None,
        limits: Sequence[Limit] = (),
    ) -> None:
        self._engine, self._layout, self._cost, self._memory = engine, layout, cost, memory
        self._limits = limits

    @property
    def lower(self) -> Floats:
        """The lower bounds, which are also the baseline."""
        return self._layout.lower.copy()

    @property
    def upper(self) -> Floats:
        return self._layout.upper.copy()

    @property
    def weights(self) -> Floats:
        """The area times the duration that each entry governs."""
        return self._layout.measure(dict.fromkeys(self._layout.blocks, 1.0))

    def __call__(self, plan: Any) -> float:
        return self._cost.value(self._engine.run(self._checked(plan)))

    def value_and_gradient(self, plan: Any) -> tuple[float, Floats]:
        series = self._tape.record(self._checked(plan))
        return self._cost.value(series), self._tape.pull_back(self._cost.cotangent(series))

    def end_derivative(self, plan: Any) -> float:
        """The exact derivative of J in the end time.

        The steps and the plan are stretched from the last jump in time, or else from the start.
        """
        return self._end_derivative(self._checked(plan), ())

    def schedules(self, plan: Any) -> dict[str, Schedule]:
        """The vector as a schedule for each control, which `Study.simulate` takes."""
        return self._layout.schedules(self._checked(plan))

    def taylor_test(
        self, plan: Any = None, *, direction: Any = None, halvings: int = 4, seed: int = 0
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

    @cached_property
    def _tape(self) -> Tape:
        return Tape(self._engine, self._memory)

    def _cotangent(self, series: Series, multipliers: Sequence[Floats]) -> Series:
        """That of the Lagrangian, which without multipliers is J."""
        return pulled(self._limits, multipliers, self._cost.cotangent(series))

    def _end_derivative(self, plan: Floats, multipliers: Sequence[Floats]) -> float:
        series, (change,) = self._engine.tangents(plan, [Direction(end=1.0)])
        return self._cotangent(series, multipliers).dot(change) + self._cost.duration_slope

    def _checked(self, plan: Any) -> Floats:
        size = self._layout.size
        try:
            vector = np.broadcast_to(np.asarray(plan, float), (size,))
        except (TypeError, ValueError):
            raise InputError(f"the plan must be one number or a vector of {size}.") from None
        if not np.isfinite(vector).all():
            raise InputError("the plan holds a value that is not finite.")
        return vector
