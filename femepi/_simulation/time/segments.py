"""Cutting a run into segments, and sharing steps among them."""

import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np
import sympy

from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._fem.grid import Grid
from femepi._model.program import TIME
from femepi._model.scope import Scope
from femepi._simulation.groups.values import at_some
from femepi._simulation.movement.travel import leaving_rate
from femepi._simulation.problem import Problem
from femepi._simulation.time.jumps import MOST_JUMPS, SHORTEST, Pulses, distinct

MAX_STEPS = 2_000_000
CHEAP_PARTS = 1000
_FEW_OFF_DAYS = 24  # each costs two more factorisations if steps are to land on days as well
_SITES_SAMPLED = 64


class Pace(float):
    """A `time.step` that repeats the unequal steps of an earlier run. Its value is the longest."""

    grid: Grid

    @classmethod
    def of(cls, grid: Grid) -> float:
        if not np.ptp(grid.lengths):
            return grid.end / grid.steps
        pace = cls(grid.lengths.max())
        pace.grid = grid
        return pace


class Segments:
    """The spans between `breaks` and around `pulses`.

    A grid is asked for by its pace: the number of steps that the run would have with equal ones.
    Segment k then takes steps `weights[k]` times shorter.
    """

    def __init__(self, end: float, breaks: Floats, pulses: Pulses) -> None:
        inner = distinct(np.concatenate([breaks, pulses.starts, pulses.stops]), end)
        self.end, self.edges, self._pulses = end, np.array([0, *inner, end]), pulses
        self.weights: Floats = np.ones(len(inner) + 1)

    def land_on_days(self) -> None:
        """Cut at the whole days on either side of each edge, so that totals are known daily."""
        if len(off := self.edges[:-1][self.edges[:-1] % 1 > 0]) <= _FEW_OFF_DAYS:
            inner = distinct(np.concatenate([self.edges, np.floor(off), np.ceil(off)]), self.end)
            self.edges, self.weights = np.array([0, *inner, self.end]), np.ones(len(inner) + 1)

    def weigh(self, rates: Floats, step: float) -> None:
        """Shorten this step in pulses, and where rates are unusually fast."""
        self.weights = self.weights_for(rates, step)

    def weights_for(self, rates: Floats, step: float) -> Floats:
        """The segments are the last axis."""
        usual = np.maximum(rates @ np.diff(self.edges) / self.end, 0.1 / step)[..., None]
        haste = np.where(rates >= 4 * usual, rates / usual, 1.0)
        return _power_of_two(np.maximum(haste, 1.9 * step / self._resolving()))

    def grid(self, pace: float) -> Grid:
        """Short segments get a share of the steps, so that their errors shrink with the rest."""
        spans = np.diff(self.edges)
        counts = spans / self.end * pace * self.weights
        counts *= _power_of_two(pace / (4 * len(spans)) / counts)
        return self._grid(np.minimum(counts, spans / (SHORTEST * self.end)))

    def pace(self, grid: Grid) -> float:
        return self.end / float((grid.lengths * self.weights).max())

    def given(self, step: float) -> Grid:
        """The grid whose steps are at most this long."""
        steps = np.minimum(step, self._resolving())
        if isinstance(step, Pace):
            earlier, middles = step.grid, (self.edges[1:] + self.edges[:-1]) / 2
            own = np.append(earlier.lengths, step)[np.searchsorted(earlier.edges, middles) - 1]
            steps = np.where(self.edges[1:] > earlier.end, step, own)
        return self._grid(np.diff(self.edges) / steps)

    def _resolving(self) -> Floats:
        """The longest step that the pulses allow in each segment."""
        middles, pulses = (self.edges[1:] + self.edges[:-1]) / 2, self._pulses
        steps = np.full(len(middles), np.inf)
        firsts, lasts = np.searchsorted(middles, [pulses.starts, pulses.stops])
        for first, last, step in zip(firsts, lasts, pulses.steps, strict=True):
            steps[first:last] = np.minimum(steps[first:last], step)
        return steps

    def _grid(self, wanted: Floats) -> Grid:
        counts = np.maximum(1, np.ceil(wanted - 1e-7))
        allowed(counts.sum(), self.end)
        return Grid(tuple(self.edges.tolist()), tuple(counts.astype(int).tolist()))


