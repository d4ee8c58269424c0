"""Pictures of who gets the doses, where and when."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from femepi._base.arrays import Floats
from femepi._simulation.setup import Setup
from femepi._views.pictures.maps import Scale
from femepi._views.pictures.sheet import Chart, finish
from femepi._views.pictures.style import ACTION, COLOURS, clipped
from femepi._views.quantities import time_label, time_unit
from femepi._views.savings import heading
from femepi._views.shares import Shares, per_hundred

MOST_GROUPS = 6  # that are told apart
_MOST_REGIONS = 16


def timing_chart(study: Setup, shares: Shares) -> Chart:
    """The doses of each period, stacked by group."""
    labels, doses = shares.groups, shares.doses.sum(axis=2)
    if len(labels) > MOST_GROUPS:
        labels, doses = ("",), doses.sum(axis=0, keepdims=True)
    lengths, pace = _pace(study, shares)

    def paint(axes: Axes) -> None:
        heights, widths = doses / lengths, np.diff(shares.times)
        bars = [
            axes.bar(
                shares.times[:-1] + widths / 2, own, 0.9 * widths, below, color=colour,
                label=clipped(label, 14),
            )
            for label, own, below, colour in zip(
                labels, heights, heights.cumsum(axis=0) - heights, COLOURS, strict=False
            )
        ]  # fmt: skip
        axes.set_xlim(shares.times[0], shares.times[-1])
        finish(axes, time_label(study), f"doses {pace}", bars if len(bars) > 1 else ())

    title = f"{'Who gets the' if len(labels) > 1 else 'The'} {shares.noun}, and when"
    return Chart("doses-when", title, paint)


def calendar_charts(study: Setup, shares: Shares) -> list[Chart]:
    """For each group, a row of colour for each region."""
    if not shares.regions:
        return []
    labels, doses, people = shares.groups, shares.doses, shares.people
    if len(labels) > MOST_GROUPS:
        labels, doses, people = ("",), doses.sum(0, keepdims=True), people.sum(0, keepdims=True)
    names = list(shares.regions)[:_MOST_REGIONS]
    members = np.transpose([shares.regions[name] for name in names]) * 1.0
    lengths, pace = _pace(study, shares)
    rates = per_hundred(doses @ members, (people @ members)[:, None]) / lengths[:, None]
    scale = Scale(0, float(np.nanmax(rates)) or 1, "", ACTION)
    rows = [clipped(name, 26) for name in names]
    margin = 0.3 + 0.06 * max(8, *map(len, rows))
    title = f"{shares.noun} {pace} per 100 people"
    if len(names) < len(shares.regions):
        title += f", top {len(names)}"
    span = shares.times[0], shares.times[-1]
    columns = np.searchsorted(shares.times, np.linspace(*span, 1201)[1::2]) - 1
    return [
        Chart(
            f"doses-where-{k}",
            f"{clipped(label, 14)}: {title}" if label else heading(title),
            partial(scale.draw_rows, rates[k, columns].T, span, time_label(study), rows),
            margin,
        )
        for k, label in enumerate(labels)
    ]


def _pace(study: Setup, shares: Shares) -> tuple[Floats, str]:
    """Each period's length in the unit that doses are counted by, and that unit in words."""
    lengths, unit = np.diff(shares.times), (time_unit(study) or "").removesuffix("s")
    if unit == "day" and np.isclose(np.median(lengths), 7):
        return lengths / 7, "a week"
    return lengths, f"per {unit or 'unit time'}"
