"""Values from the features of a map."""

from collections.abc import Sequence

import numpy as np
import shapely

from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._base.names import listed, match, shown
from femepi._files.tables import read_table
from femepi._geometry.meshes import triangles
from femepi._geometry.meshes.terrain import Terrain


def attribute_field(domain: Terrain, name: str, default: float | None) -> Floats:
    """The attribute in each cell or, for a mesh that has no features, its array at the nodes."""
    if not domain.places:
        if not domain.point_data:
            raise InputError("the domain has no attributes. Read it from a map that has them.")
        return domain.point_data[match(name, domain.point_data, "point array")]
    keys = dict.fromkeys(key for place in domain.places for key in place.attributes)
    key = match(name, keys, "attribute")
    places = [p for p in domain.places if p.district or p.shape is not None]
    names = [place.district or "a feature with no name" for place in places]
    table = read_table({"feature": names, key: [place.attributes.get(key) for place in places]})
    values = table.of_features("the map", names).numbers(key)
    centres = triangles.centroids(domain.points, domain.cells)
    owner = np.full(len(centres), -1)
    members: dict[str | None, list[int]] = {}
    for k, place in enumerate(places):
        district = place.district if place.district in domain.regions else None
        members.setdefault(district, []).append(k)
    for district in sorted(members, key=lambda district: district is None):
        own = np.array(members[district])
        cells = np.flatnonzero(owner < 0) if district is None else domain.regions[district]
        drawn = own[[places[k].shape is not None for k in own]]
        if len(np.unique(values[own])) == 1:
            owner[cells] = own[0]
        elif len(drawn):
            # The mesh follows a simplified outline, so a cell may lie just outside every feature.
            tree = shapely.STRtree([places[k].shape for k in drawn])
            owner[cells] = drawn[tree.nearest(shapely.points(centres[cells]))]
        else:
            raise InputError(
                f"{shown(key)} differs within {shown(district)}, and a saved domain lacks the "
                "shapes of its features. Read the domain from its map."
            )
    field = np.append(values, np.nan)[owner]
    if default is None and np.isnan(field).any():
        lacking = [[*names, "land in no feature"][k] for k in np.unique(owner[np.isnan(field)])]
        raise InputError(f"the map has no {shown(key)} for {listed(lacking)}. Add default = ....")
    return np.where(np.isnan(field), default or 0.0, field)


def residents_of(domain: Terrain, features: Sequence[int]) -> Floats:
    """About how many live in each of the map's features; their areas if there is no population."""
    shapes = [domain.places[k].shape for k in features]
    if not shapes or any(shape is None for shape in shapes):
        return np.ones(len(shapes))
    areas = shapely.area(shapes)
    if domain.population is None:
        return areas
    tree, mass = shapely.STRtree(shapely.points(domain.points)), domain.sites.mass
    feature, node = tree.query(shapes, predicate="contains")
    # A feature that is too small to hold a node takes the density at the nearest.
    small = np.setdiff1d(np.arange(len(shapes)), feature)
    nearest = tree.nearest(shapely.centroid(shapes)[small])
    feature, node = np.append(feature, small), np.append(node, nearest)
    people = np.bincount(feature, (mass * domain.population)[node])
    return areas * people / np.bincount(feature, mass[node])
