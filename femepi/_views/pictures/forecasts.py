"""Charts of a fit over time: its series and their forecasts, its rates, and a backtest."""

import datetime
import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from femepi._base.arrays import Floats
from femepi._fitting.forecasts.scores import BAND, Scores
from femepi._fitting.outlook import LEVELS, Forecast, Rate
from femepi._fitting.record import FitRecord
from femepi._simulation.r0.over_time import Reproduction
from femepi._simulation.setup import Setup
from femepi._views.fits.series import Series, whole_series
from femepi._views.fits.tables import backtest_scores
from femepi._views.pictures.sheet import Chart, finish, labelled_artists, side_by_side
from femepi._views.pictures.style import COLOURS, FAINT, INK, Style, clipped, number_ticks
from femepi._views.quantities import spread_frames, time_label

_FITTED, _AHEAD = COLOURS[0], COLOURS[2]
_HALF = np.searchsorted(LEVELS, [0.25 - 1e-9, 0.75 - 1e-9])
_DOTS: Style = {"color": INK, "ms": 2.4, "mew": 0, "alpha": 0.65}
_RINGS: Style = {"color": INK, "ms": 2.8, "mew": 0.6, "mfc": "white"}
_MOST_ROWS = 24
_MOST_CHARTS = 12
_HEADROOM = 2.5  # times the greatest value or median, above which a band is cut off


def draw_series(axes: Axes, series: Series, start: datetime.date | None) -> None:
    curve, ahead = series.curve, series.forecast
    x = _along(curve.times, start)
    axes.plot(x, curve.observed, "o", label="data", **_DOTS)
    axes.plot(x, curve.fitted, color=_FITTED, lw=1.2, label="fit")
    axes.fill_between(x, series.low, curve.high, color=_FITTED, alpha=0.3, lw=0, label="95% band")
    if ahead is not None and len(ahead.times):
        _fan(axes, ahead, start)
        if np.isfinite(ahead.observed).any():
            axes.plot(_along(ahead.times, start), ahead.observed, "o", label="later data", **_RINGS)
        _cap(axes, [curve.observed, curve.fitted, ahead.median, ahead.observed])


def time_axis(axes: Axes, study: Setup) -> None:
    if study.start:
        axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        # The usual offset, a year and a month, would pass for a tick.
        offsets = ["", "%Y", "%Y", *["%Y-%m-%d"] * 3]
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, offset_formats=offsets))
    else:
        number_ticks(axes.xaxis)
        axes.set_xlabel(time_label(study))


def _along(times: Floats, start: datetime.date | None) -> Floats:
    return times + (dates.date2num(start) if start else 0)


def _fan(axes: Axes, ahead: Forecast, start: datetime.date | None) -> None:
    x = _along(ahead.times, start)
    for rows in (list(BAND), _HALF):
        if len(x) == 1:
            axes.vlines(x, *ahead.quantiles[rows], color=_AHEAD, alpha=0.25, lw=5)
        else:
            axes.fill_between(x, *ahead.quantiles[rows], color=_AHEAD, alpha=0.2, lw=0)
    axes.plot(x, ahead.median, "-" if len(x) > 1 else "_", color=_AHEAD, lw=1.2, label="forecast")


def _cap(axes: Axes, shown: Sequence[Floats]) -> None:
    """A wide band would flatten the data."""
    top = _HEADROOM * np.nanmax(values := np.concatenate(shown))
    if 0 < top < axes.get_ylim()[1]:
        axes.set_ylim(min(np.nanmin(values), 0) - 0.03 * top, top)


def _finish(axes: Axes, study: Setup) -> None:
    finish(axes, "", "", list(labelled_artists([axes]).values()))
    time_axis(axes, study)


def whole_charts(fit: FitRecord) -> list[Chart]:
    def paint(series: Series, axes: Axes) -> None:
        draw_series(axes, series, fit.study.start)
        _finish(axes, fit.study)

    return [Chart("whole", one.curve.label, partial(paint, one)) for one in whole_series(fit)]


def period_edges(rate: Rate, fit: FitRecord) -> Floats:
    """The start of each period, and the last time that was fitted."""
    last = max(float(curve.times[-1]) for curve in fit.details.curves)
    return np.append(rate.times, max(last, rate.times[-1]))


def rate_labels(rate: Rate) -> list[str]:
    """For each region and group, in the order of the arrays."""
    pairs = ((r, g) for r in rate.regions or ("",) for g in rate.groups or ("",))
    return [", ".join(filter(None, pair)) for pair in pairs]


def rate_charts(fit: FitRecord) -> list[Chart]:
    charts = []
    for rate in fit.details.rates:
        if len(rate.values) > 1:
            charts.append(Chart("rate", rate.name, partial(_over_time, rate, fit)))
            continue
        labels = [clipped(label, 22) for label in rate_labels(rate)]
        title = f"{rate.name}, with 95% intervals"
        if len(labels) > _MOST_ROWS:
            title = f"{rate.name}: {_MOST_ROWS} of {len(labels):,}, from greatest to least"
        margin = 0.35 + 0.05 * max(8, *map(len, labels))
        charts.append(Chart("rate", title, partial(_side_by_side, rate, labels), margin))
    return charts


