"""Reading polygons and their attributes from map files and from objects in memory."""

import json
import os
import re
import tempfile
import warnings
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import shapely

from femepi._base.errors import InputError, located
from femepi._base.names import match, shown
from femepi._files.reading import checked_file, read_text
from femepi._geometry.maps import topojson
from femepi._geometry.maps.geojson import geojson_features

_SIZE_LIMIT = 2e9
_TEXT_LIMIT = 300e6
_JSON_SUFFIXES = (".geojson", ".json", ".topojson", ".geojsonl", ".jsonl", ".ndjson")
# GDAL picks a driver by content, and some drivers fetch whatever a file points to.
_SIGNATURES = {".shp": b"\0\0\x27\x0a", ".gpkg": b"SQLite format 3"}
_SIDECARS = (".shx", ".dbf", ".prj", ".cpg")


@dataclass(frozen=True)
class Features:
    """Geometries in their source's coordinates, each with its attributes.

    `crs` is what the source declares. `default_units` is what its format implies without one.
    """

    geometries: list[Any]
    attributes: list[dict[str, Any]]
    crs: Any = None
    default_units: str | None = None


def read_features(source: Any, layer: str | None) -> Features:
    if isinstance(source, str | os.PathLike):
        file = checked_file(source, limit=_SIZE_LIMIT)
        return _from_file(file, layer)
    if isinstance(source, shapely.Geometry):
        return Features([source], [{}], default_units="km")
    if hasattr(source, "geometry") and hasattr(source, "to_crs"):
        return _from_geopandas(source)
    if isinstance(source, Mapping) and isinstance(source.get("type"), str):
        return _from_json([source], layer)
    named = source.items() if isinstance(source, Mapping) else None
    shapes = list(source.values()) if named else source if isinstance(source, list | tuple) else []
    if shapes and all(isinstance(shape, shapely.Geometry) for shape in shapes):
        rows = [{"name": name} for name, _ in named] if named else [{} for _ in shapes]
        return Features(list(shapes), rows, default_units="km")
    raise InputError(
        "an outline must be a file name, a shapely polygon, a dict of them by name or a GeoPandas "
        f"object, not {shown(source)}."
    )


def _from_geopandas(source: Any) -> Features:
    if hasattr(source, "columns"):
        columns = [name for name in source.columns if name != source.geometry.name]
        data = source[columns]
    else:
        data = source.to_frame().iloc[:, :0]
    if any(data.index.names) or data.index.dtype.kind not in "iu":
        data = data.assign(**{str(data.index.name or "name"): list(data.index)})
    values = data.astype(object).where(data.notna(), None).to_numpy().tolist()
    rows = [dict(zip(map(str, data.columns), row, strict=True)) for row in values]
    return Features(list(source.geometry), rows, source.crs)


def _from_file(file: Path, layer: str | None) -> Features:
    suffix = file.suffix.lower()
    if suffix == ".zip":
        with located(file), tempfile.TemporaryDirectory() as folder:
            member = _unpacked(file, Path(folder), layer)
            try:
                return _from_file(member, layer if member.suffix == ".gpkg" else None)
            except InputError as error:
                raise InputError(str(error).replace(folder + os.sep, "")) from None
    if suffix in _SIGNATURES:
        with located(file):
            return _from_gdal(file, layer)
    if suffix in _SIDECARS:
        raise InputError(f"{file} is only a part of a shapefile. Name the .shp file beside it.")
    with file.open("rb") as stream:
        if suffix not in _JSON_SUFFIXES and b"{" not in stream.read(16):
            raise InputError(
                f"{file} is not a known kind of outline. Use GeoJSON, a shapefile (.shp or .zip) "
                "or a GeoPackage (.gpkg)."
            )
    text = read_text(file, limit=_TEXT_LIMIT)
    with located(file):
        return _from_json(_parsed_json(text), layer)


def _from_json(values: list[Any], layer: str | None) -> Features:
    if len(values) == 1 and isinstance(values[0], Mapping) and values[0].get("type") == "Topology":
        names = topojson.area_objects(values[0])
        values = [topojson.as_geojson(values[0], _layer(names, layer))] if names else []
    return Features(*geojson_features(values), default_units="degrees")


