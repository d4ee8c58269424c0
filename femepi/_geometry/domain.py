"""The meshed domain: nodes, triangles, named regions and the people who live there."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from femepi._base import checks
from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError
from femepi._base.names import match
from femepi._geometry import coordinates, storage, triangles
from femepi._geometry.projection import Projection
from femepi._geometry.sites import Sites
from femepi._geometry.towns import Town, find_town

Grading = str | Callable[[Floats, Floats], Any] | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Domain:
    """A triangle mesh in km with named regions.

    Make one with `rectangle`, `morocco`, `from_outline` or `from_mesh`. Each takes `regions`, which
    maps a name to a shapely polygon in km or to one of `{"box": [x0, y0, x1, y1]}`,
    `{"disc": [x, y, radius]}`, `{"town": name, "radius": km}`, `{"polygon": [[x, y], ...]}` and
    `{"union": [names]}`. On a map, `"lonlat": True` says that the coordinates are in degrees.

    `population` is a table, a GeoTIFF, an attribute's name or a number of people. `grading` is
    "population" or a function of x and y that gives edge lengths, from `min_size` up to `size`.

    Attributes:
        points: The nodes, (n, 2).
        cells: The nodes of each triangle, counter-clockwise, (m, 3).
        regions: The cells of each region. Regions may overlap.
        districts: The map's own regions, which do not overlap.
        size: The target edge length, or the typical one of a mesh that was read.
        population: Residents per km² at the nodes, where known.
        point_data: Nodal fields that came with a mesh file.
    """

    points: Floats
    cells: Ints
    size: float
    regions: dict[str, Ints] = field(default_factory=dict)
    districts: tuple[str, ...] = ()
    population: Floats | None = None
    point_data: dict[str, Floats] = field(default_factory=dict)
    _projection: Projection | None = None
    _towns: tuple[Town, ...] = ()
    _recipe: "partial[Domain] | None" = None

    @classmethod
    def rectangle(
        cls,
        width: float,
        height: float,
        *,
        size: float | None = None,
        regions: Mapping[str, Any] | None = None,
        population: Any = None,
        grading: Grading = None,
        min_size: float | None = None,
    ) -> "Domain":
        """The rectangle from (0, 0) to (width, height). The default size gives 5,000 nodes."""
        from femepi._geometry.layout import rectangle

        options = {"regions": regions, "people": population, "sizing": (grading, min_size)}
        return _built(partial(rectangle, width, height, **options), size)

    @classmethod
    def morocco(
        cls,
        *,
        size: float | None = 10,
        extent: str = "census",
        census: int = 2024,
        regions: Mapping[str, Any] | None = None,
        grading: Grading = None,
        min_size: float | None = None,
    ) -> "Domain":
        """Morocco with its regions, its towns and the population of the 2024 or 2014 `census`.

        `extent` is "census", all the land that the census covers, or "north", without the part
        south of about 27.66° N.
        """
        from femepi._geometry.morocco import morocco

        sizing = (grading, min_size)
        recipe = partial(morocco, extent=extent, census=census, regions=regions, sizing=sizing)
        return _built(recipe, size)

    @classmethod
    def from_outline(
        cls,
        source: Any,
        *,
        size: float | None = None,
        name: str | Literal[False] | None = None,
        districts: Any = None,
        layer: str | None = None,
        districts_layer: str | None = None,
        crs: Any = None,
        units: str | None = None,
        regions: Mapping[str, Any] | None = None,
        population: Any = None,
        towns: Any = None,
        grading: Grading = None,
        min_size: float | None = None,
    ) -> "Domain":
        """Mesh a GeoJSON file, shapefile, GeoPackage, GeoPandas object or shapely polygon.

        The attribute `name` of its features, or of those of the second map `districts`, names the
        districts; with `name=False` there are none. `crs` or `units` overrides what the source
        declares; shapely objects are in km. `layer` and `districts_layer` pick one of several maps.
        `towns` is a table of name, lon and lat. Repairs are reported in a warning.
        """
        from femepi._geometry.outlines import outline_domain

        recipe = partial(
            outline_domain,
            source,
            name=name,
            districts=districts,
            layers=(layer, districts_layer),
            crs=crs,
            units=units,
            regions=regions,
            people=population,
            towns=towns,
            sizing=(grading, min_size),
        )
        return _built(recipe, size)

    @classmethod
    def from_mesh(
        cls,
        source: Any,
        *,
        name: str | None = None,
        crs: Any = None,
        units: str | None = None,
        regions: Mapping[str, Any] | None = None,
        population: Any = None,
        towns: Any = None,
    ) -> "Domain":
        """Read a Gmsh, VTK, XDMF, Medit, FreeFem or Triangle file, or take an `skfem.Mesh`.

        Coordinates are km unless `crs` or `units` says otherwise. `name` picks the cell array that
        numbers the regions. Further `regions` take the cells whose centres they hold.
        """
        from femepi._geometry.mesh_import import mesh_domain

        return mesh_domain(
            source, name=name, crs=crs, units=units, regions=regions, people=population, towns=towns
        )

    @cached_property
    def _cell_areas(self) -> Floats:
        return triangles.signed_areas(self.points, self.cells)

    @property
    def area(self) -> float:
        return float(self._cell_areas.sum())

    @property
    def region_areas(self) -> dict[str, float]:
        return {name: float(self._cell_areas[own].sum()) for name, own in self.regions.items()}

    @cached_property
    def sites(self) -> Sites:
        """The lumped mass of each node, split by region."""
        return Sites.of_mesh(self.cells, self._cell_areas, self.regions)

    @cached_property
    def mesh(self) -> Any:
        """The `skfem.MeshTri` with the same numbering, and the regions as its subdomains."""
        from skfem import MeshTri

        return MeshTri(
            np.ascontiguousarray(self.points.T),
            np.ascontiguousarray(self.cells.T),
            _subdomains=dict(self.regions) or None,
            sort_t=False,
            validate=False,
        )

    def region(self, name: str) -> str:
        """The region that `name` spells, across case and accents."""
        return match(name, self.regions, "region")

    def lonlat(self, points: Any = None) -> Floats | None:
        """Longitude and latitude of the nodes or of `points`; None for a domain not on a map."""
        if self._projection is None:
            return None
        plane = self.points if points is None else coordinates.pairs(points, "points")
        return self._projection.to_lonlat(plane)

    def locate(self, place: Any) -> tuple[float, float]:
        """The x and y in km of a town's name, or of a (longitude, latitude) pair."""
        if isinstance(place, str):
            town = find_town(place, self._towns)
            place = (town.lon, town.lat)
        lonlat = coordinates.numbers(place, "lonlat", ("longitude", "latitude"))
        x, y = coordinates.projected(np.array([lonlat]), self._projection)[0]
        return float(x), float(y)

    def interpolation(self, points: Any) -> Any:
        """The sparse matrix that takes a nodal field to its values at `points`, in km."""
        from femepi._geometry.sampling import containing_cells, sampling_matrix

        points = coordinates.pairs(points, "points")
        found = containing_cells(self.points, self.cells, points)
        if (found < 0).any():
            x, y = points[found < 0][0]
            raise InputError(f"the point ({x:g}, {y:g}) is outside the domain. {self._span()}")
        return sampling_matrix(self.points, self.cells[found], points)

    def refined(self, cells: Any = None) -> tuple["Domain", Any]:
        """A domain with every cell, or the given ones, split in four; and the sparse matrix that
        interpolates nodal fields onto it. Old nodes keep their numbers."""
        from femepi._geometry.refinement import refined

        return refined(self, cells)

    def remeshed(self, size: float) -> "Domain | None":
        """The same map meshed at another size; None for a mesh that was read from a file."""
        if self._recipe is None:
            return None
        grading, least = self._recipe.keywords["sizing"]
        least = least and least * checks.positive(size, "size") / self.size
        return _built(partial(self._recipe, sizing=(grading, least)), size)

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the mesh with its regions and fields: `.msh` for Gmsh, `.vtu` for ParaView."""
        from femepi._geometry.mesh_export import write_mesh

        write_mesh(self, path)

    def _span(self) -> str:
        (x0, y0), (x1, y1) = self.points.min(axis=0), self.points.max(axis=0)
        return f"The domain spans x from {x0:.6g} to {x1:.6g} and y from {y0:.6g} to {y1:.6g} km."

    def _changed(self, **changes: Any) -> "Domain":
        """A copy on the same mesh and regions, which keeps what was computed from them."""
        other = replace(self, **changes)
        vars(other).update({**vars(self), **changes})
        return other

    def _with_population(self, density: Floats) -> "Domain":
        return self._changed(population=density)

    def _to_arrays(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """A description fit for JSON, and the arrays that go with it."""
        return storage.to_arrays(self)

    @classmethod
    def _from_arrays(cls, meta: Mapping[str, Any], arrays: Mapping[str, Any]) -> "Domain":
        return cls(**storage.fields_of(meta, arrays))

    def __getstate__(self) -> dict[str, Any]:
        kept = {item.name for item in fields(self)} | {"_tables"}
        state = {name: value for name, value in vars(self).items() if name in kept}
        if self._recipe is not None and callable(self._recipe.keywords["sizing"][0]):
            # A function that grades the mesh may not be able to go to a worker, but the mesh can.
            state["_recipe"] = None
        return state

    def __repr__(self) -> str:
        return (
            f"<Domain: {len(self.points):,} nodes, {len(self.cells):,} cells, "
            f"{self.area:,.7g} km², {len(self.regions)} regions>"
        )


def _built(recipe: "partial[Domain]", size: float | None) -> Domain:
    return recipe(size=size)._changed(_recipe=recipe)
