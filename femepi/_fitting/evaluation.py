"""A plan, simulated under each refit of the bootstrap."""

import time
from collections.abc import Mapping
from functools import partial

import numpy as np

from femepi._base import checks, progress
from femepi._base.arrays import Floats
from femepi._base.errors import InputError, SolverError, collected_warnings, warn
from femepi._base.names import shown
from femepi._base.parallel import check_workers
from femepi._fem.grid import Grid
from femepi._fitting.batches import Pool
from femepi._fitting.blocks import Address
from femepi._fitting.record import FitRecord, places_in, require_refits, warn_of_unvaried
from femepi._fitting.unknowns import holds, with_values
from femepi._planning.plans import simulate
from femepi._simulation.controls import Schedule
from femepi._simulation.declarations import Output
from femepi._simulation.problem import problem_of
from femepi._simulation.records.record import Record
from femepi._simulation.setup import Setup
from femepi._simulation.time.segments import Pace


def evaluate(
    fit: FitRecord, result: Record, samples: int, pool: Pool
) -> tuple[float, Floats, Floats, int]:
    """The fields of an `Evaluation`."""
    require_refits(fit)
    check_workers(pool.workers, pool.executor)
    if not isinstance(result, Record) or result.controlled is None:
        raise InputError(
            f"evaluate needs a result with a plan, not {shown(result)}. "
            "Optimise or simulate a study that has controls."
        )
    if result.infections_averted is None:
        raise InputError("counting infections needs the infected compartments, in model.infected.")
    study, places = result.study, places_in(fit, result.study)
    # In a study that took the estimates, a value that differs was set on purpose.
    taken = {k: at for k, at in places.items() if holds(study, at, fit.details.unknowns[k].value)}
    places = taken or places
    warn_of_unvaried(fit, places, "the interval leaves")
    case = result.controlled
    job = partial(
        _simulate,
        study.replace(fitting=None, output=Output(frames=2), end=case.end),
        dict(result.plan),
        places,
        Pace.of(Grid.through(case.times)),
    )
    began = time.perf_counter()
    with progress.show_progress(False):
        central = job(np.array(list(fit.estimates.values())))
    points = list(fit.details.samples[: checks.integer(samples, "samples", 2)])
    outcomes = pool.map(job, points, time.perf_counter() - began, "plan under each refit")
    kept = [one for one in outcomes if not isinstance(one, SolverError)]
    if len(kept) < len(points):
        reason = next(one for one in outcomes if isinstance(one, SolverError))
        if len(kept) < 2:
            raise reason
        warn(f"{len(points) - len(kept)} refits could not be simulated, and are left out: {reason}")
    baseline, averted = np.transpose(kept)
    return central[1], baseline, averted, len(points) - len(kept)


def _simulate(
    study: Setup,
    plan: Mapping[str, Schedule],
    places: Mapping[int, Address],
    step: float,
    point: Floats,
) -> tuple[float, float]:
    study = with_values(study, {at: float(point[k]) for k, at in places.items()})
    # The result has already given the warnings that its study deserves.
    with collected_warnings():
        try:
            result = simulate(problem_of(study.replace(step=step)), plan)
        except SolverError:
            result = simulate(problem_of(study.replace(step=None)), plan)
        except InputError as error:
            raise SolverError(str(error)) from None
    return result.baseline.infections or 0.0, result.infections_averted or 0.0
