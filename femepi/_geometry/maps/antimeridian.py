"""Shapes of the plane in longitude and latitude, cut at 180° as GeoJSON asks."""

import numpy as np
import shapely

from femepi._base.arrays import Floats
from femepi._geometry.maps.projection import Projection
from femepi._geometry.maps.regions import polygonal

_DECIMALS = 8
_GLOBE = shapely.box(-180, -90, 180, 90)


def in_degrees(shape: shapely.MultiPolygon, projection: Projection) -> shapely.MultiPolygon:
    """With outer rings counter-clockwise, and no longitude beyond 180° either way."""
    parts = []
    for polygon in shape.geoms:
        rings = [projection.to_lonlat(np.array(ring.coords)) for ring in shapely.get_rings(polygon)]
        if all(abs(np.diff(ring[:, 0])).max() < 180 for ring in rings):
            parts.append(shapely.Polygon(rings[0], rings[1:]))
        else:
            outer, *holes = (_enclosed(ring, projection) for ring in rings)
            parts += list(shapely.get_parts(polygonal(outer - shapely.union_all(holes))))
    whole = shapely.MultiPolygon(parts)
    return shapely.orient_polygons(shapely.transform(whole, lambda xy: xy.round(_DECIMALS)))


def _enclosed(ring: Floats, projection: Projection) -> shapely.Geometry:
    # A ring that runs round a pole is closed by way of it, from its nearest point.
    pole = np.copysign(90, projection.lat)
    start = np.argmax(ring[:-1, 1] * pole)
    ring = np.vstack([ring[start:-1], ring[: start + 1]])
    line = np.column_stack([np.unwrap(ring[:, 0], period=360), ring[:, 1]])
    if abs(line[-1, 0] - line[0, 0]) > 180:
        line = np.vstack([line, (line[-1, 0], pole), (line[0, 0], pole)])
    turns = [shapely.make_valid(shapely.Polygon(np.add(line, (360 * k, 0)))) for k in range(-2, 3)]
    pieces = [polygonal(turn & _GLOBE) for turn in turns]
    return shapely.union_all(pieces, grid_size=10.0**-_DECIMALS)
