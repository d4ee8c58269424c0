"""How large the error in J is on one mesh."""

from dataclasses import dataclass

import numpy as np

from femepi._base.arrays import Floats
from femepi._experiments import refining
from femepi._fem.grid import Grid
from femepi._fem.system import StepError
from femepi._public.study import Result, Study
from femepi._simulation.declarations import Output
from femepi._simulation.time.segments import Pace

_SAFETY = 1.5  # enough for first order, which a jump in an immobile compartment gives
_CANCELLING = 0.1  # errors of opposite sign are not trusted to cancel below this share of their sum


@dataclass(frozen=True, kw_only=True)
class Round:
    """One mesh. `estimate` and `check` are two signed measures of the exact J less `objective`."""

    nodes: int
    objective: float
    estimate: float  # from residuals weighted by the adjoint
    check: float  # from a run with every cell split
    error: float


def solved(study: Study, optimum: bool, earlier: Result | None) -> Result:
    if not optimum:
        return study.baseline()
    return study.optimize(start=earlier) if earlier and earlier.plan else study.run()


def measured(result: Result, shares: Floats) -> Round:
    estimate = float(shares.sum())
    # At second order, halving the size removes three quarters of the error.
    check = 4 / 3 * _change_on(refining.refined(result.study), result)
    error = max(abs(estimate), abs(check), _CANCELLING * float(np.abs(shares).sum()))
    return Round(
        nodes=len(shares),
        objective=result.objective,
        estimate=estimate,
        check=check,
        error=_SAFETY * error,
    )


def lost_detail(result: Result, first: Round, tolerance: float) -> list[str]:
    """A warning if the map, meshed afresh at half the size, gives another J than split cells."""
    study = result.study
    assert study.domain is not None
    if (fresh := refining.remeshed(study)) is None or fresh.domain is None:
        return []
    before, after = (
        [domain.area, *domain.region_areas.values()] for domain in (study.domain, fresh.domain)
    )
    same_shapes = len(before) == len(after) and np.allclose(before, after, rtol=1e-9, atol=0)
    if same_shapes and not refining.has_maps(study):
        return []
    gap = abs(_change_on(fresh, result) - 3 / 4 * first.check)
    # Two meshes of one size differ a little anyway.
    if gap <= max(tolerance * abs(first.objective), first.error / 3):
        return []
    return [
        f"the first mesh, of size {study.domain.size:g}, misses detail of the borders or people "
        f"that changes J by {gap:.2g} or more, and splitting cells cannot bring it back. "
        "Start from a smaller domain.size."
    ]


def _change_on(other: Study, result: Result) -> float:
    """How J changes on another mesh, with the same step. A plan is optimised again there."""
    case = result.case

    def objective(study: Study, parts: int) -> float:
        step = Pace.of(Grid.through(case.times).finer(parts))
        study = study.replace(end=case.end, step=step, output=Output(frames=2))
        return solved(study, case is not result.baseline, result).objective

    try:
        return objective(other, 1) - case.objective
    except StepError:
        # A finer mesh resolves higher peaks, which may need a shorter step.
        return objective(other, 4) - objective(result.study, 4)
