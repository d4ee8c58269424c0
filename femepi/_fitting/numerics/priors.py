"""What is believed of the unknowns before the data, in the coordinates that a search moves in."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import sparse

from femepi._base.arrays import Bools, Floats
from femepi._fitting.numerics.marquardt import Box

_DEPTH = 1e-9  # of its start: how near a logarithm may come to a lower bound of zero


class Belief(Protocol):
    """About one block of unknowns."""

    @property
    def shape(self) -> tuple[int, int, int]: ...

    @property
    def smooth(self) -> float | None: ...

    @property
    def pooled(self) -> float | None: ...

    @property
    def prior(self) -> tuple[float, float] | None: ...


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The logarithm of each unknown that is `logged`, and the others over their sizes."""

    box: Box
    logged: Bools

    def of(self, point: Floats) -> Floats:
        least = np.where(self.box.lower > 0, self.box.lower, _DEPTH * self.box.size)
        return np.where(self.logged, np.log(np.maximum(point, least)), point / self.box.size)

    def point(self, at: Floats) -> Floats:
        """Exactly on a bound where `at` is."""
        box, (low, high) = self.box, self.bounds
        values = np.where(self.logged, np.exp(np.minimum(at, 700)), at * box.size)
        values = np.where((at <= low) & ((box.lower > 0) | ~self.logged), box.lower, values)
        return np.where(at >= high, box.upper, values)

    def slopes(self, at: Floats) -> Floats:
        return np.where(self.logged, self.point(at), self.box.size)

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        return self.of(self.box.lower), self.of(self.box.upper)

    @property
    def spans(self) -> Floats:
        low, high = self.bounds
        return np.where(np.isfinite(high - low), high - low, np.where(self.logged, 40.0, 10.0))


class Prior:
    """Residuals that are standard normal before the data are seen."""

    def __init__(self, beliefs: Sequence[Belief], box: Box) -> None:
        sizes = [int(np.prod(one.shape)) for one in beliefs]
        tied = np.repeat([bool(one.smooth or one.pooled) for one in beliefs], sizes)
        self.coordinates = Coordinates(box, (tied & (box.lower == 0)) | (box.lower > 0))
        self._ties = sparse.block_diag([_ties(one) for one in beliefs], format="csr")
        self._tied = (self._ties.T @ self._ties).toarray()
        normal = np.repeat([one.prior or (0.0, np.inf) for one in beliefs], sizes, axis=0)
        self._means, self._weights = normal[:, 0], 1 / normal[:, 1]
        self.rows = self._ties.shape[0] + len(tied)

    def __call__(self, at: Floats, shifts: Floats | float = 0.0) -> tuple[float, Floats]:
        """Half the sum of the squared residuals, each less its shift, and the gradient of that."""
        own = self._weights * (self.coordinates.point(at) - self._means)
        residuals = np.concatenate([self._ties @ at, own]) - shifts
        tied, own = np.split(residuals, [self._ties.shape[0]])
        slope = self._ties.T @ tied + own * self._weights * self.coordinates.slopes(at)
        return float(residuals @ residuals) / 2, slope

    def curvature(self, at: Floats) -> Floats:
        return self._tied + np.diag((self._weights * self.coordinates.slopes(at)) ** 2)


def _ties(belief: Belief) -> sparse.csr_array:
    """Rows that whiten a block's logarithms.

    With both `smooth` and `pooled`, the members' mean takes a random walk, and each member strays
    from it as a stationary autoregression. Each of the two then is the standard deviation that it
    claims to be. The mean and the member share a change's variance equally, as far as `pooled`
    lets the member move.
    """
    periods, members = belief.shape[0], belief.shape[1] * belief.shape[2]
    smooth, pooled = belief.smooth, belief.pooled if members > 1 else None
    same, before = sparse.eye_array(periods).tocsr(), sparse.eye_array(periods, k=-1).tocsr()
    if not pooled:
        walk = (same - before)[1:] / smooth if smooth else same[:0]
        return sparse.csr_array(sparse.kron(walk, sparse.eye_array(members)))
    mean = np.full((1, members), 1 / members)
    apart = (np.eye(members) - mean) / pooled
    if not smooth:
        return sparse.csr_array(sparse.kron(same, apart))
    own = min(smooth**2 / 2, 2 * pooled**2)
    memory = 1 - own / (2 * pooled**2)
    news = sparse.vstack([same[:1], (same - memory * before)[1:] / np.sqrt(1 - memory**2)])
    walk = (same - before)[1:] / np.sqrt(smooth**2 - own)
    return sparse.csr_array(sparse.vstack([sparse.kron(walk, mean), sparse.kron(news, apart)]))
