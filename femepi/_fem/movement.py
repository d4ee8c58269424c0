"""Movement within the mesh, which steps treat implicitly."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femepi._base.arrays import Bools, Floats
from femepi._fem.space import Space

_VAST = 1e18


@dataclass(frozen=True)
class Movement:
    """M dy/dt = -K (y / density), with K = diag(leak + column sums of flux) - flux.

    No entry of `flux` is negative, so an implicit step cannot make a value negative. A border holds
    the values at the `fixed` nodes. A `wide` flux joins nodes that the mesh does not.
    """

    compartments: tuple[int, ...]
    flux: sparse.csr_array
    leak: Floats | float = 0.0
    density: Floats | float = 1.0
    symmetric: bool = True
    fixed: Bools | None = None
    wide: bool = False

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
        return cls.among(compartments, flux, residents)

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
        return cls.among(compartments, change, residents)

    @classmethod
    def among(
        cls, compartments: tuple[int, ...], flux: sparse.csr_array, residents: Floats | None
    ) -> "Movement":
        """These rates, for a share of the residents if there are any."""
        if residents is None:
            return cls(compartments, flux)
        # The harmonic mean on an edge closes it to empty land, and bounds the rate of leaving.
        a, b = (residents[end] for end in flux.tocoo().coords)
        flux.data *= 2 * a * b / np.maximum(a + b, 1e-300)
        return cls(compartments, flux, density=np.where(residents > 0, residents, 1.0))

    def reservoirs(self, mass: Floats, time: float) -> Floats:
        """Mass to add at the fixed nodes, so large that a solve over `time` leaves them alone."""
        if self.fixed is None:
            return np.zeros(len(mass))
        exchange = self.flux.sum(axis=0) + self.flux.sum(axis=1) + np.abs(self.leak)
        return _VAST * self.fixed * (mass + time * exchange / self.density)

    def absorbing(self, mass: Floats) -> "Movement":
        """The movement of small changes, which vanish at the fixed nodes."""
        if self.fixed is None:
            return self
        return replace(self, leak=self.leak + self.reservoirs(mass, 1) * self.density, fixed=None)

    def rate(self, mass: Floats, width: int) -> sparse.csr_array:
        """The matrix that gives dy/dt from a flat, node-major state of `width` compartments."""
        outflow = sparse.diags_array(self.flux.sum(axis=0) + self.leak)
        per_resident = sparse.diags_array(np.ones(len(mass)) / self.density)
        free = 1.0 if self.fixed is None else ~self.fixed
        nodal = sparse.diags_array(free / mass) @ (self.flux - outflow) @ per_resident
        chosen = sparse.coo_array(np.diag(np.isin(np.arange(width), self.compartments) * 1.0))
        return sparse.kron(nodal, chosen, format="csr")


class Fixed(NamedTuple):
    """Where borders hold values, which the program gives there in place of rates."""

    places: Bools  # (nodes, compartments)
    all_zero: bool


def _off_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:
    rest = matrix.copy()
    rows = np.repeat(np.arange(rest.shape[0], dtype=rest.indices.dtype), np.diff(rest.indptr))
    rest.data[rest.indices == rows] = 0
    rest.eliminate_zeros()
    return rest
