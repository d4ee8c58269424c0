"""From a mesh as it was saved to a valid domain."""

import json
import keyword
import os
import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy
import shapely

from femepi._base.arrays import Floats, Ints
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located, warn
from femepi._base.frozen import altered
from femepi._base.names import shown
from femepi._geometry.extras import Extras
from femepi._geometry.maps.frames import Frame
from femepi._geometry.maps.projection import Projection
from femepi._geometry.maps.regions import Regions
from femepi._geometry.meshes import triangles
from femepi._geometry.meshes.formats.mesh_formats import read_mesh
from femepi._geometry.meshes.formats.raw_mesh import RawMesh, writable_name
from femepi._geometry.meshes.lines import Line, among, outer_edges
from femepi._geometry.meshes.sampling import containing_cells
from femepi._geometry.meshes.sizing import require_nodes
from femepi._geometry.meshes.terrain import Terrain
from femepi._geometry.people.census import read_towns
from femepi._geometry.people.counts import populated

_SAME_NODE = 1e-10  # of the mesh's extent
_WIDEST = 20_000  # km


def mesh_domain(
    source: object, extras: Extras, *, name: str | None, crs: object, units: str | None
) -> Terrain:
    frame = Frame.declared(crs, units)
    raw = read_mesh(source, name)
    label = source if isinstance(source, str | os.PathLike) else "the mesh"
    notes: list[str] = []
    with located(label):
        domain = _cleaned(raw, frame, notes)
    if notes:
        warn(f"{label}: {'; '.join(notes)}.")
    domain = _with_regions(replace(domain, towns=read_towns(extras.towns)), extras.regions)
    flipped = triangles.delaunay_flipped(domain.points, domain.cells, domain.sites.cell_zone)
    domain = replace(domain, cells=flipped)
    people = extras.people
    if people is None and "population" in domain.point_data:
        people = {"attribute": "population"}
    domain = populated(domain.with_aliases(extras.aliases), people)
    fields = {key: values for key, values in domain.point_data.items() if key != "population"}
    return altered(domain, point_data=fields)


def _cleaned(raw: RawMesh, frame: Frame | None, notes: list[str]) -> Terrain:
    blocks = [np.asarray(block, np.int64) for block in raw.blocks]
    if not sum(map(len, blocks)):
        raise InputError(
            "the mesh has no triangles or quadrilaterals. In Gmsh, give the surfaces a physical "
            "group, or save all elements."
        )
    listed = np.concatenate([block.ravel() for block in blocks])
    if listed.min() < 0 or listed.max() >= len(raw.points):
        raise InputError("a cell refers to a node that is not listed. Save the mesh again.")
    used = np.unique(listed)
    require_nodes(len(used), "Use a coarser mesh.")
    points = np.zeros((len(raw.points), 2))
    flat = _flat(np.asarray(raw.points, float)[used])
    known, projection = _from_note(raw.note)
    if frame is None and np.ptp(flat, axis=0).max() > _WIDEST:
        warn('the mesh is wider than the Earth if its coordinates are km. Set units = "m".')
    own = (frame or Frame()).projection_for(flat)
    points[used] = (frame or Frame()).to_plane(flat, own)

    twin = np.arange(len(points))
    twin[used] = used[_first_twins(points[used])]
    if merged := int((twin != np.arange(len(points))).sum()):
        notes.append(f"merged {merged} duplicate nodes")
    cells, parent = _triangles(points, [twin[block] for block in blocks])
    if raw.order is not None:
        order = np.argsort(raw.order[parent], kind="stable")
        cells, parent = cells[order], parent[order]
    cells, parent = _with_area(points, cells, parent, notes)
    # A cell in two groups is listed once for each.
    _, first, same = np.unique(np.sort(cells), axis=0, return_index=True, return_inverse=True)
    number = np.argsort(np.argsort(first))[same.ravel()]
    cells = cells[np.sort(first)]
    _require_conforming(points, cells, notes)

    regions: dict[str, Ints] = {}
    for name, members in raw.regions.items():
        if len(found := np.unique(number[np.isin(parent, members)])):
            regions[name] = found
    districts = _without_overlap(regions, len(cells))
    if known:
        # Gmsh cannot hold every character of a name, so the note has them.
        spelt = {writable_name(name): name for name in known["regions"]}
        regions = {
            spelt[writable_name(key)]: own
            for key, own in regions.items()
            if writable_name(key) in spelt
        }
        regions = {name: regions[name] for name in known["regions"] if name in regions}
        districts = tuple(name for name in known["districts"] if name in regions)
    used, index = np.unique(cells, return_inverse=True)
    lines = _on_the_boundary(raw.lines, twin, cells, used)
    cells = index.reshape(-1, 3).astype(np.int32)
    return Terrain(
        points=points[used],
        cells=cells,
        size=float(np.median(triangles.side_lengths(points[used], cells))),
        regions=regions,
        districts=districts,
        lines=lines,
        point_data=_fields(raw.point_data, used, notes),
        projection=own if frame else projection,
    )


