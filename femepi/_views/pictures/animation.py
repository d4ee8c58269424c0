"""The maps of a result over time, as a GIF or a video."""

from pathlib import Path

from matplotlib.animation import FFMpegWriter, PillowWriter

from femepi._base import progress
from femepi._base.errors import InputError
from femepi._files.writing import replacing
from femepi._simulation.records.record import Record, domain_for
from femepi._views.pictures.maps import MapPainter, scale_of
from femepi._views.pictures.sheet import Sheet
from femepi._views.pictures.style import clipped, styled
from femepi._views.quantities import CASE_TITLES, moment, quantity, spread_frames

_MOST_FRAMES = 301
_SECONDS = 6
_WRITERS = {".gif": PillowWriter, ".mp4": FFMpegWriter}
_PANEL = 4.6  # inches


def write_animation(result: Record, path: Path, name: str | None) -> None:
    domain, shown = domain_for(result, "an animation"), quantity(result, name)
    if (kind := _WRITERS.get(path.suffix.lower())) is None:
        raise InputError(f"cannot write an animation as {path}. End the name in .gif or .mp4.")
    if kind is FFMpegWriter and not FFMpegWriter.isAvailable():
        raise InputError(f"{path} needs the program ffmpeg. Install it, or write a .gif.")
    cases, times = result.cases, result.baseline.frame_times
    frames, painter = spread_frames(len(times), _MOST_FRAMES), MapPainter(domain, pixels=480)
    raster = painter.raster
    scale = scale_of(shown, (shown.image(raster, c, k) for c in cases.values() for k in frames))
    tall = min(_PANEL, (_PANEL - 0.4) * raster.shape[0] / raster.shape[1])

    with styled():
        sheet = Sheet(_PANEL * len(cases), round(tall + 1.7, 1))
        title = clipped(result.study.title, int(11 * sheet.width))
        sheet.text(sheet.width / 2, 0.12, title, ha="center", size=10, weight="bold")
        scale.draw(sheet.axes(sheet.width / 2 - 1.5, tall + 1.25, 3, 0.1))
        panels = {}
        for k, (key, case) in enumerate(cases.items()):
            axes = sheet.axes(k * _PANEL + 0.2, 0.75, _PANEL - 0.4, tall)
            image = painter.draw(axes, shown.image(raster, case, 0), scale, ruler=not k)
            panels[key] = image, sheet.text((k + 0.5) * _PANEL, 0.45, "", ha="center", size=11)
        writer = kind(fps=max(2, min(25, round(len(frames) / _SECONDS))))
        with (
            replacing(path) as draft,
            progress.task("animation", len(frames), unit="frame") as advance,
        ):
            draft.touch()  # so that a folder that cannot be written is not reported by ffmpeg
            with writer.saving(sheet.figure, draft, dpi=100):
                for frame in frames:
                    for key, (image, heading) in panels.items():
                        values = shown.image(raster, cases[key], frame)
                        image.set_data(painter.coloured(values, scale))
                        heading.set_text(
                            f"{CASE_TITLES[key]}, {moment(result.study, times[frame])}"
                        )
                    writer.grab_frame()
                    advance()
