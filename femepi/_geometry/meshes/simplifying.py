"""Simplifying borders to suit a mesh size, while neighbours keep sharing them and areas are kept.

The coverage is cut into *arcs*, which run from one junction to the next. Each loses the vertices
that would make a short edge, and is then shifted sideways until it encloses the area it did before.
An arc that comes to cross another is done again more finely.
"""

import heapq
import math
from collections.abc import Callable, Sequence

import numpy as np
import shapely

from femepi._base.arrays import Bools, Floats, Ints
from femepi._geometry.maps.coverage import OUTSIDE, Shapes
from femepi._geometry.meshes.triangles import cross, pieces

_SHORTEST_EDGE = 0.55  # of the local size, or of the thickness of a narrower face
_FINEST_SHARE = 0.01  # of that edge, below which an arc is left as it was drawn
_SHARP = math.cos(math.radians(30))


def simplified(
    faces: Shapes,
    owner: Ints,
    names: Sequence[str | None],
    size: float,
    size_at: Callable[[Floats], Floats] | None,
) -> tuple[shapely.Geometry, dict[str, shapely.Geometry]]:
    """The outline, and the polygons of each owner that has one of the `names` and some land."""
    faces, owner = _dissolved(faces, owner)
    arcs, left, right = _arcs(faces, owner)
    thickness = np.append(2 * shapely.area(faces) / shapely.length(faces), np.inf)
    limit = np.minimum(thickness[left], thickness[right])
    points = np.vstack(arcs)
    wanted = size_at(points) if size_at else np.full(len(points), size)
    sizes = np.split(wanted, np.cumsum([len(arc) for arc in arcs]))
    edges = [_SHORTEST_EDGE * np.minimum(sizes[k], limit[k]) for k in range(len(arcs))]
    new = _untangled(arcs, edges)

    sides = np.append(owner, OUTSIDE)
    kept = [k for k, arc in enumerate(new) if len(arc)]
    on_left = {new[k][:2].tobytes(): sides[left[k]] for k in kept}
    on_left |= {new[k][:-3:-1].tobytes(): sides[right[k]] for k in kept}
    faces = shapely.get_parts(shapely.polygonize([shapely.LineString(new[k]) for k in kept]))
    rings = map(shapely.get_coordinates, shapely.get_exterior_ring(shapely.orient_polygons(faces)))
    owner = np.array([_first_known(ring, on_left) for ring in rings])
    shapes = {name: shapely.union_all(faces[owner == k]) for k, name in enumerate(names) if name}
    districts = {name: shape for name, shape in shapes.items() if not shape.is_empty}
    return shapely.union_all(faces[owner != OUTSIDE]), districts


def _first_known(ring: Floats, on_left: dict[bytes, int]) -> int:
    keys = (ring[k : k + 2].tobytes() for k in range(len(ring) - 1))
    return next((on_left[key] for key in keys if key in on_left), OUTSIDE)


def _dissolved(faces: Shapes, owner: Ints) -> tuple[Shapes, Ints]:
    owners = np.unique(owner)
    wholes = [shapely.union_all(faces[owner == k]) for k in owners]
    parts, index = shapely.get_parts(wholes, return_index=True)
    return shapely.orient_polygons(parts), owners[index]


