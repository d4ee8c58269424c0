"""Pictures of mesh experiments."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter, NullLocator

from femepi._experiments.levels import Run
from femepi._experiments.mesh_error import Round
from femepi._experiments.printing import with_error
from femepi._experiments.richardson import Estimate
from femepi._geometry.meshes import triangles
from femepi._geometry.meshes.borders import Borders
from femepi._public.domain import Domain
from femepi._views.pictures.style import COLOURS, FAINT, INK, Style, broken_line, clipped, styled

_MOST_CURVES = 14
_PLAIN = FuncFormatter(lambda value, _: f"{value:,.0f}" if value >= 1000 else f"{value:.3g}")


def convergence_figure(
    title: str, levels: int, runs: Sequence[Run], estimates: Mapping[str, Estimate]
) -> Figure:
    names = [name for name in estimates if estimates[name].verdict != "unchanged"][:_MOST_CURVES]
    panels = [("Halving the step", "time step", runs[:levels], [r.step for r in runs[:levels]])]
    if len(runs) > levels:
        finer = runs[levels - 1 :]
        panels.append(("Halving the mesh size", "size (km)", finer, [r.size or 0 for r in finer]))
    with styled():
        figure = Figure(figsize=(2.2 + 4 * len(panels), 4.2), layout="constrained")
        row = figure.subplots(1, len(panels), squeeze=False)[0]
        for axes, (heading, label, series, sizes) in zip(row, panels, strict=True):
            axes.set(title=heading, xlabel=label, ylabel="relative change at this halving")
            _changes(axes, series, sizes[1:], names)
        if names:
            entries: dict[str, Artist] = {}
            for axes in row:
                handles, labels = axes.get_legend_handles_labels()
                entries.update(zip(labels, handles, strict=True))
            figure.legend(handles=list(entries.values()), loc="outside right center")
        objective = estimates["objective"]
        ending = f"J = {with_error(objective.extrapolated, objective.error)}, {objective.verdict}"
        figure.suptitle(f"{clipped(title, 30 + 35 * len(panels))}\n{ending}".strip())
    return figure


def _changes(axes: Axes, runs: Sequence[Run], sizes: list[float], names: list[str]) -> None:
    """Changes, unlike distances from the extrapolated value, do not assume the order shown."""
    drawn = []
    for name, colour, k in zip(names, cycle(COLOURS[:6]), range(len(names))):
        values = np.array([run.figures[name] for run in runs])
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
    title: str, domain: Domain, rounds: Sequence[Round], tolerance: float
) -> Figure:
    scale = abs(rounds[-1].objective) or 1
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
            shares = [abs(getattr(one, key)) / scale for one in rounds]
            errors.plot([one.nodes for one in rounds], shares, label=label, ms=4, **look)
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
