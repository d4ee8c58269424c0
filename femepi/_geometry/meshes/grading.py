"""Edge lengths that vary over the domain."""

from collections.abc import Callable

import numpy as np
import scipy
import shapely

from femepi._base import checks
from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError
from femepi._base.names import shown
from femepi._geometry.meshes import meshing, triangles
from femepi._geometry.meshes.sizing import require_nodes
from femepi._geometry.meshes.terrain import Terrain

SizeField = Callable[[Floats], Floats]
Sizing = tuple[object, object]  # the options grading and min_size, as they were given

_TOO_LONG = 1.45  # just over the root of two, so that halving lands as near the target as it can
_MOST_HALVINGS = 12


def graded(
    build: Callable[[SizeField | None], Terrain], size: float, grading: object, min_size: object
) -> Terrain:
    """What `build` makes of the size field that `grading` asks for; None stands for uniform."""
    if grading is None:
        if min_size is not None:
            raise InputError('min_size needs a graded mesh. Add grading = "population".')
        return build(None)
    least = size / (1000 if callable(grading) else 4)
    least = least if min_size is None else checks.positive(min_size, "min_size")
    if least > size:
        raise InputError(f"min_size is {least:g}, which is above size, {size:g}. Lower it.")
    if callable(grading):
        return build(lambda points: np.clip(_called(grading, points), least, size))
    checks.choice(grading, "grading", ("population",))
    coarse = build(None)
    if coarse.population is None:
        raise InputError('grading = "population" needs a domain with a population. Add one.')
    # Where people are denser than average, cells shrink to hold about equal numbers.
    mean = coarse.sites.mass @ coarse.population / coarse.area
    sizes = np.maximum(size / np.sqrt(np.maximum(coarse.population / mean, 1)), least)
    tree = scipy.spatial.KDTree(coarse.points)
    return build(lambda points: sizes[tree.query(points)[1]])


def graded_seeds(
    outline: shapely.Geometry, points: Floats, segments: Ints, size: float, size_at: SizeField
) -> tuple[Floats, Ints]:
    """The seeds with a midpoint on every edge that is too long for its place, again and again."""
    for _ in range(_MOST_HALVINGS):
        points, cells, _face = meshing.triangulate(outline, points, segments, size, refine=False)
        edges = triangles.edges_of(cells)[0]
        inner = ~np.isin(triangles.edge_keys(*edges.T), triangles.edge_keys(*segments.T))
        edges = np.vstack([segments, edges[inner]])
        middles = points[edges].mean(axis=1)
        lengths = triangles.edge_lengths(points, edges)
        wanted = size_at(middles)
        long = lengths > _TOO_LONG * wanted
        if not long.any():
            break
        require_nodes(((lengths / wanted) ** 2).sum() / 3, "Raise min_size.")
        number = (len(points) + np.cumsum(long) - 1)[: len(segments)]
        cut = long[: len(segments)]
        halves = [np.column_stack([segments[cut, end], number[cut]]) for end in (0, 1)]
        points, segments = np.vstack([points, middles[long]]), np.vstack([segments[~cut], *halves])
    return points, segments


def _called(function: Callable[..., object], points: Floats) -> Floats:
    result = function(points[:, 0].copy(), points[:, 1].copy())
    try:
        sizes = np.broadcast_to(np.asarray(result, float), len(points))
    except (TypeError, ValueError):
        sizes = np.zeros(1)
    if not (sizes > 0).all():
        raise InputError(
            f"grading(x, y) must give a positive edge length for each point, not {shown(result)}."
        )
    return sizes
