"""Movement operators: implicit diffusion within the mesh, and explicit travel across it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from femepi._base.arrays import Floats
from femepi._base.errors import InputError, warn
from femepi._fem.space import FORM_ORDER, Space


@dataclass(frozen=True)
class Movement:
    """M dy/dt = -K (y / density), with K = diag(leak + column sums of flux) - flux.

    No entry of `flux` is negative, so an implicit step cannot make a value negative.
    """

    compartments: tuple[int, ...]
    flux: sparse.csr_array
    leak: Floats | float = 0.0
    density: Floats | float = 1.0
    symmetric: bool = True

    @classmethod
    def diffusion(
        cls,
        space: Space,
        compartments: tuple[int, ...],
        coefficient: float | Floats,
        residents: Floats | None,
    ) -> "Movement":
        """∇·(d ∇y), or ∇·(d ρ ∇(y/ρ)) for a resident density ρ.

        Positive stiffness entries, which come from obtuse cells, move to the diagonal.
        """
        flux = _off_diagonal(-space.stiffness(coefficient))
        flux.data = np.maximum(flux.data, 0)
        return cls._among(compartments, flux, residents)

    @classmethod
    def diffusion_slope(
        cls,
        space: Space,
        compartments: tuple[int, ...],
        coefficient: float | Floats,
        slope: float | Floats,
        residents: Floats | None,
    ) -> "Movement":
        """The derivative of `diffusion` when its coefficient changes at the rate `slope`."""
        change = _off_diagonal(-space.stiffness(slope))
        now = -space.stiffness(coefficient)[change.tocoo().coords]
        change.data *= (now > 0) | ((now == 0) & (change.data > 0))
        return cls._among(compartments, change, residents)

    @classmethod
    def of_form(cls, space: Space, compartments: tuple[int, ...], form: Any) -> "Movement":
        """A user's bilinear form, with the least added diffusion that keeps values non-negative."""
        matrix = space.assemble(form, order=FORM_ORDER)
        if not np.isfinite(matrix.data).all():
            raise InputError("the bilinear form is not finite everywhere. Check its coefficients.")
        entries = _off_diagonal(matrix)
        added = entries.maximum(entries.T).maximum(0)
        flux = sparse.csr_array(added - entries)
        if added.sum() > 0.02 * flux.sum() > 0:
            warn(
                f"the bilinear form needed {added.sum() / flux.sum():.0%} more diffusion to keep "
                "values non-negative. A finer mesh lessens this for transport, and cells "
                "stretched along the fast direction lessen it for anisotropy."
            )
        leak = matrix.sum(axis=0)
        leak[np.abs(leak) <= 1e-12 * abs(matrix).sum(axis=0)] = 0
        return cls(compartments, flux, leak, symmetric=(flux != flux.T).nnz == 0)

    @classmethod
    def _among(
        cls, compartments: tuple[int, ...], flux: sparse.csr_array, residents: Floats | None
    ) -> "Movement":
        if residents is None:
            return cls(compartments, flux)
        # The harmonic mean on an edge closes it to empty land, and bounds the rate of leaving.
        a, b = (residents[end] for end in flux.tocoo().coords)
        flux.data *= 2 * a * b / np.maximum(a + b, 1e-300)
        return cls(compartments, flux, density=np.where(residents > 0, residents, 1.0))

    def rate(self, mass: Floats, width: int) -> sparse.csr_array:
        """The matrix that gives dy/dt from a flat, node-major state of `width` compartments."""
        outflow = sparse.diags_array(self.flux.sum(axis=0) + self.leak)
        per_resident = sparse.diags_array(np.ones(len(mass)) / self.density)
        nodal = sparse.diags_array(1 / mass) @ (self.flux - outflow) @ per_resident
        chosen = sparse.coo_array(np.diag(np.isin(np.arange(width), self.compartments) * 1.0))
        return sparse.kron(nodal, chosen, format="csr")


@dataclass(frozen=True)
class Coupling:
    """An explicit linear term on the flat, node-major state: local @ y + spread @ mix @ gather @ y.

    `local` is diagonal. `gather` has a row for each of a few pools, such as a region's travellers.
    """

    local: sparse.csr_array
    spread: sparse.csr_array
    gather: sparse.csr_array
    mix: sparse.csr_array | None = None

    def transposed(self) -> "Coupling":
        mix = None if self.mix is None else self.mix.T.tocsr()
        return Coupling(self.local, self.gather.T.tocsr(), self.spread.T.tocsr(), mix)


def _off_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal()))
