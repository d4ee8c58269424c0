"""Reading each mesh format, told by its content where suffixes are shared."""

import contextlib
import io
import json
import logging
import os
import re
import warnings
from collections.abc import Iterator, Mapping
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from femepi._base import memory
from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError, located
from femepi._base.names import fold, match, shown
from femepi._files.reading import checked_file, first_bytes, read_text
from femepi._geometry.meshes.formats import raw_mesh
from femepi._geometry.meshes.formats.gmsh import read_gmsh
from femepi._geometry.meshes.formats.raw_mesh import (
    VOLUME_MESH,
    RawMesh,
    numbered_lines,
    numbered_regions,
)
from femepi._geometry.meshes.lines import Line

if TYPE_CHECKING:
    import skfem

MESH_SUFFIXES = (
    ".msh",
    ".vtu",
    ".vtk",
    ".vtp",
    ".xdmf",
    ".xmf",
    ".mesh",
    ".meshb",
    ".node",
    ".ele",
)
_SIZE_LIMIT = 2e9
_TAG_ARRAYS = re.compile(
    r"physical|region|district|subdomain|ref$|^mat|marker|tags?$|entityids|^f$|nametoread"
)
_VTK_CORNERS = {5: 3, 22: 3, 34: 3, 69: 3, 9: 4, 23: 4, 28: 4, 70: 4}
_VTK_POINTS_AND_LINES = {0, 1, 2, 3, 4, 21, 35, 68}
_VTK_OTHER_SURFACES = {6, 7, 8}


def read_mesh(source: object, name: str | None) -> RawMesh:
    """`name` is that of the cell array which numbers the regions."""
    if hasattr(source, "doflocs") and hasattr(source, "t"):
        return _from_skfem(source)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"a mesh must be a file name or an skfem.Mesh, not {shown(source)}.")
    file = checked_file(source, limit=_SIZE_LIMIT)
    memory.require(20 * file.stat().st_size, f"reading {file}", "Use a coarser mesh.")
    with located(file):
        try:
            return _from_file(file, name)
        except InputError:
            raise
        except (Exception, SystemExit) as error:  # meshio fails in every way, exit included
            reason = " ".join(str(error).split())[:150] or type(error).__name__
            raise InputError(
                f"the mesh is damaged or cut short ({reason}). Save it again."
            ) from None


def _from_file(file: Path, name: str | None) -> RawMesh:
    suffix = file.suffix.lower()
    head = first_bytes(file, 4096).replace(b"\0", b"")  # which makes UTF-16 legible
    if re.search(rb"\$MeshFormat\s+\S+\s+0\s", head):
        return read_gmsh(re.sub(r"\n\s*\n", "\n", read_text(file, limit=_SIZE_LIMIT)).encode())
    if b"$MeshFormat" in head:
        return read_gmsh(file.read_bytes())
    if suffix in (".vtu", ".vtk", ".vtp"):
        return _from_vtk(file, name)
    if suffix in (".xdmf", ".xmf"):
        return _from_meshio(file, "xdmf", name)
    if suffix == ".meshb":
        return _from_meshio(file, "medit", name)
    if suffix in (".node", ".ele"):
        return _from_triangle(file)
    if b"MeshVersionFormatted" in head:
        return _from_medit(file)
    if re.match(rb"\W*\d+\s+\d+\s+\d+\s", head):
        return _from_freefem(file)
    raise InputError(
        "this is not a known kind of mesh. Use Gmsh, VTK, XDMF, Medit, FreeFem or Triangle."
    )


def _words(file: Path) -> list[str]:
    text = re.sub("#.*", "", read_text(file, limit=_SIZE_LIMIT))
    return re.sub(r"(?<=[\d.])[dD](?=[+-]?\d)", "e", text).split()  # Fortran's exponent


def _rows(words: list[str], start: int, count: int, width: int) -> Floats:
    if not 0 <= count * width <= len(words) - start:
        raise ValueError(f"it has fewer than the {count} rows that it announces")
    return np.array(words[start : start + count * width], float).reshape(count, width)


