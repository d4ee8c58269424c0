"""A fit's small charts for each region, as the points of SVG lines."""

from collections.abc import Mapping

import numpy as np

from femepi._base.arrays import Floats
from femepi._fitting.forecasts.hub import location
from femepi._fitting.forecasts.scores import BAND
from femepi._fitting.record import FitRecord
from femepi._simulation.r0.over_time import Reproduction
from femepi._views.fits.series import Series, series_by_place, whole_series
from femepi._views.pictures.forecasts import period_edges
from femepi._views.pictures.style import clipped, compact
from femepi._views.report.regions import Strip
from femepi._views.report.template import MOST_CHARTS

MOST_REGIONS = 120
_MOST_STRIPS = 6
_POINTS = 200  # of a line
_Line = tuple[Floats, Floats]


def series_strips(fit: FitRecord) -> list[tuple[str, list[Strip]]]:
    """Each region's series, and any others for which there was no room among the large charts."""
    ends = [one.times[-1] for one in fit.details.curves]
    ends += [time for one in fit.details.forecasts for time in one.times[-1:]]
    span = min(one.times[0] for one in fit.details.curves), max(ends)
    places = [(location(place), own) for place, own in series_by_place(fit).items()]
    places += [(one.curve.label, [one]) for one in whole_series(fit)[MOST_CHARTS:]]
    return [
        (clipped(name, 100), [_series(one, span) for one in own[:_MOST_STRIPS]])
        for name, own in places[:MOST_REGIONS]
    ]


def _series(series: Series, span: tuple[float, float]) -> Strip:
    curve, ahead = series.curve, series.forecast
    lines = {"band": _band(curve.times, series.low, curve.high)}
    if ahead is not None:
        lines["fan"] = _band(ahead.times, *ahead.quantiles[list(BAND)])
        lines |= {"ahead": (ahead.times, ahead.median), "later": (ahead.times, ahead.observed)}
    lines |= {"fitted": (curve.times, curve.fitted), "data": (curve.times, curve.observed)}
    return _strip(curve.source or "observed", lines, span)


def rate_strips(fit: FitRecord, reproduction: Reproduction | None) -> list[tuple[str, list[Strip]]]:
    """The reproduction number and the rates that change, each on one scale for all regions."""
    found: dict[str, list[Strip]] = {name: [] for own in series_by_place(fit) for name in own}
    span = 0.0, max(float(curve.times[-1]) for curve in fit.details.curves)
    if reproduction is not None and reproduction.regions:
        top = np.nanmax([np.ones(len(reproduction.times)), *reproduction.regions.values()])
        for name, values in reproduction.regions.items():
            lines = {"one": (np.array(span), np.ones(2)), "fitted": (reproduction.times, values)}
            found.setdefault(name, []).append(_strip("R", lines, span, top))
    for rate in (one for one in fit.details.rates if len(one.values) > 1):
        times = np.repeat(period_edges(rate, fit), 2)[1:-1]
        values, low, high = (np.repeat(a, 2, axis=0) for a in (rate.values, rate.low, rate.high))
        for r, name in enumerate(rate.regions):
            for g, group in enumerate((rate.groups or ("",))[:_MOST_STRIPS]):
                lines = {
                    "band": _band(times, low[:, r, g], high[:, r, g]),
                    "fitted": (times, values[:, r, g]),
                }
                label = f"{rate.name} {group}".strip()
                found.setdefault(name, []).append(_strip(label, lines, span, values.max()))
    shown = [
        (clipped(name, 100), strips[:_MOST_STRIPS]) for name, strips in found.items() if strips
    ]
    return shown[:MOST_REGIONS]


def _band(times: Floats, low: Floats, high: Floats) -> _Line:
    return np.append(times, times[::-1]), np.append(low, high[::-1])


def _strip(
    label: str, lines: Mapping[str, _Line], span: tuple[float, float], top: float | None = None
) -> Strip:
    """The box reaches from 0, or the least value, to `top`. Bands are cut off there."""
    own = np.concatenate([v for key, (_, v) in lines.items() if key not in ("band", "fan")])
    top = float(f"{1.15 * (np.nanmax(own) if top is None else top):.2g}")
    bottom, points = min(np.nanmin(own), 0.0), {}
    for key, (times, values) in lines.items():
        kept = np.flatnonzero(~np.isnan(values))
        kept = kept[:: len(kept) // (2 * _POINTS) + 1]
        x = 1000 * (times[kept] - span[0]) / (span[1] - span[0] or 1)
        y = 100 - 100 * np.clip((values[kept] - bottom) / (top - bottom or 1), 0, 1)
        points[key] = " ".join(f"{a:.0f},{b:.1f}" for a, b in zip(x, y, strict=True))
    return Strip(clipped(label, 40), compact(top), points)
