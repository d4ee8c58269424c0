"""What a plan averts under each refit of a fit."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from femepi._base.arrays import Floats
from femepi._files.writing import write_csv, write_json
from femepi._fitting.record import interval
from femepi._simulation.records.digits import Digits

FORMAT = 1


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation:
    """What `Fit.evaluate` returns.

    Attributes:
        estimate: The infections averted at the estimates.
        baseline: The infections without the plan, under each refit.
        averted: The infections that the plan averts, under each refit.
        failed: The refits under which the study could not be simulated.
    """

    estimate: float
    baseline: Floats
    averted: Floats
    failed: int

    @property
    def interval(self) -> tuple[float, float]:
        """The central 95% of `averted`."""
        low, high = interval(self.averted).tolist()
        return low, high

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `uncertainty.json` and `uncertainty.csv`."""
        rows = np.column_stack([self.baseline, self.averted]).tolist()
        write_csv(Path(folder) / "uncertainty.csv", ["baseline infections", "averted"], rows)
        averted = {
            "estimate": self.estimate,
            "mean": float(self.averted.mean()),
            "sd": float(self.averted.std(ddof=1)),
            "interval": self.interval,
        }
        content = {
            "refits": len(self.averted),
            "failed": self.failed,
            "infections_averted": averted,
        }
        write_json(Path(folder) / "uncertainty.json", {"format": FORMAT, **content})

    def __repr__(self) -> str:
        low, high = map(Digits(), self.interval)
        return (
            f"Infections averted: {Digits()(self.estimate)} (95% interval {low} to {high}, over "
            f"{len(self.averted):,} refits)"
        )
