"""Constraints as rows: functions of a run's series that may not exceed their bounds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from femepi._base.arrays import Bools, Floats
from femepi._base.errors import SolverError
from femepi._control.layout import Layout
from femepi._solver.engine import Engine
from femepi._solver.system import Series

_MOST_FRAMES = 65
_FRAME_VALUES = 2e6  # sites times frames, for the direct Jacobian


@dataclass(frozen=True)
class Limit:
    """One constraint in terms of a run's series.

    A peak that depends on a control jumps with it, so the integrand `before` holds the same
    expression with the previous step's controls.
    """

    label: str
    max: float
    peak: bool
    zones: Bools
    integrand: int
    before: int | None
    controls: tuple[str, ...]  # those that appear in the expression
    slope: Callable[[str, Mapping[str, Floats]], Floats | float]  # in a control, at the sites

    def samples(self, series: Series) -> Floats:
        """A total's one value; a peak's at each time or, if it jumps, at both ends of each step."""
        if not self.peak:
            return np.array([series.integral[:, self.zones, self.integrand].sum()])
        after = series.level[:, self.zones, self.integrand].sum(axis=1)
        if self.before is None:
            return after
        before = series.level[1:-1, self.zones, self.before].sum(axis=1)
        return np.column_stack([after[:-1], np.append(before, after[-1])]).ravel()

    def attained(self, series: Series) -> float:
        if not np.isfinite(value := self.samples(series).max()):
            raise SolverError(
                f"{self.label} is not finite. Look in it for a division by zero, or a root or "
                "logarithm of a value that is not positive."
            )
        return float(value)

    def pull(self, weights: Floats, into: Series) -> None:
        """Add the cotangent of `weights · samples`."""
        if not self.peak:
            into.integral[:, :, self.integrand] += weights[0] * self.zones
            return
        if self.before is not None:
            into.level[1:-1, :, self.before] += np.outer(weights[1:-1:2], self.zones)
            weights = np.append(weights[::2], weights[-1])
        into.level[:, :, self.integrand] += np.outer(weights, self.zones)


def pulled(limits: Sequence[Limit], weights: Sequence[Floats], into: Series) -> Series:
    """`into`, plus the cotangent of every limit's weighted samples. There may be no weights."""
    for limit, own in zip(limits, weights, strict=False):
        limit.pull(own, into)
    return into


class Rows:
    """Each row is the largest of a run of one limit's samples.

    While the controls are held, a limit on them is met at one end of the period or at one time in
    between. A row for every step would only add near copies, over which multipliers settle slowly.
    """

    def __init__(self, limits: Sequence[Limit], layout: Layout) -> None:
        self.limits, self._layout = limits, layout
        steps = layout.steps
        edges = np.unique(np.concatenate([[0, steps], *(b.edges for b in layout.blocks.values())]))
        halves = np.union1d(edges[:-1], (edges[1:] + edges[:-1]) // 2)
        self._firsts = [
            np.zeros(1, int)
            if not limit.peak
            else np.arange(steps + 1)
            if limit.before is None
            else 2 * halves
            for limit in limits
        ]
        self.counts = np.array([len(firsts) for firsts in self._firsts], int)
        self.owner = np.repeat(np.arange(len(limits)), self.counts)
        self.starts = np.cumsum(self.counts) - self.counts
        self.max = np.array([limit.max for limit in limits])[self.owner]
        self.totals = self.starts[[not limit.peak for limit in limits]]

    def values(self, series: Series) -> Floats:
        pairs = zip(self.limits, self._firsts, strict=True)
        parts = [np.maximum.reduceat(limit.samples(series), firsts) for limit, firsts in pairs]
        return np.concatenate([[], *parts])

    def by_sample(self, series: Series, weights: Floats) -> tuple[Floats, ...]:
        """For each limit, the rows' weights placed on the samples that attain them."""
        placed = []
        for limit, firsts, start in zip(self.limits, self._firsts, self.starts, strict=True):
            own = weights[start : start + len(firsts)]
            if limit.before is not None:
                samples, kept = limit.samples(series), own
                row = np.searchsorted(firsts, np.arange(len(samples)), "right")
                own = np.zeros(len(samples))
                own[np.lexsort((-samples, row))[firsts]] = kept
            placed.append(own)
        return tuple(placed)

    def to_profiles(self, prices: Floats) -> tuple[Floats, ...]:
        """Each limit's prices, as their running sum against the fraction of time gone by."""
        return tuple(
            np.array([self._fractions(k), np.append(0, np.cumsum(prices[self.owner == k]))])
            for k in range(len(self.limits))
        )

    def from_profiles(self, profiles: Sequence[Floats]) -> Floats:
        sums = (np.interp(self._fractions(k), *profile) for k, profile in enumerate(profiles))
        return np.concatenate([np.diff(running) for running in sums])

    def _fractions(self, k: int) -> Floats:
        steps, jumps = self._layout.steps, self.limits[k].before is not None
        return np.append(self._firsts[k] / (2 * steps if jumps else steps + 1), 1)

    def direct_jacobian(self, engine: Engine, plan: Floats) -> sparse.csr_array:
        """The peaks' derivatives in the plan with the states held, from a few frames of one run."""
        layout, sites = self._layout, self._layout.space.sites
        shape = (len(self.owner), layout.size)
        jacobian = sparse.csr_array(shape)
        if all(limit.before is None for limit in self.limits):
            return jacobian
        count = int(np.clip(_FRAME_VALUES / len(sites.node), 2, _MOST_FRAMES))
        frames = np.unique(np.linspace(0, layout.steps, count).round().astype(int)).tolist()
        states: list[Floats] = []
        engine.run(plan, frames=frames, sink=lambda _, state: states.append(state[sites.node]))
        names = [symbol.name for symbol in engine.system.program.states]
        known = dict(zip(names, np.moveaxis(np.array(states), 2, 0), strict=True))
        known["t"] = layout.times[frames, None]
        for name in layout.blocks:
            known[name] = np.array([layout.at_sites(plan, name, step) for step in frames])

        for limit, firsts, start in zip(self.limits, self._firsts, self.starts, strict=True):
            for name in limit.controls if limit.peak else ():
                block, steps = layout.blocks[name], firsts // 2
                slope = np.nan_to_num(limit.slope(name, known), posinf=0, neginf=0)
                slope = slope * np.ones((len(frames), 1)) * sites.weight * limit.zones[sites.zone]
                by_column = np.array([block.columns.total(row) for row in slope])
                place = np.interp(steps, frames, np.arange(len(frames)))
                low = np.minimum(place.astype(int), len(frames) - 2)
                share = (place - low)[:, None]
                entries = (1 - share) * by_column[low] + share * by_column[low + 1]
                row, column = np.nonzero(entries)
                where = block.offset + block.row_at(steps)[row] * block.width + column
                jacobian += sparse.csr_array((entries[row, column], (start + row, where)), shape)
        return jacobian
