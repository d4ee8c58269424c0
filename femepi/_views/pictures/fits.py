"""Pictures of a fit: the curves with their bands, and the bootstrap's distributions."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from femepi._fitting.record import FitRecord, has_draws
from femepi._views.fits.series import observed_series, series_by_place, summed_series, whole_series
from femepi._views.pictures.forecasts import draw_series, time_axis
from femepi._views.pictures.sheet import labelled_artists
from femepi._views.pictures.style import COLOURS, FAINT, clipped, number_ticks, styled

_MOST_PANELS = 48
_MOST_SERIES, _LEADING = 16, 12  # past the first number, only the second are drawn
_FITTED, _BOUND = COLOURS[0], COLOURS[2]


def fitted_curves(fit: FitRecord) -> Figure:
    """Every series or, of many, the totals and the places with most cases."""
    shown, count, remark = summed_series(fit) + observed_series(fit), len(fit.details.curves), None
    if count > _MOST_SERIES and (places := series_by_place(fit)):
        shown = whole_series(fit)
        shown += [one for own in places.values() for one in own][: max(_LEADING - len(shown), 0)]
        remark = f" (the largest of {count} series; femepi report shows all)"
    with styled():
        figure, panels = _grid(fit, len(shown), (3.7, 2.7), remark)
        for axes, one in zip(panels, shown, strict=False):
            draw_series(axes, one, fit.study.start)
            axes.set_title(clipped(one.curve.label, 42))
            number_ticks(axes.yaxis)
            time_axis(axes, fit.study)
        _legend(figure, panels)
    return figure


def distributions(fit: FitRecord) -> Figure:
    kind = "draws" if has_draws(fit) else "refits"
    with styled():
        figure, panels = _grid(fit, len(fit.details.unknowns), (3.3, 2.1))
        for axes, one, sample in zip(
            panels, fit.details.unknowns, fit.details.samples.T, strict=False
        ):
            low, high = np.clip(one.interval, -1e300, 1e300)
            shown = [sample.min(), sample.max(), one.value]
            if not one.identified:
                shown += [bound for bound in one.bounds if math.isfinite(bound)]
            first, last = min(shown), max(shown)
            if last - first <= 1e-9 * abs(last):
                first, last = first - (0.01 * abs(first) or 1), last + (0.01 * abs(last) or 1)
            bins = int(np.clip(math.sqrt(len(sample)), 8, 40))
            axes.hist(sample, bins, range=(first, last), color=_FITTED, alpha=0.7, label=kind)
            ends = (max(low, first), min(high, last))
            axes.axvspan(*ends, color=FAINT, alpha=0.13, lw=0, zorder=0, label="95% interval")
            axes.axvline(one.value, color=_BOUND, label="estimate")
            remark = "" if one.identified else " (not identified)"
            remark = remark or (f" (on its {one.on_bound} bound)" if one.on_bound else "")
            axes.set(title=clipped(one.name, 42 - len(remark)) + remark, yticks=[])
            axes.spines["left"].set_visible(False)
            number_ticks(axes.xaxis, 3)
        _legend(figure, panels)
    return figure


def _grid(
    fit: FitRecord, count: int, size: tuple[float, float], remark: str | None = None
) -> tuple[Figure, list[Axes]]:
    drawn = min(count, _MOST_PANELS)
    columns = drawn if drawn <= 3 else 2 if drawn == 4 else 3 if drawn <= 9 else 4
    rows = math.ceil(drawn / columns)
    width, height = max(size[0] * columns, 6.4), max(size[1] * rows, 3.0) + 0.7
    figure = Figure(figsize=(width, height), dpi=110, layout="constrained")
    remark = remark or (f" (the first {drawn} of {count})" if drawn < count else "")
    figure.suptitle(clipped(fit.study.title, int(11 * width) - max(22, len(remark))) + remark)
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(drawn)]


def _legend(figure: Figure, panels: list[Axes]) -> None:
    handles = labelled_artists(panels)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=len(handles))
