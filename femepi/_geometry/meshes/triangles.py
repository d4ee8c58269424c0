"""Measures and edge flips on bare arrays of points and triangles."""

from collections.abc import Callable

import numpy as np
import scipy

from femepi._base.arrays import Floats, Ints

_FLIP_TOLERANCE = 1e-10
_MOST_FLIP_PASSES = 1000
_BATCH = 20_000  # cells whose corners fit in the cache


def cross(first: Floats, second: Floats) -> Floats:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def signed_areas(points: Floats, cells: Ints) -> Floats:
    areas = np.empty(len(cells))
    for start in range(0, len(cells), _BATCH):
        a, b, c = points.take(cells[start : start + _BATCH].T, axis=0)
        areas[start : start + _BATCH] = cross(b - a, c - a) / 2
    return areas


def centroids(points: Floats, cells: Ints) -> Floats:
    return (points[cells[:, 0]] + points[cells[:, 1]] + points[cells[:, 2]]) / 3


def side_lengths(points: Floats, cells: Ints) -> Floats:
    """Side k of a cell runs from its corner k to the next."""
    sides = [points[cells[:, (k + 1) % 3]] - points[cells[:, k]] for k in range(3)]
    return np.column_stack([np.hypot(*side.T) for side in sides])


def edge_lengths(points: Floats, edges: Ints) -> Floats:
    return np.hypot(*(points[edges[:, 0]] - points[edges[:, 1]]).T)


def pieces(edges: Ints, nodes: int) -> Ints:
    """For each node, the number of the piece that the edges join it to."""
    links = scipy.sparse.coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(nodes, nodes))
    return scipy.sparse.csgraph.connected_components(links, directed=False)[1]


def cotangents(points: Floats, cells: Ints) -> Floats:
    """The cotangent of the angle opposite each side."""
    squares = side_lengths(points, cells) ** 2
    dots = squares.sum(axis=1, keepdims=True) / 2 - squares
    return dots / (2 * signed_areas(points, cells)[:, None])


def smallest_angles(points: Floats, cells: Ints) -> Floats:
    """Of each cell, in degrees."""
    return np.degrees(np.arctan2(1, cotangents(points, cells).max(axis=1)))


def edge_keys(first: Ints, second: Ints) -> Ints:
    """One number for an edge, whichever way it runs."""
    return np.minimum(first, second).astype(np.int64) << 32 | np.maximum(first, second)


def side_keys(cells: Ints) -> Ints:
    return edge_keys(cells, np.roll(cells, -1, axis=1))


def edges_of(cells: Ints) -> tuple[Ints, Ints]:
    """The two nodes of each edge, and the edge along each side of each cell."""
    keys, sides = np.unique(side_keys(cells).ravel(), return_inverse=True)
    return np.column_stack([keys >> 32, keys & 0xFFFFFFFF]), sides.reshape(-1, 3)


def facing_sides(cells: Ints) -> tuple[Ints, Ints]:
    """The pairs of sides, as `3 * cell + side`, that form the inner edges."""
    keys = side_keys(cells).ravel()
    order = np.argsort(keys)
    paired = np.flatnonzero(keys[order[1:]] == keys[order[:-1]])
    return order[paired], order[paired + 1]


def delaunay_flipped(
    points: Floats, cells: Ints, zone: Ints, tensor: Callable[[Ints, Ints], Floats] | None = None
) -> Ints:
    """The cells after flipping every non-Delaunay edge that has one zone on both sides.

    With `tensor`, angles are those of its inverse's metric. It gives xx, xy and yy for rows of four
    nodes, and a cell among each four.
    """
    cells = cells.copy()
    active: Ints = np.arange(len(cells))
    for _ in range(_MOST_FLIP_PASSES):
        near = cells[active]
        left, right = facing_sides(near)
        alike = zone[active[left // 3]] == zone[active[right // 3]]
        left, right = left[alike], right[alike]
        if tensor is None:
            first, second = cotangents(points, near).ravel()[[left, right]]
        else:
            corners = [near[left // 3, (left + k) % 3] for k in range(3)]
            quads = np.column_stack([*corners, near[right // 3, (right + 2) % 3]])
            first, second = _facing_cotangents(points[quads], tensor(quads, active[left // 3]))
        bad = first + second < -_FLIP_TOLERANCE * (1 + abs(first) + abs(second))
        if not bad.any():
            break
        left, right = left[bad], right[bad]
        touched = np.zeros(len(points), bool)
        touched[near[np.concatenate([left, right]) // 3]] = True
        # A cell can take part in only one flip of a pass.
        rank = np.arange(len(left))
        claim = np.full(len(near), len(left))
        np.minimum.at(claim, left // 3, rank)
        np.minimum.at(claim, right // 3, rank)
        free = (claim[left // 3] == rank) & (claim[right // 3] == rank)
        left, right = left[free], right[free]
        start, end, apex = (near[left // 3, (left + k) % 3] for k in range(3))
        opposite = near[right // 3, (right + 2) % 3]
        cells[active[left // 3]] = np.column_stack([start, opposite, apex])
        cells[active[right // 3]] = np.column_stack([opposite, end, apex])
        active = np.flatnonzero(touched[cells].any(axis=1))
    return cells


def _facing_cotangents(quads: Floats, tensors: Floats) -> Floats:
    """Up to a factor, at the last two corners, of the angles that face the first two."""
    xx, xy, yy = tensors[:, :, None]
    p, q = (quads[:, [k]] - quads[:, 2:] for k in (0, 1))
    (px, py), (qx, qy) = np.moveaxis(np.array([p, q]), -1, 1)
    return ((yy * px * qx - xy * (px * qy + py * qx) + xx * py * qy) / abs(cross(p, q))).T


def ragged_range(counts: Ints) -> tuple[Ints, Ints]:
    """For runs of these lengths: the run of each item, and the item's place in it."""
    run = np.repeat(np.arange(len(counts)), counts)
    return run, np.arange(len(run)) - (np.cumsum(counts) - counts)[run]
