"""A study's diffusion and travel, as operators for the engine."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy

from femepi._base.arrays import Floats
from femepi._base.errors import InputError, located
from femepi._model.scope import Scope
from femepi._solver.movement import Coupling, Movement
from femepi._study.travel import Travel, travel_of

if TYPE_CHECKING:
    from femepi._study.problem import Problem


def _follows_census(value: Any) -> bool:
    """Whether this is a count that is laid out as the population is, and not at one place."""
    return isinstance(value, Mapping) and value.keys() == {"people"}


class Mobility:
    def __init__(self, problem: "Problem") -> None:
        self.problem, self.space = problem, problem.space
        # Compartments that move alike share one factorisation.
        self._groups: dict[Any, list[int]] = {}
        expressions = [v for v in problem.diffusion.values() if isinstance(v, sympy.Expr)]
        self._needs = problem.scope.reach(expressions)
        data = problem.values.at_cells(self._needs) if self.space.domain else {}
        self._scope = Scope(problem.scope.definitions, data)
        for name, value in problem.diffusion.items():
            alike = (key for key in self._groups if self._alike(key, value))
            self._groups.setdefault(next(alike, value), []).append(problem.compartments.index(name))

    @cached_property
    def residents(self) -> Floats | None:
        """The density that movement leaves at rest, or None for plain diffusion."""
        problem, domain = self.problem, self.space.domain
        uses = problem.start.reach(problem.initial.values()) - problem.start.definitions.keys()
        counted = any(map(_follows_census, problem.study.initial.values()))
        census = domain.population if domain and ("population" in uses or counted) else None
        if problem.model.movement == "plain" or (census is None and not problem.model.movement):
            return None
        return self._people() if census is None else census[self.space.order]

    @cached_property
    def journeys(self) -> Travel | None:
        problem, residents = self.problem, self.residents
        if problem.study.travel is None:
            return None
        names, people = problem.compartments, problem.model._people
        moving = {names[k] for movement in self._usual for k in movement.compartments}
        return travel_of(
            problem.study.travel,
            self.space,
            self._people() if residents is None else residents,
            compartments=problem.compartments,
            mobile=[name for name in people if name in moving] or list(people),
            folder=problem.study.folder,
        )

    @cached_property
    def travel(self) -> Coupling | None:
        return self.journeys.coupling(self.problem.compartments) if self.journeys else None

    def movements(self, changes: Mapping[str, float] | None = None) -> tuple[Movement, ...]:
        """The same tuple each time, unless `changes` bear on the diffusion."""
        return self._build(changes) if changes and changes.keys() & self._needs else self._usual

    def slopes(self, name: str, changes: Mapping[str, float]) -> tuple[Movement, ...]:
        """The derivative of `movements` in the parameter `name`."""
        return tuple(
            Movement.diffusion_slope(
                self.space,
                tuple(members),
                self._scope.evaluate(value, changes),
                self._scope.slope(value, name, changes),
                self.residents,
            )
            for value, members in self._groups.items()
            if self.space.domain and isinstance(value, sympy.Expr)
            if name in self._scope.reach([value])
        )

    @cached_property
    def _usual(self) -> tuple[Movement, ...]:
        return self._build(None)

    def _people(self) -> Floats:
        problem = self.problem
        counted = np.isin(problem.compartments, problem.model._people)
        return problem.initial_state()[:, counted].sum(axis=1)

    def _alike(self, a: Any, b: Any) -> bool:
        if not (isinstance(a, sympy.Expr) and isinstance(b, sympy.Expr)):
            return a is b
        if self._scope.reach([a, b]) & set(self.problem.free):
            return a == b
        return np.array_equal(self._scope.evaluate(a), self._scope.evaluate(b))

    def _build(self, changes: Mapping[str, float] | None) -> tuple[Movement, ...]:
        built = []
        for value, members in self._groups.items():
            key = f"diffusion.{self.problem.compartments[members[0]]}"
            if not isinstance(value, sympy.Expr):
                if self.space.domain:
                    with located(key):
                        built.append(Movement.of_form(self.space, tuple(members), value))
                continue
            coefficient = self._scope.evaluate(value, changes)
            if not np.isfinite(coefficient).all():
                raise InputError(f"{key} is not finite everywhere. Check its expression.")
            if np.min(coefficient) < 0:
                raise InputError(
                    f"{key} is negative ({np.min(coefficient):g}). Give a diffusion coefficient "
                    "of zero or more, or leave it out for a compartment that does not move."
                )
            free = self._scope.reach([value]) & set(self.problem.free)
            if self.space.domain and (np.any(coefficient) or free):
                built.append(
                    Movement.diffusion(self.space, tuple(members), coefficient, self.residents)
                )
        return tuple(built)
