"""Holding R0 to its meaning: above 1 if and only if a small outbreak grows."""

from collections.abc import Sequence

import numpy as np

from femepi._base.errors import InputError
from femepi._model.infection import reachable
from femepi._simulation.r0.linearised import Entries
from femepi._simulation.r0.next_generation import NextGeneration

_MOST_ENTRIES = 200_000  # of the small matrices whose eigenvalues are found
_MARGIN = 1e-7


def check_threshold(operator: NextGeneration, jacobian: Entries, names: Sequence[str]) -> None:
    """Raise unless R0 and the growth rate of the linearised system, `jacobian`, agree.

    Where that system is F - V, with no negative birth or transfer, they agree by the theorem that
    defines R0, with any movement. Otherwise they are compared node by node.
    """
    feeds = [(names[column], names[row]) for row, column in jacobian]
    active = [names[k] for k in operator.active]
    # What infection never reaches, or never comes back from, has no part in an outbreak's growth.
    seeds = {*active, *(names[row] for row, _ in operator.births)}
    looped = reachable(seeds, feeds) & reachable(active, [(b, a) for a, b in feeds])
    kept = [k for k, name in enumerate(names) if name in looped]
    regular = looped <= set(active) and all(v.min() >= 0 for v in operator.births.values())
    regular &= all(v.max() <= 0 for (i, j), v in operator.transitions.items() if i != j)
    if not kept or (regular and (operator.space.domain or _is_split(operator, jacobian, kept))):
        return
    nodes = np.flatnonzero(operator.people > 0)
    nodes = nodes[:: 1 + len(nodes) * len(kept) ** 2 // _MOST_ENTRIES]
    matrices = np.zeros((len(nodes), len(kept), len(kept)))
    for (row, column), values in jacobian.items():
        if row in kept and column in kept:
            matrices[:, kept.index(row), kept.index(column)] = values[nodes]
    growth, radii = np.linalg.eigvals(matrices).real.max(axis=1), operator.radii(nodes)
    clear = np.abs(growth) > _MARGIN * np.abs(matrices).max(axis=(1, 2))
    wrong = clear & (np.abs(radii - 1) > _MARGIN) & ((growth > 0) != (radii > 1))
    for k in np.flatnonzero(wrong)[:1]:
        missing = ", ".join(name for name in names if name in looped and name not in active)
        remedy = f"Add {missing} to model.infected." if missing else "Check model.infected."
        raise InputError(
            f"R0 is not given, as it would be {'below' if growth[k] > 0 else 'above'} 1 where a "
            f"small outbreak {'grows' if growth[k] > 0 else 'dies out'}, at the rate "
            f"{abs(growth[k]):.3g}. {remedy}"
        )


def _is_split(operator: NextGeneration, jacobian: Entries, kept: Sequence[int]) -> bool:
    """Whether the linearised system is F - V among these compartments."""
    matrices = (jacobian, operator.births, operator.transitions)
    for key in filter(set(kept).issuperset, set().union(*matrices)):
        whole, born, lost = (matrix.get(key, 0.0) for matrix in matrices)
        if not np.all(np.abs(whole - born + lost) <= 1e-12 * (np.abs(born) + np.abs(lost))):
            return False
    return True
