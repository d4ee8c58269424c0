"""A plan, simulated under each refit of the bootstrap."""

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from femepi._base import checks, progress
from femepi._base.arrays import Floats
from femepi._base.errors import InputError, SolverError, collected_warnings, warn
from femepi._base.names import shown
from femepi._base.parallel import check_workers
from femepi._base.writing import write_csv, write_json
from femepi._results.digits import Digits
from femepi._results.result import Result
from femepi._results.simulation import Output
from femepi._solver.grid import Grid
from femepi._study.fitting.batches import Pool
from femepi._study.fitting.result import Fit, interval
from femepi._study.fitting.unknowns import Address, holds, with_values
from femepi._study.segments import Pace

if TYPE_CHECKING:
    from femepi._study.study import Study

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


def evaluate(fit: Fit, result: Result, samples: int, pool: Pool) -> Evaluation:
    fit._require_refits()
    check_workers(pool.workers, pool.executor)
    if not isinstance(result, Result) or result.controlled is None:
        raise InputError(
            f"evaluate needs a result with a plan, not {shown(result)}. "
            "Optimise or simulate a study that has controls."
        )
    if result.infections_averted is None:
        raise InputError("counting infections needs the infected compartments, in model.infected.")
    study, places = result.study, fit._places(result.study)
    # In a study that took the estimates, a value that differs was set on purpose.
    taken = {k: at for k, at in places.items() if holds(study, at, fit._unknowns[k].value)}
    places = taken or places
    if open_ := [fit._unknowns[k].name for k in places if not fit._unknowns[k].identified]:
        warn(f"the interval leaves out doubt about {', '.join(open_)}, which the data do not fix.")
    case = result.controlled
    job = _Simulate(
        study.replace(fitting=None, output=Output(frames=2), end=case.end),
        dict(result.plan),
        places,
        Pace.of(Grid.through(case.times)),
    )
    began = time.perf_counter()
    with progress.show_progress(False):
        central = job(np.array(list(fit.estimates.values())))
    points = list(fit._samples[: checks.integer(samples, "samples", 2)])
    outcomes = pool.map(job, points, time.perf_counter() - began, "plan under each refit")
    kept = [one for one in outcomes if not isinstance(one, SolverError)]
    if len(kept) < len(points):
        reason = next(one for one in outcomes if isinstance(one, SolverError))
        if len(kept) < 2:
            raise reason
        warn(f"{len(points) - len(kept)} refits could not be simulated, and are left out: {reason}")
    baseline, averted = np.transpose(kept)
    return Evaluation(central[1], baseline, averted, len(points) - len(kept))


@dataclass(frozen=True)
class _Simulate:
    study: "Study"
    plan: Mapping[str, Any]
    places: Mapping[int, Address]
    step: float

    def __call__(self, point: Floats) -> tuple[float, float]:
        study = with_values(self.study, {at: float(point[k]) for k, at in self.places.items()})
        # The result has already given the warnings that its study deserves.
        with collected_warnings():
            try:
                result = study.replace(step=self.step).simulate(self.plan)
            except SolverError:
                result = study.replace(step=None).simulate(self.plan)
            except InputError as error:
                raise SolverError(str(error)) from None
        return result.baseline.infections or 0.0, result.infections_averted or 0.0
