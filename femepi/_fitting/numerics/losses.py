"""Losses, each written as a sum of squared residuals so that one optimiser serves them all."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from femepi._base.arrays import Floats, Ints

Law = Any  # SciPy has no public name for a frozen distribution

LOSSES = ("squares", "weighted", "poisson", "negative-binomial")
_LEAST_MEAN = 1e-9  # keeps the likelihood finite where the model has nobody yet
_DISPERSIONS = (1e-3, 1e8)
_ALIKE = 1.0  # the standard deviation of a dispersion's logarithm about its family's
_FURTHEST = 7.0  # standard deviations; a normal probability rounds to 1 soon after


@dataclass(frozen=True, eq=False)
class Squares:
    """The sum of ((mean - observed) / sd)².

    Against a prior, the size of sd matters too. If that is `estimated`, it is no less than this
    share of the data's size.
    """

    sd: Floats
    estimated: float = 0.0

    def residuals(self, mean: Floats, observed: Floats) -> tuple[Floats, Floats]:
        """The residuals, and their slopes in the means."""
        return (mean - observed) / self.sd, 1 / self.sd

    def value(self, mean: Floats, observed: Floats) -> float:
        return float(np.sum(((mean - observed) / self.sd) ** 2))

    def deviation(self, mean: Floats) -> Floats:
        return self.sd

    def tuned(self, mean: Floats, observed: Floats, doubt: Floats | None = None) -> "Squares":
        if not self.estimated:
            return self
        squares = (mean - observed) ** 2 + (0 if doubt is None else doubt)
        variance = np.mean((squares + (self.estimated * observed) ** 2) / self.sd**2)
        return replace(self, sd=self.sd * np.sqrt(variance + 1e-200))

    def errors(self, mean: Floats, observed: Floats, rng: np.random.Generator) -> Floats:
        """Errors on a scale on which they can change places within a series."""
        return (observed - mean) / self.sd

    def with_errors(self, mean: Floats, errors: Floats) -> Floats:
        return mean + self.sd * errors


@dataclass(frozen=True, eq=False)
class Counts:
    """The negative log-likelihood of counts with variance mean + mean²/dispersion.

    It is Poisson's when the dispersion is infinite. The residuals are the deviance's.

    Attributes:
        dispersion: One number, or one for each count.
        estimated: Sets of counts that share a dispersion which is to be estimated. They come in
            families, whose members' dispersions are alike.
    """

    dispersion: float | Floats = np.inf
    estimated: Sequence[Sequence[Ints]] = ()

    @classmethod
    def matching(cls, mean: Floats, variance: Floats) -> "Counts":
        """The law with these moments, or Poisson's where the variance is below the mean."""
        mean = _positive(mean)
        return cls(mean**2 / np.maximum(variance - mean, 1e-6 * mean))

    def residuals(self, mean: Floats, observed: Floats) -> tuple[Floats, Floats]:
        mean, k = _positive(mean), self.dispersion
        half = np.where(observed > 0, _excess(mean, np.where(observed > 0, observed, 1)), mean)
        if np.isfinite(k).all():
            half -= _excess(mean + k, observed + k, mean - observed)
        gap, deviation = mean - observed, self.deviation(mean)
        residuals = np.sign(gap) * np.sqrt(2 * np.maximum(half, 0))
        near = np.abs(residuals) < 1e-5
        slopes = np.where(near, 1, gap / deviation / np.where(near, 1, residuals)) / deviation
        return residuals, slopes

    def value(self, mean: Floats, observed: Floats) -> float:
        mean, k = _positive(mean), self.dispersion
        if np.isfinite(k).all():
            ways = -scipy.special.betaln(k, observed + 1) - np.log(k + observed)
            logs = ways - k * np.log1p(mean / k) - observed * np.log1p(k / mean)
        else:
            logs = observed * np.log(mean) - mean - scipy.special.gammaln(observed + 1)
        return -float(logs.sum())

    def deviation(self, mean: Floats) -> Floats:
        mean = _positive(mean)
        return np.sqrt(mean + mean**2 / self.dispersion)

    def tuned(self, mean: Floats, observed: Floats, doubt: Floats | None = None) -> "Counts":
        """With the likeliest dispersions for these means, if any is to be estimated.

        Fitted means lie nearer the counts than true ones do. `doubt`, the variance of each mean,
        allows for that (Cox and Reid).
        """
        if not self.estimated:
            return self
        from scipy.optimize import minimize_scalar

        def likeliest(own: Ints, near: float | None = None) -> float:
            def value(log: float) -> float:
                loss = Counts(np.exp(log))
                found = loss.value(mean[own], observed[own])
                if doubt is not None:
                    found += np.sum(doubt[own] / loss.deviation(mean[own]) ** 2) / 2
                return found if near is None else found + ((log - near) / _ALIKE) ** 2 / 2

            return float(minimize_scalar(value, bounds=np.log(_DISPERSIONS)).x)

        dispersion = np.full(len(mean), self.dispersion)
        for family in self.estimated:
            common = likeliest(np.concatenate(family))
            for own in family:
                dispersion[own] = np.exp(likeliest(own, common) if len(family) > 1 else common)
        return replace(self, dispersion=dispersion if np.ptp(dispersion) else float(dispersion[0]))

    def errors(self, mean: Floats, observed: Floats, rng: np.random.Generator) -> Floats:
        """Randomised quantile residuals: standard normal under the model, even at low counts."""
        law, whole = self._law(mean), np.round(observed)
        chance = law.cdf(whole - 1) + rng.random(len(mean)) * law.pmf(whole)
        return np.clip(scipy.special.ndtri(np.clip(chance, 0, 1)), -_FURTHEST, _FURTHEST)

    def with_errors(self, mean: Floats, errors: Floats) -> Floats:
        return self._law(mean).ppf(scipy.special.ndtr(np.clip(errors, -_FURTHEST, _FURTHEST)))

    def quantile(self, mean: Floats, level: float) -> Floats:
        return self._law(mean).ppf(level)

    def draw(self, mean: Floats, rng: np.random.Generator) -> Floats:
        mean, k = _positive(mean), self.dispersion
        rates = rng.gamma(k, mean / k) if np.isfinite(k).all() else mean
        return 1.0 * rng.poisson(np.minimum(rates, 1e18))

    def _law(self, mean: Floats) -> Law:
        from scipy import stats

        mean, k = _positive(mean), self.dispersion
        return (
            stats.nbinom(k, k / (k + mean + 1e-15 * k))
            if np.isfinite(k).all()
            else stats.poisson(mean)
        )


Loss = Squares | Counts


def _positive(mean: Floats) -> Floats:
    return np.maximum(mean, 0) + _LEAST_MEAN


def _excess(a: Floats, b: Floats, gap: Floats | None = None) -> Floats:
    """a - b - b log(a/b), without the cancellation near a = b."""
    u = (a - b if gap is None else gap) / b
    return b * np.where(np.abs(u) < 1e-3, u**2 * (1 / 2 - u / 3 + u**2 / 4), u - np.log(a / b))
