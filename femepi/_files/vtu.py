"""VTU files of triangles. The mesh is compressed once, however many files share it.

Arrays follow the XML as raw bytes, which is a quarter less than base64.
"""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from itertools import pairwise, takewhile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from femepi._base.arrays import Floats, Ints

TRIANGLE = 5  # VTK's number for it
_TYPES = {"f8": "Float64", "i4": "Int32", "u1": "UInt8"}
_BLOCK = 1 << 20
_SAMPLE = 256  # values, which show whether compressing an array is worth the time
# Since expat 2.6 (and in Debian's 2.5), an unfinished tag is parsed again only when it has doubled
# in length, so an older VTK, as in ParaView 5.11, misses this one and takes its data for XML. If
# its name ends one of VTK's reads, the rest goes in byte by byte, and at this length the doubling
# comes just as it closes.
_OPENING, _READ = b"<AppendedData", 4096
_APPENDED = _OPENING + b'encoding="raw">\n'.rjust(35)

Arrays = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class _Packed:
    opening: bytes  # its tag, up to the format
    sizes: bytes
    blocks: bytes

    @classmethod
    def of(cls, name: str, values: np.ndarray, level: int) -> "_Packed":
        kind = values.dtype.str[1:]
        raw = np.asarray(values, f"<{kind}").tobytes()
        blocks = [zlib.compress(raw[at : at + _BLOCK], level) for at in range(0, len(raw), _BLOCK)]
        sizes = [len(blocks), _BLOCK, (len(raw) - 1) % _BLOCK + 1, *map(len, blocks)]
        components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
        opening = (
            f'<DataArray type="{_TYPES[kind]}" Name="{escape(name)}" '
            f'NumberOfTuples="{len(values)}"{components} format='
        )
        return cls(
            opening.encode("ascii", "xmlcharrefreplace"),
            np.array(sizes, "<u4").tobytes(),
            b"".join(blocks),
        )


class VtuWriter:
    def __init__(
        self, points: Floats, cells: Ints, point_data: Arrays, cell_data: Arrays, field_data: Arrays
    ) -> None:
        self._place = dict(zip(point_data, _compressed(point_data), strict=True))
        self._notes = _compressed(field_data)
        self._counts = (len(points), len(cells))
        topology = {
            "connectivity": cells.astype("i4").ravel(),
            "offsets": np.arange(3, cells.size + 1, 3, dtype="i4"),
            "types": np.full(len(cells), TRIANGLE, "u1"),
        }
        self._mesh = {
            b"CellData": _compressed(cell_data),
            b"Points": _compressed({"points": np.pad(points, ((0, 0), (0, 1)))}),
            b"Cells": _compressed(topology),
        }

    def write(self, path: Path, fields: Arrays, time: float | None = None) -> None:
        """`fields` are this file's own point data, and hide shared arrays of the same name."""
        own = [_Packed.of(name, values, _repeats(values)) for name, values in fields.items()]
        own += [array for name, array in self._place.items() if name not in fields]
        clock = [] if time is None else [_Packed.of("TimeValue", np.array([time]), 0)]
        sections = {b"FieldData": clock + self._notes, b"PointData": own, **self._mesh}
        # The last array comes first. meshio renumbers offsets as it goes, and would otherwise
        # take an array that it has renumbered for a later one.
        data = [
            part
            for arrays in reversed(sections.values())
            for array in reversed(arrays)
            for part in (array.sizes, array.blocks)
        ]
        offset, elements = sum(map(len, data)), []
        for tag, arrays in sections.items():
            tags = []
            for array in arrays:
                offset -= len(array.sizes) + len(array.blocks)
                tags.append(b'%b"appended" offset="%d"/>\n' % (array.opening, offset))
            elements.append(b"<%b>\n%b</%b>\n" % (tag, b"".join(tags), tag))
        head = (
            b'<?xml version="1.0"?>\n<VTKFile type="UnstructuredGrid" version="1.0" '
            b'byte_order="LittleEndian" header_type="UInt32" '
            b'compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n%b'
            b'<Piece NumberOfPoints="%d" NumberOfCells="%d">\n%b</Piece>\n</UnstructuredGrid>'
        ) % (elements[0], *self._counts, b"".join(elements[1:]))
        padding = b" " * (-(len(head) + 1 + len(_OPENING)) % _READ)
        with path.open("wb") as file:
            file.write(head + padding + b"\n" + _APPENDED + b"_")
            file.writelines(data)
            file.write(b"\n</AppendedData>\n</VTKFile>\n")


class VtuReader:
    """Reads back the point data of a `VtuWriter`'s file. Damage raises ValueError or KeyError."""

    def __init__(self, path: Path) -> None:
        self._path = path
        with path.open("rb") as file:
            head = b"".join(takewhile(lambda line: line != _APPENDED, file))
            start = file.tell() + 1
        try:
            arrays = ElementTree.fromstring(head + b"</VTKFile>").iterfind(".//PointData/*")
        except ElementTree.ParseError:
            raise ValueError(f"{path.name} is not the VTU file that was saved") from None
        self._starts = {own.attrib["Name"]: start + int(own.attrib["offset"]) for own in arrays}

    def read(self, name: str) -> Floats:
        with self._path.open("rb") as file:
            file.seek(self._starts[name])
            count = min(int.from_bytes(file.read(12)[:4], "little"), _BLOCK)
            edges = np.cumsum([0, *np.frombuffer(file.read(4 * count), "<u4").tolist()])
            data = file.read(min(int(edges[-1]), self._path.stat().st_size))
        try:
            raw = b"".join(zlib.decompress(data[a:b]) for a, b in pairwise(edges))
        except zlib.error:
            raise ValueError(f"{self._path.name} has changed since it was saved") from None
        return np.frombuffer(raw, "<f8")


def _compressed(arrays: Arrays) -> list[_Packed]:
    return [_Packed.of(name, values, 1) for name, values in arrays.items()]


def _repeats(values: np.ndarray) -> bool:
    """Solutions barely compress, so they are only wrapped. Controls by region do."""
    sample = values[:: 1 + len(values) // _SAMPLE]
    return 2 * len(np.unique(sample)) < len(sample)
