"""Pictures of mesh experiments."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

from femepi._geometry.meshes import triangles
from femepi._geometry.meshes.borders import Borders
from femepi._geometry.meshes.terrain import Terrain
from femepi._views.pictures.sheet import labelled_artists
from femepi._views.pictures.style import COLOURS, FAINT, INK, Style, broken_line, clipped, styled

_MOST_CURVES = 14
_PLAIN = FuncFormatter(lambda value, _: f"{value:,.0f}" if value >= 1000 else f"{value:.3g}")


def convergence_figure(
    title: str,
    ending: str,
    steps: Sequence[float],
    sizes: Sequence[float],
    figures: Mapping[str, Sequence[float]],
) -> Figure:
    """Each figure's value in each run: over the `steps`, then over the `sizes` after the first."""
    names, levels = list(figures)[:_MOST_CURVES], len(steps)
    panels = [("Halving the step", "time step", slice(levels), steps)]
    if len(sizes) > 1:
        panels.append(("Halving the mesh size", "size (km)", slice(levels - 1, None), sizes))
    with styled():
        figure = Figure(figsize=(2.2 + 4 * len(panels), 4.2), layout="constrained")
        row = figure.subplots(1, len(panels), squeeze=False)[0]
        for axes, (heading, label, runs, halved) in zip(row, panels, strict=True):
            axes.set(title=heading, xlabel=label, ylabel="relative change at this halving")
            _changes(axes, halved[1:], {name: figures[name][runs] for name in names})
        if names:
            figure.legend(handles=[*labelled_artists(row).values()], loc="outside right center")
        figure.suptitle(f"{clipped(title, 30 + 35 * len(panels))}\n{ending}".strip())
    return figure


def _changes(axes: Axes, sizes: Sequence[float], figures: Mapping[str, Sequence[float]]) -> None:
    """Changes, unlike distances from the extrapolated value, do not assume the order shown."""
    drawn = []
    for k, ((name, values), colour) in enumerate(zip(figures.items(), cycle(COLOURS[:6]))):
        changes = np.abs(np.diff(values)) / (np.abs(values).max() or 1)
        if (seen := changes > 1e-14).any():
            look: Style = {"color": colour, "marker": "os^"[k // 6], "lw": 1, "ms": 4}
            if name == "objective":
                look |= {"color": INK, "lw": 2.4, "ms": 6, "zorder": 3}
            axes.plot(np.array(sizes)[seen], changes[seen], label=clipped(name, 24), **look)
            drawn.append(changes.max())
    if not drawn:
        axes.text(0.5, 0.5, "nothing changes", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return
    span = np.array([1.15 * sizes[0], sizes[-1] / 1.15])
    axes.plot(span, 3 * max(drawn) * (span / span[0]) ** 2, "--", color=FAINT, label="order 2")
    _logarithmic(axes)
    axes.set_xticks(sizes)
    axes.xaxis.set_minor_locator(NullLocator())
    axes.invert_xaxis()


def adaptation_figure(
    title: str, domain: Terrain, rounds: Sequence[Mapping[str, float]], tolerance: float
) -> Figure:
    """`rounds` are the rows of `adaptation.csv`."""
    scale = abs(rounds[-1]["objective"]) or 1
    with styled():
        figure = Figure(figsize=(11, 5.6), layout="constrained")
        mesh, errors = figure.subplots(1, 2, width_ratios=(3, 2))
        edges = domain.points[triangles.edges_of(domain.cells)[0]]
        rims = np.vstack([*map(Borders(domain).lines, (None, *domain.regions))])
        for lines, colour, width in ((edges, FAINT, 0.2), (rims, INK, 0.7)):
            mesh.plot(*broken_line(lines), color=colour, linewidth=width)
        mesh.set(aspect="equal", xlabel="x (km)", ylabel="y (km)")
        mesh.set_title(f"The adapted mesh: {len(domain.points):,} nodes")
        for key, label, look in (
            ("error", "error", {"color": INK, "marker": "o"}),
            ("estimate", "adjoint estimate", {"color": COLOURS[0], "marker": "s", "linewidth": 1}),
            ("check", "split-mesh check", {"color": COLOURS[1], "marker": "^", "linewidth": 1}),
        ):
            shares = [abs(one[key]) / scale for one in rounds]
            errors.plot([one["nodes"] for one in rounds], shares, label=label, ms=4, **look)
        errors.axhline(tolerance, color=FAINT, linestyle="--", lw=1, label="tolerance")
        errors.set(title="The error in J", xlabel="nodes", ylabel="share of J")
        _logarithmic(errors)
        errors.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        errors.legend()
        figure.suptitle(clipped(title, 110))
    return figure


def _logarithmic(axes: Axes) -> None:
    axes.set(xscale="log", yscale="log")
    low, high = axes.get_ylim()
    if high < 100 * low:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(_PLAIN)
        axis.set_minor_formatter(NullFormatter())