def allowed(steps: float, end: float) -> None:
    if steps > MAX_STEPS:
        raise InputError(
            f"reaching time {end:g} would take {steps:.3g} steps, and the limit is "
            f"{MAX_STEPS:,}. Raise time.step or, if it is not set, look for a rate that is far "
            "too fast: a contact rate without /N must be scaled to the population."
        )


def control_times(problem: Problem, end: float) -> Floats:
    """When the controls start, stop and begin each period."""
    times = [np.empty(0)]
    for name, control in problem.timed.items():
        start, stop = control.start or 0.0, end if control.stop is None else min(control.stop, end)
        times.append(np.array([start, stop]))
        if period := control.period:
            first, last = math.floor(max(0, -start) / period), (stop - start) / period
            if last - first > MOST_JUMPS:
                raise InputError(
                    f"controls.{name} has more than {MOST_JUMPS:,} periods. Lengthen its period, "
                    "or leave it out to have a value for each step."
                )
            times.append(start + period * np.arange(first, last))
    return distinct(np.concatenate(times), end)


def whole_parts(end: float, times: Iterable[float], most: int, parts: int = 1) -> int | None:
    """The fewest equal parts of `end`, a multiple of `parts`, that land on these times."""
    for time in times:
        if abs(time / end * parts - round(time / end * parts)) > 1e-10 * parts:
            share = Fraction(time / end).limit_denominator(most)
            parts = math.lcm(parts, share.denominator)
            if abs(share - time / end) >= 1e-10 or parts > most:
                return None
    return parts if parts <= most else None


def fastest_rates(problem: Problem, bound: str, edges: Floats | None = None) -> Floats:
    """The largest rate per head in the initial state, with every control at this bound.

    It is taken at time 0 or, at a sample of the sites, within each segment.
    """
    return rates_at_sites(problem, bound, edges).max(axis=1)


def rates_at_sites(problem: Problem, bound: str, edges: Floats | None = None) -> Floats:
    """The same as (segments, sites), with one column if all sites are alike."""
    scope, known = problem.scope, problem.at_start(bound)
    leaving = map(problem.borders.outflow, problem.compartments)
    rates = [rate - out for rate, out in zip(problem.network.rates(), leaving, strict=True)]
    rates = [
        rate - leaving_rate(problem.journeys, name) * sympy.Symbol(name)
        for rate, name in zip(rates, problem.compartments, strict=True)
    ]
    if edges is not None and (problem.space.domain is not None or scope.operators(rates)):
        scope, rates = scope.frozen(rates, known)
        zone = problem.space.sites.zone
        spread = np.linspace(0, len(zone) - 1, _SITES_SAMPLED).astype(int)
        fullest = [np.argmax(known[name]) % len(zone) for name in problem.compartments]
        sites = np.unique([*spread, *fullest, *np.unique(zone, return_index=True)[1]])
        sites = sites[:: math.ceil(len(sites) * len(edges) * problem.groups.count / 2e6)]
        data = {k: at_some(v, sites) for k, v in (scope.data | known).items()}
        scope = Scope(scope.definitions, data, scope.states)
        known = {}
    if edges is not None:
        known[TIME.name] = ((edges[1:] + edges[:-1]) / 2)[:, None, None]
    fastest = np.zeros((1 if edges is None else len(edges) - 1, 1))
    for rate, name in zip(rates, problem.compartments, strict=True):
        slope = np.array(np.abs(scope.slope(rate, name, known)), ndmin=3)
        fastest = np.maximum(fastest, np.where(np.isfinite(slope), slope, 0).max(axis=1))
    return fastest


def _power_of_two(ratios: Floats) -> Floats:
    """Rounded down, and at least 1. Such steps land on the same days, and have few lengths."""
    return 2 ** np.floor(np.log2(np.maximum(ratios, 1)))
