"""Named lines of a mesh's boundary, as edges."""

from typing import NamedTuple

import numpy as np

from femepi._base.arrays import Ints
from femepi._geometry.meshes.triangles import edge_keys, facing_sides


class Line(NamedTuple):
    """A named part of the boundary. It has no edges if its file drew it inside the mesh."""

    edges: Ints  # pairs of nodes, (k, 2); in a domain they run with the land on their left
    number: int | None = None  # its tag in the file


def outer_edges(cells: Ints) -> tuple[Ints, Ints]:
    """The edges of the boundary, each running as in its cell; and those cells."""
    free = np.delete(np.arange(cells.size), np.concatenate(facing_sides(cells)))
    cell, corner = np.divmod(free, 3)
    return np.column_stack([cells[cell, corner], cells[cell, (corner + 1) % 3]]), cell


def among(edges: Ints, wanted: Ints) -> Ints:
    """Which of the edges are wanted, whichever way they run."""
    return np.flatnonzero(np.isin(edge_keys(*edges.T), edge_keys(*wanted.T)))


def halved(line: Line, cut: Ints, nodes: int) -> Line:
    """The line after the edges `cut` have gained midpoints, which are numbered on from `nodes`."""
    own, keys = among(line.edges, cut), edge_keys(*cut.T)
    by_key = np.argsort(keys)
    start, end = line.edges[own].T
    middle = nodes + by_key[np.searchsorted(keys, edge_keys(start, end), sorter=by_key)]
    halves = np.column_stack([start, middle, middle, end]).reshape(-1, 2)
    return Line(np.vstack([np.delete(line.edges, own, axis=0), halves]), line.number)
