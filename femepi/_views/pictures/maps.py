"""Fields on a map, with borders, a scale bar and a colour scale that panels share.

with styled():
    painter, scale = MapPainter(domain), Scale.covering(fields, "I per km²")
    for axes, field in zip(panels, fields):
        painter.draw(axes, field, scale)
    scale.draw(bar_axes)
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy
from numpy.typing import ArrayLike

from femepi._base.arrays import Floats
from femepi._geometry.meshes.borders import Borders
from femepi._geometry.meshes.terrain import Terrain
from femepi._views.pictures.raster import Raster
from femepi._views.pictures.sheet import finish
from femepi._views.pictures.style import (
    ACTION,
    FAINT,
    INK,
    PEOPLE,
    Style,
    broken_line,
    clipped,
    compact,
    styled,
)
from femepi._views.quantities import Action, Quantity

_MOST_NAMED = 6
_EMPTY = (217, 217, 217, 255)  # inside the domain, where a field has no value


@dataclass(frozen=True)
class Scale:
    """Colours from `low` to `high`. A `root` scale spreads the small values over more of them."""

    low: float
    high: float
    label: str
    colours: str = PEOPLE
    root: bool = False

    @classmethod
    def covering(cls, fields: Iterable[Floats], label: str, *, colours: str = PEOPLE) -> "Scale":
        """One scale for all these fields, from zero unless they are negative or nearly level."""
        low, high, mean = math.inf, -math.inf, 0.0
        for field in fields:
            if len(values := field[np.isfinite(field)]):
                low, high = min(low, float(values.min())), max(high, float(values.max()))
                mean = max(mean, float(values.mean()))
        if not high >= low or max(high, -low) < 1e-200:
            return cls(0.0, 1.0, label, colours)
        if high - low < 1e-4 * max(high, -low):
            return cls(min(low, 0.0), max(high, 0.0), label, colours)
        if -1e-9 * high <= low < 0.6 * high:
            return cls(0.0, high, label, colours, root=colours == PEOPLE and mean < high / 12)
        return cls(low, high, label, colours)

    @classmethod
    def for_rows(cls, values: Floats, colours: str) -> "Scale":
        """From zero, or from the least value if that is negative."""
        low, high = min(float(values.min()), 0), float(values.max())
        return cls(low, high if high > low else low + 1, "", colours)

    def position(self, values: ArrayLike) -> Floats:
        """Where values lie along the scale, from 0 to 1."""
        along = np.clip((np.asarray(values) - self.low) / (self.high - self.low), 0, 1)
        return np.sqrt(along) if self.root else along

    def palette(self, count: int = 256) -> np.ndarray:
        return colormaps[self.colours](np.linspace(0.02, 0.94, count), bytes=True)

    def coloured(self, values: Floats) -> np.ndarray:
        """RGBA bytes, transparent at NaN."""
        index = np.nan_to_num(np.round(255 * self.position(values)), nan=256).astype(int)
        return np.vstack([self.palette(), np.zeros((1, 4), np.uint8)]).take(index, axis=0)

    def ticks(self) -> dict[float, str]:
        """The label at each marked position."""
        if self.root:
            marks = [0.0, *(round_below(self.high * part) for part in (0.04, 0.25, 1))]
        else:
            marks = list(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(self.low, self.high))
        slack = 1e-6 * (self.high - self.low)
        inside = [mark for mark in marks if self.low - slack <= mark <= self.high + slack]
        return {float(self.position(mark)): compact(mark) for mark in inside}

    def draw(self, axes: Axes) -> None:
        """Fill low, wide axes with the colour bar."""
        axes.imshow(self.palette()[None], extent=(0, 1, 0, 1), aspect="auto", interpolation="none")
        axes.set_axis_off()
        below: Style = {"ha": "center", "va": "top", "color": FAINT}
        ticks = self.ticks()
        marks = np.array([[(at, 0), (at, -0.3)] for at in ticks])
        axes.plot(*broken_line(marks), c=FAINT, lw=0.8, clip_on=False, scalex=False, scaley=False)
        for at, label in ticks.items():
            axes.text(at, -0.55, label, **below)
        axes.text(0.5, 1.35, self.label, ha="center", va="bottom")

    def draw_rows(
        self,
        values: Floats,
        span: tuple[float, float],
        label: str,
        names: Sequence[str],
        axes: Axes,
        stride: int = 1,
    ) -> None:
        """A named row of colour for each row of `values`, over a span of time, under the bar."""
        extent = (*span, len(values), 0)
        axes.imshow(self.coloured(values), extent=extent, aspect="auto", interpolation="none")
        finish(axes, label, "")
        axes.yaxis.set_visible(False)
        axes.spines["left"].set_visible(False)
        beside = axes.get_yaxis_transform()
        for row, name in list(enumerate(names))[::stride]:
            axes.text(-0.02, row + 0.5, name, ha="right", va="center", size=8, transform=beside)
        self.draw(axes.inset_axes((0.05, 1.1, 0.9, 0.035)))


def scale_of(shown: Quantity | Action, fields: Iterable[Floats]) -> Scale:
    colours = ACTION if isinstance(shown, Action) else PEOPLE
    return Scale.covering(fields, shown.label, colours=colours)


class MapPainter:
    """Draws any number of maps of one domain, with `pixels` along its longer side."""

    def __init__(self, domain: Terrain, *, pixels: int = 500) -> None:
        self.raster = Raster(domain, pixels)
        self._inside = np.isfinite(self.raster.zones(np.zeros(domain.sites.zones)))
        borders = Borders(domain)
        self._rim = borders.lines()
        self._districts = [borders.lines(name) for name in domain.districts]
        self._others = {n: borders.lines(n) for n in domain.regions if n not in domain.districts}

    def coloured(self, field: Floats, scale: Scale) -> np.ndarray:
        image = field if field.ndim == 2 else self.raster.image(field)
        colours = scale.coloured(image)
        colours[self._inside & np.isnan(image)] = _EMPTY
        return colours

    def draw(self, axes: Axes, field: Floats, scale: Scale, *, ruler: bool = True) -> AxesImage:
        """Draw values at the nodes, or an image from `raster`."""
        west, east, south, north = extent = self.raster.extent
        image = axes.imshow(
            self.coloured(field, scale), extent=extent, origin="lower", interpolation="none"
        )
        axes.set_axis_off()
        line: Style = {"clip_on": False, "scalex": False, "scaley": False, "snap": False}
        line["solid_capstyle"] = "round"
        if self._districts:
            weight = 0.6 if len(self._districts) < 40 else 0.3
            axes.plot(*broken_line(np.vstack(self._districts)), c="#777777", lw=weight, **line)
        axes.plot(*broken_line(self._rim), c=INK, lw=0.6, **line)
        if self._others:
            halo = [withStroke(linewidth=1.8, foreground="white", capstyle="round")]
            rims = broken_line(np.vstack(list(self._others.values())))
            axes.plot(*rims, c=INK, lw=0.7, path_effects=halo, **line)
            for name, rim in self._others.items() if len(self._others) <= _MOST_NAMED else ():
                (left, bottom), (right, top) = rim.min(axis=(0, 1)), rim.max(axis=(0, 1))
                if right - left > (east - west) / 8:
                    place = ((left + right) / 2, top - min(top - bottom, (north - south) / 10) / 8)
                    axes.text(
                        *place, clipped(name, 16), ha="center", va="top", size=7, path_effects=halo
                    )
        if ruler:
            _draw_ruler(axes, west, east)
        return image


def _draw_ruler(axes: Axes, west: float, east: float) -> None:
    length = round_below((east - west) / 4)
    below = offset_copy(axes.get_xaxis_transform(), axes.figure.figure, y=-8, units="points")
    style: Style = {"c": FAINT, "transform": below, "clip_on": False}
    axes.add_artist(Line2D([east - length, east], [0, 0], lw=1.5, **style))
    note = f"{compact(length)} km  "
    axes.text(east - length, 0, note, ha="right", va="center_baseline", size=8, **style)


def round_below(value: float) -> float:
    """The largest of 1, 2 and 5 times a power of ten that does not exceed `value`."""
    power = 10.0 ** math.floor(math.log10(value) + 1e-12)
    return power * max(digit for digit in (1, 2, 5) if digit * power <= value * (1 + 1e-9))


def r0_figure(domain: Terrain, shares: Floats, r0: float) -> Figure:
    with styled():
        figure = Figure(figsize=(6, 6), dpi=110)
        axes = figure.add_axes((0.05, 0.19, 0.9, 0.74))
        scale = Scale.covering([1e6 * shares], "of a million new infections, per km²")
        MapPainter(domain).draw(axes, 1e6 * shares, scale)
        scale.draw(figure.add_axes((0.2, 0.09, 0.6, 0.025)))
        figure.suptitle(f"R0 = {r0:.4g}")
    return figure
