"""Reading Gmsh 2.2 and 4.1 files, as text or binary.

meshio cannot serve here: it refuses partly tagged files and keeps one group for each cell.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError
from femepi._geometry.meshes.formats.raw_mesh import VOLUME_MESH, RawMesh, skfem_parts
from femepi._geometry.meshes.lines import Line

# For each element type: its nodes, and its corners if it is a line or a surface.
_ELEMENTS = {15: (1, 0), 1: (2, 2), 8: (3, 2), 26: (4, 2), 27: (5, 2), 28: (6, 2)}
_ELEMENTS |= {2: (3, 3), 9: (6, 3), 20: (9, 3), 21: (10, 3), 22: (12, 3), 23: (15, 3)}
_ELEMENTS |= {24: (15, 3), 25: (21, 3), 3: (4, 4), 10: (9, 4), 16: (8, 4), 36: (16, 4), 37: (25, 4)}
_SECTION = re.compile(rb"\$(\w+)[ \t\r]*\n")

# By dimension and tag: the entity as it was drawn, before any partition, and its physical groups.
Entities = dict[tuple[int, int], tuple[int, list[int]]]


class Block(NamedTuple):
    tags: Ints
    corners: Ints
    entity: int
    groups: list[int]


class _Stream:
    """The numbers of one section in order, whether they are text or binary."""

    def __init__(self, body: bytes, order: str | None, size_bytes: int = 8) -> None:
        self.body, self.order, self.position = body, order, 0
        self.types = {"int": "i4", "size": f"u{size_bytes}", "float": "f8"}
        if order is None and b"np." in body:
            body = re.sub(rb"np\.\w+\(|\)", b"", body)  # as meshio writes text under NumPy 2
        self.values = np.array(body.split() if order is None else [], float)

    def take(self, kind: str, count: int) -> np.ndarray:
        if self.order is None:
            values = self.values[self.position : self.position + count]
            if count < 0 or len(values) < count:
                raise ValueError("a section ends early")
            self.position += count
        else:
            values = self.records(self.order + self.types[kind], count)
        return values.astype(float if kind == "float" else np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def records(self, layout: DTypeLike, count: int) -> np.ndarray:
        values = np.frombuffer(self.body, layout, max(count, 0), self.position)
        self.position += values.nbytes
        return values

    def tagged_rows(self, count: int, width: int) -> tuple[Ints, Floats]:
        if self.order is None:
            rows = self.take("float", count * (width + 1)).reshape(count, width + 1)
            return rows[:, 0].astype(np.int64), rows[:, 1:]
        rows = self.records(
            [("tag", self.order + "i4"), ("row", self.order + "f8", (width,))], count
        )
        return rows["tag"].astype(np.int64), rows["row"].astype(float)


def read_gmsh(data: bytes) -> RawMesh:
    listed = list(_sections(data))
    sections = dict(listed)
    header, _, mark = sections["MeshFormat"].partition(b"\n")
    version, binary, size_bytes = header.split()[:3]
    order = ("<" if mark[:1] == b"\1" else ">") if int(binary) else None
    if not (version.startswith(b"2") or version == b"4.1"):
        raise InputError(f"this is Gmsh format {version.decode()}. Save it as 4.1 or 2.2.")
    if "Elements" not in sections or not sections.keys() & {"Nodes", "ParametricNodes"}:
        raise InputError("the file has no nodes or no elements. Mesh the geometry, then save it.")
    if version == b"4.1":
        entities: Entities = {}
        for name in ("Entities", "PartitionedEntities"):
            if name in sections:
                stream = _Stream(sections[name], order, int(size_bytes))
                entities |= _entities(stream, partitioned=name != "Entities")
        tags, points = _nodes_4(_Stream(sections["Nodes"], order, int(size_bytes)))
        stream = _Stream(sections["Elements"], order, int(size_bytes))
        elements = list(_elements_4(stream, entities))
    else:
        section = sections.get("Nodes", sections.get("ParametricNodes", b""))
        count, _, body = section.partition(b"\n")
        read = _Stream.tagged_rows if "Nodes" in sections else _parametric_nodes
        tags, points = read(_Stream(body, order), int(count), 3)
        elements = list(_elements_2(sections["Elements"], order))
    blocks = [block for block in elements if block.corners.shape[1] > 2]
    curves = [block for block in elements if block.corners.shape[1] == 2]

    by_tag = np.argsort(tags)

    def numbers(wanted: Ints) -> Ints:
        found = np.searchsorted(tags[by_tag], wanted).clip(max=len(tags) - 1)
        if (tags[by_tag][found] != wanted).any():
            raise ValueError("an element or a value refers to a node that is not listed")
        return found

    mesh = RawMesh(points[by_tag], [numbers(block.corners) for block in blocks])
    if not blocks:
        return mesh
    names = sections.get("PhysicalNames", b"")
    mesh.regions = {name: own for name, (_, own) in _groups(blocks, _names(names, 2)).items()}
    if curves:
        # A line may run on beyond the surfaces that were saved.
        ends = np.vstack([block.corners for block in curves])
        edges = numbers(np.where(np.isin(ends, tags).all(axis=1, keepdims=True), ends, tags[0]))
        groups = _groups(curves, _names(names, 1))
        mesh.lines = {name: Line(edges[own], tag) for name, (tag, own) in groups.items()}
    mesh.order = np.concatenate([block.tags for block in blocks])
    mesh.note = sections.get("Femepi", b"").decode()
    marks = {}
    for body in (body for name, body in listed if name == "ElementData" and b"skfem:" in body[:99]):
        name, cells, values = _data(body, order)
        marks[name] = values[np.argsort(cells)[np.searchsorted(np.sort(cells), mesh.order)], 0]
    regions, lines = skfem_parts(marks, mesh.blocks)
    mesh.regions, mesh.lines = mesh.regions | regions, mesh.lines | lines
    for body in (body for name, body in listed if name == "NodeData"):
        name, nodes, values = _data(body, order)
        # The first of a series in time is the initial value.
        field = mesh.point_data.setdefault(name, np.full((len(tags), values.shape[1]), np.nan))
        own = numbers(nodes)
        field[own] = np.where(np.isnan(field[own]), values, field[own])
    return mesh


def _sections(data: bytes) -> Iterator[tuple[str, bytes]]:
    position = 0
    while start := _SECTION.search(data, position):
        end = data.find(b"$End" + start[1], start.end())
        if end < 0:
            raise ValueError(f"the section ${start[1].decode()} has no end")
        yield start[1].decode(), data[start.end() : end]
        position = end + 4


def _text(data: bytes) -> str:
    try:
        return data.decode()
    except UnicodeError:
        return data.decode("cp1252", errors="replace")


def _names(body: bytes, dimension: int) -> dict[int, str]:
    found = re.findall(rb'^\s*%d\s+(\d+)\s+"(.*)"' % dimension, body, re.MULTILINE)
    return {int(tag): _text(name) for tag, name in found if name.strip()}


def _shape(kind: int) -> tuple[int, int]:
    if kind not in _ELEMENTS:
        raise InputError(
            VOLUME_MESH if kind < 34 else f"Gmsh elements of type {kind} are not read."
        )
    return _ELEMENTS[kind]


def _entities(stream: _Stream, partitioned: bool) -> Entities:
    if partitioned:
        stream.one("size")
        stream.take("int", 2 * stream.one("size"))  # ghosts
    found = {}
    for dimension, count in enumerate(stream.take("size", 4)[:3]):
        for _ in range(count):
            tag = stream.one("int")
            drawn_in, drawn = stream.take("int", 2).tolist() if partitioned else (dimension, tag)
            if partitioned:
                stream.take("int", stream.one("size"))
            stream.take("float", 6 if dimension else 3)
            physical = abs(stream.take("int", stream.one("size"))).tolist()
            if dimension:
                stream.take("int", stream.one("size"))
            # A cut between partitions was never drawn, and carries the groups of its surface.
            found[dimension, tag] = (drawn, physical) if drawn_in == dimension else (0, [])
    return found


def _parametric_nodes(stream: _Stream, count: int, width: int) -> tuple[Ints, Floats]:
    """In format 2.2, each node is followed by its entity and by its place on that."""
    tags, points = [], []
    for _ in range(count):
        tags.append(stream.one("int"))
        points.append(stream.take("float", width))
        stream.take("float", stream.take("int", 2)[0] % 3)
    return np.array(tags), np.array(points)


def _nodes_4(stream: _Stream) -> tuple[Ints, Floats]:
    tags, points = [], []
    for _ in range(stream.take("size", 4)[0]):
        dimension, _entity, parametric = stream.take("int", 3)
        count, width = stream.one("size"), 3 + dimension * parametric
        tags.append(stream.take("size", count))
        points.append(stream.take("float", count * width).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.vstack(points)


def _elements_4(stream: _Stream, entities: Entities) -> Iterator[Block]:
    for _ in range(stream.take("size", 4)[0]):
        dimension, tag, kind = stream.take("int", 3).tolist()
        count, (nodes, corners) = stream.one("size"), _shape(kind)
        rows = stream.take("size", count * (1 + nodes)).reshape(count, 1 + nodes)
        if corners:
            entity, groups = entities.get((dimension, tag), (tag, []))
            yield Block(rows[:, 0], rows[:, 1 : 1 + corners], entity, groups)


def _elements_2(section: bytes, order: str | None) -> Iterator[Block]:
    count, _, body = section.partition(b"\n")
    runs: list[tuple[int, int, Ints]] = []  # a type, its number of tags, and rows without these two
    if order is None:
        alike: dict[tuple[bytes, bytes], list[list[bytes]]] = {}
        for words in filter(None, map(bytes.split, body.splitlines())):
            alike.setdefault((words[1], words[2]), []).append([words[0], *words[3:]])
        runs = [(int(kind), int(n), np.array(rows, np.int64)) for (kind, n), rows in alike.items()]
    else:
        stream, left = _Stream(body, order), int(count)
        batches: dict[tuple[int, int], list[Ints]] = {}
        while left > 0:
            kind, rows, tags = stream.take("int", 3).tolist()
            batch = stream.take("int", rows * (1 + tags + _shape(kind)[0])).reshape(rows, -1)
            batches.setdefault((kind, tags), []).append(batch)
            left -= rows
        runs = [(kind, tags, np.vstack(parts)) for (kind, tags), parts in batches.items()]
    for kind, tags, table in runs:
        if corners := _shape(kind)[1]:
            labels = np.pad(table[:, 1 : 1 + min(tags, 2)], ((0, 0), (0, 2 - min(tags, 2))))
            pairs, index = np.unique(labels, axis=0, return_inverse=True)
            for k, (group, entity) in enumerate(pairs.tolist()):
                own = table[index.ravel() == k]
                groups = [abs(group)] * bool(group)
                yield Block(own[:, 0], own[:, 1 + tags :][:, :corners], entity, groups)


def _groups(blocks: list[Block], names: dict[int, str]) -> dict[str, tuple[int, Ints]]:
    """The tag and the elements of each physical group; without any, of entities, if several."""
    tagged = any(block.groups for block in blocks)
    members: dict[int, list[Ints]] = {}
    start = 0
    for tags, _, entity, groups in blocks:
        for group in groups if tagged else [entity]:
            members.setdefault(group, []).append(start + np.arange(len(tags)))
        start += len(tags)
    named: dict[str, tuple[int, list[Ints]]] = {}
    for group in sorted(members) if tagged or len(members) > 1 else []:
        name = names.get(group, str(group)) if tagged else str(group)
        named.setdefault(name, (group, []))[1].extend(members[group])
    return {name: (tag, np.concatenate(parts)) for name, (tag, parts) in named.items()}


def _data(body: bytes, order: str | None) -> tuple[str, Ints, Floats]:
    lists = []
    for _ in range(3):  # texts, reals and integers, each list after its length
        count, body = body.split(b"\n", 1)
        *items, body = body.split(b"\n", int(count))
        lists.append(items)
    name = _text(lists[0][0]).strip().strip('"') if lists[0] else "data"
    return name, *_Stream(body, order).tagged_rows(int(lists[2][2]), int(lists[2][1]))
