"""Time series for ParaView: a PVD file for each case, and a VTU file for each frame.

The mesh is the same in every frame, so it is compressed and encoded once.
"""

import base64
import zlib
from collections.abc import Mapping
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from femepi._base import progress
from femepi._base.publishing import Draft
from femepi._geometry.domain import Domain
from femepi._results.vtk_arrays import TRIANGLE, MeshArrays, frame_fields

if TYPE_CHECKING:
    from femepi._results.result import Result

_TYPES = {"f8": "Float64", "i4": "Int32", "u1": "UInt8"}
_BLOCK = 1 << 20


def write_series(result: "Result", draft: Draft) -> None:
    writer = FrameWriter(result._mesh("a file for ParaView"))
    frames = sum(len(case.frame_times) for case in result._cases.values())
    with progress.task("writing", frames, unit="frame") as advance:
        for name, case in result._cases.items():
            fields = frame_fields(result, name)
            entries = []
            for frame, time in enumerate(case.frame_times.tolist()):
                path = draft.data / f"{name}_{frame:04d}.vtu"
                writer.write(path, time, {key: values[frame] for key, values in fields.items()})
                entries.append(
                    f'<DataSet timestep="{time!r}" file="{draft.data.name}/{path.name}"/>'
                )
                advance()
            lines = ['<VTKFile type="Collection" version="0.1">', "<Collection>", *entries]
            text = "\n".join(['<?xml version="1.0"?>', *lines, "</Collection>", "</VTKFile>\n"])
            (draft.top / f"{name}.pvd").write_text(text, encoding="utf-8")


class FrameWriter:
    def __init__(self, domain: Domain) -> None:
        count, cells, mesh = len(domain.points), len(domain.cells), MeshArrays.of(domain)
        self._place = {name: _array(name, values, 0) for name, values in mesh.point_data.items()}
        self._names = _arrays(mesh.field_data, 1)
        self._piece = f'<Piece NumberOfPoints="{count}" NumberOfCells="{cells}">\n'.encode()
        topology = {
            "connectivity": domain.cells.astype("i4").ravel(),
            "offsets": np.arange(3, 3 * cells + 1, 3, dtype="i4"),
            "types": np.full(cells, TRIANGLE, "u1"),
        }
        self._mesh = b"".join(
            [
                _element("CellData", _arrays(mesh.cell_data, 1)),
                _element("Points", _array("points", mesh.points, 1)),
                _element("Cells", _arrays(topology, 1)),
            ]
        )

    def write(self, path: Path, time: float, fields: Mapping[str, np.ndarray]) -> None:
        place = b"".join(text for name, text in self._place.items() if name not in fields)
        with path.open("wb") as file:
            file.write(
                b'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
                b'byte_order="LittleEndian" header_type="UInt32" '
                b'compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
            )
            file.write(
                _element("FieldData", _array("TimeValue", np.array([time]), 0) + self._names)
            )
            file.write(self._piece)
            # Solutions barely compress, so they are only wrapped.
            file.write(_element("PointData", _arrays(fields, 0) + place))
            file.write(self._mesh)
            file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _element(tag: str, content: bytes) -> bytes:
    return b"<%b>\n%b</%b>\n" % (tag.encode(), content, tag.encode())


def _arrays(arrays: Mapping[str, np.ndarray], level: int) -> bytes:
    return b"".join(_array(name, values, level) for name, values in arrays.items())


def _array(name: str, values: np.ndarray, level: int) -> bytes:
    kind = values.dtype.str[1:]
    raw = np.asarray(values, f"<{kind}").tobytes()
    blocks = [zlib.compress(raw[at : at + _BLOCK], level) for at in range(0, len(raw), _BLOCK)]
    sizes = [len(blocks), _BLOCK, (len(raw) - 1) % _BLOCK + 1, *map(len, blocks)]
    components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
    opening = (
        f'<DataArray type="{_TYPES[kind]}" Name="{escape(name)}" NumberOfTuples="{len(values)}"'
        f'{components} format="binary">'
    )
    encoded = base64.b64encode(np.array(sizes, "<u4").tobytes()) + base64.b64encode(
        b"".join(blocks)
    )
    return opening.encode("ascii", "xmlcharrefreplace") + encoded + b"</DataArray>\n"
