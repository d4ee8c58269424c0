"""A raster of values, such as temperatures, as its mean over each cell of a mesh."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import scipy

from femepi._base import checks, memory
from femepi._base.arrays import Floats, Ints
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError
from femepi._geometry.maps.raster_files import opened_raster
from femepi._geometry.meshes import triangles
from femepi._geometry.meshes.terrain import Terrain
from femepi._geometry.people.rasters import Band, file_and_layer

_KEYS = ("raster", "layer", "band", "nodata", "crs", "units", "default")
_MOST_SAMPLES = 2e6
_MOST_CUTS = 12  # of a cell's edge
_COAST = 2  # pixels and cells: a coast is drawn a little differently in every source


class RasterField:
    """`pixels` are those around the domain, with NaN for no data."""

    def __init__(self, domain: Terrain, spec: Mapping[str, Unchecked], base: Path) -> None:
        spec = checks.table(spec, "a raster of values", _KEYS)
        self._domain = domain
        self._file, layer = file_and_layer(spec, base)
        with opened_raster(self._file, layer) as (raster, _):
            band = Band(domain, raster, spec, str(self._file))
            (top, bottom), (left, right) = band.window
            memory.require(24.0 * (bottom - top) * (right - left), "the raster", "Resample it.")
            self.pixels = band.values()
            self._nodes = band.in_pixels(domain.points) - (left, top)

    def in_cells(self, default: float | None) -> Floats:
        cells, known = self._domain.cells, np.isfinite(self.pixels)
        sides = triangles.side_lengths(self._nodes, cells)
        most = min(_MOST_CUTS, math.sqrt(_MOST_SAMPLES / len(cells)))
        cuts = max(1, int(min(most, max(3, float(np.nanmax(sides))))))
        places = _centres_of_parts(cuts) @ self._nodes[cells]
        inside = np.all((places >= 0) & (places < self.pixels.shape[::-1]), axis=-1)
        column, row = np.moveaxis(np.where(inside[..., None], places, 0).astype(int), -1, 0)
        inside &= known[row, column]
        means = np.where(inside, self.pixels[row, column], 0).sum(axis=1)
        means /= np.maximum(inside.sum(axis=1), 1)
        empty = np.flatnonzero(~inside.any(axis=1))
        if default is not None:
            means[empty] = default
        elif len(empty):
            far = np.ones(len(empty), bool)
            if known.any() and np.isfinite(centres := places[empty].mean(axis=1)).all():
                filled = np.argwhere(known)
                gaps, nearest = scipy.spatial.KDTree(filled[:, ::-1] + 0.5).query(centres)
                means[empty] = self.pixels[tuple(filled[nearest].T)]
                far = gaps > _COAST * max(1, float(np.median(sides)))
            if far.any():
                raise self._uncovered(empty[far])
        return means

    def _uncovered(self, cells: Ints) -> InputError:
        domain = self._domain
        x, y = domain.points[domain.cells[cells[0]]].mean(axis=0)
        lonlat = domain.lonlat([(x, y)])
        where = f"x = {x:.5g}, y = {y:.5g}"
        if lonlat is not None:
            where = "longitude {:.2f}, latitude {:.2f}".format(*lonlat[0])
        return InputError(
            f"{self._file} has no data for {domain.cell_areas[cells].sum():,.4g} km² of the "
            f"domain, as at {where}. Use a raster that covers it, or add default = ... to it."
        )


def _centres_of_parts(cuts: int) -> Floats:
    """Barycentric coordinates of the middles of the cuts² equal parts of a triangle."""
    grid = np.mgrid[:cuts, :cuts].reshape(2, -1).T
    upright, inverted = (grid[grid.sum(axis=1) < cuts - k] + (k + 1) / 3 for k in (0, 1))
    middles = np.vstack([upright, inverted]) / cuts
    return np.column_stack([middles, 1 - middles.sum(axis=1)])
