"""People from tables, attributes and rasters: a domain's residents, or a compartment's."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._base.errors import InputError, located, warn
from femepi._base.names import fold, match, shown
from femepi._files.numerals import is_missing
from femepi._files.tables import TABLE_OPTIONS, Table, read_table
from femepi._geometry.maps.coordinates import projected
from femepi._geometry.maps.frames import Frame, fits_degrees
from femepi._geometry.maps.towns import Town, find_town
from femepi._geometry.meshes.terrain import Terrain
from femepi._geometry.people import placing

_HEADERS = {
    "column": ("people", "population", "pop", "count", "persons", "inhabitants", "habitants"),
    "lon": ("lon", "longitude", "long", "lng"),
    "lat": ("lat", "latitude"),
    "x": ("x", "easting"),
    "y": ("y", "northing"),
    "region": ("region", "district", "province", "state", "county", "name", "nom"),
    "town": ("town", "city", "ville"),
}
_TABLE_KEYS = ("table", *_HEADERS, "radius", "crs", "units", *TABLE_OPTIONS)
_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".ods", ".xlsx", ".xlsm", ".xls")


def as_spec(source: Any) -> dict[str, Any]:
    """The table of keys that a short form of `population` stands for."""
    if isinstance(source, str | os.PathLike):
        suffix = Path(source).suffix.lower()
        if suffix in (".tif", ".tiff"):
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


def read_towns(source: Any) -> tuple[Town, ...]:
    if source is None:
        return ()
    table = read_table(source, expected=("name", "town", *_HEADERS["lon"], *_HEADERS["lat"]))
    name = table.find(*_HEADERS["town"], "name", "nom") or "name"
    lon, lat = (_filled(table, table.find(*_HEADERS[key]) or key) for key in ("lon", "lat"))
    size = table.find(*_HEADERS["column"])
    people = np.nan_to_num(table.numbers(size, counts=True)) if size else np.zeros(len(table))
    return tuple(map(Town, table.texts(name), lon.tolist(), lat.tolist(), people.tolist()))


def from_table(domain: Terrain, spec: Mapping[str, Any], base: Path, even_share: float) -> Floats:
    """The density of the people in a table of points, of towns or of regions."""
    spec = checks.table(spec, "a table of people", _TABLE_KEYS)
    source = spec["table"]
    given = {key: checks.text(spec[key], key) for key in _HEADERS if key in spec}
    table = read_table(
        base / source if isinstance(source, str | os.PathLike) else source,
        expected=[*given.values(), *(name for names in _HEADERS.values() for name in names)],
        **{key: spec[key] for key in TABLE_OPTIONS if key in spec},
    )
    found = {key: table.find(*names) for key, names in _HEADERS.items()}
    columns = {key: name for key, name in found.items() if name}
    columns |= {key: table.column(name) for key, name in given.items()}
    counts = _counts(table, columns.get("column") or _count_column(table, columns))
    places = _places(domain, table, columns, given, spec)
    if places is None:
        labels = table.texts(given.get("region") or _region_column(domain, table, columns))
        if "" in labels:
            raise InputError(f"{table.place(labels.index(''))}: the region has no name. Give one.")
        with located(table.label):
            return _from_labels(domain, labels, counts)
    radius = checks.positive(spec["radius"], "radius") if "radius" in spec else None
    # A point near a simplified border belongs where the table says, if it does.
    labels = table.texts(columns["region"]) if "region" in columns else []
    number = {fold(name): k for k, name in enumerate(domain.districts)}
    stated = np.array([number.get(fold(label), -1) for label in labels])
    district = stated if labels and (stated >= 0).all() else None
    with located(table.label):
        return placing.from_points(
            domain, *places, counts, radius, district, even_share, table.label
        )


def _filled(table: Table, name: str) -> Floats:
    values = table.numbers(name)
    if np.isnan(values).any():
        row = int(np.isnan(values).argmax())
        raise InputError(f"{table.place(row)}: {shown(name)} has no value. Give it one.")
    return values


def _counts(table: Table, name: str) -> Floats:
    counts = table.numbers(name, counts=True)
    if (counts < 0).any():
        row = int((counts < 0).argmax())
        raise InputError(f"{table.place(row)}: {counts[row]:g} people is negative. Correct it.")
    if np.isnan(counts).any():
        row = int(np.isnan(counts).argmax())
        raise InputError(
            f"{table.place(row)}: {shown(name)} has no value, which is not the same as nobody. "
            "Write 0 or the number."
        )
    return counts


def _count_column(table: Table, taken: Mapping[str, str]) -> str:
    free = [name for name in table.names if name and name not in taken.values()]
    numeric = [name for name in free if table.is_numeric(name)]
    likely = [name for name in numeric if "pop" in fold(name)] or numeric
    if len(likely) != 1:
        raise InputError(
            f"{table.label}: it is not clear which column counts people. "
            f"Set column to one of {(likely or free)[:15]}."
        )
    return likely[0]


def _places(
    domain: Terrain,
    table: Table,
    columns: Mapping[str, str],
    given: Mapping[str, str],
    spec: Mapping[str, Any],
) -> tuple[Floats, Floats] | None:
    """Each row's point in km, and where it would be with its coordinates swapped."""
    frame = Frame.declared(spec.get("crs"), spec.get("units"))
    pairs = [("lon", "lat"), ("x", "y")]
    for pair in sorted(pairs, key=lambda keys: not given.keys() & set(keys)):
        if given.keys() & {"region", "town"} and not given.keys() & set(pair):
            continue
        if columns.keys() >= set(pair):
            points = np.column_stack([_filled(table, columns[key]) for key in pair])
            in_degrees = frame is None and pair == ("lon", "lat")
            if frame is None and not in_degrees and _look_like_degrees(domain, points):
                warn(f'{table.label}: x and y were read as degrees. If not, set units = "km".')
                in_degrees = True
            with located(table.label):
                return _in_plane(domain, points, frame, in_degrees)
    if "town" in given or ("town" in columns and "region" not in given and domain.towns):
        with located(table.label):
            towns = [find_town(name, domain.towns) for name in table.texts(columns["town"])]
        plane = projected(np.array([(town.lon, town.lat) for town in towns]), domain.projection)
        return plane, plane
    return None


