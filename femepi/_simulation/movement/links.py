"""Who goes between regions, by a table or a gravity law: what travel and commuting share."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from femepi._base import checks, memory
from femepi._base.arrays import Floats, Ints
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located
from femepi._fem.maps import Exchange, PoolMatrix
from femepi._fem.space import Space
from femepi._geometry.meshes.matching import Matcher
from femepi._simulation.movement.journeys import JOURNEY_OPTIONS, read_journeys

LINK_KEYS = ("table", "gravity", "decay", "regions", *JOURNEY_OPTIONS)
# From this many regions, a gravity law keeps seven digits, which halves the time of its products.
_ROUNDED_FROM = 200


@dataclass(frozen=True, eq=False)
class Links:
    """`journeys[a, b]` people go from `regions[a]` to `regions[b]`."""

    regions: tuple[str, ...]
    journeys: Floats
    space: Space
    density: Floats  # of the residents, at the sites
    region_of_zone: Ints  # -1 outside the regions

    @cached_property
    def region_of_site(self) -> Ints:
        return self.region_of_zone[self.space.sites.zone]

    @cached_property
    def people(self) -> Floats:
        return self.integral(self.density)

    @cached_property
    def per_resident(self) -> Floats:
        return np.divide(1, self.people, out=np.zeros(len(self.people)), where=self.people > 0)

    @cached_property
    def leaving(self) -> Floats:
        """At each site, the journeys from its region for each resident."""
        return self.at_sites(self.journeys.sum(axis=1) * self.per_resident)

    @cached_property
    def homes(self) -> Floats:
        """The residents' density, scaled to integrate to 1 over each region."""
        return self.density * self.at_sites(self.per_resident)

    def arrivals(self) -> Exchange:
        """From a density of people, the number of them who reach each region."""
        zones = self.region_of_zone
        return Exchange(self.space, zones, self._matrix, before=self.per_resident, turned=True)

    def visits(self) -> Exchange:
        """The transpose of `arrivals`."""
        return Exchange(self.space, self.region_of_zone, self._matrix, after=self.per_resident)

    def integral(self, values: Floats | float) -> Floats:
        weighted = self.space.sites.weight * values
        totals = np.bincount(self.region_of_site + 1, weighted, len(self.regions) + 1)
        return totals[1:].astype(float)

    def at_sites(self, by_region: Floats) -> Floats:
        return np.append(by_region, 0.0)[self.region_of_site]

    @cached_property
    def _matrix(self) -> PoolMatrix:
        return PoolMatrix(self.journeys)


def links_of(
    spec: Mapping[str, Unchecked], section: str, space: Space, density: Floats, folder: Path
) -> Links:
    """The study's table of this name, for residents of this nodal density.

    NaN marks a pair that its table does not give.
    """
    if ("table" in spec) == ("gravity" in spec):
        raise InputError(
            f"{section} needs exactly one of table, with the journeys between regions, and "
            "gravity, the share of people who go to another region each day."
        )
    kind, others = (
        ("table", ["decay", "regions"]) if "table" in spec else ("gravity", JOURNEY_OPTIONS)
    )
    for key in spec.keys() & others:
        raise InputError(f"{section}.{key} has no meaning beside {section}.{kind}. Remove it.")
    domain, density = space.domain, density[space.sites.node]
    if domain is None or len(domain.regions) < 2:
        raise InputError(
            f"{section} needs a domain with two regions or more. Name some, or remove it."
        )
    if "table" in spec:
        regions, journeys = read_journeys(spec, Matcher.of(domain), folder, section)
        return Links(regions, journeys, space, density, _region_of_zone(space, regions, section))
    names = checks.texts(spec.get("regions", domain.districts or [*domain.regions]), "regions")
    with located(f"{section}.regions"):
        regions = tuple(dict.fromkeys(map(domain.region, names)))
    memory.require(
        40 * len(regions) ** 2,
        f"{section} among {len(regions):,} regions",
        f"Name fewer in {section}.regions, or give a table of the main links.",
    )
    empty = Links(regions, np.empty(0), space, density, _region_of_zone(space, regions, section))
    share, decay = (not_negative(spec, section, *given) for given in (("gravity", 0), ("decay", 2)))
    return replace(empty, journeys=_gravity(empty, share, decay))


def not_negative(spec: Mapping[str, Unchecked], section: str, key: str, default: float) -> float:
    if (value := checks.number(spec.get(key, default), f"{section}.{key}")) < 0:
        raise InputError(f"{section}.{key} must be zero or more, not {value:g}.")
    return value


def _region_of_zone(space: Space, regions: Sequence[str], section: str) -> Ints:
    member = np.array([space.sites.membership[name] for name in regions])
    if len(regions) < 2:
        raise InputError(f"{section} needs two regions or more. Name another.")
    if (shared := member.sum(axis=0) > 1).any():
        first, second = np.array(regions)[member[:, shared.argmax()]][:2]
        raise InputError(
            f"{section}: the regions {first} and {second} overlap. Use regions that do not, in the "
            f"table or in {section}.regions."
        )
    return np.where(member.any(axis=0), member.argmax(axis=0), -1)


def _gravity(links: Links, share: float, decay: float) -> Floats:
    """Journeys in proportion to both populations, over a power of the distance between them."""
    people = links.people
    x, y = (links.integral(links.homes * axis) for axis in links.space.site_points.T)
    # A city and the ring around it have one centre, yet their people are not at one place.
    radius = np.sqrt(links.integral(1.0) / np.pi)
    distance = np.maximum(
        np.hypot(x[:, None] - x, y[:, None] - y), np.minimum.outer(radius, radius)
    )
    pull = np.outer(people, people) * (distance.min() / distance) ** decay
    np.fill_diagonal(pull, 0)
    journeys = share * people.sum() * pull / (pull.sum() or 1)
    return journeys.astype(np.float32).astype(float) if len(people) >= _ROUNDED_FROM else journeys
