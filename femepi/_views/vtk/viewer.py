"""A result as a pyvista mesh, and in a window with a time slider."""

import ctypes
import sys

import numpy as np
import pyvista

from femepi._base.errors import InputError
from femepi._files.vtu import TRIANGLE
from femepi._geometry.meshes.borders import Borders
from femepi._simulation.records.case import at_time
from femepi._simulation.records.record import Record, domain_for
from femepi._views.pictures.maps import scale_of
from femepi._views.quantities import CASE_TITLES, moment, quantity, telling_frame
from femepi._views.vtk.arrays import MeshArrays, frame_fields


def to_pyvista(
    result: Record, case: str, time: float | None, adjoint: bool | None
) -> pyvista.UnstructuredGrid:
    domain, simulation = domain_for(result, "a pyvista mesh"), result.cases[case]
    time = simulation.end if time is None else time
    arrays = MeshArrays.of(domain)
    mesh = pyvista.UnstructuredGrid({TRIANGLE: domain.cells}, arrays.points)
    fields = frame_fields(result, case, adjoint)
    now = {name: at_time(simulation, frames, time) for name, frames in fields.items()}
    mesh.point_data.update(now | {k: v for k, v in arrays.point_data.items() if k not in now})
    mesh.cell_data.update(arrays.cell_data)
    mesh.field_data.update({"TimeValue": np.array([float(time)]), **arrays.field_data})
    return mesh


def view(result: Record, name: str | None, show: bool) -> pyvista.Plotter:
    domain, shown = (domain_for(result, "the viewer"), quantity(result, name))
    if show and not _can_show():
        raise InputError(
            "the viewer needs a display, and there is none. Open the .pvd files in ParaView on "
            "another machine, or write a page with a time slider by `femepi report DIR`."
        )
    cases, times = result.cases, result.baseline.frame_times
    fields = (shown.nodal(case, k) for case in cases.values() for k in range(len(times)))
    scale, borders = scale_of(shown, fields), Borders(domain)
    rims = np.vstack([borders.lines(region) for region in (None, *domain.regions)])
    lines = pyvista.line_segments_from_points(np.pad(rims.reshape(-1, 2), ((0, 0), (0, 1))))
    points = np.pad(domain.points, ((0, 0), (0, 1)))
    plotter = pyvista.Plotter(shape=(1, len(cases)), border=False, title="femepi")
    panels = {}
    for column, key in enumerate(cases):
        plotter.subplot(0, column)
        mesh = pyvista.PolyData.from_regular_faces(points, domain.cells)
        mesh[shown.label] = np.zeros(len(points))
        plotter.add_mesh(
            mesh,
            scalars=shown.label,
            cmap=scale.colours,
            clim=(scale.low, scale.high),
            lighting=False,
            show_scalar_bar=column == len(cases) - 1,
            scalar_bar_args={
                # VTK's own font has no superscripts.
                "title": shown.label.replace("km²", "square km"),
                "fmt": "%.3g",
                "position_x": 0.2,
                "position_y": 0.03 if len(cases) > 1 else 0.86,
            },
        )
        plotter.add_mesh(lines, color="gray")
        panels[key] = mesh, plotter.add_text("", position="upper_edge", font_size=12)

    def move(time: float) -> None:
        frame = int(np.abs(times - time).argmin())
        for key, (mesh, heading) in panels.items():
            mesh[shown.label][:] = shown.nodal(cases[key], frame)
            words = f"{CASE_TITLES[key]}, {moment(result.study, times[frame])}"
            heading.set_text("upper_edge", words)

    plotter.subplot(0, 0)
    plotter.add_slider_widget(
        move,
        (0, times[-1]),
        value=times[telling_frame(result)],
        pointa=(0.1, 0.05),
        pointb=(0.9, 0.05),
        style="modern",
        interaction_event="always",
    ).GetRepresentation().ShowSliderLabelOff()
    plotter.link_views()
    plotter.view_xy()
    plotter.camera.zoom(1.15)
    plotter.enable_2d_style()
    if show:
        plotter.show()
    return plotter


def _can_show() -> bool:
    if not sys.platform.startswith("linux") or "ipykernel" in sys.modules:
        return True
    # DISPLAY may name a screen that has gone, and VTK can crash on one.
    try:
        x11 = ctypes.CDLL("libX11.so.6")
    except OSError:
        return False
    x11.XOpenDisplay.restype = ctypes.c_void_p
    if display := x11.XOpenDisplay(None):
        x11.XCloseDisplay(ctypes.c_void_p(display))
    return bool(display)
