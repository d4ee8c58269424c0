"""A mesh's edges, measured so that any coefficients at their ends give the flows along them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from femepi._base.arrays import Floats, Ints
from femepi._fem.movement import Movement
from femepi._fem.space import Space
from femepi._geometry.meshes.triangles import edges_of
from femepi._native.flows import Law
from femepi._native.ordering import BLOCK
from femepi._native.packing import aligned

_UNITS = {"xx": [[1, 0], [0, 0]], "xy": [[0, 1], [1, 0]], "yy": [[0, 0], [0, 1]]}


@dataclass(frozen=True, eq=False)
class Transport:
    """∇·(D ∇y - v y), with D and v given as positions among a program's outputs."""

    columns: tuple[int, ...]
    diffusion: tuple[int, ...] = ()  # d, or xx, xy and yy
    velocity: tuple[int, ...] = ()  # x and y
    descent: tuple[int, ...] = ()  # c and φ, for the velocity -c ∇φ
    cells: Ints | None = None  # in place of the domain's, each in the same zone


class Edges:
    """Edges join sites, so one between two zones is there twice, with each side's coefficients.

    An edge's weight is its entry in the stiffness matrix for the mean of its ends' coefficients.
    Every edge is listed in both directions, from its `near` site to its `far` one.
    """

    def __init__(
        self, space: Space, transports: Sequence[Transport], residents: Floats | None
    ) -> None:
        self.space, self.residents = space, residents
        self.density = 1.0 if residents is None else np.where(residents > 0, residents, 1.0)
        self._meshes: dict[bytes, _Mesh] = {}
        self._names: dict[tuple[_Mesh, str], int] = {}
        self.laws = tuple(map(self._law, transports))
        self._wide = {
            law: own.cells is not None for law, own in zip(self.laws, transports, strict=True)
        }
        keys = np.unique(np.concatenate([mesh.keys for mesh in self._meshes.values()]))
        measures = np.zeros((len(self._names), len(keys)))
        for (mesh, name), k in self._names.items():
            measures[k, np.searchsorted(keys, mesh.keys)] = mesh.measure(name)
        ends = np.array(np.divmod(keys, len(space.sites.node)))
        if residents is not None:
            a, b = residents[space.sites.node[ends]]
            measures *= 2 * a * b / np.maximum(a + b, 1e-300)
        used = measures.any(axis=0)
        self.near, self.far = np.hstack([ends[:, used], ends[::-1, used]])
        signs = np.array([[-1.0 if name in ("x", "y") else 1.0] for _, name in self._names])
        self.measures = np.hstack([measures[:, used], signs * measures[:, used]])

    def operators(self, movements: Sequence[Movement]) -> list["Operator"]:
        """One for each law, with what these movements do to its columns, as borders do."""
        still = Movement((), sparse.csr_array((self.space.nodes,) * 2))
        borders = {column: move for move in movements for column in move.compartments}
        return [
            Operator(self, law, replace(borders.get(law.columns[0], still), wide=self._wide[law]))
            for law in self.laws
        ]

    def others(self, movements: Sequence[Movement]) -> list[Movement]:
        """The movements for the columns that no law has."""
        own = {column for law in self.laws for column in law.columns}
        left = [(move, tuple(c for c in move.compartments if c not in own)) for move in movements]
        return [replace(move, compartments=columns) for move, columns in left if columns]

    def tables(self, width: int, outputs: int) -> list[np.ndarray]:
        """The edges slot by slot, as the routines of `flows` take them."""
        packing, node = self.space.packing, self.space.sites.node
        packet, lane = self.places
        degree = np.bincount(self.near, minlength=len(node))
        room = degree[packing.site].max(axis=1)
        start = np.cumsum([0, *room])
        by_site = np.argsort(self.near, kind="stable")
        rank = np.empty_like(by_site)
        rank[by_site] = np.arange(len(rank)) - (np.cumsum(degree) - degree)[self.near[by_site]]
        slot, own = start[packet[self.near]] + rank, lane[self.near]
        # A lane with no edge has no measure, and reads some site of its packet.
        far = np.repeat(packing.site, room, axis=0)
        far[slot, own] = self.far
        measures = aligned((len(far), len(self.measures), BLOCK))
        measures[slot, :, own] = self.measures.T
        block, within = np.divmod(node[far], BLOCK)
        far_state = block * width * BLOCK + within
        indices = (packing.packet_start, start, far_state, (packet * outputs * BLOCK + lane)[far])
        tables = [*(np.asarray(table, np.int32) for table in indices), packing.weights, measures]
        for scale in (1 / self.space.mass, np.ones(self.space.nodes) / self.density):
            tables += [packing.padded(scale, 1.0), scale[node[far]]]
        return tables

    @cached_property
    def places(self) -> Ints:
        """Each site's packet, and its lane there."""
        packing = self.space.packing
        found, present = np.empty((2, len(self.space.sites.node)), int), packing.weights > 0
        found[:, packing.site[present]] = np.nonzero(present)
        return found

    def _law(self, transport: Transport) -> Law:
        key = b"" if transport.cells is None else transport.cells.tobytes()
        if key not in self._meshes:
            self._meshes[key] = _Mesh(self.space, transport.cells)
        mesh, known = self._meshes[key], self._names

        def terms(names: Sequence[str], outputs: Sequence[int]) -> tuple[tuple[int, int], ...]:
            pairs = zip(names, outputs, strict=False)
            return tuple((known.setdefault((mesh, name), len(known)), k) for name, k in pairs)

        return Law(
            transport.columns,
            terms([*_UNITS] if len(transport.diffusion) > 1 else ["scalar"], transport.diffusion),
            terms(["x", "y"], transport.velocity),
            terms(["slope"], transport.descent),
            *transport.descent[1:],
        )


