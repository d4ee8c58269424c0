"""Warnings about a study's groups: lopsided contacts, and residents counted many times."""

import numpy as np
import sympy

from femepi._base.errors import warn
from femepi._base.names import shown
from femepi._model.operators import Mix, Total
from femepi._simulation.groups.contacts import check_reciprocal
from femepi._simulation.problem import Problem


def check_groups(problem: Problem) -> None:
    if problem.groups.count > 1:
        _check_contacts(problem)
        _check_residents(problem)
        _check_common(problem)


def _check_contacts(problem: Problem) -> None:
    """Only a matrix that mixes shares of a group, such as I/N, holds contacts."""
    scope, people = problem.scope, problem.people_by_group() @ problem.space.mass
    rates = [flow.rate for flow in problem.network.infections()]
    mixes = [node for node in scope.operators(rates) if isinstance(node, Mix)]
    of_shares = {
        name
        for node in mixes
        if any(power.exp.is_negative for power in node.operand.atoms(sympy.Pow))
        or "N" in scope.reach([node.operand])
        for name in scope.reach(node.args[:1])
    }
    matrices = problem.values.by_group.matrices
    for key in problem.values.by_group.loaded:
        if (name := f"matrix {key}") in of_shares or key == "groups.contacts":
            check_reciprocal(key, matrices[name], people)
    # Infection may also pass through what exists once, but ageing alone is no contact.
    written = scope.operators([flow.rate for flow in problem.network.flows])
    shared = scope.reach(rates) & {*problem.common}
    if rates and not (shared or any(isinstance(node, Mix | Total) for node in written)):
        warn(
            "no group infects another, as every flow holds within one group. Give "
            "groups.contacts a matrix, or write a rate such as beta*S*mix(contacts, I/N) or "
            "beta*S*total(I)/total(N)."
        )


def _check_residents(problem: Problem) -> None:
    domain, count = problem.space.domain, problem.groups.count
    if domain is None or domain.population is None:
        return
    census = domain.sites.mass @ domain.population
    people = problem.people_by_group() @ problem.space.mass
    if problem.values.by_group.residents is not None:
        follows = "population" in problem.start.reach(problem.initial.values())
        if follows and people.sum() < 0.75 * census:
            warn(
                f"the groups start with {people.sum():,.0f} of the {census:,.0f} residents. "
                "population is already each group's own, so it needs no share as a factor."
            )
    elif np.allclose(people, census, rtol=0.1):
        warn(
            f"each of the {count} groups starts with all {census:,.0f} residents, as nothing says "
            "how they divide. Give groups.population a share for each group, or a census by "
            "group; population is then each group's own."
        )


def _check_common(problem: Problem) -> None:
    """In `b*S*mosquitoes/N`, each group would take every bite, as N is its own people."""
    scope, common, people = problem.scope, {*problem.common}, {*problem.network.people}

    def by_own_people(factor: sympy.Expr) -> bool:
        divides = factor.is_Pow and factor.exp.is_negative and not scope.operators([factor])
        return bool(divides and scope.reach([factor]) & people)

    for flow in problem.network.flows if common else ():
        ends = {flow.source, flow.target} - {None}
        for term in sympy.Add.make_args(sympy.expand_mul(flow.rate)):
            factors = sympy.Mul.make_args(term)
            shared = ends <= common or not common.isdisjoint(map(str, factors))
            if shared and any(map(by_own_people, factors)):
                warn(
                    f"flow {shown(flow.text)} divides by one group's people, beside what exists "
                    f"once, so it counts about {problem.groups.count} times over. For everyone, "
                    "write total(N) in place of N."
                )
                break
