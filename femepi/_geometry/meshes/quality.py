"""How good a mesh is, in numbers."""

from typing import NotRequired, TypedDict

import numpy as np

from femepi._geometry.meshes import triangles
from femepi._geometry.meshes.terrain import Terrain
from femepi._geometry.meshes.totals import region_weights

GOOD_ANGLE = 20  # degrees


class Description(TypedDict):
    nodes: int
    cells: int
    area: float
    regions: dict[str, float]
    pieces: int
    quality: dict[str, float]
    projection: str | None
    point_data: list[str]
    lines: NotRequired[dict[str, float]]
    population: NotRequired[float]
    region_population: NotRequired[dict[str, float]]


def described(domain: Terrain) -> Description:
    """The size, regions, quality and people of a domain, fit for JSON."""
    points, cells = domain.points, domain.cells
    edges, sides = triangles.edges_of(cells)
    lengths = triangles.edge_lengths(points, edges)
    angles = triangles.smallest_angles(points, cells)
    couplings = np.bincount(sides.ravel(), triangles.cotangents(points, cells).ravel())
    summary: Description = {
        "nodes": len(points),
        "cells": len(cells),
        "area": domain.area,
        "regions": domain.region_areas,
        "pieces": int(triangles.pieces(edges, len(points)).max()) + 1,
        "quality": {
            "shortest_edge": float(lengths.min()),
            "median_edge": float(np.median(lengths)),
            "longest_edge": float(lengths.max()),
            "smallest_angle": float(angles.min()),
            "share_above_20_degrees": float((angles > GOOD_ANGLE).mean()),
            "non_delaunay_edges": int((couplings < -1e-9).sum()),
        },
        "projection": domain.projection.definition if domain.projection else None,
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
