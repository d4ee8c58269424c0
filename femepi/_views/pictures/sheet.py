"""Placing axes and charts by measure, in inches from the top left: automatic layout is slow."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.container import Container
from matplotlib.figure import Figure
from matplotlib.text import Text

from femepi._views.pictures.style import Option, clipped, number_ticks, styled

WIDTH, HEIGHT = 4.3, 3.3  # of a chart, in inches, with its labels


class Sheet:
    def __init__(self, width: float, height: float, *, dpi: float = 100) -> None:
        self.width, self.height = width, height
        self.figure = Figure(figsize=(width, height), dpi=dpi)

    def axes(self, left: float, top: float, width: float, height: float) -> Axes:
        bottom = self.height - top - height
        box = (left / self.width, bottom / self.height, width / self.width, height / self.height)
        return self.figure.add_axes(box)

    def text(self, left: float, top: float, text: str, **style: Option) -> Text:
        return self.figure.text(left / self.width, 1 - top / self.height, text, va="top", **style)

    def grid(self, charts: Sequence["Chart"], columns: int, top: float, width: float) -> None:
        """Rows of charts from `top` down, each chart this wide."""
        for k, chart in enumerate(charts):
            row, column = divmod(k, columns)
            chart.place(self, column * width, top + row * HEIGHT, width)


@dataclass(frozen=True)
class Chart:
    """`margin` is the room, in inches, for the labels on its left."""

    name: str
    title: str
    paint: Callable[[Axes], None]
    margin: float = 0.8

    def place(self, sheet: Sheet, left: float, top: float, width: float = WIDTH) -> None:
        axes = sheet.axes(left + self.margin, top + 0.6, width - self.margin - 0.2, HEIGHT - 1.15)
        sheet.text(left + 0.15, top + 0.08, clipped(self.title, int(12 * width)), size=10.5)
        self.paint(axes)
        box = axes.get_position()
        axes.xaxis.set_label_coords(0.5, -0.3 / (box.height * sheet.height))
        ticks = axes.yaxis.get_major_formatter().format_ticks(list(axes.get_yticks()))
        offset = min(0.18 + 0.075 * max(map(len, ticks), default=0), self.margin - 0.16)
        axes.yaxis.set_label_coords(-offset / (box.width * sheet.width), 0.5)

    def alone(self) -> Sheet:
        sheet = Sheet(WIDTH, HEIGHT)
        self.place(sheet, 0, 0)
        return sheet


@styled()
def side_by_side(charts: Sequence[Chart], columns: int | None = None, dpi: float = 100) -> Figure:
    """In rows of at most `columns`, or else all in one."""
    columns = min(columns or len(charts), len(charts))
    sheet = Sheet(WIDTH * columns, HEIGHT * math.ceil(len(charts) / columns), dpi=dpi)
    sheet.grid(charts, columns, 0, WIDTH)
    return sheet.figure


def labelled_artists(panels: Iterable[Axes]) -> dict[str, Artist]:
    """One for each label in these axes, for a legend that repeats none."""
    found = (axes.get_legend_handles_labels() for axes in panels)
    return {label: artist for own in found for artist, label in zip(*own, strict=True)}


def finish(axes: Axes, x: str, y: str, handles: Sequence[Artist | Container] = ()) -> None:
    """Labels, ticks, and a legend above the axes, where it hides nothing."""
    axes.set(xlabel=x, ylabel=y)
    for axis in (axes.xaxis, axes.yaxis):
        if axis.get_scale() == "linear":
            number_ticks(axis)
    if handles:
        labels = [str(handle.get_label()) for handle in handles]
        columns = max(1, 50 // (7 + max(map(len, labels))))
        columns = len(handles) if len(handles) <= max(columns, 2) else math.ceil(len(handles) / 2)
        axes.legend(
            handles, labels, loc=(0, 1.0), ncols=columns,
            handlelength=1.7, handletextpad=0.5, columnspacing=1.1, labelspacing=0.1,
            borderpad=0.15, fontsize=8.5,
        )  # fmt: skip
