"""A study's flows and controls, for an engine that evaluates everything in every group."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import sympy

from femepi._fem.maps import Mixing
from femepi._model.network import Network
from femepi._model.scope import Scope
from femepi._simulation.declarations import Control
from femepi._simulation.groups.sums import Grouping, ageing_flows, check_matrices, with_contacts
from femepi._simulation.values import Values


class Split(Grouping):
    """In its `timed` controls, each one whose `fixed` value differs by group is by group."""

    def __init__(
        self,
        values: Values,
        scope: Scope,
        network: Network,
        timed: Mapping[str, Control],
        fixed: Mapping[str, sympy.Expr],
        common: Collection[str],
    ) -> None:
        groups, given, people = values.groups, values.by_group, network.people
        check_matrices(scope, given.matrices, values.uses)
        self.timed, self._model, self._network = dict(timed), values.study.model, network
        for name, value in fixed.items():
            if groups and Grouping(groups, scope, people, {}, ()).differs(value):
                self.timed[name] = replace(timed[name], by=groups.key)
        own = [*people, *(name for name, c in self.timed.items() if c.by)]
        shared = {name: groups.mask(c.groups) for name, c in self.timed.items() if not c.by}
        super().__init__(groups, scope, own, shared, common)
        flows, infections = list(network.flows), network.infections()
        if (contacts := given.contacts) is not None:
            flows = [with_contacts(f, contacts, scope) if f in infections else f for f in flows]
        if given.ageing is not None:
            flows += ageing_flows(people, given.ageing)
        self._flows = list(map(self.flow, flows))

    def finished(self) -> tuple[Network, Scope]:
        """The flows, and a scope that also has the weights of every sum taken so far."""
        if not self._groups:
            return self._network, self._scope
        network, scope = Network(self._model, self._flows), self._scope
        data = scope.data | self.data | {name: Mixing(m) for name, m in self.routes.items()}
        return network, Scope(scope.definitions | network.definitions(), data, scope.states)
