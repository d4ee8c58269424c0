"""Lumped mass split by region: a node on a border carries a share for each side."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from femepi._base.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Sites:
    """The quadrature points of a domain.

    A *zone* is the set of cells that lie in exactly the same regions, so zones never overlap even
    where regions do. A *site* is one node's part in one zone. Sites are sorted by node.
    """

    node: Ints
    zone: Ints
    weight: Floats  # km²
    cell_zone: Ints
    zones: int
    membership: dict[str, Bools]  # for each region, which zones it covers

    @classmethod
    def of_mesh(cls, cells: Ints, areas: Floats, regions: Mapping[str, Ints]) -> "Sites":
        from scipy.sparse import csr_array

        cell_zone = np.zeros(len(cells), np.int64)
        labels = 1
        for members in regions.values():
            split, part = np.unique(cell_zone[members], return_inverse=True)
            cell_zone[members] = labels + part
            labels += len(split)
        renumbered = np.cumsum(np.bincount(cell_zone) > 0) - 1
        cell_zone, zones = renumbered[cell_zone], int(renumbered[-1]) + 1
        # Summing duplicates into a sparse table, a corner at a time, needs no sort of all corners.
        shape = (int(cells.max()) + 1, zones)
        first, second, third = (
            csr_array((areas / 3, (corner, cell_zone)), shape=shape) for corner in cells.T
        )
        table = (first + second + third).tocoo()
        membership = {
            name: np.bincount(cell_zone[members], minlength=zones) > 0
            for name, members in regions.items()
        }
        node, zone = table.row.astype(np.int64), table.col.astype(np.int64)
        return cls(node, zone, table.data, cell_zone, zones, membership)

    @classmethod
    def well_mixed(cls, copies: int = 1) -> "Sites":
        nodes = np.arange(copies, dtype=np.int64)
        return cls(nodes, 0 * nodes, np.ones(copies), nodes[:0], 1, {})

    @cached_property
    def mass(self) -> Floats:
        """The lumped mass of each node."""
        return np.bincount(self.node, self.weight).astype(float, copy=False)

    def outside(self, regions: Iterable[str]) -> Bools:
        """The zones that are in none of these regions."""
        covers = [self.membership[name] for name in regions]
        return ~np.any([np.zeros(self.zones, bool), *covers], axis=0)

    def to_nodes(self, values: Floats) -> Floats:
        """The nodal field with the same integral as these values at the sites."""
        return np.bincount(self.node, self.weight * values) / self.mass
