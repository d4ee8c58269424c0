"""Charts that set the groups side by side: lines for a few, and rows of colour for many."""

from collections.abc import Mapping
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from femepi._base.arrays import Floats
from femepi._simulation.records.case import Simulation
from femepi._simulation.records.record import Record
from femepi._views.pictures.maps import Scale
from femepi._views.pictures.sheet import Chart, finish
from femepi._views.pictures.style import ACTION, COLOURS, PEOPLE, clipped
from femepi._views.quantities import time_label, time_unit, watched

_MOST_LINES = 6
_MOST_LABELS = 12
_MOST_CONTROLS = 3
_POINTS = 600


def group_charts(result: Record) -> list[Chart]:
    """The watched share of each group, and whom each control reaches when."""
    if (split := result.case.trace.split) is None or len(split.labels) < 2:
        return []
    case, shown, found = result.case, watched(result), []
    times = np.linspace(0, case.end, 2 * _POINTS + 1)[1::2]

    def shares(own: Simulation) -> dict[str, Floats]:
        return {
            label: 100 * np.interp(times, own.times, shown.total(part) / _people(part))
            for label, part in own.groups.items()
        }

    name = "Infected" if case.trace.infected else shown.name
    before = shares(result.baseline) if result.controlled else {}
    aside = " (baseline dashed)" if len(split.labels) <= _MOST_LINES else " (plan)"
    title = f"{name} by {split.key}" + aside * bool(before)
    found.append(_chart(result, "groups", title, "% of the group", times, shares(case), before))
    for name in list(result.study.controls)[:_MOST_CONTROLS] if result.controlled else ():
        if name in case.doses:
            rates = split.counts[f"doses {name}"].sum(axis=2) / np.diff(case.times)
            rows = np.searchsorted(case.times, times) - 1
            title, unit = f"Doses ({name})", f"doses per {time_unit(result.study) or 'unit time'}"
        elif name in split.fields:
            mass = result.study.domain.sites.mass if result.study.domain else np.ones(1)
            rates = split.fields[name] @ mass / mass.sum()
            rows = np.searchsorted(case.frame_times, times) - 1
            if (schedule := case.plan.get(name)) and schedule.values.shape[1] == 1:
                rates = np.zeros((len(split.labels), len(schedule.values)))
                rates[[*map(split.index, schedule.groups)]] = schedule.values[:, 0].T
                rows = np.searchsorted(schedule.times, times) - 1
            title, unit = f"Control {name}", "mean value" if result.study.domain else "value"
        else:
            continue
        curves = dict(zip(split.labels, rates[:, rows], strict=True))
        found.append(
            _chart(result, f"groups-{name}", f"{title} by {split.key}", unit, times, curves)
        )
    return found


def _people(part: Simulation) -> Floats:
    return np.maximum(
        np.sum([level.sum(axis=1) for level in part.trace.levels.values()], 0), 1e-200
    )


def _chart(
    result: Record,
    name: str,
    title: str,
    unit: str,
    times: Floats,
    curves: Mapping[str, Floats],
    before: Mapping[str, Floats] | None = None,
) -> Chart:
    span, x = (0, result.case.end), time_label(result.study)

    def paint(axes: Axes) -> None:
        lines = []
        for (label, values), colour in zip(curves.items(), COLOURS, strict=False):
            if before:
                axes.plot(times, before[label], c=colour, ls="--", lw=0.9)
            lines += axes.plot(times, values, c=colour, label=clipped(label, 14))
        axes.set_xlim(*span)
        axes.set_ylim(min(0, axes.dataLim.y0), 1.04 * axes.dataLim.y1 or 1)
        finish(axes, x, unit, lines)

    if len(curves) <= _MOST_LINES:
        return Chart(name, title, paint)
    values = np.array([*curves.values()])
    scale = Scale.for_rows(values, ACTION if before is None else PEOPLE)
    names, stride = [clipped(label, 16) for label in curves], -(-len(values) // _MOST_LABELS)
    rows = partial(scale.draw_rows, values, span, x, names, stride=stride)
    return Chart(name, f"{title}, {unit}", rows, 0.3 + 0.06 * min(16, max(8, *map(len, curves))))
