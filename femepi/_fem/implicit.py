"""The implicit part of a step: the factors of its matrices, and solves written into a script."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from femepi._base.arrays import Floats, Ints
from femepi._fem.movement import Movement
from femepi._fem.space import Elimination, Space
from femepi._native import products, substitution
from femepi._native.factor import Factor, Pattern, Side, interleaved
from femepi._native.packing import Packing, aligned
from femepi._native.script import Operand, Script

_SHARED_LANES = 4


@dataclass(frozen=True)
class _Detour:
    """A copy of some compartments in an order of their own, and each entry's place in the two."""

    packing: Packing
    state: Floats
    own: Ints
    whole: Ints

    @classmethod
    def of(cls, space: Space, other: Elimination, columns: Sequence[int], width: int) -> "_Detour":
        slots = space.packing.blocks * space.packing.lanes
        whole = space.packing.unpacked(np.arange(slots * width))[other.order][:, columns]
        own = other.packing.unpacked(np.arange(slots * len(columns)))
        by_place = np.argsort(whole, axis=None)
        places = (array.ravel()[by_place].astype(np.int32) for array in (own, whole))
        return cls(other.packing, aligned((slots * len(columns),)), *places)


@dataclass(frozen=True)
class _Group:
    """Compartments that share a solve, and the scales before and after it."""

    columns: tuple[int, ...]
    owners: tuple[int, ...]  # each one's matrix, in a factor that joins several
    factor: Factor
    pattern: Pattern
    scales: tuple[Floats, Floats]
    work: Floats
    detour: _Detour | None

    @property
    def kind(self) -> tuple[object, ...]:
        return id(self.pattern), len(self.factor.sides), self.factor.sides[0].entries.dtype

    @classmethod
    def joined(cls, groups: Sequence["_Group"]) -> "_Group":
        first = groups[0]
        if len(groups) == 1:
            return first
        columns = tuple(column for group in groups for column in group.columns)
        owners = tuple(k for k, group in enumerate(groups) for _ in group.columns)
        sides = zip(*(group.factor.sides for group in groups), strict=True)
        factor = replace(first.factor, sides=[Side.joined(first.pattern, own) for own in sides])
        before, after = (interleaved([group.scales[k] for group in groups]) for k in (0, 1))
        work = aligned((len(first.work), substitution.lanes_for(len(columns))))
        return cls(columns, owners, factor, first.pattern, (before, after), work, None)


class Implicit:
    """The inverse of `diagonal` - `time` * movement, on states of `width` compartments."""

    def __init__(
        self,
        space: Space,
        movements: Sequence[Movement],
        width: int,
        time: float,
        diagonal: Floats | float = 1.0,
        *,
        hasty: bool = False,
        joining: bool = True,
    ) -> None:
        self._packing, self._width = space.packing, width
        self._groups: list[_Group] = []
        for move in movements:
            density = move.density * np.ones(space.nodes)
            mass = space.mass + move.reservoirs(space.mass, time)
            nodal = [mass * density * diagonal + time * move.leak, mass, density]
            flux, other = time * move.flux, space.elimination(move.flux) if move.wide else None
            if other is not None:
                flux, nodal = flux[other.order][:, other.order], [v[other.order] for v in nodal]
            pattern = (other or space).pattern
            excess, before, after = (space.packing.padded(values, 1.0) for values in nodal)
            factor = Factor.of(pattern, flux, excess, symmetric=move.symmetric, hasty=hasty)
            for first in range(0, len(move.compartments), substitution.MOST_COLUMNS):
                columns = move.compartments[first : first + substitution.MOST_COLUMNS]
                work = aligned((len(factor.original), substitution.lanes_for(len(columns))))
                detour = _Detour.of(space, other, columns, width) if other else None
                scales, owners = (before, after), (0,) * len(columns)
                self._groups.append(_Group(columns, owners, factor, pattern, scales, work, detour))
        if joining:
            self._groups = _in_shared_passes(self._groups)

    @property
    def nbytes(self) -> int:
        arrays = [array for group in self._groups for array in (group.work, *group.scales)]
        sides = [side for group in self._groups for side in group.factor.sides]
        arrays += [array for side in sides for array in vars(side).values()]
        return sum({id(array): array.nbytes for array in arrays}.values())

    def solve(self, script: Script, state: Operand, *, transposed: bool = False) -> None:
        if direct := [group for group in self._groups if group.detour is None]:
            _substitute(script, self._packing, direct, state, self._width, transposed)
        for group in self._groups:
            if detour := group.detour:
                count = len(group.columns)
                self._copy(script, detour, [detour.own, detour.whole, detour.state, state])
                script.barrier()
                own = replace(group, columns=tuple(range(count)))
                _substitute(script, detour.packing, [own], detour.state, count, transposed)
                script.barrier()
                self._copy(script, detour, [detour.whole, detour.own, state, detour.state])

    def _copy(self, script: Script, detour: _Detour, arrays: list[Operand]) -> None:
        """Each part moves the entries of its own nodes, and so needs to wait for no other."""
        block = self._packing.lanes * self._width
        for task, part in enumerate(self._packing.parts):
            span = np.searchsorted(detour.whole, np.multiply(part.blocks, block)).tolist()
            script.add(task, products.placing(True), [*span, *arrays])


