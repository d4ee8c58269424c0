"""A picture of a mesh with its regions."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path as Outline

from femepi._base.arrays import Ints
from femepi._base.writing import replacing
from femepi._geometry import triangles
from femepi._geometry.domain import Domain
from femepi._results.drawing.style import broken_line

_MOST_CELLS_DRAWN = 150_000  # more would print as a solid grey
_MOST_NAMED = 30
_LONGEST_NAME = 40
# Pale, so that the edges show through.
_FILLS = [*map(colormaps["Set3"], range(12)), *map(colormaps["tab20"], range(1, 20, 2))]
_LINES = ("#c1121f", "#1d3fa8", "#7b2cbf", "#007f5f", "#e36414", "#6f4e37")


def mesh_figure(domain: Domain, *, title: str = "") -> Figure:
    """Districts are filled, and the other regions, which may overlap, are outlined."""
    width, height = np.ptp(domain.points, axis=0)
    figure = Figure(figsize=(10, np.clip(7 * height / width, 2.5, 9) + 1), layout="constrained")
    axes = figure.subplots()
    whole = _rim(domain, np.arange(len(domain.cells)))
    axes.add_artist(PathPatch(_filled(domain, whole), facecolor="0.95", linewidth=0))
    keys: list[Any] = []
    rims = [whole]
    for k, name in enumerate(domain.districts):
        rims.append(_rim(domain, domain.regions[name]))
        colour = _FILLS[k % len(_FILLS)]
        axes.add_artist(PathPatch(_filled(domain, rims[-1]), facecolor=colour, linewidth=0))
        keys.append(Patch(facecolor=colour, edgecolor="0.3", linewidth=0.5))
    caption = f"{len(domain.points):,} nodes, {len(domain.cells):,} cells"
    if len(domain.cells) <= _MOST_CELLS_DRAWN:
        edges = domain.points[triangles.edges_of(domain.cells)[0]]
        weight = np.clip(20 / np.sqrt(len(domain.cells)), 0.06, 0.6)
        axes.plot(*broken_line(edges), color="0.25", linewidth=weight)
    else:
        caption += " (too fine to draw)"
    axes.plot(*broken_line(domain.points[np.vstack(rims)]), color="0.1", linewidth=0.6)
    others = [name for name in domain.regions if name not in domain.districts]
    for k, name in enumerate(others):
        sides, ink = domain.points[_rim(domain, domain.regions[name])], _LINES[k % len(_LINES)]
        axes.add_collection(LineCollection(list(sides), colors=ink, linewidths=1.6, zorder=3))
        keys.append(Line2D([], [], color=ink, linewidth=1.6))

    names = [*domain.districts, *others]
    if len(domain.districts) > _MOST_NAMED:
        caption += f", {len(domain.districts):,} districts"
        names, keys = others, keys[len(domain.districts) :]
    if 0 < len(names) <= 2 * _MOST_NAMED:
        legend = figure.legend(
            keys,
            [name if len(name) <= _LONGEST_NAME else name[:_LONGEST_NAME] + "…" for name in names],
            loc="outside right center",
            ncols=1 + len(names) // int(4 * figure.get_figheight()),
            frameon=False,
            fontsize=9,
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    axes.set_title(f"{title}: {caption}" if title else caption, parse_math=False)
    axes.set(aspect="equal", xlabel="x (km)", ylabel="y (km)")
    return figure


def save_mesh_figure(domain: Domain, path: str | os.PathLike[str], *, title: str = "") -> None:
    with replacing(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        kind = Path(path).suffix[1:].lower()
        mesh_figure(domain, title=title).savefig(draft, format=kind, dpi=170, bbox_inches="tight")


def _rim(domain: Domain, members: Ints) -> Ints:
    """The sides of these cells that face no other of them, with the cells on their left."""
    cells = domain.cells[members]
    free = triangles.free_sides(cells)
    return np.column_stack([cells[free // 3, (free + k) % 3] for k in (0, 1)])


def _filled(domain: Domain, rim: Ints) -> Outline:
    """The rim joined into loops. Holes run the other way round, and so stay empty."""
    following: dict[int, list[int]] = {}
    for start, end in rim.tolist():
        following.setdefault(start, []).append(end)
    loops = []
    for start, ends in following.items():
        while ends:
            loop = [start, ends.pop()]
            while loop[-1] != start:
                loop.append(following[loop[-1]].pop())
            loops.append(Outline(domain.points[loop], closed=True))
    return Outline.make_compound_path(*loops)