def _look_like_degrees(domain: Terrain, points: Floats) -> bool:
    """GIS programs call longitude and latitude X and Y. As km they would all lie at the centre."""
    low, high = domain.points.min(axis=0), domain.points.max(axis=0)
    return domain.projection is not None and any(
        ((plane >= low) & (plane <= high)).all(axis=1).mean() > 0.5
        for pairs in (points, points[:, ::-1])
        if fits_degrees(pairs)
        for plane in [domain.projection.to_plane(pairs)]
    )


def _in_plane(
    domain: Terrain, points: Floats, frame: Frame | None, in_degrees: bool
) -> tuple[Floats, Floats]:
    projection, swapped = domain.projection, points[:, ::-1]
    if in_degrees:
        swapped = np.clip(swapped, (-360, -90), (360, 90))
        return projected(points, projection), projected(swapped, projection)
    if frame is None or frame.crs is None:
        scale = frame.km if frame else 1
        return points * scale, swapped * scale
    plane = frame.to_plane(points, projection)
    try:
        return plane, frame.to_plane(swapped, projection)
    except InputError:
        return plane, plane


def _region_column(domain: Terrain, table: Table, columns: Mapping[str, str]) -> str:
    known = {_code(name) for name in domain.regions}
    names = [name for name in table.names if name and table.names.count(name) == 1]
    hits = {name: len(known & {_code(text) for text in table.texts(name)}) for name in names}
    if any(hits.values()):
        return max(hits, key=lambda name: hits[name])
    if "region" in columns:
        return columns["region"]
    raise InputError(
        f"{table.label} does not say where its people are. It needs the columns lon and lat, "
        f"x and y, town or region, and has {list(table.names[:15])}."
    )


def _code(label: str) -> str:
    return label.lstrip("0") if label.isdigit() else fold(label) or label


def _from_labels(domain: Terrain, labels: Sequence[str], counts: Floats) -> Floats:
    """Rows with the same region add up."""
    totals: dict[str, float] = {}
    # A spreadsheet drops the leading zeros of a code.
    codes = {name.lstrip("0"): name for name in domain.regions if name.isdigit()}
    regions = {
        label: label if label in domain.regions else domain.region(codes.get(_code(label), label))
        for label in dict.fromkeys(labels)
    }
    for label, count in zip(labels, counts.tolist(), strict=True):
        totals[regions[label]] = totals.get(regions[label], 0.0) + count
    absent = [name for name in domain.districts if name not in totals]
    if absent and domain.population is None and totals.keys() <= set(domain.districts):
        more = ", ..." if len(absent) > 10 else ""
        warn(f"the table counts nobody in {', '.join(absent[:10])}{more}.")
    return placing.by_region(domain, totals)


def from_attribute(domain: Terrain, name: str) -> Floats:
    if not domain.places:
        density = domain.point_data[match(name, domain.point_data, "point array")]
        if density.min() < 0:
            raise InputError(f"the point array {shown(name)} has negative values.")
        return density
    names = [place.district for place in domain.places if place.shape is not None]
    rows = [place.attributes for place in domain.places if place.shape is not None]
    left_out = [place.attributes for place in domain.places if place.shape is None]
    key = match(name, dict.fromkeys(key for row in rows for key in row), "attribute")
    if others := [row[key] for row in left_out if not is_missing(str(row.get(key)))]:
        lost = _counts(read_table({key: others}), key).sum()
        if lost:
            warn(f"{lost:,.0f} people are in features outside the domain, and were left out.")
    # Land in no district has no attributes, unless it is a feature that only lacks a name.
    used = [k for k, row in enumerate(rows) if names[k] or key in row]
    table = read_table({"feature": [k + 1 for k in used], key: [rows[k].get(key) for k in used]})
    counts = _counts(table, key)
    if not domain.districts:
        return np.full(len(domain.points), counts.sum() / domain.area)
    placed = np.array([names[k] in domain.districts for k in used])
    if lost := counts[~placed].sum():
        warn(f"{lost:,.0f} people are in features that form no district, and were left out.")
    labels = [str(names[k]) for k, inside in zip(used, placed, strict=True) if inside]
    return _from_labels(domain, labels, counts[placed])
