"""Rules of thumb: doses given as early as the limits allow, and shared out in proportion."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from femepi._base.arrays import Floats
from femepi._fem.engine import Engine
from femepi._fem.system import Series
from femepi._planning.marching import March
from femepi._simulation.controls import Controls
from femepi._simulation.limits import Limit

_PRECISION = 1e-5
_MOST_TRIES = 40


class Rule:
    """Sets the control `name`, whose doses are the integrand `doses`, within `limits`.

    Each period's doses go to the regions in proportion to their sum of the integrands `shares` at
    its start. What a region cannot take, at the control's max or a limit of its own, goes to the
    others.
    """

    def __init__(
        self,
        layout: Controls,
        name: str,
        doses: int,
        shares: Sequence[int],
        limits: Sequence[Limit],
    ) -> None:
        self._layout, self._block = layout, layout.blocks[name]
        self._doses, self._shares, self._limits = doses, list(shares), limits
        self._of_zones = self._block.columns.of_zones(layout.space.sites)

    def applied(self, engine: Engine, plan: Floats) -> Floats:
        """`plan` with this control's part replaced."""
        block, plan = self._block, plan.copy()
        least, span = block.control.min, (block.control.max or 0) - block.control.min
        block.view(plan)[:] = least
        idle = engine.run(plan)
        # A total must keep back what it will use even with the control at its minimum.
        spare = np.array([0 if c.peak else c.max - c.attained(idle) for c in self._limits])
        totals = np.array([not limit.peak for limit in self._limits])
        enough = 10 * _PRECISION * spare
        march, extra = March(engine, plan), np.full(block.width, 0.1 * span)
        for row, (first, last) in enumerate(pairwise(block.edges.tolist())):
            if (spare <= enough)[totals & [c.zones.all() for c in self._limits]].any():
                break
            series = rest = march.attempt(last)
            if block.active[row] and span > 0:
                extra = np.where(extra > 0, extra, 0.1 * span)
                series, extra = self._period(march, row, rest, spare, extra)
            march.keep()
            for k in np.flatnonzero(totals).tolist():
                limit = self._limits[k]
                spare[k] -= limit.attained(series)
                spare[k] += idle.integral[first:last, limit.zones, limit.integrand].sum()
        return march.plan.copy()

    def _period(
        self, march: March, row: int, rest: Series, spare: Floats, extra: Floats
    ) -> tuple[Series, Floats]:
        """Fill up a linear model of the period, and correct it by a run, until they agree."""
        block, last = self._block, int(self._block.edges[row + 1])
        span = (block.control.max or 0) - block.control.min
        shares = np.maximum(rest.level[0][:, self._shares].sum(axis=1) @ self._of_zones, 0)
        shares = shares / (shares.sum() or 1) + 1e-12
        base = self._uses(rest, last)
        room = np.concatenate(
            [
                limit.max - used.sum(axis=1) if limit.peak else [spare[k]]
                for k, (limit, used) in enumerate(zip(self._limits, base[1:], strict=True))
            ]
        )
        before = np.vstack(base)
        slopes, change = np.zeros((len(before), block.width)), np.zeros(block.width)
        for _ in range(_MOST_TRIES):
            block.view(march.plan)[row] = block.control.min + extra
            series, on = march.attempt(last), extra > 0
            rise = (np.vstack(self._uses(series, last)) - before) @ self._of_zones
            slopes[:, on] = np.maximum(rise[:, on], 0) / extra[on]
            pace = np.divide(shares, slopes[0], out=np.zeros(block.width), where=slopes[0] > 0)
            earlier, change = change, _filled(pace, span, slopes[1:], room) - extra
            if np.abs(change) @ slopes[0] <= _PRECISION * (extra @ slopes[0]):
                break
            extra = extra + change * (0.5 if change @ earlier < -0.5 * earlier @ earlier else 1)
        return series, block.view(march.plan)[row] - block.control.min

    def _uses(self, series: Series, last: int) -> list[Floats]:
        """By zone: the period's doses, then each limit's total or its values at each time."""
        uses = [series.integral[..., self._doses].sum(axis=0, keepdims=True)]
        for limit in self._limits:
            if not limit.peak:
                values = series.integral[..., limit.integrand].sum(axis=0, keepdims=True)
            else:
                values = series.level[..., limit.integrand].copy()
                if last < self._layout.steps:
                    values[-1] = series.level[-1, :, limit.before]
            uses.append(values * limit.zones)
        return uses


def _filled(pace: Floats, most: float, slopes: Floats, room: Floats) -> Floats:
    """Raise all values at their `pace`. Each stops at `most`, or when a row it uses is full."""
    values, pace, room = np.zeros(len(pace)), pace.copy(), np.maximum(room, 0)
    while (rising := pace > 0).any():
        use = slopes @ pace
        with np.errstate(all="ignore"):
            to_most = np.where(rising, (most - values) / pace, np.inf)
            to_full = np.where(use > 0, room / use, np.inf)
        step = min(to_most.min(), to_full.min())
        values, room = values + step * pace, np.maximum(room - step * use, 0)
        pace[(to_most <= step) | (slopes[to_full <= step] > 0).any(axis=0)] = 0
    return np.minimum(values, most)
