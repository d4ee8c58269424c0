"""Limits as rows: the few numbers that an optimiser must keep at or below zero."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from femepi._base.arrays import Floats, Ints
from femepi._simulation.controls import Controls
from femepi._simulation.limits import Limit, Samples, Side

_LEAST_SHARE = 0.1  # of a bound's largest value, for the scale of a row in which it is lower


class Rows:
    """Each row is the largest excess over one bound in a run of one limit's samples.

    While the controls are held, a limit on them is met at one end of the period or at one time in
    between. A row for every step would only add near copies, over which multipliers settle slowly.

    Attributes:
        owner: Each row's place in `sides`. A limit with two bounds has rows for each.
        firsts: For each side, the first sample of each of its rows.
        kin: For each side, how many rows its constraint has for that bound.
        shares: Each row's bound, as a share of its side's largest.
    """

    def __init__(self, limits: Sequence[Limit], layout: Controls) -> None:
        self.limits, self._steps = limits, layout.steps
        self.sides = [side for limit in limits for side in limit.sides]
        self.limit_of = [k for k, limit in enumerate(limits) for _ in limit.sides]
        blocks = layout.blocks.values()
        self._edges = np.unique(np.concatenate([[0, layout.steps], *(b.edges for b in blocks)]))
        self.firsts = [self._firsts(side) for side in self.sides]
        self.counts = np.array([len(firsts) for firsts in self.firsts], int)
        self.owner = np.repeat(np.arange(len(self.sides)), self.counts)
        self.starts = np.cumsum(self.counts) - self.counts
        kin = Counter((side.limit.number, side.sign) for side in self.sides)
        self.kin = self.counts * [kin[side.limit.number, side.sign] for side in self.sides]
        self.shares = np.concatenate([[], *map(_shares, self.sides, self.firsts)])

    def _firsts(self, side: Side) -> Ints:
        limit, edges = side.limit, self._edges
        if limit.positions is not None:
            # What cannot fall comes nearest to a steady bound at one end of its span.
            changes = np.flatnonzero(np.diff(side.bound * np.ones(len(limit.positions)))) + 1
            if limit.rising and 2 * len(changes) < len(limit.positions):
                return np.append(0, changes)
            periods = np.searchsorted(limit.positions, edges[1:-1], "right")
            steps = changes if 2 * len(changes) < len(limit.positions) else changes[:0]
            return np.unique(np.concatenate([[0], periods, steps]))
        if limit.before is None:
            return np.arange(self._steps + 1 if limit.peak else 1)
        if limit.controls:
            return 2 * np.union1d(edges[:-1], (edges[1:] + edges[:-1]) // 2)
        return np.append(0, np.arange(1, 2 * self._steps, 2))

    def values(self, samples: Samples) -> Floats:
        parts = [
            np.maximum.reduceat(side.excess(samples[k]), firsts)
            for k, side, firsts in zip(self.limit_of, self.sides, self.firsts, strict=True)
        ]
        return np.concatenate([[], *parts])

    def attaining(self, side: int, samples: Samples) -> Ints:
        """The sample that attains each row of a side. Of equals, a cumulative max has the last."""
        own, firsts = self.sides[side], self.firsts[side]
        excess = own.excess(samples[self.limit_of[side]])
        if len(excess) == len(firsts):
            return firsts
        order = np.arange(len(excess))
        ties = -own.sign * order if own.limit.positions is not None else order
        return np.lexsort((ties, -excess, np.searchsorted(firsts, order, "right")))[firsts]

    def by_sample(self, samples: Samples, weights: Floats) -> tuple[Floats, ...]:
        """For each limit, the rows' weights placed on the samples that attain them, with signs."""
        placed = tuple(np.zeros(len(own)) for own in samples)
        for side in np.unique(self.owner[weights != 0]).tolist():
            own = self.sides[side].sign * weights[self.starts[side] :][: self.counts[side]]
            placed[self.limit_of[side]][self.attaining(side, samples)] += own
        return placed

    def to_profiles(self, prices: Floats) -> tuple[Floats, ...]:
        """Each side's prices, as their running sum against the fraction of time gone by."""
        return tuple(
            np.array([self._fractions(k), np.append(0, np.cumsum(prices[self.owner == k]))])
            for k in range(len(self.sides))
        )

    def from_profiles(self, profiles: Sequence[Floats]) -> Floats:
        sums = (np.interp(self._fractions(k), *profile) for k, profile in enumerate(profiles))
        return np.concatenate([np.diff(running) for running in sums])

    def _fractions(self, k: int) -> Floats:
        limit, firsts = self.sides[k].limit, self.firsts[k]
        if limit.positions is not None:
            ends = np.append(firsts[1:], len(limit.positions)) - 1
            return np.append(-1, limit.positions[ends] / self._steps)
        return np.append(firsts / (self._steps + 1 if limit.before is None else 2 * self._steps), 1)


def _shares(side: Side, firsts: Ints) -> Floats:
    if not np.ndim(side.bound):
        return np.ones(len(firsts))
    return np.maximum(np.maximum.reduceat(np.abs(side.bound), firsts) / side.scale(0), _LEAST_SHARE)
