"""The direct solver for implicit steps. `native/panels.py` describes the method and storage."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from femepi._base import memory
from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError
from femepi._solver.compiler import native


def aligned(shape: tuple[int, ...]) -> Floats:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = int(np.prod(shape))
    spare = np.zeros(size + 8)
    skip = -spare.ctypes.data % 64 // 8
    return spare[skip : skip + size].reshape(shape)


def _below_diagonal(matrix: sparse.sparray, size: int) -> tuple[Ints, Ints, Floats]:
    lower = sparse.tril(matrix, -1, format="csc")
    lower.resize((size, size))
    return lower.indptr.astype(np.int32), lower.indices.astype(np.int32), lower.data


@dataclass(frozen=True)
class Pattern:
    """Where the factor of any matrix on one mesh has entries."""

    start: Ints
    rows: Ints

    @classmethod
    def of(cls, adjacency: sparse.sparray) -> "Pattern":
        panels = -(-adjacency.shape[0] // 4)
        edge_start, edge_row, _ = _below_diagonal(adjacency, 4 * panels)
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
        return cls(start, found.sorted_indices().indices.astype(np.int32))


@dataclass(frozen=True)
class Factor:
    """The factors of diag(excess + column sums of coupling) - coupling."""

    pattern: Pattern
    lower: Floats
    upper: Floats  # the same array when the matrix is symmetric

    @classmethod
    def of(
        cls, pattern: Pattern, coupling: sparse.sparray, excess: Floats, *, symmetric: bool
    ) -> "Factor":
        panels = len(pattern.start) - 1
        size = 4 * panels
        triangles = [coupling] if symmetric else [coupling, coupling.T]
        memory.require(
            32 * len(pattern.rows) * len(triangles),
            f"factorising a mesh of {len(excess):,} nodes",
            "Raise domain.size.",
        )
        sides = [(aligned((len(pattern.rows), 4)), *_below_diagonal(t, size)) for t in triangles]
        failed = native("panels", "factorise")(
            panels,
            len(sides),
            pattern.start,
            pattern.rows,
            np.pad(excess, (0, size - len(excess)), constant_values=1.0),
            np.empty(size),
            np.empty(size, np.int64),
            np.empty(panels, np.int64),
            np.full(panels, -1, np.int32),
            np.empty(panels, np.int32),
            np.empty(16),
            *(array for side in sides for array in side),
        )
        if failed:
            raise InputError(
                "the movement operator makes the implicit step singular. "
                "Move any growth from the bilinear form into the flows, or lower time.step."
            )
        return cls(pattern, sides[0][0], sides[-1][0])