def _from_freefem(file: Path) -> RawMesh:
    words = _words(file)
    nodes, cells = int(words[0]), int(words[1])
    points = _rows(words, 3, nodes, 3)
    rows = _rows(words, 3 + points.size, cells, 4)
    if (rows % 1).any():
        raise InputError("this is not a flat FreeFem mesh of triangles.")
    start = 3 + points.size + rows.size
    edges = _rows(words, start, min(int(words[2]), (len(words) - start) // 3), 3)
    return RawMesh(
        points[:, :2],
        [rows[:, :3].astype(np.int64) - 1],
        numbered_regions(rows[:, 3]),
        lines=numbered_lines(edges[:, :2] - 1, edges[:, 2]),
    )


def _from_medit(file: Path) -> RawMesh:
    words = _words(file)
    marks = [k for k, word in enumerate(words) if word[0].isalpha()]
    sections = {words[k].lower(): words[k + 1 : end] for k, end in pairwise([*marks, len(words)])}

    def table(key: str, least: int) -> Floats:
        # Rows are as wide as they turn out to be: Gmsh adds second-order nodes without saying so.
        count = int(sections[key][0])
        width, extra = divmod(len(sections[key]) - 1, count) if count else (least, 0)
        if extra or width < least:
            raise ValueError(f"its {key} do not make the {count} rows that it announces")
        return _rows(sections[key], 1, count, width)

    if any(re.match("tetrah|hexah|prism|pyram", key) and int(sections[key][0]) for key in sections):
        raise InputError(VOLUME_MESH)
    points = table("vertices", 3)[:, :-1]
    blocks: list[Ints] = []
    tags: list[Floats] = [np.zeros(0)]
    lines: dict[str, Line] = {}
    for key in sections:
        if kind := re.fullmatch(r"(triangles|quadrilaterals)([pq]\d)?", key):
            corners = 3 if kind[1] == "triangles" else 4
            rows = table(key, corners + 1)
            blocks.append(rows[:, :corners].astype(np.int64) - 1)
            tags.append(rows[:, -1])
        elif re.fullmatch(r"edges(p\d)?", key):
            rows = table(key, 3)
            lines |= numbered_lines(rows[:, :2] - 1, rows[:, -1])
    return RawMesh(points, blocks, numbered_regions(np.concatenate(tags)), lines=lines)


def _from_triangle(file: Path) -> RawMesh:
    words = _words(file.with_suffix(".node"))
    count, dimension, attributes, markers = map(int, words[:4])
    if dimension != 2:
        raise InputError(VOLUME_MESH)
    nodes = _rows(words, 4, count, 3 + attributes + markers)
    words = _words(file.with_suffix(".ele"))
    count, corners, tags = map(int, words[:3])
    rows = _rows(words, 3, count, 1 + corners + tags)
    return RawMesh(
        nodes[:, 1:3],
        [(rows[:, 1:4] - nodes[0, 0]).astype(np.int64)],
        numbered_regions(rows[:, 1 + corners]) if tags else {},
        {f"attribute_{k + 1}": nodes[:, 3 + k] for k in range(attributes)},
    )


def _from_skfem(mesh: "skfem.Mesh") -> RawMesh:
    if mesh.refdom.dim() != 2:
        raise InputError(VOLUME_MESH if mesh.refdom.dim() == 3 else "this is a mesh of lines.")
    regions = {
        str(name): np.arange(mesh.t.shape[1])[own] for name, own in (mesh.subdomains or {}).items()
    }
    lines = {
        str(name): Line(mesh.facets[:2, np.asarray(own)].T)
        for name, own in (mesh.boundaries or {}).items()
        if len(own)
    }
    return RawMesh(np.array(mesh.doflocs.T), [mesh.t[: mesh.refdom.nnodes].T], regions, lines=lines)


def _from_meshio(file: Path, kind: str, name: str | None) -> RawMesh:
    import meshio

    # A format's own reader raises where `meshio.read` would exit.
    with _hushed():
        try:
            mesh = getattr(meshio, kind).read(str(file))
        except ImportError:
            raise InputError("XDMF with HDF5 data needs h5py. Run: pip install h5py") from None
        except meshio.ReadError:
            if kind != "xdmf":
                raise
            with meshio.xdmf.TimeSeriesReader(file) as series:
                points, cells = series.read_points_cells()
                mesh = meshio.Mesh(points, cells, *series.read_data(0)[1:])
    if any(block.dim == 3 for block in mesh.cells):
        raise InputError(VOLUME_MESH)
    flat = [k for k, block in enumerate(mesh.cells) if block.dim == 2]
    blocks = [mesh.cells[k].data[:, : 3 if "tri" in mesh.cells[k].type else 4] for k in flat]
    arrays = {
        key: np.concatenate([data[k] for k in flat]) for key, data in mesh.cell_data.items() if flat
    }
    names, line_names = (
        {int(tag[0]): key for key, tag in mesh.field_data.items() if list(tag[1:]) == [dimension]}
        for dimension in (2, 1)
    )
    marked, lines = raw_mesh.skfem_parts(arrays, blocks)
    curves = [k for k, block in enumerate(mesh.cells) if block.dim == 1]
    for key in mesh.cell_data.keys() & {"gmsh:physical", "medit:ref"} if curves else ():
        edges = np.vstack([mesh.cells[k].data[:, :2] for k in curves])
        tags = np.concatenate([mesh.cell_data[key][k] for k in curves])
        lines |= numbered_lines(edges, tags, line_names)
    regions = _tagged(arrays, name, names) | marked
    return RawMesh(mesh.points, blocks, regions, dict(mesh.point_data), lines=lines)


@contextlib.contextmanager
def _hushed() -> Iterator[None]:
    """Readers print, log and warn about the same faults that they raise."""
    level, sink = logging.root.manager.disable, io.StringIO()
    handler = logging.NullHandler()  # or logging would set up one of its own, for good
    logging.root.addHandler(handler)
    logging.disable()
    try:
        with (
            contextlib.redirect_stdout(sink),
            contextlib.redirect_stderr(sink),
            warnings.catch_warnings(action="ignore"),
        ):
            yield
    finally:
        logging.disable(level)
        logging.root.removeHandler(handler)


def _from_vtk(file: Path, name: str | None) -> RawMesh:
    import pyvista

    with _hushed(), pyvista.vtk_verbosity("off"), pyvista.VtkErrorCatcher() as caught:
        grid = pyvista.read(file).cast_to_unstructured_grid()
    if not grid.n_cells or caught.error_events:
        raise ValueError("VTK cannot read it")
    kinds = set(np.unique(grid.celltypes).tolist())
    if kinds - _VTK_CORNERS.keys() - _VTK_POINTS_AND_LINES - _VTK_OTHER_SURFACES:
        raise InputError(VOLUME_MESH)
    links = grid.cell_connectivity
    if len(links) and not 0 <= links.min() <= links.max() < grid.n_points:
        raise ValueError("a cell refers to a node that is not listed")
    if kinds & _VTK_OTHER_SURFACES:
        grid = grid.triangulate()
    corners = np.array([_VTK_CORNERS.get(kind, 0) for kind in range(256)])[grid.celltypes]
    used = [np.flatnonzero(corners == count) for count in (3, 4)]
    links, starts = grid.cell_connectivity, np.asarray(grid.GetCells().GetOffsetsArray())
    blocks = [links[starts[own, None] + np.arange(3 + k)] for k, own in enumerate(used)]
    arrays = {key: np.array(grid.cell_data[key])[np.concatenate(used)] for key in grid.cell_data}
    note = ""
    if raw_mesh.NOTE_ARRAY in grid.field_data:
        note = np.asarray(grid.field_data[raw_mesh.NOTE_ARRAY], np.uint8).tobytes().decode()
    names = dict(enumerate(json.loads(note)["districts"])) if note else {}
    point_data = {key: np.array(grid.point_data[key]) for key in grid.point_data}
    marked, lines = raw_mesh.skfem_parts(arrays, blocks)
    regions = _tagged(arrays, name, names) | marked
    return RawMesh(np.array(grid.points), blocks, regions, point_data, None, note, lines)


def _tagged(
    arrays: Mapping[str, np.ndarray], name: str | None, names: dict[int, str]
) -> dict[str, Ints]:
    """Regions from the cell array that numbers them, and from arrays that each mark one."""
    masks: dict[str, Ints] = {}
    numbered = {}
    for key, values in arrays.items():
        if marked := re.match(rf"{raw_mesh.REGION_PREFIX}(.+)", key):
            masks[marked[1]] = np.flatnonzero(values)
        elif values.dtype.kind in "US" or (
            values.size == len(values) and not (values % 1 != 0).any() and "skfem:" not in key
        ):
            numbered[key] = values
    if name is not None:
        likely = [match(name, numbered, "cell array of whole numbers")]
    else:
        likely = [key for key in numbered if _TAG_ARRAYS.search(fold(key))]
        whole = [key for key in numbered if numbered[key].dtype.kind in "iu"]
        # An array with a new value for nearly every cell numbers cells, not regions.
        likely += [key for key in whole if len(np.unique(numbered[key])) < len(numbered[key]) / 4]
    if not likely:
        return masks
    tags = numbered[likely[0]]
    if tags.dtype.kind in "US":
        labels, tags = np.unique(tags.astype(str), return_inverse=True)
        names = dict(enumerate(labels.tolist()))
    regions = numbered_regions(tags, names)
    if likely[0] == "gmsh:physical":
        regions.pop("0", None)
    return regions | masks
