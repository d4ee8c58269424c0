"""Travel in a script: each part gathers, one task mixes, and each part spreads."""

import numpy as np
from scipy import sparse

from femepi._base.arrays import Floats, Ints
from femepi._fem.movement import Coupling
from femepi._native.compiler import native
from femepi._native.ordering import BLOCK
from femepi._native.packing import Packing, aligned
from femepi._native.pools import gathering, spreading
from femepi._native.script import Operand, Script


class Coupler:
    """Adds a `Coupling` of one state to another."""

    def __init__(self, coupling: Coupling, packing: Packing, width: int) -> None:
        self._spans = [[edge * width for edge in part.blocks] for part in packing.parts]
        self._local = packing.packed(coupling.local.diagonal().reshape(-1, width))
        self._gather, self._spread = (
            _by_vector(packing.packed_matrix(matrix, width, columns=False))
            for matrix in (coupling.gather.T, coupling.spread)
        )
        self._pools = pools = coupling.gather.shape[0]
        mix = sparse.eye_array(pools) if coupling.mix is None else coupling.mix
        total = sparse.hstack([sparse.eye_array(pools)] * len(packing.parts))
        self._tallies = aligned((len(packing.parts), pools, BLOCK))
        self._gathered = np.zeros((len(packing.parts), pools))
        self._summed, self._mixed = np.zeros(pools), np.zeros(mix.shape[0])
        self._products = [
            (sparse.csr_array(total), self._summed, self._gathered),
            (sparse.csr_array(mix), self._mixed, self._summed),
        ]

    def add(self, script: Script, into: Floats, of: Operand) -> None:
        for task, span in enumerate(self._spans):
            own = (self._pools, self._tallies[task], self._gathered[task])
            script.add(task, gathering(), [*span, *self._gather, of, *own])
        script.barrier()
        for matrix, target, source in self._products:
            add_product(script, 0, matrix, target, source, (0, len(target)), keep=False)
        script.barrier()
        for task, span in enumerate(self._spans):
            args = [*span, *self._spread, of, self._local, self._mixed, into]
            script.add(task, spreading(), args)


def add_product(
    script: Script,
    task: int,
    matrix: sparse.csr_array,
    target: Floats,
    source: Operand,
    rows: tuple[int, int],
    *,
    keep: bool = True,
) -> None:
    """Add some rows of matrix @ source to the target, or put them there."""
    indices = [array.astype(np.int32, copy=False) for array in (matrix.indptr, matrix.indices)]
    args = [*rows, *indices, matrix.data, target, source]
    script.add(task, native("products", "multiply"), args, [float(keep)])


def _by_vector(matrix: sparse.csr_array) -> tuple[Ints, Ints, Floats]:
    """For each vector of a stored state, its columns in the matrix and its entries in each."""
    entries, pools = matrix.tocoo(), matrix.shape[1]
    vector, lane = np.divmod(entries.row.astype(np.int64), BLOCK)
    keys, place = np.unique(vector * pools + entries.col, return_inverse=True)
    values = aligned((len(keys), BLOCK))
    values[place, lane] = entries.data
    start = np.searchsorted(keys // pools, np.arange(matrix.shape[0] // BLOCK + 1))
    return start.astype(np.int32), (keys % pools).astype(np.int32), values
