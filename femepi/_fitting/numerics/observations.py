"""Observed series, and the linear map that takes a run to its predictions of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from femepi._base.arrays import Bools, Floats, Ints
from femepi._fem.grid import Grid
from femepi._fem.system import Series
from femepi._fitting.numerics.delays import Delay

_STENCIL = 6  # steps in each interpolating polynomial, whose order is twice the scheme's best


@dataclass(frozen=True, eq=False)
class Observed:
    """One series, in order of time and with no missing values.

    A value is a level at its time or, with `since`, `offset` plus a count from then to its time.
    It is reported with a `delay`, if there is one.
    """

    label: str
    source: str  # its name in fit.observe
    regions: tuple[str, ...]
    times: Floats
    values: Floats
    since: Floats | None = None
    offset: float = 0.0
    sd: Floats | None = None
    groups: object = None
    delay: Delay | None = None
    periodic: bool = False  # it counts over named weeks or months
    running: bool = False  # it counts from time 0


@dataclass(frozen=True, eq=False)
class Data:
    """All series, end to end in one vector. `ahead` has their rows after `origin`, to forecast."""

    series: tuple[Observed, ...]
    origin: float | None = None
    ahead: tuple[Observed, ...] = ()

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

    def spread(self, each: ArrayLike) -> np.ndarray:
        """One number for each series, repeated for each of its values."""
        return np.repeat(each, [len(one.values) for one in self.series])

    def root_mean_square(self, vector: Floats) -> Floats:
        """That of each series, at each of its values."""
        return self.spread([np.sqrt(np.mean(vector[part] ** 2)) for part in self.parts])


class Sampler:
    """Predicts `data` from a run. Each series is an integrand, summed over some zones.

    Values are interpolated between the steps of one segment, and so never across a jump.
    """

    def __init__(
        self, data: Data, places: Sequence[tuple[int, Bools]], grid: Grid, width: int
    ) -> None:
        self.offsets = data.spread([one.offset for one in data.series])
        self._places = np.array(
            [np.outer(zones, np.arange(width) == integrand) for integrand, zones in places], float
        ).reshape(len(places), -1)
        self._width, self._shape = width, (2, grid.steps + 1, len(places))
        self._counts = any(one.since is not None for one in data.series)
        known: dict[tuple, sparse.csr_array] = {}

        def at(times: Floats, delay: Delay | None) -> sparse.csr_array:
            if (key := (times.tobytes(), delay)) not in known:
                known[key] = delay.weights(times, grid.times) if delay else _between(times, grid)
            return known[key]

        # The columns are levels and then running totals, by step and series.
        rows = []
        for k, one in enumerate(data.series):
            own, first = at(one.times, one.delay), 0
            if one.since is not None:
                own, first = own - at(one.since, one.delay), grid.steps + 1
            entries = (own.data, (own.indices + first) * len(places) + k, own.indptr)
            rows.append(sparse.csr_array(entries, (len(one.times), math.prod(self._shape))))
        self._matrix = sparse.vstack(rows, format="csr")
        self._matrix.eliminate_zeros()
        self._stacked = np.zeros(self._shape)

    def __call__(self, series: Series) -> Floats:
        """The predictions less their offsets, which is linear and so serves derivatives too."""
        levels, totals = self._stacked
        levels[:] = series.level.reshape(len(levels), -1) @ self._places.T
        if self._counts:
            totals[1:] = (series.integral.reshape(len(totals) - 1, -1) @ self._places.T).cumsum(0)
        return self._matrix @ self._stacked.ravel()

    def transposed(self, weights: Floats) -> Series:
        """The cotangent of a run's series, for a weighted sum of the predictions."""
        levels, totals = (weights @ self._matrix).reshape(self._shape)
        by_step = (levels, totals[:0:-1].cumsum(0)[::-1])
        return Series(*((own @ self._places).reshape(len(own), -1, self._width) for own in by_step))


def _between(times: Floats, grid: Grid) -> sparse.csr_array:
    positions = grid.positions(times)
    segments = np.clip(np.searchsorted(grid.firsts, positions) - 1, 0, len(grid.counts) - 1)
    columns, weights = np.zeros((len(times), _STENCIL), int), np.zeros((len(times), _STENCIL))
    counts, firsts = np.array(grid.counts)[segments], grid.firsts[segments]
    for count in np.unique(counts).tolist():
        own = counts == count
        steps, found = interpolation((positions - firsts)[own], count)
        columns[own, : found.shape[1]] = steps + firsts[own, None]
        weights[own, : found.shape[1]] = found
    entries = (weights.ravel(), columns.ravel(), _STENCIL * np.arange(len(times) + 1))
    return sparse.csr_array(entries, (len(times), grid.steps + 1))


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
