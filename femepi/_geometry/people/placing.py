"""Laying counts of people, by region or at points, on a mesh with their totals exact."""

from collections.abc import Iterable, Mapping

import numpy as np
import scipy
import shapely
from scipy.sparse import csr_array

from femepi._base.arrays import Bools, Floats, Ints
from femepi._base.errors import InputError, warn
from femepi._geometry.meshes.sampling import containing_cells
from femepi._geometry.meshes.terrain import Terrain, span_of
from femepi._geometry.meshes.totals import with_totals, zone_weights
from femepi._geometry.people.spreading import natural_widths, spread

_DEFAULT_RADIUS = 10.0  # km
_WIDTHS_IN_RADIUS = 3
_STEEPEST_BORDER = 1.5  # the ratio of the densities that two districts may bring to one node


def residents(domain: Terrain) -> Floats:
    """The density that counts are laid in proportion to."""
    return np.ones(len(domain.points)) if domain.population is None else domain.population


def default_radius(domain: Terrain) -> float:
    return min(_DEFAULT_RADIUS, float(np.sqrt(domain.area)) / 20)


def by_region(domain: Terrain, counts: Mapping[str, float], rest: float = 0) -> Floats:
    """A density with these totals by region, and `rest` on the land that is in no district.

    Counts in regions that overlap add up.
    """
    sites = domain.sites
    covers = [*(sites.membership[name] for name in counts), sites.outside(domain.districts)]
    totals = np.array([*counts.values(), rest], float)
    return _in_zones(domain, np.array(covers)[totals > 0], totals[totals > 0])


def overlapping(domain: Terrain, names: Iterable[str]) -> list[str]:
    """Those of these regions that share land with another of them."""
    covers = {name: domain.sites.membership[name] for name in names}
    shared = np.sum(list(covers.values()), axis=0) > 1
    return [name for name, cover in covers.items() if (cover & shared).any()]


def _in_zones(domain: Terrain, covers: Bools, counts: Floats) -> Floats:
    sites, mass = domain.sites, domain.sites.mass
    if not len(counts):
        return np.zeros(len(mass))
    cover = covers.sum(axis=0)
    if cover.max() > 1:
        return np.sum([_in_zones(domain, covers[[k]], counts[[k]]) for k in range(len(counts))], 0)
    # People on a node that is shared with uncounted land would be partly outside their region.
    allowed = np.bincount(sites.node, cover[sites.zone] == 0) == 0
    living, weights = residents(domain), csr_array(covers.astype(float)) @ zone_weights(sites)
    people = np.zeros(len(mass))
    for index, count in enumerate(counts):
        row = weights[[index]]
        nodes, lived = row.indices, row.data * living[row.indices]
        share = next(s for s in (lived * allowed[nodes], lived, row.data) if s.any())
        people[nodes] += count * share / share.sum()
    return _fitted(people, mass, weights, counts)


def from_points(
    domain: Terrain,
    places: Floats,
    swapped: Floats,
    counts: Floats,
    radius: float | None,
    stated: Ints,
    even_share: float,
    label: str,
) -> Floats:
    """People spread round points. `swapped` is where they would be with x and y exchanged.

    `stated` is the district that the table gives each point, or -1.
    """
    cell, inside = _cells_near(domain, places)
    strictly = inside.mean()
    if strictly < 0.5 and _cells_near(domain, swapped)[1].mean() > max(0.5, 2 * strictly):
        raise InputError(
            "most points are outside the domain, and would be inside with their two coordinates "
            "exchanged. Longitude and latitude, or x and y, seem to be swapped."
        )
    district = _cell_districts(domain)[cell]
    if (drawn := _as_drawn(domain, places)) is not None:
        # The mesh simplifies borders, and would hand a town near one to its neighbour.
        inside = drawn >= 0
        district = np.where(inside, drawn, district)
    kept = cell >= 0
    if _carries_on(domain, places, kept, inside):
        kept &= inside | (stated >= 0)
    trusted = (stated >= 0) & (~inside | (stated[kept] >= 0).all())
    district = np.where(trusted, stated, district)
    kept = _reported(domain, counts, kept, label)
    if moved := counts[kept & ~inside].sum():
        warn(f"{label}: {moved:,.0f} people lie just outside the domain, and were moved into it.")
    places, fallback = places[kept], default_radius(domain) / _WIDTHS_IN_RADIUS
    if radius is None and domain.population is None:
        widths = natural_widths(places, fallback)
    else:
        widths = np.full(len(places), radius / _WIDTHS_IN_RADIUS if radius else fallback)
    return in_districts(domain, places, counts[kept], widths, district[kept], even_share)


def _as_drawn(domain: Terrain, places: Floats) -> Ints | None:
    """Each point's district on the map itself, where that is at hand; -1 for a point off it."""
    features = [place for place in domain.places if place.shape is not None]
    if not features:
        return None
    number = {name: k for k, name in enumerate(domain.districts)}
    meshed = [f for f in features if f.district in number or f.district is None]
    # Where features overlap the smaller one, such as a city within its province, holds the point.
    meshed.sort(key=lambda feature: -shapely.area(feature.shape))
    tree, district = shapely.STRtree(shapely.points(places)), np.full(len(places), -1)
    rest = len(number) if domain.sites.outside(domain.districts).any() else -1
    for feature in meshed:
        district[tree.query(feature.shape, "intersects")] = number.get(feature.district or "", rest)
    return district


def _carries_on(domain: Terrain, places: Floats, near: Bools, inside: Bools) -> bool:
    """Whether points just outside are the neighbours', and not on a coast that is drawn roughly."""
    if not (far := ~near & ~inside).any():
        return False
    distance = scipy.spatial.KDTree(domain.points).query(places[far])[0]
    next_band = (distance <= 3 * _slack(domain)).sum()
    return bool(next_band > (near & ~inside).sum() / 2 or far.sum() > max(2, near.sum() / 5))


