"""A domain from a user's outline: project, name, repair, simplify and mesh."""

import os
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace

import numpy as np
import shapely

from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError, located, warn
from femepi._geometry.extras import Extras
from femepi._geometry.maps import coverage
from femepi._geometry.maps.features import Features, read_features
from femepi._geometry.maps.frames import Frame, fits_degrees
from femepi._geometry.maps.naming import district_names, label_of
from femepi._geometry.maps.places import place_of
from femepi._geometry.maps.projection import Projection
from femepi._geometry.maps.regions import polygonal
from femepi._geometry.meshes import grading, simplifying
from femepi._geometry.meshes.sizing import checked_size
from femepi._geometry.meshes.terrain import Terrain
from femepi._geometry.people import population
from femepi._geometry.people.census import read_towns
from femepi._geometry.people.counts import populated
from femepi._geometry.plane import meshed

_NOTABLE_CHANGE = 0.005  # of the area
_LEAST_OWN_SHARE = 0.03  # a feature with less outside smaller ones is their parent


@dataclass(frozen=True)
class _Map:
    """Valid polygons in km, with the name and the attributes of each."""

    shapes: list[shapely.Geometry]
    names: list[str | None]
    attributes: list[Mapping[str, object]]
    projection: Projection | None
    left_out: list[Mapping[str, object]]  # those of other features, whose people are reported


def outline_domain(
    source: object,
    extras: Extras,
    *,
    size: float | None,
    name: object,
    districts: object,
    layers: tuple[str | None, str | None],
    crs: object,
    units: str | None,
    encoding: str | None,
    sizing: grading.Sizing,
) -> Terrain:
    notes: list[str] = []
    frame = Frame.declared(crs, units)
    if districts is None:
        if layers[1] is not None:
            raise InputError("districts_layer needs districts, a second map. Add it, or use layer.")
        drawn = _read(source, layers[0], encoding, frame, name, notes)
    else:
        whole = _read(source, layers[0], encoding, frame, False, notes)
        parts = _read(districts, layers[1], encoding, frame, name, notes, whole)
        drawn = _cut_to(whole, parts, notes)
    counted = extras.people is not None and "attribute" in population.as_spec(extras.people)
    if counted and name is None and len(drawn.names) > 1 and not any(drawn.names):
        # Each feature must be a district to keep its own count.
        numbers = [{"number": k + 1} for k in range(len(drawn.names))]
        drawn = replace(drawn, names=district_names(numbers, "number"))
    with _about(source):
        size = checked_size(size, shapely.area(drawn.shapes).sum(), _rough_length(drawn.shapes))
        try:
            names, faces, owner = _cleaned(drawn, size, notes)
        except shapely.errors.GEOSException as error:
            raise InputError(f"the polygons are beyond repair ({error}). Redraw them.") from None
    if notes:
        label = source if isinstance(source, str | os.PathLike) else "the outline"
        warn(f"{label}: {'; '.join(notes)}.")
    counted_on = source if districts is None else districts
    named = counted_on if isinstance(counted_on, str | os.PathLike) else "the map"
    gazetted = read_towns(extras.towns)
    places = [*map(place_of, drawn.names, drawn.attributes, drawn.shapes)]
    places += [place_of(None, row) for row in drawn.left_out]

    def build(size_at: grading.SizeField | None) -> Terrain:
        outline, shapes = simplifying.simplified(faces, owner, names, size, size_at)
        domain = meshed(outline, shapes, size, size_at, extras, drawn.projection, gazetted)
        return populated(replace(domain, places=tuple(places)), extras.people, named)

    domain = grading.graded(build, size, *sizing)
    area = shapely.area(faces[owner != coverage.OUTSIDE]).sum()
    if abs(domain.area / area - 1) > _NOTABLE_CHANGE:
        warn(
            f"simplifying the outline for size {size:g} changed its area from {area:.5g} to "
            f"{domain.area:.5g} km². Use a smaller size."
        )
    return domain


def _about(source: object) -> AbstractContextManager[None]:
    return located(source) if isinstance(source, str | os.PathLike) else nullcontext()


def _rough_length(shapes: list[shapely.Geometry]) -> float:
    return float(shapely.length(shapely.convex_hull(shapes)).sum())


