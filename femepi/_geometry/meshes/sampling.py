"""Finding the cell that holds a point, and P1 interpolation there."""

import numpy as np
import scipy
from scipy.sparse import csr_array

from femepi._base.arrays import Floats, Ints
from femepi._geometry.meshes import triangles

_TOLERANCE = 1e-9


def containing_cells(nodes: Floats, cells: Ints, points: Floats) -> Ints:
    """The cell of each point, or -1 for a point outside."""
    found = np.full(len(points), -1)
    centres = triangles.centroids(nodes, cells)
    low, high = nodes.min(axis=0), nodes.max(axis=0)
    margin = _TOLERANCE * (high - low).max()
    left = np.flatnonzero(((points >= low - margin) & (points <= high + margin)).all(axis=1))

    def settle(point: Ints, cell: Ints) -> None:
        hit = _barycentric(nodes, cells[cell], points[point]).min(axis=1) >= -_TOLERANCE
        found[point[hit]] = cell[hit]

    settle(left, scipy.spatial.KDTree(centres, balanced_tree=False).query(points[left])[1])
    left = left[found[left] < 0]
    if len(left):
        # The nearest centre can mislead. Each cell now tests every remaining point in its reach.
        tree = scipy.spatial.KDTree(points[left])
        reach = 0.7 * triangles.side_lengths(nodes, cells).max(axis=1)
        near = np.flatnonzero(tree.query(centres, distance_upper_bound=reach.max())[0] <= reach)
        if len(near):
            lists = tree.query_ball_point(centres[near], reach[near])
            point = left[np.concatenate(lists).astype(np.int64)]
            settle(point, np.repeat(near, [len(items) for items in lists]))
    return found


def sampling_matrix(nodes: Floats, corners: Ints, points: Floats) -> csr_array:
    """Row k interpolates at point k, from the three `corners` of its cell."""
    weights = np.maximum(_barycentric(nodes, corners, points), 0)
    weights /= weights.sum(axis=1, keepdims=True)
    return csr_array(
        (weights.ravel(), corners.ravel(), 3 * np.arange(len(points) + 1)),
        shape=(len(points), len(nodes)),
    )


def _barycentric(nodes: Floats, corners: Ints, points: Floats) -> Floats:
    arms = nodes[corners] - points[:, None]
    areas = triangles.cross(np.roll(arms, -1, axis=1), np.roll(arms, -2, axis=1))
    return areas / (2 * triangles.signed_areas(nodes, corners)[:, None])
