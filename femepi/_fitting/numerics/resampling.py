"""Data sets for the bootstrap. Each depends only on the seed and its own number."""

import math

import numpy as np

from femepi._base.arrays import Floats
from femepi._fitting.numerics.estimating import Estimate
from femepi._fitting.numerics.losses import Counts
from femepi._fitting.numerics.observations import Data

RESAMPLINGS = ("residual", "block", "parametric")


class Resampler:
    def __init__(
        self, data: Data, found: Estimate, freedom: int, method: str, block: int | None, seed: int
    ) -> None:
        self.data, self.found, self.method, self.seed = data, found, method, seed
        if method == "parametric" and isinstance(found.loss, Counts):
            return
        errors = found.loss.errors(found.mean, data.values, np.random.default_rng([seed, 1]))
        # Residuals are smaller than errors, by what the fit has absorbed.
        errors = errors * math.sqrt(len(errors) / freedom)
        self._sizes = data.root_mean_square(errors)
        # A lone value has no spread about its own mean, so it keeps its size and takes any sign.
        each = [errors[part] for part in data.parts]
        self._pools = [e - e.mean() if len(e) > 1 else np.append(e, -e) for e in each]
        self._block = (block or block_length(data, errors)) if method == "block" else 1

    def __call__(self, number: int) -> Floats:
        rng = np.random.default_rng([self.seed, 2, number])
        loss, mean = self.found.loss, self.found.mean
        if self.method == "parametric":
            if isinstance(loss, Counts):
                return loss.draw(mean, rng)
            return loss.with_errors(mean, self._sizes * rng.standard_normal(len(mean)))
        # Series share their blocks, which keeps what their errors have in common.
        counts = [len(one.values) for one in self.data.series]
        shared = rng.random(max(counts))
        drawn = []
        for count, pool in zip(counts, self._pools, strict=True):
            shares = shared if self.method == "block" else rng.random(count)
            length = min(self._block, max(count // 2, 1))
            starts = (shares[: math.ceil(count / length)] * len(pool)).astype(int)
            drawn.append(pool[(starts[:, None] + np.arange(length)).ravel()[:count] % len(pool)])
        return loss.with_errors(mean, np.concatenate(drawn))


def autocorrelation(data: Data, errors: Floats) -> float:
    """Between each error and the next in its series, averaged over the series."""
    total = 0.0
    for part in data.parts:
        centred = errors[part] - errors[part].mean()
        total += len(centred) * (centred[1:] @ centred[:-1]) / (centred @ centred + 1e-300)
    return float(total / len(errors))


def block_length(data: Data, errors: Floats) -> int:
    """The length of least mean square error for first-order autoregressive errors."""
    longest = max(len(one.values) for one in data.series)
    rho = min(abs(autocorrelation(data, errors)), 0.99)
    best = (2 * rho / (1 - rho**2)) ** (2 / 3) * (1.5 * longest) ** (1 / 3)
    return max(2, round(min(best, longest / 4)))
