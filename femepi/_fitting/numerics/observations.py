"""Observed series, and the linear map that takes a run to its predictions of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from femepi._base.arrays import Bools, Floats, Ints
from femepi._fem.grid import Grid
from femepi._fem.system import Series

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
    """Predicts `data` from a run. Each series is an integrand, summed over some zones.

    Values are interpolated between equal steps. Unequal ones must land on the data's times.
    """

    def __init__(
        self, data: Data, places: Sequence[tuple[int, Bools]], grid: Grid, width: int
    ) -> None:
        steps = grid.steps
        self.offsets = data.spread([one.offset for one in data.series])
        self._places = np.array(
            [np.outer(zones, np.arange(width) == integrand) for integrand, zones in places], float
        ).reshape(len(places), -1)
        counted = data.spread([one.since is not None for one in data.series]).astype(bool)
        since = np.concatenate([0 * s.times if s.since is None else s.since for s in data.series])
        columns, weights = interpolation(grid.positions(np.stack([data.times, since])), steps)
        weights[1] *= -1.0 * counted[:, None]
        # The columns are those of `_stacked`: levels and then running totals, by step and series.
        series = data.spread(range(len(places)))[:, None]
        columns = (columns + (steps + 1) * counted[:, None]) * len(places) + series
        starts = np.arange(len(counted) + 1) * 2 * columns.shape[-1]
        entries = (np.hstack([*weights]).ravel(), np.hstack([*columns]).ravel(), starts)
        self._matrix = sparse.csr_array(entries, (len(counted), 2 * (steps + 1) * len(places)))
        self._matrix.eliminate_zeros()
        self._stacked = np.zeros((2, steps + 1, len(places)))
        self._counts = bool(counted.any())

    def __call__(self, series: Series) -> Floats:
        """The predictions less their offsets, which is linear and so serves derivatives too."""
        levels, totals = self._stacked
        levels[:] = series.level.reshape(len(levels), -1) @ self._places.T
        if self._counts:
            totals[1:] = (series.integral.reshape(len(totals) - 1, -1) @ self._places.T).cumsum(0)
        return self._matrix @ self._stacked.ravel()


def interpolation(positions: Floats, steps: int) -> tuple[Ints, Floats]:
    """The steps around each position, which is counted in steps, and their Lagrange weights."""
    nearest = np.round(positions)
    positions = np.where(np.abs(positions - nearest) < 1e-9, nearest, positions)
    count = min(_STENCIL, steps + 1)
    first = np.clip(np.floor(positions).astype(int) - (count - 1) // 2, 0, steps + 1 - count)
    weights = np.ones((*positions.shape, count))
    for j in range(count):
        for k in set(range(count)) - {j}:
            weights[..., j] *= (positions - first - k) / (j - k)
    return first[..., None] + np.arange(count), weights
