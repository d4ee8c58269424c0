"""The polygons of a KML file, with their names and data.

GDAL cannot serve here: it drops holes and data without a word, and takes a bad number for zero.
"""

import html
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from xml.etree.ElementTree import Element, ParseError, XMLParser, fromstring

import numpy as np
import shapely

from femepi._base.arrays import Floats
from femepi._base.errors import InputError, located
from femepi._base.names import match, shown

_DEEPEST = 50
# ArcGIS writes the attributes as a table in the description.
_TABLE_ROW = re.compile(r"<t[dh]\b[^<>]*>([^<]+)</t[dh]>\s*<td\b[^<>]*>([^<]*)</td>\s*</tr>", re.I)


class Placemark(NamedTuple):
    folders: tuple[str, ...]  # from the outermost
    shape: shapely.MultiPolygon
    attributes: dict[str, str]


def placemarks(text: str) -> list[Placemark]:
    """Those that hold polygons. Links to other files are never followed."""
    if "<!ENTITY" in text:
        raise InputError("KML must not define entities. Export it again.")
    try:
        root = fromstring(text.strip().encode(), XMLParser(encoding="utf-8"))
    except ParseError as error:
        raise InputError(
            f"this is not valid XML ({error}). Correct it or export it again."
        ) from None
    found = list(_placemarks(root, ()))
    links = root.iterfind(".//{*}NetworkLink/*/{*}href")
    if not found and any("://" in (link.text or "") for link in links):
        raise InputError("this KML only links to a map elsewhere. Download that map, and name it.")
    return found


def in_folder(marks: Sequence[Placemark], layer: str | None) -> list[Placemark]:
    """Those of one folder; or of all, where the folders are parts of one map."""
    names = list(dict.fromkeys(name for mark in marks for name in mark.folders if name))
    if layer is not None:
        name = match(layer, names, "layer")
        marks = [mark for mark in marks if name in mark.folders]
    number = {path: k for k, path in enumerate(dict.fromkeys(mark.folders for mark in marks))}
    if len(number) > 1:
        shapes = [mark.shape for mark in marks]
        folder = np.array([number[mark.folders] for mark in marks])
        outer, inner = shapely.STRtree(shapely.point_on_surface(shapes)).query(shapes, "contains")
        if len(set(inner[folder[outer] != folder[inner]])) > len(marks) / 4:
            own = list(dict.fromkeys(name for path in number for name in path[-1:]))
            raise InputError(f"its folders cover the same land. Set layer to one of {own[:20]}.")
    return list(marks)


def _placemarks(node: Element, folders: tuple[str, ...]) -> Iterator[Placemark]:
    if len(folders) > _DEEPEST:
        raise InputError(f"folders nest more than {_DEEPEST} deep.")
    kind, name = node.tag.rpartition("}")[2], node.findtext("{*}name", "").strip()
    if kind in ("kml", "Document", "Folder"):
        for child in node:
            yield from _placemarks(child, (*folders, name))
    elif kind == "Placemark":
        with located(f"placemark {shown(name)}"):
            shape = shapely.MultiPolygon([*map(_polygon, node.iterfind(".//{*}Polygon"))])
        if not shape.is_empty:
            yield Placemark(folders, shape, _attributes(node, name, folders))


def _attributes(mark: Element, name: str, folders: tuple[str, ...]) -> dict[str, str]:
    pairs = [("name", name)]
    table = _TABLE_ROW.findall(mark.findtext("{*}description", ""))
    pairs += [(html.unescape(key), html.unescape(value)) for key, value in table]
    pairs += [(d.get("name", ""), d.findtext("{*}value", "")) for d in mark.iterfind(".//{*}Data")]
    pairs += [(d.get("name", ""), d.text or "") for d in mark.iterfind(".//{*}SimpleData")]
    row = {
        key.strip(): value.strip() for key, value in pairs if value.strip() not in ("", "<Null>")
    }
    return row if "folder" in row or not any(folders[-1:]) else row | {"folder": folders[-1]}


def _polygon(node: Element) -> shapely.Polygon:
    outer, inner = (
        [_ring(item.text or "") for item in node.iterfind(f"{{*}}{side}//{{*}}coordinates")]
        for side in ("outerBoundaryIs", "innerBoundaryIs")
    )
    if len(outer) > 1:
        raise InputError("a polygon has several outer rings. Give each a polygon of its own.")
    if not outer or len(outer[0]) < 3:
        return shapely.Polygon()
    return shapely.Polygon(outer[0], [ring for ring in inner if len(ring) >= 3])


def _ring(text: str) -> Floats:
    places = []
    for word in ",".join(map(str.strip, text.split(","))).split():
        try:
            lon, lat, *height = map(float, word.rstrip(",").split(","))
            if len(height) > 1 or not abs(lon) + abs(lat) < np.inf:
                raise ValueError
        except ValueError:
            raise InputError(
                f"{shown(word, 60)} is not longitude,latitude or longitude,latitude,height."
            ) from None
        places.append((lon, lat))
    return np.array(places)
