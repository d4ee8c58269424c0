"""A study's constraints, as limits on what the engine records."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import lru_cache, partial

import numpy as np
import sympy

from femepi._base import checks
from femepi._base.arrays import Bools, Floats
from femepi._base.errors import InputError, located
from femepi._fem.space import Space
from femepi._model.courses import Course
from femepi._model.groups import Groups
from femepi._model.program import TIME
from femepi._model.scope import Scope, Value
from femepi._simulation.controls import zones_in, zones_of_groups
from femepi._simulation.declarations import (
    Constraint,
    among_of,
    each_of,
    expression_of,
    kind_of,
    regions_of,
    text_of,
)
from femepi._simulation.limits import Limit
from femepi._simulation.values import Values

_JUST_BEFORE = 1 - 1e-7  # of a time: enough to undo the engine's nudge into the next step


class Limits:
    """A peak that holds a control or the time is also recorded as it stands just before each step.

    Attributes:
        lagged: The name under which the kernels know each such control's previous value.
        before: By the constraint's position, its expression in those values.
        scope: The problem's scope, with the definitions that these expressions need.
    """

    def __init__(
        self,
        scope: Scope,
        space: Space,
        declared: Sequence[Constraint],
        expressions: Sequence[sympy.Expr],
        planned: Collection[str],
        values: Values,
    ) -> None:
        self.scope, self._space = scope, space
        self._declared, self._expressions = declared, expressions
        reached = [scope.reach([expression]) for expression in self._expressions]
        self._controls = [tuple(n for n in planned if n in names) for names in reached]
        self._places, self._bounds = [], []
        for k, constraint in enumerate(self._declared, 1):
            with located(f"constraint {k}"):
                self._places.append(_places(constraint, space, values.groups))
            self._bounds.append(
                [_bound(constraint, key, f"constraint {k}", values) for key in ("min", "max")]
            )
        jumping = [
            k
            for k, c in enumerate(self._declared)
            if kind_of(c) == "peak" and (self._controls[k] or TIME.name in reached[k])
        ]
        self.lagged = {name: f"{name} before" for k in jumping for name in self._controls[k]}
        timed = {TIME.name} if any(TIME.name in reached[k] for k in jumping) else set()
        moved = scope.following({*self.lagged, *timed})
        earlier = {sympy.Symbol(name): sympy.Symbol(f"{name} before") for name in moved}
        earlier[TIME] = TIME * _JUST_BEFORE
        self.before = {k: self._expressions[k].xreplace(earlier) for k in jumping}
        if copied := [name for name in scope.order if name in moved]:
            more = {f"{name} before": scope.definitions[name].xreplace(earlier) for name in copied}
            self.scope = Scope(scope.definitions | more, scope.data, scope.states)

    def located(
        self,
        integrands: Mapping[sympy.Expr, int],
        times: Floats,
        people: Callable[[], Floats],
        nouns: Mapping[sympy.Expr, str],
    ) -> list[Limit]:
        """The limits, given the position of each expression in a run's series, and its times.

        `people` gives their density as (groups, nodes), and `nouns` what some expressions count.
        """
        sites = self._space.sites
        limits: list[Limit] = []
        if any(constraint.per for constraint in self._declared):
            by_site = people()[:, sites.node] * sites.weight
            residents = np.ravel([np.bincount(sites.zone, own) for own in by_site], "F")
        for k, constraint in enumerate(self._declared):
            expression, title = self._expressions[k], f"constraint {k + 1} ({text_of(constraint)})"
            noun = next((nouns[rate] for rate in nouns if _same(rate, expression)), None)
            running, (low, high) = constraint.cumulative is not None, self._bounds[k]
            least, most, sampled, positions = _through(times, low, high, title, running)
            limit = partial(
                Limit,
                number=k,
                title=title,
                kind=kind_of(constraint),
                integrand=integrands[expression],
                before=integrands[self.before[k]] if k in self.before else None,
                controls=self._controls[k],
                slope=partial(self.scope.slope, expression),
                meanings=_meanings(constraint, noun),
                min=least,
                max=most,
                times=sampled,
                positions=positions,
                rising=running and (noun is not None or not expression.has(sympy.Add)),
            )
            known = len(limits)
            for place, zones in self._places[k].items():
                count = float(residents[zones].sum()) if constraint.per else 1.0
                label = f"{title} in {place}" if place else title
                # Where nobody lives, a bound for each resident says nothing.
                if count > (1e-9 * residents.sum() if constraint.per else 0):
                    limits.append(limit(label=label, zones=zones, place=place, residents=count))
            if len(limits) == known:
                raise InputError(f"{title} is for each resident, and nobody lives there. Omit per.")
        return limits


@lru_cache(maxsize=256)
def _same(first: sympy.Expr, second: sympy.Expr) -> bool:
    """Whether they agree at two arbitrary points. Expanding them could take very long."""
    if first == second or first.is_number or second.is_number:
        return first == second
    parts = sorted({*_factors(first), *_factors(second)}, key=str)
    for point in np.random.default_rng(0).uniform(0.5, 1.5, (2, len(parts))):
        known = dict(zip(parts, map(sympy.Float, point), strict=True))
        if not math.isclose(first.xreplace(known), second.xreplace(known), rel_tol=1e-10):
            return False
    return True


def _factors(node: sympy.Expr) -> list[sympy.Expr]:
    """What it is a polynomial in."""
    if node.is_Add or node.is_Mul:
        return [factor for part in node.args for factor in _factors(part)]
    return [] if node.is_Number else [node]


def _places(constraint: Constraint, space: Space, groups: Groups) -> dict[str, Bools]:
    """The zones of each region or group in which it must hold, or of the whole under no name."""
    zones, chosen = zones_in(space, regions_of(constraint)), groups.mask(constraint.groups)
    regions, labels = {"": zones}, {"": chosen}
    for key in each_of(constraint):
        checks.choice(key, "each", ["region", *filter(None, [groups.key])])
        if key != "region":
            own = np.eye(groups.count, dtype=bool)
            labels = {name: own[k] for k, name in enumerate(groups.labels) if chosen[k]}
            continue
        if space.domain is None or not space.domain.regions:
            raise InputError('each = "region" needs a domain with regions. Add some, or omit each.')
        listed = [space.domain.region(name) for name in regions_of(constraint)]
        names = space.domain.districts or listed or list(space.domain.regions)
        inside = {name: space.sites.membership[name] & zones for name in names}
        regions = {name: own for name, own in inside.items() if own.any()}
    return {
        " / ".join(filter(None, (region, label))): zones_of_groups(own, among)
        for region, own in regions.items()
        for label, among in labels.items()
    }


def _bound(constraint: Constraint, key: str, name: str, values: Values) -> float | Course:
    if (given := getattr(constraint, key)) is None:
        return math.inf if key == "max" else -math.inf
    if checks.is_number(given):
        return float(given)
    return values.sources.course(given, f"{name}.{key}")


def _through(
    times: Floats, low: float | Course, high: float | Course, title: str, running: bool
) -> tuple[Value, Value, Floats | None, Floats | None]:
    """The bounds and, for a `running` total, the times and positions at which it is sampled.

    Those are each step and each change of a bound. At a jump, the tighter side holds.
    """
    if not (running or isinstance(low, Course) or isinstance(high, Course)):
        return low, high, None, None
    near = 1e-9 * times[-1]
    courses = [bound for bound in (low, high) if isinstance(bound, Course)]
    changes = np.unique(np.concatenate([[], *(course.times for course in courses)]))
    changes = changes[(changes > 0) & (changes < times[-1])]
    after = np.searchsorted(times, changes)
    apart = np.minimum(times[after] - changes, changes - times[after - 1]) > near
    sampled = np.union1d(times, changes[apart])

    def tightest(bound: float | Course, choose: np.ufunc) -> Floats | float:
        if not isinstance(bound, Course):
            return bound
        if bound.lines:
            return bound.at(sampled)
        return choose(bound.at(np.maximum(sampled - near, near)), bound.at(sampled + near))

    least, most = tightest(low, np.maximum), tightest(high, np.minimum)
    for at in np.flatnonzero(np.asarray(most) < least)[:1]:
        raise InputError(
            f"{title} has its max below its min at t = {sampled[at]:g}. A running total cannot "
            "jump, so raise the max before the min."
        )
    return least, most, sampled, np.interp(sampled, times, np.arange(len(times)))


def _meanings(constraint: Constraint, noun: str | None) -> tuple[str, str]:
    """Its min and its max, as a planner would name them."""
    if constraint.name:
        return constraint.name, constraint.name
    what, kind = noun or str(expression_of(constraint)), kind_of(constraint)
    rated = noun is not None and kind in ("peak", "final")
    what = {
        "total": what if noun else f"the total of {what}",
        "cumulative": f"{what} so far",
        "peak": f"the pace of {what}" if rated else f"{what} at any one time",
        "final": f"the pace of {what} at the end" if rated else f"{what} at the end",
    }[kind] + " for each resident" * bool(constraint.per)
    ceiling = f"the ceiling on {what}"
    if noun and noun.startswith("doses") and not (constraint.each or constraint.per):
        supply = {"total": "stock of", "cumulative": "delivery of", "peak": "capacity to give"}
        ceiling = f"the {supply[kind]} {noun}" if kind in supply else ceiling
    among = among_of(constraint)
    if constraint.where is not None and "region" not in each_of(constraint):
        among += f" in {', '.join(regions_of(constraint))}"
    return f"the floor on {what}{among}", ceiling + among
