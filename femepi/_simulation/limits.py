"""Constraints as limits: functions of a run's series that must keep within their bounds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np

from femepi._base.arrays import Bools, Floats
from femepi._base.errors import SolverError
from femepi._fem.system import Series
from femepi._simulation.records.optimisation import Attained

Samples = Sequence[Floats]  # for each limit
_TIED = 1e-4  # of a bound
_BROKEN = 1e-3


@dataclass(frozen=True, kw_only=True, eq=False)
class Limit:
    """A constraint in terms of a run's series, or its part in one region or group.

    A peak jumps with a control or a switch in time that it holds, so the integrand `before` is the
    same expression as it stood just before each time.
    """

    number: int  # the constraint's position in the study
    title: str  # of the whole constraint
    label: str
    min: Floats | float  # one for all samples, or for each; infinite if it is not given
    max: Floats | float
    kind: str  # one of declarations.KINDS
    zones: Bools
    integrand: int
    before: int | None
    controls: tuple[str, ...]  # those that appear in the expression
    slope: Callable[[str, Mapping[str, Floats]], Floats | float]  # in a control, at the sites
    meanings: tuple[str, str]  # of the min and the max, in a planner's words
    place: str = ""  # its region or group, under `each`
    scenario: str = ""
    residents: float = 1.0  # whom the bounds are for each of
    # Of a cumulative one: when it is sampled, as times and in steps, and whether it cannot fall.
    times: Floats | None = None
    positions: Floats | None = None
    rising: bool = False

    @property
    def peak(self) -> bool:
        return self.kind == "peak"

    @cached_property
    def sides(self) -> list["Side"]:
        bounds = ((1, self.max), (-1, self.min))
        return [Side(self, sign, bound) for sign, bound in bounds if np.isfinite(bound).all()]

    def in_scenario(self, scenario: str) -> "Limit":
        return replace(self, scenario=scenario, label=f"{self.label} in {scenario}")

    def samples(self, series: Series) -> Floats:
        """One value, or one at each time and, if a peak jumps, just before each but the first."""
        return self._sums(series) / self.residents

    def _sums(self, series: Series) -> Floats:
        if self.kind == "total":
            return np.array([series.integral[:, self.zones, self.integrand].sum()])
        if self.positions is not None:
            running = np.cumsum(series.integral[:, self.zones, self.integrand].sum(axis=1))
            return np.interp(self.positions, np.arange(len(running) + 1), np.append(0, running))
        after = series.level[:, self.zones, self.integrand].sum(axis=1)
        if self.before is None:
            return after if self.peak else after[-1:]
        before = series.level[1:, self.zones, self.before].sum(axis=1)
        return np.append(np.column_stack([after[:-1], before]), after[-1])

    def attained(self, samples: Floats, price: float = 0.0) -> Attained:
        """At the sample that is furthest beyond a bound, or else nearest to one."""
        if not np.isfinite(samples).all():
            raise SolverError(
                f"{self.label} is not finite. Look in it for a division by zero, or a root or "
                "logarithm of a value that is not positive."
            )
        excess = np.maximum(samples - self.max, self.min - samples)
        at = int(excess.argmax())
        if self.times is not None:
            # A stock is often used up before every delivery, and the last time says the most.
            margin = _TIED * min(side.scale(0) for side in self.sides)
            if excess[at] <= margin and (np.ndim(self.min) or np.ndim(self.max)):
                at = int(np.flatnonzero(excess >= min(excess[at], 0) - margin)[-1])
        low, high = (float(np.broadcast_to(b, samples.shape)[at]) for b in (self.min, self.max))
        below = price < 0 if price else low - samples[at] > samples[at] - high
        return Attained(
            self.label,
            float(samples[at]),
            high if np.isfinite(high) else None,
            price,
            low if np.isfinite(low) else None,
            meaning=self.meanings[0 if below else 1],
            place=self.place,
            scenario=self.scenario,
            time=None if self.times is None else float(self.times[at]),
            size=max(float(np.abs(samples).max()), *(np.abs(s.bound).max() for s in self.sides)),
        )

    def pull(self, weights: Floats, into: Series) -> None:
        """Add the cotangent of `weights · samples`."""
        if not weights.any():
            return
        weights, zones = weights / self.residents, self.zones
        if self.kind == "total":
            into.integral[:, zones, self.integrand] += weights[0]
            return
        if self.positions is not None:
            steps, (part, whole) = len(into.integral), np.modf(self.positions)
            ending, within = (
                np.bincount(whole.astype(int), own, steps + 1) for own in (weights, weights * part)
            )
            by_step = np.cumsum(ending[::-1])[-2::-1] + within[:-1]
            into.integral[:, zones, self.integrand] += by_step[:, None]
            return
        if self.before is not None and len(weights) > len(into.level):
            # Stored results of format 1 have no weight for the end time itself.
            weights = np.pad(weights, (0, 2 * len(into.level) - 1 - len(weights)))
            into.level[1:, zones, self.before] += weights[1::2, None]
            weights = weights[::2]
        into.level[-len(weights) :, zones, self.integrand] += weights[:, None]


@dataclass(frozen=True, eq=False)
class Side:
    """One bound of a limit: its max, with a `sign` of 1, or its min, with -1."""

    limit: Limit
    sign: int
    bound: Floats | float

    @property
    def key(self) -> str:
        return "max" if self.sign > 0 else "min"

    def excess(self, samples: Floats) -> Floats:
        return self.sign * (samples - self.bound)

    def scale(self, size: float) -> float:
        """What an excess is relative to: the bound or, if that is zero, the expression's `size`."""
        return float(np.abs(self.bound).max()) or 1e-3 * size or 1.0

    def against(self, samples: Floats) -> str:
        """The sample that is furthest beyond the bound, in words."""
        at, times = int(self.excess(samples).argmax()), self.limit.times
        bound = np.broadcast_to(self.bound, samples.shape)[at]
        when = "" if times is None else f" by t = {times[at]:g}"
        return f"{samples[at]:,.7g}{when} against a {self.key} of {bound:,.7g}"


