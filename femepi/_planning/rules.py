"""Rules of thumb: doses given as early as the limits allow, and shared out in proportion."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from femepi._base.arrays import Bools, Floats
from femepi._fem.engine import Engine
from femepi._fem.system import Series
from femepi._planning.marching import March
from femepi._simulation.controls import Controls
from femepi._simulation.limits import Limit

_PRECISION = 1e-5
_MOST_TRIES = 40
_OVERLAPS = 3  # of floors on one column


@dataclass(frozen=True)
class Sharing:
    """How a period's doses are shared among a control's columns."""

    shares: Callable[[Floats, Floats], Floats]  # from the levels, and the zones of each column
    ranks: Floats | None = None  # of the groups: the lowest takes all that it can first


class Rule:
    """Sets the control `name`, whose doses are the integrand `doses`.

    It keeps the max of the `caps`. What a region cannot take, at the control's max or a limit of
    its own, goes to the others. Those below the min of one of the `floors` are served first.
    """

    def __init__(
        self,
        layout: Controls,
        name: str,
        doses: int,
        sharing: Sharing,
        caps: Sequence[Limit],
        floors: Sequence[Limit] = (),
    ) -> None:
        self._layout, self._block = layout, layout.blocks[name]
        self._doses, self._sharing, self._caps, self._floors = doses, sharing, caps, floors
        columns = self._block.columns
        self._of_zones = columns.of_zones(layout.space.sites)
        ranks = np.zeros(self._block.width)
        if sharing.ranks is not None and columns.groups:
            ranks = np.resize(sharing.ranks[columns.of_group >= 0], self._block.width)
        self._tiers = [ranks == rank for rank in np.unique(ranks)]

    def applied(self, engine: Engine, plan: Floats) -> Floats:
        """`plan` with this control's part replaced."""
        block, plan = self._block, plan.copy()
        least, span = block.control.min, (block.control.max or 0) - block.control.min
        block.view(plan)[:] = least
        idle = engine.run(plan)
        stocks = {k: _spare(c, idle) for k, c in enumerate(self._caps) if not c.peak}
        whole = {k: own[-1] for k, own in stocks.items() if self._caps[k].zones.all()}
        needs = np.array([c.residents * np.max(c.min - c.samples(idle)) for c in self._floors])
        needs = needs * (1 + _PRECISION)
        march, extra = March(engine, plan), np.full(block.width, 0.1 * span)
        for row, (first, last) in enumerate(pairwise(block.edges.tolist())):
            if any(stocks[k][-1] <= 10 * _PRECISION * stock for k, stock in whole.items()):
                break
            series = rest = march.attempt(last)
            if block.active[row] and span > 0:
                extra = np.where(extra > 0, extra, 0.1 * span)
                spare = {k: own[first:last] for k, own in stocks.items()}
                series, extra = self._period(march, row, rest, spare, needs, extra)
            march.keep()
            more = (series.integral - idle.integral[first:last]).sum(axis=0)
            for k, own in stocks.items():
                own -= more[self._caps[k].zones, self._caps[k].integrand].sum()
            needs = needs - [more[floor.zones, floor.integrand].sum() for floor in self._floors]
        return march.plan.copy()

    def _period(
        self,
        march: March,
        row: int,
        rest: Series,
        spare: dict[int, Floats],
        needs: Floats,
        extra: Floats,
    ) -> tuple[Series, Floats]:
        """Fill up a linear model of the period, and correct it by a run, until they agree."""
        block, last = self._block, int(self._block.edges[row + 1])
        span = (block.control.max or 0) - block.control.min
        shares = np.maximum(self._sharing.shares(rest.level[0], self._of_zones), 0)
        shares = shares / (shares.sum() or 1) + 1e-12
        base = self._uses(rest, last)
        room = np.concatenate(
            [
                spare[k] if k in spare else limit.max * limit.residents - used.sum(axis=1)
                for k, (limit, used) in enumerate(zip(self._caps, base[1:], strict=False))
            ]
            + [[]]
        )
        before, capped = np.vstack(base), slice(1, 1 + len(room))
        slopes, change = np.zeros((len(before), block.width)), np.zeros(block.width)
        for _ in range(_MOST_TRIES):
            block.view(march.plan)[row] = block.control.min + extra
            series, on = march.attempt(last), extra > 0
            rise = (np.vstack(self._uses(series, last)) - before) @ self._of_zones
            slopes[:, on] = np.maximum(rise[:, on], 0) / extra[on]
            pace = np.divide(shares, slopes[0], out=np.zeros(block.width), where=slopes[0] > 0)
            caps, floors = (slopes[capped], room), (slopes[capped.stop :], needs)
            earlier, change = change, _shared(pace, span, self._tiers, caps, floors) - extra
            if np.abs(change) @ slopes[0] <= _PRECISION * (extra @ slopes[0]):
                break
            extra = extra + change * (0.5 if change @ earlier < -0.5 * earlier @ earlier else 1)
        return series, block.view(march.plan)[row] - block.control.min

    def _uses(self, series: Series, last: int) -> list[Floats]:
        """By zone: the period's doses, each cap's use at each time, and each floor's in all."""
        uses = [series.integral[..., self._doses].sum(axis=0, keepdims=True)]
        for limit in self._caps:
            if not limit.peak:
                values = series.integral[..., limit.integrand].cumsum(axis=0)
            else:
                values = series.level[..., limit.integrand].copy()
                if last < self._layout.steps:
                    values[-1] = series.level[-1, :, limit.before]
            uses.append(values * limit.zones)
        totals = series.integral.sum(axis=0, keepdims=True)
        return uses + [totals[..., floor.integrand] * floor.zones for floor in self._floors]


