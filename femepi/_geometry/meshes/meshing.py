"""Triangulate a polygon so that cell sides follow every given border.

Borders are cut to the target size and the inside is seeded with a hexagonal lattice, whose
equilateral cells give the most accuracy for each node. Delaunay refinement then mends the seam.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
import pythoncdt as cdt
import scipy
import shapely
from scipy.sparse import csr_array

from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError
from femepi._base.interrupts import interruptible
from femepi._geometry.meshes import triangles
from femepi._geometry.meshes.sizing import ROW_HEIGHT

_SMALLEST_ANGLE = math.radians(26)
_LARGEST_AREA = 1.7  # of an equilateral cell of the target size
_BORDER_CLEARANCE = 0.6  # target sizes between a border and the lattice
_HAIR = 3e-3  # of the size, or of the width of the narrowest shape
_SUPER_VERTICES = 3
_BRIEF = 2000  # points; fewer are meshed too quickly to delay Ctrl-C


@interruptible
def seed_points(
    outline: shapely.Geometry, shapes: Sequence[shapely.Geometry], size: float
) -> tuple[Floats, Ints]:
    """The points to triangulate, borders first, and the border segments among them."""
    corners, segments = _noded_borders(outline, shapes, size)
    border, pieces = _divided(corners, segments, size)
    lattice = _lattice(outline, size)
    dense, _ = _divided(border, pieces, size / 3)
    distance, _ = scipy.spatial.KDTree(dense).query(
        lattice, distance_upper_bound=_BORDER_CLEARANCE * size
    )
    return np.vstack([border, lattice[np.isinf(distance)]]), pieces


def triangulate(
    outline: shapely.Geometry, points: Floats, segments: Ints, size: float, *, refine: bool = True
) -> tuple[Floats, Ints, Ints]:
    """Points, cells, and for each cell its *face*: the part that borders enclose it in.

    Without `refine` the points keep their numbers.
    """
    mesher = cdt.Triangulation(
        cdt.VertexInsertionOrder.AUTO, cdt.IntersectingConstraintEdges.TRY_RESOLVE, 1e-11 * size
    )

    def stoppable(work: Callable[..., object]) -> Callable[..., object]:
        return work if len(points) < _BRIEF else interruptible(work, awaited=True)

    try:
        stoppable(mesher.insert_vertices)(np.ascontiguousarray(points))
        # The stubs ask for a buffer, but a memoryview would pick another overload than an array.
        mesher.insert_edges(np.ascontiguousarray(segments, np.uint32))  # type: ignore[call-overload]
        outside = _outside_cells(mesher, outline)
        if refine:
            shortest = triangles.edge_lengths(points, segments).min()
            # The floor and the budget stop the refinement of hairline gaps and sharp corners.
            floor = float(np.clip(shortest / 4, size / 2000, size / 30))
            budget = 2000 + 20 * len(segments) + len(points) // 4
            largest = _LARGEST_AREA * ROW_HEIGHT / 2 * size**2
            refined = stoppable(mesher.refine_triangles)
            for criterion, threshold in (
                (cdt.RefinementCriterion.LARGEST_AREA, largest),
                (cdt.RefinementCriterion.SMALLEST_ANGLE, _SMALLEST_ANGLE),
            ):
                refined(budget, criterion, threshold, outside, floor)
        stoppable(mesher.finalize_triangulation)(outside)
    except RuntimeError as error:
        reason = str(error).splitlines()[0][:120]
        raise InputError(
            f"the borders cannot be meshed at size {size:g} ({reason}). Try another size."
        ) from None
    return _faces(mesher)


def face_points(points: Floats, cells: Ints, face: Ints) -> Floats:
    """A point well inside each face: the centre of its largest cell."""
    areas = triangles.signed_areas(points, cells)
    largest = np.full(face.max() + 1, -np.inf)
    np.maximum.at(largest, face, areas)
    winners = np.flatnonzero(areas == largest[face])
    chosen = np.empty(len(largest), np.int64)
    chosen[face[winners]] = winners
    return triangles.centroids(points, cells[chosen])


def in_rows(points: Floats, cells: Ints, size: float) -> tuple[Floats, Ints, Ints]:
    """Used nodes and cells renumbered row by row, for locality; and the cells' former numbers."""
    used = np.flatnonzero(np.bincount(cells.ravel(), minlength=len(points)))
    row = np.floor(points[used, 1] / (ROW_HEIGHT * size))
    kept = used[np.lexsort((points[used, 0], row))]
    number = np.empty(len(points), np.int32)
    number[kept] = np.arange(len(kept))
    cells = number[cells]
    order = np.argsort(np.minimum.reduce(list(cells.T)), kind="stable")
    return points.take(kept, axis=0), cells.take(order, axis=0), order


def _segments_of(lines: shapely.Geometry) -> Floats:
    coordinates, line = shapely.get_coordinates(shapely.get_parts(lines), return_index=True)
    joined = line[1:] == line[:-1]
    return np.stack([coordinates[:-1][joined], coordinates[1:][joined]], axis=1)


