"""Warnings about a study's groups: lopsided contacts, and residents counted many times."""

import numpy as np
import sympy

from femepi._base.errors import warn
from femepi._model.operators import Mix
from femepi._simulation.groups.contacts import check_reciprocal
from femepi._simulation.problem import Problem


def check_groups(problem: Problem) -> None:
    if problem.groups.count > 1:
        _check_contacts(problem)
        _check_residents(problem)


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
    for name in problem.model.parameters:
        if (key := f"matrix parameters.{name}") in of_shares and f"{key} 0" not in matrices:
            check_reciprocal(name, matrices[key], people)


def _check_residents(problem: Problem) -> None:
    domain, count = problem.space.domain, problem.groups.count
    if domain is None or domain.population is None or problem.values.by_group.residents is not None:
        return
    census = domain.sites.mass @ domain.population
    if np.allclose(problem.people_by_group() @ problem.space.mass, census, rtol=0.1):
        warn(
            f"each of the {count} groups starts with all {census:,.0f} residents, as nothing says "
            "how they divide. Give groups.population a share for each group, or a census by "
            "group; population is then each group's own."
        )
