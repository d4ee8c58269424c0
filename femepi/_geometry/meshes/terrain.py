"""The meshed domain: nodes, triangles, named regions and the people who live there."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property, partial
from typing import TYPE_CHECKING, Self

import numpy as np
from numpy.typing import ArrayLike

from femepi._base import checks
from femepi._base.arrays import Floats, Ints
from femepi._base.checks import Unchecked
from femepi._base.frozen import altered, recast
from femepi._base.names import fold, match
from femepi._geometry.maps import coordinates
from femepi._geometry.maps.places import Place, checked_aliases
from femepi._geometry.maps.projection import Projection
from femepi._geometry.maps.towns import Town, find_town
from femepi._geometry.meshes import triangles
from femepi._geometry.meshes.lines import Line, among
from femepi._geometry.meshes.sites import Sites

if TYPE_CHECKING:
    from skfem import MeshTri


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Terrain:
    """A triangle mesh in km with named regions. `Domain` makes it, and describes its fields."""

    points: Floats
    cells: Ints
    size: float
    regions: dict[str, Ints] = field(default_factory=dict)
    districts: tuple[str, ...] = ()
    population: Floats | None = None
    point_data: dict[str, Floats] = field(default_factory=dict)
    places: tuple[Place, ...] = ()
    aliases: dict[str, str] = field(default_factory=dict)
    lines: dict[str, Line] = field(default_factory=dict)
    projection: Projection | None = None
    towns: tuple[Town, ...] = ()
    _recipe: "partial[Terrain] | None" = None
    # The study file's tables that it came from. With these, a setting can build it again.
    _tables: dict[str, Unchecked] | None = field(default=None, init=False)

    @cached_property
    def cell_areas(self) -> Floats:
        return triangles.signed_areas(self.points, self.cells)

    @property
    def area(self) -> float:
        return float(self.cell_areas.sum())

    @property
    def region_areas(self) -> dict[str, float]:
        return {name: float(self.cell_areas[own].sum()) for name, own in self.regions.items()}

    @cached_property
    def sites(self) -> Sites:
        """The lumped mass of each node, split by region."""
        return Sites.of_mesh(self.cells, self.cell_areas, self.regions)

    @cached_property
    def mesh(self) -> "MeshTri":
        """The `skfem.MeshTri` with the same numbering. Regions are subdomains, lines boundaries."""
        from skfem import MeshTri

        mesh = MeshTri(
            np.ascontiguousarray(self.points.T),
            np.ascontiguousarray(self.cells.T),
            _subdomains=dict(self.regions) or None,
            sort_t=False,
            validate=False,
        )
        facets = {name: among(mesh.facets.T, line.edges) for name, line in self.lines.items()}
        named = {name: own.astype(np.int32) for name, own in facets.items() if len(own)}
        return mesh.with_boundaries(named) if named else mesh

    def region(self, name: str) -> str:
        """The region that `name` spells, across case and accents, or is an alias of."""
        spelt = fold(str(name))
        if spelt and name not in tuple(self.regions):
            for alias, region in self.aliases.items():
                if fold(alias) == spelt:
                    return region
        return match(name, self.regions, "region")

    def with_aliases(self, aliases: Mapping[str, str] | None) -> Self:
        """A copy whose regions also go by these other names."""
        return altered(self, aliases=self.aliases | checked_aliases(aliases, self.regions))

    def lonlat(self, points: ArrayLike | None = None) -> Floats | None:
        """Longitude and latitude of the nodes or of `points`; None for a domain not on a map."""
        if self.projection is None:
            return None
        plane = self.points if points is None else coordinates.pairs(points, "points")
        return self.projection.to_lonlat(plane)

    def locate(self, place: object) -> tuple[float, float]:
        """The x and y in km of a town's name, or of a (longitude, latitude) pair."""
        if isinstance(place, str):
            town = find_town(place, self.towns)
            place = (town.lon, town.lat)
        lonlat = coordinates.numbers(place, "lonlat", ("longitude", "latitude"))
        x, y = coordinates.projected(np.array([lonlat]), self.projection)[0]
        return float(x), float(y)

    def remeshed(self, size: float) -> Self | None:
        """The same map meshed at another size; None for a mesh that was read from a file."""
        if self._recipe is None:
            return None
        grading, least = self._recipe.keywords["sizing"]
        least = least and least * checks.positive(size, "size") / self.size
        return recast(type(self), built(partial(self._recipe, sizing=(grading, least)), size))

    def __getstate__(self) -> dict[str, object]:
        kept = {item.name for item in fields(self)}
        state = {name: value for name, value in vars(self).items() if name in kept}
        if self._recipe is not None and callable(self._recipe.keywords["sizing"][0]):
            # A function that grades the mesh may not be able to go to a worker, but the mesh can.
            state["_recipe"] = None
        return state


def built(recipe: "partial[Terrain]", size: float | None) -> Terrain:
    return altered(recipe(size=size), _recipe=recipe)


def span_of(domain: Terrain) -> str:
    (x0, y0), (x1, y1) = domain.points.min(axis=0), domain.points.max(axis=0)
    return f"The domain spans x from {x0:.6g} to {x1:.6g} and y from {y0:.6g} to {y1:.6g} km."