def _in_shared_passes(groups: Sequence[_Group]) -> list[_Group]:
    """A pass over a factor costs about the same for one compartment as for four."""
    passes: list[list[_Group]] = []
    for group in sorted(groups, key=lambda group: -len(group.columns)):
        for others in passes:
            room = _SHARED_LANES - sum(len(other.columns) for other in others)
            if len(group.columns) <= room and group.kind == others[0].kind and not group.detour:
                others.append(group)
                break
        else:
            passes.append([group])
    return list(map(_Group.joined, passes))


def _substitute(
    script: Script,
    packing: Packing,
    groups: Sequence[_Group],
    state: Operand,
    width: int,
    transposed: bool,
) -> None:
    """The parts go down, then the separators between them down and up, then the parts up."""
    *inner, separators = range(len(packing.parts))

    def add(task: int, part: int, group: _Group, *, up: bool) -> None:
        factor, copies = group.factor, group.factor.copies
        side = factor.sides[-1 if up != transposed else 0]
        others = (copies[0], copies[part] if part == separators else copies[0])
        args: list[Operand | int] = [
            *(*packing.parts[part].blocks, *copies[part : part + 2], *others),
            *(width, *group.columns, state, group.work, group.scales[up != transposed]),
            *(side.inverses, side.entries, side.start, side.rows, factor.original),
        ]
        half = substitution.upward if up else substitution.downward
        script.add(task, half(group.owners, side.entries.itemsize == 4), args)

    for part in inner:
        for group in groups:
            add(part, part, group, up=False)
    script.barrier()
    for task, group in enumerate(groups):
        add(task if inner else 0, separators, group, up=False)
        add(task if inner else 0, separators, group, up=True)
    script.barrier()
    for part in inner:
        for group in groups:
            add(part, part, group, up=True)


class Refillable(Implicit):
    """An inverse whose factors are replaced in place, so that its scripts still serve."""

    def __init__(self, space: Space, movements: Sequence[Movement], width: int) -> None:
        super().__init__(space, movements, width, 0.0, joining=False)
        for group in _distinct(self._groups).values():
            group.factor.sides[:] = [side.roomy(group.pattern) for side in group.factor.sides]

    def fill(self, other: Implicit) -> None:
        """Take the factors of `other`, which has some of the same movements with other weights."""
        own = _distinct(self._groups)
        for column, group in _distinct(other._groups).items():
            for side, new in zip(own[column].factor.sides, group.factor.sides, strict=True):
                side.fill(new)
            own[column].scales[0][:] = group.scales[0]  # the fixed nodes' mass follows the step


def _distinct(groups: Sequence[_Group]) -> dict[int, _Group]:
    """One group for each factor, under one of its compartments."""
    distinct = {id(group.factor): group for group in groups}
    return {group.columns[0]: group for group in distinct.values()}


def resolvent(space: Space, move: Movement, exits: Floats) -> Callable[[Floats], Floats]:
    """The inverse of exits - movement, for the nodal values of one compartment."""
    values = space.packing.padded(np.zeros(space.nodes), 0.0)
    implicit = Implicit(
        space, [replace(move.absorbing(space.mass), compartments=(0,))], 1, 1.0, exits
    )
    implicit.solve(script := Script(space.nodes), values)

    def solve(given: Floats) -> Floats:
        values[: space.nodes] = given
        script.run(0, 1)
        return values[: space.nodes].copy()

    return solve
