"""People from a table of points, of towns or of regions."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from femepi._base import checks, progress
from femepi._base.arrays import Floats
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located, warn
from femepi._base.names import fold, listed, shown
from femepi._files.columns import headcounts, meanings
from femepi._files.columns.overlaps import distinct_rows
from femepi._files.numerals import is_numeral
from femepi._files.reading import in_folder
from femepi._files.tables import TABLE_OPTIONS, Table, read_table
from femepi._geometry.maps.coordinates import projected
from femepi._geometry.maps.frames import Frame, fits_degrees
from femepi._geometry.maps.towns import Town, find_town
from femepi._geometry.meshes.matching import Matched, Matcher
from femepi._geometry.meshes.terrain import Terrain
from femepi._geometry.people import placing

_PEOPLE = ("people", "population", "pop", "count", "persons", "inhabitants", "habitants")
_HEADERS = {
    "lon": ("lon", "longitude", "long", "lng"),
    "lat": ("lat", "latitude"),
    "x": ("x", "easting"),
    "y": ("y", "northing"),
    "region": ("region", "district", "province", "state", "county", "name", "nom"),
    "town": ("town", "city", "ville"),
}
_KEYS = ("table", "column", *_HEADERS, "key", "scale", "add", "radius", "crs", "units")


def read_towns(source: object) -> tuple[Town, ...]:
    if source is None:
        return ()
    table = read_table(source, expected=("name", "town", *_HEADERS["lon"], *_HEADERS["lat"]))
    name = table.find(*_HEADERS["town"], "name", "nom") or "name"
    lon, lat = (_coordinate(table, table.find(*_HEADERS[key]) or key) for key in ("lon", "lat"))
    size = table.find(*_PEOPLE)
    people = np.nan_to_num(table.numbers(size, counts=True)) if size else np.zeros(len(table))
    return tuple(map(Town, table.texts(name), lon.tolist(), lat.tolist(), people.tolist()))


def from_table(
    domain: Terrain, spec: Mapping[str, Unchecked], base: Path, even_share: float
) -> Floats:
    """The density of the people in a table of points, of towns or of regions."""
    spec = checks.table(spec, "a table of people", (*_KEYS, *TABLE_OPTIONS))
    if not isinstance(spec.get("add", False), bool):
        raise InputError(f"add must be true or false, not {shown(spec['add'])}.")
    source, matcher = spec["table"], Matcher.of(domain)
    given = {key: checks.text(spec[key], key) for key in _HEADERS if key in spec}
    asked = checks.texts(spec.get("column", ()), "column")
    usual = [name for names in (_PEOPLE, *_HEADERS.values()) for name in names]
    table = read_table(
        in_folder(base, source),
        expected=[*given.values(), *asked, *usual],
        spellings=matcher.spellings,
        **{key: spec[key] for key in TABLE_OPTIONS if key in spec},
    )
    found = {key: table.find(*names) for key, names in _HEADERS.items()}
    columns = {key: name for key, name in found.items() if name}
    columns |= {key: table.column(name) for key, name in given.items()}
    asked = tuple(dict.fromkeys(map(table.column, asked)))
    by_region = "region" in given or "key" in spec
    pairs = sorted([("lon", "lat"), ("x", "y")], key=lambda keys: not given.keys() & set(keys))
    for pair in pairs:
        unasked = (by_region or "town" in given) and not given.keys() & set(pair)
        if columns.keys() >= set(pair) and not unasked:
            return _at_points(domain, table, spec, columns, pair, asked, even_share)
    if "town" in given or ("town" in columns and not by_region and domain.towns):
        return _at_points(domain, table, spec, columns, ("town",), asked, even_share)
    return _in_regions(domain, table, spec, columns, asked, residents=even_share > 0)


def _in_regions(
    domain: Terrain,
    table: Table,
    spec: Mapping[str, Unchecked],
    columns: Mapping[str, str],
    asked: Sequence[str],
    *,
    residents: bool,
) -> Floats:
    matcher, key = Matcher.of(domain), spec.get("key")
    column = columns["region"] if "region" in spec else None
    ignore = asked or [name for name in _PEOPLE[:3] if name in table.names]
    matched = matcher.rows(table, column, key=key, ignore=ignore)
    if matched is None or not any(matched.regions):
        raise _nowhere(table, matcher, columns.get("region"))
    if matcher.labels([matched.column], key=matched.key).regions[0] and any(
        map(is_numeral, table.names)
    ):
        raise InputError(
            f"{table.label} has no header: its first line is the region {shown(matched.column)}. "
            "Add a row of column names above it, such as region,population."
        )
    taken = [matched.column, *columns.values()]
    names = asked or [headcounts.count_column(table, _PEOPLE, taken)]
    if "" in matched.labels:
        table = _filled_down(table, matched.column, names)
        matched = matcher.rows(table, matched.column, key=key, ignore=names) or matched
    matched.refuse_misspelt(table.place)
    if residents:
        _refuse_unmatched(table, matched, domain.districts)
    matched.report_strays(table.label)
    rows = [row for row, region in enumerate(matched.regions) if region]
    table, people, known = _counted(table.subset(rows), names, spec, matched.column)
    regions = [str(matched.regions[rows[k]]) for k in known]
    if not spec.get("add"):
        wider = bool(matched.strays)
        people *= distinct_rows(
            table, regions, people, column=matched.column, ignore=names, wider=wider
        )
    _say(residents, table, names, taken, f"regions from {matched.source}", asked, matched.guessed)
    totals = dict.fromkeys(regions, 0.0)
    for region, count in zip(regions, people.tolist(), strict=True):
        totals[region] += count
    if not spec.get("add") and (shared := placing.overlapping(domain, totals)):
        warn(
            f"{table.label}: the regions {listed(shared)} overlap, and their people were added. "
            "If they are the same people, choose rows with filter; if not, set add = true."
        )
    _report_uncounted(domain, totals)
    return placing.by_region(domain, totals)


def _refuse_unmatched(table: Table, matched: Matched, districts: Sequence[str]) -> None:
    """Where a district has no row and a row no district, Bavaria may be Bayern."""
    met = set(matched.regions) - {None}
    absent = [name for name in districts if name not in met]
    strays = [matched.labels[k] for k in matched.strays if not meanings.is_total(matched.labels[k])]
    if absent and strays and met <= set(districts):
        raise InputError(
            f"{table.label} has no row for {listed(absent)}, and the map has no {listed(strays)}. "
            "If some are the same places, pair them in domain.aliases. If not, give the former "
            "rows, with 0 where nobody lives."
        )


def _report_uncounted(domain: Terrain, totals: Mapping[str, float]) -> None:
    absent = [name for name in domain.districts if name not in totals]
    if absent and domain.population is None and totals.keys() <= set(domain.districts):
        more = ", ..." if len(absent) > 10 else ""
        warn(f"the table counts nobody in {', '.join(absent[:10])}{more}.")


def _nowhere(table: Table, matcher: Matcher, column: str | None) -> InputError:
    if column is not None:
        label = next((text for text in table.texts(column) if text), "")
        return InputError(f"{table.label}: {matcher.unknown(label)}")
    return InputError(
        f"{table.label} does not say where its people are. It needs the columns lon and lat, x "
        f"and y, or town, or one that names regions such as {listed(matcher.regions, 2) or 'none'}."
        f" It has {listed(table.names, 15)}."
    )


def _filled_down(table: Table, column: str, counted: Sequence[str]) -> Table:
    """A report names a region once, and leaves the cell empty in its other rows."""
    labels = table.texts(column)
    others = [name for name in table.columns if name not in counted]
    texts = {name: table.texts(name) for name in others}
    inner = [
        name
        for name in others[others.index(column) + 1 :]
        if not table.is_numeric(name) or not headcounts.may_count(name)
    ]
    named = [label for label in labels if label]
    blocks = all(not a or a != b for a, b in pairwise(labels))
    for row, label in enumerate(labels):
        if label:
            continue
        stop = next((name for name in inner if texts[name][row]), None)
        if not (row and stop and named and blocks):
            if stop and meanings.is_total(texts[stop][row]):
                texts[column][row] = texts[stop][row]
                continue
            if not any(table.texts(name)[row] for name in counted):
                continue
            raise InputError(f"{table.place(row)}: the region has no name. Give one.")
        for name in others[: others.index(stop)]:
            texts[name][row] = texts[name][row] or texts[name][row - 1]
    if blocks and (taken := labels.count("") - texts[column].count("")):
        warn(f"{table.label}: {taken:,} rows with no {shown(column)} took that of the row above.")
    return table.with_columns({n: cells for n, cells in texts.items() if cells != table.texts(n)})


def _counted(
    table: Table, names: Sequence[str], spec: Mapping[str, Unchecked], column: str | None
) -> tuple[Table, Floats, list[int]]:
    """The rows that have a count, their people, and their numbers in `table`."""
    scale = checks.positive(spec["scale"], "scale") if "scale" in spec else None
    people = np.sum([headcounts.people_in(table, name, scale) for name in names], axis=0)
    labels = table.texts(column) if column else [""] * len(table)
    rows = [
        f"{at} on line {n}" if at else f"line {n}"
        for at, n in zip(labels, table.lines, strict=True)
    ]
    known = np.flatnonzero(headcounts.filled(people, rows, f"{table.label}: {listed(names)}"))
    return table.subset(known), people[known], known.tolist()


def _say(
    residents: bool,
    table: Table,
    names: Sequence[str],
    taken: Sequence[str],
    where: str,
    asked: Sequence[str],
    guessed: bool = False,
) -> None:
    """Name the columns that were used, in a warning if others might have been."""
    message = f"{table.label}: people were read from {listed(names)}, and {where}."
    # In [initial], a column of residents may stand beside the one that was meant.
    usual = fold(names[0]) in _PEOPLE and residents
    rivals = not (asked or usual) and headcounts.count_columns(table, [*taken, *names])
    doubtful = [
        name for name in asked if meanings.NO_COUNT(name) and not headcounts.may_count(name)
    ]
    if guessed:
        warn(f"{message} If that is wrong, set region or key.")
    elif doubtful and residents:
        warn(f"{message} Its name does not suggest a count of people.")
    elif rivals:
        warn(f"{message} For another, such as {listed(rivals, 3)}, set column.")
    else:
        progress.note(message)


def _at_points(
    domain: Terrain,
    table: Table,
    spec: Mapping[str, Unchecked],
    columns: Mapping[str, str],
    keys: tuple[str, ...],
    asked: Sequence[str],
    even_share: float,
) -> Floats:
    taken, used = list(columns.values()), [columns[key] for key in keys]
    names = asked or [headcounts.count_column(table, _PEOPLE, taken)]
    table, people, _ = _counted(table, names, spec, None)
    places, swapped = _points(domain, table, used, keys, spec)
    if not spec.get("add"):
        spots = _names_over_years(table, columns) or list(map(tuple, places.tolist()))
        people *= distinct_rows(table, spots, people, ignore=[*names, *used])
    _say(even_share > 0, table, names, taken, f"their places from {listed(used)}", asked)
    radius = checks.positive(spec["radius"], "radius") if "radius" in spec else None
    number = {name: k for k, name in enumerate(domain.districts)}
    regions = _stated_regions(domain, table, columns.get("region"), spec)
    stated = np.array([number.get(region or "", -1) for region in regions])
    with located(table.label):
        return placing.from_points(
            domain, places, swapped, people, radius, stated, even_share, table.label
        )


def _names_over_years(table: Table, columns: Mapping[str, str]) -> Sequence[Hashable] | None:
    """The points' names if each comes back year after year, perhaps with other coordinates."""
    name = columns.get("town") or columns.get("region")
    year = next(filter(meanings.YEAR, table.columns), None)
    if not (name and year):
        return None
    names = table.texts(name)
    yearly = len(set(zip(names, table.texts(year), strict=True))) == len(names)
    return names if yearly and len(set(names)) < 0.7 * len(names) else None


