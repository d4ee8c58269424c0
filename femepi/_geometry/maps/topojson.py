"""From parsed TopoJSON to parsed GeoJSON.

GDAL cannot serve here: it skips missing arcs and nested collections without a word.
"""

from collections.abc import Mapping

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError
from femepi._base.names import shown

_MOST_USES = 20  # of the average arc: a small file must not unfold into a huge map


def is_topology(content: object) -> bool:
    return isinstance(content, Mapping) and _kind(content) == "topology"


def area_objects(topology: Mapping[str, Unchecked]) -> list[str]:
    """The names of the objects that hold polygons."""
    objects = topology.get("objects")
    if not isinstance(objects, Mapping):
        raise InputError('this TopoJSON has no "objects". Export it again.')
    try:
        return [name for name, item in objects.items() if _has_area(item)]
    except (AttributeError, LookupError, TypeError, RecursionError):
        raise InputError('the "objects" of this TopoJSON are damaged. Export it again.') from None


def as_geojson(topology: Mapping[str, Unchecked], name: str) -> dict[str, Unchecked]:
    """One object of the topology, as a feature collection."""
    item = topology["objects"][name]
    members = item["geometries"] if _kind(item) == "geometrycollection" else [item]
    try:
        arcs = _Arcs(topology["arcs"], topology.get("transform"))
        features = [
            {**member, "type": "Feature", "geometry": _geometry(member, arcs)} for member in members
        ]
    except InputError:
        raise
    except (AttributeError, LookupError, TypeError, ValueError, OverflowError, RecursionError):
        raise InputError("the arcs of this TopoJSON are damaged. Export it again.") from None
    return {"type": "FeatureCollection", "features": features, "crs": topology.get("crs")}


class _Arcs:
    def __init__(self, listed: Unchecked, transform: Unchecked) -> None:
        self.lines: list[Floats] = [np.array([xy[:2] for xy in arc], float) for arc in listed]
        if transform:
            # Quantised arcs hold steps, and not places.
            scale, shift = (np.array(transform[key][:2], float) for key in ("scale", "translate"))
            self.lines = [line.cumsum(axis=0) * scale + shift for line in self.lines]
        self.budget = _MOST_USES * sum(map(len, self.lines)) + 100_000

    def ring(self, numbers: Unchecked) -> list[list[float]]:
        parts: list[Floats] = []
        for number in map(int, numbers):
            if not -len(self.lines) <= number < len(self.lines):
                raise InputError(f"there is no arc {shown(number)}. Export the TopoJSON again.")
            line = self.lines[number] if number >= 0 else self.lines[~number][::-1]
            parts.append(line[1:] if parts else line)
        self.budget -= sum(map(len, parts))
        if self.budget < 0:
            raise InputError(f"the arcs are used over {_MOST_USES} times each. Export it again.")
        return np.vstack(parts).tolist() if parts else []


def _kind(item: Mapping[str, Unchecked]) -> str:
    return str(item.get("type")).strip().lower()


def _has_area(item: Unchecked) -> bool:
    if _kind(item) == "geometrycollection":
        return any(map(_has_area, item["geometries"]))
    return _kind(item) in ("polygon", "multipolygon")


def _geometry(item: Unchecked, arcs: _Arcs) -> dict[str, Unchecked] | None:
    if not _has_area(item):
        return None
    if _kind(item) == "geometrycollection":
        parts = [_geometry(part, arcs) for part in item["geometries"]]
        return {"type": "GeometryCollection", "geometries": [part for part in parts if part]}
    polygons = [item["arcs"]] if _kind(item) == "polygon" else item["arcs"]
    rings = [[arcs.ring(numbers) for numbers in polygon] for polygon in polygons]
    return {"type": "MultiPolygon", "coordinates": rings}
