"""From parsed GeoJSON to shapely, forgiving what hand-made and exported files get wrong."""

from collections.abc import Mapping, Sequence

import numpy as np
import shapely

from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located
from femepi._base.names import shown

_DEEPEST = 20
_WITHOUT_AREA = ("point", "multipoint", "linestring", "multilinestring")


def geojson_features(
    content: Unchecked,
) -> tuple[list[shapely.Geometry | None], list[dict[str, object]], str | None]:
    """The geometry and the properties of each feature, and the CRS if one is named."""
    rows: list[dict[str, object]] = []
    geometries, crs = [], None
    pending = [(content, 0)]
    while pending:
        item, depth = pending.pop()
        if depth > _DEEPEST:
            raise InputError(f"features nest more than {_DEEPEST} deep.")
        if isinstance(item, list | tuple):
            pending += [(part, depth + 1) for part in reversed(item)]
            continue
        crs = crs or _crs(item)
        if _kind(item) == "featurecollection":
            pending.append((item.get("features") or [], depth + 1))
            continue
        with located(f"feature {len(rows) + 1}"):
            geometry = item.get("geometry") if _kind(item) == "feature" else item
            geometries.append(None if geometry is None else _geometry(geometry, 0))
        properties = item.get("properties")
        row = dict(properties) if isinstance(properties, Mapping) else {}
        rows.append(row | {"id": item["id"]} if "id" in item and "id" not in row else row)
    return geometries, rows, crs


def _kind(item: Unchecked) -> str:
    kind = item.get("type") if isinstance(item, Mapping) else None
    if isinstance(kind, str):
        return kind.strip().lower()
    if isinstance(item, Mapping) and ("features" in item or "geometry" in item):
        return "featurecollection" if "features" in item else "feature"
    raise InputError(f'{shown(item, 50)} is not GeoJSON: it has no "type".')


def _crs(item: Unchecked) -> str | None:
    """The `crs` member of the 2008 standard, which GIS programs still write."""
    crs = item.get("crs") if isinstance(item, Mapping) else None
    properties = crs.get("properties") if isinstance(crs, Mapping) else None
    if isinstance(properties, Mapping):
        crs = f"EPSG:{properties['code']}" if "code" in properties else properties.get("name")
    return crs if isinstance(crs, str) else None


def _geometry(item: Unchecked, depth: int) -> shapely.Geometry | None:
    kind = _kind(item)
    if kind == "geometrycollection" and depth < _DEEPEST:
        parts = [_geometry(part, depth + 1) for part in _list(item.get("geometries"))]
        return shapely.GeometryCollection([part for part in parts if part is not None])
    if kind in _WITHOUT_AREA:
        return None
    if kind not in ("polygon", "multipolygon"):
        raise InputError(f"{shown(item.get('type'))} is not a kind of GeoJSON geometry.")
    coordinates = _list(item.get("coordinates"))
    polygons = map(_polygon, [coordinates] if kind == "polygon" else coordinates)
    return shapely.MultiPolygon([part for part in polygons if not part.is_empty])


def _list(value: object) -> Sequence[Unchecked]:
    if not isinstance(value, list | tuple):
        raise InputError(f"{shown(value, 50)} stands where a list of coordinates should.")
    return value


def _polygon(content: Unchecked) -> shapely.Polygon:
    rings = []
    for positions in _list(content):
        try:
            ring = np.array([_list(position)[:2] for position in _list(positions)], float)
        except (TypeError, ValueError, OverflowError):
            ring = np.full((1, 2), np.nan)
        if ring.size and (ring.shape[1:] != (2,) or not np.isfinite(ring).all()):
            raise InputError(
                f"the ring {shown(positions, 60)} is not a list of [x, y] pairs of finite numbers."
            )
        rings.append(ring if len(ring) >= 3 else None)
    if not rings or rings[0] is None:
        return shapely.Polygon()
    return shapely.Polygon(rings[0], [ring for ring in rings[1:] if ring is not None])
