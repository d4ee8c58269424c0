"""The place of a study."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Literal, Self

from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from femepi._base.arrays import Floats
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError
from femepi._base.frozen import recast
from femepi._geometry.extras import Extras
from femepi._geometry.maps import coordinates
from femepi._geometry.meshes.refinement import refined
from femepi._geometry.meshes.sampling import containing_cells, sampling_matrix
from femepi._geometry.meshes.terrain import Terrain, built, span_of

Grading = str | Callable[[Floats, Floats], ArrayLike] | None


class Domain(Terrain):
    """A triangle mesh in km with named regions.

    Make one with `rectangle`, `morocco`, `from_outline` or `from_mesh`. Each takes `regions`, which
    maps a name to a shapely polygon in km or to one of `{"box": [x0, y0, x1, y1]}`,
    `{"disc": [x, y, radius]}`, `{"town": name, "radius": km}`, `{"polygon": [[x, y], ...]}` and
    `{"union": [names]}`. On a map, `"lonlat": True` says that the coordinates are in degrees.

    `population` is a table, a raster, an attribute's name or a number of people. `grading` is
    "population" or a function of x and y that gives edge lengths, from `min_size` up to `size`.
    `aliases` maps other names, as tables spell them, to regions.

    Attributes:
        points: The nodes, (n, 2).
        cells: The nodes of each triangle, counter-clockwise, (m, 3).
        regions: The cells of each region. Regions may overlap.
        districts: The map's own regions, which do not overlap.
        size: The target edge length, or the typical one of a mesh that was read.
        population: Residents per km² at the nodes, where known.
        point_data: Nodal fields that came with a mesh file.
        places: The district and the attributes of each feature of the map.
        aliases: Other names for regions.
        lines: The named parts of the boundary that came with a mesh, each with its `edges`.
    """

    @classmethod
    def rectangle(
        cls,
        width: float,
        height: float,
        *,
        size: float | None = None,
        regions: Mapping[str, Unchecked] | None = None,
        aliases: Mapping[str, str] | None = None,
        population: Unchecked = None,
        grading: Grading = None,
        min_size: float | None = None,
    ) -> Self:
        """The rectangle from (0, 0) to (width, height). The default size gives 5,000 nodes."""
        from femepi._geometry.plane import rectangle

        extras, sizing = Extras(regions, aliases, population), (grading, min_size)
        return recast(cls, built(partial(rectangle, width, height, extras, sizing=sizing), size))

    @classmethod
    def morocco(
        cls,
        *,
        size: float | None = 10,
        extent: str = "census",
        census: int = 2024,
        regions: Mapping[str, Unchecked] | None = None,
        aliases: Mapping[str, str] | None = None,
        grading: Grading = None,
        min_size: float | None = None,
    ) -> Self:
        """Morocco with its regions, its towns and the population of the 2024 or 2014 `census`.

        `extent` is "census", all the land that the census covers, or "north", without the part
        south of about 27.66° N.
        """
        from femepi._geometry.morocco import morocco

        extras, sizing = Extras(regions, aliases), (grading, min_size)
        recipe = partial(morocco, extent, census, extras, sizing=sizing)
        return recast(cls, built(recipe, size))

    @classmethod
    def from_outline(
        cls,
        source: Unchecked,
        *,
        size: float | None = None,
        name: str | Sequence[str] | Literal[False] | None = None,
        districts: Unchecked = None,
        layer: str | None = None,
        districts_layer: str | None = None,
        encoding: str | None = None,
        crs: Unchecked = None,
        units: str | None = None,
        regions: Mapping[str, Unchecked] | None = None,
        aliases: Mapping[str, str] | None = None,
        population: Unchecked = None,
        towns: Unchecked = None,
        grading: Grading = None,
        min_size: float | None = None,
    ) -> Self:
        """Mesh a map file, a GeoPandas object or a shapely polygon.

        The attribute `name` of its features, or of those of the second map `districts`, names the
        districts; in a list, the later attributes tell namesakes apart, and with `name=False` there
        are none. `crs`, `units` and `encoding` override what the source declares; shapely objects
        are in km. `layer` and `districts_layer` pick one of several maps. `towns` is a table of
        name, lon and lat. Repairs are reported in a warning.
        """
        from femepi._geometry.outlines import outline_domain

        recipe = partial(
            outline_domain,
            source,
            Extras(regions, aliases, population, towns),
            name=name,
            districts=districts,
            layers=(layer, districts_layer),
            encoding=encoding,
            crs=crs,
            units=units,
            sizing=(grading, min_size),
        )
        return recast(cls, built(recipe, size))

    @classmethod
    def from_mesh(
        cls,
        source: Unchecked,
        *,
        name: str | None = None,
        crs: Unchecked = None,
        units: str | None = None,
        regions: Mapping[str, Unchecked] | None = None,
        aliases: Mapping[str, str] | None = None,
        population: Unchecked = None,
        towns: Unchecked = None,
    ) -> Self:
        """Read a Gmsh, VTK, XDMF, Medit, FreeFem or Triangle file, or take an `skfem.Mesh`.

        Coordinates are km unless `crs` or `units` says otherwise. `name` picks the cell array that
        numbers the regions. Further `regions` take the cells whose centres they hold.
        """
        from femepi._geometry.mesh_import import mesh_domain

        extras = Extras(regions, aliases, population, towns)
        return recast(cls, mesh_domain(source, extras, name=name, crs=crs, units=units))

    def interpolation(self, points: ArrayLike) -> csr_array:
        """The sparse matrix that takes a nodal field to its values at `points`, in km."""
        points = coordinates.pairs(points, "points")
        found = containing_cells(self.points, self.cells, points)
        if (found < 0).any():
            x, y = points[found < 0][0]
            raise InputError(f"the point ({x:g}, {y:g}) is outside the domain. {span_of(self)}")
        return sampling_matrix(self.points, self.cells[found], points)

    def refined(self, cells: ArrayLike | None = None) -> tuple[Self, csr_array]:
        """A domain with every cell, or the given ones, split in four; and the sparse matrix that
        interpolates nodal fields onto it. Old nodes keep their numbers."""
        fine, prolongation = refined(self, cells)
        return recast(type(self), fine), prolongation

    def write(self, path: str | os.PathLike[str]) -> None:
        """Write the mesh with its regions and fields: `.msh` for Gmsh, `.vtu` for ParaView."""
        from femepi._geometry.meshes.formats.mesh_export import write_mesh

        write_mesh(self, path)

    def __repr__(self) -> str:
        return (
            f"<Domain: {len(self.points):,} nodes, {len(self.cells):,} cells, "
            f"{self.area:,.7g} km², {len(self.regions)} regions>"
        )

    def _repr_html_(self) -> str:
        from femepi._views.notebook import domain_html

        return domain_html(self)
