"""A small chart for each region, as the points of SVG lines."""

from dataclasses import dataclass

import numpy as np

from femepi._base.arrays import Floats
from femepi._simulation.records.record import Record
from femepi._views.pictures.style import clipped, compact
from femepi._views.quantities import time_unit, watched
from femepi._views.report.findings import ranked_regions

MOST_REGIONS = 96
_MOST_CONTROLS = 3
_POINTS = 200


@dataclass(frozen=True)
class Strip:
    """Lines by CSS class, in a box 1000 wide and 100 high whose top stands for `top`."""

    label: str
    top: str
    lines: dict[str, str]


def regional_charts(result: Record) -> dict[str, list[Strip]]:
    shown, case = watched(result), result.case
    totals = {key: (each.times, shown.by_zone(each)) for key, each in result.cases.items()}
    dosed = list(case.doses)[:_MOST_CONTROLS] if result.controlled else []
    middles, step = (case.times[1:] + case.times[:-1]) / 2, np.diff(case.times)
    per = time_unit(result.study) or "unit time"
    charts = {}
    for name, zones in list(ranked_regions(result).items())[:MOST_REGIONS]:
        curves = {
            key: (times, total[:, zones].sum(axis=1)) for key, (times, total) in totals.items()
        }
        strips = [_strip("Infected" if case.trace.infected else shown.name, curves, case.end)]
        for control in dosed:
            rate = case.trace.counts[f"doses {control}"][:, zones].sum(axis=1) / step
            label = f"Doses ({control})/{clipped(per, 20)}"
            strips.append(_strip(label, {"doses": (middles, rate)}, case.end))
        charts[name] = strips
    return charts


def _strip(label: str, curves: dict[str, tuple[Floats, Floats]], end: float) -> Strip:
    top = max(float(values.max()) for _, values in curves.values())
    along = np.linspace(0, 1, _POINTS + 1)
    lines = {}
    for key, (times, values) in curves.items():
        heights = 100 - 100 * np.interp(along * end, times, values) / max(top, 0.5)
        points = " ".join(f"{1000 * x:.0f},{y:.1f}" for x, y in zip(along, heights, strict=True))
        lines[key] = f"0,100 {points} 1000,100" if key == "doses" else points
    return Strip(label, compact(float(f"{top:.3g}")) if top >= 0.005 else "0", lines)