def _stated_regions(
    domain: Terrain, table: Table, column: str | None, spec: Mapping[str, Unchecked]
) -> Sequence[str | None]:
    """The district that a table of points gives each one."""
    matched: Matched | None = None
    if "key" in spec or "region" in spec:
        named = column if "region" in spec else None
        matched = Matcher.of(domain).rows(table, named, key=spec.get("key"))
    elif column:
        matched = Matcher(domain.districts, aliases=domain.aliases).labels(table.texts(column))
    return matched.regions if matched else [None] * len(table)


def _coordinate(table: Table, name: str) -> Floats:
    values = table.numbers(name)
    if np.isnan(values).any():
        row = int(np.isnan(values).argmax())
        raise InputError(f"{table.place(row)}: {shown(name)} has no value. Give it one.")
    return values


def _points(
    domain: Terrain,
    table: Table,
    names: Sequence[str],
    keys: tuple[str, ...],
    spec: Mapping[str, Unchecked],
) -> tuple[Floats, Floats]:
    """Each row's point in km, and where it would be with its coordinates swapped."""
    if keys == ("town",):
        with located(table.label):
            towns = [find_town(name, domain.towns) for name in table.texts(names[0])]
        plane = projected(np.array([(town.lon, town.lat) for town in towns]), domain.projection)
        return plane, plane
    frame = Frame.declared(spec.get("crs"), spec.get("units"))
    points = np.column_stack([_coordinate(table, name) for name in names])
    in_degrees = frame is None and keys == ("lon", "lat")
    if frame is None and not in_degrees and _look_like_degrees(domain, points):
        warn(f'{table.label}: x and y were read as degrees. If not, set units = "km".')
        in_degrees = True
    with located(table.label):
        return _in_plane(domain, points, frame, in_degrees)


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
