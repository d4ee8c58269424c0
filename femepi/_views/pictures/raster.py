"""A mesh's fields at the centres of pixels, so that a picture costs the same on any mesh."""

import numpy as np

from femepi._base.arrays import Floats, Ints
from femepi._geometry.meshes.terrain import Terrain
from femepi._geometry.meshes.triangles import cross, ragged_range


class Raster:
    """A grid with `pixels` along its longer side. Row 0 is the southern one.

    Attributes:
        shape: Rows and columns.
        extent: West, east, south and north, in km.
    """

    def __init__(self, domain: Terrain, pixels: int) -> None:
        x, y = np.ascontiguousarray(domain.points.T)
        low, span = np.array([x.min(), y.min()]), np.array([np.ptp(x), np.ptp(y)])
        counts = np.maximum(np.round(pixels * span / span.max()), 8).astype(int)
        self.shape = (int(counts[1]), int(counts[0]))
        self.extent = (low[0], low[0] + span[0], low[1], low[1] + span[1])
        grid = (domain.points - low) * (counts / span) - 0.5
        cell, row, column = _covered(grid, domain.cells)
        self._pixel = row * self.shape[1] + column
        self._zone = domain.sites.cell_zone[cell]
        self._corners = np.ascontiguousarray(domain.cells[cell].T)
        arms = grid.take(self._corners, axis=0) - np.column_stack([column, row])
        areas = np.maximum([cross(arms[k - 2], arms[k - 1]) for k in range(3)], 1e-300)
        self._weights = areas / areas.sum(axis=0)

    def image(self, nodal: Floats) -> Floats:
        """The P1 field at each pixel, and NaN outside the domain."""
        return self._spread(np.einsum("kp,kp->p", self._weights, nodal[self._corners]))

    def zones(self, values: Floats) -> Floats:
        """The same for one value in each zone."""
        return self._spread(values[self._zone])

    def _spread(self, values: Floats) -> Floats:
        image = np.full(self.shape, np.nan)
        image.ravel()[self._pixel] = values
        return image


def _covered(grid: Floats, cells: Ints) -> tuple[Ints, Ints, Ints]:
    """The cell, row and column of every whole-numbered point in a cell, by scan lines."""
    above = np.ceil(grid).astype(np.int32)
    near = np.arange(len(cells))
    for axis in (0, 1):
        a, b, c = above[:, axis][cells[near].T]
        near = near[(a != b) | (a != c)]
    corners = grid[cells[near]]
    corners = np.take_along_axis(corners, corners[:, :, 1].argsort(axis=1)[..., None], axis=1)
    first, last = np.ceil(corners[:, ::2, 1]).astype(int).T
    line, place = ragged_range(last - first)
    row = first[line] + place
    bottom, middle, top = corners[line].transpose(1, 0, 2)

    def crossing(start: Floats, end: Floats) -> Floats:
        # Both cells of an edge compute it from the lower end, so no pixel falls between them.
        rise = end - start
        return start[:, 0] + (row - start[:, 1]) * rise[:, 0] / rise[:, 1]

    lower = (row < middle[:, 1])[:, None]
    short = crossing(np.where(lower, bottom, middle), np.where(lower, middle, top))
    left, right = np.sort(np.ceil([crossing(bottom, top), short]).astype(int), axis=0)
    run, place = ragged_range(right - left)
    return near[line[run]], row[run], left[run] + place
