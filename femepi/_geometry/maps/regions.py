"""Users' regions: boxes, discs, polygons and unions of other regions."""

import graphlib
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import shapely

from femepi._base import checks
from femepi._base.arrays import Floats, Ints
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located, warn
from femepi._base.names import match, shown
from femepi._geometry.maps.coordinates import numbers, pairs, projected
from femepi._geometry.maps.projection import Projection
from femepi._geometry.maps.towns import Town, find_town

_KINDS = ("box", "disc", "polygon", "union", "town")
_MOST_REGIONS = 5000
_DISC_SIDES = (16, 20_000)


@dataclass(frozen=True)
class Regions:
    """Checked regions: those with a shape in km, and those made of others."""

    names: tuple[str, ...]
    shapes: dict[str, shapely.Geometry]
    unions: dict[str, list[str]]

    @classmethod
    def parse(
        cls,
        tables: Mapping[str, Unchecked] | None,
        *,
        districts: Collection[str],
        size: float,
        bounds: Sequence[float],
        projection: Projection | None,
        towns: Sequence[Town],
    ) -> "Regions":
        tables = checks.table({} if tables is None else tables, "regions")
        if len(tables) > _MOST_REGIONS:
            raise InputError(f"there are {len(tables)} regions, and the limit is {_MOST_REGIONS}.")
        shapes, unions = {}, {}
        for name, table in tables.items():
            with located(f"region {shown(name)}"):
                if name in districts or name == "default" or not name.strip():
                    raise InputError("this name is taken. Choose another.")
                if isinstance(table, shapely.Geometry):
                    table = {"polygon": table}
                table = checks.table(table, "the region", (*_KINDS, "radius", "lonlat"))
                if _kind(table) == "union":
                    members = checks.texts(table["union"], "union")
                    unions[name] = [match(m, [*districts, *tables], "region") for m in members]
                    continue
                shapes[name] = _shape(table, size, projection, towns)
                if projection and "lonlat" not in table and "town" not in table:
                    _warn_of_degrees(name, shapes[name], bounds, projection)
        return cls(tuple(tables), shapes, unions)

    def completed(self, members: Mapping[str, Ints], bounds: Sequence[float]) -> dict[str, Ints]:
        """The cells of districts and shapes, followed by those of the unions."""
        found = dict(members)
        try:
            order = list(graphlib.TopologicalSorter(self.unions).static_order())
        except graphlib.CycleError as error:
            circle = " -> ".join(error.args[1][:10])
            raise InputError(f"a union cannot contain itself, as in {circle}.") from None
        for name in order:
            if name in self.unions:
                parts = [found[member] for member in self.unions[name]]
                found[name] = np.unique(np.concatenate([np.zeros(0, np.int64), *parts]))
        for name in [*self.shapes, *self.unions]:
            if not len(found[name]):
                x0, y0, x1, y1 = bounds
                raise InputError(
                    f"the region {shown(name)} is empty: it holds no cell of the domain, which "
                    f"spans x from {x0:.6g} to {x1:.6g} and y from {y0:.6g} to {y1:.6g} km. "
                    "Move or enlarge it."
                )
        districts = [name for name in members if name not in self.shapes]
        return {name: found[name] for name in [*districts, *self.names]}


def polygonal(geometry: shapely.Geometry) -> shapely.Geometry:
    """A valid multipolygon of whatever in `geometry` has an area."""
    if not geometry.is_valid:
        geometry = shapely.make_valid(geometry, method="structure", keep_collapsed=False)
    parts = shapely.get_parts(shapely.get_parts(geometry))
    parts = parts[shapely.area(parts) > 0]
    whole = shapely.multipolygons(parts) if len(parts) else shapely.MultiPolygon()
    return whole if whole.is_valid else shapely.union_all(parts)


def _kind(table: Mapping[str, Unchecked]) -> str:
    kinds = [kind for kind in _KINDS if kind in table]
    if len(kinds) != 1:
        raise InputError(f"give exactly one of {', '.join(_KINDS)}.")
    if ("radius" in table) != (kinds == ["town"]):
        raise InputError('town and radius go together, as in { town = "Fes", radius = 20 }.')
    if not isinstance(table.get("lonlat", False), bool):
        raise InputError("lonlat must be true or false: it says that coordinates are in degrees.")
    return kinds[0]


def _shape(
    table: Mapping[str, Unchecked],
    size: float,
    projection: Projection | None,
    towns: Sequence[Town],
) -> shapely.Geometry:
    in_degrees = table.get("lonlat", False)
    disc = table.get("disc")
    if isinstance(disc, Mapping):
        table = checks.table(disc, "disc", ("town", "radius"))
        _kind(table)
    if "town" in table:
        town = find_town(checks.text(table["town"], "town"), towns)
        disc, in_degrees = [town.lon, town.lat, table["radius"]], True
    if disc is not None:
        *centre, radius = numbers(disc, "disc", ("x", "y", "radius"))
        point = projected(np.array([centre]), projection) if in_degrees else np.array([centre])
        return _disc(point[0], checks.positive(radius, "radius"), size)
    shape = _box(table["box"]) if "box" in table else _polygon(table.get("polygon"))
    if in_degrees:
        projected(shapely.get_coordinates(shape), projection)
        # Parallels are curves in the plane.
        shape = shapely.segmentize(shape, max(size / 100, 0.05))
        shape = shapely.transform(shape, lambda lonlat: projected(lonlat, projection))
    return polygonal(shape)


def _box(value: object) -> shapely.Geometry:
    x0, y0, x1, y1 = numbers(value, "box", ("x0", "y0", "x1", "y1"))
    if x0 >= x1 or y0 >= y1:
        raise InputError(
            f"the box {shown(value)} is empty. Write [x0, y0, x1, y1] with x0 < x1 and y0 < y1."
        )
    return shapely.box(x0, y0, x1, y1)


def _polygon(value: object) -> shapely.Geometry:
    if isinstance(value, shapely.Geometry):
        pairs(shapely.get_coordinates(value), "the coordinates")
        shape = shapely.force_2d(value)
    else:
        corners = pairs(value, "polygon")
        if len(corners) < 3:
            raise InputError("a polygon needs at least three corners, as [[x, y], ...].")
        shape = shapely.Polygon(corners)
        if not shape.is_valid:
            raise InputError(
                f"the polygon is flat or crosses itself ({shapely.is_valid_reason(shape)}). "
                "List its corners in order round the edge."
            )
    if polygonal(shape).is_empty:
        raise InputError(f"the {shape.geom_type} is empty: it has no area. Give a polygon.")
    return shape


def _disc(centre: Floats, radius: float, size: float) -> shapely.Geometry:
    """A regular polygon with exactly the area of the disc."""
    sides = int(np.clip(round(2 * math.pi * radius / size), *_DISC_SIDES))
    turn = 2 * math.pi / sides
    reach = radius * math.sqrt(turn / math.sin(turn))
    angles = turn * np.arange(sides)
    return shapely.Polygon(centre + reach * np.column_stack([np.cos(angles), np.sin(angles)]))


def _warn_of_degrees(
    name: str, shape: shapely.Geometry, bounds: Sequence[float], projection: Projection
) -> None:
    if shape.is_empty or shape.area > 100 or max(map(abs, shape.bounds)) > 180:
        return
    x, y = projection.to_plane(shapely.get_coordinates(shape.centroid))[0]
    if bounds[0] < x < bounds[2] and bounds[1] < y < bounds[3]:
        warn(
            f"the region {shown(name)} was read in km, but its numbers look like degrees. "
            "Add lonlat = true if they are, or lonlat = false if not."
        )
