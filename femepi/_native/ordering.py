"""Nested dissection by coordinates, which keeps factors small and neighbours close in memory."""

import numpy as np

from femepi._base.arrays import Floats, Ints

BLOCK = 8  # nodes in a vector
_LEAF = 8
_LEAST_SHARED = 1500  # nodes; threads gain nothing on fewer


def dissect(points: Floats, edges: tuple[Ints, Ints]) -> tuple[Ints, Ints]:
    """The nodes in elimination order, and the first node of each part for threads.

    Each piece is cut across its longest axis into two halves and a separator, which comes last.
    Halves hold a multiple of four nodes, so that no panel of the factor straddles two of them.
    All pieces of one level are cut together. The pieces of one early level are the parts: whole
    blocks that touch no other part. The separators between them make a last part.
    """
    count = len(points)
    order = np.arange(count)
    starts, sizes = np.array([0]), np.array([count])
    a, b = edges
    level, depth = 0, _depth(count)
    parts = starts[:0], sizes[:0]
    while (large := sizes > _LEAF).any():
        starts, sizes = starts[large], sizes[large]
        level += 1
        unit = BLOCK if level <= depth else 4
        part = np.repeat(np.arange(len(sizes)), sizes)
        first = np.cumsum(sizes) - sizes
        rank = np.arange(len(part)) - first[part]
        positions = starts[part] + rank
        along, across = _principal_coordinates(points[order[positions]], part, first, sizes)
        by_length = np.argsort(part + along)
        nodes, across = order[positions][by_length], across[by_length]

        near = unit * np.maximum(1, np.round((sizes - np.sqrt(sizes)) / (2 * unit)).astype(int))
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
        beyond &= counted - (np.cumsum(far) - far)[part] > (far % unit)[part]
        far -= far % unit

        group = np.where(rank < near[part], 0, np.where(beyond, 1, 2))
        order[positions] = nodes[np.argsort(3 * part + group + across)]
        side[nodes[group == 2]] = 0
        inside = (side[a] > 0) & (side[b] > 0)
        a, b = a[inside], b[inside]
        starts = np.column_stack([starts, starts + near]).ravel()
        sizes = np.column_stack([near, far]).ravel()
        if level == depth:
            parts = starts[sizes > 0], sizes[sizes > 0]
    separating = np.ones(count, bool)
    for start, size in zip(*parts, strict=True):
        separating[start : start + size] = False
    cuts = np.append(0, np.cumsum(parts[1]))
    return order[np.argsort(separating, kind="stable")], cuts[cuts < count]


def _depth(count: int) -> int:
    """Parts should stay in cache, yet be large beside the separators, which one thread solves."""
    if count < _LEAST_SHARED:
        return 0
    return max(1, round(np.log2(min(count / 2500, np.sqrt(count) / 9))))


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
