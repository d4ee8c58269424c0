"""What an optimiser sees: J and the limits under one plan, in one scenario or in many."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from typing import Protocol, TypeVar

import numpy as np

from femepi._base.arrays import Floats
from femepi._planning.optimisers.linearising import Linearisation, sweeps_of
from femepi._planning.optimisers.rows import Rows
from femepi._planning.optimisers.subproblem import Jacobian
from femepi._planning.reduced import Functional
from femepi._simulation.limits import Limit, Samples, pulled, sampled
from femepi._simulation.risk import Risk

Answer = TypeVar("Answer")
Asked = Mapping[int, tuple[object, ...]]  # the arguments for each scenario


class Ask(Protocol):
    def __call__(self, method: Callable[..., Answer], asked: Asked, /) -> list[Answer]:
        """Call a method of `Member` for each scenario that is asked, and answer in that order."""


@dataclass(frozen=True)
class Reading:
    value: float  # the risk
    costs: Floats  # J in each scenario
    samples: Samples


class Member:
    """One scenario's runs. No answer depends on those before, so any worker can give it."""

    def __init__(self, objective: Functional) -> None:
        self._objective = objective

    def read(self, plan: Floats, keep: bool) -> tuple[float, Samples]:
        objective = self._objective
        series = objective.record(plan) if keep else objective.run(plan)
        return objective.cost.value(series), sampled(objective.limits, series)

    def gradient(self, plan: Floats, weight: float, multipliers: Samples) -> Floats:
        objective = self._objective
        cotangent = objective.cost.cotangent(objective.recorded(plan))
        if weight != 1:
            cotangent.level[-1] *= weight
            cotangent.integral[..., objective.cost.running] *= weight
        return objective.pull_back(plan, pulled(objective.limits, multipliers, cotangent))

    def jacobian(self, plan: Floats) -> Jacobian:
        objective = self._objective
        return Linearisation(objective, self._rows, plan, objective.recorded(plan)).jacobian()

    @cached_property
    def _rows(self) -> Rows:
        return Rows(self._objective.limits, self._objective.layout)


class Ensemble:
    """The scenarios' limits stand one after another. `lead` gives the plan's layout and metric.

    Attributes:
        sweeps: The adjoint sweeps that one scenario's Jacobian takes.
    """

    def __init__(
        self, lead: Functional, limits: Sequence[Sequence[Limit]], risk: Risk, ask: Ask
    ) -> None:
        self.lead, self.layout, self.risk, self._ask = lead, lead.layout, risk, ask
        self.limits = [limit for own in limits for limit in own]
        self._spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *map(len, limits)]))]
        self.rows = Rows(self.limits, self.layout)
        self.count, self.sweeps = len(limits), len(sweeps_of(list(limits[0])))

    def __call__(self, plan: Floats) -> float:
        return self.read(plan).value

    def read(self, plan: Floats, *, keep: bool = False) -> Reading:
        """With `keep`, the runs are kept for a gradient."""
        found = self._ask(Member.read, dict.fromkeys(range(self.count), (plan, keep)))
        costs = np.array([cost for cost, _ in found])
        return Reading(self.risk.of(costs), costs, [one for _, own in found for one in own])

    def value_and_gradient(self, plan: Floats) -> tuple[float, Floats]:
        reading = self.read(plan, keep=True)
        return reading.value, self.gradient(plan, self.risk.weights(reading.costs), ())

    def gradient(self, plan: Floats, weights: Floats, multipliers: Samples) -> Floats:
        """That of weights · costs + multipliers · samples. A scenario in neither needs no sweep."""
        asked = {
            k: (plan, weight, multipliers[span])
            for k, (weight, span) in enumerate(zip(weights.tolist(), self._spans, strict=True))
            if weight or any(own.any() for own in multipliers[span])
        }
        first, *others = self._ask(Member.gradient, asked)
        return reduce(np.add, others, first)

    def jacobian(self, plan: Floats) -> Jacobian:
        asked = dict.fromkeys(range(self.count), (plan,))
        return Jacobian.stacked(self._ask(Member.jacobian, asked))