def _parsed_json(text: str) -> Any:
    """One JSON value, or the list of those that follow each other, one a line."""
    decoder, gap = json.JSONDecoder(strict=False), re.compile(r"[\s\x1e]*")
    values, position = [], 0
    try:
        while (position := gap.match(text, position).end()) < len(text):  # type: ignore[union-attr]
            value, position = decoder.raw_decode(text, position)
            values.append(value)
    except json.JSONDecodeError as error:
        raise InputError(
            f"this is not valid JSON at line {error.lineno}, column {error.colno} ({error.msg}): "
            f"{shown(text[error.pos : error.pos + 20])}. Correct it or export it again."
        ) from None
    except (RecursionError, ValueError):
        raise InputError("the JSON nests too deeply or has a huge number to be GeoJSON.") from None
    return values


def _unpacked(file: Path, folder: Path, layer: str | None) -> Path:
    """Extract the one map in an archive, with its sidecar files, under their bare names."""
    try:
        with zipfile.ZipFile(file) as archive:
            items = {
                PurePosixPath(item.filename.replace("\\", "/")): item
                for item in archive.infolist()
                if "__MACOSX" not in item.filename and not item.is_dir()
            }
            maps = [path for path in items if path.suffix.lower() in (*_SIGNATURES, ".geojson")]
            maps = maps or [path for path in items if path.suffix.lower() in _JSON_SUFFIXES]
            if not maps:
                raise InputError("the archive holds no shapefile, GeoPackage or GeoJSON file.")
            by_stem = {path.stem: path for path in maps}
            chosen = maps[0] if len(maps) == 1 else by_stem[_layer(list(by_stem), layer)]
            wanted = [path for path in items if path.with_suffix("") == chosen.with_suffix("")]
            if sum(items[path].file_size for path in wanted) > _SIZE_LIMIT:
                raise InputError(f"the map is over {_SIZE_LIMIT / 1e9:g} GB once unpacked.")
            for path in wanted:
                (folder / (path.stem + path.suffix.lower())).write_bytes(archive.read(items[path]))
    except InputError:
        raise
    except Exception as error:  # each compression method has errors of its own
        raise InputError(f"this is not a readable zip archive ({error}).") from None
    return folder / (chosen.stem + chosen.suffix.lower())


def _layer(names: list[str], layer: str | None) -> str:
    if layer is not None:
        return match(layer, names, "layer")
    if len(names) != 1:
        raise InputError(f"there are {len(names)} maps here. Set layer to one of {names[:20]}.")
    return names[0]


def _from_gdal(file: Path, layer: str | None) -> Features:
    import pyogrio

    suffix = file.suffix.lower()
    with file.open("rb") as stream:
        if not stream.read(16).startswith(_SIGNATURES[suffix]):
            raise InputError(f"the content is not that of a {suffix} file. Export it again.")
    if suffix == ".shp" and not any(file.with_suffix(end).exists() for end in (".shx", ".SHX")):
        raise InputError("its .shx file is missing. Copy the .shx, .dbf and .prj files with it.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about winding and measures, which do not matter here
            layers = pyogrio.list_layers(file).tolist()
            areas = [name for name, kind in layers if re.search("Poly|Surf|Unkn|Coll", kind or "")]
            name = _layer(areas or [name for name, _ in layers], layer)
            meta, _, shapes, columns = pyogrio.raw.read(file, layer=name, force_2d=True)
        geometries = list(shapely.from_wkb(shapes, on_invalid="fix"))
    except InputError:
        raise
    except Exception as error:  # GDAL's errors share no base class
        raise InputError(f"the map cannot be read ({error}). Export it again.") from None
    values = {key: column.tolist() for key, column in zip(meta["fields"], columns, strict=True)}
    rows = [{key: _mended(values[key][k]) for key in values} for k in range(len(geometries))]
    return Features(geometries, rows, meta["crs"])


def _mended(value: Any) -> Any:
    """A shapefile in UTF-8 that has lost its .cpg file is read as Latin-1."""
    try:
        return value.encode("latin-1").decode("utf-8") if isinstance(value, str) else value
    except UnicodeError:
        return value
