"""The optimiser for constraints, and for costs that are linear in a control.

An augmented Lagrangian needs one adjoint sweep for an iterate, however many rows a peak has. Its
steps come from a model that holds the bounds and the cheap part of the constraints' Jacobian, so
that a budget or a capacity does not have to be learnt one gradient at a time.
"""

from dataclasses import dataclass

import numpy as np

from femepi._base import memory
from femepi._base.arrays import Floats
from femepi._base.errors import SolverError
from femepi._control.descent import Descent
from femepi._control.feasibility import FEASIBLE, infeasible, scales, survey
from femepi._control.limits import Rows, pulled
from femepi._control.reduced import ReducedObjective
from femepi._control.subproblem import Curvature, Jacobian, Subproblem
from femepi._solver.system import Series

_FIRST_PENALTY = 3.0
_MOST_PENALTY = 1e9
_MOST_ROUNDS = 200
_IDLE = 20


@dataclass(frozen=True)
class Trial:
    plan: Floats
    value: float
    excess: Floats  # of each row over its bound, relative to it
    series: Series


class Lagrangian:
    """One minimisation. The plan and `prices` of an earlier one give it a start."""

    def __init__(self, objective: ReducedObjective, descent: Descent) -> None:
        self.objective, self.descent, self.box = objective, descent, descent.box
        self.rows = Rows(objective._limits, objective._layout)
        self._feasible = float(np.clip(100 * descent.tolerance, 1e-7, FEASIBLE))
        self._recorded: Trial | None = None

    def solve(self, start: Floats | None, prices: Floats | None) -> tuple[Trial, Floats]:
        """The optimum, and the fall in J for one more unit of each row's bound."""
        rows, box, descent = self.rows, self.box, self.descent
        probes = survey(
            self.objective, (1, 1 / 4, 1 / 16, 1 / 64, 1 / 256) if start is None else (1,)
        )
        self._scale = scales(rows.limits, probes)[rows.owner]
        self._rest, self._range = probes[0].value, np.ptp([probe.value for probe in probes])
        if start is None:
            best = min(probes, key=lambda p: (self._worst(self._excess(p.series)), p.value))
            start = box.lower + best.share * (box.upper - box.lower)
        point = self._run(box.project(start))
        self._multipliers = np.zeros(len(rows.owner)) if prices is None else prices * self._scale
        # A peak's rows share its penalty, as they share its price.
        stiffness = _FIRST_PENALTY * np.minimum(1, 4 / rows.counts)
        self._size = self._gain(point)
        self._penalty = self._size * stiffness[rows.owner]
        self._curvature = self._first_curvature(point)
        self._linearise(point)
        before: Floats = np.full(len(rows.limits), np.inf)
        for _ in range(_MOST_ROUNDS):
            point, settled = self._descend(point)
            prices = np.maximum(self._pressure(point), 0)
            worst = np.maximum.reduceat(point.excess, rows.starts)
            waste = np.bincount(rows.owner, prices * np.abs(point.excess), len(worst))
            waste = waste / max(self._size, prices.sum())
            error = np.maximum(
                worst / self._feasible, waste / max(self._feasible, descent.tolerance)
            )
            if settled and (error <= 1).all():
                return self._trimmed(point), prices / self._scale
            stuck = (worst > FEASIBLE) & (error > 0.9 * before)
            spent = stiffness.max(initial=0) > _MOST_PENALTY
            if stuck.any() and (spent or self._hopeless(point, prices)):
                # Two limits in conflict may share the excess so unevenly that only one shows it.
                raise infeasible(rows.limits, point.series, worst > 0.01 * worst.max())
            if spent:
                break
            stiffness[(error > 1) & (error > 0.3 * before)] *= 4
            stiffness[stuck] *= 2
            self._multipliers, before = prices, error
            self._size = float(np.clip(self._gain(point), self._size / 4, 4 * self._size))
            self._penalty = self._size * stiffness[rows.owner]
        raise SolverError(
            f"the optimiser did not converge on {rows.limits[int(error.argmax())].label}. Smooth any "
            "min, max or jump in it, or raise solver.tolerance."
        )

    def _descend(self, point: Trial) -> tuple[Trial, bool]:
        """Lower the merit until it is stationary, or until new multipliers would gain more."""
        box, descent, curvature = self.box, self.descent, self._curvature
        gradient, merits = self._gradient(point), [self._merit(point)]
        while True:
            pressure = self._pressure(point)
            gap = self._gap(point, gradient)
            descent.history.append((descent.evaluations, point.value, gap))
            self._slope = gradient
            # Along a singular arc the gradient stays rough long after J has stopped falling.
            idle = (
                len(merits) > _IDLE
                and merits[-1 - _IDLE] - merits[-1] <= 10 * descent.tolerance * self._size
            )
            if gap <= descent.tolerance or (idle and gap <= 1e3 * descent.tolerance):
                return point, True
            if self._stale(point):
                self._linearise(point)
            low, high = box.lower - point.plan, box.upper - point.plan
            model = Subproblem(
                gradient, curvature, self._jacobian, pressure, self._penalty, low, high
            )
            move, promise = model.solve(20 if len(gradient) < 1e5 else 6)
            dual_gain = (np.maximum(pressure, 0) - self._multipliers) ** 2 @ (0.5 / self._penalty)
            if len(merits) > 1 and max(promise, 0.1 * gap * self._size) <= 0.1 * dual_gain:
                return point, False
            moved = self._search(point, move, float(gradient @ move))
            if moved is None:
                if len(curvature.middle):
                    curvature.forget()
                    continue
                if dual_gain <= descent.tolerance * self._size:
                    descent.require_near_optimum()
                return point, gap <= 100 * descent.tolerance
            rise = np.maximum(self._pressure(moved), 0) - np.maximum(pressure, 0)
            earlier, gradient = gradient, self._gradient(moved)
            curvature.learn(moved.plan - point.plan, gradient - earlier - self._jacobian.pull(rise))
            point = moved
            merits.append(self._merit(point))

    def _hopeless(self, point: Trial, prices: Floats) -> bool:
        """Whether the prices dwarf J, and no move in the box would, linearly, remove the excess."""
        corner = np.where(self._slope > 0, self.box.lower, self.box.upper)
        removable = self._slope @ (point.plan - corner)
        dear = prices.sum() > 1e3 * max(self._range, self._gain(point))
        return bool(dear and prices @ point.excess > 2 * removable)

    def _trimmed(self, point: Trial) -> Trial:
        """Take off the last of any excess, by the least change among the values that are free."""
        box, plan = self.box, point.plan
        known = self._jacobian.known()
        inside = (plan > box.lower) & (plan < box.upper)
        curvature = Curvature(box.metric, self._natural_scale(point), 1)
        penalty = np.full(len(known), 1e6 * self._size)
        for _ in range(3):
            excess = np.where(known, point.excess, -1)
            if excess.max(initial=0) <= 1e-8:
                break
            low, high = ((bound - point.plan) * inside for bound in (box.lower, box.upper))
            slope = self._jacobian.pull(penalty * np.maximum(excess, 0))
            model = Subproblem(
                slope, curvature, self._jacobian, penalty * excess, penalty, low, high
            )
            trial = self._run(box.project(point.plan + model.solve(10)[0]))
            better = trial.excess[known].max() < excess.max() and trial.excess.max() <= FEASIBLE
            if not better or trial.value - point.value > 3 * FEASIBLE * self._size:
                break
            point = trial
        return point

    def _search(self, point: Trial, move: Floats, slope: float) -> Trial | None:
        """Back along the move until the merit falls. A rejected trial costs no adjoint."""
        merit, step = self._merit(point), 1.0
        while -step * slope > 1e-14 * max(abs(merit), self._size):
            plan = self.box.project(point.plan + step * move)
            # The sum can miss by round-off a bound that the move was cut to.
            for bound in (self.box.lower, self.box.upper) if step == 1 else ():
                np.copyto(plan, bound, where=move == bound - point.plan)
            trial = self._run(plan)
            rise = self._merit(trial) - merit
            if rise <= 1e-4 * step * slope:
                return trial
            step *= min(0.5, max(0.1, -step * slope / (2 * (rise - step * slope))))
        return None

    def _gap(self, point: Trial, gradient: Floats) -> float:
        """What one gradient step would gain, relative to what the plan has gained."""
        box = self.box
        metric = box.metric * self._natural_scale(point)
        move = box.project(point.plan - gradient / metric) - point.plan
        weighted = metric * move
        size = max((metric * plan) @ plan for plan in (point.plan, point.plan + move))
        self.descent.residual = float(np.sqrt(weighted @ move / size)) if size else 0.0
        return max(0.0, -float(move @ (gradient + weighted / 2))) / self._size

    def _natural_scale(self, point: Trial) -> float:
        """The curvature at which undoing the plan would cost what it has gained."""
        box = self.box
        effort, span = point.plan - box.lower, box.upper - box.lower
        length = (box.metric * effort) @ effort or 1e-2 * (box.metric * span) @ span or 1.0
        return max(self._size / float(length), float(box.convex.all()))

    def _first_curvature(self, point: Trial) -> Curvature:
        size, layout = len(point.plan), self.objective._layout
        # The model's algebra should cost no more than a gradient, or than Python's own overhead.
        work = layout.steps * len(layout.space.sites.node) + 3e4
        depth = int(np.clip(5 * np.sqrt(work / size), 5, 30))
        memory.require(
            8 * size * (10 * depth + 3 * len(self.rows.limits) + 20),
            f"optimising {size:,} values",
            'Use varies = "region" or a period, or raise domain.size.',
        )
        return Curvature(self.box.metric, self._natural_scale(point), depth)

    def _linearise(self, point: Trial) -> None:
        rows, objective = self.rows, self.objective
        whole = np.empty((len(rows.totals), len(point.plan)))
        for k, row in enumerate(rows.totals):
            weights = (np.arange(len(rows.owner)) == row) / self._scale
            whole[k] = self._pull(point, weights, point.series.zeros())
        direct = rows.direct_jacobian(objective._engine, point.plan)
        direct.data /= np.repeat(self._scale, np.diff(direct.indptr))
        if any(limit.before is not None for limit in rows.limits):
            self._recorded = None
        self._jacobian = Jacobian(direct, direct.T, rows.totals, whole)
        self._linearised = (point.plan, self.descent.evaluations)

    def _stale(self, point: Trial) -> bool:
        """Whether the plan has left the Jacobian behind, and enough work has repaid a new one."""
        plan, evaluations = self._linearised
        metric, move, effort = self.box.metric, point.plan - plan, point.plan - self.box.lower
        repaid = self.descent.evaluations - evaluations >= 2 * len(self.rows.totals)
        return repaid and bool((metric * move) @ move > 0.2**2 * ((metric * effort) @ effort))

    def _run(self, plan: Floats) -> Trial:
        series = self.objective._tape.record(plan)
        self._recorded = Trial(
            plan, self.objective._cost.value(series), self._excess(series), series
        )
        return self._recorded

    def _pull(self, point: Trial, weights: Floats, cotangent: Series) -> Floats:
        """The gradient of the weighted rows, plus that of `cotangent · series`."""
        pulled(self.rows.limits, self.rows.by_sample(point.series, weights), cotangent)
        if self._recorded is not point:
            self.objective._tape.record(point.plan)
            self._recorded = point
        self.descent.count(point.value)
        return self.objective._tape.pull_back(cotangent)

    def _gradient(self, point: Trial) -> Floats:
        prices = np.maximum(self._pressure(point), 0) / self._scale
        return self._pull(point, prices, self.objective._cost.cotangent(point.series))

    def _excess(self, series: Series) -> Floats:
        return (self.rows.values(series) - self.rows.max) / self._scale

    def _pressure(self, point: Trial) -> Floats:
        return self._multipliers + self._penalty * point.excess

    def _merit(self, point: Trial) -> float:
        excess = np.maximum(point.excess, -self._multipliers / self._penalty)
        merit = point.value + excess @ (self._multipliers + self._penalty * excess / 2)
        return float(merit) if np.isfinite(merit) else np.inf

    def _gain(self, point: Trial) -> float:
        """The scale of J: how far the plan has moved it from the baseline."""
        gain = abs(point.value - self._rest) or 0.01 * self._range or abs(self._rest)
        return max(gain, 1e-6 * self._range, 1e-9 * abs(self._rest)) or 1.0

    @staticmethod
    def _worst(excess: Floats) -> float:
        return float(excess.max(initial=0))
