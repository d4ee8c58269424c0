"""What differs by group, and sums over the groups in which all else counts once."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np
import sympy

from femepi._base.arrays import Bools, Floats, Ints
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located
from femepi._base.names import shown
from femepi._model.flows import Flow
from femepi._model.functions import Pick
from femepi._model.groups import Groups
from femepi._model.operators import Mix, Total
from femepi._model.parse import names_in
from femepi._model.scope import Scope

NEXT = "next"  # in a flow's target, the group after the source's


class Grouping:
    """Rewrites a study's expressions for an engine that evaluates everything in every group.

    Args:
        own: The compartments and controls that each group has its own of.
        reached: For each control with one value for all, the groups that it reaches.
        common: The compartments that exist once. Every group holds the same copy.

    Attributes:
        data: The weights by group that the rewritten expressions use.
        routes: The matrices that lead flows to other groups.
    """

    def __init__(
        self,
        groups: Groups,
        scope: Scope,
        own: Collection[str],
        reached: Mapping[str, Bools],
        common: Collection[str],
    ) -> None:
        self._groups, self._scope, self._reached, self._common = groups, scope, reached, {*common}
        self._people = {*own} & scope.states
        self._own = {*own, *(name for name, value in scope.data.items() if np.ndim(value) == 2)}
        for name in scope.order if groups else ():
            if name not in reached and self.differs(scope.definitions[name]):
                self._own.add(name)
        self.data: dict[str, Floats] = {}
        self.routes: dict[str, Floats] = {}

    def differs(self, node: sympy.Expr) -> bool:
        """Whether it has anything of a group in it."""
        if node.is_Symbol:
            return node.name in self._own
        return not isinstance(node, Total) and (
            isinstance(node, Mix) or any(map(self.differs, node.args))
        )

    def summed(self, expression: sympy.Expr, labels: Unchecked = None, key: str = "") -> sympy.Expr:
        """What to add up over these groups, so that a term with nothing of them counts once."""
        chosen = self._groups.mask(labels, f"{key}.groups")
        with located(key):
            return self._summed(expression, chosen) if self._groups else expression

    def only(self, labels: Unchecked, key: str) -> sympy.Expr:
        """1 in these groups and 0 in the others."""
        return self._weight(1.0 * self._groups.mask(labels, f"{key}.groups"))

    def check_common(self, values: Mapping[str, sympy.Expr]) -> None:
        """These values, by their keys, are of compartments that exist once."""
        for key in (key for key, value in values.items() if self.differs(value)):
            raise InputError(
                f"{key} differs by group, but it is not people and so exists once. Give one value, "
                "such as total(population) for all residents."
            )

    def flow(self, flow: Flow) -> Flow:
        """With what it takes from each group's source, and what it brings to each one's target."""
        with located(f"flow {shown(flow.text)}"):
            if not self._groups:
                self._groups.mask(flow.source_group or flow.target_group, "it names a group")
                return flow
            return self._flow(flow)

    def _flow(self, flow: Flow) -> Flow:
        count, ends = self._groups.count, (flow.source, flow.target)
        for end, label in zip(ends, (flow.source_group, flow.target_group), strict=True):
            if label is not None and end in self._common:
                raise InputError(f"{end} is not people, so it has no groups. Remove [{label}].")
        acting, route = self._route(flow)
        gathers = route is not None and flow.source is None
        if not (gathers or self._common & {*ends}):
            rate = self._weight(1.0 * acting) * flow.rate
        elif self._common.issuperset(filter(None, ends)) and not self.differs(flow.rate):
            return flow
        else:
            rate = self._weight(1.0 * acting) * self._summed(flow.rate, acting)
        leaving, arriving = (Total(rate) if end in self._common else rate for end in ends)
        if route is not None:
            name = f"route to {flow.target_group}"
            self.routes[name] = 1.0 * (np.arange(count)[:, None] == route)
            arriving = Mix(sympy.Symbol(name), rate)
        return replace(flow, rate=rate, ends=(leaving, arriving))

    def _route(self, flow: Flow) -> tuple[Bools, Ints | None]:
        """The groups in which it acts, and the group to which it leads from each, if another."""
        groups = self._groups
        acting, each = groups.mask(flow.source_group, "its source"), np.arange(groups.count)
        if flow.target_group is None:
            return acting, None
        if flow.target_group == NEXT and NEXT not in groups.labels:
            route = each + 1
        else:
            route = np.full(groups.count, groups.index(flow.target_group))
        acting &= (route < groups.count) & ((route != each) | (flow.source != flow.target))
        if not acting.any() and flow.source_group is not None:
            raise InputError("it leads to no other group, and so moves nobody. Name another.")
        return acting, route

    def _summed(self, node: sympy.Expr, chosen: Bools) -> sympy.Expr:
        if node.is_Add:
            return sympy.Add(*(self._summed(term, chosen) for term in node.args))
        if not self.differs(node):
            return node * self._once(node, chosen)
        if node.is_Symbol and (written := self._scope.definitions.get(node.name)) is not None:
            return node if (found := self._summed(written, chosen)) == written else found
        inner = [part for part in node.args if self.differs(part)]
        # As in discount*(I + u**2). In (1 - efficacy)*u, the 1 belongs to each group.
        if node.is_Mul and len(inner) == 1 and self._joins_people_and_costs(inner[0]):
            return sympy.Mul(*(self._summed(p, chosen) if p in inner else p for p in node.args))
        chooses = isinstance(node, Pick) and node.args[0] not in inner
        if chooses and self._joins_people_and_costs(sympy.Add(*node.args[1:])):
            return Pick(node.args[0], *(self._summed(p, chosen) for p in node.args[1:]))
        return node

    def _joins_people_and_costs(self, node: sympy.Expr) -> bool:
        while node.is_Symbol and node.name in self._scope.definitions:
            node = self._scope.definitions[node.name]
        costs, reach = {*self._reached, *self._scope.states}, self._scope.reach
        terms = sympy.Add.make_args(node)
        return any(self.differs(t) and reach([t]) & self._people for t in terms) and any(
            not self.differs(t) and reach([t]) & costs for t in terms
        )

    def _once(self, term: sympy.Expr, chosen: Bools) -> sympy.Expr:
        """The weights that count it once. A control is zero in the groups that it misses."""
        outside = term.replace(lambda node: isinstance(node, Total), lambda _: sympy.Dummy())
        masks = [self._reached[name] for name in self._scope.reach([outside]) & {*self._reached}]
        among = np.all([chosen, *(mask for mask in masks if (mask & chosen).any())], axis=0)
        if not among.any():
            raise InputError(
                f"the term {shown(str(term))} joins controls that reach different groups, so it "
                "has no one value. Give each control a term of its own."
            )
        share = sympy.Rational(1, int(among.sum()))
        return share if np.array_equal(among, chosen) else share * self._weight(1.0 * among)

    def _weight(self, weights: Floats) -> sympy.Expr:
        if weights.all():
            return sympy.S.One
        name = "in groups " + ", ".join(np.array(self._groups.labels)[weights > 0])
        self.data[name] = weights[:, None]
        return sympy.Symbol(name)


def ageing_flows(people: Iterable[str], rate: sympy.Expr) -> list[Flow]:
    """For each compartment, the flow to the next group at this rate per head."""
    return [
        Flow(f"{name} -> {name}[{NEXT}]", name, name, rate * sympy.Symbol(name), None, NEXT)
        for name in people
    ]


def with_contacts(flow: Flow, contacts: sympy.Expr, scope: Scope) -> Flow:
    """An infection in which people meet other groups: `beta*S*I/N` becomes `beta*S*mix(C, I/N)`.

    The factors that hold any compartment but the source are those of the people met.
    """
    if any(isinstance(node, Mix | Total) for node in scope.operators([flow.rate])):
        raise InputError(
            f"flow {shown(flow.text)} already mixes the groups, and groups.contacts would do so "
            "again. Make the matrix a parameter, and use it in mix."
        )
    terms, others = [], scope.states - {flow.source}
    for term in sympy.Add.make_args(flow.rate):
        factors = sympy.Mul.make_args(term)
        met = sympy.Mul(*(factor for factor in factors if scope.reach([factor]) & others))
        if flow.source and met != 1 and sympy.Symbol(flow.source) not in factors:
            raise InputError(
                f"groups.contacts cannot tell who meets whom in flow {shown(flow.text)}. Write "
                f"it as {flow.source} times a rate, or use mix."
            )
        terms.append(term if met == 1 else term / met * Mix(contacts, met))
    return replace(flow, rate=sympy.Add(*terms))


def check_matrices(
    scope: Scope, matrices: Collection[str], uses: Iterable[tuple[str, sympy.Expr]]
) -> None:
    """A matrix may stand in `mix` and in other matrices. `uses` has each expression by its key."""

    def outside(expression: sympy.Expr) -> set[str]:
        return names_in(expression.replace(Mix, lambda _, operand: operand))

    found = set(matrices)
    for name in scope.order if found else ():
        found |= {name} if outside(scope.definitions[name]) & found else set()
    for key, expression in uses if found else ():
        for name in () if key.startswith("parameters.") else sorted(outside(expression) & found):
            raise InputError(
                f"{key}: {name} holds a matrix between groups, which only mix can use. Write "
                f"mix({name}, ...), as in mix({name}, I/N)."
            )
