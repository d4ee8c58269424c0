"""Charts against time, and of how a plan was found. Each fills the axes that it is given."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from femepi._base.arrays import Floats
from femepi._simulation.records.optimisation import EndSearch
from femepi._simulation.records.record import Record
from femepi._views.pictures.groups import group_charts
from femepi._views.pictures.maps import Scale
from femepi._views.pictures.sheet import Chart, finish
from femepi._views.pictures.style import ACTION, CASES, COLOURS, FAINT, Option, Style, clipped
from femepi._views.quantities import CASE_TITLES, Action, time_label, watched

_MOST_REGIONS = 16
_MOST_POINTS = 2000
_LONGEST_NAME = 26
_Curve = tuple[Floats, Floats, Floats | None]


def charts(result: Record) -> list[Chart]:
    """The watched total, the compartments, the controls, and J against a free end."""
    found = [Chart("curve", watched(result).name, partial(_watched, result))]
    if (count := len(result.baseline.trace.levels)) > 1:
        title = "Compartments" + (" (baseline dashed)" if result.controlled else "")
        if count > len(COLOURS):
            title = f"The {len(COLOURS)} of {count} compartments that change most"
        found.append(Chart("compartments", title, partial(_compartments, result)))
    found += group_charts(result)
    if result.controlled is not None:
        found += _control_charts(result)
    if (optimisation := result.case.optimisation) and (search := optimisation.end_search):
        title = f"Best end time: {search.end:.4g} ({search.kind})"
        found.append(Chart("end-time", title, partial(_end_time, result, search)))
    return found


def _against_time(axes: Axes, result: Record, label: str, handles: Sequence[Artist]) -> None:
    axes.set_xlim(0, result.case.end)
    if axes.dataLim.y0 > -1e-9 * axes.dataLim.y1:
        axes.set_ylim(0, 1.04 * axes.dataLim.y1 or 1)
    finish(axes, time_label(result.study), label, handles)


def _line(axes: Axes, times: Floats, values: Floats, **style: Option) -> Line2D:
    kept = np.append(np.arange(0, len(times) - 1, len(times) // _MOST_POINTS + 1), -1)
    return axes.plot(times[kept], values[kept], **style)[0]


def _watched(result: Record, axes: Axes) -> None:
    shown = watched(result)
    lines = [
        _line(axes, case.times, shown.total(case), label=CASE_TITLES[name], **CASES[name])
        for name, case in result.cases.items()
    ]
    if result.controlled is None:
        lines.pop().set_linestyle("-")
    _against_time(axes, result, "people", lines)


def _compartments(result: Record, axes: Axes) -> None:
    totals = {name: level.sum(axis=1) for name, level in result.case.trace.levels.items()}
    kept = sorted(totals, key=lambda name: -np.ptp(totals[name]))[: len(COLOURS)]
    lines = []
    for name, colour in zip([name for name in totals if name in kept], COLOURS, strict=False):
        if result.controlled is not None:
            before = result.baseline.trace.levels[name].sum(axis=1)
            _line(axes, result.baseline.times, before, c=colour, ls="--", lw=0.9)
        lines.append(_line(axes, result.case.times, totals[name], c=colour, label=clipped(name, 8)))
    _against_time(axes, result, "people", lines)


def _control_charts(result: Record) -> list[Chart]:
    found, curves, split = [], {}, result.case.trace.split
    for name in result.study.controls:
        schedule = result.plan.get(name)
        if schedule is not None and len(schedule.regions) > 1:
            found.append(_regional_chart(result, name))
        elif not (split and name in split.fields and len(split.labels) > 1):
            curves[name] = _control_curve(result, name)
    names = list(curves)
    tops = [top for curve in curves.values() if (top := np.abs(curve[1]).max()) > 0] or [1]
    together = len(COLOURS) if max(tops) <= 20 * min(tops) or len(names) > 3 else 1
    for start in range(0, len(names), together):
        group = {name: curves[name] for name in names[start : start + together]}
        title = f"Control{'s' * (len(group) > 1)} {', '.join(group)}"
        if any(band is not None for _, _, band in group.values()):
            title += ": mean and range over the map"
        found.append(Chart(f"control-{names[start]}", title, partial(_controls, result, group)))
    return found


def _control_curve(result: Record, name: str) -> _Curve:
    """Times, values, and the least and greatest where the control differs from place to place."""
    case = result.case
    schedule = case.plan.get(name)
    if schedule is not None and schedule.regions:
        return np.repeat(schedule.times, 2)[1:-1], np.repeat(schedule.values[:, 0].ravel(), 2), None
    mean, low, high = Action(name, result.study).spread(case)
    return case.frame_times, mean, None if np.allclose(low, high, atol=0) else np.array([low, high])


def _controls(result: Record, curves: dict[str, _Curve], axes: Axes) -> None:
    lines = []
    for (name, (times, values, band)), colour in zip(curves.items(), COLOURS, strict=False):
        if band is not None:
            axes.fill_between(times, *band, color=colour, alpha=0.18, lw=0)
        lines.append(_line(axes, times, values, c=colour, label=clipped(name, 10)))
    several = len(lines) > 1
    _against_time(
        axes, result, "value" if several else clipped(next(iter(curves)), 30), lines * several
    )


def _regional_chart(result: Record, name: str) -> Chart:
    schedule = result.plan[name]
    if groups := schedule.groups:
        schedule = replace(schedule, values=schedule.values.mean(axis=2))
    effort = np.diff(schedule.times) @ np.abs(schedule.values)
    order = np.argsort(-effort, kind="stable")[:_MOST_REGIONS]
    names = [clipped(schedule.regions[column], _LONGEST_NAME) for column in order]
    title = f"Control {name} by region" + ", mean of the groups" * (len(groups) > 1)
    if len(order) < len(effort):
        title += f": the {len(order)} highest of {len(effort):,}"
    times = np.linspace(0, result.case.end, 1201)[1::2]
    rows = np.clip(np.searchsorted(schedule.times, times) - 1, 0, len(schedule.values) - 1)
    values, scale = schedule.values[rows][:, order].T, Scale.for_rows(schedule.values, ACTION)
    paint = partial(scale.draw_rows, values, (0, result.case.end), time_label(result.study), names)
    return Chart(f"control-{name}", title, paint, 0.3 + 0.06 * max(8, *map(len, names)))


def _end_time(result: Record, search: EndSearch, axes: Axes) -> None:
    ends, values, _ = np.array(search.curve).T
    axes.plot(ends, values, ".-", c=COLOURS[0], ms=4)
    best = np.interp(search.end, ends, values)
    marks = axes.plot(search.end, best, "o", c=COLOURS[2], label="best")
    if others := [(end, value) for end, value, _ in search.stationary if end != search.end]:
        style: Style = {"mfc": "white", "c": FAINT, "label": "other stationary point"}
        marks += axes.plot(*np.transpose(others), "D", ms=5, **style)
    finish(axes, f"end of the run: {time_label(result.study)}", "J", marks)
