"""A fit from start to finish: the estimate, what the data leave open, and the bootstrap."""

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from femepi._base import checks, memory, progress
from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError, SolverError, warn
from femepi._base.parallel import check_workers
from femepi._fitting.batches import Pool
from femepi._fitting.cases import read_cases
from femepi._fitting.cautions import cautions, out_of_reach
from femepi._fitting.forecasts import predictive
from femepi._fitting.modelling import Models
from femepi._fitting.numerics import posterior
from femepi._fitting.numerics.estimating import Estimate, estimate, other_starts
from femepi._fitting.numerics.information import information
from femepi._fitting.numerics.laplace import Laplace
from femepi._fitting.numerics.losses import Counts, Loss, Squares
from femepi._fitting.numerics.marquardt import Box
from femepi._fitting.numerics.observations import Data
from femepi._fitting.numerics.posterior import Climb, Linearised, Posterior
from femepi._fitting.numerics.priors import Prior
from femepi._fitting.numerics.resampling import Resampler
from femepi._fitting.outlook import Rate
from femepi._fitting.predicting import Predictor
from femepi._fitting.record import Curve, Details, Estimated, FitRecord, interval
from femepi._fitting.resuming import Bookmark
from femepi._fitting.spec import Spec, read_spec
from femepi._fitting.unknowns import Unknown, blocks_of, box_of, read_unknowns, with_values
from femepi._simulation.cautions import check_study
from femepi._simulation.problem import problem_of
from femepi._simulation.r0.number import defined_r0
from femepi._simulation.setup import Setup

MOST_REFITS = 100_000
_BAND_REFITS = 2000  # whose predictions are kept, for the bands
_DRAWS = 200  # from the Laplace approximation
_FEW_PEOPLE = 3.0


def fit_study(
    study: Setup, *, bootstrap: int, seed: int, pool: Pool, resume: Path | None = None
) -> FitRecord:
    """`resume` is a file that keeps the best point while the fit lasts, and that it starts from."""
    if checks.integer(bootstrap, "bootstrap", 0) > MOST_REFITS:
        raise InputError(f"bootstrap can be at most {MOST_REFITS:,}, not {bootstrap:,}.")
    seed = checks.integer(seed, "seed", 0)
    check_workers(pool.workers, pool.executor)
    spec = read_spec(study.fitting, study.model)
    data, origin = read_cases(spec, study)
    study = study.replace(start=origin, end=study.end or float(data.times.max()))
    with _quietly():
        models, notes = _models(study, spec, data)
    with (bookmark := Bookmark(resume, models.unknowns, models.data)).kept():
        return _fit(models, bookmark, notes, bootstrap, seed, pool)


def _quietly() -> AbstractContextManager[None]:
    """Each model of a study reads its files again, which need not be said again."""
    return progress.show_progress(False)


def _models(study: Setup, spec: Spec, data: Data) -> tuple[Models, list[str]]:
    """Of the series that the model can reach, with a note on any others."""
    unknowns = read_unknowns(spec.estimate, study, float(data.times.max()))
    loose = sum(not (u.block.smooth or u.block.pooled or u.block.prior) for u in unknowns)
    if len(data.values) < loose:
        raise InputError(
            f"{len(data.values)} observations cannot fix {loose} unknowns. "
            "Give more data, or estimate fewer."
        )
    memory.require(
        48 * len(unknowns) * (len(data.values) + 2 * len(unknowns)),
        f"fitting {len(unknowns):,} unknowns to {len(data.values):,} observations",
        "Estimate fewer, or fit a shorter time.",
    )
    models = Models(study, spec, unknowns, data, _resolution(spec, data))
    models.own.prepare()
    models.coarse.prepare()
    if not (lost := models.cut_off()).any():
        return models, []
    note = out_of_reach([one for one, out in zip(data.series, lost, strict=True) if out])
    if lost.all():
        raise InputError(note)
    warn(note := note + " The fit leaves those series out.")
    kept = [
        tuple(own[k] for k in np.flatnonzero(~lost) if own) for own in (data.series, data.ahead)
    ]
    data = Data(kept[0], data.origin, kept[1])
    return Models(study, spec, unknowns, data, _resolution(spec, data)), [note]


