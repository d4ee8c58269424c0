"""A first look at a constrained problem, and the message for one that has no solution."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from femepi._base.arrays import Bools, Floats
from femepi._base.errors import InputError
from femepi._control.limits import Limit
from femepi._control.reduced import ReducedObjective
from femepi._solver.system import Series, StepError

FEASIBLE = 1e-4  # the most by which a constraint is exceeded, relative to its bound


class InfeasibleError(InputError):
    """No plan within the controls' bounds meets the constraints."""


@dataclass(frozen=True)
class Probe:
    share: float  # of the way from every control's min to its max
    value: float
    series: Series


def survey(objective: ReducedObjective, shares: Sequence[float]) -> list[Probe]:
    """The baseline and some uniform plans, which show the scales of J and of the constraints."""
    layout, probes = objective._layout, []
    for share in (0.0, *shares):
        try:
            series = objective._engine.run(layout.lower + share * (layout.upper - layout.lower))
        except StepError:
            if share:
                continue
            raise
        probes.append(Probe(share, objective._cost.value(series), series))
    for limit in objective._limits:
        limit.attained(probes[0].series)
        first = limit.samples(probes[0].series)[0]
        if limit.peak and not limit.controls and exceeds(first, limit):
            raise InfeasibleError(
                f"{limit.label} cannot be met: it is already {first:,.6g} at the start, against a "
                f"max of {limit.max:,.6g}. Raise its max."
            )
    return probes


def exceeds(value: float, limit: Limit, tolerance: float = FEASIBLE) -> bool:
    return value - limit.max > tolerance * abs(limit.max)


def scales(limits: Sequence[Limit], probes: Sequence[Probe]) -> Floats:
    """What each constraint's excess is relative to: its bound, unless that is all but zero."""
    sizes = [max(np.abs(limit.samples(p.series)).max() for p in probes) for limit in limits]
    return np.array(
        [abs(limit.max) or 1e-3 * size or 1.0 for limit, size in zip(limits, sizes, strict=True)]
    )


def infeasible(limits: Sequence[Limit], series: Series, exceeded: Bools) -> InfeasibleError:
    """`series` is that of the plan that comes nearest."""
    failed = [limit for limit, over in zip(limits, exceeded, strict=True) if over]
    names = " and ".join(limit.label for limit in failed)
    values = ", and ".join(
        f"{limit.attained(series):,.7g} against a max of {limit.max:,.7g}" for limit in failed
    )
    return InfeasibleError(
        f"the problem is infeasible: no plan was found that meets {names}"
        f"{' together' if len(failed) > 1 else ''}. The nearest reaches {values}. Raise "
        f"{'one of these' if len(failed) > 1 else 'that max'}, or let the controls do more."
    )
