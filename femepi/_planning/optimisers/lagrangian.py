"""The optimiser for constraints, and for costs that are linear in a control.

An augmented Lagrangian needs one adjoint sweep for an iterate, however many rows a peak has. Its
steps come from a model that holds the bounds and the cheap part of the constraints' Jacobian, so
that a budget or a capacity does not have to be learnt one gradient at a time. A worst case or tail
is one more set of rows, whose multipliers are the scenarios' weights: see `Risk`.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from femepi._base import memory
from femepi._base.arrays import Floats
from femepi._base.errors import SolverError
from femepi._planning.optimisers.descent import IDLE, NEGLIGIBLE, Descent, Point
from femepi._planning.optimisers.ensemble import Ensemble
from femepi._planning.optimisers.feasibility import FEASIBLE, Survey, infeasible
from femepi._planning.optimisers.subproblem import Curvature, Subproblem
from femepi._planning.optimisers.trials import Trial, Trials

_FIRST_PENALTY = 3.0
_MOST_PENALTY = 1e9
_MOST_ROUNDS = 200
_STALE = 10.0  # the fall in the stake after which penalties and curvature are scaled again


class Lagrangian:
    """One minimisation. The plan and the `profiles` of prices of an earlier one give it a start.

    A greater `firmness` keeps the iterates nearer to the feasible plans.
    """

    def __init__(
        self,
        objective: Ensemble,
        descent: Descent,
        survey: Survey,
        start: Floats,
        profiles: Sequence[Floats],
        firmness: float,
    ) -> None:
        self.descent, self.box = descent, descent.box
        depth, self._firmness = _depth(objective), firmness
        trials = self._trials = Trials(objective, descent, survey, start)
        self.rows, self._range = trials.rows, max(trials.changes)
        # Without a mesh, it is cheap to follow a flat valley to its end, which settles the plan.
        mixed = objective.layout.space.domain is None
        self._flat = 10 * descent.tolerance if mixed else descent.tolerance**0.5
        self._feasible = float(np.clip(100 * descent.tolerance, 1e-7, FEASIBLE))
        self._multipliers = trials.scale * (self.rows.from_profiles(profiles) if profiles else 0)
        self._size = next(filter(None, trials.changes), abs(trials.rest) or 1.0)  # for penalties
        if trials.first.excess.max(initial=0) <= 0.01 and trials.first.value:
            self._size = min(self._size, self._ceiling(trials.first))
        scale = self._natural_scale(trials.first, self._size)
        self._curvature = Curvature(self.box.metric, scale, depth)
        self._risk, self._centre = objective.risk, objective.risk.weights(trials.first.costs)
        self._sharpness = _FIRST_PENALTY / self._size  # the penalty on the scenarios' weights

    def solve(self) -> tuple[Trial, Floats]:
        """The optimum, and the fall in J for one more unit of each row's bound."""
        rows, descent, point = self.rows, self.descent, self._trials.first
        # A peak's rows share its penalty, as they share its price.
        stiffness = self._firmness * _FIRST_PENALTY * np.minimum(1, 4 / rows.kin)
        self._penalty: Floats = self._size * stiffness[rows.owner]
        before: Floats = np.full(len(rows.sides), np.inf)
        last_doubt = np.inf
        for _ in range(_MOST_ROUNDS):
            point, settled = self._descend(point)
            prices = np.maximum(self._pressure(point), 0)
            worst = np.maximum.reduceat(point.excess, rows.starts)
            # Slack at a price is J left on the table, so it is judged more strictly than excess.
            total, stake = prices.sum(), self._stake(point)
            waste = np.maximum(
                point.excess / max(stake, total), -point.excess / max(stake, 0.01 * total)
            )
            waste = np.bincount(rows.owner, prices * waste, len(worst))
            error = np.maximum(
                worst / self._feasible, waste / max(self._feasible, descent.tolerance)
            )
            # The risk is above every weighted J, so it can fall by this much more than that can.
            weights = self._weights(point)
            shortfall = max(0.0, point.value - float(weights @ point.costs))
            doubt = shortfall / max(10 * descent.tolerance * stake, 1e-14 * abs(point.value))
            if settled and (error <= 1).all() and doubt <= 1:
                best = self._trimmed(point)
                unused = float(prices @ np.maximum(-point.excess, 0))
                descent.remaining += unused + shortfall
                binds = np.bincount(rows.owner, prices)[rows.owner] > 0
                return best, binds * np.mean(self._prices, axis=0) / self._trials.scale
            stuck = (worst > FEASIBLE) & (error > 0.9 * before)
            spent = stiffness.max(initial=0) > _MOST_PENALTY
            if stuck.any() and (spent or self._hopeless(point, prices)):
                # Two limits in conflict may share the excess so unevenly that only one shows it.
                raise infeasible(rows, point.samples, worst > 0.01 * worst.max())
            if spent:
                break
            stiffness[(error > 1) & (error > 0.3 * before)] *= 4
            stiffness[stuck] *= 2
            self._sharpness *= 4 if doubt > max(1, 0.3 * last_doubt) else 1
            self._multipliers, before, self._centre, last_doubt = prices, error, weights, doubt
            self._size = float(np.clip(self._weight(point), self._size / 4, 4 * self._size))
            self._penalty = self._size * stiffness[rows.owner]
        label = "the worst scenarios"
        if error.max(initial=0) > doubt:
            label = rows.sides[int(error.argmax())].limit.label
        raise SolverError(
            f"the optimiser did not converge on {label}. Smooth any min, max or jump in it, or "
            "raise solver.tolerance."
        )

    def _descend(self, point: Trial) -> tuple[Trial, bool]:
        """Lower the merit until it is stationary, or until new multipliers would gain more."""
        box, descent, curvature = self.box, self.descent, self._curvature
        gradient, merits = self._gradient(point), [self._merit(point)]
        tolerance, recent = descent.tolerance, deque[Floats](maxlen=IDLE)
        while True:
            pressure, stake = self._pressure(point), self._stake(point)
            recent.append(np.maximum(pressure, 0))
            gap = self._gap(point, gradient)
            descent.remaining = box.first_order_gap(point.plan, gradient, descent.trust)
            descent.history.append((descent.evaluations, point.value, descent.remaining / stake))
            self._slope = gradient
            dual_gain = (np.maximum(pressure, 0) - self._multipliers) ** 2 @ (0.5 / self._penalty)
            dual_gain += self._departure(self._weights(point))
            # Along a singular arc the gradient stays rough long after J has stopped falling.
            loose = max(stake, 1e-6 * self._gain(point))
            idle = len(merits) > IDLE and merits[-1 - IDLE] - merits[-1] <= 10 * tolerance * loose
            flat = gap <= tolerance and descent.remaining <= self._flat * stake
            # The prices then swing about their true values, by far more than J does.
            self._prices = [*recent] if idle and not flat else [recent[-1]]
            supposed = flat or (idle and gap * stake <= 1e3 * tolerance * loose)
            moved = self._refuted(point, gradient, stake if flat else loose) if supposed else None
            if supposed and moved is None:
                return point, True
            jacobian = self._trials.jacobian(point)
            if moved is None:
                low, high = box.lower - point.plan, box.upper - point.plan
                model = Subproblem(
                    gradient, curvature, jacobian, pressure, self._penalty, low, high
                )
                move, promise = model.solve(20 if len(gradient) < 1e5 else 6)
                if len(merits) > 1 and max(promise, 0.1 * gap * stake) <= 0.1 * dual_gain:
                    return point, False
                moved = self._search(point, move, float(gradient @ move))
            if moved is None and len(curvature.middle):
                curvature.forget()
                continue
            if moved is None and (moved := self._refuted(point, gradient, loose)) is None:
                # An optimum that costs nothing has no gain of its own to measure the gap by.
                scale = max(loose, 1e-3 * self._size, 1e-5 * abs(point.value))
                near = gap * stake <= 100 * tolerance * scale
                if not near and dual_gain <= tolerance * stake:
                    raise descent.stalled()
                return point, near
            rise = np.maximum(self._pressure(moved), 0) - np.maximum(pressure, 0)
            earlier, gradient = gradient, self._gradient(moved)
            curvature.learn(moved.plan - point.plan, gradient - earlier - jacobian.pull(rise))
            point = moved
            merits.append(self._merit(point))
            if self._stale(point):
                merits = [self._merit(point)]
                gradient = self._gradient(point)

    def _stale(self, point: Trial) -> bool:
        """Scale the problem again if J has fallen far below what the penalties were set for."""
        size = max(self._ceiling(point), float(np.maximum(self._pressure(point), 0).sum()))
        if _STALE * size > self._size or not len(self._penalty):
            return False
        self._multipliers = np.maximum(self._pressure(point), 0)
        self._penalty, self._size = self._penalty * (size / self._size), size
        return True

    def _refuted(self, point: Trial, gradient: Floats, stake: float) -> Trial | None:
        def merit(plan: Floats) -> float:
            return self._merit(self._trials.run(plan))

        plan = self.descent.refuted(Point(point.plan, self._merit(point), gradient), merit, stake)
        return None if plan is None else self._trials.run(plan)

    def _hopeless(self, point: Trial, prices: Floats) -> bool:
        """Whether the prices dwarf J, and no move in the box would, linearly, remove the excess."""
        removable = self.box.first_order_gap(point.plan, self._slope, 0.0)
        dear = prices.sum() > 1e3 * max(self._range, self._gain(point))
        return bool(dear and prices @ point.excess > 2 * removable)

    def _trimmed(self, point: Trial) -> Trial:
        """Take off the last of any excess, by the least change among the values that are free."""
        box, plan = self.box, point.plan
        jacobian = self._trials.jacobian(point)
        known = jacobian.known()
        inside = (plan > box.lower) & (plan < box.upper)
        curvature = Curvature(box.metric, self._natural_scale(point, self._size), 1)
        penalty = np.full(len(known), 1e6 * self._size)
        for _ in range(3):
            excess = np.where(known, point.excess, -1)
            if excess.max(initial=0) <= 1e-8:
                break
            low, high = ((bound - point.plan) * inside for bound in (box.lower, box.upper))
            slope = jacobian.pull(penalty * np.maximum(excess, 0))
            model = Subproblem(slope, curvature, jacobian, penalty * excess, penalty, low, high)
            trial = self._trials.run(box.project(point.plan + model.solve(10)[0]))
            better = trial.excess[known].max() < excess.max() and trial.excess.max() <= FEASIBLE
            if not better or trial.value - point.value > 3 * FEASIBLE * self._weight(point):
                break
            point = trial
        return point

    def _search(self, point: Trial, move: Floats, slope: float) -> Trial | None:
        """Back along the move until the merit falls. A rejected trial costs no adjoint."""
        merit, step = self._merit(point), 1.0
        while -step * slope > 1e-14 * max(abs(merit), self._stake(point)):
            plan = self.box.project(point.plan + step * move)
            # The sum can miss by round-off a bound that the move was cut to.
            for bound in (self.box.lower, self.box.upper) if step == 1 else ():
                np.copyto(plan, bound, where=move == bound - point.plan)
            trial = self._trials.run(plan)
            rise = self._merit(trial) - merit
            if rise <= 1e-4 * step * slope:
                return trial
            step *= min(0.5, max(0.1, -step * slope / (2 * (rise - step * slope))))
        return None

    def _gap(self, point: Trial, gradient: Floats) -> float:
        """What one gradient step would gain, relative to what the plan has gained."""
        box = self.box
        stake = self._stake(point)
        metric = box.metric * self._natural_scale(point, stake)
        move = box.project(point.plan - gradient / metric) - point.plan
        weighted = metric * move
        size = max((metric * plan) @ plan for plan in (point.plan, point.plan + move))
        self.descent.residual = float(np.sqrt(weighted @ move / size)) if size else 0.0
        return max(0.0, -float(move @ (gradient + weighted / 2))) / stake

    def _natural_scale(self, point: Trial, gain: float) -> float:
        """The curvature at which undoing the plan would cost `gain`."""
        box = self.box
        effort, span = point.plan - box.lower, box.upper - box.lower
        length = (box.metric * effort) @ effort or 1e-2 * (box.metric * span) @ span or 1.0
        return max(gain / float(length), self.descent.trust * box.convex.all())

    def _gradient(self, point: Trial) -> Floats:
        prices = np.maximum(self._pressure(point), 0)
        return self._trials.gradient(point, self._weights(point), prices)

    def _weights(self, point: Trial) -> Floats:
        return self._risk.nearest(point.costs, self._centre, self._sharpness)

    def _departure(self, weights: Floats) -> float:
        return float(np.square(weights - self._centre).sum()) / (2 * self._sharpness)

    def _pressure(self, point: Trial) -> Floats:
        return self._multipliers + self._penalty * point.excess

    def _merit(self, point: Trial) -> float:
        excess = np.maximum(point.excess, -self._multipliers / self._penalty)
        weights = self._weights(point)
        value = weights @ point.costs - self._departure(weights)
        merit = value + excess @ (self._multipliers + self._penalty * excess / 2)
        return float(merit) if np.isfinite(merit) else np.inf

    def _gain(self, point: Trial) -> float:
        """How far the plan has moved J from the baseline."""
        rest = self._trials.rest
        gain = abs(point.value - rest)
        return max(gain, 1e-7 * abs(rest), 1e-12 * self._range) if self._range else self._size

    def _ceiling(self, point: Trial) -> float:
        """J itself, unless it counts as zero."""
        return max(abs(point.value), NEGLIGIBLE * self._gain(point)) if self._range else self._size

    def _stake(self, point: Trial) -> float:
        """What tolerances are relative to. A constraint can hold the gain near zero at a price."""
        priced = min(float(self._multipliers.sum()), self._size)
        return min(max(self._gain(point), priced), max(self._ceiling(point), 1e-3 * priced))

    def _weight(self, point: Trial) -> float:
        """What penalties are relative to."""
        return max(self._stake(point), min(float(self._multipliers.sum()), self._size))


def _depth(objective: Ensemble) -> int:
    """How many steps to remember, for the model to cost no more than a gradient or than Python."""
    layout = objective.layout
    work = layout.steps * len(layout.space.sites.node) + 3e4
    depth = int(np.clip(5 * np.sqrt(work / layout.size), 5, 30))
    memory.require(
        8 * layout.size * (10 * depth + 3 * objective.count * objective.sweeps + 20),
        f"optimising {layout.size:,} values",
        'Use varies = "region" or a period, or raise domain.size.',
    )
    return depth
