"""Morocco from the bundled data: 12 regions, the census by commune, and towns."""

import csv
import json
from collections.abc import Mapping
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import shapely
from shapely.geometry import shape

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._base.names import shown
from femepi._geometry.domain import Domain
from femepi._geometry.layout import Layout
from femepi._geometry.projection import Projection
from femepi._geometry.regions import polygonal
from femepi._geometry.sizing import checked_size
from femepi._geometry.spreading import natural_widths, spread
from femepi._geometry.totals import region_weights, with_totals
from femepi._geometry.towns import Town

_PROJECTION = Projection(lon=-9.0, lat=29.0)
_EVEN_SHARE = 0.01  # of each region's people, laid evenly so that no land is empty
_TOWN_PEAK_DENSITY = 8000  # people per km² at the centre of an isolated urban commune
_NARROWEST_KERNEL = 1.5  # km


def morocco(
    *, size: float | None, extent: str, census: int, regions: Mapping[str, Any] | None
) -> Domain:
    checks.choice(extent, "extent", ("census", "north"))
    if str(census) not in ("2014", "2024"):
        raise InputError(f"census must be 2024 or 2014, not {shown(census)}.")
    districts = _districts(extent)
    whole = shapely.union_all(list(districts.values()))
    size = checked_size(10 if size is None else size, whole.area, whole.length)
    simple = shapely.coverage_simplify(list(districts.values()), 0.4 * min(size, 40))
    layout = Layout(
        shapely.union_all(simple), dict(zip(districts, simple, strict=True)), _PROJECTION, _towns()
    )
    domain = layout.meshed(size, regions)
    return domain._with_population(_census_density(domain, extent, f"population_{census}"))


def _text(name: str) -> str:
    return (files("femepi") / "data" / "morocco" / name).read_text(encoding="utf-8")


def _shapes(name: str) -> dict[str, Any]:
    features = json.loads(_text(name))["features"]
    return {feature["properties"]["name"]: shape(feature["geometry"]) for feature in features}


@cache
def _districts(extent: str) -> dict[str, Any]:
    shapes = _shapes("regions.geojson")
    if extent == "north":
        shapes = _north_of_parallel(shapes)
    return {name: shapely.transform(s, _PROJECTION.to_plane) for name, s in shapes.items()}


def _north_of_parallel(shapes: dict[str, Any]) -> dict[str, Any]:
    south = _shapes("outline.geojson")["Western Sahara"]
    cut = {}
    for name, whole in shapes.items():
        parts = shapely.get_parts(polygonal(whole.difference(south)))
        # The two files round their shared coast differently, which leaves crumbs.
        if len(parts := parts[shapely.area(parts) > 1e-3]):
            cut[name] = shapely.multipolygons(parts)
    return cut


@cache
def _towns() -> tuple[Town, ...]:
    return tuple(
        Town(row["name"], float(row["lon"]), float(row["lat"]), float(row["population"]))
        for row in csv.DictReader(_text("towns.csv").splitlines())
    )


def _census_density(domain: Domain, extent: str, column: str) -> Floats:
    rows = list(csv.DictReader(_text("communes.csv").splitlines()))
    lonlat = np.array([(row["lon"], row["lat"]) for row in rows], float)
    counts = np.array([row[column] for row in rows], float)
    region = np.array([row["region"] for row in rows])
    urban = np.array([row["type"] != "rural" for row in rows])
    if extent == "north":
        # By the nearer feature, since a commune's point may lie just off the coast.
        outline, points = _shapes("outline.geojson"), shapely.points(lonlat)
        counts *= outline["Morocco"].distance(points) < outline["Western Sahara"].distance(points)
    places = _PROJECTION.to_plane(lonlat)
    widths = natural_widths(places, domain.size)
    compact = np.sqrt(counts / (2 * np.pi * _TOWN_PEAK_DENSITY))
    widths = np.maximum(np.where(urban, compact, widths), _NARROWEST_KERNEL)

    weights = region_weights(domain.sites, domain.districts)
    totals = np.array([counts[region == name].sum() for name in domain.districts])
    people = np.zeros(len(domain.points))
    for index, name in enumerate(domain.districts):
        row, own = weights[[index]], (region == name) & (counts > 0)
        nodes, mass = row.indices, row.data
        near = spread(domain.points[nodes], mass, places[own], counts[own], widths[own])
        people[nodes] += (1 - _EVEN_SHARE) * near + _EVEN_SHARE * totals[index] * mass / mass.sum()
    mass = domain.sites.mass
    return with_totals(people / mass, mass, weights, totals)
