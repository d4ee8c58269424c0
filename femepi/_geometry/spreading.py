"""Spreading people from points to the nodes round them."""

import numpy as np
from scipy.spatial import KDTree

from femepi._base.arrays import Floats

_REACH = 4  # standard deviations
_NEIGHBOURS = 3


def natural_widths(places: Floats, fallback: float) -> Floats:
    """A standard deviation for each place, at which its kernel blends with its neighbours'."""
    distinct, index = np.unique(places, axis=0, return_inverse=True)
    if len(distinct) <= _NEIGHBOURS:
        return np.full(len(places), fallback)
    distances = KDTree(distinct).query(distinct, k=_NEIGHBOURS + 1)[0]
    return 0.5 * distances[:, 1:].mean(axis=1)[index.ravel()]


def node_spacing(nodes: Floats, places: Floats) -> Floats:
    """The distance from each place within which it has a triangle's worth of nodes."""
    return KDTree(nodes, balanced_tree=False).query(places, k=[min(3, len(nodes))])[0][:, 0]


def spread(nodes: Floats, mass: Floats, places: Floats, counts: Floats, widths: Floats) -> Floats:
    """People at each node, from a Gaussian about each place that holds exactly its count.

    Kernels widen with the local node spacing, by an amount of second order, so that none can fall
    between the nodes.
    """
    widths = np.maximum(np.hypot(widths, 0.45 * node_spacing(nodes, places)), 1e-12)
    order = np.argsort(nodes[:, 1], kind="stable")
    xs, ys, mass = nodes[order, 0], nodes[order, 1], mass[order]
    starts = np.searchsorted(ys, places[:, 1] - _REACH * widths)
    stops = np.searchsorted(ys, places[:, 1] + _REACH * widths, side="right")
    people = np.zeros(len(nodes))
    rim = np.exp(-(_REACH**2) / 2)
    for (x, y), count, width, start, stop in zip(
        places.tolist(), counts.tolist(), widths.tolist(), starts, stops, strict=True
    ):
        near = start + np.flatnonzero(abs(xs[start:stop] - x) <= _REACH * width)
        squares = (xs[near] - x) ** 2 + (ys[near] - y) ** 2
        kernel = mass[near] * np.maximum(np.exp(squares / (-2 * width**2)) - rim, 0)
        people[near] += kernel * (count / kernel.sum())
    return people[np.argsort(order)]
