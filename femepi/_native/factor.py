"""The direct solver for implicit steps. `jit/panels.py` describes the method and storage."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from femepi._base import memory
from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError
from femepi._native.compiler import native
from femepi._native.packing import Packing, aligned

# From this many nodes, memory bandwidth limits a solve, and symmetric factors are stored compactly.
COMPACT_FROM = 30_000
_DROPPED = 1e-8


def _columns(matrix: sparse.sparray, size: int) -> tuple[Ints, Ints, Floats]:
    """In compressed columns, with empty ones up to `size`. Routines read below the diagonal."""
    whole = matrix.tocsc()
    start = np.full(size + 1, whole.nnz, np.int32)
    start[: len(whole.indptr)] = whole.indptr
    return start, whole.indices.astype(np.int32, copy=False), whole.data


@dataclass(frozen=True)
class Pattern:
    """Where the factor of any matrix on one mesh has entries.

    Part p has the panels from `cuts[p]`, and the rows of the work array from `copies[p]`: a spare
    one, then a copy of each separator row that it touches. `original` is the node of each row.
    """

    start: Ints
    rows: Ints
    cuts: Ints
    copies: list[int]
    original: Ints

    @classmethod
    def of(cls, adjacency: sparse.sparray, packing: Packing) -> "Pattern":
        panels = 2 * packing.blocks
        edge_start, edge_row, _ = _columns(adjacency, 4 * panels)
        start = np.zeros(panels + 1, np.int64)
        room = 100 * panels
        while True:
            rows = np.empty(room, np.int32)
            scratch = [np.full(size, -1, np.int32) for size in (4 * panels, panels, panels)]
            analyse = native("panels", "analyse")
            if not analyse(panels, room, edge_start, edge_row, start, rows, *scratch):
                break
            room *= 2
        rows = rows[: start[-1]].copy()
        found = sparse.csc_array((np.ones(len(rows), bool), rows, start), (4 * panels, panels))
        found.sort_indices()
        rows = found.indices.astype(np.int32, copy=False)
        cuts = np.array([*(2 * part.blocks[0] for part in packing.parts), panels], np.int64)
        original = [np.arange(4 * panels)]
        for first, last in pairwise(cuts):
            touched = rows[start[first] : start[last]]
            # The spare row holds zero, so it may pass for a copy of any separator row.
            original.append(np.append(4 * cuts[-2], np.unique(touched[touched >= 4 * last])))
        copies = np.cumsum([len(nodes) for nodes in original]).tolist()
        return cls(start, rows, cuts, copies, np.concatenate(original).astype(np.int32))


@dataclass(frozen=True)
class Side:
    """A triangle of the block factorisation [I 0; -G I] [C⁻¹ 0; 0 S] [I -H; 0 I], panel by panel.

    Panel p has an even number of `rows`, from `start[p]`, with four `entries` of G or H in each,
    and its C in `inverses`. With C inverted, no row of a solve waits for the one before.
    """

    start: Ints
    rows: Ints
    entries: Floats
    inverses: Floats

    @classmethod
    def of(
        cls, pattern: Pattern, own: Floats, other: Floats, excess: Floats, compact: bool
    ) -> "Side":
        panels, room = len(pattern.start) - 1, len(pattern.rows)
        entries = aligned((2 * room,)).view(np.float32) if compact else aligned((4 * room,))
        start, rows = np.zeros(panels + 1, np.int64), np.empty(room, np.int32)
        inverses, copies = aligned((panels, 16)), np.array(pattern.copies, np.int64)
        native("panels", "pack")(
            *(len(copies) - 1, pattern.cuts, pattern.original, copies, np.empty(4 * panels, "i4")),
            *(pattern.start, pattern.rows, own, other, excess, excess.copy(), np.empty(36)),
            *(start, rows, inverses, entries),
            reals=[_DROPPED * compact],
        )
        return cls(start, rows[: start[-1]], entries[: 4 * start[-1]], inverses)

    @classmethod
    def joined(cls, pattern: Pattern, sides: Sequence["Side"]) -> "Side":
        """Several matrices' sides on all their rows, taking turns by pairs of rows."""
        first = sides[0]
        start, rows, entries = first.start, first.rows, [side.entries for side in sides]
        if not all(np.array_equal(side.rows, rows) for side in sides):
            start, rows, entries = _on_common_rows(pattern, sides)
        return cls(start, rows, interleaved(entries), interleaved([s.inverses for s in sides]))

    def roomy(self, pattern: Pattern) -> "Side":
        """An empty side like this one, which `fill` can make any other of the same precision."""
        room = len(pattern.rows)
        entries = aligned((4 * room * self.entries.itemsize // 8,)).view(self.entries.dtype)
        return Side(
            self.start.copy(), np.zeros(room, np.int32), entries, aligned(self.inverses.shape)
        )

    def fill(self, other: "Side") -> None:
        for name, array in vars(other).items():
            getattr(self, name)[: len(array)] = array


def interleaved(arrays: Sequence[Floats]) -> Floats:
    """Eight values of each array in turn."""
    whole = aligned((len(arrays) * arrays[0].nbytes // 8,)).view(arrays[0].dtype)
    np.stack([a.reshape(-1, 8) for a in arrays], axis=1, out=whole.reshape(-1, len(arrays), 8))
    return whole


def _on_common_rows(pattern: Pattern, sides: Sequence[Side]) -> tuple[Ints, Ints, list[Floats]]:
    """Thinned factors keep different rows. Each gets zeros in those that it had dropped."""
    shape = (len(pattern.start) - 1, len(pattern.original))
    spare = np.zeros(shape[1], bool)
    spare[pattern.copies[:-1]] = True
    real = [~spare[side.rows] for side in sides]
    marks = sparse.csr_array(shape, dtype=np.uint8)
    for k, (side, own) in enumerate(zip(sides, real, strict=True)):
        before = np.append(0, np.cumsum(own))[side.start]
        marks += sparse.csr_array(
            (np.full(before[-1], 1 << k, "u1"), side.rows[own], before), shape
        )
    marks.sort_indices()
    counts = np.diff(marks.indptr)
    start = np.append(0, np.cumsum(counts + counts % 2))
    places = np.arange(marks.nnz) + np.repeat(start[:-1] - marks.indptr[:-1], counts)
    rows = np.repeat(np.array(pattern.copies[:-1], np.int32), np.diff(start[pattern.cuts]))
    rows[places] = marks.indices
    entries = [np.zeros((len(rows), 4), side.entries.dtype) for side in sides]
    for k, (side, own) in enumerate(zip(sides, real, strict=True)):
        entries[k][places[marks.data & (1 << k) > 0]] = side.entries.reshape(-1, 4)[own]
    return start, rows, entries


@dataclass(frozen=True)
class Factor:
    """The factors of diag(excess + column sums of coupling) - coupling."""

    sides: list[Side]  # lower and upper, or one for both when the matrix is symmetric
    copies: list[int]
    original: Ints

    @classmethod
    def of(
        cls,
        pattern: Pattern,
        coupling: sparse.sparray,
        excess: Floats,
        *,
        symmetric: bool,
        hasty: bool = False,
    ) -> "Factor":
        """A `hasty` factor, if it is symmetric, drops its small entries as soon as they arise."""
        panels = len(pattern.start) - 1
        size = 4 * panels
        triangles = [coupling] if symmetric else [coupling, coupling.T]
        memory.require(
            60 * len(pattern.rows) * len(triangles),
            f"factorising a mesh of {len(excess):,} nodes",
            "Raise domain.size.",
        )
        sides = [(aligned((len(pattern.rows), 4)), *_columns(t, size)) for t in triangles]
        thinnable = symmetric and bool(excess.min() > 0)
        compact = thinnable and size >= COMPACT_FROM
        kept = replace(
            pattern, start=np.zeros_like(pattern.start), rows=np.empty_like(pattern.rows)
        )
        failed = native("panels", "factorise")(
            panels,
            len(sides),
            pattern.start,
            pattern.rows,
            kept.start,
            kept.rows,
            excess.copy(),
            np.empty(size),
            np.empty(size, np.int64),
            np.empty(panels, np.int64),
            np.full(panels, -1, np.int32),
            np.empty(panels, np.int32),
            np.empty(16),
            np.full(size, -1, np.int32),
            *(array for side in sides for array in side),
            reals=[_DROPPED * (thinnable and hasty)],
        )
        if failed:
            raise InputError(
                "the movement operator makes the implicit step singular. "
                "Move any growth from the bilinear form into the flows, or lower time.step."
            )
        pairs = zip(sides, sides[::-1], strict=True)
        packed = [Side.of(kept, own[0], other[0], excess, compact) for own, other in pairs]
        return cls(packed, pattern.copies, pattern.original)
