"""A part of the boundary, and integrals along it."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from femepi._base.arrays import Bools, Floats, Ints
from femepi._base.errors import InputError
from femepi._fem.space import FORM_ORDER, Assembled, Bilinear, Space, space_of
from femepi._geometry.meshes.lines import among
from femepi._geometry.meshes.terrain import Terrain

if TYPE_CHECKING:
    from skfem import FacetBasis, LinearForm


@dataclass(frozen=True, eq=False)
class Rim:
    """Some facets of the domain's scikit-fem mesh. Arrays are in the solver's order."""

    space: Space
    facets: Ints

    @classmethod
    def of(cls, domain: Terrain, edges: Ints) -> "Rim":
        space = space_of(domain)
        assert space.domain is not None
        mesh = space.domain.mesh
        outer = mesh.boundary_facets()
        return cls(space, outer[among(mesh.facets[:, outer].T, edges)])

    @cached_property
    def lengths(self) -> Floats:
        """Each site's share of the length, which lumps the border's mass as the cells' is."""
        from femepi._fem import forms

        by_corner = forms.outflow.elemental(self._basis, q=1.0).tolocal()
        by_corner[by_corner < 1e-6 * by_corner.max(axis=1, keepdims=True)] = 0
        sites = self.space.cell_sites()[self._basis.tind]
        return 1.0 * np.bincount(sites.ravel(), by_corner.ravel(), len(self.space.sites.node))

    @cached_property
    def nodes(self) -> Bools:
        return np.bincount(self.space.sites.node, self.lengths) > 0

    def matrix(self, form: Bilinear) -> sparse.csr_array:
        """A user's bilinear form, integrated along these facets."""
        on = self.space.nodes if isinstance(form, Assembled) else self._basis
        matrix = self.space.reordered(form.assemble(on))
        _require_finite(matrix.data)
        return matrix

    def outflows(self, form: "LinearForm") -> Floats:
        """A user's linear form as an outflow at the nodes, in the domain's order."""
        space, totals = self.space, form.assemble(self._basis)
        _require_finite(totals)
        lengths = np.bincount(space.sites.node, self.lengths)[space.rank]
        if abs(totals[lengths == 0]).max(initial=0) > 1e-6 * abs(totals).max():
            raise InputError(
                "a linear form on a border cannot use the gradient of v. Use v itself."
            )
        return totals / np.where(lengths > 0, lengths, np.inf)

    @cached_property
    def _basis(self) -> "FacetBasis":
        import skfem

        assert self.space.domain is not None
        mesh, element = self.space.domain.mesh, skfem.ElementTriP1()
        return skfem.FacetBasis(mesh, element, facets=self.facets, intorder=FORM_ORDER)


def is_linear(form: object) -> bool:
    if not hasattr(form, "assemble"):
        return False
    import skfem

    return isinstance(form, skfem.LinearForm)


def _require_finite(values: Floats) -> None:
    if not np.isfinite(values).all():
        raise InputError("the form is not finite everywhere. Check its coefficients.")