def _noded_borders(
    outline: shapely.Geometry, shapes: Sequence[shapely.Geometry], size: float
) -> tuple[Floats, Ints]:
    """Borders cut where they cross, without the pieces that lie beyond the outline."""
    # Rounding to a fine grid merges lines that differ by round-off alone.
    grid = 10.0 ** math.floor(math.log10(np.abs(outline.bounds).max()) - 12)
    x0, y0, x1, y1 = outline.bounds
    frame = shapely.box(2 * x0 - x1, 2 * y0 - y1, 2 * x1 - x0, 2 * y1 - y0)
    lines = [outline.boundary, *shapely.intersection(shapely.boundary(list(shapes)), frame)]
    noded = shapely.union_all(lines, grid_size=grid)
    # Borders a hair apart would leave cells too flat to solve on, and go onto a coarser grid.
    parts = shapely.get_parts([outline, *shapes])
    narrowest = np.min(2 * shapely.area(parts) / shapely.length(parts), initial=size)
    coarse = 10.0 ** math.floor(math.log10(_HAIR * narrowest))
    if coarse > grid and shapely.minimum_clearance(noded) < coarse / 10:
        grid, noded = coarse, shapely.union_all(lines, grid_size=coarse)
    ends = _segments_of(noded)
    shapely.prepare(outline)
    ends = ends[shapely.dwithin(outline, shapely.points(ends.mean(axis=1)), 10 * grid)]
    corners, index = np.unique(ends.reshape(-1, 2), axis=0, return_inverse=True)
    return corners, index.reshape(-1, 2)


def _divided(points: Floats, segments: Ints, size: float) -> tuple[Floats, Ints]:
    """Segments cut into equal pieces of about `size`."""
    start, step = points[segments[:, 0]], points[segments[:, 1]] - points[segments[:, 0]]
    counts = np.maximum(1, np.ceil(np.hypot(*step.T) / size - 0.25)).astype(np.int64)
    segment, place = triangles.ragged_range(counts)
    inner = place > 0
    added = (start[segment] + step[segment] * (place / counts[segment])[:, None])[inner]
    first = np.where(inner, len(points) + np.cumsum(inner) - 1, segments[segment, 0])
    second = np.where(place == counts[segment] - 1, segments[segment, 1], np.roll(first, -1))
    return np.vstack([points, added]), np.column_stack([first, second])


def _lattice(outline: shapely.Geometry, size: float) -> Floats:
    """Hexagonal lattice points inside, by scan lines, so that empty sea costs nothing."""
    x0, y0, x1, y1 = outline.bounds
    # Whole numbers of rows and columns make the lattice meet the sides of a rectangle evenly.
    width, height = x1 - x0, y1 - y0
    spacing = np.array(
        [
            width / max(1, round(width / size)),
            height / max(1, round(height / (ROW_HEIGHT * size))),
        ]
    )
    ends = (_segments_of(outline.boundary) - (x0, y0)) / spacing
    low, high = np.ceil(np.sort(ends[:, :, 1], axis=1)).astype(np.int64).T
    segment, place = triangles.ragged_range(high - low)
    row = low[segment] + place
    (xa, ya), (xb, yb) = ends[segment, 0].T, ends[segment, 1].T
    crossing = xa + (row - ya) / (yb - ya) * (xb - xa) - row % 2 / 2
    order = np.lexsort((crossing, row))
    enter, leave = np.ceil(crossing[order]).astype(np.int64).reshape(-1, 2).T
    run, place = triangles.ragged_range(leave - enter)
    row = row[order][::2][run]
    return np.column_stack([enter[run] + place + row % 2 / 2, row]) * spacing + (x0, y0)


def _faces(mesher: cdt.Triangulation) -> tuple[Floats, Ints, Ints]:
    points = mesher.vertices_array().view(np.float64).reshape(-1, 2)
    table = mesher.triangles_array(copy=False)
    cells = table["vertices"].astype(np.int32)
    neighbours = table["neighbors"].astype(np.int32)
    fixed = np.array([(edge.v1, edge.v2) for edge in mesher.fixed_edges_iter()]).reshape(-1, 2)
    on_border = np.zeros(len(points), bool)
    on_border[fixed] = True
    near = np.flatnonzero(on_border[cells[:, 0]] | on_border[cells[:, 1]])
    walls = np.isin(triangles.side_keys(cells[near]), triangles.edge_keys(*fixed.T))
    neighbours[near] = np.where(walls, -1, neighbours[near])
    # A cell is its own neighbour across a wall, so that each row of the graph has three entries.
    cell, side = np.nonzero(neighbours < 0)
    neighbours[cell, side] = cell
    rows = np.arange(0, neighbours.size + 1, 3, dtype=np.int32)
    weights = np.broadcast_to(1.0, neighbours.size)
    links = csr_array((weights, neighbours.ravel(), rows), shape=(len(cells),) * 2)
    return points, cells, scipy.sparse.csgraph.connected_components(links, directed=False)[1]


def _outside_cells(mesher: cdt.Triangulation, outline: shapely.Geometry) -> set[int]:
    # The library's own test counts crossings, which inner borders would upset.
    points, cells, face = _faces(mesher)
    inside = shapely.contains_xy(outline, face_points(points, cells, face))
    inside[face[np.flatnonzero(cells < _SUPER_VERTICES) // 3]] = False
    if not inside.any():
        raise InputError("the outline is too thin to mesh. Check its coordinates.")
    return set(np.flatnonzero(~inside[face]).tolist())
