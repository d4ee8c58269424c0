"""People from a GeoTIFF with a count, or a density, in each pixel."""

import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from femepi._base import checks, memory
from femepi._base.arrays import Floats
from femepi._base.errors import InputError, located, warn
from femepi._files.reading import checked_file
from femepi._geometry.maps.frames import Frame
from femepi._geometry.meshes import triangles
from femepi._geometry.meshes.terrain import Terrain
from femepi._geometry.people import placing

_KEYS = ("raster", "band", "density", "crs", "units")
_SAMPLES_PER_EDGE = 2.5
_MOST_PIXELS_BEYOND = 100e6


def from_raster(domain: Terrain, spec: Mapping[str, Any], base: Path, even_share: float) -> Floats:
    spec = checks.table(spec, "a raster of people", _KEYS)
    name = spec["raster"]
    file = base / (name if isinstance(name, os.PathLike) else checks.text(name, "raster"))
    checked_file(file, limit=math.inf)
    if not isinstance(spec.get("density", False), bool):
        raise InputError("density must be true, for people per km², or false, for counts.")
    try:
        import rasterio
    except ImportError:
        raise InputError("rasters need rasterio. Run: pip install rasterio") from None
    with located(file):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
                with rasterio.open(file.resolve(), driver="GTiff") as raster:
                    places, counts, beyond = _samples(domain, raster, spec)
        except rasterio.errors.RasterioError as error:
            raise InputError(f"this is not a readable GeoTIFF ({error}).") from None
        return placing.from_samples(domain, places, counts, beyond, even_share, str(file))


def _samples(domain: Terrain, raster: Any, spec: Mapping[str, Any]) -> tuple[Floats, Floats, float]:
    """Points in km, a few to each cell of the mesh; the people at each; and those far outside."""
    band = checks.integer(spec.get("band", 1), "band")
    if band > raster.count:
        raise InputError(f"there is no band {band}: the raster has {raster.count}.")
    frame = Frame.declared(spec.get("crs"), spec.get("units"))
    frame = frame or Frame.declared(raster.crs.to_wkt() if raster.crs else None, None)
    if frame is None or (raster.transform.is_identity and frame.crs):
        raise InputError("the raster does not say where it lies. Set crs or units.")

    def in_plane(columns: Any, rows: Any) -> Floats:
        matrix = np.reshape(tuple(raster.transform), (3, 3))[:2]
        points = np.column_stack([columns, rows, np.ones(len(rows))]) @ matrix.T
        return frame.to_plane(points, domain.projection)

    (top, bottom), (left, right) = window = _window(domain, raster, frame)
    memory.require(24.0 * (bottom - top) * (right - left), "the raster", "Resample it coarser.")
    values = _pixels(raster, band, window)
    if (values < 0).any():
        warn(f"{raster.name} has negative pixels, such as {values.min():g}. They count as no data.")
        values = np.maximum(values, 0)
    beyond = _sum_beyond(raster, band, window)
    if beyond is None or (beyond and spec.get("density")):
        warn(f"{raster.name} extends beyond the domain. Only the people within it are counted.")
        beyond = 0

    column, row = (left + right) // 2, (top + bottom) // 2
    corners = in_plane([column, column + 1, column], [row, row, row + 1])
    pixel = np.hypot(*(corners[1:] - corners[0]).T).max()
    finest = np.quantile(triangles.side_lengths(domain.points, domain.cells), 0.2)
    ratio = pixel / (finest / _SAMPLES_PER_EDGE)
    # Fine pixels are summed in blocks, and coarse ones are cut up.
    block, cuts = max(1, int(1 / ratio)), math.ceil(ratio)
    values = np.add.reduceat(values, np.arange(0, values.shape[0], block), axis=0)
    values = np.add.reduceat(values, np.arange(0, values.shape[1], block), axis=1)
    rows, columns = np.nonzero(values)
    memory.require(400.0 * len(rows) * cuts**2, "the raster", "Use a larger size.")
    counts = values[rows, columns]
    rows, columns = top + block * rows, left + block * columns
    heights, widths = np.minimum(block, bottom - rows), np.minimum(block, right - columns)
    if spec.get("density"):
        across = in_plane(columns + widths, rows + heights / 2) - in_plane(
            columns, rows + heights / 2
        )
        down = in_plane(columns + widths / 2, rows + heights) - in_plane(columns + widths / 2, rows)
        counts = counts * abs(triangles.cross(across, down)) / (heights * widths)
    u, v = (offsets.ravel() for offsets in (np.mgrid[:cuts, :cuts] + 0.5) / cuts)
    places = in_plane(
        (columns[:, None] + widths[:, None] * u).ravel(),
        (rows[:, None] + heights[:, None] * v).ravel(),
    )
    return places, np.repeat(counts / cuts**2, cuts**2), beyond


def _pixels(raster: Any, band: int, window: Any) -> Floats:
    values = raster.read(band, window=tuple(window), masked=True).astype(float)
    values = values * raster.scales[band - 1] + raster.offsets[band - 1]
    return np.nan_to_num(values.filled(0), posinf=0)


def _sum_beyond(raster: Any, band: int, window: list[tuple[int, int]]) -> float | None:
    """The sum of the pixels round the window; None if they are too many to read."""
    (top, bottom), (left, right) = window
    height, width = raster.shape
    if height * width - (bottom - top) * (right - left) > _MOST_PIXELS_BEYOND:
        return None
    strips = [(0, top, 0, width), (bottom, height, 0, width)]
    strips += [(top, bottom, 0, left), (top, bottom, right, width)]
    return sum(
        float(np.maximum(_pixels(raster, band, [(row, min(row + 256, end)), (x0, x1)]), 0).sum())
        for start, end, x0, x1 in strips
        for row in range(start, end, 256)
        if x1 > x0
    )


def _window(domain: Terrain, raster: Any, frame: Frame) -> list[tuple[int, int]]:
    """The ranges of rows and of columns that cover the domain, with a margin."""
    reach = 2 * domain.size * np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])
    points = (domain.points[:, None] + reach).reshape(-1, 2)
    points = frame.from_plane(points, domain.projection)
    if frame.crs is not None and frame.crs.is_geographic:
        middle = (raster.bounds.left + raster.bounds.right) / 2
        points[:, 0] -= 360 * np.round((points[:, 0] - middle) / 360)
    matrix = np.reshape(tuple(~raster.transform), (3, 3))
    pixels = points[np.isfinite(points).all(axis=1)] @ matrix[:2, :2].T + matrix[:2, 2]
    window = [
        (max(0, math.floor(axis.min(initial=count))), min(count, math.ceil(axis.max(initial=0))))
        for axis, count in zip(pixels.T[::-1], raster.shape, strict=True)
    ]
    if any(start >= stop for start, stop in window):
        raise InputError("the raster lies wholly outside the domain. Check the file and its CRS.")
    return window
