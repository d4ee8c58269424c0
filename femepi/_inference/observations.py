"""Observed series, and the linear map that takes a run to its predictions of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from femepi._base.arrays import Bools, Floats, Ints
from femepi._solver.system import Series

_STENCIL = 6  # steps in each interpolating polynomial, whose order is twice the scheme's best


@dataclass(frozen=True, eq=False)
class Observed:
    """One series, in order of time and with no missing values.

    A value is a level at its time or, with `since`, `offset` plus a count from then to its time.
    """

    label: str
    source: str  # its name in fit.observe
    regions: tuple[str, ...]
    times: Floats
    values: Floats
    since: Floats | None = None
    offset: float = 0.0
    sd: Floats | None = None


@dataclass(frozen=True, eq=False)
class Data:
    """All series, end to end in one vector."""

    series: tuple[Observed, ...]

    @cached_property
    def values(self) -> Floats:
        return np.concatenate([one.values for one in self.series])

    @cached_property
    def times(self) -> Floats:
        return np.concatenate([one.times for one in self.series])

    @cached_property
    def parts(self) -> list[slice]:
        ends = np.cumsum([len(one.values) for one in self.series]).tolist()
        return [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]

    def spread(self, each: Sequence[float]) -> Floats:
        """One number for each series, repeated for each of its values."""
        return np.repeat(each, [len(one.values) for one in self.series])

    def root_mean_square(self, vector: Floats) -> Floats:
        """That of each series, at each of its values."""
        return self.spread([np.sqrt(np.mean(vector[part] ** 2)) for part in self.parts])


class Sampler:
    """Predicts `data` from equal steps. Each series is an integrand, summed over some zones."""

    def __init__(
        self, data: Data, places: Sequence[tuple[int, Bools]], end: float, steps: int, width: int
    ) -> None:
        self.offsets = data.spread([one.offset for one in data.series])
        levels, counts = [], []
        for one, (integrand, zones) in zip(data.series, places, strict=True):
            chosen = sparse.csr_array(np.outer(zones, np.arange(width) == integrand).reshape(1, -1))
            weights = interpolation(one.times / end * steps, steps)
            if one.since is not None:
                weights = weights - interpolation(one.since / end * steps, steps)
            block = sparse.kron(weights, chosen, format="csr")
            empty = sparse.csr_array(block.shape)
            levels.append(block if one.since is None else empty)
            counts.append(empty if one.since is None else block)
        self._levels = sparse.vstack(levels, format="csr")
        # The running total is zero at step 0, and the run has no row for it.
        self._counts = sparse.vstack(counts, format="csr")[:, chosen.shape[1] :]

    def __call__(self, series: Series) -> Floats:
        """The predictions less their offsets, which is linear and so serves derivatives too."""
        found = self._levels @ series.level.ravel()
        if self._counts.nnz:
            found += self._counts @ series.integral.cumsum(axis=0).ravel()
        return found


def interpolation(positions: Floats, steps: int) -> sparse.csr_array:
    """Lagrange's weights on the steps 0 to `steps`, for positions counted in steps."""
    nearest = np.round(positions)
    positions = np.where(np.abs(positions - nearest) < 1e-9, nearest, positions)
    count = min(_STENCIL, steps + 1)
    first: Ints = np.clip(np.floor(positions).astype(int) - (count - 1) // 2, 0, steps + 1 - count)
    weights = np.ones((len(positions), count))
    for j in range(count):
        for k in set(range(count)) - {j}:
            weights[:, j] *= (positions - first - k) / (j - k)
    columns = (first[:, None] + np.arange(count)).ravel()
    starts = count * np.arange(len(positions) + 1)
    matrix = sparse.csr_array((weights.ravel(), columns, starts), (len(positions), steps + 1))
    matrix.eliminate_zeros()
    return matrix
