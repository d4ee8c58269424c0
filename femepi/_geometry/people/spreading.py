"""Spreading people from points to the nodes round them."""

import numpy as np
import scipy

from femepi._base.arrays import Floats

_REACH = 4  # standard deviations
_NEIGHBOURS = 3
_MANY_PLACES = 2000
_NEAREST = 9
_BATCH = 200_000


def natural_widths(places: Floats, fallback: float) -> Floats:
    """A standard deviation for each place, at which its kernel blends with its neighbours'."""
    distinct, index = np.unique(places, axis=0, return_inverse=True)
    if len(distinct) <= _NEIGHBOURS:
        return np.full(len(places), fallback)
    distances = scipy.spatial.KDTree(distinct).query(distinct, k=_NEIGHBOURS + 1)[0]
    return 0.5 * distances[:, 1:].mean(axis=1)[index.ravel()]


def node_spacing(nodes: Floats, places: Floats) -> Floats:
    """The distance from each place within which it has a triangle's worth of nodes."""
    tree = scipy.spatial.KDTree(nodes, balanced_tree=False)
    return tree.query(places, k=[min(3, len(nodes))])[0][:, 0]


def spread(nodes: Floats, mass: Floats, places: Floats, counts: Floats, widths: Floats) -> Floats:
    """People at each node, from a Gaussian about each place that holds exactly its count.

    Kernels widen with the local node spacing, by an amount of second order, so that none can fall
    between the nodes.
    """
    spacing = node_spacing(nodes, places)
    narrow = widths < 0.4 * spacing if len(places) > _MANY_PLACES else np.zeros(len(places), bool)
    widths = np.maximum(np.hypot(widths, 0.45 * spacing), 1e-12)
    people = np.zeros(len(nodes))
    for method, own in ((_to_nearest, narrow), (_to_all_in_reach, ~narrow)):
        if own.any():
            people += method(nodes, mass, places[own], counts[own], widths[own])
    return people


def _to_nearest(
    nodes: Floats, mass: Floats, places: Floats, counts: Floats, widths: Floats
) -> Floats:
    """Narrow kernels reach only a few nodes, so that many can be done at once."""
    tree, people = scipy.spatial.KDTree(nodes), np.zeros(len(nodes))
    ranks = list(range(1, min(_NEAREST, len(nodes)) + 1))
    for start in range(0, len(places), _BATCH):
        batch = slice(start, start + _BATCH)
        distance, near = tree.query(places[batch], k=ranks)
        kernel = mass[near] * np.exp((distance / widths[batch, None]) ** 2 / -2)
        kernel *= (counts[batch] / kernel.sum(axis=1))[:, None]
        people += np.bincount(near.ravel(), kernel.ravel(), minlength=len(nodes))
    return people


def _to_all_in_reach(
    nodes: Floats, mass: Floats, places: Floats, counts: Floats, widths: Floats
) -> Floats:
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
