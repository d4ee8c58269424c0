"""A fit from start to finish: the estimate, what the data leave open, and the bootstrap."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from femepi._base import checks, progress
from femepi._base.arrays import Floats
from femepi._base.errors import InputError, SolverError, warn
from femepi._base.parallel import check_workers
from femepi._fitting.batches import Pool
from femepi._fitting.cases import read_cases
from femepi._fitting.cautions import cautions
from femepi._fitting.numerics.estimating import Estimate, estimate, other_starts
from femepi._fitting.numerics.information import information
from femepi._fitting.numerics.losses import Counts, Loss, Squares
from femepi._fitting.numerics.marquardt import Box
from femepi._fitting.numerics.observations import Data
from femepi._fitting.numerics.resampling import Resampler
from femepi._fitting.predicting import Predictor
from femepi._fitting.record import Curve, Details, Estimated, FitRecord, interval
from femepi._fitting.spec import Spec, read_spec
from femepi._fitting.unknowns import box_of, read_unknowns, with_values
from femepi._simulation.cautions import check_study
from femepi._simulation.problem import problem_of
from femepi._simulation.r0.number import defined_r0
from femepi._simulation.setup import Setup

MOST_REFITS = 100_000
_BAND_REFITS = 2000  # whose predictions are kept, for the bands


def fit_study(
    study: Setup,
    *,
    bootstrap: int = 0,
    seed: int = 0,
    workers: int | None = None,
    executor: Any = None,
) -> FitRecord:
    if checks.integer(bootstrap, "bootstrap", 0) > MOST_REFITS:
        raise InputError(f"bootstrap can be at most {MOST_REFITS:,}, not {bootstrap:,}.")
    seed = checks.integer(seed, "seed", 0)
    check_workers(workers, executor)
    spec = read_spec(study.fitting, study.model)
    unknowns = read_unknowns(spec.estimate, study)
    data, origin = read_cases(spec, study)
    if len(data.values) < len(unknowns):
        raise InputError(
            f"{len(data.values)} observations cannot fix {len(unknowns)} unknowns. "
            "Give more data, or estimate fewer."
        )
    study = study.replace(start=origin, end=study.end or float(data.times.max()))
    observed = {one.name: one.expression for one in spec.observations}
    loss, box = _loss(spec, data), box_of(unknowns)
    resolution = loss.sd if isinstance(loss, Squares) else 3.0
    if spec.loss == "squares":
        resolution = np.inf
    predictor = Predictor(study, unknowns, data, observed, resolution)
    pool, start = Pool(workers, executor), np.array([unknown.start for unknown in unknowns])

    search = _Search(predictor, loss, box)
    tries = _from_each_start(search, start, spec.starts, seed, pool)
    best = min((one for one in tries if isinstance(one, Estimate)), key=lambda one: one.value)
    jacobian, seconds = _timed_jacobian(predictor, best)
    known = information(best, jacobian, data, box, predictor.tolerance)
    r0 = defined_r0(predictor.problem, predictor.changes(best.point))

    refits = []
    if bootstrap:
        resampler = Resampler(data, best, known.freedom, spec.resampling, spec.block, seed)
        refit = _Refit(predictor, box, best, resampler, r0 is not None)
        outcomes = pool.map(refit, range(bootstrap), (4 + best.iterations) * seconds, "bootstrap")
        refits = [one for one in outcomes if not isinstance(one, SolverError)]
    samples = np.reshape([point for point, _, _ in refits], (-1, len(unknowns)))
    if len(refits) > 1:
        (low, high), sd = interval(samples), samples.std(axis=0, ddof=1)
        band = interval(
            np.array([mean for _, mean, _ in refits if mean is not None] or [best.mean])
        )
    else:
        sd = known.sd
        low, high = (best.point + sign * known.quantile * sd for sign in (-1, 1))
        band = np.array([best.mean + sign * known.quantile * known.mean_sd for sign in (-1, 1)])
    # Refits leave such an unknown where it began, so their spread would pass for precision.
    low = np.where(known.unidentified, box.lower, np.maximum(low, box.lower))
    high = np.where(known.unidentified, box.upper, np.minimum(high, box.upper))
    sd = np.where(known.unidentified, np.inf, sd)

    notes = cautions(spec, unknowns, predictor, best, known, jacobian, bootstrap, len(refits))
    for note in notes:
        warn(note)
    values = best.point.tolist()
    fitted = with_values(study, {u.address: v for u, v in zip(unknowns, values, strict=True)})
    if study.domain is not None:
        check_study(problem_of(fitted))
    r0s = [value for _, _, value in refits if value is not None]
    return FitRecord(
        study=fitted,
        loss=best.value,
        r0=r0,
        r0_interval=tuple(interval(np.array(r0s)).tolist()) if len(r0s) > 1 else None,
        dispersion=getattr(best.loss, "dispersion", None) if "binomial" in spec.loss else None,
        failed=bootstrap - len(refits),
        starts=tuple(one.value if isinstance(one, Estimate) else None for one in tries),
        notes=tuple(notes),
        details=Details(
            unknowns=tuple(
                Estimated(
                    *(u.name, u.address, values[k], (u.lower, u.upper)),
                    *(float(sd[k]), (float(low[k]), float(high[k])), not known.unidentified[k]),
                )
                for k, u in enumerate(unknowns)
            ),
            samples=samples,
            curves=tuple(
                Curve(
                    one.label, one.times, one.values, best.mean[part], band[0, part], band[1, part]
                )
                for one, part in zip(data.series, data.parts, strict=True)
            ),
            method={
                "loss_function": spec.loss,
                "interval_method": f"{spec.resampling} bootstrap"
                if len(refits) > 1
                else "linearised",
                "seed": seed,
                "observations": len(data.values),
                "iterations": best.iterations,
                "steps": predictor.grid(best.steps).steps,
            },
        ),
    )


def _loss(spec: Spec, data: Data) -> Loss:
    if spec.loss == "poisson":
        return Counts()
    if spec.loss == "negative-binomial":
        return Counts(spec.dispersion or 10.0, estimated=spec.dispersion is None)
    if spec.loss == "squares":
        return Squares(np.ones(len(data.values)))
    # Without errors of its own, a series counts relative to its size.
    sizes = data.root_mean_square(data.values)
    sizes[sizes == 0] = min(sizes[sizes > 0], default=1.0)
    parts = zip(data.series, data.parts, strict=True)
    return Squares(np.concatenate([sizes[at] if s.sd is None else s.sd for s, at in parts]))


@dataclass(frozen=True)
class _Search:
    predictor: Predictor
    loss: Loss
    box: Box

    def __call__(self, start: Floats, **options: Any) -> Estimate:
        observed = self.predictor.data.values
        return estimate(self.predictor, self.loss, observed, start, self.box, **options)


def _from_each_start(
    search: _Search, start: Floats, count: int, seed: int, pool: Pool
) -> list[Estimate | SolverError]:
    """What each start led to, the study's own first."""
    search.predictor.prepare()
    began = time.perf_counter()
    tries: list[Estimate | SolverError] = []
    try:
        with progress.task("fitting", unit="iteration") as advance:
            tries.append(first := search(start, advance=advance))
        # A wild start or data set may be too stiff to be worth following.
        search.predictor.most_steps = min(search.predictor.most_steps, 128 * first.steps)
    except SolverError as error:
        if count == 1:
            raise
        tries.append(error)
    seconds = time.perf_counter() - began
    if count > 1:
        others = list(other_starts(start, search.box, count - 1, seed))
        tries += pool.map(search, others, 2 * seconds, "other starts")
    if not any(isinstance(one, Estimate) for one in tries):
        raise SolverError(f"none of the {count} starts converged. From the first, {tries[0]}")
    return tries


def _timed_jacobian(predictor: Predictor, best: Estimate) -> tuple[Floats, float]:
    """With kernels now compiled, its seconds say whether refits are worth starting workers for."""
    began = time.process_time()
    return predictor.linearise(best.point, best.steps)[1], time.process_time() - began


@dataclass(frozen=True)
class _Refit:
    predictor: Predictor
    box: Box
    best: Estimate
    resampler: Resampler
    with_r0: bool

    def __call__(self, number: int) -> tuple[Floats, Floats | None, float | None]:
        """The estimate from one resampled data set, with its predictions and its R0."""
        predictor, best = self.predictor, self.best
        found = estimate(
            *(predictor, best.loss, self.resampler(number), best.point, self.box),
            steps=best.steps,
            tolerance=1e-3 / len(best.mean),  # a thirtieth of a standard error
            slack=4,
        )
        changes = predictor.changes(found.point)
        r0 = defined_r0(predictor.problem, changes) if self.with_r0 else None
        return found.point, found.mean if number < _BAND_REFITS else None, r0
