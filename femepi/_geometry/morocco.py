"""Morocco from the bundled data: 12 regions, the census by commune, and towns."""

import csv
import json
from dataclasses import replace
from functools import cache
from importlib.resources import files

import numpy as np
import shapely
from shapely.geometry import shape

from femepi._base import checks
from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError
from femepi._base.frozen import altered
from femepi._base.names import shown
from femepi._geometry.extras import Extras
from femepi._geometry.maps import coverage
from femepi._geometry.maps.places import Place, place_of
from femepi._geometry.maps.projection import Projection
from femepi._geometry.maps.regions import polygonal
from femepi._geometry.maps.towns import Town
from femepi._geometry.meshes import grading, simplifying
from femepi._geometry.meshes.sizing import checked_size
from femepi._geometry.meshes.terrain import Terrain
from femepi._geometry.people.placing import in_districts
from femepi._geometry.people.spreading import natural_widths
from femepi._geometry.plane import meshed

_PROJECTION = Projection(lon=-9.0, lat=29.0)
_EVEN_SHARE = 0.01  # of each region's people, laid evenly so that no land is empty
# In km. Narrower towns act as points, on which movement depends on the mesh until it resolves them.
_TOWN_KERNEL = 5.0


def morocco(
    extent: str, census: int, extras: Extras, *, size: float | None, sizing: grading.Sizing
) -> Terrain:
    checks.choice(extent, "extent", ("census", "north"))
    if str(census) not in ("2014", "2024"):
        raise InputError(f"census must be 2024 or 2014, not {shown(census)}.")
    names, faces, owner = _coverage(extent)
    size = checked_size(10 if size is None else size, shapely.area(faces).sum(), 0)

    def build(size_at: grading.SizeField | None) -> Terrain:
        outline, districts = simplifying.simplified(faces, owner, names, size, size_at)
        domain = meshed(outline, districts, size, size_at, extras, _PROJECTION, bundled_towns())
        domain = replace(domain, places=_places())
        return altered(domain, population=_census_density(domain, extent, f"population_{census}"))

    return grading.graded(build, size, *sizing)


def _text(name: str) -> str:
    return (files("femepi") / "data" / "morocco" / name).read_text(encoding="utf-8")


def _shapes(name: str) -> dict[str, shapely.Geometry]:
    features = json.loads(_text(name))["features"]
    return {feature["properties"]["name"]: shape(feature["geometry"]) for feature in features}


@cache
def _places() -> tuple[Place, ...]:
    rows = [feature["properties"] for feature in json.loads(_text("regions.geojson"))["features"]]
    return tuple(place_of(row["name"], row) for row in rows)


@cache
def _coverage(extent: str) -> tuple[list[str], coverage.Shapes, Ints]:
    shapes = _shapes("regions.geojson")
    if extent == "north":
        shapes = _north_of_parallel(shapes)
    plane = shapely.transform(list(shapes.values()), _PROJECTION.to_plane)
    return list(shapes), *coverage.faces_of(coverage.matched(plane, 1.0, []))


def _north_of_parallel(shapes: dict[str, shapely.Geometry]) -> dict[str, shapely.Geometry]:
    south = _shapes("outline.geojson")["Western Sahara"]
    cut = {}
    for name, whole in shapes.items():
        parts = shapely.get_parts(polygonal(whole.difference(south)))
        # The two files round their shared coast differently, which leaves crumbs.
        if len(parts := parts[shapely.area(parts) > 1e-3]):
            cut[name] = shapely.multipolygons(parts)
    return cut


@cache
def bundled_towns() -> tuple[Town, ...]:
    return tuple(
        Town(row["name"], float(row["lon"]), float(row["lat"]), float(row["population"]))
        for row in csv.DictReader(_text("towns.csv").splitlines())
    )


def _census_density(domain: Terrain, extent: str, column: str) -> Floats:
    rows = list(csv.DictReader(_text("communes.csv").splitlines()))
    lonlat = np.array([(row["lon"], row["lat"]) for row in rows], float)
    counts = np.array([row[column] for row in rows], float)
    urban = np.array([row["type"] != "rural" for row in rows])
    if extent == "north":
        # By the nearer feature, since a commune's point may lie just off the coast.
        outline, points = _shapes("outline.geojson"), shapely.points(lonlat)
        counts *= outline["Morocco"].distance(points) < outline["Western Sahara"].distance(points)
    places = _PROJECTION.to_plane(lonlat)
    widths = np.maximum(natural_widths(places, domain.size) * ~urban, _TOWN_KERNEL)
    number = {name: index for index, name in enumerate(domain.districts)}
    district = np.array([number.get(row["region"], len(number)) for row in rows])
    return in_districts(domain, places, counts, widths, district, _EVEN_SHARE)
