"""The unknowns of a plan: which value each control takes at each site and step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from femepi._base import memory
from femepi._base.arrays import Bools, Floats, Ints
from femepi._base.errors import InputError
from femepi._fem.grid import Grid
from femepi._fem.space import Space
from femepi._fem.system import Addressing
from femepi._geometry.meshes.sites import Sites
from femepi._model.groups import Groups
from femepi._simulation.declarations import Control, regions_of

EVERYWHERE = "everywhere"


@dataclass(frozen=True, kw_only=True, eq=False)
class Schedule:
    """The values of one control: `values[k, j]` holds from `times[k]` to `times[k + 1]`.

    Column j is the region `regions[j]` or, for a control that varies in space, the surroundings
    of `points[j]`. A control by group has a last axis more: `values[k, j, g]` is for `groups[g]`.
    """

    times: Floats
    values: Floats
    regions: tuple[str, ...] = ()
    points: Floats | None = None
    groups: tuple[str, ...] = ()

    @property
    def varies(self) -> str:
        if self.points is not None:
            return "space-time"
        return "time" if self.regions == (EVERYWHERE,) else "region"


@dataclass(frozen=True)
class Columns:
    """How one control varies: each place has one column, or one for each of `groups`."""

    of_site: Ints  # -1 where the control is zero
    regions: tuple[str, ...] = ()  # empty when each site is a place
    groups: tuple[str, ...] = ()  # empty when one value serves all
    of_group: Ints = field(default_factory=lambda: np.zeros(1, int))  # -1 where it does not reach

    @classmethod
    def of(cls, control: Control, space: Space, groups: Groups) -> "Columns":
        reached = groups.mask(control.groups)
        labels = [label for label, own in zip(groups.labels, reached, strict=False) if own]
        of_group = np.where(reached, np.cumsum(reached) - 1 if control.by else 0, -1)
        places = cls._places(control, space)
        return replace(places, groups=tuple(labels if control.by else ()), of_group=of_group)

    @property
    def depth(self) -> int:
        """The columns of one place."""
        return len(self.groups) or 1

    @cached_property
    def width(self) -> int:
        return (int(self.of_site.max()) + 1) * self.depth

    @cached_property
    def index(self) -> Ints:
        """The column at each site or, if groups differ in it, in each group at each site."""
        if not self.of_group.any():
            return self.of_site
        of_group = self.of_group[:, None]
        inside = (of_group >= 0) & (self.of_site >= 0)
        return np.where(inside, self.of_site * self.depth + of_group, -1)

    @classmethod
    def _places(cls, control: Control, space: Space) -> "Columns":
        sites = space.sites
        if space.domain is None or control.varies == "time":
            inside = zones_in(space, regions_of(control))
            return cls(np.where(inside, 0, -1)[sites.zone], (EVERYWHERE,))
        if control.varies == "space-time":
            inside = zones_in(space, regions_of(control))[sites.zone]
            return cls(np.where(inside, np.cumsum(inside) - 1, -1))
        names = _region_of_zone(control, space)
        order = {name: k for k, name in enumerate(space.domain.regions)}
        regions = sorted(set(names) - {""}, key=lambda name: (order.get(name, len(order)), name))
        of_zone = np.array([regions.index(name) if name else -1 for name in names])
        return cls(of_zone[sites.zone], tuple(regions))

    def of_zones(self, sites: Sites) -> Floats:
        """For columns that are regions, the matrix that sums a series' zones into them."""
        count = len(self.of_group)
        matrix = np.zeros((sites.zones * count, len(self.regions) * self.depth + 1))
        matrix[sites.zone * count + np.arange(count)[:, None], self.index] = 1
        return matrix[:, :-1]

    def total(self, values: Floats) -> Floats:
        """Sums over each column of values at the sites, and over the groups that it serves."""
        shape = (len(self.of_group), len(self.of_site))
        index = np.broadcast_to(self.index, shape).ravel()
        return np.bincount(index + 1, np.broadcast_to(values, shape).ravel())[1:].astype(
            float, copy=False
        )


def zones_in(space: Space, regions: Sequence[str]) -> Bools:
    """The zones of any of these regions; all zones if there is none."""
    if not regions:
        return np.ones(space.sites.zones, bool)
    if space.domain is None:
        raise InputError(f"a well-mixed study has no region {regions[0]!r}. Add a domain.")
    return np.any([space.sites.membership[space.domain.region(name)] for name in regions], axis=0)


def zones_of_groups(zones: Bools, groups: Bools) -> Bools:
    """Which of a series' sums belong to these zones and groups. A zone has one for each group."""
    return np.outer(zones, groups).ravel()