def _over_time(rate: Rate, fit: FitRecord, axes: Axes) -> None:
    x = _along(period_edges(rate, fit), fit.study.start)
    values, low, high = (
        np.concatenate([a, a[-1:]]).reshape(len(x), -1) for a in (rate.values, rate.low, rate.high)
    )
    if values.shape[1] == 1:
        axes.step(x, values[:, 0], where="post", color=_FITTED, label="estimate")
        band: Style = {"step": "post", "color": _FITTED, "alpha": 0.3, "lw": 0}
        axes.fill_between(x, low[:, 0], high[:, 0], label="95% interval", **band)
        _cap(axes, [values[:, 0]])
    elif not rate.regions and values.shape[1] <= len(COLOURS):
        for column, group, colour in zip(values.T, rate.groups, COLOURS, strict=False):
            axes.step(x, column, where="post", color=colour, label=clipped(group, 16))
    else:
        each = "each region" if rate.regions else "each group"
        axes.step(x, values, where="post", color=FAINT, lw=0.6, alpha=0.4)[0].set_label(each)
        axes.step(x, np.median(values, axis=1), where="post", color=_FITTED, label="their median")
    _finish(axes, fit.study)


def _side_by_side(rate: Rate, labels: list[str], axes: Axes) -> None:
    values, low, high = (a.ravel() for a in (rate.values, rate.low, rate.high))
    spread = spread_frames(len(values), _MOST_ROWS)
    order, rows = np.argsort(-values)[spread], np.arange(len(spread))
    axes.hlines(rows, low[order], high[order], color=_FITTED, alpha=0.5, lw=1.5)
    axes.plot(values[order], rows, "o", color=_FITTED, ms=3)
    if low.min() > 0 and values.max() > 30 * values.min():
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(lambda value, _: f"{value:g}")
    finish(axes, "", "")
    axes.set_yticks(rows, [labels[k] for k in order], size=min(8, 130 / len(rows)), color="black")
    axes.tick_params(axis="y", length=0)
    axes.set_ylim(len(rows) - 0.4, -0.6)


def reproduction_chart(found: Reproduction, study: Setup) -> Chart:
    def paint(axes: Axes) -> None:
        x = _along(found.times, study.start)
        for values in found.regions.values():
            axes.plot(x, values, color=FAINT, lw=0.6, alpha=0.4, label="each region")
        axes.plot(x, found.overall, ".-", color=_FITTED, label="all new cases")
        axes.axhline(1, color=INK, lw=0.7, ls=":")
        axes.set_ylim(bottom=0)
        _finish(axes, study)

    return Chart("reproduction", "The reproduction number", paint)


def backtest_charts(fit: FitRecord) -> list[Chart]:
    """For each observation, its forecasts from every date, and then their errors."""
    charts, scores = [], backtest_scores(fit)
    for name in dict.fromkeys(name for own in scores.values() for name in own):
        own = [[f for f in one.forecasts if f.source == name] for one in fit.details.backtest]
        widest = [max(each, key=lambda f: (not f.regions, f.past.sum())) for each in own if each]
        shown = [one for one in widest if one.label == widest[-1].label and len(one.times)]
        errors = {str(date): each[name] for date, each in scores.items() if name in each}
        charts += [
            Chart("backtest", widest[-1].label, partial(_fans, shown, fit.study)),
            Chart("errors", f"{name}: error by last date fitted", partial(_errors, errors)),
        ]
    return charts


def _fans(forecasts: list[Forecast], study: Setup, axes: Axes) -> None:
    times = np.concatenate([part for one in forecasts for part in (one.past_times, one.times)])
    values = np.concatenate([part for one in forecasts for part in (one.past, one.observed)])
    times, first = np.unique(times, return_index=True)
    axes.plot(_along(times, study.start), values[first], "o", label="data", zorder=3, **_DOTS)
    for one in forecasts:
        _fan(axes, one, study.start)
    _cap(axes, [values, *(one.median for one in forecasts)])
    _finish(axes, study)


def _errors(scores: dict[str, Scores], axes: Axes) -> None:
    errors = np.array([(s.wape, s.persistence_wape, s.trend_wape) for s in scores.values()], float)
    x, kinds = np.arange(len(scores)), {"forecast": _AHEAD, "last value": "#bbb", "trend": FAINT}
    bars = [
        axes.bar(x + 0.27 * (k - 1), errors[:, k], 0.27, color=colour, label=label)
        for k, (label, colour) in enumerate(kinds.items())
    ]
    finish(axes, "", "", bars)
    axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    every = math.ceil(len(x) / 4)
    axes.set_xticks(x[::every], list(scores)[::every], size=8)


def sheet_of(charts: Sequence[Chart], columns: int) -> Figure:
    return side_by_side(charts[:_MOST_CHARTS], columns, dpi=130)
