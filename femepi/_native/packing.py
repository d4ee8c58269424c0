"""How the compiled routines see a space: in blocks of nodes, and in parts for threads.

A state is stored block by block, and within a block compartment by compartment, so that one
vector holds one compartment at eight nodes. A *packet* is a block's sites in one zone: most blocks
have one. A *patch* is a part's sites in one zone, and has its own sums.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from femepi._base.arrays import Floats, Ints
from femepi._geometry.meshes.sites import Sites
from femepi._native.compiler import address
from femepi._native.ordering import BLOCK


def aligned(shape: tuple[int, ...]) -> Floats:
    """Zeros that start on a cache line, so that no vector load straddles two, unless few."""
    size = math.prod(shape)
    if size < 64:
        return np.zeros(shape)
    spare = np.zeros(size + 8)
    skip = -address(spare) % 64 // 8
    return spare[skip : skip + size].reshape(shape)


@dataclass(frozen=True)
class Part:
    blocks: tuple[int, int]
    patches: tuple[int, int]


class Packing:
    """`cuts` are the first nodes of the parts, as `dissect` gives them."""

    def __init__(self, sites: Sites, cuts: Ints) -> None:
        self.nodes, zones = int(sites.node[-1]) + 1, sites.zones
        lanes = self.lanes = BLOCK if self.nodes > 1 else 1
        self.blocks = -(-self.nodes // lanes)
        block_of_site, lane = np.divmod(sites.node, lanes)
        packets, some_site, packet = np.unique(
            block_of_site * zones + sites.zone, return_index=True, return_inverse=True
        )
        block, zone = np.divmod(packets, zones)
        self.packet_start = np.searchsorted(block, np.arange(self.blocks + 1)).astype(np.int32)
        # A lane without a site has no weight, and borrows the data of another.
        self.site = np.repeat(some_site[:, None], lanes, axis=1)
        self.site[packet, lane] = np.arange(len(packet))
        self.weights, self.shares = aligned(self.site.shape), aligned(self.site.shape)
        self.weights[packet, lane] = sites.weight
        self.shares[packet, lane] = sites.weight / sites.mass[sites.node]

        edges = [*(cuts // lanes).tolist(), self.blocks]
        part = np.searchsorted(edges, block, "right") - 1
        patches, patch = np.unique(part * zones + zone, return_inverse=True)
        self.packet_patch, self.patch_zone = patch.astype(np.int32), patches % zones
        firsts = np.searchsorted(patches // zones, np.arange(len(edges))).tolist()
        self.parts = [
            Part((edges[k], edges[k + 1]), (firsts[k], firsts[k + 1])) for k in range(len(cuts))
        ]
        by_zone, counts = np.argsort(self.patch_zone, kind="stable"), np.bincount(self.patch_zone)
        self._first_patch = by_zone[np.cumsum(counts) - counts]
        self._split_zones = np.flatnonzero(counts > 1)
        self._split_patches = by_zone[np.repeat(counts > 1, counts)]
        self._split_start = np.searchsorted(self.patch_zone[self._split_patches], self._split_zones)

    def padded(self, nodal: Floats, fill: Floats | float) -> Floats:
        """With `fill` for the nodes that complete the last block."""
        full = aligned((self.blocks * self.lanes, *nodal.shape[1:]))
        full[: self.nodes], full[self.nodes :] = nodal, fill
        return full

    def packed(self, state: Floats, fill: Floats | float = 0.0) -> Floats:
        """A (nodes, compartments) array as the routines store it."""
        if self.lanes == 1:
            return state.ravel()
        return self.padded(state, fill).reshape(self.blocks, self.lanes, -1).swapaxes(1, 2).ravel()

    def unpacked(self, stored: np.ndarray) -> np.ndarray:
        if self.lanes == 1:
            return stored[None].copy()
        by_block = stored.reshape(self.blocks, -1, self.lanes).swapaxes(1, 2)
        return by_block.copy().reshape(self.blocks * self.lanes, -1)[: self.nodes]

    def packed_matrix(
        self, matrix: sparse.sparray, width: int, *, rows: bool = True, columns: bool = True
    ) -> sparse.csr_array:
        """A matrix whose rows, columns or both are flat node-major states, for stored states."""
        size = self.blocks * self.lanes * width
        place, entries = self.unpacked(np.arange(size)).ravel(), matrix.tocoo()
        moved = (rows, columns)
        ends = [place[end] if on else end for on, end in zip(moved, entries.coords, strict=True)]
        shape = [size if on else count for on, count in zip(moved, matrix.shape, strict=True)]
        return sparse.csr_array((entries.data, tuple(ends)), tuple(shape))

    def by_zone(self, sums: Floats) -> Floats:
        """Sums by zone along the second axis, from sums by patch."""
        # Where there are many zones, most are one patch, and a copy is far faster than a sum.
        found = sums.take(self._first_patch, axis=1)
        if len(self._split_zones):
            split = sums.take(self._split_patches, axis=1)
            found[:, self._split_zones] = np.add.reduceat(split, self._split_start, axis=1)
        return found
