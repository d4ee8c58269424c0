"""Reading polygons and their attributes from map files and from objects in memory."""

import json
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import shapely

from femepi._base import checks
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located
from femepi._base.names import shown
from femepi._files.reading import checked_file, first_bytes, read_text
from femepi._geometry.maps import kml, topojson
from femepi._geometry.maps.frames import defined_crs
from femepi._geometry.maps.gdal_maps import SIDECARS, SIGNATURES, read_with_gdal
from femepi._geometry.maps.geojson import geojson_features
from femepi._geometry.maps.zips import Archive, chosen, only_layer

_SIZE_LIMIT = 2e9
_TEXT_LIMIT = 300e6
_JSON_SUFFIXES = (".geojson", ".json", ".topojson", ".geojsonl", ".jsonl", ".ndjson")
# An archive's map is of the first kind that it holds. Other JSON files often describe the map.
_IN_ARCHIVES = ((*SIGNATURES, ".geojson"), (".topojson", ".kml", ".kmz"), _JSON_SUFFIXES)
_KINDS = "a shapefile, a GeoPackage, GeoJSON, TopoJSON, KML or FlatGeobuf"


@dataclass(frozen=True)
class Features:
    """Geometries in their source's coordinates, each with its attributes.

    `crs` is what the source declares. `default_units` is what its format implies without one.
    """

    geometries: Sequence[shapely.Geometry | None]
    attributes: Sequence[Mapping[str, object]]
    crs: object = None
    default_units: str | None = None


def read_features(source: object, layer: str | None, encoding: str | None = None) -> Features:
    if isinstance(source, str | os.PathLike):
        file = checked_file(source, limit=_SIZE_LIMIT)
        encoding = None if encoding is None else checks.text(encoding, "encoding")
        return _from_file(file, layer, encoding, str(file))
    if isinstance(source, shapely.Geometry):
        return Features([source], [{}], default_units="km")
    if hasattr(source, "geometry") and hasattr(source, "to_crs"):
        return _from_geopandas(source)
    if isinstance(source, Mapping) and isinstance(source.get("type"), str):
        return _from_json([source], layer)
    named = source if isinstance(source, Mapping) else {}
    shapes = source if isinstance(source, list | tuple) else list(named.values())
    if shapes and all(isinstance(shape, shapely.Geometry) for shape in shapes):
        rows = [{"name": name} for name in named] or [{} for _ in shapes]
        return Features(list(shapes), rows, default_units="km")
    raise InputError(
        "an outline must be a file name, a shapely polygon, a dict of them by name or a GeoPandas "
        f"object, not {shown(source)}."
    )


def _from_geopandas(source: Unchecked) -> Features:
    if hasattr(source, "columns"):
        columns = [name for name in source.columns if name != source.geometry.name]
        data = source[columns]
    else:
        data = source.to_frame().iloc[:, :0]
    if any(data.index.names) or data.index.dtype.kind not in "iu":
        data = data.assign(**{str(data.index.name or "name"): list(data.index)})
    values = data.astype(object).where(data.notna(), None).to_numpy().tolist()
    rows = [dict(zip(map(str, data.columns), row, strict=True)) for row in values]
    return Features(list(source.geometry), rows, defined_crs(source.crs))


def _from_file(file: Path, layer: str | None, encoding: str | None, label: str) -> Features:
    suffix = file.suffix.lower()
    if suffix == ".zip":
        with located(file):
            return _from_zip(Archive(file), layer, encoding)
    if suffix == ".kmz":
        with located(file):
            return _from_kml(_packed_placemarks(Archive(file), encoding), layer)
    if suffix in SIGNATURES:
        with located(file):
            shapes, rows, crs = read_with_gdal(file, layer, encoding, label)
        return Features(shapes, rows, defined_crs(crs))
    if suffix in SIDECARS:
        raise InputError(f"{file} is only a part of a shapefile. Name the .shp file beside it.")
    head = first_bytes(file, 1000).replace(b"\0", b"")
    if suffix not in _JSON_SUFFIXES and (suffix == ".kml" or b"<kml" in head):
        marks = _placemarks(file, encoding)
        with located(file):
            return _from_kml(marks, layer)
    if suffix not in _JSON_SUFFIXES and b"{" not in head[:16]:
        raise InputError(f"{file} is not a known kind of outline. Use {_KINDS}.")
    text = read_text(file, limit=_TEXT_LIMIT, encoding=encoding)
    with located(file):
        return _from_json(_parsed_json(text), layer)


def _from_zip(archive: Archive, layer: str | None, encoding: str | None) -> Features:
    maps = next(filter(None, map(archive.ending_in, _IN_ARCHIVES)), None)
    if maps is None:
        raise InputError(f"the archive holds no map. It needs {_KINDS}.")
    member = chosen(maps, layer)
    label = f"{member} in {archive.file}"
    with archive.unpacked(member) as file:
        if len(maps) > 1:
            # `layer` has picked the file, and need not name a map within it too.
            with suppress(InputError):
                return _from_file(file, None, encoding, label)
        return _from_file(file, layer, encoding, label)


def _placemarks(file: Path, encoding: str | None) -> list[kml.Placemark]:
    head = first_bytes(file, 99)
    declared = re.match(rb"""<\?xml[^>]*encoding=["']((?![Uu][Tt][Ff])[\w-]+)""", head)
    encoding = encoding or (declared[1].decode() if declared else None)
    text = read_text(file, limit=_TEXT_LIMIT, encoding=encoding)
    with located(file):
        return kml.placemarks(text)


def _packed_placemarks(archive: Archive, encoding: str | None) -> list[kml.Placemark]:
    members, marks = archive.ending_in([".kml"]), []
    if sum(archive.items[member].file_size for member in members) > _TEXT_LIMIT:
        raise InputError(f"the map is over {_TEXT_LIMIT / 1e6:g} MB once unpacked.")
    for member in members:
        with archive.unpacked(member) as file:
            found = _placemarks(file, encoding)
        marks += [mark._replace(folders=(member.stem, *mark.folders)) for mark in found]
    return marks


def _from_kml(marks: list[kml.Placemark], layer: str | None) -> Features:
    marks = kml.in_folder(marks, layer)
    shapes, rows = [mark.shape for mark in marks], [mark.attributes for mark in marks]
    return Features(shapes, rows, "EPSG:4326")


def _from_json(values: list[Unchecked], layer: str | None) -> Features:
    if len(values) == 1 and topojson.is_topology(values[0]):
        names = topojson.area_objects(values[0])
        values = [topojson.as_geojson(values[0], only_layer(names, layer))] if names else []
    return Features(*geojson_features(values), default_units="degrees")


def _parsed_json(text: str) -> list[Unchecked]:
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