def pulled(limits: Sequence[Limit], weights: Samples, into: Series) -> Series:
    """`into`, plus the cotangent of every limit's weighted samples. There may be no weights."""
    for limit, own in zip(limits, weights, strict=False):
        limit.pull(own, into)
    return into


def sampled(limits: Sequence[Limit], series: Series) -> list[Floats]:
    return [limit.samples(series) for limit in limits]


def standing(
    limits: Sequence[Limit], samples: Samples, multipliers: Samples = ()
) -> tuple[Attained, ...]:
    """Each constraint where it is tightest, over its regions or groups and the scenarios."""
    prices = [float(own.sum()) for own in multipliers] or [0.0] * len(limits)
    found = sorted(zip(limits, samples, prices, strict=True), key=lambda item: item[0].number)
    constraints = []
    for _, members in groupby(found, lambda item: item[0].number):
        places: dict[str, list[Attained]] = {}
        for limit, own, price in members:
            places.setdefault(limit.place, []).append(limit.attained(own, price))
        parts = [_tightest(own) for own in places.values()]
        whole = replace(_tightest(parts), label=limit.title)
        named = (replace(part, label=part.place) for part in parts if part.place)
        constraints.append(replace(whole, parts=tuple(named)))
    return tuple(constraints)


def _tightest(found: Sequence[Attained]) -> Attained:
    """With the price of moving the bounds of them all."""
    return replace(max(found, key=beyond), price=sum(one.price for one in found))


def beyond(found: Attained) -> float:
    """By how much the value is past a bound; negative within them."""
    high = np.inf if found.max is None else found.max
    return max(found.value - high, (-np.inf if found.min is None else found.min) - found.value)


def breach(found: Attained, size: float = 0.0) -> str | None:
    """In words, if the value is clearly past a bound. `size` is what the expression can reach."""
    key, bound = "min", found.min
    if found.max is not None and (bound is None or found.value > found.max):
        key, bound = "max", found.max
    if beyond(found) <= _BROKEN * (abs(bound or 0) or 1e-3 * max(size, found.size) or 1):
        return None
    where = "".join(f" in {name}" for name in (found.place, found.scenario) if name)
    when = "" if found.time is None else f" by t = {found.time:g}"
    return f"{found.label}: {found.value:,.7g}{where}{when} against a {key} of {bound:,.7g}"
