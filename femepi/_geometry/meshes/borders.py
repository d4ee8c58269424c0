"""The outlines of a domain and of its regions, as lines and as polygons."""

import numpy as np
import shapely

from femepi._base.arrays import Bools, Floats, Ints
from femepi._geometry.meshes.terrain import Terrain
from femepi._geometry.meshes.triangles import edge_keys


class Borders:
    """Only sides between nodes on some border are sorted, which keeps a large mesh quick."""

    def __init__(self, domain: Terrain) -> None:
        self._domain = domain
        marked = _on_a_border(domain)[domain.cells]
        cell, corner = np.nonzero(marked & np.roll(marked, -1, axis=1))
        self._sides = np.column_stack([domain.cells[cell, (corner + k) % 3] for k in (0, 1)])
        self._zone = domain.sites.cell_zone[cell]

    def lines(self, region: str | None = None) -> Floats:
        """The rim of a region, or of the domain, as (sides, 2, 2) with the inside on the left."""
        sides = self._sides
        if region is not None:
            sides = sides[self._domain.sites.membership[region][self._zone]]
        _, first, count = np.unique(edge_keys(*sides.T), return_index=True, return_counts=True)
        return self._domain.points[sides[first[count == 1]]]

    def shape(self, region: str | None = None) -> shapely.MultiPolygon:
        """A region, or the domain, in km."""
        lines = self.lines(region)
        faces = shapely.get_parts(shapely.polygonize(shapely.linestrings(lines)))
        forward = set(map(tuple, lines.reshape(-1, 4).tolist()))
        # A hole is a face too, but the rim runs round it the other way.
        return shapely.MultiPolygon(
            [
                face
                for face in shapely.orient_polygons(faces)
                if (*face.exterior.coords[0], *face.exterior.coords[1]) in forward
            ]
        )


def _on_a_border(domain: Terrain) -> Bools:
    """Nodes in several zones, and nodes whose fan of cells does not close."""
    nodes = len(domain.points)
    corners: Ints = np.ascontiguousarray(domain.cells.T)
    # Round a closed fan each neighbour leads once and trails once, so whole-number tags cancel.
    tags = np.random.default_rng(0).integers(1 << 40, size=nodes).astype(float)[corners]
    gap = sum(np.bincount(corners[k], tags[k - 1] - tags[k - 2], nodes) for k in range(3))
    return (gap != 0) | (np.bincount(domain.sites.node, minlength=nodes) > 1)
