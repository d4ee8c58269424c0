"""The implicit part of a step: the factors of its matrices, and solves written into a script."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from femepi._base.arrays import Floats
from femepi._fem.movement import Movement
from femepi._fem.space import Space
from femepi._native import substitution
from femepi._native.factor import Factor
from femepi._native.packing import aligned
from femepi._native.script import Operand, Script


@dataclass(frozen=True)
class _Group:
    """Compartments that share a solve, and the scales before and after it."""

    columns: tuple[int, ...]
    factor: Factor
    scales: tuple[Floats, Floats]
    work: Floats


class Implicit:
    """The inverse of `diagonal` - `time` * movement, on states of `width` compartments."""

    def __init__(
        self,
        space: Space,
        movements: Sequence[Movement],
        width: int,
        time: float,
        diagonal: Floats | float = 1.0,
    ) -> None:
        packing = space.packing
        self._parts, self._width = packing.parts, width
        self._groups: list[_Group] = []
        for move in movements:
            density = move.density * np.ones(space.nodes)
            excess = packing.padded(space.mass * density * diagonal + time * move.leak, 1.0)
            factor = Factor.of(space.pattern, time * move.flux, excess, symmetric=move.symmetric)
            scales = (packing.padded(space.mass, 1.0), packing.padded(density, 1.0))
            for first in range(0, len(move.compartments), substitution.MOST_COLUMNS):
                columns = move.compartments[first : first + substitution.MOST_COLUMNS]
                work = aligned((len(factor.original), substitution.lanes_for(len(columns))))
                self._groups.append(_Group(columns, factor, scales, work))

    @property
    def nbytes(self) -> int:
        arrays = [array for group in self._groups for array in (group.work, *group.scales)]
        sides = [side for group in self._groups for side in group.factor.sides]
        arrays += [array for side in sides for array in vars(side).values()]
        return sum({id(array): array.nbytes for array in arrays}.values())

    def solve(self, script: Script, state: Operand, *, transposed: bool = False) -> None:
        """The parts go down, then the separators between them down and up, then the parts up."""
        *inner, separators = range(len(self._parts))

        def add(task: int, part: int, group: _Group, *, up: bool) -> None:
            factor, copies = group.factor, group.factor.copies
            side = factor.sides[-1 if up != transposed else 0]
            others = (copies[0], copies[part] if part == separators else copies[0])
            args: list[Operand | int] = [
                *(*self._parts[part].blocks, *copies[part : part + 2], *others),
                *(self._width, *group.columns, state, group.work, group.scales[up != transposed]),
                *(side.inverses, side.entries, side.start, side.rows, factor.original),
            ]
            half = substitution.upward if up else substitution.downward
            script.add(task, half(len(group.columns), side.entries.itemsize == 4), args)

        for part in inner:
            for group in self._groups:
                add(part, part, group, up=False)
        if inner and self._groups:
            script.barrier()
        for task, group in enumerate(self._groups):
            add(task if inner else 0, separators, group, up=False)
            add(task if inner else 0, separators, group, up=True)
        if inner and self._groups:
            script.barrier()
        for part in inner:
            for group in self._groups:
                add(part, part, group, up=True)


class Refillable(Implicit):
    """An inverse whose factors are replaced in place, so that its scripts still serve."""

    def __init__(self, space: Space, movements: Sequence[Movement], width: int) -> None:
        super().__init__(space, movements, width, 0.0)
        for factor in _factors(self._groups).values():
            factor.sides[:] = [side.roomy(space.pattern) for side in factor.sides]

    def fill(self, other: Implicit) -> None:
        """Take the factors of `other`, which has some of the same movements with other weights."""
        own = _factors(self._groups)
        for column, factor in _factors(other._groups).items():
            for side, new in zip(own[column].sides, factor.sides, strict=True):
                side.fill(new)


def _factors(groups: Sequence[_Group]) -> dict[int, Factor]:
    """Each factor once, under one of its compartments."""
    distinct = {id(group.factor): group for group in groups}
    return {group.columns[0]: group.factor for group in distinct.values()}


def resolvent(space: Space, move: Movement, exits: Floats) -> Callable[[Floats], Floats]:
    """The inverse of exits - movement, for the nodal values of one compartment."""
    values = space.packing.padded(np.zeros(space.nodes), 0.0)
    implicit = Implicit(space, [replace(move, compartments=(0,))], 1, 1.0, exits)
    implicit.solve(script := Script(space.nodes), values)

    def solve(given: Floats) -> Floats:
        values[: space.nodes] = given
        script.run(0, 1)
        return values[: space.nodes].copy()

    return solve
