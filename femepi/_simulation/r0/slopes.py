"""The slopes of rates at a disease-free state, through operators and between groups.

A column is a compartment in a group, in the order of a state. Vectors are (columns, nodes).
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import sympy
from scipy import sparse

from femepi._base import memory
from femepi._base.arrays import Floats
from femepi._fem.space import Space
from femepi._model.operators import Mix, Total
from femepi._model.scope import Scope, Value
from femepi._simulation.movement.links import Links
from femepi._simulation.r0.linearised import Coupling, product


@dataclass
class Slopes:
    """A matrix to which the slopes of expressions are added, one block of groups at a time.

    `entries` hold the response at each node to a change that is the same everywhere. That is the
    whole matrix unless an operator acts at a distance.
    """

    scope: Scope
    space: Space
    names: Sequence[str]
    groups: int
    known: Mapping[str, Value]
    entries: dict[tuple[int, int], Floats] = field(default_factory=dict)
    _distant: list[tuple[int, int, float, Callable]] = field(default_factory=list)
    _lumped: dict[tuple[int, int], Floats] = field(default_factory=dict)

    def add(self, row: str, column: str, expression: sympy.Expr, sign: float = 1.0) -> list[Floats]:
        """Add the expression's slope in one compartment to another's row. Returns what is not 0."""
        count, groups, sites = len(self.names), self.groups, self.space.sites
        i, j = self.names.index(row), self.names.index(column)
        change = self.scope.linearised(expression, column, self.known)
        kinds = {type(node) for node in self.scope.operators([expression])}
        mixed = groups > 1 and bool(kinds & {Mix, Total})
        if mixed:
            need = 8 * groups**2 * self.space.nodes
            memory.require(need, f"R0 for {groups} groups", "Raise domain.size.")
        found = {}
        for g, unit in enumerate(np.eye(groups)[:, :, None] if mixed else [1.0]):
            response = np.broadcast_to(change(unit), (groups, len(sites.node)))
            for h in np.flatnonzero(response.any(axis=1)).tolist():
                key = (h * count + i, (g if mixed else h) * count + j)
                found[key] = sign * sites.to_nodes(response[h])
        stores = [self.entries]
        if found and self.space.domain and kinds - {Mix, Total}:
            self._distant.append((i, j, sign, change))
            stores.append(self._lumped)
        for store in stores:
            store |= {key: store.get(key, 0) + values for key, values in found.items()}
        return list(found.values())

    @property
    def remainder(self) -> Callable[[Floats], Floats] | None:
        """What the product with a vector has beyond that of `entries`, if anything."""
        return self._remainder if self._distant else None

    def _remainder(self, state: Floats) -> Floats:
        count, sites = len(self.names), self.space.sites
        result = -product(self._lumped, state)
        for i, j, sign, change in self._distant:
            given = state[j::count, sites.node]
            response = np.broadcast_to(change(given if self.groups > 1 else given[0]), given.shape)
            result[i::count] += [sign * sites.to_nodes(values) for values in response]
        return result


def travel_matrix(links: Links, scale: Value, moving: Sequence[bool], groups: int) -> Coupling:
    """Travel for the compartments that are `moving`, with this scale at the sites."""
    space, inside = links.space, links.region_of_site >= 0
    region, node = links.region_of_site[inside], space.sites.node[inside]
    weight, shape = space.sites.weight[inside], (len(links.regions), space.nodes)
    scales = np.broadcast_to(scale, (groups, len(inside)))
    settling = weight * links.homes[inside] / space.mass[node]

    def widened(matrix: sparse.sparray, chosen: Floats) -> sparse.csr_array:
        columns = sparse.coo_array(np.diag(np.kron(chosen, moving)))
        return sparse.csr_array(sparse.kron(sparse.csr_array(matrix), columns, format="csr"))

    local, gather = [], []
    for own, chosen in zip(scales, np.eye(groups), strict=True):
        leaving = sparse.diags_array(space.sites.to_nodes(own * links.leaving))
        local.append(widened(-leaving, chosen))
        gather.append(
            widened(sparse.csr_array((weight * own[inside], (region, node)), shape), chosen)
        )
    return Coupling(
        sum(local[1:], local[0]),
        widened(sparse.csr_array((settling, (node, region)), shape[::-1]), np.ones(groups)),
        sum(gather[1:], gather[0]),
        links.journeys.T * links.per_resident,
    )
