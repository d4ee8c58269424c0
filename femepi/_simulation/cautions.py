"""Warnings, before a run, of what had to be guessed and of what the mesh cannot hold."""

from collections.abc import Iterable

import numpy as np
import sympy

from femepi._base.errors import warn
from femepi._simulation.front import check_front
from femepi._simulation.groups.cautions import check_groups
from femepi._simulation.problem import Problem

_MOST_NAMES = 12
_MOST_MISPLACED = 0.02  # of a compartment's initial people
_AMONG_REGIONS = 0.75  # of those who cross a border


def check_study(problem: Problem) -> None:
    check_roles(problem)
    check_groups(problem)
    _check_borders(problem)
    check_front(problem)


def check_roles(problem: Problem) -> None:
    """Warn where the flows leave it open who is a person, or who is infected."""
    network, found = problem.network, problem.network.transmission
    used = problem.scope.reach([*network.rates(), problem.running, problem.final])
    in_n = network.default_n and "N" in used
    if not problem.model.people and len(found.populations) > 1 and (in_n or network.carriers):
        parts = "; ".join(map(listed, found.populations[:_MOST_NAMES]))
        counted = "N and the headline figures" if in_n else "the headline figures"
        first = next(
            (part for part in found.populations if set(part) & set(network.infected)),
            found.populations[0],
        )
        example = ", ".join(f'"{name}"' for name in first)
        warn(
            f"no flow joins these sets of compartments, so some may not be people: {parts}. "
            f"Vectors, pathogens and counters would distort {counted}. List the people in "
            f"model.people, as in people = [{example}]."
        )
    if not problem.model.infected:
        # What a control drives is an intervention, even if it follows prevalence.
        controls = {*problem.model.controls, *problem.timed}
        flows = [
            flow
            for flow in found.doubtful()
            if not _needs(flow.rate, controls) and flow.target in network.people
        ]
        if targets := dict.fromkeys(flow.target for flow in flows if flow.target):
            warn(
                f"the flows leave it open whether those who enter {listed(targets)} are infected. "
                f"The counts and R0 take only {listed(network.carriers)} as infected. List the "
                "infected compartments in model.infected."
            )


def listed(names: Iterable[str]) -> str:
    names = list(names)
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(names[:_MOST_NAMES]) + more


def _needs(rate: sympy.Expr, controls: set[str]) -> bool:
    """Whether the rate has a factor that is a control."""
    return any(factor.is_Symbol and factor.name in controls for factor in sympy.Mul.make_args(rate))


def _check_borders(problem: Problem) -> None:
    """A node has one value, so initial values by region are blended along the borders."""
    sites, domain = problem.space.sites, problem.space.domain
    if domain is None or sites.zones == 1:
        return
    known = problem.start.values(map(sympy.Symbol, problem.compartments), {})
    regions = np.array(list(sites.membership.values()))
    shares = {}
    for name in problem.compartments:
        density = np.atleast_2d(known[name]).sum(axis=0)
        given = sites.weight * density
        placed = sites.weight * sites.to_nodes(density)[sites.node]
        if given.sum() > 0:
            gain = np.bincount(sites.zone, placed - given) / given.sum()
            share = gain[regions[regions @ gain > 1e-9].any(axis=0)].clip(0).sum()
            # A seed drawn on unnamed land has no neighbour whose figures would take it in.
            shares[name] = share if share > _AMONG_REGIONS * gain.clip(0).sum() else 0.0
    name = max(shares, key=shares.__getitem__, default="")
    if name and shares[name] > _MOST_MISPLACED:
        warn(
            f"{shares[name]:.1%} of initial.{name} starts in a region next to the one it was "
            "given for, as nodes on a border are shared. Give a count, as in "
            f'{name} = {{ people = 100, region = "NAME" }}, which stays in its region, or use '
            f"domain.size = {domain.size * 0.01 / shares[name]:.2g} to bring it to about 1%."
        )