def _on_the_boundary(
    lines: Mapping[str, Line], twin: Ints, cells: Ints, used: Ints
) -> dict[str, Line]:
    """The boundary edges of each line, once duplicate nodes are merged and unused ones dropped."""
    if not lines:
        return {}
    outer, kept = outer_edges(cells)[0], {}
    for name, (edges, number) in lines.items():
        listed = edges[((edges >= 0) & (edges < len(twin))).all(axis=1)]
        kept[name] = Line(np.searchsorted(used, outer[among(outer, twin[listed])]), number)
    return kept


def _from_note(text: str) -> tuple[dict[str, list[str]], Projection | None]:
    if not text.strip():
        return {}, None
    try:
        note = json.loads(text)
        names = {key: [str(name) for name in note[key]] for key in ("regions", "districts")}
        centre = [float(angle) for angle in note["projection"] or []]
        if centre and not (abs(centre[0]) <= 360 and abs(centre[1]) <= 90):
            raise ValueError
        return names, Projection(*centre) if centre else None
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(
            "the note that femepi left in the file is damaged. Write it again."
        ) from None


def _flat(points: Floats) -> Floats:
    if not np.isfinite(points).all():
        raise InputError("some coordinates are not finite numbers.")
    if points.shape[1] > 2 and np.ptp(points[:, 2]) > 1e-7 * np.ptp(points[:, :2], axis=0).max():
        raise InputError(
            f"the mesh is tilted or curved: z runs from {points[:, 2].min():g} to "
            f"{points[:, 2].max():g}. Project it onto a plane of constant z."
        )
    return points[:, :2]


def _first_twins(points: Floats) -> Ints:
    """For each node, the first one at the same place."""
    distinct, index = np.unique(points, axis=0, return_inverse=True)
    pairs = scipy.spatial.KDTree(distinct).query_pairs(
        _SAME_NODE * np.ptp(points, axis=0).max(), output_type="ndarray"
    )
    group = triangles.pieces(pairs, len(distinct))[index.ravel()]
    return np.unique(group, return_index=True)[1][group]


def _triangles(points: Floats, blocks: list[Ints]) -> tuple[Ints, Ints]:
    """Triangles and the cell that each came from. A quadrilateral splits on an inner diagonal."""
    cells, parents, start = [], [], 0
    for block in blocks:
        own = start + np.arange(len(block))
        start += len(block)
        if block.shape[1] == 3:
            cells.append(block)
            parents.append(own)
            continue
        halves = np.array([[0, 1, 2], [0, 2, 3], [1, 2, 3], [1, 3, 0]])
        a, b, c, d = (triangles.signed_areas(points, block[:, half]) for half in halves)
        if ((a * b < 0) & (c * d < 0)).any():
            raise InputError("a quadrilateral crosses itself. List its corners in order.")
        block = np.where((a * b >= c * d)[:, None], block, np.roll(block, -1, axis=1))
        cells.append(block[:, halves[:2]].reshape(-1, 3))
        parents.append(np.repeat(own, 2))
    return np.vstack(cells), np.concatenate(parents)


