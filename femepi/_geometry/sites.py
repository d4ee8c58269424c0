"""Lumped mass split by region: a node on a border carries a share for each side."""

from collections.abc import Mapping
from dataclasses import dataclass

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
        cell_zone = np.zeros(len(cells), np.int64)
        labels = 1
        for members in regions.values():
            split, part = np.unique(cell_zone[members], return_inverse=True)
            cell_zone[members] = labels + part
            labels += len(split)
        used, cell_zone = np.unique(cell_zone, return_inverse=True)
        zones = len(used)
        corners = cells.astype(np.int64) * zones + cell_zone[:, None]
        keys, site = np.unique(corners.ravel(), return_inverse=True)
        membership = {
            name: np.bincount(cell_zone[members], minlength=zones) > 0
            for name, members in regions.items()
        }
        weight = np.bincount(site, np.repeat(areas / 3, 3))
        return cls(keys // zones, keys % zones, weight, cell_zone, zones, membership)

    @classmethod
    def well_mixed(cls) -> "Sites":
        first = np.zeros(1, np.int64)
        return cls(first, first, np.ones(1), first[:0], 1, {})

    @property
    def mass(self) -> Floats:
        """The lumped mass of each node."""
        return np.bincount(self.node, self.weight)

    def to_nodes(self, values: Floats) -> Floats:
        """The nodal field with the same integral as these values at the sites."""
        return np.bincount(self.node, self.weight * values) / self.mass
