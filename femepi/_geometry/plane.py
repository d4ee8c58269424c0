"""From districts in the plane and users' regions to a meshed domain."""

from collections.abc import Iterable, Mapping

import numpy as np
import shapely

from femepi._base import checks
from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError
from femepi._geometry.extras import Extras
from femepi._geometry.maps.coordinates import LARGEST_COORDINATE
from femepi._geometry.maps.projection import Projection
from femepi._geometry.maps.regions import Regions
from femepi._geometry.maps.towns import Town
from femepi._geometry.meshes import grading, meshing
from femepi._geometry.meshes.sizing import checked_size
from femepi._geometry.meshes.terrain import Terrain
from femepi._geometry.people.counts import populated


def meshed(
    outline: shapely.Geometry,
    districts: Mapping[str, shapely.Geometry],
    size: float,
    size_at: grading.SizeField | None,
    extras: Extras,
    projection: Projection | None = None,
    towns: tuple[Town, ...] = (),
) -> Terrain:
    """A domain without people, from an outline in km and districts in it that do not overlap."""
    extra = Regions.parse(
        extras.regions,
        districts=districts,
        size=size,
        bounds=outline.bounds,
        projection=projection,
        towns=towns,
    )
    shapes = {**districts, **extra.shapes}
    seeds, segments = meshing.seed_points(outline, list(shapes.values()), size)
    seeds = np.vstack([seeds, _missing_centres(districts.values(), seeds[segments.max() + 1 :])])
    if size_at is not None:
        seeds, segments = grading.graded_seeds(outline, seeds, segments, size, size_at)
    points, cells, face = meshing.triangulate(outline, seeds, segments, size)
    inside = meshing.face_points(points, cells, face)
    points, cells, order = meshing.in_rows(points, cells, size)
    return Terrain(
        points=points,
        cells=cells,
        regions=extra.completed(_members(shapes, inside, face[order]), outline.bounds),
        districts=tuple(districts),
        size=size,
        projection=projection,
        towns=towns,
    ).with_aliases(extras.aliases)


def rectangle(
    width: float, height: float, extras: Extras, *, size: float | None, sizing: grading.Sizing
) -> Terrain:
    sides = checks.positive(width, "the width"), checks.positive(height, "the height")
    if not 1 / LARGEST_COORDINATE <= min(sides) <= max(sides) <= LARGEST_COORDINATE:
        raise InputError(f"a rectangle of {width:g} by {height:g} km is out of range. Use km.")
    if max(sides) > 1e6 * min(sides):
        raise InputError(f"a rectangle of {width:g} by {height:g} km is too thin to mesh.")
    outline = shapely.box(0, 0, *sides)
    size = checked_size(size, outline.area, outline.length)

    def build(size_at: grading.SizeField | None) -> Terrain:
        return populated(meshed(outline, {}, size, size_at, extras), extras.people)

    return grading.graded(build, size, *sizing)


def _missing_centres(districts: Iterable[shapely.Geometry], lattice: Floats) -> Floats:
    """A district needs a node of its own to hold a total that its neighbours do not share."""
    centres = [np.zeros((0, 2))]
    for shape in districts:
        x0, y0, x1, y1 = shape.bounds
        band = lattice[slice(*np.searchsorted(lattice[:, 1], (y0, y1)))]
        near = band[(band[:, 0] > x0) & (band[:, 0] < x1)]
        shapely.prepare(shape)
        samples = (near[:: 1 + len(near) // 50], near)
        if not any(shapely.contains_xy(shape, sample).any() for sample in samples):
            centres.append(shapely.get_coordinates(shapely.maximum_inscribed_circle(shape))[:1])
    return np.vstack(centres)


def _members(shapes: Mapping[str, shapely.Geometry], inside: Floats, face: Ints) -> dict[str, Ints]:
    tree = shapely.STRtree(shapely.points(inside))
    by_face = np.split(np.argsort(face, kind="stable"), np.cumsum(np.bincount(face)))
    return {
        # The last piece of `by_face` is empty, and stands in where a shape holds no face.
        name: np.sort(np.concatenate([by_face[k] for k in [*tree.query(shape, "contains"), -1]]))
        for name, shape in shapes.items()
    }
