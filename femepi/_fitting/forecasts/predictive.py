"""What will be observed: bands about a fit, and quantiles past its end."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import scipy

from femepi._base import memory
from femepi._base.arrays import Bools, Floats, Ints
from femepi._base.errors import collected_warnings
from femepi._fitting.modelling import Models
from femepi._fitting.numerics.estimating import Estimate
from femepi._fitting.numerics.information import series_errors
from femepi._fitting.numerics.laplace import Laplace
from femepi._fitting.numerics.losses import Counts, Loss
from femepi._fitting.numerics.observations import Data, Observed
from femepi._fitting.numerics.posterior import Linearised
from femepi._fitting.numerics.priors import Prior
from femepi._fitting.outlook import LEVELS, Forecast
from femepi._fitting.record import Curve
from femepi._fitting.unknowns import Unknown, blocks_of, box_of, read_unknowns

_DRAWS = 4000
_FURTHEST = 8.0  # in the logarithm of a prediction
_FOR_DRAWS = 1e7  # values at once


def deviations(data: Data, best: Estimate, tolerance: float) -> Floats:
    """Of each observation. With squares, each series has its own, above that of the steps."""
    sd = best.loss.deviation(best.mean)
    if isinstance(best.loss, Counts):
        return np.maximum(sd, 0.1)
    return sd * series_errors(data, best.mean, sd, tolerance)


def band(mean: Floats, variance: Floats, loss: Loss) -> Floats:
    """The central 95% of observations with these moments."""
    if isinstance(loss, Counts):
        return np.array([Counts.matching(mean, variance).quantile(mean, p) for p in (0.025, 0.975)])
    return mean + np.outer([-1, 1], scipy.special.ndtri(0.975) * np.sqrt(variance))


def totals(data: Data, best: Estimate, variance: Floats) -> Iterator[Curve]:
    """Regions err together, so a total's band is widened as far as its own errors ask."""
    for source, members in _by_region(data.series):
        times, rows = _shared(data, members)
        observed, mean, own = (v[rows].sum(axis=0) for v in (data.values, best.mean, variance))
        if len(times):
            own *= max(1.0, float(np.mean((observed - mean) ** 2 / own)))
            low, high = band(mean, own, best.loss)
            yield Curve(f"{source}, total", times, observed, mean, low, high, source)


