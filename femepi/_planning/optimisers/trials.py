"""Trying plans under constraints: J, each row's excess, gradients and the rows' Jacobian."""

from dataclasses import dataclass

import numpy as np

from femepi._base.arrays import Floats
from femepi._fem.system import Series
from femepi._planning.optimisers.descent import Descent
from femepi._planning.optimisers.feasibility import Survey
from femepi._planning.optimisers.subproblem import Jacobian
from femepi._planning.reduced import Functional
from femepi._simulation.limits import pulled

_FAR = 0.2  # of the plan's own size: a move after which the Jacobian is computed again


@dataclass(frozen=True)
class Trial:
    plan: Floats
    value: float
    excess: Floats  # of each row over its bound, relative to `Trials.scale`
    series: Series


class Trials:
    """Every adjoint sweep is counted by `descent`.

    Attributes:
        first: The trial of `start`.
        rest: J at the baseline.
        changes: How far J is from `rest` at `first`, then at ever stronger uniform plans.
    """

    def __init__(
        self, objective: Functional, descent: Descent, survey: Survey, start: Floats
    ) -> None:
        self._objective, self._descent = objective, descent
        self.rows, self.scale, probes = survey.rows, survey.scale, survey.uniform
        self._recorded: Trial | None = None
        self.first, self.rest = self.run(descent.box.project(start)), probes[0].value
        values = [self.first.value, *(probe.value for probe in probes[:0:-1])]
        self.changes = [abs(value - self.rest) for value in values]
        self._linearise(self.first)

    def run(self, plan: Floats) -> Trial:
        series = self._objective.tape.record(plan)
        value = self._objective.cost.value(series)
        self._recorded = Trial(plan, value, self._excess(series), series)
        return self._recorded

    def gradient(self, point: Trial, multipliers: Floats) -> Floats:
        """That of J + multipliers · excess."""
        return self._pull(point, multipliers, self._objective.cost.cotangent(point.series))

    def jacobian(self, point: Trial) -> Jacobian:
        """It is renewed once the plan has left it behind, and enough work has repaid the last."""
        (plan, evaluations), box = self._linearised, self._descent.box
        move, effort = point.plan - plan, point.plan - box.lower
        repaid = self._descent.evaluations - evaluations >= 2 * len(self.rows.totals)
        if repaid and (box.metric * move) @ move > _FAR**2 * ((box.metric * effort) @ effort):
            self._linearise(point)
        return self._jacobian

    def _linearise(self, point: Trial) -> None:
        rows = self.rows
        whole = np.empty((len(rows.totals), len(point.plan)))
        for k, row in enumerate(rows.totals):
            only = 1.0 * (np.arange(len(rows.owner)) == row)
            whole[k] = self._pull(point, only, point.series.zeros())
        direct = rows.direct_jacobian(self._objective.engine, point.plan)
        direct.data /= np.repeat(self.scale, np.diff(direct.indptr))
        if rows.direct:
            self._recorded = None
        self._jacobian = Jacobian(direct, direct.T, rows.totals, whole)
        self._linearised = (point.plan, self._descent.evaluations)

    def _pull(self, point: Trial, multipliers: Floats, cotangent: Series) -> Floats:
        weights = self.rows.by_sample(point.series, multipliers / self.scale)
        if self._recorded is not point:
            self._objective.tape.record(point.plan)
            self._recorded = point
        self._descent.count(point.value)
        return self._objective.tape.pull_back(pulled(self.rows.limits, weights, cotangent))

    def _excess(self, series: Series) -> Floats:
        return self.rows.values(series) / self.scale
