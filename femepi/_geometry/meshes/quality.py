"""How good a mesh is, in numbers."""

from typing import Any

import numpy as np
import scipy
from scipy.sparse import coo_array

from femepi._geometry.meshes import triangles
from femepi._geometry.meshes.terrain import Terrain
from femepi._geometry.meshes.totals import region_weights

GOOD_ANGLE = 20  # degrees


def described(domain: Terrain) -> dict[str, Any]:
    """The size, regions, quality and people of a domain, fit for JSON."""
    points, cells = domain.points, domain.cells
    edges, sides = triangles.edges_of(cells)
    lengths = np.hypot(*(points[edges[:, 0]] - points[edges[:, 1]]).T)
    angles = triangles.smallest_angles(points, cells)
    couplings = np.bincount(sides.ravel(), triangles.cotangents(points, cells).ravel())
    links = coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(len(points),) * 2)
    summary: dict[str, Any] = {
        "nodes": len(points),
        "cells": len(cells),
        "area": domain.area,
        "regions": domain.region_areas,
        "pieces": int(scipy.sparse.csgraph.connected_components(links, directed=False)[0]),
        "quality": {
            "shortest_edge": float(lengths.min()),
            "median_edge": float(np.median(lengths)),
            "longest_edge": float(lengths.max()),
            "smallest_angle": float(angles.min()),
            "share_above_20_degrees": float((angles > GOOD_ANGLE).mean()),
            "non_delaunay_edges": int((couplings < -1e-9).sum()),
        },
        "projection": domain.projection and domain.projection.definition,
        "point_data": list(domain.point_data),
    }
    if domain.lines:
        steps = {name: np.diff(points[line.edges], axis=1) for name, line in domain.lines.items()}
        summary["lines"] = {k: float(np.linalg.norm(v, axis=2).sum()) for k, v in steps.items()}
    if domain.population is not None:
        totals = region_weights(domain.sites, domain.regions) @ domain.population
        summary["population"] = float(domain.sites.mass @ domain.population)
        summary["region_population"] = dict(zip(domain.regions, totals.tolist(), strict=True))
    return summary
