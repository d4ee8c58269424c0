"""Pictures of a fit: the curves with their bands, and the bootstrap's distributions."""

import math
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.figure import Figure

from femepi._fitting.record import FitRecord
from femepi._views.pictures.style import COLOURS, FAINT, INK, clipped, number_ticks, styled

_MOST_PANELS = 48
_FITTED, _BOUND = COLOURS[0], COLOURS[2]


def fitted_curves(fit: FitRecord) -> Figure:
    start = fit.study.start
    with styled():
        figure, panels = _grid(fit, len(fit.details.curves), (3.7, 2.7))
        for axes, curve in zip(panels, fit.details.curves, strict=False):
            x = curve.times + (dates.date2num(start) if start else 0)
            low = np.maximum(curve.low, 0) if curve.fitted.min() >= 0 else curve.low
            axes.plot(x, curve.observed, "o", color=INK, ms=2.4, mew=0, alpha=0.65, label="data")
            axes.plot(x, curve.fitted, color=_FITTED, lw=1.2, label="fit")
            axes.fill_between(x, low, curve.high, color=_FITTED, alpha=0.3, lw=0, label="95% band")
            axes.set_title(clipped(curve.label, 42))
            number_ticks(axes.yaxis)
            if start:
                axes.xaxis.set_major_locator(
                    locator := dates.AutoDateLocator(minticks=3, maxticks=7)
                )
                axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
            else:
                number_ticks(axes.xaxis)
                axes.set_xlabel("time")
        _legend(figure, panels[0])
    return figure


def distributions(fit: FitRecord) -> Figure:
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
            axes.hist(sample, bins, range=(first, last), color=_FITTED, alpha=0.7, label="refits")
            ends = (max(low, first), min(high, last))
            axes.axvspan(*ends, color=FAINT, alpha=0.13, lw=0, zorder=0, label="95% interval")
            axes.axvline(one.value, color=_BOUND, label="estimate")
            remark = "" if one.identified else " (not identified)"
            remark = remark or (f" (on its {one.on_bound} bound)" if one.on_bound else "")
            axes.set(title=clipped(one.name, 42 - len(remark)) + remark, yticks=[])
            axes.spines["left"].set_visible(False)
            number_ticks(axes.xaxis, 3)
        _legend(figure, panels[0])
    return figure


def _grid(fit: FitRecord, count: int, size: tuple[float, float]) -> tuple[Figure, list[Any]]:
    drawn = min(count, _MOST_PANELS)
    columns = drawn if drawn <= 3 else 2 if drawn == 4 else 3 if drawn <= 9 else 4
    rows = math.ceil(drawn / columns)
    width, height = max(size[0] * columns, 6.4), max(size[1] * rows, 3.0) + 0.7
    figure = Figure(figsize=(width, height), dpi=110, layout="constrained")
    title = clipped(fit.study.title, int(11 * width) - 22)
    figure.suptitle(title + (f" (the first {drawn} of {count})" if drawn < count else ""))
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(drawn)]


def _legend(figure: Figure, axes: Any) -> None:
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=3)
