"""The short forms of `population`, and residents from the attributes of a map."""

import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located, warn
from femepi._base.names import match, shown
from femepi._files.columns import headcounts
from femepi._files.tables import read_table
from femepi._geometry.maps.raster_files import RASTER_SUFFIXES
from femepi._geometry.meshes.terrain import Terrain
from femepi._geometry.people import placing

_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".ods", ".xlsx", ".xlsm", ".xls")


def as_spec(source: object) -> dict[str, Unchecked]:
    """The table of keys that a short form of `population` stands for."""
    if isinstance(source, str | os.PathLike):
        suffix = Path(source).suffix.lower()
        if suffix in RASTER_SUFFIXES:
            return {"raster": source}
        named = isinstance(source, str) and suffix not in _TABLE_SUFFIXES
        return {"attribute" if named else "table": source}
    if checks.is_number(source):
        return {"people": source}
    if not isinstance(source, Mapping):
        return {"table": source}
    spec = checks.table(source, "population")
    if not spec.keys() & {"people", "table", "raster", "attribute"}:
        raise InputError("give one of table, raster, attribute and people.")
    return spec


def from_attribute(domain: Terrain, name: str, scale: float | None, label: str) -> Floats:
    if not domain.places:
        density = domain.point_data[match(name, domain.point_data, "point array")]
        if density.min() < 0:
            raise InputError(f"the point array {shown(name)} has negative values.")
        return density * (scale or 1)
    keys = dict.fromkeys(key for place in domain.places for key in place.attributes)
    with located(label):
        key = match(name, keys, "attribute")
    # Land in no district has no attributes, unless it is a feature that only lacks a name.
    places = [place for place in domain.places if place.district or key in place.attributes]
    names = [place.district or "a feature with no name" for place in places]
    table = read_table({"feature": names, key: [place.attributes.get(key) for place in places]})
    people = headcounts.people_in(table.of_features(label, names), key, scale)
    drawn = np.array([place.shape is not None for place in places])
    if lost := np.nansum(people[~drawn]):
        warn(f"{lost:,.0f} people are in features outside the districts, and were left out.")
    own = np.flatnonzero(drawn)
    own = own[headcounts.filled(people[own], [names[k] for k in own], f"{label}: {shown(key)}")]
    if not domain.districts:
        return np.full(len(domain.points), people[own].sum() / domain.area)
    totals: dict[str | None, float] = {}
    for k in own:
        totals[places[k].district] = totals.get(places[k].district, 0.0) + people[k]
    rest = totals.pop(None, 0.0) if domain.sites.outside(domain.districts).any() else 0.0
    placed = {name: totals.pop(name) for name in domain.districts if name in totals}
    if lost := sum(totals.values()):
        warn(f"{lost:,.0f} people are in features that form no district, and were left out.")
    return placing.by_region(domain, placed, rest)
