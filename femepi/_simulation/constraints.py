"""A study's constraints, as limits on what the engine records."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import partial

import sympy

from femepi._base.errors import located
from femepi._fem.space import Space
from femepi._model.groups import Groups
from femepi._model.program import TIME
from femepi._model.scope import Scope
from femepi._simulation.controls import zones_in, zones_of_groups
from femepi._simulation.declarations import Constraint, regions_of
from femepi._simulation.limits import Limit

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
        groups: Groups,
    ) -> None:
        self.scope = scope
        self._declared, self._expressions = declared, expressions
        reached = [scope.reach([expression]) for expression in self._expressions]
        self._controls = [tuple(n for n in planned if n in names) for names in reached]
        self._zones = []
        for k, constraint in enumerate(self._declared, 1):
            with located(f"constraint {k}"):
                zones = zones_in(space, regions_of(constraint))
                self._zones.append(zones_of_groups(zones, groups.mask(constraint.groups)))
        jumping = [
            k
            for k, c in enumerate(self._declared)
            if c._kind == "peak" and (self._controls[k] or TIME.name in reached[k])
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

    def located(self, integrands: Mapping[sympy.Expr, int]) -> list[Limit]:
        """The limits, given the position of each expression in a run's series."""
        return [
            Limit(
                label=f"constraint {k + 1} ({constraint._text})",
                min=-math.inf if constraint.min is None else float(constraint.min),
                max=math.inf if constraint.max is None else float(constraint.max),
                kind=constraint._kind,
                zones=self._zones[k],
                integrand=integrands[self._expressions[k]],
                before=integrands[self.before[k]] if k in self.before else None,
                controls=self._controls[k],
                slope=partial(self.scope.slope, self._expressions[k]),
            )
            for k, constraint in enumerate(self._declared)
        ]