def _fit(
    models: Models, bookmark: Bookmark, notes: list[str], bootstrap: int, seed: int, pool: Pool
) -> FitRecord:
    spec, data, unknowns, predictor = models.spec, models.data, models.unknowns, models.own
    box = box_of(unknowns)
    prior = Prior([block for block, _ in blocks_of(unknowns)], box) if models.many else None
    loss = _loss(spec, data, priors=models.priors)
    search = _Search(
        predictor, models.coarse, loss, box, prior, spec.tolerance, spec.max_iterations
    )
    tries = _from_each_start(search, bookmark, spec.starts, seed, pool)
    best = min((one for one in tries if isinstance(one, Estimate)), key=lambda one: one.value)
    values = best.point.tolist()
    fitted = with_values(
        models.study, {u.address: v for u, v in zip(unknowns, values, strict=True)}
    )
    noise, began = predictive.deviations(data, best, predictor.tolerance), time.process_time()

    onward = None
    if data.ahead:
        progress.note("Forecasting")
        with _quietly():
            onward = predictive.Continuation.of(models, best)
    if prior is None:
        linearised, began = None, time.process_time()
        jacobian = predictor.linearise(best.point, best.steps)[1]
        # With kernels now compiled, this says whether refits are worth starting workers for.
        seconds = (4 + best.iterations) * (time.process_time() - began)
        known, samples = information(best, jacobian, data, box, predictor.tolerance), best.point[:0]
        ends = best.point + np.outer([-1, 1], known.quantile * known.sd)
        r0 = defined_r0(predictor.problem, predictor.changes(best.point))
    else:
        coordinates = prior.coordinates
        at = coordinates.of(best.point)
        linearised = (
            onward.before(models, prior, at) if onward else models.linearised(coordinates, at)
        )
        seconds, jacobian = time.process_time() - began, linearised.slopes
        laplace = Laplace(data, best, noise, jacobian, prior, at)
        known, spread = laplace.information(), laplace.spread
        reach = known.quantile * np.linalg.norm(spread, axis=1)
        ends = np.array([coordinates.point(at + sign * reach) for sign in (-1, 1)])
        moved = models.departures(coordinates, at, best.mean, noise)
        samples = coordinates.point(laplace.draws(moved, _DRAWS, np.random.default_rng([seed, 3])))
        with _quietly():
            r0 = defined_r0(problem_of(fitted))

    refits = []
    if bootstrap:
        resampler = Resampler(data, best, known.freedom, spec.resampling, spec.block, seed)
        refit = _Refit(search, best, linearised, resampler, r0 is not None and prior is None)
        outcomes = pool.map(refit, range(bootstrap), seconds, "bootstrap")
        refits = [one for one in outcomes if not isinstance(one, SolverError)]
    method, sd = "linearised" if prior is None else "Laplace", known.sd
    band = best.mean + np.outer([-1, 1], known.quantile * known.mean_sd)
    if len(refits) > 1 or prior is None:
        samples = np.reshape([point for point, _, _ in refits], (-1, len(unknowns)))
    if len(refits) > 1:
        method, ends = f"{spec.resampling} bootstrap", interval(samples)
        means = [mean for _, mean, _ in refits if mean is not None] or [best.mean]
        sd, band = samples.std(axis=0, ddof=1), interval(np.array(means))
    # Refits leave such an unknown where it began, so their spread would pass for precision.
    low = np.where(known.unidentified, box.lower, np.maximum(ends[0], box.lower))
    high = np.where(known.unidentified, box.upper, np.minimum(ends[1], box.upper))
    sd = np.where(known.unidentified, np.inf, sd)
    variance, observable = noise**2 + known.mean_sd**2, models.priors or bool(data.ahead)
    if observable:
        band = predictive.band(best.mean, variance, best.loss)

    for note in (more := cautions(models, best, known, jacobian, bootstrap, len(refits))):
        warn(note)
    if fitted.domain is not None:
        with _quietly():
            check_study(problem_of(fitted))
    r0s = [value for _, _, value in refits if value is not None]
    each = _dispersions(spec, data, best.loss)
    ahead = onward and onward.forecasts(data, best, noise, np.random.default_rng([seed, 4]))
    return FitRecord(
        study=fitted,
        loss=_reported(best, loss, data),
        r0=r0,
        r0_interval=tuple(interval(np.array(r0s)).tolist()) if len(r0s) > 1 else None,
        dispersion=each[0] and float(np.median(np.array(each, float))),
        failed=bootstrap - len(refits),
        starts=tuple(_reported(t, loss, data) if isinstance(t, Estimate) else None for t in tries),
        notes=(*notes, *more),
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
                    *(one.label, one.times, one.values, best.mean[part]),
                    low=band[0, part],
                    high=band[1, part],
                    source=one.source,
                    regions=one.regions,
                    dispersion=dispersion,
                )
                for one, part, dispersion in zip(data.series, data.parts, each, strict=True)
            ),
            method={
                "loss_function": spec.loss,
                "interval_method": method,
                "bands": "observations" if observable else "mean",
                "seed": seed,
                "observations": len(data.values),
                "iterations": best.iterations,
                "steps": predictor.grid(best.steps).steps,
            },
            totals=tuple(predictive.totals(data, best, variance)),
            rates=_rates(unknowns, best.point, low, high),
            origin=data.origin,
            forecasts=tuple(ahead or ()),
        ),
    )


def _rates(unknowns: Sequence[Unknown], *arrays: Floats) -> tuple[Rate, ...]:
    return tuple(
        Rate(
            *(block.name, np.array(block.times), block.regions, block.groups),
            *(own[part].reshape(block.shape) for own in arrays),
        )
        for block, part in blocks_of(unknowns)
        if block.listed or block.regions
    )


def _reported(found: Estimate, loss: Loss, data: Data) -> float:
    """The loss without the priors, and with squares in their own units."""
    return (found.loss if isinstance(loss, Counts) else loss).value(found.mean, data.values)


