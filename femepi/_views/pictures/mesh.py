"""A picture of a mesh with its regions."""

import os
from itertools import cycle

import numpy as np
import shapely
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path as Outline
from matplotlib.typing import ColorType

from femepi._geometry.meshes import triangles
from femepi._geometry.meshes.borders import Borders
from femepi._geometry.meshes.terrain import Terrain
from femepi._views.pictures.style import broken_line, clipped, save_figure, styled

_MOST_CELLS_DRAWN = 150_000  # more would print as a solid grey
_MOST_NAMED = 30
_LONGEST_NAME = 40
# Pale, so that the edges show through.
_FILLS = [*map(colormaps["Set3"], range(12)), *map(colormaps["tab20"], range(1, 20, 2))]
_LINES = ("#c1121f", "#1d3fa8", "#7b2cbf", "#007f5f", "#e36414", "#6f4e37")


@styled()
def mesh_figure(domain: Terrain, *, title: str = "") -> Figure:
    """Districts are filled, and the other regions, which may overlap, are outlined."""
    width, height = np.ptp(domain.points, axis=0)
    figure = Figure(figsize=(10, np.clip(7 * height / width, 2.5, 9) + 1), layout="constrained")
    axes = figure.subplots()
    borders, keys = Borders(domain), list[Artist]()
    axes.add_artist(_filled(borders.shape(), "0.95"))
    for name, colour in zip(domain.districts, cycle(_FILLS)):
        axes.add_artist(_filled(borders.shape(name), colour))
        keys.append(Patch(facecolor=colour, edgecolor="0.3", linewidth=0.5))
    caption = f"{len(domain.points):,} nodes, {len(domain.cells):,} cells"
    if len(domain.cells) <= _MOST_CELLS_DRAWN:
        edges = domain.points[triangles.edges_of(domain.cells)[0]]
        weight = np.clip(20 / np.sqrt(len(domain.cells)), 0.06, 0.6)
        axes.plot(*broken_line(edges), color="0.25", linewidth=weight)
    else:
        caption += " (too fine to draw)"
    rims = np.vstack([*map(borders.lines, (None, *domain.districts))])
    axes.plot(*broken_line(rims), color="0.1", linewidth=0.6)
    others = [name for name in domain.regions if name not in domain.districts]
    for name, ink in zip(others, cycle(_LINES)):
        keys += axes.plot(*broken_line(borders.lines(name)), color=ink, linewidth=1.6, zorder=3)

    names = [*domain.districts, *others]
    if len(domain.districts) > _MOST_NAMED:
        caption += f", {len(domain.districts):,} districts"
        names, keys = others, keys[len(domain.districts) :]
    if 0 < len(names) <= 2 * _MOST_NAMED:
        figure.legend(
            keys,
            [clipped(name, _LONGEST_NAME) for name in names],
            loc="outside right center",
            ncols=1 + len(names) // int(4 * figure.get_figheight()),
        )
    axes.set_title(f"{title}: {caption}" if title else caption)
    axes.set(aspect="equal", xlabel="x (km)", ylabel="y (km)")
    return figure


def save_mesh_figure(domain: Terrain, path: str | os.PathLike[str], *, title: str = "") -> None:
    save_figure(mesh_figure(domain, title=title), path, dpi=170, crop=True)


def _filled(shape: shapely.MultiPolygon, colour: ColorType) -> PathPatch:
    """Holes run the other way round, and so stay empty."""
    rings = shapely.get_rings(shapely.get_parts(shape))
    loops = (Outline(shapely.get_coordinates(ring), closed=True) for ring in rings)
    return PathPatch(Outline.make_compound_path(*loops), facecolor=colour, linewidth=0)
