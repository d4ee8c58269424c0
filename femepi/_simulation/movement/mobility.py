"""A study's diffusion, as operators for the engine."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import sympy

from femepi._base.arrays import Floats
from femepi._base.errors import InputError, located
from femepi._fem.movement import Movement
from femepi._model.scope import Scope
from femepi._simulation.values import Values


class Mobility:
    def __init__(
        self,
        values: Values,
        scope: Scope,
        diffusion: Mapping[str, Any],
        compartments: Sequence[str],
        free: Collection[str],
        residents: Floats | None,
    ) -> None:
        self.space, self.residents = values.space, residents
        self._compartments, self._free = compartments, set(free)
        # Compartments that move alike share one factorisation.
        self._groups: dict[Any, list[int]] = {}
        expressions = [v for v in diffusion.values() if isinstance(v, sympy.Expr)]
        self._needs = scope.reach(expressions)
        data = values.at_cells(self._needs) if self.space.domain else {}
        self._scope = Scope(scope.definitions, data)
        for name, value in diffusion.items():
            alike = (key for key in self._groups if self._alike(key, value))
            self._groups.setdefault(next(alike, value), []).append(compartments.index(name))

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

    def _alike(self, a: Any, b: Any) -> bool:
        if not (isinstance(a, sympy.Expr) and isinstance(b, sympy.Expr)):
            return a is b
        if self._scope.reach([a, b]) & self._free:
            return a == b
        return np.array_equal(self._scope.evaluate(a), self._scope.evaluate(b))

    def _build(self, changes: Mapping[str, float] | None) -> tuple[Movement, ...]:
        built = []
        for value, members in self._groups.items():
            key = f"diffusion.{self._compartments[members[0]]}"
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
            free = self._scope.reach([value]) & self._free
            if self.space.domain and (np.any(coefficient) or free):
                built.append(
                    Movement.diffusion(self.space, tuple(members), coefficient, self.residents)
                )
        return tuple(built)
