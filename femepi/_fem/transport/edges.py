"""Diffusion and drift as rates along the edges of a triangulation.

Everything here is analytic in its coefficients wherever it is smooth, and branches on real parts.
A tiny imaginary part in a coefficient therefore carries its exact derivative to the rates.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from femepi._base.arrays import Bools, Floats, Ints
from femepi._base.errors import warn
from femepi._fem.space import Space
from femepi._fem.transport.triangulation import FLATTEST, Triangulation
from femepi._geometry.meshes import triangles

if TYPE_CHECKING:
    from skfem import BilinearForm, CellBasis

IDENTITY = np.array([[1.0], [0.0], [1.0]])
_UNITS = np.array([[[1.0, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]]])
_ROUND_OFF = 1e-9
_MOST_LAYERS = 50
NOTABLE = 0.02  # the share of diffusion, added or taken, that earns a warning


class Edges:
    """Edges run from the nodes `start` to the nodes `end`, in the solver's order.

    `closed` marks the nodes at which no border lets anyone through, if cells there may be eased.
    """

    def __init__(self, space: Space, mesh: Triangulation, closed: Bools | None = None) -> None:
        self.space, self.mesh, self._closed = space, mesh, closed
        ends, self._edge_of_side = triangles.edges_of(mesh.cells)
        self.start, self.end = space.rank[ends.T]
        points = mesh.domain.points
        self._steps = (points[ends[:, 1]] - points[ends[:, 0]]).T

    def weights(self, tensors: Floats) -> Floats:
        """The stiffness matrix's entry on each edge, negated, and eased at a closed border."""
        return self._summed(self._on_sides(tensors) * self._easing(tensors))

    def relief(self, tensors: Floats) -> sparse.csr_array:
        """What easing adds to the stiffness matrix."""
        lost = self._summed(self._on_sides(tensors)) - self.weights(tensors)
        between = self._matrix(lost, lost)
        return sparse.csr_array(between - sparse.diags_array(between.sum(axis=0)))

    def flux(self, tensors: Floats, velocity: Floats | None) -> sparse.csr_array:
        """Entry (i, j) is the rate from node j to node i, which is never negative.

        Drift is fitted exponentially (Scharfetter and Gummel; Xu and Zikatanov): each edge carries
        the exact steady flux between its ends. That is central where diffusion dominates over the
        edge's length, and upwind where drift does.
        """
        forward = backward = _positive(self.weights(tensors))
        if velocity is not None:
            forward, backward = _fitted(forward, self._carried(tensors, velocity))
        return self._matrix(forward, backward)

    def added(self, tensors: Floats, fixed: Bools | None) -> float:
        """What dropping negative weights adds to the diffusion in its slowest direction."""
        dropped = np.maximum(-self.weights(tensors), 0)
        if fixed is not None:
            dropped *= ~(fixed[self.start] & fixed[self.end])
        return added_share(self.space, self.mesh, tensors, (self.start, self.end), dropped)

    def check_easing(self, tensors: Floats, subject: str) -> None:
        whole, squares = self._summed(self._on_sides(tensors)), (self._steps**2).sum(axis=0)
        share = (whole - self.weights(tensors)) @ squares / (whole @ squares + 1e-300)
        if share > NOTABLE:
            warn(
                f"{subject} is slowed in the cells along the border, to keep values non-negative. "
                f"Averaged over the domain, that takes {share:.0%} from its fastest direction. "
                "A smaller domain.size lowers it in step."
            )

    def spread(self, tensors: Floats, flux: sparse.csr_array) -> tuple[float, float]:
        """The domain's mean diffusion, and what the fitting of drift adds to it downstream."""
        squares = (self._steps**2).sum(axis=0) / self.mesh.domain.area
        weights = _positive(self.weights(tensors))
        both_ways = (flux + flux.T)[self.start, self.end] / 2
        return float(weights @ squares / 2), float((both_ways - weights) @ squares)

    def _matrix(self, forward: Floats, backward: Floats) -> sparse.csr_array:
        places = np.append(self.end, self.start), np.append(self.start, self.end)
        return sparse.csr_array((np.append(forward, backward), places), (self.space.nodes,) * 2)

    def _easing(self, tensors: Floats) -> Floats | float:
        """Factors for the cells' sides that leave no negative weight along a closed border.

        No flip can mend such an edge, and dropping its weight alone would swamp the slow direction.
        So its cell's other sides give up as much of that direction as the drop adds, and pass on
        any negative weight that this uncovers. The fast direction loses a layer of cells instead.
        """
        if self._closed is None:
            return 1.0
        sides, edge = self._on_sides(tensors), self._edge_of_side
        factors = np.ones_like(sides)
        outer = np.bincount(edge.ravel()) == 1
        exposed = outer & (self._closed[self.start] | self._closed[self.end])
        xx, xy, yy = tensors[:, :, None]
        dx, dy = self._steps[:, edge]
        # An edge's squared length in the tensor's metric, which is nearly all across the valley.
        across = yy * dx**2 - 2 * xy * dx * dy + xx * dy**2
        least = _ROUND_OFF * abs(sides).max(axis=1, keepdims=True)
        # Edges do not follow a flatter tensor, so easing would spread through the whole domain.
        least[(xx * yy - xy**2).real < FLATTEST * (xx + yy).real ** 2] = np.inf
        for _ in range(_MOST_LAYERS):
            weights = sides * factors
            total = self._summed(weights)[edge]
            cell, side = np.nonzero(exposed[edge] & (total.real < -least) & (weights.real < 0))
            if not len(cell):
                break
            kept = (weights * across)[cell]
            kept[np.arange(len(cell)), side] = 0
            share = 1 + (total * across)[cell, side] / kept.sum(axis=1)
            own = factors[cell, side] - total[cell, side] / sides[cell, side]
            factors[cell] *= _positive(share)[:, None]
            factors[cell, side] = own
            exposed[edge[cell]] = True
        return factors

    def _carried(self, tensors: Floats, velocity: Floats) -> Floats:
        """The weight of each edge times the rise of ψ along it: the flow for a density of 1."""
        size = (tensors[0] + tensors[2]) / 2
        still = size.real <= 0
        shape = np.where(still, IDENTITY, tensors / np.where(still, 1, size))
        flat = (shape[0] * shape[2] - shape[1] ** 2).real < _ROUND_OFF
        xx, xy, yy = shape = shape + _ROUND_OFF * flat * IDENTITY
        vx, vy = velocity
        slope = np.array([yy * vx - xy * vy, xx * vy - xy * vx]) / (xx * yy - xy**2)
        rise = (slope[:, :, None] * self._steps[:, self._edge_of_side]).sum(axis=0)
        weights = self._on_sides(shape) * self._easing(tensors)
        # An edge that loses its weight loses its drift too, so that steady states stay exact.
        kept = self._summed(weights).real > -_ROUND_OFF
        return kept * self._summed(weights * rise)

    def _on_sides(self, tensors: Floats) -> Floats:
        return (tensors[:, :, None] * self._units).sum(axis=0)

    def _summed(self, on_sides: Floats) -> Floats:
        total = np.zeros(len(self.start), on_sides.dtype)
        np.add.at(total, self._edge_of_side.ravel(), on_sides.ravel())
        return total

    @cached_property
    def _units(self) -> Floats:
        """For a unit of xx, xy and yy, the weight of each side of each cell."""
        from femepi._fem import forms

        found = [
            [
                -by_cell(forms.tensor_diffusion, basis, D=unit[..., None, None] + 0 * basis.dx)
                for unit in _UNITS
            ]
            for basis in self.space.bases(self.mesh.cells, order=1)
        ]
        return np.concatenate(found, axis=1)[..., [0, 1, 2], [1, 2, 0]]


