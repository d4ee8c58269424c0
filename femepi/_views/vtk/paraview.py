"""Time series for ParaView: a PVD file for each case, and a VTU file for each frame."""

from femepi._base import progress
from femepi._files.archive import Written
from femepi._files.publishing import Draft
from femepi._files.vtu import VtuWriter
from femepi._simulation.records.record import Record, domain_for
from femepi._views.vtk.arrays import MeshArrays, frame_fields


def write_series(result: Record, draft: Draft) -> list[Written]:
    domain = domain_for(result, "a file for ParaView")
    mesh = MeshArrays.of(domain)
    writer = VtuWriter(
        domain.points, domain.cells, mesh.point_data, mesh.cell_data, mesh.field_data
    )
    frames = sum(len(case.frame_times) for case in result.cases.values())
    written = []
    with progress.task("writing", frames, unit="frame") as advance:
        for name, case in result.cases.items():
            fields = frame_fields(result, name)
            entries, files = [], []
            for frame, time in enumerate(case.frame_times.tolist()):
                path = draft.data / f"{name}_{frame:04d}.vtu"
                writer.write(path, {key: values[frame] for key, values in fields.items()}, time)
                entries.append(
                    f'<DataSet timestep="{time!r}" file="{draft.data.name}/{path.name}"/>'
                )
                files.append(path.name)
                advance()
            written.append(Written(files, fields))
            lines = ['<VTKFile type="Collection" version="0.1">', "<Collection>", *entries]
            text = "\n".join(['<?xml version="1.0"?>', *lines, "</Collection>", "</VTKFile>\n"])
            (draft.top / f"{name}.pvd").write_text(text, encoding="utf-8")
    return written
