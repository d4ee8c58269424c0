"""The linear maps behind operators. Each acts on NumPy arrays, and in a script with its transpose.

In a script, arrays at the nodes or sites are (directions, blocks or packets, groups, operands,
lanes), and arrays by zone are (patches, columns).
"""

from collections.abc import Callable
from functools import cache, cached_property, lru_cache
from itertools import pairwise

import numpy as np
from scipy import sparse

from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError
from femepi._fem.implicit import Implicit
from femepi._fem.movement import Movement
from femepi._fem.space import Space
from femepi._model.functions import Value
from femepi._model.operators import NEARBY, NODES, OVERALL, SITES, TOTAL, ZONES
from femepi._native import products
from femepi._native.packing import aligned
from femepi._native.script import Operand, Script

_DENSE_FROM = 0.1  # the share of entries from which a dense product is the faster
_TASK_ENTRIES, _MOST_TASKS = 50_000, 8  # threads share a dense product in pieces at least this big


def standard_maps(space: Space, groups: int) -> dict[str, "Mixing | Exchange | Smoothings"]:
    """The maps that need nothing from a study, by their names in a scope's data."""
    return {
        NEARBY: Smoothings(space),
        OVERALL: Exchange(space, np.zeros(space.sites.zones, int), np.ones((1, 1))),
        TOTAL: Mixing(np.ones((groups, groups))),
    }


class Mixing:
    """A matrix that acts along the groups, at each site."""

    layout = SITES

    def __init__(self, matrix: Floats) -> None:
        self.matrix = np.asarray(matrix, float)

    def __call__(self, values: Value) -> Value:
        if np.shape(values)[-2:-1] == (len(self.matrix),):
            return self.matrix @ values
        sums = self.matrix.sum(axis=1, keepdims=True)
        return values * (sums if len(sums) > 1 else sums.item())

    def at(self) -> "Mixing":
        return self

    def add(
        self, script: Script, space: Space, source: Floats, target: Operand, *, transposed: bool
    ) -> None:
        assert isinstance(target, np.ndarray)
        packing, (reach, entries) = space.packing, self._bands[transposed]
        for task, part in enumerate(packing.parts):
            span = packing.packet_start[list(part.blocks)].tolist()
            for given, found in zip(source, target, strict=True):
                args = [*span, *source.shape[2:4], len(reach), reach, entries, given, found]
                script.add(task, products.group_product(packing.lanes), args)

    @cached_property
    def _bands(self) -> list[tuple[Ints, Floats]]:
        found: list[tuple[Ints, Floats]] = []
        for matrix in (self.matrix, self.matrix.T):
            entries = _in_panels(matrix, products.GROUPS_AT_ONCE)
            used = np.abs(entries).sum(axis=2) > 0
            reach = [used.argmax(axis=1), len(matrix) - used[:, ::-1].argmax(axis=1)]
            found.append((np.ascontiguousarray(np.transpose(reach), np.int32), entries))
        return found


class Exchange:
    """Integrals over pools of zones, times diag(after) @ matrix @ diag(before), given to each pool.

    A zone whose pool is negative gives and receives nothing.
    """

    layout = ZONES

    def __init__(
        self,
        space: Space,
        pool_of_zone: Ints,
        matrix: "Floats | PoolMatrix",
        *,
        before: Floats | float = 1.0,
        after: Floats | float = 1.0,
        turned: bool = False,
    ) -> None:
        """If `turned`, the matrix acts as its transpose."""
        self._space, self._pool_of_zone, self._turned = space, pool_of_zone, turned
        self._matrix = matrix if isinstance(matrix, PoolMatrix) else PoolMatrix(matrix)
        self._scales = [np.broadcast_to(scale, self._matrix.size) for scale in (before, after)]

    def __call__(self, values: Value) -> Value:
        sites, (before, after) = self._space.sites, self._scales
        pools = self._pool_of_zone[sites.zone]
        matrix = self._matrix.entries.T if self._turned else self._matrix.entries

        def exchanged(row: Floats) -> Floats:
            sums = np.bincount(pools + 1, sites.weight * row, len(before) + 1)[1:]
            return np.append(after * (matrix @ (before * sums)), 0.0)[pools]

        found = _each_row(exchanged, values)
        # One value for the whole domain is a constant, and may stand where no field can.
        if len(before) == 1 and pools.min() == 0:
            return found[0] if found.ndim == 1 else found[:, :1]
        return found

    def at(self) -> "Exchange":
        return self

    def add(
        self, script: Script, space: Space, source: Floats, target: Operand, *, transposed: bool
    ) -> None:
        gather, spread = self._ends[transposed]
        gathered = np.zeros((self._matrix.size, source.shape[1]))
        script.barrier()
        _add_sparse(script, gather, source, gathered)
        mixed = self._matrix.add(script, gathered, transposed=transposed != self._turned)
        _add_sparse(script, spread, mixed, target)
        script.barrier()

    @cached_property
    def _ends(self) -> list[tuple[sparse.csr_array, sparse.csr_array]]:
        """From patches to pools and back, for the map and for its transpose."""
        pools = self._pool_of_zone[self._space.packing.patch_zone]
        (patches,) = np.nonzero(pools >= 0)
        shape, places = (self._matrix.size, len(pools)), (pools[patches], patches)
        before, after = (sparse.csr_array((s[places[0]], places), shape) for s in self._scales)
        return [(before, after.T.tocsr()), (after, before.T.tocsr())]