def _region_of_zone(control: Control, space: Space) -> list[str]:
    """Each zone's column by name: the listed regions, cut by the map's districts."""
    domain, member = space.domain, space.sites.membership
    assert domain is not None
    listed = [domain.region(name) for name in regions_of(control)]
    if not listed and not domain.districts:
        listed = list(domain.regions)

    def last(names: Sequence[str], zone: int) -> str:
        return next((name for name in reversed(names) if member[name][zone]), "")

    def name_of(zone: int) -> str:
        own, district = last(listed, zone), last(domain.districts, zone)
        if not own:
            return "" if regions_of(control) else district or "elsewhere"
        if district and (member[district] <= member[own]).all():
            return district
        if not district or (member[own] <= member[district]).all():
            return own
        return f"{own} / {district}"

    return [name_of(zone) for zone in range(space.sites.zones)]


@dataclass(frozen=True)
class ControlRows:
    """One control's part of the plan: a row for each period, stored from `offset`."""

    control: Control
    columns: Columns
    edges: Ints  # the first step of each row, and the number of steps
    active: Bools  # rows between start and stop
    offset: int
    width: int

    def view(self, plan: Floats) -> Floats:
        return plan[self.offset : self.offset + len(self.active) * self.width].reshape(
            -1, self.width
        )

    def row_at(self, steps: Ints | int) -> Ints:
        return self.edges[1:-1].searchsorted(steps, "right")


