"""The operator that stands for changing movement in the implicit solves, and when it is renewed.

It comes from the coefficients at the start of some step. Derivatives go through it, so they are
exact for any choice of those steps, and the choice is kept from one gradient to the next.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from femepi._base import memory
from femepi._base.arrays import Floats
from femepi._base.errors import SolverError, warn
from femepi._fem.changing.edges import Changing
from femepi._fem.grid import Grid
from femepi._fem.implicit import Implicit, Refillable
from femepi._fem.movement import Movement
from femepi._native import factor, threads
from femepi._native.flows import Law
from femepi._native.packing import aligned

# See `flows.product`. A step is stable while what lies beyond 1.17 times the frozen weights takes
# no more than all of a node's people. Steps are first chosen by narrower limits, so that nearby
# plans can do with the same ones.
_NARROW, _WIDE = (0.55, 1.14, 0.7), (0.45, 1.17, 0.95)
# All but a few of the nodes must also keep those limits for a step of this share of the run.
# Renewals then stay at their times as the step is halved, so that its error falls regularly.
_LONG_STEP, _FEW = 1 / 64, 0.03
# Coefficients that outgrow their operator within this share of the run are frozen too high.
_SOON, _AHEAD = 1 / (2 * math.pi), 1.3  # no whole number of steps ties with it
_WELL_WITHIN = 0.7
_ROUND_OFF = 1e-12
_BUDGET = 4e8  # bytes, for factors that will be needed again
_THREADED = 10_000  # nodes
_MOST_CLOSED = 0.02


class Frozen:
    """Arrays that scripts read are refilled in place, so no script is written twice.

    Attributes:
        outputs: Those that the operator was last frozen at.
        offered: Where `renew` finds those at the start of its step.
        marks: For each step and output, the multiple of its first value that was frozen, or 0.
        strains: For each part and law, how much of the limits the last step took up.
        renewals: The steps at which that was done so far, in order.
    """

    def __init__(
        self,
        changing: Changing,
        movements: Sequence[Movement],
        names: Sequence[str],
        shape: tuple[int, ...],
        grid: Grid,
        gamma: float,
    ) -> None:
        self._changing, self._edges, self._names = changing, changing.edges, names
        self._grid, self._gamma, self.estimated = grid, gamma, changing.estimated
        self.outputs, self.offered = aligned(shape), aligned(shape)
        self.marks = np.zeros((grid.steps, math.prod(shape[1:-1])))
        self.strains = np.zeros((len(self._edges.space.packing.parts), len(self._edges.laws)))
        self.limits, self.slack = np.array([*_NARROW, _LONG_STEP * grid.end, _FEW]), np.zeros(1)
        # Another length of step needs other factors anyway.
        firsts = grid.firsts[np.flatnonzero(np.diff(grid.lengths, prepend=0))]
        self._planned: dict[int, Floats | float] = dict.fromkeys(firsts.tolist(), 1.0)
        self._stops: list[int] = []
        self._room, self._warned = 0.0, False
        self._loaded: Floats | None = None
        self._keys: list[tuple] = [()] * len(self._edges.laws)
        still = self._at_sites(self.outputs)
        self._operators = self._edges.operators(movements)
        blanks = [operator.movement(still) for operator in self._operators]
        self.implicit = Refillable(self._edges.space, blanks, len(names))
        self.forget()

    def forget(self) -> None:
        """Drop all that came from the outputs of earlier runs."""
        self.renewals: list[int] = []
        self._kept: dict[int, Floats] = {}
        self._factors: dict[tuple, Implicit] = {}
        self.marks[:], self.slack[:] = self._changing.stepwise, 0.0

    def begin(self, *, reversible: bool) -> None:
        """Start a run. Factors are kept for the way back, or if they can recur."""
        changing = self._changing
        if changing.steered:
            self.forget()
        self._stops = sorted({*self._planned, *self.renewals, self._grid.steps})
        if not self._factors:
            recurring = changing.stepwise or not (changing.steered or changing.estimated)
            self._room = min(_BUDGET, memory.available() / 4) * (reversible or recurring)

    def settle(self) -> None:
        """Have later runs renew as this one did, so that they make one smooth function."""
        self._planned = {step: self.marks[step].copy() for step in self.renewals}
        self.limits[:3] = _WIDE

    def due(self, step: int) -> bool:
        return step in self._planned and step not in self._kept

    def until(self, step: int) -> int:
        """The next step at which a renewal is planned, or the end."""
        return self._stops[bisect_right(self._stops, step)]

    def within(self, first: int, last: int) -> list[int]:
        return self.renewals[bisect_right(self.renewals, first) : bisect_left(self.renewals, last)]

    def renew(self, step: int) -> bool:
        """Freeze the operator at the `offered` outputs, and exactly so if asked a second time.

        Says whether that changed the operator.
        """
        again, marks = step in self._kept, self.marks[step]
        if again and (marks == 1).all():
            return False
        values, before = self.checked(self._grid.times[step]), self._loaded
        if again or step in self._planned:
            marks[:] = 1.0 if again else self._planned[step]
        else:
            marks[:] = self._marks(step, values)
        values *= marks[:, None]
        if not marks.all():
            values[marks == 0] = self._kept[self._latest(step)][marks == 0]
        same = before is not None and np.array_equal(values, before)
        self._kept[step] = before if same and before is not None else values
        # Later ones are left from an earlier run, and may have built on what this one replaces.
        while self.renewals and self.renewals[-1] > step:
            del self._kept[later := self.renewals.pop()]
            self._planned[later] = self.marks[later].copy()
        if not again:
            self.renewals.append(step)
        self.restore(step)
        return not (same and (marks == 1).all())

    def restore(self, step: int) -> None:
        """Put in place the operator that this step was, or is to be, taken with."""
        values, edges, time = self._kept[self._latest(step)], self._edges, self._time(step)
        if values is self._loaded and time == self._keys[0][1]:
            return
        self._loaded, site = None, edges.space.packing.site
        self.outputs.reshape(len(site), len(values), -1)[:] = values[:, site].swapaxes(0, 1)
        keys = [(k, time, values[law.outputs].tobytes()) for k, law in enumerate(edges.laws)]
        keys = [key for key, held in zip(keys, self._keys, strict=True) if key != held]
        large = edges.space.nodes >= factor.COMPACT_FROM

        def fill(key: tuple) -> Implicit:
            if (own := self._factors.get(key)) is None:
                movement = self._operators[key[0]].movement(values)
                own = Implicit(edges.space, [movement], len(self._names), time, hasty=large)
            self._keys[key[0]] = ()
            self.implicit.fill(own)
            self._keys[key[0]] = key
            return own

        with ThreadPoolExecutor(threads.wanted()) as pool:
            apart = len(keys) > 1 and edges.space.nodes >= _THREADED
            for key, own in zip(keys, (pool.map if apart else map)(fill, keys), strict=True):
                if key not in self._factors and (size := own.nbytes + len(key[-1])) <= self._room:
                    self._factors[key], self._room = own, self._room - size
        self._loaded = values

    def checked(self, time: float) -> Floats:
        """The offered outputs with a row of values at the sites each, if they describe movement."""
        values = self._at_sites(self.offered)
        for operator in self._operators:
            law = operator.law
            name = self._names[law.columns[0]]
            self.slack[0] = check(law, values, name, time, self.slack[0])
            tensor = len(law.spread) > 1 and not self._warned
            if tensor and operator.closed(values) > _MOST_CLOSED:
                self._warned = True
                warn(
                    f"the tensor diffusion.{name} turns or stretches further than one mesh can "
                    "follow, and diffusion was added across its slow direction to keep values "
                    "non-negative. A finer mesh does not cure this: keep its directions fixed, "
                    "or its two rates more alike."
                )
        return values

    def _at_sites(self, outputs: Floats) -> Floats:
        packet, lane = self._edges.places
        return outputs.reshape(len(outputs), -1, outputs.shape[-1])[packet, :, lane].T.copy()

    def _marks(self, step: int, values: Floats) -> Floats:
        """For a step that failed. If one law was too far out, those well within are left alone."""
        marks, times, latest = np.ones(len(values)), self._grid.times, self._latest(step)
        if self._changing.stepwise:
            return marks
        laws, strains = self._edges.laws, self.strains.max(axis=0)
        spread = [k for law in laws for _, k in law.spread[::2]]
        grown = values[spread] > _NARROW[1] * self._kept[latest][spread]
        if times[step] - times[latest] <= _SOON * times[-1] and grown.any():
            marks *= _AHEAD
        if strains.max() > 1:
            needed = [
                k
                for law, own in zip(laws, strains, strict=True)
                if own > _WELL_WITHIN
                for k in law.outputs
            ]
            marks *= np.isin(np.arange(len(marks)), needed)
        return marks

    def _latest(self, step: int) -> int:
        return self.renewals[bisect_right(self.renewals, step) - 1]

    def _time(self, step: int) -> float:
        segment = np.searchsorted(self._grid.firsts, step, "right") - 1
        return self._gamma * float(self._grid.lengths[segment])


def check(law: Law, values: Floats, name: str, time: float, slack: float = 0.0) -> float:
    """Refuse coefficients that describe no movement. Returns the round-off that was allowed."""
    entries, when = values[[k for _, k in law.spread]], f"at t = {time:.4g}"
    for key, own in (("diffusion", entries), ("drift", values[law.outputs])):
        if not np.isfinite(own).all():
            raise SolverError(
                f"{key}.{name} is not finite {when}. Look in it for a division by zero, or a "
                "root or logarithm of a number that is not positive."
            )
    slack = max(slack, _ROUND_OFF * entries.max(initial=0))
    if len(entries) == 1 and (least := entries.min()) < -slack:
        raise SolverError(
            f"diffusion.{name} turns negative ({least:.3g}) {when}. It must stay at zero or more "
            "for all times, states and controls: bound them, or write max(0, ...)."
        )
    if len(entries) == 3:
        xx, xy, yy = entries
        if (least := ((xx + yy) / 2 - np.hypot((xx - yy) / 2, xy)).min()) < -slack:
            raise SolverError(
                f"diffusion.{name} stops being a positive tensor {when}, where it is {least:.3g} "
                "in some direction. Keep xx and yy at zero or more, and xy² at most xx*yy."
            )
    return slack
