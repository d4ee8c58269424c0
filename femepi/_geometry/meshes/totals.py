"""Making a nodal density hold given totals in regions that share their border nodes."""

from collections.abc import Iterable

import numpy as np
import scipy
from scipy.sparse import csr_array, diags_array, eye_array

from femepi._base.arrays import Floats
from femepi._geometry.meshes.sites import Sites

_MOST_STEPS = 100


def zone_weights(sites: Sites) -> csr_array:
    """The matrix that integrates a nodal density over each zone."""
    shape = (sites.zones, int(sites.node[-1]) + 1)
    return csr_array((sites.weight, (sites.zone, sites.node)), shape=shape)


def region_weights(sites: Sites, names: Iterable[str]) -> csr_array:
    """The matrix that integrates a nodal density over each named region."""
    covers = np.array([sites.membership[name] for name in names], float)
    return csr_array(covers.reshape(-1, sites.zones)) @ zone_weights(sites)


def with_totals(density: Floats, mass: Floats, weights: csr_array, totals: Floats) -> Floats:
    """The density nearest in relative entropy for which `weights @ density == totals`.

    Each region scales the nodes by a factor raised to its share of them, so that signs are kept.
    Where a coarse mesh admits no such density the result is the last Newton iterate.
    """
    wanted = (totals > 0) & (weights @ density > 0)
    if not wanted.any():
        return density
    weights, totals = weights[np.flatnonzero(wanted)], totals[wanted]
    shares = (weights @ diags_array(1 / mass)).T.tocsr()
    for _ in range(_MOST_STEPS):
        held = weights @ density
        if abs(held / totals - 1).max() < 2e-14:
            break
        jacobian = diags_array(1 / held) @ weights @ diags_array(density) @ shares
        # Newton on the logarithms takes a region without neighbours home in one step.
        step = scipy.sparse.linalg.spsolve(
            (jacobian + 1e-12 * eye_array(len(totals))).tocsc(), np.log(totals / held)
        )
        change = shares @ np.atleast_1d(step)
        largest = abs(change).max()
        density = density * np.exp(change / max(1, largest / 2))
        if largest < 1e-13:
            break
    return density
