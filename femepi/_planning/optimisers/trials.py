"""Trying plans under constraints: J, each row's excess, gradients and the rows' Jacobian."""

from dataclasses import dataclass

from femepi._base.arrays import Floats
from femepi._planning.optimisers.descent import Descent
from femepi._planning.optimisers.ensemble import Ensemble
from femepi._planning.optimisers.feasibility import Survey
from femepi._planning.optimisers.subproblem import Jacobian
from femepi._simulation.limits import Samples

_FAR = 0.2  # of the plan's own size: a move after which the Jacobian is computed again


@dataclass(frozen=True)
class Trial:
    plan: Floats
    value: float
    excess: Floats  # of each row over its bound, relative to `Trials.scale`
    costs: Floats  # J in each scenario
    samples: Samples


class Trials:
    """Every adjoint sweep is counted by `descent`.

    Attributes:
        first: The trial of `start`.
        rest: J at the baseline.
        changes: How far J is from `rest` at `first`, then at ever stronger uniform plans.
    """

    def __init__(
        self, objective: Ensemble, descent: Descent, survey: Survey, start: Floats
    ) -> None:
        self._objective, self._descent = objective, descent
        self.rows, self.scale, probes = survey.rows, survey.scale, survey.uniform
        self.first, self.rest = self.run(descent.box.project(start)), probes[0].value
        values = [self.first.value, *(probe.value for probe in probes[:0:-1])]
        self.changes = [abs(value - self.rest) for value in values]
        self._linearise(self.first)

    def run(self, plan: Floats) -> Trial:
        found = self._objective.read(plan, keep=True)
        excess = self.rows.values(found.samples) / self.scale
        return Trial(plan, found.value, excess, found.costs, found.samples)

    def gradient(self, point: Trial, weights: Floats, multipliers: Floats) -> Floats:
        """That of weights · costs + multipliers · excess."""
        by_sample = self.rows.by_sample(point.samples, multipliers / self.scale)
        self._descent.count(point.value)
        return self._objective.gradient(point.plan, weights, by_sample)

    def jacobian(self, point: Trial) -> Jacobian:
        """It is renewed once the plan has left it behind, and enough work has repaid the last."""
        (plan, evaluations), box = self._linearised, self._descent.box
        move, effort = point.plan - plan, point.plan - box.lower
        repaid = self._descent.evaluations - evaluations >= 2 * self._objective.sweeps
        if repaid and (box.metric * move) @ move > _FAR**2 * ((box.metric * effort) @ effort):
            self._linearise(point)
        return self._jacobian

    def _linearise(self, point: Trial) -> None:
        for _ in range(self._objective.sweeps):
            self._descent.count(point.value)
        self._jacobian = self._objective.jacobian(point.plan)
        self._jacobian.divide(self.scale)
        self._linearised = (point.plan, self._descent.evaluations)