def by_cell(form: "BilinearForm", basis: "CellBasis", **fields: Floats) -> Floats:
    """A bilinear form's 3 by 3 matrix on each cell of the basis."""
    return form.elemental(basis, **fields).tolocal()


def added_share(
    space: Space,
    mesh: Triangulation,
    tensors: Floats,
    ends: tuple[Ints, ...],
    weights: Floats,
) -> float:
    """The diffusion that these weights add, over the tensor's own, in its slowest direction.

    Both are integrated over the domain, with that direction taken place by place.
    """
    domain, some = mesh.domain, weights > 0
    a, b = (space.order[end[some]] for end in ends)
    at_nodes = np.zeros((3, len(domain.points)))
    at_nodes[:, mesh.cells] = tensors[:, :, None]
    xx, xy, yy = at_nodes[:, a] + at_nodes[:, b]
    angle = np.arctan2(2 * xy, xx - yy) / 2
    dx, dy = (domain.points[b] - domain.points[a]).T
    added = weights[some] @ (dy * np.cos(angle) - dx * np.sin(angle)) ** 2
    xx, xy, yy = tensors
    least = np.maximum((xx + yy) / 2 - np.hypot((xx - yy) / 2, xy), FLATTEST * (xx + yy))
    return float(added / (abs(triangles.signed_areas(domain.points, mesh.cells)) @ least + 1e-300))


def _positive(values: Floats) -> Floats:
    """At zero, the derivative is the one towards the positive side."""
    return values * ((values.real > 0) | ((values.real == 0) & (values.imag > 0)))


def _fitted(weight: Floats, flow: Floats) -> tuple[Floats, Floats]:
    """The rates along and against each edge: w B(-c/w) and w B(c/w), with B(z) = z/(eᶻ - 1)."""
    along = flow.real >= 0
    speed = np.where(along, flow, -flow)
    resolved = speed.real < 200 * weight.real
    z = np.where(resolved, speed, 0) / np.where(resolved, weight, 1)
    small = z.real < 0.01
    large = np.where(small, 1, z)
    bernoulli = np.where(small, 1 - z / 2 + z**2 / 12 - z**4 / 720, large / np.expm1(large))
    upstream = weight * bernoulli * (resolved | (speed.real == 0))
    return upstream + along * speed, upstream + ~along * speed
