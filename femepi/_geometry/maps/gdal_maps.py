"""Shapefiles, GeoPackages and FlatGeobuf files, through GDAL.

GDAL picks a driver by content, reads syntax into a path, and has drivers that fetch whatever a
file points to. So it sees only a copy under a plain name, whose first bytes have been checked.
"""

import re
import shutil
import tempfile
import warnings
from pathlib import Path

import shapely

from femepi._base.errors import InputError, warn
from femepi._base.names import shown
from femepi._files.reading import first_bytes
from femepi._geometry.maps.zips import only_layer

SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3\0", ".fgb": b"fgb\3fgb"}
SIDECARS = (".shx", ".dbf", ".prj", ".cpg")
_EVERY_BYTE = "ISO-8859-1"  # decodes any bytes, and gives them back
_LANGUAGE_BYTE = 29  # of a .dbf file
_NO_LANGUAGE = (b"\0", b"\x57")  # none, and that of whatever machine wrote it

Row = dict[str, object]


def read_with_gdal(
    file: Path, layer: str | None, encoding: str | None, label: str
) -> tuple[list[shapely.Geometry | None], list[Row], str | None]:
    """The geometry and the attributes of each feature, and the CRS. Warnings use `label`."""
    suffix = file.suffix.lower()
    if not first_bytes(file, 16).startswith(SIGNATURES[suffix]):
        raise InputError(f"the content is not that of a {suffix} file. Export it again.")
    parts = _parts(file)
    if suffix == ".shp" and ".shx" not in parts:
        raise InputError("its .shx file is missing. Copy the .shx, .dbf and .prj files with it.")
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "map" + suffix)
        try:
            for ending, part in parts.items():
                shutil.copyfile(part, copy.with_suffix(ending))
            raw = ".dbf" in parts and (encoding is not None or not _declares_page(copy))
            crs, shapes, columns = _read(copy, layer, _EVERY_BYTE if raw else None)
        except InputError:
            raise
        except Exception as error:  # GDAL's errors share no base class
            reason = str(error).replace(str(copy), file.name)
            raise InputError(f"the map cannot be read ({reason}). Export it again.") from None
    texts = [v for key, values in columns.items() for v in (key, *values) if isinstance(v, str)]
    spelt = {text: _as_utf8(text) for text in texts if not text.isascii()}
    if raw and encoding is not None:
        spelt = {text: _decoded(text, encoding) for text in spelt}
    elif raw and (unsure := [text for text in spelt if spelt[text] == text]):
        warn(
            f"{label} does not declare its encoding, and was read as Latin-1, which gives "
            f'{shown(unsure[0], 40)}. If that is wrong, set encoding: "cp1256" for Arabic, '
            '"cp1251" for Cyrillic, "cp1250" for Central European or "gbk" for Chinese.'
        )
    columns = {
        spelt.get(key, key): [spelt.get(v, v) if isinstance(v, str) else v for v in values]
        for key, values in columns.items()
    }
    return shapes, [{key: columns[key][k] for key in columns} for k in range(len(shapes))], crs


def _parts(file: Path) -> dict[str, Path]:
    """The file and those that belong to it, by suffix, in whatever letter case they have."""
    suffix = file.suffix.lower()
    # A GeoPackage that is open in an editor has its last changes in a log.
    endings = {".shp": SIDECARS, ".gpkg": (".gpkg-wal",)}.get(suffix, ())
    beside = {path.name.lower(): path for path in file.parent.iterdir()}
    parts = {}
    for ending in endings:
        exact = file.with_suffix(ending)
        part = exact if exact.exists() else beside.get(exact.name.lower(), exact)
        if part.is_file():
            parts[ending] = part
    return parts | {suffix: file}


def _declares_page(shapefile: Path) -> bool:
    page = shapefile.with_suffix(".cpg")
    language = first_bytes(shapefile.with_suffix(".dbf"), _LANGUAGE_BYTE + 1)[_LANGUAGE_BYTE:]
    return (page.exists() and page.stat().st_size > 0) or language not in _NO_LANGUAGE


def _read(
    file: Path, layer: str | None, encoding: str | None
) -> tuple[str | None, list[shapely.Geometry | None], dict[str, list[object]]]:
    import pyogrio

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about winding and measures, which do not matter here
        name = None
        if file.suffix == ".gpkg":
            layers = pyogrio.list_layers(file).tolist()
            areas = [name for name, kind in layers if re.search("Poly|Surf|Unkn|Coll", kind or "")]
            name = only_layer(areas or [name for name, _ in layers], layer)
        meta, _, shapes, columns = pyogrio.raw.read(file, name, encoding, force_2d=True)
    values = {key: column.tolist() for key, column in zip(meta["fields"], columns, strict=True)}
    geometries = [] if shapes is None else list(shapely.from_wkb(shapes, on_invalid="fix"))
    return meta["crs"], geometries, values


def _as_utf8(text: str) -> str:
    """UTF-8 that was taken for Latin-1, as when a shapefile has lost its .cpg file."""
    try:
        return text.encode(_EVERY_BYTE).decode()
    except UnicodeError:
        return text


def _decoded(text: str, encoding: str) -> str:
    try:
        # A field's width can cut its last character in two.
        decoded = text.encode(_EVERY_BYTE).decode(encoding, "replace").removesuffix("\ufffd")
    except (LookupError, ValueError):
        raise InputError(f"unknown encoding {shown(encoding)}. Try 'cp1252' or 'utf-8'.") from None
    if "\ufffd" in decoded:
        raise InputError(f"its attributes are not in {encoding}. Set encoding to another.")
    return decoded
