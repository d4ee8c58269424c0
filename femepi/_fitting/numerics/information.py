"""What the data say about each unknown, from the derivatives at the estimate."""

from dataclasses import dataclass

import numpy as np
import scipy

from femepi._base.arrays import Bools, Floats
from femepi._fitting.numerics.estimating import Estimate
from femepi._fitting.numerics.losses import Squares
from femepi._fitting.numerics.marquardt import Box
from femepi._fitting.numerics.observations import Data

_SINGULAR = 1e-8  # of the largest singular value, once the columns have unit length


@dataclass(frozen=True, eq=False)
class Information:
    """The linearised model's account of an estimate.

    Attributes:
        sd: Each unknown's standard error; infinite if the data leave it open.
        inert: The unknowns that change no prediction by its error, over their whole range.
        unidentified: Those, and the unknowns whose 95% interval is wider than their bounds.
        partners: For each unknown, those that can make up for a change in it.
        mean_sd: The standard error of each prediction.
        quantile: The half-width of a 95% interval, in standard errors.
        freedom: The observations, less the independent unknowns.
    """

    sd: Floats
    inert: Bools
    unidentified: Bools
    partners: Bools
    mean_sd: Floats
    quantile: float
    freedom: int


def series_errors(data: Data, mean: Floats, sd: Floats, tolerance: float) -> Floats:
    """Each series' error in units of `sd`. It cannot be known to be below that of the steps."""
    misfit = data.root_mean_square((mean - data.values) / sd)
    error = np.maximum(misfit, 0.1 * tolerance * data.root_mean_square(data.values / sd))
    return np.maximum(error, 1e-12 * error.max() + 1e-100)


def information(
    found: Estimate, jacobian: Floats, data: Data, box: Box, tolerance: float
) -> Information:
    (count, size), span = jacobian.shape, box.span(found.point)
    deviation = found.loss.deviation(found.mean)
    weighted = jacobian / deviation[:, None]
    error: Floats = np.ones(count)
    if isinstance(found.loss, Squares):
        error = series_errors(data, found.mean, deviation, tolerance)
    inert = np.linalg.norm(weighted / error[:, None], axis=0) * span < 1

    lengths = np.linalg.norm(weighted[:, ~inert], axis=0)
    left, values, right = np.linalg.svd(weighted[:, ~inert] / lengths, full_matrices=False)
    kept = values > _SINGULAR
    freedom = max(count - int(kept.sum()), 1)
    quantile = float(scipy.special.ndtri(0.975))
    if isinstance(found.loss, Squares):
        error = error * np.sqrt(count / freedom)
        quantile = float(scipy.special.stdtrit(freedom, 0.975))
    # The sandwich form stays right when the weights are not the inverse variances.
    root = np.linalg.qr(error[:, None] * left[:, kept]).R.T
    spread = (right[kept].T / values[kept]) @ root
    null = right[~kept].T
    loose = np.linalg.norm(null, axis=1) > 1e-4

    sd = np.full(size, np.inf)
    sd[~inert] = np.where(loose, np.inf, np.linalg.norm(spread, axis=1) / lengths)
    ways = np.hstack([spread * ~loose[:, None], null * loose[:, None]])
    ways /= np.linalg.norm(ways, axis=1, keepdims=True) + 1e-300
    partners = np.zeros((size, size), bool)
    partners[np.ix_(~inert, ~inert)] = np.abs(ways @ ways.T) > np.where(loose, 0.01, 0.9)
    np.fill_diagonal(partners, False)
    return Information(
        sd=sd,
        inert=inert,
        unidentified=2 * quantile * sd > span,
        partners=partners,
        mean_sd=deviation * np.linalg.norm(left[:, kept] @ root, axis=1),
        quantile=quantile,
        freedom=freedom,
    )
