"""What the optimisers share: the box, the test for convergence, and the line search."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.errors import SolverError
from femepi._planning.reduced import Functional

_SUFFICIENT = 1e-4  # Armijo's share of the decrease that the gradient promises
_NEAR = 0.2  # of an optimum's own size in L²
IDLE = 20  # steps over which J must still be falling
NEGLIGIBLE = 1e-12  # of the gain: a J below it counts as zero


class Rejoined(Exception):
    """A search has come down to the optimum that is already known."""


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
    def of(cls, objective: Functional) -> "Box":
        layout, curvature = objective.layout, objective.cost.curvature
        metric = layout.measure({name: curvature(name) for name in layout.blocks})
        convex = metric > 0
        if not convex.all():
            # A control acts on people, so without a curvature of its own it is weighed by them.
            system = objective.engine.system
            by_group = system.initial.reshape(system.space.nodes, -1, len(system.program.states))
            people = by_group.sum(axis=2)[system.space.sites.node].T
            spans = {n: (b.control.max or 0) - b.control.min for n, b in layout.blocks.items()}
            people = people / people.mean() + 1e-3 if people.any() else np.ones_like(people)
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

    def first_order_gap(self, plan: Floats, gradient: Floats, trust: float) -> float:
        """The most that J can fall in the box, if it is convex: the gap of Frank and Wolfe.

        It counts on no curvature but the cost's own, and on only the share `trust` of that.
        """
        curvature = trust * self.metric * self.convex
        move = self.corner(plan, gradient) - plan
        short = curvature * np.abs(move) > np.abs(gradient)
        np.divide(-gradient, curvature, out=move, where=short)
        return max(0.0, -float(move @ (gradient + curvature * move / 2)))

    def corner(self, plan: Floats, gradient: Floats) -> Floats:
        """The plan that is best to first order."""
        return np.where(gradient > 0, self.lower, np.where(gradient < 0, self.upper, plan))

    def beneath(self, point: Point, plan: Floats, value: float) -> bool:
        """Whether an optimum lies just below this point, with J convex on the way to it."""
        move = plan - point.plan
        convex = point.value >= value >= point.value + float(point.gradient @ move)
        return convex and self._square(move) <= _NEAR**2 * self._square(plan - self.lower)

    def _square(self, vector: Floats) -> float:
        return float(np.einsum("i,i,i", self.metric, vector, vector))


@dataclass
class Descent:
    """One minimisation: it counts gradients, keeps the history, and says when to stop."""

    function: Callable[[Floats], tuple[float, Floats]]
    value: Callable[[Floats], float]  # J alone, which needs no adjoint
    box: Box
    tolerance: float
    limit: int
    baseline: float | None = None  # J without control; by default, J at the first plan
    report: Callable[[float], None] = lambda value: None
    evaluations: int = 0
    history: list[tuple[int, float, float]] = field(default_factory=list)  # gradients, J, gap
    residual: float = np.inf
    remaining: float = np.inf  # how much J could still fall
    trust: float = 1.0  # in the curvature; it is cut whenever a trial step proves it wrong
    known: tuple[Floats, float] | None = None  # an optimum and its J, not to be found again
    _idle_from: int = 0  # the first iterate of this start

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

    def restart(self) -> None:
        self.trust, self._idle_from = 1.0, len(self.history)

    def converged(self, point: Point) -> bool:
        """Record an iterate. It is optimal if its gap is small, and trial steps bear that out."""
        if self.baseline is None:
            self.baseline = point.value
        if self.known and self.box.beneath(point, *self.known):
            raise Rejoined
        stake = self._stake(point, NEGLIGIBLE)
        self.remaining = self.box.first_order_gap(point.plan, point.gradient, self.trust)
        self.history.append((self.evaluations, point.value, self.remaining / stake))
        if self.remaining > self.tolerance * stake:
            # Where J tends to zero, or has a kink, the gap stays large beside it.
            stake = self._stake(point, 1e-6)
            recent = [value for _, value, _ in self.history[self._idle_from :][-1 - IDLE :]]
            idle = len(recent) > IDLE and recent[0] - recent[-1] <= self.tolerance * stake
            if not idle or self.remaining > self.tolerance**0.5 * stake:
                return False
        self.residual = self.box.gap(point)[1]
        return self.refuted(point, self.value, stake) is None

    def refuted(
        self, point: Point, value: Callable[[Floats], float], stake: float
    ) -> Floats | None:
        """A plan that is clearly better than a supposed optimum, if real steps find one.

        They go towards the best corner of the box and down the gradient, and rest on no model of
        the curvature. Along a convex J, a step that gains under a quarter of what its slope
        promises is past the least value, so one run settles each direction.
        """
        box, plan, gradient = self.box, point.plan, point.gradient
        enough = max(10 * self.tolerance * stake, 1e-13 * abs(point.value))
        corner = box.corner(plan, gradient) - plan
        for direction in (corner, -gradient * (corner != 0) / box.metric):
            if -float(gradient @ corner) <= enough:
                break
            step, least, found = 4 * enough / -float(gradient @ direction), point.value, None
            for _ in range(20):
                trial = box.project(plan + step * direction)
                if (reached := value(trial)) >= least - enough:
                    break
                step, least, found = 4 * step, reached, trial
            if found is not None:
                self.trust = max(self.trust / 10, 1e-12)
                return found
        return None

    def _stake(self, point: Point, floor: float) -> float:
        """What gaps are relative to: the lesser of J and the gain over the baseline."""
        gained, size = abs((self.baseline or 0) - point.value), abs(point.value)
        return max(min(size, gained), floor * gained, 1e-6 * size, 1e-300)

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

    def escape(self, point: Point) -> Point | None:
        """The line search has failed. Returns a better point, or None if this is the optimum."""
        stake = self._stake(point, 1e-6)
        promised, self.residual = self.box.gap(point)
        if (plan := self.refuted(point, self.value, stake)) is not None:
            return self.evaluate(plan)
        if promised > 100 * self.tolerance * stake:
            raise self.stalled()
        return None

    def stalled(self) -> SolverError:
        return self._failure("as no step lowers J", "Smooth any min, max or jump in the model, or")

    def _failure(self, reason: str, remedy: str) -> SolverError:
        _, value, gap = self.history[-1] if self.history else (0, np.inf, np.inf)
        return SolverError(
            f"the optimiser did not converge {reason}: J is {value:.7g}, with a relative gap of "
            f"{gap:.2g} against a tolerance of {self.tolerance:g}. {remedy} raise solver.tolerance."
        )