def from_samples(
    domain: Terrain, places: Floats, counts: Floats, beyond: float, even_share: float, label: str
) -> Floats:
    """People at points finer than the mesh, such as pixels. `beyond` more lie far outside."""
    cell, inside = _cells_near(domain, places)
    # Data cut to the true coast overhangs the simplified one a little, and belongs inside.
    # Data that carries on beyond the border does not.
    near = (cell >= 0) & ~inside
    carries_on = (cell < 0).sum() > near.sum() / 2
    kept = _reported(domain, counts, inside if carries_on else cell >= 0, label, beyond)
    district = _cell_districts(domain)[cell[kept]]
    widths = np.zeros(kept.sum())
    return in_districts(domain, places[kept], counts[kept], widths, district, even_share)


def in_districts(
    domain: Terrain,
    places: Floats,
    counts: Floats,
    widths: Floats,
    district: Ints,
    even_share: float,
) -> Floats:
    """People spread round points, each within its district; the number after the last is the rest.

    `even_share` of each district's people is laid evenly over it.
    """
    sites, living = domain.sites, residents(domain)
    zone_district = np.zeros(sites.zones, np.int64)
    zone_district[sites.cell_zone] = _cell_districts(domain)
    shape = (len(domain.districts) + 1, sites.zones)
    covers = csr_array((np.ones(sites.zones), (zone_district, np.arange(sites.zones))), shape=shape)
    weights = covers @ zone_weights(sites)
    totals = np.bincount(district, counts, minlength=shape[0]).astype(float)
    empty = weights.T @ (totals == 0) > 0
    laid = []
    for index in np.flatnonzero(totals):
        row, own = weights[[index]], (district == index) & (counts > 0)
        # A node shared with an empty district would put people there.
        usable = np.ones(row.nnz, bool) if empty[row.indices].all() else ~empty[row.indices]
        nodes = row.indices[usable]
        room = row.data[usable] * living[nodes]
        near = spread(domain.points[nodes], room, places[own], counts[own], widths[own])
        even = totals[index] * room / room.sum()
        laid.append((nodes, room, (1 - even_share) * near + even_share * even))
    people = _joined(domain.points, laid)
    return _fitted(people, sites.mass, weights[np.flatnonzero(totals)], totals[totals > 0])


def _joined(points: Floats, laid: list[tuple[Ints, Floats, Floats]]) -> Floats:
    """The people at each node, from each district's nodes, their room and their people.

    A border node has one density for both sides, so a city on it would spill into the country
    next door, and mending the totals would move people far. The excess steps back inside instead.
    """
    thinnest, sides = np.full(len(points), np.inf), np.zeros(len(points), np.int32)
    for nodes, room, people in laid:
        thinnest[nodes] = np.minimum(thinnest[nodes], people / room)
        sides[nodes] += 1
    joined = np.zeros(len(points))
    for nodes, room, people in laid:
        inner = sides[nodes] == 1
        most = np.where(inner | ~inner.any(), np.inf, _STEEPEST_BORDER * thinnest[nodes] * room)
        joined[nodes] += np.minimum(people, most)
        if (over := people > most).any():
            inside, border, excess = nodes[inner], nodes[over], (people - most)[over]
            joined[inside] += spread(
                points[inside], room[inner], points[border], excess, 0 * excess
            )
    return joined


def _fitted(people: Floats, mass: Floats, weights: csr_array, totals: Floats) -> Floats:
    if not len(totals):
        return people
    density = with_totals(people / mass, mass, weights, totals)
    missed = abs(weights @ density / totals - 1).max()
    if missed < 1e-9 and abs(mass @ density / totals.sum() - 1) < 1e-12:
        return density
    warn(
        "the mesh is too coarse to keep each count inside its own region, so some people lie "
        "just across a border. The overall total is exact. Use a smaller size."
    )
    return people / mass


def _cell_districts(domain: Terrain) -> Ints:
    district = np.full(len(domain.cells), len(domain.districts))
    for index, name in enumerate(domain.districts):
        district[domain.regions[name]] = index
    return district


def _cells_near(domain: Terrain, places: Floats) -> tuple[Ints, Bools]:
    """The cell at each place, or one beside it, or -1; and whether the place is really inside."""
    cell = containing_cells(domain.points, domain.cells, places)
    inside = cell >= 0
    if not inside.all():
        node_cell = np.empty(len(domain.points), np.int64)
        node_cell[domain.cells] = np.arange(len(domain.cells))[:, None]
        distance, node = scipy.spatial.KDTree(domain.points).query(places[~inside])
        cell[~inside] = np.where(distance <= _slack(domain), node_cell[node], -1)
    return cell, inside


def _slack(domain: Terrain) -> float:
    """A true coast lies within about an edge of the simplified one, and maps differ by km."""
    return domain.size if domain.projection is None else max(domain.size, 3.0)


def _reported(domain: Terrain, counts: Floats, kept: Bools, label: str, beyond: float = 0) -> Bools:
    lost, everyone = counts[~kept].sum() + beyond, counts.sum() + beyond
    if lost and not counts[kept].any():
        raise InputError(
            f"all {lost:,.0f} people are outside the domain. Check the coordinates, and set crs "
            f"or units if they are not degrees or km. {span_of(domain)}"
        )
    if lost:
        warn(
            f"{label}: {lost:,.0f} people ({100 * lost / everyone:.3g}%) are outside the "
            "domain, and were left out."
        )
    return kept
