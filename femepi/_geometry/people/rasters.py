"""People from a raster with a count, or a density, in each pixel."""

import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from femepi._base import checks, memory
from femepi._base.arrays import Floats
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, warn
from femepi._files.reading import in_folder
from femepi._geometry.maps.frames import Frame, defined_crs, fits_degrees, unwrapped
from femepi._geometry.maps.raster_files import opened_raster
from femepi._geometry.meshes import triangles
from femepi._geometry.meshes.terrain import Terrain
from femepi._geometry.people import placing

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

_KEYS = ("raster", "layer", "band", "density", "nodata", "crs", "units")
_SAMPLES_PER_EDGE = 2.5
_MOST_PIXELS_BEYOND = 100e6
_TOO_MANY = 2**31 - 1  # people in one pixel
_MARKS = (2**15 - 1, 2**16 - 1, *(10**digits - 1 for digits in range(4, 10)))
_DENSITY_LIKE = re.compile(r"densit|densid|dichte|_pd_|per (square|sq|km)", re.I)

Window = list[tuple[int, int]]  # the range of rows, and that of columns


def from_raster(
    domain: Terrain, spec: Mapping[str, Unchecked], base: Path, even_share: float
) -> Floats:
    spec = checks.table(spec, "a raster of people", _KEYS)
    file, layer = file_and_layer(spec, base)
    if not isinstance(spec.get("density", False), bool):
        raise InputError("density must be true, for people per km², or false, for counts.")
    with opened_raster(file, layer) as (raster, title):
        places, counts, beyond = _samples(domain, raster, spec, str(file), title)
        return placing.from_samples(domain, places, counts, beyond, even_share, str(file))


def _samples(
    domain: Terrain, raster: "DatasetReader", spec: Mapping[str, Unchecked], label: str, title: str
) -> tuple[Floats, Floats, float]:
    """Points in km, a few to each cell of the mesh; the people at each; and those far outside."""
    band = Band(domain, raster, spec, label)
    (top, bottom), (left, right) = band.window
    memory.require(24.0 * (bottom - top) * (right - left), "the raster", "Resample it coarser.")
    values = band.people(band.window, label)
    beyond = _sum_beyond(band)
    if beyond is None or (beyond and spec.get("density")):
        warn(f"{label} extends beyond the domain. Only the people within it are counted.")
        beyond = 0

    column, row = (left + right) // 2, (top + bottom) // 2
    corners = band.in_plane([column, column + 1, column], [row, row, row + 1])
    pixel = np.hypot(*(corners[1:] - corners[0]).T).max()
    area = abs(triangles.cross(*(corners[1:] - corners[0])))
    if "density" not in spec and abs(area - 1) > 0.02 and band.seems_a_density(title):
        raise InputError(
            "its name or unit suggests people per km². Set density = true if so, or false if "
            "each pixel holds a count, as in population = { raster = FILE, density = true }."
        )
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
        x, y = columns + widths / 2, rows + heights / 2
        across = band.in_plane(columns + widths, y) - band.in_plane(columns, y)
        down = band.in_plane(x, rows + heights) - band.in_plane(x, rows)
        counts = counts * abs(triangles.cross(across, down)) / (heights * widths)
    u, v = (offsets.ravel() for offsets in (np.mgrid[:cuts, :cuts] + 0.5) / cuts)
    places = band.in_plane(
        (columns[:, None] + widths[:, None] * u).ravel(),
        (rows[:, None] + heights[:, None] * v).ravel(),
    )
    return places, np.repeat(counts / cuts**2, cuts**2), beyond


def file_and_layer(spec: Mapping[str, Unchecked], base: Path) -> tuple[Path, str | None]:
    name = spec["raster"]
    file = in_folder(base, name if isinstance(name, os.PathLike) else checks.text(name, "raster"))
    return file, checks.text(spec["layer"], "layer") if "layer" in spec else None


def _band_number(raster: "DatasetReader", spec: Mapping[str, Unchecked], label: str) -> int:
    band = checks.integer(spec.get("band", 1), "band")
    if band > raster.count:
        raise InputError(f"there is no band {band}: the raster has {raster.count}.")
    if "band" not in spec and raster.count > 1:
        if raster.driver != "GTiff":
            raise InputError(f"there are {raster.count} bands, such as years. Set band to one.")
        warn(f"{label} has {raster.count} bands, and the first was read. Set band to choose.")
    return band


def _frame_of(
    raster: "DatasetReader", spec: Mapping[str, Unchecked], on_globe: bool, label: str
) -> Frame:
    frame = Frame.declared(spec.get("crs"), spec.get("units"))
    frame = frame or Frame.declared(defined_crs(raster.crs.to_wkt()) if raster.crs else None, None)
    placed = not raster.transform.is_identity
    if frame is None and placed and on_globe and fits_degrees(np.reshape(raster.bounds, (2, 2))):
        warn(f"{label} has no CRS, and was read as degrees. Set crs if that is wrong.")
        frame = Frame.declared(None, "degrees")
    if frame is None or (frame.crs and not placed):
        raise InputError("the raster does not say where it lies. Set crs or units.")
    return frame


