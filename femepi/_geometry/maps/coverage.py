"""Turning districts as they were drawn into a clean coverage, with an account of each repair."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np
import shapely
from numpy.typing import NDArray

from femepi._base.arrays import Ints
from femepi._base.errors import InputError
from femepi._geometry.maps.regions import polygonal

Shapes = NDArray[np.object_]  # of shapely geometries

OUTSIDE = -1
_SPECK = 0.25  # of the square of the target size
_SPECK_BUDGET = 0.002  # of the area of any one district
_NEGLIGIBLE = 1e-9  # of the whole area: a repair of round-off is not reported


def without_inner(shapes: Sequence[shapely.Geometry]) -> Shapes:
    """What is left of each shape without the smaller ones in it. Of two twins the later stays."""
    left = np.array(shapes, object)
    areas = shapely.area(left)
    # Twins that start at different corners differ in area by round-off.
    rank = np.argsort(np.argsort(-np.log(areas).round(9), kind="stable"))
    outer, inner = shapely.STRtree(shapely.point_on_surface(left)).query(left, "contains")
    for k in np.unique(outer[rank[outer] < rank[inner]]):
        held = [shapes[j] for j in inner[outer == k] if rank[j] > rank[k]]
        left[k] = polygonal(shapely.difference(shapes[k], shapely.union_all(held)))
    return left


def matched(
    shapes: Sequence[shapely.Geometry], size: float, notes: list[str]
) -> list[shapely.Geometry]:
    """Valid polygons without overlaps or thin gaps, and with identical shared borders."""
    areas = shapely.area(shapes)
    reach = min(size / 25, 1e-3 * math.sqrt(areas.sum()))
    snap = min(reach, float((areas / shapely.length(shapes)).min()) / 5)
    drawn = shapely.union_all(shapes).area
    if len(shapes) == 1:
        # Only the seam of a map that was cut, as at the antimeridian, needs closing.
        reach = snap = 1e-6 * reach
    # Parts go in singly, so that those of one district can snap to each other too.
    parts, owner = shapely.get_parts(shapes, return_index=True)
    cleaned = _snapped(parts, 5 * reach, snap)
    found = [
        polygonal(shapely.union_all([*map(polygonal, cleaned[owner == k])]))
        for k in range(len(shapes))
    ]
    if (overlap := areas.sum() - drawn) > _NEGLIGIBLE * drawn:
        notes.append(f"gave {overlap:.3g} km² of overlaps to the smaller district")
    if (gaps := shapely.area(found).sum() - drawn) > _NEGLIGIBLE * drawn and len(shapes) > 1:
        notes.append(f"closed {gaps:.3g} km² of gaps between districts")
    return found


def _snapped(parts: Shapes, gap: float, snap: float) -> Shapes:
    """Snapping can itself tangle lines, and then a shorter distance usually does not."""
    clean = partial(shapely.coverage_clean, parts, gap_width=gap, merge_strategy="min_area")
    for distance in (snap, 1e-3 * snap):
        with suppress(shapely.errors.GEOSException):
            if shapely.is_valid(cleaned := clean(snapping_distance=distance)).all():
                return cleaned
    return clean(snapping_distance=1e-6 * snap)


def faces_of(shapes: Sequence[shapely.Geometry]) -> tuple[Shapes, Ints]:
    """The polygons that the borders cut the plane into, and the shape that each belongs to."""
    lines = shapely.union_all(shapely.boundary(shapes))
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(lines)))
    inner = shapely.STRtree(shapely.point_on_surface(faces))
    shape, face = inner.query(shapes, "contains")
    owner = np.full(len(faces), OUTSIDE)
    owner[face] = shape
    if (owner == OUTSIDE).all():
        raise InputError("the outline encloses no area. Check its coordinates.")
    return faces, owner


def without_specks(
    faces: Shapes, owner: Ints, size: float, notes: list[str], filler: int | None = None
) -> Ints:
    """New owners, after islets, pinholes and exclaves too small for the mesh join their surrounds.

    Thin faces of `filler`, the land in no district, join their neighbours at any length.
    """
    owner = owner.copy()
    areas, lengths = shapely.area(faces), shapely.length(faces)
    totals = np.bincount(owner + 1, areas)
    totals[0] = totals[1:].sum()
    budget = _SPECK_BUDGET * totals
    spare = (owner == filler) & (areas < 0.15 * size * lengths)
    tree, rims = shapely.STRtree(faces), shapely.boundary(faces)
    changes: dict[str, list[float]] = {}
    for face in np.argsort(areas):
        old, area = owner[face], areas[face]
        if not spare[face] and area > min(_SPECK * size**2, budget[old + 1]):
            continue
        others = [k for k in tree.query(faces[face], "intersects") if k != face]
        shared = shapely.length(shapely.intersection(rims[face], rims[others]))
        border = np.bincount(owner[others] + 1, shared, minlength=len(totals))
        border[old + 1] = 0
        on_land = border[1:].max() > 0
        new = int(border[1:].argmax()) if on_land else OUTSIDE
        if new == old or (not on_land and old in owner[others]):
            continue
        if spare[face] and not on_land and area > min(_SPECK * size**2, budget[0]):
            continue
        if OUTSIDE in (old, new):
            if area > budget[0]:
                continue
            budget[0] -= area
        if old != OUTSIDE:
            budget[old + 1] -= area
        owner[face] = new
        kind = "filled {} small holes" if old == OUTSIDE else "gave {} slivers to a neighbour"
        changes.setdefault(kind if on_land else "dropped {} small islands", []).append(area)
    for kind, moved in changes.items():
        if sum(moved) > _NEGLIGIBLE * totals[0]:
            text = kind.format(len(moved))
            for noun in ("hole", "sliver", "island") if len(moved) == 1 else ():
                text = text.replace(noun + "s", noun)
            notes.append(f"{text} ({sum(moved):.3g} km²)")
    return owner