def _read(
    source: object,
    layer: str | None,
    encoding: str | None,
    frame: Frame | None,
    name: object,
    notes: list[str],
    beside: _Map | None = None,
) -> _Map:
    features = read_features(source, layer, encoding)
    with _about(source):
        drawn = [_polygons(geometry) for geometry in features.geometries]
        kept = [k for k, shape in enumerate(drawn) if not shape.is_empty]
        if not kept:
            raise InputError(
                "there is no polygon here. An outline needs areas, not points or lines."
            )
        shapes = np.array([drawn[k] for k in kept], object)
        points = shapely.get_coordinates(shapes)
        # A second file that declares its own CRS need not share the first one's.
        frame = _frame(features, points) if not frame or (beside and features.crs) else frame
        own = frame.projection_for(points, _weights(shapes))
        projection = beside.projection if beside else own
        plane = frame.shapes_in_plane(shapes, projection)
        valid = np.array([polygonal(shape) for shape in plane], object)
        solid = np.flatnonzero(shapely.area(valid) > 1e-9 * shapely.length(valid) ** 2)
        if not len(solid):
            raise InputError("the outline encloses no area. Check its coordinates.")
        areas, left = shapely.area(valid[solid]), coverage.without_inner([*valid[solid]])
        own_land = shapely.area(left) > _LEAST_OWN_SHARE * areas
        used = [kept[k] for k in solid[own_land]]
        rows = [features.attributes[k] for k in used]
        names = district_names(rows, name)
    named = dict(zip(used, names, strict=True))
    broken = np.flatnonzero(~shapely.is_valid(plane))
    if len(broken):
        change = abs(shapely.area(valid) - shapely.area(plane))[broken].sum()
        which = _listed([named.get(kept[k]) or f"feature {kept[k] + 1}" for k in broken])
        notes.append(f"repaired invalid rings in {which} (a change of {round(change, 6):.3g} km²)")
    if skipped := len(drawn) - len(solid):
        notes.append(f"left out {skipped} of {len(drawn)} features for having no area")
    if covered := [kept[k] for k in solid[~own_land]]:
        which = _listed([label_of(features.attributes[k], k) for k in covered])
        notes.append(f"left out {which}, which other features cover")
    if overlap := (areas - shapely.area(left))[own_land].sum():
        notes.append(f"gave {overlap:.3g} km² to districts that lie in a larger one")
    # What a country has beyond its own districts is still land.
    rims = [rim for rim in left[~own_land] if rim.area > 1e-9 * areas.max()]
    return _Map(
        [*left[own_land], *rims],
        names + [None] * len(rims),
        rows + [{} for _ in rims],
        projection,
        [row for k, row in enumerate(features.attributes) if k not in named],
    )


def _listed(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")


def _polygons(geometry: shapely.Geometry | None) -> shapely.MultiPolygon:
    parts = np.array([geometry], object)
    while (shapely.get_type_id(parts) > shapely.GeometryType.POLYGON).any():
        parts = shapely.get_parts(parts)
    parts = parts[shapely.get_type_id(parts) == shapely.GeometryType.POLYGON]
    return shapely.MultiPolygon([part for part in shapely.force_2d(parts) if not part.is_empty])


def _weights(shapes: coverage.Shapes) -> Floats:
    """For each vertex, a share of its part's area, so that far islets do not pull the centre."""
    parts = shapely.get_parts(shapes)
    counts = shapely.get_num_coordinates(parts)
    with np.errstate(all="ignore"):
        sizes = np.nan_to_num(shapely.area(parts), posinf=0)
    return np.repeat((sizes + 1e-30) / counts, counts)


def _frame(features: Features, points: Floats) -> Frame:
    units = None if features.crs else features.default_units
    if not features.crs and units is None:
        if not fits_degrees(points):
            raise InputError(
                'the map has no CRS. Set crs, such as "EPSG:32629", or units, such as "m".'
            )
        warn("the map has no CRS, and was read as degrees. Set crs or units if that is wrong.")
        units = "degrees"
    return Frame.declared(features.crs or None, units) or Frame()


def _cut_to(whole: _Map, parts: _Map, notes: list[str]) -> _Map:
    """The districts of a second file within the outline, and the rest of it without a name."""
    outline = shapely.union_all(whole.shapes)
    cut = [polygonal(shape) for shape in shapely.intersection(parts.shapes, outline)]
    kept = [k for k, shape in enumerate(cut) if shape.area > 1e-6 * parts.shapes[k].area]
    if not kept:
        raise InputError("no district lies in the outline. Check the two files and their CRS.")
    if (beyond := shapely.area(parts.shapes).sum() - shapely.area(cut).sum()) > 1e-9 * outline.area:
        notes.append(f"cut off {beyond:.3g} km² of districts beyond the outline")
    rest = polygonal(outline.difference(shapely.union_all(cut)))
    extra = int(rest.area > 1e-9 * outline.area)
    return _Map(
        [cut[k] for k in kept] + [rest] * extra,
        [parts.names[k] for k in kept] + [None] * extra,
        [parts.attributes[k] for k in kept] + [{}] * extra,
        whole.projection,
        parts.left_out + [parts.attributes[k] for k in sorted(set(range(len(cut))) - set(kept))],
    )


def _cleaned(
    drawn: _Map, size: float, notes: list[str]
) -> tuple[list[str | None], coverage.Shapes, Ints]:
    """The names, None standing for land in no district; the faces; and the name of each face."""
    number = {name: k for k, name in enumerate(dict.fromkeys(drawn.names))}
    faces, shape = coverage.faces_of(coverage.matched(drawn.shapes, size, notes))
    owner = np.array([*(number[name] for name in drawn.names), coverage.OUTSIDE])[shape]
    filler = number.get(None) if len(number) > 1 else None
    owner = coverage.without_specks(faces, owner, size, notes, filler)
    if lost := [name for name, k in number.items() if name and k not in owner]:
        notes.append(f"left out {', '.join(lost[:10])}, which other districts cover entirely")
    if filler is not None and (rest := shapely.area(faces[owner == filler]).sum()):
        notes.append(f"{rest:.3g} km² lie in no district")
    return list(number), faces, owner
