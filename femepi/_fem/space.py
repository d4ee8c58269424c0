"""A domain as the solver sees it: nodes in elimination order, and their lumped masses."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from scipy import sparse

from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError
from femepi._base.frozen import once_each
from femepi._geometry.meshes import triangles
from femepi._geometry.meshes.sites import Sites
from femepi._geometry.meshes.terrain import Terrain
from femepi._native.factor import Pattern
from femepi._native.ordering import dissect
from femepi._native.packing import Packing

if TYPE_CHECKING:
    from skfem import BilinearForm, CellBasis

Bilinear: TypeAlias = "BilinearForm | Assembled"
FORM_ORDER = 4  # of the quadrature for users' forms, whose coefficients may vary within a cell


@dataclass(frozen=True, eq=False)
class Assembled:
    """A bilinear form as a saved result keeps it: its matrix on one mesh."""

    matrix: sparse.coo_array

    def assemble(self, nodes: int) -> sparse.coo_array:
        if self.matrix.shape[0] != nodes:
            raise InputError("a saved operator fits only its own mesh. Give the form again.")
        return self.matrix


@dataclass(frozen=True, eq=False)
class Elimination:
    """The space's nodes in another `order`, for a matrix whose entries would cross its parts."""

    order: Ints
    packing: Packing
    pattern: Pattern

    @classmethod
    def of(cls, points: Floats, coupling: sparse.csr_array) -> "Elimination":
        joined = sparse.csr_array(
            (np.ones(coupling.nnz, bool), coupling.indices, coupling.indptr), coupling.shape
        )
        joined = joined + joined.T
        order, cuts = dissect(points, sparse.tril(joined, -1).coords)
        nodes = np.arange(len(order))
        packing = Packing(Sites(nodes, 0 * nodes, np.ones(len(nodes)), nodes[:0], 1, {}), cuts)
        return cls(order, packing, Pattern.of(joined[order][:, order], packing))


