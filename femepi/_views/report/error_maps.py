"""Each region coloured by how far a fit's forecast, or else the fit, missed its data."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex

from femepi._fitting.record import FitRecord
from femepi._views.fits.series import Series, observed_series
from femepi._views.fits.tables import percent
from femepi._views.pictures.style import clipped
from femepi._views.report.frames import Outline, frame_size, outlines

_MOST_MAPS = 4
_REACH = 2.0  # the colours end where a forecast is this many times too high or too low
_SHADES = 24


@dataclass(frozen=True)
class ErrorMap:
    """`fills` holds a colour and a text for each region, by its place among the outlines."""

    title: str
    label: str
    fills: dict[int, tuple[str, str]]
    colours: list[str]
    ticks: list[tuple[float, str]]


@dataclass(frozen=True)
class ErrorMaps:
    size: list[float]
    outlines: list[Outline]
    maps: list[ErrorMap]


def error_maps(fit: FitRecord) -> ErrorMaps | None:
    sources: dict[str, list[Series]] = {}
    for one in observed_series(fit):
        if one.curve.regions:
            sources.setdefault(one.curve.source, []).append(one)
    if (domain := fit.study.domain) is None or not sources:
        return None
    shapes = outlines(domain)
    places = {shape.name: k for k, shape in enumerate(shapes)}
    maps = [_map(name, own, places) for name, own in list(sources.items())[:_MOST_MAPS]]
    return ErrorMaps(frame_size(domain), shapes, maps)


def _map(source: str, series: list[Series], places: dict[str, int]) -> ErrorMap:
    """Positions on the scale run from 0 to 1."""
    if biases := {one: bias for one in series if (bias := one.bias) is not None}:
        palette, label = colormaps["RdBu_r"], "The forecast's sum against the sum that followed"
        ticks = [(0.0, "half"), (50.0, "right"), (100.0, "double")]
        shown = {
            one: (0.5 + math.log(max(1 + bias, 1e-9), _REACH) / 2, f"{bias:+,.0%}")
            for one, bias in biases.items()
        }
    else:
        palette, label = colormaps["Oranges"], "The fit's misses over the sum observed"
        misfits = {one: share for one in series if (share := one.misfit) is not None}
        top = min(float(f"{1.5 * max(misfits.values(), default=1):.1g}") or 1, 1)
        ticks = [(100 * at, f"{100 * at * top:.3g}%") for at in (0, 0.5, 1)]
        shown = {one: (share / top, percent(share)) for one, share in misfits.items()}

    def colour(at: float) -> str:
        return to_hex(palette(0.06 + 0.88 * float(np.clip(at, 0, 1))))

    fills = {
        places[name]: (colour(at), text)
        for one, (at, text) in shown.items()
        for name in (clipped(region, 100) for region in one.curve.regions)
        if name in places
    }
    colours = [colour(at) for at in np.linspace(0, 1, _SHADES)]
    # The outlines run from the largest down, so that a region inside another stays in sight.
    return ErrorMap(clipped(source, 60), label, dict(sorted(fills.items())), colours, ticks)