def _with_area(points: Floats, cells: Ints, parent: Ints, notes: list[str]) -> tuple[Ints, Ints]:
    """The cells that have an area, counter-clockwise."""
    areas = triangles.signed_areas(points, cells)
    solid = abs(areas) > 1e-12 * triangles.side_lengths(points, cells).max(axis=1) ** 2
    if not solid.any():
        raise InputError("no cell of the mesh has an area. Check its coordinates.")
    if not solid.all():
        notes.append(f"dropped {(~solid).sum()} cells without area")
    return np.where((areas < 0)[:, None], cells[:, ::-1], cells)[solid], parent[solid]


def _require_conforming(points: Floats, cells: Ints, notes: list[str]) -> None:
    """Refuse cells that overlap, and report those that touch without sharing their nodes."""
    # Two cells that run the same way along an edge lie on the same side of it.
    keys = np.sort((cells << 32 | np.roll(cells, -1, axis=1)).ravel())
    overlaps = points[keys[1:][keys[1:] == keys[:-1]] >> 32]
    # Just beyond a side without a neighbour there should be no cell.
    start, end = points[outer_edges(cells)[0].T]
    middles, outwards = 0.47 * start + 0.53 * end, 1e-5 * (end - start)[:, ::-1] * (1, -1)
    other = containing_cells(points, cells, middles + outwards)
    hit = np.flatnonzero(other >= 0)
    across = shapely.polygons(points[cells[other[hit]]])
    covered = shapely.contains_xy(across, (middles - outwards)[hit])
    if len(overlaps := np.vstack([overlaps, middles[hit[covered]]])):
        x, y = overlaps[0]
        raise InputError(
            f"cells overlap or fold near ({x:g}, {y:g}). Mesh each surface only once; in Gmsh, "
            "join overlapping surfaces with BooleanFragments."
        )
    if len(hit):
        x, y = middles[hit[0]]
        notes.append(
            f"nobody can cross {len(hit)} sides, as near ({x:g}, {y:g}), where cells touch "
            "without sharing their nodes"
        )


def _without_overlap(regions: Mapping[str, Ints], count: int) -> tuple[str, ...]:
    """The finest regions that do not overlap."""
    taken, chosen = np.zeros(count, bool), set()
    for name in sorted(regions, key=lambda name: len(regions[name])):
        if not taken[regions[name]].any():
            taken[regions[name]] = True
            chosen.add(name)
    return tuple(name for name in regions if name in chosen)


def _fields(arrays: Mapping[str, np.ndarray], used: Ints, notes: list[str]) -> dict[str, Floats]:
    """Scalar nodal fields, under names that an expression can use."""
    fields = {}
    for key, array in arrays.items():
        if array.dtype.kind not in "fiub" or key.startswith(("gmsh:", "medit:", "vtk")):
            continue
        columns = array[used].astype(float).reshape(len(used), -1).T
        if not np.isfinite(columns).all():
            notes.append(f"left out the point array {shown(key)}, which lacks some values")
            continue
        name = re.sub(r"\W+", "_", key.strip())
        name = name if name.isidentifier() and not keyword.iskeyword(name) else f"f_{name}"
        for k, column in enumerate(columns):
            fields[name if len(columns) == 1 else f"{name}_{k}"] = np.ascontiguousarray(column)
    return fields


def _with_regions(domain: Terrain, tables: Mapping[str, Unchecked] | None) -> Terrain:
    bounds = [*domain.points.min(axis=0), *domain.points.max(axis=0)]
    extra = Regions.parse(
        tables,
        districts=domain.regions,
        size=domain.size / 4,
        bounds=bounds,
        projection=domain.projection,
        towns=domain.towns,
    )
    centres = triangles.centroids(domain.points, domain.cells)
    inside = {
        name: np.flatnonzero(shapely.intersects_xy(shape, centres))
        for name, shape in extra.shapes.items()
    }
    return replace(domain, regions=extra.completed({**domain.regions, **inside}, bounds))
