"""What the optimisers share: the box, the test for convergence, and the line search."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.errors import SolverError
from femepi._control.reduced import ReducedObjective

_SUFFICIENT = 1e-4  # Armijo's share of the decrease that the gradient promises


@dataclass(frozen=True)
class Point:
    plan: Floats
    value: float
    gradient: Floats


@dataclass(frozen=True)
class Box:
    """Bounds, and a diagonal stand-in for the Hessian.

    Where the cost is quadratic in a control, `metric` is that cost's own curvature times the
    space-time weight. Work is then in L², and iteration counts do not grow with the mesh.
    """

    lower: Floats
    upper: Floats
    metric: Floats
    convex: np.ndarray  # where the metric is a true curvature

    @classmethod
    def of(cls, objective: ReducedObjective) -> "Box":
        layout, curvature = objective._layout, objective._cost.curvature
        metric = layout.measure({name: curvature(name) for name in layout.blocks})
        convex = metric > 0
        if not convex.all():
            # A control acts on people, so without a curvature of its own it is weighed by them.
            system = objective._engine.system
            people = system.initial.sum(axis=1)[system.space.sites.node]
            spans = {n: (b.control.max or 0) - b.control.min for n, b in layout.blocks.items()}
            people = people + 1e-3 * people.mean() + 1e-300
            spare = layout.measure(
                {name: people / (span or 1) ** 2 for name, span in spans.items()}
            )
            if convex.any():
                # Both kinds then weigh alike when each control crosses its range.
                squares = (layout.upper - layout.lower) ** 2
                spare *= (metric @ squares) / ((spare * ~convex) @ squares or 1) or 1
            metric = np.where(convex, metric, spare)
        return cls(layout.lower, layout.upper, metric, convex)

    def project(self, plan: Floats) -> Floats:
        inside = np.maximum(plan, self.lower)
        return np.minimum(inside, self.upper, out=inside)

    def gap(self, point: Point) -> tuple[float, float]:
        """For a convex cost, what the best reply promises off J, and its relative distance in L².

        The best reply is the plan that minimises the Hamiltonian, for these states and adjoints.
        """
        reply = self.project(point.plan - point.gradient / self.metric)
        size = max(self._square(plan) for plan in (point.plan, reply))
        move = np.subtract(reply, point.plan, out=reply)
        length = self._square(move)
        return -float(point.gradient @ move) - length / 2, (length / size) ** 0.5 if size else 0.0

    def _square(self, vector: Floats) -> float:
        return float(np.einsum("i,i,i", self.metric, vector, vector))


@dataclass
class Descent:
    """One minimisation: it counts gradients, keeps the history, and says when to stop."""

    function: Callable[[Floats], tuple[float, Floats]]
    box: Box
    tolerance: float
    limit: int
    baseline: float | None = None  # J without control; by default, J at the first plan
    report: Callable[[float], None] = lambda value: None
    evaluations: int = 0
    history: list[tuple[int, float, float]] = field(default_factory=list)  # gradients, J, gap
    residual: float = np.inf

    def evaluate(self, plan: Floats) -> Point:
        point = Point(plan, *self.function(plan))
        self.count(point.value)
        return point

    def count(self, value: float) -> None:
        """One more gradient, at a plan with this J."""
        if self.evaluations >= self.limit:
            raise self._failure(f"in {self.limit} gradients", "Raise solver.max_evaluations or")
        self.evaluations += 1
        self.report(value)

    def converged(self, point: Point) -> bool:
        """Record an iterate. It is optimal if the gap is small beside J and beside the gain."""
        if self.baseline is None:
            self.baseline = point.value
        gap, self.residual = self.box.gap(point)
        gained, size = abs(self.baseline - point.value), abs(point.value)
        scale = max(min(size, gained), 1e-3 * gained, 1e-6 * size, 1e-300)
        self.history.append((self.evaluations, point.value, max(gap, 0.0) / scale))
        return self.history[-1][2] <= self.tolerance

    def search(
        self, point: Point, direction: Floats, step: float = 1.0
    ) -> tuple[Point, float] | None:
        """Back along the projected path until J falls enough. Returns the point and the step."""
        for _ in range(20):
            plan = self.box.project(point.plan + step * direction)
            slope = float(point.gradient @ (plan - point.plan))
            if slope >= 0:
                step /= 4
                continue
            if -slope <= 1e-15 * abs(point.value):
                return None
            trial = self.evaluate(plan)
            rise = trial.value - point.value
            if rise <= _SUFFICIENT * slope:
                return trial, step
            step *= min(0.5, max(0.05, -slope / (2 * (rise - slope))))
        return None

    def require_near_optimum(self) -> None:
        """No step lowers J. That is the optimum if the gap is near the tolerance."""
        if self.history[-1][2] > 100 * self.tolerance:
            remedy = "Smooth any min, max or jump in the model, or"
            raise self._failure("as no step lowers J", remedy)

    def _failure(self, reason: str, remedy: str) -> SolverError:
        _, value, gap = self.history[-1] if self.history else (0, np.inf, np.inf)
        return SolverError(
            f"the optimiser did not converge {reason}: J is {value:.7g}, with a relative gap of "
            f"{gap:.2g} against a tolerance of {self.tolerance:g}. {remedy} raise solver.tolerance."
        )
