"""The headline figures of one case, to set beside others."""

from dataclasses import dataclass, field

import numpy as np

from femepi._base.arrays import Floats
from femepi._simulation.records.case import Simulation
from femepi._simulation.records.digits import Digits

_MOST_TIMES = 500


@dataclass(frozen=True, kw_only=True, eq=False)
class Outcome:
    """The headline figures of one case. Those about infection are None for a model without it.

    Attributes:
        peak: The most people infected at once.
        constraints: The value that each of the study's constraints attains.
        infected: The people infected at `times`.
        error: The relative error that sets how many digits are printed.
        breaks: The constraints that it breaks, in words.
        group_doses: The doses of all controls in each group, by its label.
    """

    name: str
    objective: float
    infections: float | None
    peak: float | None
    doses: dict[str, float]
    constraints: tuple[float, ...]
    times: Floats
    infected: Floats | None
    error: float = Digits().error
    breaks: tuple[str, ...] = ()
    group_doses: dict[str, float] = field(default_factory=dict)

    @classmethod
    def _of(cls, name: str, case: Simulation, constraints: int) -> "Outcome":
        kept = np.unique(np.linspace(0, len(case.times) - 1, _MOST_TIMES).astype(int))
        return cls(
            name=name,
            objective=case.objective,
            infections=case.infections,
            peak=case.peak[1] if case.peak else None,
            doses=case.doses,
            constraints=case.constraints[:constraints],
            times=case.times[kept],
            infected=case.trace.by_zone("infected").sum(axis=1)[kept] if case.peak else None,
            error=Digits.of([case]).error,
            group_doses={a: sum(g.doses.values()) for a, g in case.groups.items() if case.doses},
        )