class PoolMatrix:
    """A square matrix, stored in whichever way multiplies fastest. No entry is changed."""

    def __init__(self, entries: Floats) -> None:
        self.entries, self.size = entries, len(entries)
        self._dense = self.size >= 16 and np.count_nonzero(entries) > _DENSE_FROM * entries.size
        self._symmetric = np.array_equal(entries, entries.T)
        self._stored = cache(self._store)

    def add(self, script: Script, source: Floats, *, transposed: bool) -> Floats:
        """The array that will hold the product with (pools, columns), or with the transpose."""
        columns = source.shape[1]
        rows = products.panel_height(columns)
        stored = self._stored(transposed and not self._symmetric, rows)
        if not self._dense:
            _add_sparse(script, stored, source, target := np.zeros_like(source))
            return target
        target = aligned((columns, len(stored) * rows))
        tasks = int(np.clip(stored.size // _TASK_ENTRIES, 1, _MOST_TASKS))
        spans = pairwise(np.linspace(0, len(stored), tasks + 1).round().astype(int).tolist())
        if tasks > 1:
            script.barrier()
        for task, span in enumerate(spans):
            for first in range(0, columns, products.MOST_COLUMNS):
                count = min(products.MOST_COLUMNS, columns - first)
                sizes = [*span, self.size, first, columns, target.shape[1]]
                routine = products.dense_product(count, rows, stored.itemsize == 4)
                script.add(task, routine, [*sizes, stored, source, target])
        if tasks > 1:
            script.barrier()
        return target.T

    def _store(self, transposed: bool, rows: int) -> Floats | sparse.csr_array:
        matrix = self.entries.T if transposed else self.entries
        if not self._dense:
            return sparse.csr_array(matrix)
        panels = _in_panels(matrix, rows)
        # A large product waits for memory, so it takes half the time in single precision.
        with np.errstate(over="ignore"):
            return single if np.array_equal(single := panels.astype(np.float32), panels) else panels


class Smoothings:
    """`nearby`, for any length."""

    layout = NODES

    def __init__(self, space: Space) -> None:
        self._of = lru_cache(maxsize=8)(lambda lengths: Smoothing(space, lengths))

    def __call__(self, values: Value, length: Value) -> Value:
        return self.at(length)(values)

    def at(self, length: Value) -> "Smoothing":
        if np.ndim(length) and np.ptp(length, axis=-1).any():
            raise InputError(
                "the length in nearby must be the same everywhere. Use a number or a parameter, "
                "or weigh two fixed lengths: a*nearby(I, 2) + (1 - a)*nearby(I, 20)."
            )
        lengths = np.atleast_2d(length)[:, 0]
        if not (np.isfinite(lengths) & (lengths >= 0)).all():
            raise InputError(f"the length in nearby must be 0 km or more, not {lengths.min():g}.")
        return self._of(tuple(lengths.tolist()))


class Smoothing:
    """The z for which ∫ z v + L² ∇z·∇v = ∫ e v: an implicit step of diffusion, of length L².

    There is one length, or one for each group.
    """

    def __init__(self, space: Space, lengths: tuple[float, ...]) -> None:
        self._space, self._lengths = space, lengths
        self._solver = cache(self._factorise)
        self._scripts: dict[int, tuple[Script, Floats]] = {}

    def __call__(self, values: Value) -> Value:
        space, packing = self._space, self._space.packing
        if space.domain is None or np.shape(values)[-1:] in ((), (1,)):
            return values
        nodal = np.atleast_2d(_each_row(space.sites.to_nodes, values))
        rows = max(len(nodal), len(self._lengths))
        if rows not in self._scripts:
            held = aligned((packing.blocks * packing.lanes * rows,))
            self._solver(rows, 1).solve(script := Script(held.size), held)
            self._scripts[rows] = script, held
        script, held = self._scripts[rows]
        held[:] = packing.packed(np.broadcast_to(nodal.T, (space.nodes, rows)))
        script.run(0, 1)
        found = packing.unpacked(held).T[:, space.sites.node]
        return found if rows > 1 or np.ndim(values) == 2 else found[0]

    def add(
        self, script: Script, space: Space, source: Floats, target: Operand, *, transposed: bool
    ) -> None:
        """In place: the source is the target."""
        for state in source if space.domain else ():
            self._solver(*source.shape[2:4]).solve(script, state, transposed=transposed)

    def _factorise(self, groups: int, count: int) -> Implicit:
        lengths = np.repeat(np.broadcast_to(self._lengths, groups), count)
        moves = [
            Movement.diffusion(
                self._space, tuple(np.flatnonzero(lengths == length).tolist()), length**2, None
            )
            for length in np.unique(lengths[lengths > 0])
        ]
        return Implicit(self._space, moves, groups * count, 1.0)


Map = Mixing | Exchange | Smoothing


def _each_row(function: Callable[[Floats], Floats], values: Value) -> Floats:
    rows = np.asarray(values)
    return np.array(list(map(function, rows))) if rows.ndim == 2 else function(rows)


def _in_panels(matrix: Floats, height: int) -> Floats:
    """As (panels, columns, `height` rows)."""
    padded = np.pad(matrix, [(0, -len(matrix) % height), (0, 0)])
    panels = aligned((len(padded) // height, matrix.shape[1], height))
    panels[:] = padded.reshape(-1, height, matrix.shape[1]).swapaxes(1, 2)
    return panels


def _add_sparse(script: Script, matrix: sparse.csr_array, source: Floats, target: Operand) -> None:
    """The source may be stored row by row, or column by column."""
    indices = [array.astype(np.int32, copy=False) for array in (matrix.indptr, matrix.indices)]
    strides = [stride // 8 for stride in source.strides]
    held = source if source.flags.c_contiguous else source.T
    args = [0, matrix.shape[0], source.shape[1], *strides, *indices, matrix.data, held, target]
    script.add(0, products.sparse_product(False), args)
