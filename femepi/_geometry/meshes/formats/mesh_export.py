"""Writing a domain for Gmsh and ParaView, so that it reads back with its regions and fields."""

import json
import os
from collections.abc import Iterator
from itertools import count
from pathlib import Path

import numpy as np

from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError
from femepi._files.vtu import VtuWriter
from femepi._files.writing import replacing
from femepi._geometry.meshes.formats import raw_mesh
from femepi._geometry.meshes.formats.raw_mesh import writable_name
from femepi._geometry.meshes.storage import to_arrays
from femepi._geometry.meshes.terrain import Terrain


def write_mesh(domain: Terrain, path: str | os.PathLike[str]) -> None:
    writer = {".msh": _write_gmsh, ".vtu": _write_vtu}.get(Path(path).suffix.lower())
    if writer is None:
        raise InputError(
            f"cannot write {path}. End the name in .msh for Gmsh or .vtu for ParaView."
        )
    with replacing(path) as draft:
        writer(domain, draft)


def _write_gmsh(domain: Terrain, path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(line + "\n" for line in _gmsh_lines(domain))


def _note(domain: Terrain) -> str:
    meta = to_arrays(domain)[0]
    text = json.dumps({key: meta[key] for key in ("regions", "districts", "projection")})
    return text.replace("$", r"\u0024")


def _fields(domain: Terrain) -> dict[str, Floats]:
    people = {} if domain.population is None else {"population": domain.population}
    return domain.point_data | people


def _gmsh_lines(domain: Terrain) -> Iterator[str]:
    """Format 4.1, in which a surface can be in several groups. Each zone is one surface."""
    sites, nodes, cells = domain.sites, len(domain.points), len(domain.cells)
    covers, lines = dict(sites.membership), _tagged_lines(domain)
    if (covers or lines) and (bare := sites.outside(covers)).any():
        # Gmsh saves only what is in a group, and other readers refuse a partly tagged file.
        longest = max((len(name) for name in covers if name.startswith("rest")), default=0)
        covers["rest" + "_" * longest] = bare
    by_zone = np.split(
        np.argsort(sites.cell_zone, kind="stable"), np.cumsum(np.bincount(sites.cell_zone))[:-1]
    )
    table = np.array(list(covers.values())).reshape(len(covers), sites.zones)

    yield f"$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$PhysicalNames\n{len(covers) + len(lines)}"
    yield from (f'1 {tag} "{writable_name(name)}"' for name, (_, tag) in lines.items())
    yield from (f'2 {tag} "{writable_name(name)}"' for tag, name in enumerate(covers, 1))
    yield f"$EndPhysicalNames\n$Entities\n0 {len(lines)} {sites.zones} 0"
    for curve, (edges, tag) in enumerate(lines.values(), 1):
        yield _entity(curve, domain.points[edges.ravel()], [tag])
    for zone, own in enumerate(by_zone):
        groups = np.flatnonzero(table[:, zone]) + 1
        yield _entity(zone + 1, domain.points[domain.cells[own].ravel()], groups.tolist())
    yield f"$EndEntities\n$Nodes\n1 {nodes} 1 {nodes}\n2 1 0 {nodes}"
    yield from map(str, range(1, nodes + 1))
    yield from (f"{x} {y} 0" for x, y in domain.points.tolist())
    elements = cells + sum(len(edges) for edges, _ in lines.values())
    yield f"$EndNodes\n$Elements\n{len(lines) + sites.zones} {elements} 1 {elements}"
    tags = count(cells + 1)
    for curve, (edges, _) in enumerate(lines.values(), 1):
        yield f"1 {curve} 1 {len(edges)}"
        yield from (f"{next(tags)} {a} {b}" for a, b in (edges + 1).tolist())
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


def _tagged_lines(domain: Terrain) -> dict[str, tuple[Ints, int]]:
    """The edges of each line, and its own tag or else a free one."""
    free = count(1 + max((line.number or 0 for line in domain.lines.values()), default=0))
    return {
        name: (edges, number or next(free))
        for name, (edges, number) in domain.lines.items()
        if len(edges)
    }


def _entity(tag: int, points: Floats, groups: list[int]) -> str:
    (x0, y0), (x1, y1) = points.min(axis=0), points.max(axis=0)
    return " ".join(map(str, [tag, x0, y0, 0, x1, y1, 0, len(groups), *groups, 0]))


def _write_vtu(domain: Terrain, path: Path) -> None:
    """Districts share one numbered array, and each other region has an array of its own."""
    district, cell_data = np.full(len(domain.cells), -1, "i4"), {}
    for name, own in domain.regions.items():
        if name in domain.districts:
            district[own] = domain.districts.index(name)
            cell_data[raw_mesh.DISTRICT_ARRAY] = district
        else:
            mask = np.bincount(own, minlength=len(district)).astype("u1")
            cell_data[raw_mesh.REGION_PREFIX + writable_name(name)] = mask
    fields = {writable_name(name): np.asarray(v, float) for name, v in _fields(domain).items()}
    note = {raw_mesh.NOTE_ARRAY: np.frombuffer(_note(domain).encode(), np.uint8)}
    VtuWriter(domain.points, domain.cells, fields, cell_data, note).write(path, {})