@dataclass(frozen=True, eq=False)
class Continuation:
    """The linearised model of the data and the rows ahead, with a value for each later period."""

    prior: Prior
    at: Floats
    linearised: Linearised
    known: Bools  # which of the unknowns were fitted

    @classmethod
    def of(cls, models: Models, best: Estimate) -> "Continuation":
        data = models.data
        whole = Data((*data.series, *(one for one in data.ahead if len(one.times))))
        with collected_warnings():
            unknowns = read_unknowns(models.spec.estimate, models.study, float(whole.times.max()))
        beliefs, values, known = [], [], []
        pairs = zip(blocks_of(models.unknowns), blocks_of(unknowns), strict=True)
        for (block, part), (longer, _) in pairs:
            fitted = best.point[part].reshape(block.shape[0], -1)
            if block.times and not block.smooth:
                fitted, drift = _drifting(fitted, models.unknowns[part.start])
                longer = replace(longer, smooth=drift)
            rows = np.arange(longer.shape[0])
            beliefs.append(longer)
            values.append(fitted[np.minimum(rows, len(fitted) - 1)].ravel())
            known.append(np.repeat(rows < len(fitted), fitted.shape[1]))
        memory.require(
            40 * len(unknowns) * (len(whole.times) + len(unknowns)),
            f"a forecast from {len(unknowns):,} unknowns",
            "Shorten fit.forecast, or lengthen the periods.",
        )
        prior, new = Prior(beliefs, box_of(unknowns)), ~np.concatenate(known)
        at = prior.coordinates.of(np.concatenate(values))
        for _ in range(5 * new.any()):
            at[new] -= np.linalg.solve(prior.curvature(at)[np.ix_(new, new)], prior(at)[1][new])
            at = np.clip(at, *prior.coordinates.bounds)
        starts = prior.coordinates.point(at).tolist()
        unknowns = [replace(u, start=start) for u, start in zip(unknowns, starts, strict=True)]
        with collected_warnings():
            found = models.of(unknowns, whole).linearised(prior.coordinates, at)
        return cls(prior, at, found, ~new)

    def before(self, models: Models, prior: Prior, at: Floats) -> Linearised:
        """Of the data alone, in the fit's own coordinates."""
        if not np.allclose(at, self.at[self.known], rtol=1e-9, atol=1e-9):
            return models.linearised(prior.coordinates, at)
        count, own = len(models.data.values), self.linearised
        units = prior.coordinates.slopes(at) / self.prior.coordinates.slopes(self.at)[self.known]
        return Linearised(own.mean[:count], own.slopes[:count, self.known] * units)

    def forecasts(
        self, data: Data, best: Estimate, sd: Floats, rng: np.random.Generator
    ) -> Iterator[Forecast]:
        ahead, count = Data(data.ahead), len(sd)
        mean, slopes = self.linearised.mean[count:], self.linearised.slopes
        lasts = ahead.spread([part.stop - 1 for part in data.parts]).astype(int)
        loss, later = best.loss, sd[lasts]
        if isinstance(loss, Counts):
            loss = Counts(np.broadcast_to(loss.dispersion, count)[lasts])
            later = np.maximum(loss.deviation(mean), 0.1)
        draws = int(np.clip(_FOR_DRAWS // len(mean), 200, _DRAWS))
        shifts, white = Laplace(data, best, sd, slopes[:count], self.prior, self.at).ahead(
            [one.times for one in ahead.series], slopes[count:] / later[:, None], draws, rng
        )
        # Growth is exponential, so what cannot be negative errs by factors, unless it is slight.
        people = ahead.spread([best.mean[part].min() >= 0 for part in data.parts]) & (mean >= 0)
        size = np.maximum(mean, later)
        shifts = shifts.T * later
        grown = np.maximum(mean + size * np.expm1(np.minimum(shifts / size, _FURTHEST)), 0)
        means = np.where(people, grown, mean + shifts)
        if isinstance(loss, Counts):
            found = Counts.matching(means, white * loss.deviation(means) ** 2).draw(means, rng)
        else:
            noise = np.sqrt(white) * later * rng.standard_normal(means.shape)
            least = ahead.spread([0 if s.values.min() >= 0 else -np.inf for s in data.series])
            found = np.maximum(means + noise, np.where(people, least, -np.inf))

        def forecast(past: Observed, times: Floats, rows: Ints, *, summed: bool) -> Forecast:
            return Forecast(
                *(past.label, past.source, past.regions, summed, times),
                np.quantile(found[:, rows].sum(axis=1), LEVELS, axis=0),
                *(ahead.values[rows].sum(axis=0), past.times, past.values),
                periodic=past.periodic,
            )

        for past, one, part in zip(data.series, ahead.series, ahead.parts, strict=True):
            if len(one.times):
                yield forecast(past, one.times, np.arange(len(mean))[None, part], summed=False)
        for source, members in _by_region(data.series):
            (times, rows), (seen, own) = _shared(ahead, members), _shared(data, members)
            past = Observed(f"{source}, total", source, (), seen, data.values[own].sum(axis=0))
            past = replace(past, periodic=data.series[members[0]].periodic)
            if len(times) and len(seen):
                yield forecast(past, times, rows, summed=True)


def _drifting(fitted: Floats, first: Unknown) -> tuple[Floats, float]:
    """Periods that nothing ties are expected to change as much as they typically have."""
    if first.lower < 0:
        changes = np.diff(fitted, axis=0) / (abs(first.start) or 1.0)
    else:
        fitted = np.maximum(fitted, max(0.01 * fitted.mean(), 1e-6 * (first.start or 1.0)))
        changes = np.diff(np.log(fitted), axis=0)
    typical = np.median(np.abs(changes)) / scipy.special.ndtri(0.75) if changes.size else 0.3
    return fitted, max(float(typical), 0.01)


def _by_region(series: Sequence[Observed]) -> Iterator[tuple[str, list[int]]]:
    """The sources that have several regions and no series for the whole, with their series."""
    for source in dict.fromkeys(one.source for one in series):
        members = [k for k, one in enumerate(series) if one.source == source]
        if len(members) > 1 and all(series[k].regions for k in members):
            yield source, members


def _shared(data: Data, members: Sequence[int]) -> tuple[Floats, Ints]:
    """The times that all these series have, and each one's rows at them."""
    keys = [np.round(data.series[k].times, 9) for k in members]
    times = reduce(np.intersect1d, keys)
    firsts = [data.parts[k].start for k in members]
    rows = np.array([np.searchsorted(own, times) for own in keys]) + np.c_[firsts]
    return data.times[rows[0]], rows
