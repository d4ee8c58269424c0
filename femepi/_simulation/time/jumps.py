"""When a study's expressions jump, and where they hold a pulse that a step could pass over."""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import sympy

from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError
from femepi._base.names import shown
from femepi._fem.grid import SAME_TIME
from femepi._model.courses import Given
from femepi._model.functions import AtMost, Below, Pick, Remainder, Whole, larger, smaller
from femepi._model.parse import names_in, parts_in
from femepi._model.program import TIME
from femepi._model.scope import Scope
from femepi._model.signals import Signal

MOST_JUMPS = 100_000
SHORTEST = 1e-9  # of the end: no step is chosen shorter
_MOST_SPANS = 300_000
_FEW_PLACES = 16
_STEEP = 0.05  # of a function's range
_SWITCHES = (Below, AtMost, Whole, Remainder)


@dataclass(frozen=True)
class Pulses:
    """Spans of time, which may overlap, and the longest step that resolves each."""

    starts: Floats
    stops: Floats
    steps: Floats


NO_PULSES = Pulses(*np.empty((3, 0)))


class Jumps:
    """The jumps and kinks of `expressions` between time 0 and `end`.

    Args:
        states: Names that change during a run.
        unsettled: Other names whose values are not known yet.
        zones: A jump may have this many different times, as one given by region has.
        known: More times at which something jumps, which the expressions do not show.

    Attributes:
        times: In order, without 0 and the end.
        hidden: Whether others come at times that cannot be known before a run.
    """

    def __init__(
        self,
        scope: Scope,
        expressions: Collection[sympy.Expr],
        end: float,
        *,
        states: Collection[str] = (),
        unsettled: Collection[str] = (),
        zones: int = 1,
        known: Iterable[float] = (),
    ) -> None:
        self._scope, self._end, self.hidden = scope, end, False
        used = scope.reach(expressions)
        self._written = [*expressions, *(scope.definitions[n] for n in scope.order if n in used)]
        self._timed, self._live = scope.following([TIME.name]), scope.following(states)
        open_, found = self._live | scope.following(unsettled), [np.fromiter(known, float)]
        found += [node.course.changes for value in self._written for node in parts_in(value, Given)]
        kinks = {
            pick.args[0]
            for value in self._written
            for pick in parts_in(value, Pick)
            if len(pick.args) == 3 and pick in (larger(*pick.args[1:]), smaller(*pick.args[1:]))
        }
        for switch in set().union(*(parts_in(value, *_SWITCHES) for value in self._written)):
            if not (names := names_in(switch)) & (self._timed | self._live):
                continue
            if not names & open_ and not self._spread(switch):
                sawtooth = isinstance(switch, Remainder)
                whole = Whole(switch.args[0] / switch.args[1]) if sawtooth else switch
                signal = Signal(scope, whole)
                if signal.places <= max(zones, _FEW_PLACES):
                    if (times := _changes(signal, end)) is not None:
                        found.append(times)
                    elif switch not in kinks:
                        raise _too_many(shown(str(switch)), end)
                    continue
            self.hidden |= switch not in kinks
        self.times = distinct(np.concatenate(found), end)
        if len(self.times) > MOST_JUMPS:
            raise _too_many("the study", end)

    def pulses(self, step: float) -> Pulses:
        """Where a smooth function of time changes much within a part of this step."""
        found: list[Floats] = [np.empty((3, 0))]
        if curves := dict.fromkeys(self._curves()):
            count = min(math.ceil(self._end / step - 1e-9), _MOST_SPANS // 8)
            inner = distinct(np.append(np.linspace(0, self._end, count + 1), self.times), self._end)
            edges = np.array([0, *inner, self._end])
            for curve in curves:
                signal = Signal(self._scope, curve)
                for place in np.unique(np.linspace(0, signal.places - 1, 4 * _FEW_PLACES).round()):
                    found.append(_pulses(signal, int(place), edges, step))
        return Pulses(*np.hstack(found))

    def _spread(self, node: sympy.Expr) -> bool:
        """Whether time passes through an operator here, so that no place can be bounded alone."""
        return TIME.name in self._scope.reach(self._scope.operators([node]))

    def _curves(self) -> Iterator[sympy.Expr]:
        """The outermost smooth functions and powers in which only time moves."""
        pending = list(self._written)
        while pending:
            names = names_in(node := pending.pop())
            if not names & self._timed or isinstance(node, Below | AtMost | Whole | Given):
                continue
            smooth = node.is_Pow or (node.is_Function and not isinstance(node, Pick | Remainder))
            if smooth and self._scope.reach([node]) <= self._evaluable and not self._spread(node):
                yield node
            else:
                pending += node.args

    @property
    def _evaluable(self) -> set[str]:
        return {TIME.name, *self._scope.data, *self._scope.definitions} - self._live


def distinct(times: Floats, end: float) -> Floats:
    """Those inside the run, in order, with times that differ by round-off taken as one."""
    near = SAME_TIME * end
    if not len(times):
        return times
    times = np.unique(times[(times > near) & (times < end - near)])
    return times[np.diff(times, prepend=0) > near]


@np.errstate(all="ignore")
def _changes(signal: Signal, end: float) -> Floats | None:
    """When a whole number changes, or None if it does so too often.

    Spans are cut up until its bounds on them agree, or down to round-off.
    """
    places: Ints = np.arange(signal.places)
    starts: Floats = np.zeros(len(places))
    stops, width = starts + end, end
    while len(places):
        finest = width < 4e-16 * end
        if finest or len(places) > _MOST_SPANS:
            # Bounds that never close, as where both sides are equal, give way to samples.
            kept = np.abs(signal.at(starts, places) - signal.at(stops, places)) > 0
            if len(np.unique(stops[kept])) > MOST_JUMPS:
                return None
            starts, stops, places = starts[kept], stops[kept], places[kept]
            if finest:
                break
        parts = max(2, min(256, 4096 // max(1, len(places))))
        starts, stops, places = _cut(starts, stops, places, parts)
        low, high = signal.between(starts, stops, places)
        kept, width = (low != high) & (starts < stops), width / parts
        starts, stops, places = starts[kept], stops[kept], places[kept]
    rounded = np.round(stops, 10 - math.ceil(math.log10(end)))
    return np.where(np.abs(rounded - stops) < SAME_TIME / 10 * end, rounded, stops)


def _cut(starts: Floats, stops: Floats, places: Ints, parts: int) -> tuple[Floats, Floats, Ints]:
    edges = np.linspace(starts, stops, parts + 1, axis=1)
    return edges[:, :-1].ravel(), edges[:, 1:].ravel(), np.repeat(places, parts)


@np.errstate(all="ignore")
def _pulses(signal: Signal, place: int, edges: Floats, step: float) -> Floats:
    """Rows of starts, stops and steps. Spans are halved until five samples describe each."""
    end, near = edges[-1], 2 * SAME_TIME * edges[-1]
    starts, stops, places = edges[:-1], edges[1:], np.full(len(edges) - 1, place)
    least, most, leaves = np.inf, -np.inf, []
    while len(places):
        times = np.linspace(starts + near, stops - near, 5)
        values = signal.at(times, places)
        values = np.where(np.isfinite(values), values, np.nan)
        low, high = signal.between(times[0], times[-1], places)
        least = np.fmin.reduce(values, axis=None, initial=least)
        most = np.fmax.reduce(values, axis=None, initial=most)
        change, size = np.ptp(values, axis=0), most - least
        noise = 1e-9 * size + 1e-13 * max(abs(least), abs(most))
        rough = np.abs(np.diff(values, 4, axis=0)[0]) > 0.05 * change + noise
        unseen = high - low > 4 * change + 1e-3 * size + noise
        again = (rough | unseen) & (stops - starts > 8 * SHORTEST * end)
        again &= again.sum() <= _MOST_SPANS // 2
        leaves.append(np.array([starts, stops, change])[:, ~again])
        starts, stops, places = _cut(starts[again], stops[again], places[again], 2)
    # A span that was never halved is smooth, however short the jumps around it have made it.
    starts, stops, change = np.hstack([np.empty((3, 0)), *leaves[1:]])
    order = np.argsort(starts)
    return _windows(starts[order], stops[order], change[order] / (most - least), step)


def _windows(starts: Floats, stops: Floats, shares: Floats, step: float) -> Floats:
    """Each run of spans takes its step from its steepest part, and longer ones in its tails.

    `shares` are the changes over the spans, against the whole range. A run that is too mild or too
    slow to trouble `step` is left out.
    """
    widths = stops - starts
    scales = widths * np.maximum(1, _STEEP / shares)
    if not (steep := scales < 0.45 * step).any():
        return np.empty((3, 0))
    apart = np.append(True, starts[1:] > stops[:-1])
    run, firsts = np.cumsum(apart) - 1, np.flatnonzero(apart)
    core = np.minimum.reduceat(np.where(steep, scales, np.inf), firsts)[run]
    kept = (np.bincount(run, np.where(steep, shares, 0)) > 3 * _STEEP)[run]
    if not kept.any():
        return np.empty((3, 0))
    starts, stops, widths, apart = starts[kept], stops[kept], widths[kept], apart[kept]
    core = step / 2 ** np.round(np.log2(step / core[kept]))
    steps = core / 2 * 8 ** np.floor(np.log2(np.maximum(widths / core, 1)) / 3 + 1e-6)
    firsts = np.flatnonzero(apart | (np.diff(steps, prepend=0) != 0))
    return np.array([starts[firsts], np.maximum.reduceat(stops, firsts), steps[firsts]])


def _too_many(what: str, end: float) -> InputError:
    return InputError(
        f"{what} jumps more than {MOST_JUMPS:,} times before time {end:g}, and each jump needs a "
        "step. Check its unit of time, or use the rate's mean over a period."
    )
