"""The two kinds of figure in the papers: grids of curves, and rows of maps through time."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from femepi._geometry.meshes.terrain import Terrain
from femepi._simulation.records.case import Simulation
from femepi._views.pictures.maps import MapPainter, Scale
from femepi._views.pictures.sheet import HEIGHT, WIDTH, Chart, Sheet, finish
from femepi._views.pictures.style import ACTION, COLOURS, INK, PEOPLE, styled

_IDLE = ("no control", "none")  # drawn like the baseline of any other figure
_STYLES = ((COLOURS[0], "-"), (COLOURS[4], "-."), (COLOURS[3], ":"), (COLOURS[1], "--"))
_HEAD = 0.45  # inches above the panels, for the title
_MAP = 2.0


@dataclass(frozen=True)
class Panel:
    """Lines as label: (x, y), and points to mark as label: (x, y)."""

    title: str
    lines: Mapping[str, tuple[ArrayLike, ArrayLike]]
    x: str = "days"
    y: str = "people"
    marks: Mapping[str, tuple[float, float]] = field(default_factory=dict)


def totals(cases: Mapping[str, Simulation], names: Sequence[str]) -> list[Panel]:
    """A panel for each compartment, with a line for each case."""
    return [
        Panel(name, {label: (case.times, case.totals(name)) for label, case in cases.items()})
        for name in names
    ]


def curves(title: str, panels: Sequence[Panel], *, columns: int = 3) -> Figure:
    """Lines with the same label look the same in every panel."""
    labels = dict.fromkeys(label for panel in panels for label in panel.lines)
    order = [label for label in labels if label not in _IDLE]
    styles = {label: _STYLES[k % len(_STYLES)] for k, label in enumerate(order)}
    styles |= dict.fromkeys(_IDLE, (COLOURS[2], "--"))
    columns = min(columns, len(panels))
    with styled():
        sheet = _sheet(title, columns * WIDTH, math.ceil(len(panels) / columns) * HEIGHT)
        charts = [Chart("", panel.title, partial(_paint, panel, styles)) for panel in panels]
        sheet.grid(charts, columns, _HEAD, WIDTH)
    return sheet.figure


def maps(
    title: str,
    domain: Terrain,
    rows: Sequence[tuple[str, Simulation, str]],
    times: Sequence[float],
) -> Figure:
    """A row for each (label, case, field) and a column for each time. A field has one scale."""
    width, height = domain.points.max(axis=0) - domain.points.min(axis=0)
    tall = _MAP * height / width
    fields = [[case.field(name, time=time) for time in times] for _, case, name in rows]
    with styled():
        painter = MapPainter(domain, pixels=300)
        sheet = _sheet(title, len(times) * (_MAP + 0.15) + 3.3, len(rows) * (tall + 0.4) + 0.15)
        for k, (label, case, name) in enumerate(rows):
            alike = [
                f for row, own in zip(rows, fields, strict=True) if row[2] == name for f in own
            ]
            unit, colours = ("a day", ACTION) if name in case.plan else ("per km²", PEOPLE)
            scale = Scale.covering(alike, f"{name} {unit}", colours=colours)
            scale = replace(scale, root=bool(np.mean(alike) < scale.high / 12))
            top = _HEAD + 0.25 + k * (tall + 0.4)
            for column, time in enumerate(times):
                left = 0.15 + column * (_MAP + 0.15)
                sheet.text(left, top - 0.18, f"{label}, day {time:g}")
                last = k == len(rows) - 1 and column == len(times) - 1
                painter.draw(
                    sheet.axes(left, top, _MAP, tall), fields[k][column], scale, ruler=last
                )
            scale.draw(sheet.axes(sheet.width - 2.95, top + tall / 2, 2.65, 0.12))
    return sheet.figure


def _sheet(title: str, width: float, height: float) -> Sheet:
    sheet = Sheet(width, height + _HEAD, dpi=120)
    sheet.text(0.15, 0.12, title, size=12, weight="bold")
    return sheet


def _paint(panel: Panel, styles: Mapping[str, tuple[str, str]], axes: Axes) -> None:
    lines = [
        axes.plot(*points, c=styles[label][0], ls=styles[label][1], label=label)[0]
        for label, points in panel.lines.items()
    ]
    for label, (x, y) in panel.marks.items():
        axes.plot(x, y, "o", c=INK, ms=4)
        offset = (-8, -13 if label.startswith("minimum") else 7)
        axes.annotate(label, (x, y), xytext=offset, textcoords="offset points", size=8)
    axes.margins(y=0.12 if panel.marks else 0.05)
    finish(axes, panel.x, panel.y, lines if len(lines) > 1 else ())
