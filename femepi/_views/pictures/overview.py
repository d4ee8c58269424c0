"""The picture that comes with every run: maps and curves of the baseline beside the plan."""

import math
import os
import textwrap
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from femepi._base.arrays import Floats
from femepi._simulation.records.record import Record
from femepi._views.pictures.curves import charts
from femepi._views.pictures.maps import MapPainter, Scale
from femepi._views.pictures.scenarios import scenario_charts
from femepi._views.pictures.sheet import HEIGHT, WIDTH, Chart, Sheet
from femepi._views.pictures.style import ACTION, FAINT, clipped, compact, save_figure, styled
from femepi._views.quantities import (
    CASE_TITLES,
    Action,
    moment,
    still_rising,
    telling_frame,
    watched,
)
from femepi._views.shares import per_hundred

_MOST_CHARTS = 6
_MOST_CONTROL_MAPS = 2
_TALLEST_MAP = 3.9  # inches
_ABOVE_MAP, _BELOW_MAP = 0.35, 0.9


@dataclass(frozen=True)
class MapGroup:
    """Images by title, which share a scale."""

    images: dict[str, Floats]
    scale: Scale


def save_overview(result: Record, path: str | os.PathLike[str]) -> None:
    save_figure(overview(result), path)


def overview(result: Record) -> Figure:
    domain, shown = result.study.domain, [*charts(result), *scenario_charts(result)[:1]]
    if len(shown) > _MOST_CHARTS:
        shown = [*shown[: _MOST_CHARTS - 1], shown[-1]]
    columns = 2 if len(shown) == 4 and domain is None else min(len(shown), 4 - (len(shown) > 4))
    width = WIDTH * (max(columns, 2) if domain is None else 3 + 0.5 * (columns == 4))
    painter, groups = None, []
    if domain is not None:
        painter = MapPainter(domain, pixels=420)
        groups = [_people(result, painter), *control_maps(result, painter)[:_MOST_CONTROL_MAPS]]
    return poster(result.study.title, _headline(result), width, painter, groups, shown, columns)


@styled()
def poster(
    title: str,
    headline: str,
    width: float,
    painter: MapPainter | None,
    groups: list[MapGroup],
    shown: list[Chart],
    columns: int,
) -> Figure:
    """A title and a headline, a row of maps if there is a painter, and a grid of charts."""
    titles = textwrap.wrap(clipped(title, int(17 * width)), int(9 * width))
    lines = textwrap.wrap(headline, int(13 * width))
    top = charts_top = 0.3 + 0.26 * len(titles) + 0.2 * len(lines)
    if painter:
        rows, across = painter.raster.shape
        room = width / sum(len(group.images) for group in groups)
        tall = min(_TALLEST_MAP, (room - 0.5) * rows / across)
        charts_top += _ABOVE_MAP + tall + _BELOW_MAP
    sheet = Sheet(width, charts_top + HEIGHT * math.ceil(len(shown) / columns))
    sheet.text(0.15, 0.15, "\n".join(titles), size=13, weight="bold")
    sheet.text(0.15, 0.2 + 0.26 * len(titles), "\n".join(lines), size=10, c=FAINT)
    if painter:
        left = 0.0
        for group in groups:
            middle = left + room * len(group.images) / 2
            group.scale.draw(sheet.axes(middle - 1.3, top + _ABOVE_MAP + tall + 0.5, 2.6, 0.1))
            for name, image in group.images.items():
                sheet.text(left + room / 2, top + 0.05, name, size=10.5, ha="center")
                axes = sheet.axes(left + 0.25, top + _ABOVE_MAP, room - 0.5, tall)
                painter.draw(axes, image, group.scale, ruler=not left)
                left += room
    sheet.grid(shown, columns, charts_top, width / columns)
    return sheet.figure


def _people(result: Record, painter: MapPainter) -> MapGroup:
    """Both cases at one time, or a baseline alone at three."""
    shown, times, frame = watched(result), result.baseline.frame_times, telling_frame(result)
    last = len(times) - 1
    frames = [frame]
    if result.controlled is None:
        inner = 0.15 * last < frame < 0.85 * last
        frames = sorted({frame // 2, frame, last} if inner else {last // 6, last // 2, last})
    images = {
        f"{CASE_TITLES[name]}, {moment(result.study, times[k])}": shown.image(
            painter.raster, case, k
        )
        for name, case in result.cases.items()
        for k in frames
    }
    return MapGroup(images, Scale.covering(images.values(), shown.label))


def control_maps(result: Record, painter: MapPainter) -> list[MapGroup]:
    """Where each control acts: the people it moved in each region, or else its mean over time."""
    if (case := result.controlled) is None:
        return []
    groups = []
    for name in result.study.controls:
        schedule = case.plan.get(name)
        if schedule is not None and len(schedule.regions) > 1 and name in case.doses:
            people = np.sum([level[0] for level in case.trace.levels.values()], axis=0)
            doses = case.trace.by_zone(f"doses {name}")[-1]
            image = painter.raster.zones(per_hundred(doses, people))
            label = "doses per 100 people"
        else:
            # Each frame shows the step that follows it.
            weights = np.diff(case.frame_times) / case.end
            mean, label = weights @ case.trace.fields[name][:-1], "mean over time"
            image = Action(name, result.study).image_of(painter.raster, case, mean)
        scale = Scale.covering([image], label, colours=ACTION)
        groups.append(MapGroup({f"Where {clipped(name, 20)} acts": image}, scale))
    return groups


def _headline(result: Record) -> str:
    def rounded(value: float) -> str:
        return compact(float(f"{value:.3g}"))

    before, after, averted = result.baseline, result.controlled, result.infections_averted
    parts = []
    if before.peak is not None and before.infections is not None:
        if after is None or after.peak is None or averted is None:
            parts.append(f"{rounded(before.infections)} new infections")
            parts.append(f"peak {rounded(before.peak[1])} ({moment(result.study, before.peak[0])})")
        else:
            change = "infections averted" if averted >= 0 else "more infections"
            share = f" ({abs(averted) / before.infections:.0%})" if before.infections else ""
            parts.append(f"{rounded(abs(averted))} {change}{share}")
            parts.append(f"peak {rounded(before.peak[1])} → {rounded(after.peak[1])}")
        parts[-1] += ", still rising" * still_rising(result.case)
    if after is not None:
        parts += [f"{rounded(n)} doses ({name})" for name, n in list(after.doses.items())[:3]]
    costs = [case.objective for case in result.cases.values()]
    if any(costs):
        change = " → ".join(compact(float(f"{cost:.4g}")) for cost in costs)
        name = result.study.objective.name
        parts.insert(0 if name else len(parts), f"{clipped(name or 'J', 40)} {change}")
    return "   ·   ".join(parts)
