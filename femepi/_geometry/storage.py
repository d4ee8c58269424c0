"""A domain as plain JSON and arrays, for files that hold no pickle."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from femepi._geometry.projection import Projection
from femepi._geometry.towns import Town

if TYPE_CHECKING:
    from femepi._geometry.domain import Domain


def to_arrays(domain: "Domain") -> tuple[dict[str, Any], dict[str, Any]]:
    centre = domain._projection
    meta = {
        "size": domain.size,
        "regions": list(domain.regions),
        "districts": list(domain.districts),
        "point_data": list(domain.point_data),
        "projection": centre and [centre.lon, centre.lat],
        "towns": [list(town) for town in domain._towns],
    }
    arrays: dict[str, Any] = {"points": domain.points, "cells": domain.cells}
    arrays |= {f"region_{k}": cells for k, cells in enumerate(domain.regions.values())}
    arrays |= {f"point_data_{k}": values for k, values in enumerate(domain.point_data.values())}
    if domain.population is not None:
        arrays["population"] = domain.population
    return meta, arrays


def fields_of(meta: Mapping[str, Any], arrays: Mapping[str, Any]) -> dict[str, Any]:
    return dict(
        points=arrays["points"],
        cells=arrays["cells"],
        size=meta["size"],
        regions={name: arrays[f"region_{k}"] for k, name in enumerate(meta["regions"])},
        districts=tuple(meta["districts"]),
        population=arrays.get("population"),
        point_data={n: arrays[f"point_data_{k}"] for k, n in enumerate(meta["point_data"])},
        _projection=Projection(*meta["projection"]) if meta["projection"] else None,
        _towns=tuple(Town(*town) for town in meta["towns"]),
    )
