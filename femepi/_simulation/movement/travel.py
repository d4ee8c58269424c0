"""Travel between regions: how many people make each journey a day, and its operator."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from femepi._base import checks
from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError, located, warn
from femepi._base.names import match
from femepi._fem.movement import Coupling
from femepi._fem.space import Space
from femepi._geometry.meshes.matching import Matcher
from femepi._simulation.controls import Columns
from femepi._simulation.movement.journeys import JOURNEY_OPTIONS, read_journeys

_KEYS = ("table", "gravity", "decay", "scale", "regions", "compartments", *JOURNEY_OPTIONS)
_LOPSIDED = 0.1  # the share of journeys that may lack a return before the user is told


@dataclass(frozen=True)
class Travel:
    """`journeys[a, b]` people a day go from `regions[a]` to `regions[b]`.

    Travellers are drawn evenly from a region's people, and arrive where its residents live. As many
    arrive as leave, so the resident map stays at rest.
    """

    regions: tuple[str, ...]
    journeys: Floats
    compartments: tuple[str, ...]
    space: Space
    residents: Floats  # people at each site
    region_of_site: Ints  # -1 outside the regions

    def coupling(self, names: Sequence[str]) -> Coupling:
        """The operator on a state that holds the compartments `names`."""
        space, inside = self.space, self.region_of_site >= 0
        region, node = self.region_of_site[inside], space.sites.node[inside]
        people = np.maximum(np.bincount(region, self.residents[inside], len(self.regions)), 1e-300)
        rates = self.journeys / people[:, None]
        shape = (len(self.regions), space.nodes)
        gather = sparse.csr_array((space.sites.weight[inside], (region, node)), shape)
        settling = self.residents[inside] / people[region] / space.mass[node]
        spread = sparse.csr_array((settling, (node, region)), shape[::-1])
        local = sparse.diags_array(-(rates.sum(axis=1) @ gather) / space.mass)
        chosen = sparse.coo_array(np.diag(np.isin(names, self.compartments) * 1.0))

        def widened(matrix: Any) -> sparse.csr_array:
            return sparse.csr_array(sparse.kron(sparse.csr_array(matrix), chosen, format="csr"))

        return Coupling(*map(widened, (local, spread, gather, rates.T)))


def travel_of(
    spec: Any,
    space: Space,
    density: Floats,
    *,
    compartments: Sequence[str],
    mobile: Sequence[str],
    folder: Path,
) -> Travel:
    """The study's `[travel]` table, for residents of this nodal density."""
    spec = checks.table(spec, "travel", _KEYS)
    if ("table" in spec) == ("gravity" in spec):
        raise InputError(
            "travel needs exactly one of table, with the journeys between regions, and gravity, "
            "the share of people who go to another region each day."
        )
    kind, others = (
        ("table", ["decay", "regions"]) if "table" in spec else ("gravity", JOURNEY_OPTIONS)
    )
    for key in spec.keys() & others:
        raise InputError(f"travel.{key} has no meaning beside travel.{kind}. Remove it.")
    domain = space.domain
    if domain is None or len(domain.regions) < 2:
        raise InputError("travel needs a domain with two regions or more. Name some, or remove it.")
    listed = checks.texts(spec.get("compartments", mobile or compartments), "travel.compartments")
    with located("travel.compartments"):
        travelling = tuple(match(name, compartments, "compartment") for name in listed)
    residents = density[space.sites.node] * space.sites.weight
    if "table" in spec:
        regions, journeys = read_journeys(spec, Matcher.of(domain), folder)
        journeys = _balanced(journeys)
    else:
        names = checks.texts(spec.get("regions", domain.districts or [*domain.regions]), "regions")
        with located("travel.regions"):
            regions = tuple(dict.fromkeys(map(domain.region, names)))
    of_site = _region_of_site(space, regions)
    total = Columns(of_site).total
    people = total(residents)
    if "gravity" in spec:
        moments = [total(residents * x) for x in space.site_points.T]
        centres = np.transpose(moments) / np.maximum(people, 1e-300)[:, None]
        journeys = _gravity(spec, people, centres, total(space.sites.weight))
    journeys = journeys * _not_negative(spec, "scale", 1)
    for name, count, leaving in zip(regions, people, journeys.sum(axis=1), strict=True):
        if leaving > 0 >= count:
            raise InputError(f"travel: nobody lives in {name}. Remove its journeys.")
        if leaving > count:
            warn(
                f"travel: {leaving:,.0f} journeys a day leave {name}, where {count:,.0f} people "
                "live. If they are not daily figures, set travel.scale."
            )
    return Travel(regions, journeys, travelling, space, residents, of_site)


def _region_of_site(space: Space, regions: Sequence[str]) -> Ints:
    member = np.array([space.sites.membership[name] for name in regions])
    if len(regions) < 2:
        raise InputError("travel needs two regions or more. Name another.")
    if (shared := member.sum(axis=0) > 1).any():
        first, second = np.array(regions)[member[:, shared.argmax()]][:2]
        raise InputError(
            f"travel: the regions {first} and {second} overlap. Use regions that do not, in the "
            "table or in travel.regions."
        )
    return np.where(member.any(axis=0), member.argmax(axis=0), -1)[space.sites.zone]


def _gravity(spec: Mapping[str, Any], people: Floats, centres: Floats, areas: Floats) -> Floats:
    """Journeys in proportion to both populations, over a power of the distance between them."""
    distance = np.linalg.norm(centres[:, None] - centres, axis=2)
    # A city and the ring around it have one centre, yet their people are not at one place.
    radius = np.sqrt(areas / np.pi)
    distance = np.maximum(distance, np.minimum.outer(radius, radius))
    pull = np.outer(people, people) * (distance.min() / distance) ** _not_negative(spec, "decay", 2)
    np.fill_diagonal(pull, 0)
    return _not_negative(spec, "gravity", 0) * people.sum() * pull / (pull.sum() or 1)


def _balanced(journeys: Floats) -> Floats:
    """Journeys that leave every region's size alone. NaN marks a direction that is not given."""
    journeys = np.nan_to_num(np.where(np.isnan(journeys), journeys.T, journeys))
    np.fill_diagonal(journeys, 0)
    drift = np.abs(journeys.sum(axis=0) - journeys.sum(axis=1)).sum() / (journeys.sum() or 1)
    if drift <= 1e-14:
        return journeys
    if drift > 2 * _LOPSIDED:
        warn(
            f"travel: {drift / 2:.0%} of the journeys have no return. Both directions of each pair "
            "are given their mean, so that no region gains or loses residents."
        )
    return (journeys + journeys.T) / 2


def _not_negative(spec: Mapping[str, Any], key: str, default: float) -> float:
    if (value := checks.number(spec.get(key, default), f"travel.{key}")) < 0:
        raise InputError(f"travel.{key} must be zero or more, not {value:g}.")
    return value
