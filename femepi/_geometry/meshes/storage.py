"""A domain as plain JSON and arrays, for files that hold no pickle."""

import json
from collections.abc import Mapping

import numpy as np

from femepi._base.checks import Unchecked
from femepi._geometry.maps.places import Place
from femepi._geometry.maps.projection import Projection
from femepi._geometry.maps.towns import Town
from femepi._geometry.meshes.lines import Line
from femepi._geometry.meshes.terrain import Terrain


def to_arrays(domain: Terrain) -> tuple[dict[str, object], dict[str, np.ndarray]]:
    centre = domain.projection
    meta: dict[str, object] = {
        "size": domain.size,
        "regions": list(domain.regions),
        "districts": list(domain.districts),
        "point_data": list(domain.point_data),
        "projection": centre and [centre.lon, centre.lat],
        "towns": [list(town) for town in domain.towns],
        "aliases": domain.aliases,
        "lines": [[name, line.number] for name, line in domain.lines.items()],
    }
    arrays: dict[str, np.ndarray] = {"points": domain.points, "cells": domain.cells}
    arrays |= {f"region_{k}": cells for k, cells in enumerate(domain.regions.values())}
    arrays |= {f"point_data_{k}": values for k, values in enumerate(domain.point_data.values())}
    arrays |= {f"line_{k}": line.edges for k, line in enumerate(domain.lines.values())}
    if domain.population is not None:
        arrays["population"] = domain.population
    if domain.places:
        # As bytes, since a map may have a million attributes.
        text = json.dumps([place[:2] for place in domain.places])
        arrays["places"] = np.frombuffer(text.encode(), np.uint8)
    return meta, arrays


def from_arrays(meta: Mapping[str, Unchecked], arrays: Mapping[str, np.ndarray]) -> Terrain:
    places = json.loads(arrays["places"].tobytes()) if "places" in arrays else []
    lines = enumerate(meta.get("lines", []))
    return Terrain(
        points=arrays["points"],
        cells=arrays["cells"],
        size=meta["size"],
        regions={name: arrays[f"region_{k}"] for k, name in enumerate(meta["regions"])},
        districts=tuple(meta["districts"]),
        population=arrays.get("population"),
        point_data={n: arrays[f"point_data_{k}"] for k, n in enumerate(meta["point_data"])},
        places=tuple(Place(*place) for place in places),
        aliases=dict(meta.get("aliases", {})),
        lines={name: Line(arrays[f"line_{k}"], number) for k, (name, number) in lines},
        projection=Projection(*meta["projection"]) if meta["projection"] else None,
        towns=tuple(Town(*town) for town in meta["towns"]),
    )