class Operator:
    """A law's matrix for given outputs, which have a row of values at the sites each.

    Its pattern is the same for all outputs, so that one factor can take the place of another.
    """

    def __init__(self, edges: Edges, law: Law, borders: Movement) -> None:
        self.law, size, node = law, edges.space.nodes, edges.space.sites.node.astype(np.int64)
        rows = [measure for measure, _ in (*law.spread, *law.carry, *law.slide)]
        own = edges.measures[rows].any(axis=0)
        self._measures = {row: edges.measures[row, own] for row in rows}
        self._near, self._far = edges.near[own], edges.far[own]
        density, more = edges.density * np.ones(size), borders.flux.tocoo()
        self._more = more.data * density[more.col]
        to, source = np.append(node[self._near], more.row), np.append(node[self._far], more.col)
        keys, self._place = np.unique(source * size + to, return_inverse=True)
        start = np.searchsorted(keys // size, np.arange(size + 1))
        self._pattern = (keys % size).astype(np.int32), start.astype(np.int32)
        plain = edges.residents is None or not more.nnz
        self._rest = replace(
            borders,
            compartments=law.columns,
            leak=borders.leak * density,
            density=density,
            symmetric=borders.symmetric and plain and not law.drifts,
        )

    def movement(self, outputs: Floats) -> Movement:
        w, h = self._parts(outputs)
        w = np.maximum(w, 0)
        inward = np.maximum(np.sqrt(w * w + h * h), np.abs(h)) + h if self.law.drifts else w
        entries = np.bincount(self._place, np.append(inward, self._more)).astype(float)
        flux = sparse.csc_array((entries, *self._pattern), self._rest.flux.shape)
        return replace(self._rest, flux=flux)

    def closed(self, outputs: Floats) -> float:
        """The conductance that a tensor gains by closing edges, as a share of the whole."""
        w = self._parts(outputs)[0]
        return float(np.maximum(-w, 0).sum() / (np.abs(w).sum() + 1e-300))

    def _parts(self, outputs: Floats) -> tuple[Floats, Floats]:
        near, far = self._near, self._far
        return self.law.parts(
            self._measures.__getitem__, lambda k: outputs[k][near], lambda k: outputs[k][far]
        )


@dataclass(frozen=True, eq=False)
class Changing:
    """Movement whose coefficients are outputs of a system's program."""

    edges: Edges
    stepwise: bool  # they change only by jumps in time, so a step has one value of each
    steered: bool  # they depend on states or controls
    estimated: bool  # they depend on the program's free constants


class _Mesh:
    """One way of joining the sites into cells, and the measures of its edges."""

    def __init__(self, space: Space, cells: Ints | None) -> None:
        assert space.domain is not None
        self._space, self._cells = space, cells
        self._points = space.at_sites(space.domain.points)
        corners = space.rank[space.domain.cells if cells is None else cells]
        sites, zones = space.sites, space.sites.zones
        keys = corners * zones + sites.cell_zone[:, None]
        ends, self._edge_of_side = edges_of(np.searchsorted(sites.node * zones + sites.zone, keys))
        self._ends = a, b = np.sort(ends, axis=1).T.astype(np.int64)
        self.keys = a * len(sites.node) + b
        # An edge between zones is shared out by its conductance on each side, if that is positive.
        nodes = sites.node[self._ends].astype(np.int64)
        self._whole = np.unique(nodes[0] * space.nodes + nodes[1], return_inverse=True)[1]
        self._plain = self._conductance(np.eye(2))
        own = np.maximum(self._plain, 1e-300)
        self._share = own / np.bincount(self._whole, own)[self._whole]

    def measure(self, name: str) -> Floats:
        """Halved, as a coefficient is summed over both ends; and again for half a current."""
        own = self._conductance(np.array(_UNITS[name])) if name in _UNITS else self._plain
        conductance = self._share * np.bincount(self._whole, own)[self._whole]
        if name in ("x", "y"):
            near, far = self._points[self._ends, "xy".index(name)]
            return conductance * (near - far) / 4
        if name == "slope":
            return conductance / 4
        return (np.maximum(conductance, 0) if name == "scalar" else conductance) / 2

    def _conductance(self, tensor: Floats) -> Floats:
        from femepi._fem import forms

        local = [
            forms.tensor_diffusion.elemental(basis, D=tensor[..., None, None] + 0 * basis.dx)
            for basis in self._space.bases(self._cells, order=1)
        ]
        on_sides = np.concatenate([part.tolocal() for part in local])[:, [0, 1, 2], [1, 2, 0]]
        return -np.bincount(self._edge_of_side.ravel(), on_sides.ravel()).astype(float)
