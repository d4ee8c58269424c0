"""Constraints as rows: functions of a run's series that must keep within their bounds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from femepi._base.arrays import Bools, Floats, Ints
from femepi._base.errors import SolverError
from femepi._fem.engine import Engine
from femepi._fem.system import Series
from femepi._simulation.controls import Controls

_MOST_FRAMES = 65
_FRAME_VALUES = 2e6  # sites times frames, for the direct Jacobian


@dataclass(frozen=True)
class Limit:
    """One constraint in terms of a run's series.

    A peak jumps with a control or a switch in time that it holds, so the integrand `before` is the
    same expression as it stood just before each time.
    """

    label: str
    min: float  # a bound that is not given is infinite
    max: float
    kind: str  # one of declarations.KINDS
    zones: Bools
    integrand: int
    before: int | None
    controls: tuple[str, ...]  # those that appear in the expression
    slope: Callable[[str, Mapping[str, Floats]], Floats | float]  # in a control, at the sites

    @property
    def peak(self) -> bool:
        return self.kind == "peak"

    @property
    def sides(self) -> list["Side"]:
        bounds = ((1, self.max), (-1, self.min))
        return [Side(self, sign, bound) for sign, bound in bounds if np.isfinite(bound)]

    def samples(self, series: Series) -> Floats:
        """One value, or a peak's at each time and, if it jumps, just before each but the first."""
        if self.kind == "total":
            return np.array([series.integral[:, self.zones, self.integrand].sum()])
        after = series.level[:, self.zones, self.integrand].sum(axis=1)
        if self.before is None:
            return after if self.peak else after[-1:]
        before = series.level[1:, self.zones, self.before].sum(axis=1)
        return np.append(np.column_stack([after[:-1], before]), after[-1])

    def attained(self, series: Series) -> float:
        """The sample that is furthest beyond a bound, or else nearest to one."""
        if not np.isfinite(samples := self.samples(series)).all():
            raise SolverError(
                f"{self.label} is not finite. Look in it for a division by zero, or a root or "
                "logarithm of a value that is not positive."
            )
        low, high = float(samples.min()), float(samples.max())
        return low if self.min - low > high - self.max else high

    def broken(self, value: float, tolerance: float, size: float) -> "Side | None":
        """The bound that `value` is beyond. `size` is the most that the expression reaches."""
        beyond = (s for s in self.sides if s.excess(value) > tolerance * s.scale(size))
        return next(beyond, None)

    def pull(self, weights: Floats, into: Series) -> None:
        """Add the cotangent of `weights · samples`."""
        if self.kind == "total":
            into.integral[:, :, self.integrand] += weights[0] * self.zones
            return
        if self.before is not None and len(weights) > len(into.level):
            # Stored results of format 1 have no weight for the end time itself.
            weights = np.pad(weights, (0, 2 * len(into.level) - 1 - len(weights)))
            into.level[1:, :, self.before] += np.outer(weights[1::2], self.zones)
            weights = weights[::2]
        into.level[-len(weights) :, :, self.integrand] += np.outer(weights, self.zones)


@dataclass(frozen=True)
class Side:
    """One bound of a limit: its max, with a `sign` of 1, or its min, with -1."""

    limit: Limit
    sign: int
    bound: float

    @property
    def key(self) -> str:
        return "max" if self.sign > 0 else "min"

    def excess(self, values: Floats | float) -> Floats:
        return self.sign * (np.asarray(values) - self.bound)

    def scale(self, size: float) -> float:
        """What an excess is relative to: the bound or, if that is zero, the expression's `size`."""
        return abs(self.bound) or 1e-3 * size or 1.0

    def against(self, value: float) -> str:
        return f"{value:,.7g} against a {self.key} of {self.bound:,.7g}"


def pulled(limits: Sequence[Limit], weights: Sequence[Floats], into: Series) -> Series:
    """`into`, plus the cotangent of every limit's weighted samples. There may be no weights."""
    for limit, own in zip(limits, weights, strict=False):
        limit.pull(own, into)
    return into


