"""The mesh's nodes, joined anew so that a tensor couples no two of them negatively.

A P1 stiffness matrix has no positive entry between inner nodes if and only if its cells are
Delaunay in the metric D⁻¹. Tensors are arrays of the entries xx, xy and yy, one column for a cell.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from scipy import sparse

from femepi._base.arrays import Floats, Ints
from femepi._geometry.meshes import triangles
from femepi._geometry.meshes.terrain import Terrain

FLATTEST = 1e-4  # the least ratio of eigenvalues that edges follow; they lengthen without bound
_SUDDEN = 5  # times the change across the edges nearby, for a change to be a jump


@dataclass(frozen=True, eq=False)
class Triangulation:
    """Cells over the domain's nodes. Each stays within one piece, and keeps its number there."""

    domain: Terrain
    cells: Ints
    pieces: Ints

    @classmethod
    def own(cls, domain: Terrain) -> "Triangulation":
        return cls(domain, domain.cells, np.zeros(len(domain.cells), np.int64))

    @classmethod
    def fitted(
        cls, domain: Terrain, tensors: Floats, pieces: Ints | None = None
    ) -> "Triangulation":
        """By default edges cross any border between regions at which the tensor does not jump."""
        own = cls(domain, domain.cells, _pieces(domain, tensors) if pieces is None else pieces)
        size = (tensors[0] + tensors[2]) / 2
        shapes = tensors / np.where(size > 0, size, 1) + FLATTEST * np.array([[1], [0], [1]])
        at_corners = own.at_corners(shapes)

        def metric(corners: Ints, cell: Ints) -> Floats:
            return at_corners[:, own.corner(corners, cell)].mean(axis=2)

        cells = triangles.delaunay_flipped(domain.points, domain.cells, own.pieces, metric)
        return cls(domain, cells, own.pieces)

    @cached_property
    def flipped(self) -> Ints:
        return np.flatnonzero((self.cells != self.domain.cells).any(axis=1))

    def carried(self, values: Floats) -> Floats:
        """Rows of values on the domain's cells, as values on these."""
        if not len(self.flipped):
            return values
        corners = self.corner(self.cells[self.flipped], self.flipped)
        moved = values.copy()
        moved[:, self.flipped] = self.at_corners(values)[:, corners].mean(axis=2)
        return moved

    def at_corners(self, values: Floats) -> Floats:
        """The mean of each row over the domain's cells around a node, piece by piece."""
        cells = self.domain.cells
        every = np.arange(len(cells))
        places = (self.corner(cells, every).ravel(), np.repeat(every, 3))
        around = sparse.csr_array((np.repeat(self.domain.cell_areas, 3), places))
        return (around @ values.T).T / around.sum(axis=1)

    def corner(self, nodes: Ints, cell: Ints) -> Ints:
        """Where `at_corners` has each row of nodes, in the piece of that row's cell."""
        if not self.pieces.any():
            return nodes
        return np.searchsorted(self._corners, self._keys(nodes, cell))

    @cached_property
    def _corners(self) -> Ints:
        return np.unique(self._keys(self.domain.cells, np.arange(len(self.cells))))

    def _keys(self, nodes: Ints, cell: Ints) -> Ints:
        return self.pieces[cell, None].astype(np.int64) << 32 | nodes


def _pieces(domain: Terrain, tensors: Floats) -> Ints:
    """The zones, with those joined along most of whose common border the tensor is continuous."""
    zone, zones = domain.sites.cell_zone, domain.sites.zones
    left, right = triangles.facing_sides(domain.cells)
    change = np.zeros(domain.cells.size)
    change[left] = change[right] = abs(tensors[:, left // 3] - tensors[:, right // 3]).sum(axis=0)
    between = zone[left // 3] != zone[right // 3]
    sides = left[between], right[between]
    a, b = (side // 3 for side in sides)
    nearby = np.hstack([change.reshape(-1, 3)[cell] for cell in (a, b)])
    usual = np.sort(nearby, axis=1)[:, 2]
    jump = change[sides[0]] > _SUDDEN * usual + 1e-9 * abs(tensors[:, a]).sum(axis=0)
    votes = sparse.csr_array((np.where(jump, -1, 1), (zone[a], zone[b])), (zones, zones))
    return scipy.sparse.csgraph.connected_components(votes + votes.T > 0, directed=False)[1][zone]
