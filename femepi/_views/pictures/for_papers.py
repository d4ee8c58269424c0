"""Figures for a paper: maps across the page, and charts of one column's width."""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from pathlib import Path

from femepi._base import checks, progress
from femepi._simulation.records.record import Record, domain_for
from femepi._views.pictures.curves import charts
from femepi._views.pictures.maps import MapPainter, scale_of
from femepi._views.pictures.sheet import Sheet
from femepi._views.pictures.style import save_figure, styled
from femepi._views.quantities import (
    CASE_TITLES,
    Action,
    Quantity,
    moment,
    quantity,
    spread_frames,
)
from femepi._views.report import plots

_FORMATS = ("pdf", "svg", "png")
_DPI = 300
_PAGE, _MARGIN, _GAP = 7.2, 0.35, 0.12  # inches
_TIMES = 4


def write_figures(
    result: Record, folder: Path, formats: str | Sequence[str], maps: str | Sequence[str] | None
) -> list[Path]:
    kinds = [checks.choice(kind, "formats", _FORMATS) for kind in checks.texts(formats, "formats")]
    shown = [
        *charts(result),
        *plots.group_bars(result),
        *plots.region_charts(result),
        *chain(*plots.alternative_charts(result).values()),
        *plots.convergence_charts(result),
    ]
    makers = {chart.name: chart.alone for chart in shown}
    if result.study.domain is not None or maps:
        painter = MapPainter(domain_for(result, "a map"), pixels=700)
        if maps is None:
            names = [None, *(result.study.controls if result.controlled else ())]
        else:
            names = [*checks.texts(maps, "maps")]
        for name in names:
            stem = "maps" if name is None else f"maps-{name}"
            makers[stem] = partial(_maps, result, quantity(result, name), painter)
    written: list[Path] = []
    with progress.task("figures", len(makers), unit="figure") as advance, styled():
        for stem, make in makers.items():
            figure = make().figure
            for kind in kinds:
                written.append(folder / f"{stem}.{kind}")
                save_figure(figure, written[-1], dpi=_DPI)
            advance()
    return written


def _maps(result: Record, shown: Quantity | Action, painter: MapPainter) -> Sheet:
    """A row for each case and a column for each time, on one scale."""
    times, cases = result.baseline.frame_times, result.cases
    frames = spread_frames(len(times), _TIMES + 1)
    if isinstance(shown, Action):
        frames, cases = frames[:-1], dict([list(cases.items())[-1]])
    else:
        frames = frames[-_TIMES:]
    images = [[shown.image(painter.raster, case, k) for k in frames] for case in cases.values()]
    scale = scale_of(shown, (image for row in images for image in row))
    wide = (_PAGE - _MARGIN) / len(frames)
    rows, columns = painter.raster.shape
    tall = min((wide - _GAP) * rows / columns, 3.0)
    row_height = max(tall + _GAP, 0.7)
    sheet = Sheet(_PAGE, len(cases) * row_height + 1.05)
    for column, frame in enumerate(frames):
        left = _MARGIN + column * wide
        sheet.text(left + (wide - _GAP) / 2, 0.08, moment(result.study, times[frame]), ha="center")
        for row, case in enumerate(images):
            axes = sheet.axes(left, 0.3 + row * row_height, wide - _GAP, tall)
            painter.draw(axes, case[column], scale, ruler=(row, column) == (len(cases) - 1, 0))
    for row, key in enumerate(cases):
        middle = 0.3 + row * row_height + tall / 2
        sheet.text(0.08, middle, CASE_TITLES[key], rotation=90).set_verticalalignment("center")
    scale.draw(sheet.axes(_PAGE / 2 - 1.3, sheet.height - 0.4, 2.8, 0.1))
    return sheet
