"""The people at the start: the initial state, and the residents that movement leaves at rest."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._model.scope import Scope, Value
from femepi._simulation.values import Values


@dataclass(frozen=True, eq=False)
class Outset:
    """`scope` defines each compartment by its `initial` value. Some of them are `people`."""

    values: Values
    scope: Scope
    initial: Mapping[str, sympy.Expr]
    people: Sequence[str]

    def state(self, changes: Mapping[str, float] | None = None) -> Floats:
        nodes = self.values.space.nodes
        state = np.empty((nodes, self.values.groups.count, len(self.initial)))
        known = self.scope.values(map(sympy.Symbol, self.initial), changes or {})
        for k, name in enumerate(self.initial):
            state[..., k] = own = self.at_nodes(known[name])
            if not np.isfinite(own).all():
                raise InputError(f"initial.{name} is not finite everywhere. Check its expression.")
            if (least := own.min()) < -1e-15 * own.max():
                raise InputError(
                    f"initial.{name} falls to {least:.4g}, and a number of people cannot be "
                    "negative. Lower what is subtracted, or spread it more widely."
                )
        return state.reshape(nodes, -1)

    def at_nodes(self, value: Value) -> Floats:
        """A value at the sites, as (nodes, groups) or, if all groups share it, (nodes, 1)."""
        return np.transpose([self.values.space.sites.to_nodes(row) for row in np.atleast_2d(value)])

    def people_by_group(self) -> Floats:
        """Their density, as (groups, nodes)."""
        counted = np.isin(list(self.initial), self.people)
        return self.state().reshape(-1, self.values.groups.count, len(counted)).T[counted].sum(0)

    def living(self) -> Floats:
        return self.people_by_group().sum(axis=0) if self.residents is None else self.residents

    @cached_property
    def residents(self) -> Floats | None:
        """The density that movement leaves at rest, or None for plain diffusion."""
        census, movement, space = self._census, self.values.study.model.movement, self.values.space
        if movement == "plain" or (census is None and not movement):
            return None
        return self.people_by_group().sum(axis=0) if census is None else census[space.order]

    def residents_by_group(self) -> Floats | None:
        if self.residents is None:
            return None
        if self._census is None:
            return self.people_by_group()
        own = self.values.by_group.population
        everyone = np.tile(self.residents, (self.values.groups.count, 1))
        return everyone if own is None else own[:, self.values.space.order] + 1e-14 * everyone

    @cached_property
    def _census(self) -> Floats | None:
        """The residents that the initial values follow, if they do."""
        domain, by_group = self.values.space.domain, self.values.by_group
        uses = self.scope.reach(self.initial.values()) - self.scope.definitions.keys()
        given = [*self.values.study.initial.values()]
        for value in [*filter(by_group.is_by_group, given)]:
            given += by_group.entries(value, "initial", 0)
        # A count with no place is laid out as the population is.
        counted = any(isinstance(value, Mapping) and value.keys() == {"people"} for value in given)
        if domain is None or not ("population" in uses or counted):
            return None
        if domain.population is None and (own := by_group.population) is not None:
            return np.maximum(own.sum(axis=0), 1e-14 * own.mean())
        return domain.population