def _spare(limit: Limit, idle: Series) -> Floats:
    """What may be used by the end of each step, beyond what is with the control at its minimum."""
    left, steps = limit.residents * (limit.max - limit.samples(idle)), len(idle.integral)
    if limit.positions is None:
        return np.full(steps, left[0])
    ahead = np.minimum.accumulate(left[::-1])[::-1]
    return ahead[np.searchsorted(limit.positions, np.arange(steps), "right")]


def _shared(
    pace: Floats,
    most: float,
    tiers: Sequence[Bools],
    caps: tuple[Floats, Floats],
    floors: tuple[Floats, Floats],
) -> Floats:
    """The values by tier: first up to the floors, and then beyond. Each is (slopes, room)."""
    values: Floats = np.zeros(len(pace))
    for tier in tiers:
        for _ in range(_OVERLAPS):
            short = floors[1] - floors[0] @ values > 1e-9 * np.abs(floors[1])
            slopes, room = (
                np.concatenate([a, b[short]]) for a, b in zip(caps, floors, strict=True)
            )
            # The floors fill at one pace, so that all are met at the same time.
            lacking, use = (floors[1] - floors[0] @ values)[short], floors[0][short] @ (pace * tier)
            haste = np.divide(lacking, use, out=np.zeros(len(use)), where=use > 0)
            haste = (haste[:, None] * (floors[0][short] > 0)).max(axis=0, initial=0)
            values = _filled(values, pace * tier * haste, most, slopes, room)
    for tier in tiers:
        values = _filled(values, pace * tier, most, *caps)
    return values


def _filled(values: Floats, pace: Floats, most: float, slopes: Floats, room: Floats) -> Floats:
    """Raise all values at their `pace`. Each stops at `most`, or when a row it uses is full."""
    pace, left = pace.copy(), room - slopes @ values
    room = np.where(left > 1e-9 * np.abs(room), left, 0)
    while (rising := pace > 0).any():
        use = slopes @ pace
        with np.errstate(all="ignore"):
            to_most = np.where(rising, (most - values) / pace, np.inf)
            to_full = np.where(use > 0, room / use, np.inf)
        step = min(to_most.min(), to_full.min(initial=np.inf))
        values, room = values + step * pace, np.maximum(room - step * use, 0)
        pace[(to_most <= step) | (slopes[to_full <= step] > 0).any(axis=0)] = 0
    return np.minimum(values, most)