class Rows:
    """Each row is the largest excess over one bound in a run of one limit's samples.

    A limit with two bounds has rows for each, and `owner` gives a row's place in `sides`.

    While the controls are held, a limit on them is met at one end of the period or at one time in
    between. A row for every step would only add near copies, over which multipliers settle slowly.
    """

    def __init__(self, limits: Sequence[Limit], layout: Controls) -> None:
        self.limits, self._layout = limits, layout
        self.sides = [side for limit in limits for side in limit.sides]
        self._limit_of = [k for k, limit in enumerate(limits) for _ in limit.sides]
        steps = layout.steps
        edges = np.unique(np.concatenate([[0, steps], *(b.edges for b in layout.blocks.values())]))
        halves = np.union1d(edges[:-1], (edges[1:] + edges[:-1]) // 2)

        def firsts(limit: Limit) -> Ints:
            if limit.before is None:
                return np.arange(steps + 1 if limit.peak else 1)
            return 2 * halves if limit.controls else np.append(0, np.arange(1, 2 * steps, 2))

        self._firsts = [firsts(side.limit) for side in self.sides]
        self.counts = np.array([len(firsts) for firsts in self._firsts], int)
        self.owner = np.repeat(np.arange(len(self.sides)), self.counts)
        self.starts = np.cumsum(self.counts) - self.counts
        self.totals = self.starts[[not side.limit.peak for side in self.sides]]
        self.direct = any(limit.peak and limit.controls for limit in limits)

    def values(self, series: Series) -> Floats:
        parts = [
            np.maximum.reduceat(side.excess(side.limit.samples(series)), firsts)
            for side, firsts in zip(self.sides, self._firsts, strict=True)
        ]
        return np.concatenate([[], *parts])

    def by_sample(self, series: Series, weights: Floats) -> tuple[Floats, ...]:
        """For each limit, the rows' weights placed on the samples that attain them, with signs."""
        placed: dict[int, Floats] = {}
        each = zip(self._limit_of, self.sides, self._firsts, self.starts, strict=True)
        for k, side, firsts, start in each:
            own = side.sign * weights[start : start + len(firsts)]
            if side.limit.before is not None:
                excess, kept = side.excess(side.limit.samples(series)), own
                row = np.searchsorted(firsts, np.arange(len(excess)), "right")
                own = np.zeros(len(excess))
                own[np.lexsort((-excess, row))[firsts]] = kept
            placed[k] = own + placed.get(k, 0)
        return tuple(placed.values())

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
        steps, jumps = self._layout.steps, self.sides[k].limit.before is not None
        return np.append(self._firsts[k] / (2 * steps if jumps else steps + 1), 1)

    def direct_jacobian(self, engine: Engine, plan: Floats) -> sparse.csr_array:
        """The peaks' derivatives in the plan with the states held, from a few frames of one run."""
        layout, sites = self._layout, self._layout.space.sites
        shape = (len(self.owner), layout.size)
        jacobian = sparse.csr_array(shape)
        if not self.direct:
            return jacobian
        count = int(np.clip(_FRAME_VALUES / len(sites.node), 2, _MOST_FRAMES))
        frames = np.unique(np.linspace(0, layout.steps, count).round().astype(int)).tolist()
        states: list[Floats] = []
        engine.run(plan, frames=frames, sink=lambda _, state: states.append(state[sites.node]))
        names = [symbol.name for symbol in engine.system.program.states]
        shaped = np.reshape(states, (len(frames), len(sites.node), -1, len(names)))
        by_frame = dict(zip(names, shaped.transpose(3, 0, 2, 1), strict=True))
        by_frame["t"] = layout.times[frames, None]
        for name in layout.blocks:
            by_frame[name] = np.array([layout.at_sites(plan, name, step) for step in frames])

        for side, firsts, start in zip(self.sides, self._firsts, self.starts, strict=True):
            limit = side.limit
            for name in limit.controls if limit.peak else ():
                block, steps = layout.blocks[name], firsts // 2
                slope = _slopes(limit, name, by_frame, shaped.shape[2])
                inside = limit.zones.reshape(sites.zones, -1)[sites.zone].T
                slope = side.sign * np.nan_to_num(slope, posinf=0, neginf=0) * sites.weight * inside
                by_column = np.array([block.columns.total(row) for row in slope])
                place = np.interp(steps, frames, np.arange(len(frames)))
                low = np.minimum(place.astype(int), len(frames) - 2)
                share = (place - low)[:, None]
                entries = (1 - share) * by_column[low] + share * by_column[low + 1]
                row, column = np.nonzero(entries)
                where = block.offset + block.row_at(steps)[row] * block.width + column
                jacobian += sparse.csr_array((entries[row, column], (start + row, where)), shape)
        return jacobian


def _slopes(limit: Limit, name: str, by_frame: Mapping[str, Floats], groups: int) -> Floats:
    """As (frames, groups, sites). A value has room for one axis beside the sites."""
    frames = len(by_frame["t"])
    if groups == 1:
        known = {key: values.reshape(frames, -1) for key, values in by_frame.items()}
        return (limit.slope(name, known) * np.ones((frames, 1)))[:, None]
    each = ({key: values[k] for key, values in by_frame.items()} for k in range(frames))
    return np.array([limit.slope(name, known) * np.ones((groups, 1)) for known in each])