def _dispersions(spec: Spec, data: Data, loss: Loss) -> list[float | None]:
    if not isinstance(loss, Counts) or spec.loss == "poisson":
        return [None] * len(data.series)
    each = np.broadcast_to(loss.dispersion, len(data.values))
    return [float(each[part.start]) for part in data.parts]


def _resolution(spec: Spec, data: Data) -> Floats | float:
    if spec.loss == "weighted":
        return _weights(data)
    return np.inf if spec.loss == "squares" else _FEW_PEOPLE


def _weights(data: Data) -> Floats:
    """Without errors of its own, a series counts relative to its size."""
    sizes = data.root_mean_square(data.values)
    sizes[sizes == 0] = min(sizes[sizes > 0], default=1.0)
    parts = zip(data.series, data.parts, strict=True)
    return np.concatenate([sizes[at] if s.sd is None else s.sd for s, at in parts])


def _loss(spec: Spec, data: Data, *, priors: bool) -> Loss:
    if spec.loss == "poisson":
        return Counts()
    if spec.loss != "negative-binomial":
        stated = all(one.sd is not None for one in data.series)
        sd = np.ones(len(data.values)) if spec.loss == "squares" else _weights(data)
        return Squares(sd, estimated=0.0 if stated else 1e-4)
    manner = spec.dispersion or ("series" if priors else "shared")
    usual = None if isinstance(manner, str) else manner
    given = {one.name: one.dispersion or usual for one in spec.observations}
    families: dict[str, list[Ints]] = {}
    for one, part in zip(data.series, data.parts, strict=True):
        if given[one.source] is None:
            families.setdefault(one.source, []).append(np.arange(part.start, part.stop))
    estimated = list(families.values())
    if manner == "shared" and estimated:
        estimated = [[np.concatenate([rows for family in estimated for rows in family])]]
    first = data.spread([given[one.source] or 10.0 for one in data.series])
    return Counts(first if np.ptp(first) else float(first[0]), estimated)


@dataclass(frozen=True)
class _Search:
    """By the adjoint if there is a `prior`, however flat, and otherwise by tangents."""

    predictor: Predictor
    coarse: Predictor
    loss: Loss
    box: Box
    prior: Prior | None
    tolerance: float | None
    most: int | None

    def __call__(
        self,
        start: Floats,
        stage: int = 0,
        stepped: Callable[[Floats, str, int], None] = lambda point, note, stage: None,
    ) -> Estimate:
        observed = self.predictor.data.values
        if self.prior is None:
            return estimate(
                *(self.predictor, self.loss, observed, start, self.box),
                tolerance=self.tolerance or 1e-10,
                most=self.most,
                stepped=lambda point, note: stepped(point, note, 0),
            )
        # The last digits cost most on a large mesh, whose own error is far above them.
        usual = posterior.TOLERANCE * (1 if self.coarse is self.predictor else 10)
        climb: Climb = Climb(
            Posterior(self.prior, self.loss, observed),
            start,
            tolerance=self.tolerance or usual,
            most=self.most or posterior.MOST_ITERATIONS,
            stage=stage,
            stepped=lambda point, note: stepped(point, note, climb.stage),
        )
        return climb.run(self.predictor, self.coarse)


def _from_each_start(
    search: _Search, bookmark: Bookmark, count: int, seed: int, pool: Pool
) -> list[Estimate | SolverError]:
    """What each start led to, the study's own first."""
    began, start = time.perf_counter(), bookmark.point
    tries: list[Estimate | SolverError] = []
    try:
        with progress.task("fitting", unit="iteration") as advance:

            def stepped(point: Floats, note: str, stage: int) -> None:
                bookmark.keep(point, stage)
                advance(1, note)

            tries.append(first := search(start, bookmark.stage, stepped))
        # A wild start or data set may be too stiff to be worth following.
        for predictor in (search.predictor, search.coarse):
            predictor.most_steps = min(predictor.most_steps, 128 * first.steps)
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


@dataclass(frozen=True)
class _Refit:
    search: _Search
    best: Estimate
    linearised: Linearised | None
    resampler: Resampler
    with_r0: bool

    def __call__(self, number: int) -> tuple[Floats, Floats | None, float | None]:
        """The estimate from one resampled data set, with its predictions and its R0."""
        search, best, observed = self.search, self.best, self.resampler(number)
        predictor, tolerance = search.predictor, 1e-3 / len(observed)  # a thirtieth of an error
        if search.prior is None:
            found = estimate(
                *(predictor, best.loss, observed, best.point, search.box),
                steps=best.steps,
                tolerance=tolerance,
                slack=4,
            )
        else:
            # What the priors decide would seem certain, unless they are resampled too.
            rng = np.random.default_rng([self.resampler.seed, 5, number])
            shifts = rng.standard_normal(search.prior.rows)
            moved = Posterior(search.prior, best.loss, observed, shifts, tuning=False)
            climb = Climb(
                moved, best.point, tolerance=10 * tolerance, stage=2, linearised=self.linearised
            )
            found = climb.run(predictor, search.coarse, best.steps)
        r0 = defined_r0(predictor.problem, predictor.changes(found.point)) if self.with_r0 else None
        return found.point, found.mean if number < _BAND_REFITS else None, r0
