"""The times at which a run's steps end."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np

from femepi._base.arrays import Floats, Ints

SAME_TIME = 2e-13  # of the end: times this close differ by round-off
_SAME_LENGTH = 4e-15  # the like for steps


@dataclass(frozen=True)
class Grid:
    """Segments of equal steps: `counts[k]` of them from `edges[k]` to `edges[k + 1]`.

    `error` estimates their relative error, if they were chosen to meet a tolerance.
    """

    edges: tuple[float, ...]
    counts: tuple[int, ...]
    error: float | None = None

    @classmethod
    def equal(cls, end: float, steps: int) -> "Grid":
        return cls((0.0, float(end)), (steps,))

    @classmethod
    def through(cls, times: Floats) -> "Grid":
        """The grid of a run that had these times."""
        changes = np.flatnonzero(np.abs(np.diff(times, 2)) > _SAME_LENGTH * times[-1]) + 1
        firsts = np.array([0, *changes, len(times) - 1])
        return cls(tuple(times[firsts].tolist()), tuple(np.diff(firsts).tolist()))

    @property
    def end(self) -> float:
        return self.edges[-1]

    @cached_property
    def steps(self) -> int:
        return sum(self.counts)

    @cached_property
    def firsts(self) -> Ints:
        """The step at each edge."""
        return np.array([0, *accumulate(self.counts)])

    @cached_property
    def lengths(self) -> Floats:
        """Of a step in each segment. Those that differ by round-off are made equal."""
        if len(self.counts) == 1:
            return np.array([(self.end - self.edges[0]) / self.steps])
        own, place = np.unique(np.diff(self.edges) / self.counts, return_inverse=True)
        new = np.diff(own, prepend=-np.inf) > _SAME_LENGTH * self.end
        return own[new][np.cumsum(new) - 1][place]

    @cached_property
    def times(self) -> Floats:
        segment = np.repeat(np.arange(len(self.counts)), self.counts)
        within = np.arange(self.steps) - self.firsts[segment]
        edges = np.array(self.edges)
        lengths = (edges[1:] - edges[:-1]) / self.counts
        return np.concatenate([edges[segment] + within * lengths[segment], edges[-1:]])

    def inside(self, share: float, length: Floats | float) -> Floats:
        """A share of a step, nudged off its ends so that a jump there is seen from within."""
        nudge = np.minimum(np.maximum(1e-9, 2 * SAME_TIME * self.end / length), 0.25)
        return np.minimum(np.maximum(share, nudge), 1 - nudge)

    def positions(self, times: Floats) -> Floats:
        """Times counted in steps."""
        return np.interp(times, self.edges, self.firsts)

    def nearest(self, times: Floats) -> Ints:
        """The step that starts nearest to each time."""
        return np.round(self.positions(times)).astype(int)

    def finer(self, parts: int = 2) -> "Grid":
        """With each step cut into equal parts."""
        return Grid(self.edges, tuple(parts * count for count in self.counts), self.error)

    def coarser(self) -> "Grid | None":
        """With each two steps joined, unless a segment has an odd number."""
        if any(count % 2 for count in self.counts):
            return None
        return Grid(self.edges, tuple(count // 2 for count in self.counts))

    def until(self, end: float, steps_of: float) -> "Grid":
        """Cut short at `end`. The last segment has the steps that it needs to reach `steps_of`."""
        last = max(0, int(np.searchsorted(self.edges, end - SAME_TIME * self.end)) - 1)
        start, stop = self.edges[last : last + 2]
        count = self.counts[last] * (min(steps_of, stop) - start) / (stop - start)
        counts = (*self.counts[:last], max(1 if last else 8, math.ceil(count - 1e-9)))
        return Grid((*self.edges[: last + 1], float(end)), counts)
