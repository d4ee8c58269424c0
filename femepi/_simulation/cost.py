"""The objective J, in terms of what a run records."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from femepi._base.arrays import Floats
from femepi._base.errors import SolverError
from femepi._fem.system import Series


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
        if not math.isfinite(value := running.sum() + final.sum() + self.duration):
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
