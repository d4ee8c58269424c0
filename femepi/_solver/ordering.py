"""Nested dissection by coordinates, which keeps factors small and neighbours close in memory."""

import numpy as np

from femepi._base.arrays import Floats, Ints

_LEAF = 8


def dissect(points: Floats, edges: tuple[Ints, Ints]) -> Ints:
    """The nodes in elimination order.

    Each part is cut across its longest axis into two halves and a separator, which comes last.
    Halves hold a multiple of four nodes, so that no panel of the factor straddles two of them.
    All parts of one level are cut together.
    """
    count = len(points)
    order = np.arange(count)
    starts, sizes = np.array([0]), np.array([count])
    a, b = edges
    while (large := sizes > _LEAF).any():
        starts, sizes = starts[large], sizes[large]
        part = np.repeat(np.arange(len(sizes)), sizes)
        first = np.cumsum(sizes) - sizes
        rank = np.arange(len(part)) - first[part]
        positions = starts[part] + rank
        along, across = _principal_coordinates(points[order[positions]], part, first, sizes)
        by_length = np.argsort(part + along)
        nodes, across = order[positions][by_length], across[by_length]

        near = 4 * np.maximum(1, np.round((sizes - np.sqrt(sizes)) / 8).astype(int))
        side = np.zeros(count, np.int8)
        side[nodes] = np.where(rank < near[part], 1, 2)
        side_a, side_b = side[a], side[b]
        touches = np.zeros(count, bool)
        touches[a[(side_a == 2) & (side_b == 1)]] = True
        touches[b[(side_a == 1) & (side_b == 2)]] = True
        beyond = (rank >= near[part]) & ~touches[nodes]
        # The far half gives its nodes nearest the cut to the separator until it is whole panels.
        counted = np.cumsum(beyond)
        far = np.add.reduceat(beyond, first, dtype=int)
        beyond &= counted - (np.cumsum(far) - far)[part] > (far % 4)[part]
        far -= far % 4

        group = np.where(rank < near[part], 0, np.where(beyond, 1, 2))
        order[positions] = nodes[np.argsort(3 * part + group + across)]
        side[nodes[group == 2]] = 0
        inside = (side[a] > 0) & (side[b] > 0)
        a, b = a[inside], b[inside]
        starts = np.column_stack([starts, starts + near]).ravel()
        sizes = np.column_stack([near, far]).ravel()
    return order


def _principal_coordinates(
    points: Floats, part: Ints, first: Ints, sizes: Ints
) -> tuple[Floats, Floats]:
    """Each point's place along and across its part's longest axis, scaled into (0, 1)."""
    x, y = (v - (np.add.reduceat(v, first) / sizes)[part] for v in points.T)
    xx, xy, yy = (np.add.reduceat(v, first) for v in (x * x, x * y, y * y))
    angle = np.arctan2(2 * xy, xx - yy) / 2
    scale = 0.49 / np.sqrt(np.maximum.reduceat(x * x + y * y, first) + 1e-300)
    cos, sin = (scale * np.cos(angle))[part], (scale * np.sin(angle))[part]
    return 0.5 + cos * x + sin * y, 0.5 + cos * y - sin * x