class Controls:
    """Controls as one vector. Each is constant over a step; `start` and `stop` are times here."""

    def __init__(
        self,
        controls: Mapping[str, Control],
        space: Space,
        grid: Grid,
        columns: Mapping[str, Columns],
    ) -> None:
        self.space, self.grid, self.times = space, grid, grid.times
        self.steps = steps = grid.steps
        self.blocks: dict[str, ControlRows] = {}
        self.size = 0
        middles = (self.times[1:] + self.times[:-1]) / 2
        for name, control in controls.items():
            start = control.start or 0.0
            on = (middles > start) & (middles < (np.inf if control.stop is None else control.stop))
            period = (middles - start) // control.period if control.period else np.arange(steps)
            rows = np.concatenate([[-2], np.where(on, period, -1), [-2]])
            (edges,) = (rows[1:] != rows[:-1]).nonzero()
            own = columns[name]
            self.blocks[name] = ControlRows(
                control, own, edges, on[edges[:-1]], self.size, own.width
            )
            self.size += (len(edges) - 1) * own.width
        memory.require(
            32 * self.size,
            f"a plan with {self.size:,} values",
            'Use varies = "region" or a period, or raise domain.size.',
        )

    def addressing(self, lagged: Sequence[str] = ()) -> Addressing:
        """Every control, and then the `lagged` ones again as they were one step earlier."""
        steps = np.arange(self.steps + 1)
        reads = [(block, steps) for block in self.blocks.values()]
        reads += [(self.blocks[name], np.maximum(steps - 1, 0)) for name in lagged]
        offsets = np.array([block.offset + block.row_at(at) * block.width for block, at in reads])
        columns = np.array(np.broadcast_arrays(*(block.columns.index for block, _ in reads)))
        return Addressing(self.size, offsets.T, columns.transpose(*range(1, columns.ndim), 0))

    @cached_property
    def lower(self) -> Floats:
        return self.vector({name: block.control.min for name, block in self.blocks.items()})

    @cached_property
    def upper(self) -> Floats:
        return self.vector(
            {
                name: np.where(block.active, block.control.max or 0, block.control.min)[:, None]
                for name, block in self.blocks.items()
            }
        )

    def measure(self, densities: Mapping[str, Floats | float]) -> Floats:
        """The integral over each unknown's place and period of a density at the sites."""
        weight = self.space.sites.weight
        return self.vector(
            {
                name: np.outer(
                    np.diff(self.times[b.edges]), b.columns.total(weight * densities[name])
                )
                for name, b in self.blocks.items()
            }
        )

    def vector(self, values: Mapping[str, Floats | float]) -> Floats:
        plan = np.empty(self.size)
        for name, block in self.blocks.items():
            block.view(plan)[:] = values[name]
        return plan

    def at_sites(self, plan: Floats, name: str, step: int) -> Floats:
        block = self.blocks[name]
        return np.append(block.view(plan)[block.row_at(step)], 0.0)[block.columns.index]

    def schedules(self, plan: Floats) -> dict[str, Schedule]:
        return {
            name: Schedule(
                times=self.times[block.edges],
                values=by_group(block.view(plan).copy(), block.columns.groups),
                groups=block.columns.groups,
                regions=block.columns.regions,
                points=self._points(block),
            )
            for name, block in self.blocks.items()
        }

    def sample(self, schedules: Mapping[str, Schedule], *, smooth: bool = False) -> Floats:
        """The plan that follows schedules from any mesh and time grid. Others stay at `min`.

        A `smooth` one interpolates in time, which is the better guess at an optimum.
        """
        values: dict[str, Floats | float] = {}
        for name, block in self.blocks.items():
            if (schedule := schedules.get(name)) is None:
                values[name] = block.control.min
                continue
            edges = self.times[block.edges]
            middles, given = (edges[1:] + edges[:-1]) / 2, schedule.values
            given = given[:, self._matching(name, schedule)]
            if block.columns.groups or schedule.groups:
                given = _in_groups(name, replace(schedule, values=given), block)
            if smooth and len(given) > 1 and block.active.all() and not block.control.period:
                centres = (schedule.times[1:] + schedule.times[:-1]) / 2
                rows = np.clip(np.searchsorted(centres, middles) - 1, 0, len(given) - 2)
                share = np.clip((middles - centres[rows]) / np.diff(centres)[rows], -0.5, 1.5)
                values[name] = given[rows] + share[:, None] * np.diff(given, axis=0)[rows]
            else:
                rows = np.searchsorted(schedule.times, middles, "right") - 1
                values[name] = given[np.clip(rows, 0, len(given) - 1)]
        return self.vector(values)

    def averaged(self, schedules: Mapping[str, Schedule]) -> Floats:
        """The mean over each of our rows of schedules in the same columns, on shorter steps."""
        values: dict[str, Floats | float] = {}
        for name, block in self.blocks.items():
            schedule, edges = schedules[name], self.times[block.edges]
            given = schedule.values[:, self._matching(name, schedule)]
            given, lengths = given.reshape(len(given), -1), np.diff(schedule.times)[:, None]
            rows = (np.searchsorted(schedule.times, edges, "right") - 1).clip(0, len(given) - 1)
            before = np.cumsum(given * lengths, axis=0) - given * lengths
            totals = before[rows] + (edges - schedule.times[rows])[:, None] * given[rows]
            values[name] = np.diff(totals, axis=0) / np.diff(edges)[:, None]
        return self.vector(values).clip(self.lower, self.upper)

    def _points(self, block: ControlRows) -> Floats | None:
        return None if block.columns.regions else self.space.site_points[block.columns.of_site >= 0]

    def _matching(self, name: str, schedule: Schedule) -> Ints | slice:
        """The schedule's column for each of ours."""
        block = self.blocks[name]
        points, regions = self._points(block), block.columns.regions
        if schedule.varies == "time":
            return slice(None)
        if points is not None and schedule.points is not None:
            if np.array_equal(points, schedule.points):
                return slice(None)
            from scipy.spatial import KDTree

            return KDTree(schedule.points).query(points)[1]
        if regions and set(regions) <= set(schedule.regions):
            return np.array([schedule.regions.index(region) for region in regions])
        raise InputError(
            f"the plan for {name} is by {', '.join(schedule.regions) or 'place'}, but the study's "
            f"control is by {', '.join(regions) or 'place'}. Give both the same varies and where."
        )


def by_group(values: Floats, groups: Sequence[str]) -> Floats:
    """Rows of a plan as a schedule holds them, with the groups on an axis of their own."""
    return values.reshape(len(values), -1, len(groups)) if groups else values


def _in_groups(name: str, schedule: Schedule, block: ControlRows) -> Floats:
    """The schedule's values in the block's columns. A group that it leaves out is at `min`."""
    groups, given = block.columns.groups, np.asarray(schedule.values)
    if not groups or not {*schedule.groups} <= {*groups}:
        raise InputError(
            f"the plan for {name} is for the groups {', '.join(schedule.groups)}, but the study's "
            f"control has {', '.join(groups) or 'one value for all'}. Give both the same by and "
            "groups."
        )
    if given.shape[2:] != (len(schedule.groups),)[: bool(schedule.groups)]:
        raise InputError(
            f"the values for {name} have the shape {given.shape}. Give a last axis with one for "
            "each of the Schedule's groups."
        )
    values = np.full(
        (len(given), block.width // len(groups), len(groups)), block.control.min, float
    )
    if schedule.groups:
        values[..., [groups.index(label) for label in schedule.groups]] = given
    else:
        values[:] = given[..., None]
    return values.reshape(len(given), -1)
