"""J over the scenarios: the mean of their worst share."""

from dataclasses import dataclass

import numpy as np

from femepi._base.arrays import Floats


@dataclass(frozen=True)
class Risk:
    """The largest q · J over weights q that add up to 1, none above 1 / (`share` × scenarios).

    A share of 1 is the mean, and 0 the worst case. This is the dual of Rockafellar and Uryasev's
    form, and the weights are the multipliers of its rows J ≤ threshold + excess.
    """

    share: float = 1.0

    @classmethod
    def named(cls, risk: str | float) -> "Risk":
        return cls(float(risk != "worst") if isinstance(risk, str) else risk)

    def smooth(self, count: int) -> bool:
        return count == 1 or self.share == 1

    def of(self, costs: Floats) -> float:
        return float(self.weights(costs) @ costs if len(costs) > 1 else costs[0])

    def weights(self, costs: Floats) -> Floats:
        if self.smooth(len(costs)):
            return np.array([1 / len(costs)] * len(costs))
        cap, weights = self._cap(len(costs)), np.empty(len(costs))
        weights[np.argsort(-costs, kind="stable")] = np.clip(
            1 - cap * np.arange(len(costs)), 0, cap
        )
        return weights

    def nearest(self, costs: Floats, centre: Floats, penalty: float) -> Floats:
        """The weights that maximise q · J − |q − centre|² / (2 penalty).

        That maximum is smooth in J. It is the rows' augmented Lagrangian, with the threshold and
        the excesses at their best.
        """
        if self.smooth(len(costs)):
            return centre
        cap, wanted = self._cap(len(costs)), centre + penalty * (costs - costs @ centre)
        shifts = np.sort(np.concatenate([wanted, wanted - cap]))[::-1]
        sums = np.clip(wanted - shifts[:, None], 0, cap).sum(axis=1)
        weights = np.clip(wanted - np.interp(1, sums, shifts), 0, cap)
        return weights / weights.sum()

    def _cap(self, count: int) -> float:
        return 1 / max(1.0, self.share * count)
