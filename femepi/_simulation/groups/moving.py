"""Movement by group. Groups that move alike share their operators, and so their factors."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from femepi._base.arrays import Floats
from femepi._fem.movement import Movement
from femepi._simulation.movement.mobility import Mobility

# For the group with this number, its residents, and the compartments to be moved.
Builder = Callable[[int, Floats | None, Collection[str]], Mobility]


class GroupMobility:
    """As a `Mobility`, for a state that has the `compartments` in each group.

    Args:
        data: The arrays by group on which movement depends.
        residents: Each group's density at rest, or None for plain diffusion.
        common: The compartments that exist once, and so move alike in every group.
    """

    def __init__(
        self,
        build: Builder,
        count: int,
        data: Sequence[Floats],
        residents: Floats | None,
        compartments: Sequence[str],
        common: Collection[str],
    ) -> None:
        self._width, self.residents = len(compartments), residents
        if residents is not None:
            # Only the shape of a density matters to movement.
            scale = np.maximum(residents.max(axis=1, keepdims=True), 1e-300)
            data = [*data, np.log(np.maximum(residents / scale, 1e-300))]
        alike: dict[int, list[int]] = {}
        for group in range(count):
            same = (k for k in alike if all(_close(rows[k], rows[group]) for rows in data))
            alike.setdefault(next(same, group), []).append(group)
        people = [name for name in compartments if name not in common]
        self._parts = [
            (build(first, None if residents is None else residents[first], people), members)
            for first, members in alike.items()
        ]
        if common:
            everyone = None if residents is None else residents.sum(axis=0)
            self._parts.append((build(0, everyone, common), [*range(count)]))
        self.needs = set().union(*(part.needs for part, _ in self._parts))

    def movements(self, changes: Mapping[str, float] | None = None) -> tuple[Movement, ...]:
        """The same tuple each time, unless `changes` bear on the movement."""
        if not (changes and changes.keys() & self.needs):
            return self._usual
        return self._widened([part.movements(changes) for part, _ in self._parts])

    def slopes(self, name: str, changes: Mapping[str, float]) -> tuple[Movement, ...]:
        return self._widened([part.slopes(name, changes) for part, _ in self._parts])

    @cached_property
    def _usual(self) -> tuple[Movement, ...]:
        return self._widened([part.movements() for part, _ in self._parts])

    def _widened(self, found: Sequence[Sequence[Movement]]) -> tuple[Movement, ...]:
        return tuple(
            replace(
                move,
                compartments=tuple(g * self._width + k for g in groups for k in move.compartments),
            )
            for own, (_, groups) in zip(found, self._parts, strict=True)
            for move in own
        )


def _close(a: Floats, b: Floats) -> bool:
    return bool(np.allclose(a, b, rtol=1e-12, atol=1e-12 * np.abs(a).max()))
