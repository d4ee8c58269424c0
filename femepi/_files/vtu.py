"""VTU files of triangles. The mesh is compressed and encoded once, however many files share it."""

import base64
import zlib
from collections.abc import Mapping
from html import escape
from pathlib import Path

import numpy as np

from femepi._base.arrays import Floats, Ints

TRIANGLE = 5  # VTK's number for it
_TYPES = {"f8": "Float64", "i4": "Int32", "u1": "UInt8"}
_BLOCK = 1 << 20

Arrays = Mapping[str, np.ndarray]


class VtuWriter:
    def __init__(
        self, points: Floats, cells: Ints, point_data: Arrays, cell_data: Arrays, field_data: Arrays
    ) -> None:
        self._place = {name: _array(name, values, 0) for name, values in point_data.items()}
        self._notes = _arrays(field_data, 1)
        self._piece = b'<Piece NumberOfPoints="%d" NumberOfCells="%d">\n' % (
            len(points),
            len(cells),
        )
        topology = {
            "connectivity": cells.astype("i4").ravel(),
            "offsets": np.arange(3, cells.size + 1, 3, dtype="i4"),
            "types": np.full(len(cells), TRIANGLE, "u1"),
        }
        self._mesh = (
            _element("CellData", _arrays(cell_data, 1))
            + _element("Points", _array("points", np.pad(points, ((0, 0), (0, 1))), 1))
            + _element("Cells", _arrays(topology, 1))
        )

    def write(self, path: Path, fields: Arrays, time: float | None = None) -> None:
        """`fields` are this file's own point data, and hide shared arrays of the same name."""
        place = b"".join(text for name, text in self._place.items() if name not in fields)
        clock = b"" if time is None else _array("TimeValue", np.array([time]), 0)
        with path.open("wb") as file:
            file.write(
                b'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
                b'byte_order="LittleEndian" header_type="UInt32" '
                b'compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
            )
            file.write(_element("FieldData", clock + self._notes) + self._piece)
            # Solutions barely compress, so they are only wrapped.
            file.write(_element("PointData", _arrays(fields, 0) + place))
            file.write(self._mesh)
            file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _element(tag: str, content: bytes) -> bytes:
    return b"<%b>\n%b</%b>\n" % (tag.encode(), content, tag.encode())


def _arrays(arrays: Arrays, level: int) -> bytes:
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
