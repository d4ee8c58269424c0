"""Opening a raster with GDAL, so that it reads that raster and nothing else."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from femepi._base.errors import InputError, located
from femepi._files.reading import checked_file, first_bytes
from femepi._geometry.maps.zips import Archive, chosen, only_layer

if TYPE_CHECKING:
    from rasterio.io import DatasetReader

# Only formats that hold their own pixels. VRT and its like can name any file or address.
_RAW = ("EHdr", "ENVI")
_DRIVERS = {
    ".tif": (),
    ".tiff": (),
    ".asc": ("GRASSASCIIGrid",),
    ".bil": _RAW,
    ".bip": _RAW,
    ".bsq": _RAW,
    ".flt": _RAW,
    ".nc": ("netCDF",),
    ".nc4": ("netCDF",),
    ".img": ("HFA", *_RAW),
    ".grd": ("RRASTER", "GSAG", "GSBG", "GS7BG", "netCDF"),
    ".sdat": ("SAGA",),
    ".rst": ("RST",),
    ".adf": ("AIG",),
    ".gpkg": ("GPKG",),
    ".jp2": ("JP2OpenJPEG",),
    ".xyz": ("XYZ",),
    ".vrt": (),
}
_UNDER_ANY_NAME = ("GTiff", "AAIGrid")
RASTER_SUFFIXES = (*_DRIVERS, ".zip")
_HINTS = {
    "EHdr": " Its .hdr file must lie beside it.",
    "GRASSASCIIGrid": " An ASCII grid must start with its header, and have no byte-order mark.",
}
_CONVERT = "Save it as a GeoTIFF of its own, as with gdal_translate."
_POINTS_ELSEWHERE = f"points to other files, which femepi does not follow. {_CONVERT}"


@contextmanager
def opened_raster(path: Path, layer: str | None) -> Iterator[tuple["DatasetReader", str]]:
    """A rasterio dataset and its own name. `layer` picks one of an archive or a NetCDF file."""
    checked_file(path, limit=math.inf)
    try:
        import rasterio
    except ImportError:
        raise InputError("rasters need rasterio. Run: pip install rasterio") from None
    with located(path), ExitStack() as stack:
        file, name = path.resolve(), path.name
        if path.suffix.lower() == ".zip":
            archive = Archive(path)
            if not (members := archive.ending_in(_DRIVERS)):
                raise InputError("the archive holds no raster. Unpack it, and name one file.")
            member = chosen(members, layer)
            file, name = stack.enter_context(archive.unpacked(member)), member.name
            layer = layer if len(members) == 1 else None
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        stack.enter_context(rasterio.Env(AAIGRID_DATATYPE="Float64"))
        try:
            _require_own_pixels(file)
            suffix = Path(name).suffix.lower()
            raster = stack.enter_context(_opened(file, _DRIVERS.get(suffix, ())))
            if not raster.count:
                parts = {_part_name(part): part for part in raster.subdatasets}
                part = parts[only_layer([key for key in parts if "bnds" not in key], layer)]
                name = _part_name(part)
                raster = stack.enter_context(_opened(_unparsed(part, file), [raster.driver]))
            yield raster, name
        except rasterio.errors.RasterioError as error:
            reason = str(error.__cause__ or error)
            raise InputError(f"the raster is damaged ({reason}). Fetch it again.") from None


def _part_name(subdataset: str) -> str:
    return subdataset.rpartition(":")[2]


def _unparsed(subdataset: str, file: Path) -> str:
    """GDAL's name for a part of a file, with the quotes that rasterio takes away."""
    return f'{subdataset.partition(":")[0].upper()}:"{file}":{_part_name(subdataset)}'


def _opened(file: Path | str, drivers: Sequence[str]) -> "DatasetReader":
    import rasterio

    for driver in (*drivers, *_UNDER_ANY_NAME):
        try:
            raster = rasterio.open(file, driver=driver)
        except rasterio.errors.RasterioIOError:
            continue
        # GDAL opens this with any driver once it is asked for a mask.
        if any(key.upper() == "OVERVIEW_FILE" for key in raster.tags(ns="OVERVIEWS")):
            raster.close()
            raise InputError(f"its overview {_POINTS_ELSEWHERE}")
        return raster
    hint = "".join(_HINTS.get(driver, "") for driver in drivers)
    raise InputError(f"this is not a readable GeoTIFF, or other known raster.{hint} {_CONVERT}")


def _require_own_pixels(file: Path) -> None:
    if b"<VRTDataset" in _head(file) or file.as_posix().startswith("/vsi"):
        raise InputError(f"this is not a readable GeoTIFF: it {_POINTS_ELSEWHERE}")
    if not _is_whole_hdf5(file):
        raise InputError(f"it {_POINTS_ELSEWHERE}")
    # GDAL opens the overviews and masks beside a raster with any driver. An Esri grid is a folder.
    whole = file.parent if file.suffix.lower() == ".adf" else file
    for other in whole.parent.iterdir():
        name = other.name.lower()
        if name.startswith(whole.stem.lower()) and name.endswith((".ovr", ".msk", ".aux")):
            with located(other.name):
                head = _head(other)
                if re.match(rb"II[*+]\0|MM\0[*+]", head):
                    _opened(other, ()).close()
                elif not name.endswith(".aux") or re.match(rb"(?i)EHFA_HEADER_TAG[^\0]", head):
                    raise InputError("this is no overview or mask. Move it away from the raster.")


def _head(file: Path) -> bytes:
    return first_bytes(checked_file(file, limit=math.inf), 1024)


def _is_whole_hdf5(file: Path) -> bool:
    """NetCDF 4 is HDF5, whose arrays can be kept in other files. True for any other format."""
    import h5py

    def is_outside(name: str, link: object) -> bool | None:
        if not isinstance(link, h5py.HardLink):
            return isinstance(link, h5py.ExternalLink) or None
        item = content[name]
        return (isinstance(item, h5py.Dataset) and bool(item.external or item.is_virtual)) or None

    if not h5py.is_hdf5(file):
        return True
    try:
        with h5py.File(file, "r", locking=False) as content:
            return not content.visititems_links(is_outside)
    except (OSError, RuntimeError) as error:
        raise InputError(f"the raster is damaged ({error}). Fetch it again.") from None
