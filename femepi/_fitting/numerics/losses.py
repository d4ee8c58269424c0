"""Losses, each written as a sum of squared residuals so that one optimiser serves them all."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from femepi._base.arrays import Floats

LOSSES = ("squares", "weighted", "poisson", "negative-binomial")
_LEAST_MEAN = 1e-9  # keeps the likelihood finite where the model has nobody yet
_DISPERSIONS = (1e-3, 1e8)
_FURTHEST = 7.0  # standard deviations; a normal probability rounds to 1 soon after


@dataclass(frozen=True, eq=False)
class Squares:
    """The sum of ((mean - observed) / sd)²."""

    sd: Floats

    def residuals(self, mean: Floats, observed: Floats) -> tuple[Floats, Floats]:
        """The residuals, and their slopes in the means."""
        return (mean - observed) / self.sd, 1 / self.sd

    def value(self, mean: Floats, observed: Floats) -> float:
        return float(np.sum(((mean - observed) / self.sd) ** 2))

    def deviation(self, mean: Floats) -> Floats:
        return self.sd

    def tuned(self, mean: Floats, observed: Floats) -> "Squares":
        return self

    def errors(self, mean: Floats, observed: Floats, rng: np.random.Generator) -> Floats:
        """Errors on a scale on which they can change places within a series."""
        return (observed - mean) / self.sd

    def with_errors(self, mean: Floats, errors: Floats) -> Floats:
        return mean + self.sd * errors


@dataclass(frozen=True, eq=False)
class Counts:
    """The negative log-likelihood of counts with variance mean + mean²/dispersion.

    It is Poisson's when the dispersion is infinite. The residuals are the deviance's.
    """

    dispersion: float = np.inf
    estimated: bool = False

    def residuals(self, mean: Floats, observed: Floats) -> tuple[Floats, Floats]:
        mean, k = _positive(mean), self.dispersion
        half = np.where(observed > 0, _excess(mean, np.where(observed > 0, observed, 1)), mean)
        if np.isfinite(k):
            half -= _excess(mean + k, observed + k, mean - observed)
        gap, deviation = mean - observed, self.deviation(mean)
        residuals = np.sign(gap) * np.sqrt(2 * np.maximum(half, 0))
        near = np.abs(residuals) < 1e-5
        slopes = np.where(near, 1, gap / deviation / np.where(near, 1, residuals)) / deviation
        return residuals, slopes

    def value(self, mean: Floats, observed: Floats) -> float:
        mean, k = _positive(mean), self.dispersion
        if np.isfinite(k):
            ways = -special.betaln(k, observed + 1) - np.log(k + observed)
            logs = ways - k * np.log1p(mean / k) - observed * np.log1p(k / mean)
        else:
            logs = observed * np.log(mean) - mean - special.gammaln(observed + 1)
        return -float(logs.sum())

    def deviation(self, mean: Floats) -> Floats:
        mean = _positive(mean)
        return np.sqrt(mean + mean**2 / self.dispersion)

    def tuned(self, mean: Floats, observed: Floats) -> "Counts":
        """With the likeliest dispersion for these means, if that is to be estimated."""
        if not self.estimated:
            return self
        from scipy.optimize import minimize_scalar

        found = minimize_scalar(
            lambda log: Counts(np.exp(log)).value(mean, observed), bounds=np.log(_DISPERSIONS)
        )
        return replace(self, dispersion=float(np.exp(found.x)))

    def errors(self, mean: Floats, observed: Floats, rng: np.random.Generator) -> Floats:
        """Randomised quantile residuals: standard normal under the model, even at low counts."""
        law, whole = self._law(mean), np.round(observed)
        chance = law.cdf(whole - 1) + rng.random(len(mean)) * law.pmf(whole)
        return np.clip(special.ndtri(np.clip(chance, 0, 1)), -_FURTHEST, _FURTHEST)

    def with_errors(self, mean: Floats, errors: Floats) -> Floats:
        return self._law(mean).ppf(special.ndtr(np.clip(errors, -_FURTHEST, _FURTHEST)))

    def draw(self, mean: Floats, rng: np.random.Generator) -> Floats:
        mean, k = _positive(mean), self.dispersion
        return 1.0 * rng.poisson(rng.gamma(k, mean / k) if np.isfinite(k) else mean)

    def _law(self, mean: Floats) -> Any:
        from scipy import stats

        mean, k = _positive(mean), self.dispersion
        return (
            stats.nbinom(k, k / (k + mean + 1e-15 * k)) if np.isfinite(k) else stats.poisson(mean)
        )


Loss = Squares | Counts


def _positive(mean: Floats) -> Floats:
    return np.maximum(mean, 0) + _LEAST_MEAN


def _excess(a: Floats, b: Floats, gap: Floats | None = None) -> Floats:
    """a - b - b log(a/b), without the cancellation near a = b."""
    u = (a - b if gap is None else gap) / b
    return b * np.where(np.abs(u) < 1e-3, u**2 * (1 / 2 - u / 3 + u**2 / 4), u - np.log(a / b))
