"""Counts of people, as `[initial]` gives them, laid out as nodal densities with exact totals."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located, warn
from femepi._base.frozen import altered
from femepi._base.names import fold, shown
from femepi._geometry.maps.coordinates import numbers
from femepi._geometry.meshes.sampling import containing_cells
from femepi._geometry.meshes.terrain import Terrain, span_of
from femepi._geometry.people import placing
from femepi._geometry.people.population import as_spec, from_attribute
from femepi._geometry.people.spreading import node_spacing

_EVEN_SHARE = 1e-3  # of the residents, laid evenly so that no land is empty
_THINNEST = 1e-14  # of the mean density, where a table says that nobody lives
_PLACES = ("town", "at", "lonlat", "region")
_SOURCES = ("people", "table", "raster")


def is_count(spec: Mapping[str, Unchecked]) -> bool:
    """Whether a table gives counts of people, rather than densities by region."""
    return isinstance(spec, Mapping) and any(key in spec for key in _SOURCES)


def density_of(
    domain: Terrain, spec: Mapping[str, Unchecked], base: Path, *, even_share: float = 0.0
) -> Floats:
    """People per km² at the nodes. They follow the domain's population where it has one."""
    from femepi._geometry.people import census, rasters

    if "table" in spec:
        return census.from_table(domain, spec, base, even_share)
    if "raster" in spec:
        return rasters.from_raster(domain, spec, base, even_share)
    spec = checks.table(spec, "a count of people", ("people", "radius", *_PLACES))
    places = [key for key in _PLACES if key in spec]
    people = spec["people"]
    if len(places) > (0 if isinstance(people, Mapping) else 1):
        raise InputError(
            f"give one number of people with one of {', '.join(_PLACES)}, "
            "or a table of people by region with none of them."
        )
    if "radius" in spec and places in ([], ["region"]):
        raise InputError("radius needs a centre. Add town, lonlat or at.")
    if isinstance(people, Mapping):
        counts: dict[str, float] = {}
        seen = set()
        for name, value in checks.table(people, "people").items():
            region = domain.region(name)
            if (spelling := (region, fold(name))) in seen:
                raise InputError(f"people names the region {shown(name)} twice. Keep one.")
            seen.add(spelling)
            counts[region] = counts.get(region, 0) + _count(value, f"people in {name}")
        return placing.by_region(domain, counts)
    count = _count(people, "people")
    if places == ["region"]:
        return placing.by_region(domain, {domain.region(spec["region"]): count})
    if places:
        return _near_place(domain, count, places[0], spec)
    residents = placing.residents(domain)
    return residents * (count / (domain.sites.mass @ residents))


def _count(value: Unchecked, key: str) -> float:
    if checks.number(value, key) < 0:
        raise InputError(f"{key} cannot be negative, as {shown(value)} is.")
    return float(value)


def _near_place(domain: Terrain, count: float, key: str, spec: Mapping[str, Unchecked]) -> Floats:
    place = checks.text(spec[key], key) if key == "town" else spec[key]
    centre = np.array(numbers(place, key, "xy") if key == "at" else domain.locate(place))
    radius = checks.positive(spec.get("radius", placing.default_radius(domain)), "radius")
    distance = np.hypot(*(domain.points - centre).T)
    _require_nearby(domain, centre, key, place, slack=max(radius, domain.size))
    # On a mesh too coarse for the radius, the seed takes the nearest nodes.
    radius = max(radius, 1.2 * node_spacing(domain.points, centre[None])[0])
    residents, mass = placing.residents(domain), domain.sites.mass
    if count == 0:
        return np.zeros(len(mass))
    if domain.population is not None and count > mass @ residents:
        raise InputError(
            f"{count:,.0f} people are more than the {mass @ residents:,.0f} who live in the domain."
        )
    asked = radius
    while True:
        bump = np.maximum(1 - (distance / radius) ** 2, 0) ** 2
        room = mass @ (residents * bump)
        if domain.population is None or count * bump.max() <= room > 0:
            break
        radius *= 1.1
    if radius > asked:
        warn(
            f"too few live within {asked:.3g} km of {shown(place)} to hold {count:,.0f} people, "
            f"so they were spread over {radius:.3g} km."
        )
    return residents * np.minimum(bump * (count / room), np.inf if domain.population is None else 1)


def _require_nearby(
    domain: Terrain, centre: Floats, key: str, place: Unchecked, slack: float
) -> None:
    """A town on the coast may lie a little off the simplified outline, but no further."""

    def gap(point: Floats | tuple[float, float]) -> float:
        nearest = float(np.hypot(*(domain.points - point).T).min())
        inside = nearest <= slack or (
            containing_cells(domain.points, domain.cells, np.array([point]))[0] >= 0
        )
        return 0.0 if inside else nearest

    if distance := gap(centre):
        swapped = key == "lonlat" and abs(place[0]) <= 90 and not gap(domain.locate(place[::-1]))
        hint = "Longitude comes first: swap the two numbers." if swapped else span_of(domain)
        raise InputError(f"{key} = {shown(place)} is {distance:.3g} km outside the domain. {hint}")


def populated(domain: Terrain, source: object, label: object = "the map") -> Terrain:
    """The domain with the residents that its `population` option describes."""
    if source is None:
        return domain
    with located("population"):
        spec = as_spec(source)
        empty = altered(domain, population=None)
        if "attribute" in spec:
            checks.table(spec, "population", ("attribute", "scale"))
            name = checks.text(spec["attribute"], "attribute")
            scale = checks.positive(spec["scale"], "scale") if "scale" in spec else None
            density = from_attribute(empty, name, scale, str(label))
        else:
            density = density_of(empty, spec, Path(), even_share=_EVEN_SHARE)
        mean = domain.sites.mass @ density / domain.area
        if mean <= 0:
            raise InputError("nobody lives in the domain. Check the counts.")
    return altered(domain, population=np.maximum(density, _THINNEST * mean))