class Space:
    """P1 elements with lumped mass on `domain`, or else `copies` unconnected nodes of mass 1.

    Nodal arrays and sites inside the solver are in this class's order, not the domain's.
    """

    def __init__(self, domain: Terrain | None, copies: int = 1) -> None:
        self.domain = domain
        self.order: Ints
        if domain is None:
            sites = Sites.well_mixed(copies)
            self.order, cuts = np.arange(copies), np.zeros(1, int)
        else:
            sites = domain.sites
            rows, columns = self._adjacency().coords
            below = rows > columns
            self.order, cuts = dissect(domain.points, (rows[below], columns[below]))
        self.nodes = len(self.order)
        self.rank = np.empty_like(self.order)
        self.rank[self.order] = np.arange(self.nodes)
        by_node = np.argsort(self.rank[sites.node], kind="stable")
        self.sites = Sites(
            node=self.rank[sites.node[by_node]],
            zone=sites.zone[by_node].astype(np.int32),
            weight=sites.weight[by_node],
            cell_zone=sites.cell_zone,
            zones=sites.zones,
            membership=sites.membership,
        )
        self.mass = self.sites.mass
        self.packing = Packing(self.sites, cuts)
        self._eliminations: dict[tuple[bytes, bytes], Elimination] = {}

    def at_sites(self, nodal: Floats) -> Floats:
        """Values at the sites, from values in the domain's node order."""
        return nodal[self.order[self.sites.node]]

    def cell_sites(self) -> Ints:
        """The site at each corner of each cell."""
        assert self.domain is not None
        sites = self.sites
        keys = self.rank[self.domain.cells] * sites.zones + sites.cell_zone[:, None]
        return np.searchsorted(sites.node * sites.zones + sites.zone, keys)

    def cell_means(self, values: Floats) -> Floats:
        """The mean at each site of a value on the cells around it."""
        assert self.domain is not None
        sites, site = self.sites, self.cell_sites().ravel()
        return np.bincount(site, np.repeat(values * self.domain.cell_areas / 3, 3)) / sites.weight

    @cached_property
    def site_points(self) -> Floats:
        """Each site's node, moved a little into its zone so that no two sites coincide."""
        assert self.domain is not None
        points, cells = self.domain.points, self.domain.cells
        return np.column_stack(
            [0.99 * self.at_sites(v) + 0.01 * self.cell_means(v[cells].mean(1)) for v in points.T]
        )

    @cached_property
    def pattern(self) -> Pattern:
        return Pattern.of(self.reordered(self._adjacency()), self.packing)

    def lacks(self, coupling: sparse.csr_array) -> bool:
        """Whether the matrix has entries between nodes that no edge of the mesh joins."""
        assert self.domain is not None
        entries = triangles.edge_keys(*(self.order[end] for end in coupling.tocoo().coords))
        return not np.isin(entries, triangles.side_keys(self.domain.cells)).all()

    def elimination(self, coupling: sparse.csr_array) -> Elimination:
        """An order for a matrix with entries beyond the mesh's edges. The last few are kept."""
        assert self.domain is not None
        key = (coupling.indptr.tobytes(), coupling.indices.tobytes())
        found = self._eliminations.pop(key, None)
        found = found or Elimination.of(self.domain.points[self.order], coupling)
        self._eliminations = dict([*self._eliminations.items()][-3:]) | {key: found}
        return found

    def bases(self, cells: Ints | None = None, *, order: int) -> Iterator["CellBasis"]:
        """In batches, as a basis holds its functions at every quadrature point of every cell."""
        import skfem

        assert self.domain is not None
        mesh, count = self.domain.mesh, len(self.domain.cells)
        if cells is not None:
            mesh = skfem.MeshTri(
                mesh.p, np.ascontiguousarray(cells.T), sort_t=False, validate=False
            )
        for batch in np.array_split(np.arange(count), -(-count // 250_000)):
            yield skfem.Basis(
                mesh, skfem.ElementTriP1(), intorder=order, elements=batch, disable_doflocs=True
            )

    def assemble(
        self, form: Bilinear, *, order: int = 2, cells: Ints | None = None, **fields: Floats
    ) -> sparse.csr_array:
        """The matrix of a scikit-fem bilinear form, on the mesh or on other cells of its nodes."""
        if isinstance(form, Assembled):
            return self.reordered(form.assemble(self.nodes))
        total = None
        for basis in self.bases(cells, order=order):
            at_points = np.ones(basis.dx.shape[1])
            part = form.assemble(
                basis, **{k: v[basis.tind, None] * at_points for k, v in fields.items()}
            )
            total = part if total is None else total + part
        return self.reordered(total)

    def stiffness(self, coefficient: float | Floats) -> sparse.csr_array:
        """The matrix of ∫ d ∇u·∇v, for d one number or one for each cell."""
        from femepi._fem import forms

        if np.ndim(coefficient) == 0:
            return float(coefficient) * self._laplacian
        return self.assemble(forms.diffusion, d=np.asarray(coefficient))

    @cached_property
    def _laplacian(self) -> sparse.csr_array:
        assert self.domain is not None
        return self.stiffness(np.ones(len(self.domain.cells)))

    def _adjacency(self) -> sparse.coo_array:
        assert self.domain is not None
        cells, size = self.domain.cells, len(self.domain.points)
        ends = (cells.ravel(), cells[:, [1, 2, 0]].ravel())
        one_way = sparse.csr_array((np.ones(cells.size, bool), ends), (size, size))
        return (one_way + one_way.T).tocoo()

    def reordered(self, matrix: sparse.sparray) -> sparse.csr_array:
        """A matrix in the domain's order of nodes, in the solver's."""
        entries = matrix.tocoo()
        rank = self.rank.astype(np.int32)
        return sparse.csr_array(
            (entries.data, (rank[entries.row], rank[entries.col])), matrix.shape
        )


_spaces = once_each(Space)


@lru_cache(maxsize=64)
def _unconnected(copies: int) -> Space:
    return Space(None, copies)


def space_of(domain: Terrain | None, copies: int = 1) -> Space:
    """The space of a domain, built once and shared by every study on it."""
    return _unconnected(copies) if domain is None else _spaces(domain)