class Band:
    """The numbers in one band, and where they lie. `window` covers the domain, with a margin."""

    def __init__(
        self, domain: Terrain, raster: "DatasetReader", spec: Mapping[str, Unchecked], label: str
    ) -> None:
        self.raster, self.number = raster, _band_number(raster, spec, label)
        self.nodata: Unchecked = spec.get("nodata")  # the user's mark of no data, or False for none
        if not (self.nodata is None or self.nodata is False or checks.is_number(self.nodata)):
            raise InputError("nodata must be the number that marks empty pixels, or false.")
        self._projection = domain.projection
        self._frame = _frame_of(raster, spec, domain.projection is not None, label)
        self.window = self._window_round(domain)

    def in_plane(self, columns: ArrayLike, rows: ArrayLike) -> Floats:
        matrix = np.reshape(tuple(self.raster.transform), (3, 3))[:2]
        points = np.column_stack([columns, rows, np.ones(np.size(rows))]) @ matrix.T
        return self._frame.to_plane(points, self._projection)

    def in_pixels(self, points: Floats) -> Floats:
        """The column and row, with their fractions, of points in km."""
        points, bounds = self._frame.from_plane(points, self._projection), self.raster.bounds
        matrix = np.reshape(tuple(~self.raster.transform), (3, 3))
        with np.errstate(invalid="ignore"):
            if self._frame.crs is not None and self._frame.crs.is_geographic:
                points = unwrapped(points, (bounds.left + bounds.right) / 2)
            return points @ matrix[:2, :2].T + matrix[:2, 2]

    def _window_round(self, domain: Terrain) -> Window:
        reach = 2 * domain.size * np.array([(1, 1), (1, -1), (-1, 1), (-1, -1)])
        pixels = self.in_pixels((domain.points[:, None] + reach).reshape(-1, 2))
        pixels = pixels[np.isfinite(pixels).all(axis=1)]
        window = [
            (max(0, math.floor(axis.min(initial=end))), min(end, math.ceil(axis.max(initial=0))))
            for axis, end in zip(pixels.T[::-1], self.raster.shape, strict=True)
        ]
        if any(start >= stop for start, stop in window):
            raise InputError(
                "the raster lies wholly outside the domain. Check the file and its CRS."
            )
        return window

    def values(self) -> Floats:
        """Those in the window, with NaN for no data."""
        stored, values = self._read(self.window)
        marks = stored.compressed()
        marks = marks[np.isin(np.abs(marks), (*_MARKS, 2**15)) | (np.abs(marks) > 1e30)]
        if self.nodata is None and len(marks) > 1:
            raise InputError(
                f"{len(marks):,} pixels hold {marks[0]:.10g}, which often marks no data. If it "
                f"does, add nodata = {marks[0]:.10g}; if it is a value, add nodata = false."
            )
        return values.filled(np.nan)

    def people(self, window: Window, label: str | None = None) -> Floats:
        """With a label, marks of no data that the raster does not declare are reported."""
        stored, values = self._read(window)
        values = np.nan_to_num(values.filled(0), posinf=0)
        impossible = (values < 0) | (values >= _TOO_MANY)
        if label is not None:
            if impossible.any():
                warn(
                    f"{label} has pixels that cannot be people, such as "
                    f"{values[impossible][0]:.10g}. They count as no data."
                )
            if self.nodata is None:
                in_bytes = self.raster.dtypes[self.number - 1] == "uint8"
                _require_no_mark(stored.data[(values > 0) & ~impossible], in_bytes)
        values[impossible] = 0
        return values

    def _read(self, window: Window) -> tuple[np.ma.MaskedArray, np.ma.MaskedArray]:
        """Masked arrays of the numbers as stored, and of what they stand for."""
        index = self.number - 1
        stored = self.raster.read(self.number, window=tuple(window), masked=True).astype(float)
        if checks.is_number(self.nodata):
            stored[np.isclose(stored.data, self.nodata, rtol=1e-7, atol=0)] = np.ma.masked
        return stored, stored * self.raster.scales[index] + self.raster.offsets[index]

    def seems_a_density(self, title: str) -> bool:
        tags = self.raster.tags(self.number)
        unit = self.raster.units[self.number - 1] or tags.get("units", "")
        words = " ".join([title, tags.get("long_name", ""), unit])
        return "km" in unit or bool(_DENSITY_LIKE.search(words))


def _require_no_mark(values: Floats, in_bytes: bool) -> None:
    """Refuse a largest value that looks like a mark of no data, but could be people."""
    top = values.max(initial=0)
    if top in _MARKS or (in_bytes and top == 255):
        below = values[values < top]
        if len(values) - len(below) > 1 or top > 2 * below.max(initial=0):
            raise InputError(
                f"{len(values) - len(below):,} pixels hold {top:.0f}, which often marks no data. "
                f"If it does, write population = {{ raster = FILE, nodata = {top:.0f} }}; if they "
                "are people, set nodata = false."
            )


def _sum_beyond(band: Band) -> float | None:
    """The sum of the pixels round the window; None if they are too many to read."""
    (top, bottom), (left, right) = band.window
    height, width = band.raster.shape
    if height * width - (bottom - top) * (right - left) > _MOST_PIXELS_BEYOND:
        return None
    strips = [(0, top, 0, width), (bottom, height, 0, width)]
    strips += [(top, bottom, 0, left), (top, bottom, right, width)]
    return sum(
        float(band.people([(row, min(row + 256, end)), (x0, x1)]).sum())
        for start, end, x0, x1 in strips
        for row in range(start, end, 256)
        if x1 > x0
    )