def _arcs(faces: Shapes, owner: Ints) -> tuple[list[Floats], Ints, Ints]:
    """The arcs, with the face to the left and to the right of each; -1 is the open sea."""
    rings, face = shapely.get_rings(faces, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    joined = ring[1:] == ring[:-1]
    segments = np.stack([points[:-1], points[1:]], axis=1)[joined] + 0.0  # no negative zeros
    face = face[ring[1:][joined]]
    on_left = dict(zip((segment.tobytes() for segment in segments), face.tolist(), strict=True))
    across = np.array([on_left.get(segment[::-1].tobytes(), -1) for segment in segments])
    sides = np.append(owner, OUTSIDE)
    once = (face > across) & (sides[face] != sides[across])
    lines = shapely.line_merge(shapely.multilinestrings(shapely.linestrings(segments[once])))
    arcs = [shapely.get_coordinates(line) for line in shapely.get_parts(lines)]
    left = np.array([on_left.get(arc[:2].tobytes(), -1) for arc in arcs])
    right = np.array([on_left.get(arc[1::-1].tobytes(), -1) for arc in arcs])
    return arcs, left, right


def _untangled(arcs: list[Floats], edges: list[Floats]) -> list[Floats]:
    """Simplified arcs that cross nowhere. One that has shrunk to a junction has no points."""
    junctions, ends = np.unique(
        np.vstack([arc[[0, -1]] for arc in arcs]), axis=0, return_inverse=True
    )
    ends = ends.reshape(-1, 2)
    lengths = np.array([np.hypot(*np.diff(arc, axis=0).T).sum() for arc in arcs])
    shortest = np.array([edge.min() for edge in edges])
    tree = shapely.STRtree(shapely.points(junctions))
    share = np.ones(len(arcs))
    done: dict[tuple[int, float, bytes], tuple[Floats, bool]] = {}
    while True:
        places, group, gone = _merged_junctions(junctions, ends, lengths, share * shortest)
        new, tangled = [], np.zeros(len(arcs), bool)
        for k, arc in enumerate(arcs):
            tips = places[ends[k]]
            key = (k, share[k], tips.tobytes())
            if not gone[k] and key not in done:
                line = _thinned(arc, share[k] * edges[k], tips) if share[k] else arc
                # An island must not end up on the other side of a border.
                swept = shapely.Polygon(np.vstack([arc, line[::-1]]))
                near = tree.query(swept)
                near = near[~np.isin(group[near], group[ends[k]])]
                done[key] = line, shapely.contains_xy(swept, junctions[near]).any()
            line, tangled[k] = (np.zeros((0, 2)), False) if gone[k] else done[key]
            new.append(line)
        tangled[_crossing(new)] = True
        if not (tangled & (share > 0)).any():
            return new
        share[tangled] /= 2
        share[share < _FINEST_SHARE] = 0


def _merged_junctions(
    junctions: Floats, ends: Ints, lengths: Floats, edge: Floats
) -> tuple[Floats, Ints, Bools]:
    """Junctions a short arc apart become one: their places, their groups and the arcs that go."""
    finest = np.full(len(junctions), np.inf)
    np.minimum.at(finest, ends, edge[:, None])
    gone = (lengths < 0.6 * finest[ends].min(axis=1)) & (ends[:, 0] != ends[:, 1])
    group = pieces(ends[gone], len(junctions))
    sums = np.column_stack([np.bincount(group, axis) for axis in junctions.T])
    return (sums / np.bincount(group)[:, None])[group] + 0.0, group, gone


def _thinned(arc: Floats, edge: Floats, tips: Floats) -> Floats:
    """The arc between new tips, without short edges or spikes, and enclosing the same area."""
    moved = np.vstack([tips[0], arc[1:-1], tips[1]])
    kept = _kept_vertices(moved, edge)
    line = moved[kept]
    if len(line) == len(arc) and (line == arc).all():
        return arc
    if len(line) == 2:
        if math.dist(*line) < 2 * edge.min():
            return line
        line = np.array([line[0], line.mean(axis=0), line[1]])
    for _ in range(3):
        loop = np.vstack([arc, line[::-1]]) - arc[0]
        missing = cross(loop, np.roll(loop, -1, axis=0)).sum() / 2
        chords = line[2:] - line[:-2]
        spans = np.hypot(*chords.T)
        if not spans.all():
            break
        shift = np.clip(2 * missing / spans.sum(), -edge.min() / 2, edge.min() / 2)
        line[1:-1] += shift * chords[:, ::-1] * (1, -1) / spans[:, None]
    return line + 0.0


def _kept_vertices(arc: Floats, edge: Floats) -> list[int]:
    """Visvalingam's order, least area first, among the vertices that hurt a mesh."""
    points, wanted, last = arc.tolist(), edge.tolist(), len(arc) - 1
    before, after = list(range(-1, last)), list(range(1, last + 2))

    def cost(k: int) -> float:
        a, b, c = points[before[k]], points[k], points[after[k]]
        ux, uy, vx, vy = a[0] - b[0], a[1] - b[1], c[0] - b[0], c[1] - b[1]
        u, v, area = math.hypot(ux, uy), math.hypot(vx, vy), abs(ux * vy - uy * vx) / 2
        spike = ux * vx + uy * vy > _SHARP * u * v and math.dist(a, c) < 2 * wanted[k]
        hurts = min(u, v) < wanted[k] or spike
        return area if hurts and area < 3 * wanted[k] ** 2 else math.inf

    costs = [math.inf, *map(cost, range(1, last)), math.inf]
    heap = [(value, k) for k, value in enumerate(costs) if value < math.inf]
    heapq.heapify(heap)
    removable = len(arc) - (4 if points[0] == points[-1] else 2)
    while heap and removable > 0:
        value, k = heapq.heappop(heap)
        if value != costs[k]:
            continue
        costs[k], removable = -1, removable - 1
        after[before[k]], before[after[k]] = after[k], before[k]
        for other in (before[k], after[k]):
            if 0 < other < last:
                costs[other] = cost(other)
                if costs[other] < math.inf:
                    heapq.heappush(heap, (costs[other], other))
    return [k for k, value in enumerate(costs) if value >= 0]


def _crossing(arcs: list[Floats]) -> Ints:
    """The arcs with a segment that meets another anywhere but at a common end."""
    segments = np.vstack([np.stack([arc[:-1], arc[1:]], axis=1) for arc in arcs])
    arc = np.repeat(np.arange(len(arcs)), [max(len(arc) - 1, 0) for arc in arcs])
    lines = shapely.linestrings(segments)
    first, second = shapely.STRtree(lines).query(lines, "intersects")
    first, second = first[first < second], second[first < second]
    common = (segments[first, :, None] == segments[second, None]).all(axis=3).sum(axis=(1, 2))
    return np.concatenate([arc[first[common != 1]], arc[second[common != 1]]])
