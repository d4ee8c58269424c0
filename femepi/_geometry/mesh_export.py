"""Writing a domain for Gmsh and ParaView, so that reading it back loses nothing."""

import base64
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._base.writing import replacing
from femepi._geometry import raw_mesh
from femepi._geometry.domain import Domain
from femepi._geometry.raw_mesh import writable_name

_VTK_TYPES = {"f8": "Float64", "i4": "Int32", "i8": "Int64", "u1": "UInt8"}
_VTK_TRIANGLE = 5


def write_mesh(domain: Domain, path: str | os.PathLike[str]) -> None:
    lines = {".msh": _gmsh_lines, ".vtu": _vtu_lines}.get(Path(path).suffix.lower())
    if lines is None:
        raise InputError(
            f"cannot write {path}. End the name in .msh for Gmsh or .vtu for ParaView."
        )
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(line + "\n" for line in lines(domain))


def _note(domain: Domain) -> str:
    meta = domain._to_arrays()[0]
    text = json.dumps({key: meta[key] for key in ("regions", "districts", "projection")})
    return text.replace("$", r"\u0024")


def _fields(domain: Domain) -> dict[str, Floats]:
    people = {} if domain.population is None else {"population": domain.population}
    return domain.point_data | people


def _gmsh_lines(domain: Domain) -> Iterator[str]:
    """Format 4.1, in which a surface can be in several groups. Each zone is one surface."""
    sites, nodes, cells = domain.sites, len(domain.points), len(domain.cells)
    covers = dict(sites.membership)
    bare = ~np.any([np.zeros(sites.zones, bool), *covers.values()], axis=0)
    if covers and bare.any():
        # Gmsh saves only what is in a group, and other readers refuse a partly tagged file.
        covers["rest" + "_" * max((len(n) for n in covers if n.startswith("rest")), default=0)] = (
            bare
        )
    by_zone = np.split(
        np.argsort(sites.cell_zone, kind="stable"), np.cumsum(np.bincount(sites.cell_zone))[:-1]
    )
    table = np.array(list(covers.values())).reshape(len(covers), sites.zones)

    yield f"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PhysicalNames\n{len(covers)}"
    yield from (f'2 {tag} "{writable_name(name)}"' for tag, name in enumerate(covers, 1))
    yield f"$EndPhysicalNames\n$Entities\n0 0 {sites.zones} 0"
    for zone, own in enumerate(by_zone):
        corners = domain.points[domain.cells[own].ravel()]
        (x0, y0), (x1, y1) = corners.min(axis=0), corners.max(axis=0)
        groups = np.flatnonzero(table[:, zone]) + 1
        yield " ".join(map(str, [zone + 1, x0, y0, 0, x1, y1, 0, len(groups), *groups, 0]))
    yield f"$EndEntities\n$Nodes\n1 {nodes} 1 {nodes}\n2 1 0 {nodes}"
    yield from map(str, range(1, nodes + 1))
    yield from (f"{x} {y} 0" for x, y in domain.points.tolist())
    yield f"$EndNodes\n$Elements\n{sites.zones} {cells} 1 {cells}"
    for zone, own in enumerate(by_zone):
        yield f"2 {zone + 1} 2 {len(own)}"
        rows = np.column_stack([own, domain.cells[own]]) + 1
        yield from (f"{tag} {a} {b} {c}" for tag, a, b, c in rows.tolist())
    yield "$EndElements"
    for name, values in _fields(domain).items():
        yield f'$NodeData\n1\n"{writable_name(name)}"\n1\n0.0\n3\n0\n1\n{nodes}'
        yield from (f"{node} {value}" for node, value in enumerate(values.tolist(), 1))
        yield "$EndNodeData"
    yield f"$Femepi\n{_note(domain)}\n$EndFemepi"


def _vtu_lines(domain: Domain) -> Iterator[str]:
    """Districts share one numbered array, and each other region has an array of its own."""
    nodes, cells = len(domain.points), len(domain.cells)
    yield '<?xml version="1.0"?>'
    yield '<VTKFile type="UnstructuredGrid" version="1.0"'
    yield '  byte_order="LittleEndian" header_type="UInt64">'
    yield "<UnstructuredGrid>\n<FieldData>"
    yield _array(raw_mesh.NOTE_ARRAY, np.frombuffer(_note(domain).encode(), np.uint8), "u1")
    yield f'</FieldData>\n<Piece NumberOfPoints="{nodes}" NumberOfCells="{cells}">\n<Points>'
    yield _array("Points", np.pad(domain.points, ((0, 0), (0, 1))), "f8")
    yield "</Points>\n<Cells>"
    yield _array("connectivity", domain.cells.ravel(), "i4")
    yield _array("offsets", 3 * np.arange(1, cells + 1), "i4")
    yield _array("types", np.full(cells, _VTK_TRIANGLE), "u1")
    yield "</Cells>\n<PointData>"
    yield from (_array(name, values, "f8") for name, values in _fields(domain).items())
    yield "</PointData>\n<CellData>"
    district = np.full(cells, -1)
    for name, own in domain.regions.items():
        if name in domain.districts:
            district[own] = domain.districts.index(name)
        else:
            yield _array(raw_mesh.REGION_PREFIX + name, np.bincount(own, minlength=cells), "u1")
    if domain.districts:
        yield _array(raw_mesh.DISTRICT_ARRAY, district, "i4")
    yield "</CellData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>"


def _array(name: str, values: Any, kind: str) -> str:
    data = np.ascontiguousarray(values, "<" + kind).tobytes()
    text = base64.b64encode(len(data).to_bytes(8, "little") + data).decode()
    shape = f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
    return (
        f'<DataArray type="{_VTK_TYPES[kind]}" Name="{escape(writable_name(name))}"{shape} '
        f'NumberOfTuples="{len(values)}" format="binary">{text}</DataArray>'
    )
