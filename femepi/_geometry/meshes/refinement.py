"""Conforming refinement of all cells or of some, keeping regions, lines and people."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, eye_array, vstack

from femepi._base.arrays import Bools, Floats, Ints
from femepi._base.errors import InputError
from femepi._base.frozen import altered
from femepi._geometry.meshes import triangles
from femepi._geometry.meshes.lines import halved
from femepi._geometry.meshes.sizing import require_nodes
from femepi._geometry.meshes.terrain import Terrain
from femepi._geometry.meshes.totals import with_totals, zone_weights


def refined(domain: Terrain, cells: ArrayLike | None) -> tuple[Terrain, csr_array]:
    marked = _marked(cells, len(domain.cells))
    require_nodes(len(domain.points) + 1.5 * marked.sum(), "Refine fewer cells, or fewer times.")
    ends, children, parent = split_cells(domain.points, domain.cells, marked)
    nodes = len(domain.points)
    halves = csr_array(
        (np.full(ends.size, 0.5), ends.ravel(), 2 * np.arange(len(ends) + 1)),
        shape=(len(ends), nodes),
    )
    prolongation = csr_array(vstack([eye_array(nodes), halves]))
    points = prolongation @ domain.points
    zone = domain.sites.cell_zone[parent]
    fine = replace(
        domain,
        points=points,
        cells=triangles.delaunay_flipped(points, children, zone).astype(np.int32),
        regions={name: np.flatnonzero(has[zone]) for name, has in domain.sites.membership.items()},
        size=domain.size / 2 if marked.all() else domain.size,
        point_data={name: prolongation @ values for name, values in domain.point_data.items()},
        lines={name: halved(line, ends, nodes) for name, line in domain.lines.items()},
        _recipe=domain._recipe if marked.all() else None,
    )
    if domain.population is not None:
        # Interpolation keeps each zone's total, but the flips move it a little.
        totals = np.zeros(fine.sites.zones)
        totals[fine.sites.cell_zone] = (zone_weights(domain.sites) @ domain.population)[zone]
        mass = fine.sites.mass
        density = with_totals(
            prolongation @ domain.population, mass, zone_weights(fine.sites), totals
        )
        fine = altered(fine, population=density)
    return fine, prolongation


def split_cells(points: Floats, cells: Ints, marked: Bools) -> tuple[Ints, Ints, Ints]:
    """The edges that gain a midpoint, the new cells, and the parent of each.

    Marked cells split in four. Their neighbours split at the longest side first, which keeps
    angles from shrinking under repeated refinement.
    """
    longest = triangles.side_lengths(points, cells).argmax(axis=1)
    cells = np.take_along_axis(cells, (longest[:, None] + np.arange(3)) % 3, axis=1)
    edges, sides = triangles.edges_of(cells)
    cut = np.zeros(len(edges), bool)
    cut[sides[marked]] = True
    while (lagging := cut[sides].any(axis=1) & ~cut[sides[:, 0]]).any():
        cut[sides[lagging, 0]] = True
    a, b, c = cells.T
    ab, bc, ca = (len(points) + np.cumsum(cut) - 1)[sides].T
    first, second, third = cut[sides].T
    patterns = (
        (~first, [(a, b, c)]),
        (second & third, [(a, ab, ca), (ab, b, bc), (ca, bc, c), (ab, bc, ca)]),
        (first & ~second, [(ab, b, c)]),
        (first & ~third, [(a, ab, c)]),
        (second & ~third, [(ab, b, bc), (ab, bc, c)]),
        (third & ~second, [(a, ab, ca), (ca, ab, c)]),
    )
    children = np.vstack([np.column_stack(new)[use] for use, news in patterns for new in news])
    parent = np.concatenate([np.flatnonzero(use) for use, news in patterns for _ in news])
    order = np.argsort(parent, kind="stable")
    return edges[cut], children[order], parent[order]


def _marked(cells: ArrayLike | None, count: int) -> Bools:
    marked = np.full(count, cells is None)
    if cells is not None and np.size(cells):
        try:
            marked[np.asarray(cells)] = True
        except IndexError:
            raise InputError(
                f"cells must be cell numbers below {count}, or one truth value for each cell."
            ) from None
    return marked
