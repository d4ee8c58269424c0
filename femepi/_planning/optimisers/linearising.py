"""The rows' derivatives in the plan, as far as a few adjoint sweeps can give them.

They only shape an optimiser's steps. Its gradient is exact whatever their error.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from femepi._base.arrays import Floats, Ints
from femepi._fem.engine import Watch
from femepi._fem.system import Series
from femepi._planning.optimisers.rows import Rows
from femepi._planning.optimisers.subproblem import Jacobian
from femepi._planning.reduced import Functional
from femepi._simulation.limits import Limit, sampled

_MOST_FRAMES = 65
_FRAME_VALUES = 2e6  # sites times frames
_FEW = 3  # totals that each get a sweep of their own
_MOST_ENTRIES = 2e7  # for one cumulative bound; beyond them, its rows are left to be learnt

Entries = tuple[Ints, Ints, Floats]  # rows, places in the plan, values


def sweeps_of(limits: list[Limit]) -> list[list[int]]:
    """Limits on one expression in separate places share a sweep, as each has its own controls."""
    shared: list[tuple[tuple[int, bool], np.ndarray, list[int]]] = []
    for k, limit in enumerate(limits):
        if limit.peak:
            continue
        kind = (limit.integrand, limit.kind == "final")
        for own, zones, members in shared:
            if own == kind and not (zones & limit.zones).any():
                zones |= limit.zones
                members.append(k)
                break
        else:
            shared.append((kind, limit.zones.copy(), [k]))
    lists = [members for _, _, members in shared]
    return [own for one in lists for own in ([one] if len(one) > _FEW else [[k] for k in one])]


class Linearisation:
    """About `plan`, whose run gave `series` and is still on the objective's tape."""

    def __init__(self, objective: Functional, rows: Rows, plan: Floats, series: Series) -> None:
        self._objective, self._layout, self._rows = objective, objective.layout, rows
        self._plan, self._series, self._samples = plan, series, sampled(rows.limits, series)
        self._slopes: dict[tuple[int, str], Floats] = {}
        self._cells = {name: self._cells_of(name) for name in self._layout.blocks}

    def jacobian(self) -> Jacobian:
        rows, limits = self._rows, list(self._rows.limits)
        sweeps = [(own, self._gradient([limits[k] for k in own])) for own in sweeps_of(limits)]
        summed = {k: (own, gradient) for own, gradient in sweeps for k in own}
        whole: dict[int, Floats] = {}
        entries: list[Entries] = [(np.empty(0, int), np.empty(0, int), np.empty(0))]
        for s, (k, side) in enumerate(zip(rows.limit_of, rows.sides, strict=True)):
            limit, factor = side.limit, side.sign / side.limit.residents
            if limit.peak:
                found = self._of_peak(limit, rows.firsts[s] // 2)
            elif len(summed[k][0]) == 1 and limit.positions is None:
                whole[int(rows.starts[s])] = factor * summed[k][1]
                continue
            else:
                found = self._of_part(s, [limits[j] for j in summed[k][0]], summed[k][1])
            entries += [(rows.starts[s] + row, at, factor * value) for row, at, value in found]
        row, at, value = map(np.concatenate, zip(*entries, strict=True))
        direct = sparse.csr_array((value, (row, at)), (len(rows.owner), self._layout.size))
        dense = np.reshape(list(whole.values()), (len(whole), self._layout.size))
        return Jacobian(direct, np.array(list(whole), int), dense)

    def _gradient(self, limits: list[Limit]) -> Floats:
        """That of the sum of these limits' last samples, in head counts."""
        cotangent = self._series.zeros()
        for limit in limits:
            last = np.zeros(1 if limit.positions is None else len(limit.positions))
            last[-1] = limit.residents
            limit.pull(last, cotangent)
        return self._objective.pull_back(self._plan, cotangent)

    def _of_peak(self, limit: Limit, steps: Ints) -> Iterator[Entries]:
        """With the states held."""
        for name in limit.controls:
            block = self._layout.blocks[name]
            columns = np.flatnonzero(limit.zones @ self._people(name))
            slopes = self._direct(limit, name, columns, steps)
            row, column = np.nonzero(slopes)
            first = block.offset + block.row_at(steps)[row] * block.width
            yield row, first + columns[column], slopes[row, column]

    def _of_part(self, side: int, together: list[Limit], summed: Floats) -> Iterator[Entries]:
        """A limit's share of the gradient `summed`, which goes by its people in each column."""
        limit, everywhere = self._rows.sides[side].limit, np.any([t.zones for t in together], 0)
        for name, block in self._layout.blocks.items():
            people = self._people(name)
            own = limit.zones @ people
            columns = np.flatnonzero(own) if len(together) > 1 else np.arange(block.width)
            values = block.view(summed)[:, columns]
            if len(together) > 1:
                values = values * own[columns] / (everywhere @ people)[columns]
            if limit.positions is None:
                values = values[None]
            elif values.size * self._rows.counts[side] > _MOST_ENTRIES:
                continue
            else:
                until = limit.positions[self._rows.attaining(side, self._samples)]
                values = self._until(limit, name, columns, values, until)
            row, period, column = np.nonzero(values)
            at = block.offset + period * block.width + columns[column]
            yield row, at, values[row, period, column]

    def _until(
        self, limit: Limit, name: str, columns: Ints, whole: Floats, until: Floats
    ) -> Floats:
        """From the gradient of a total, those of its part up to each of some times, in steps.

        A dose counts at once, and its indirect effect comes as the later doses of its place do.
        """
        edges, times = self._layout.blocks[name].edges, self._layout.times
        middles = (edges[1:] + edges[:-1]) / 2
        direct = self._direct(limit, name, columns, middles) * np.diff(times[edges])[:, None]
        used = np.abs(self._series.integral[..., limit.integrand]) * limit.zones
        used = np.cumsum(np.pad(used, ((1, 0), (0, 0))), axis=0)
        reach = (self._people(name)[:, columns] > 0).astype(float)
        ahead, now, end = (
            _between(used, np.arange(len(used)), at) @ reach for at in (until, middles, edges[-1:])
        )
        later = np.ones((len(until), *now.shape))
        np.divide(ahead[:, None] - now, end - now, out=later, where=end > now)
        begun = np.clip((until[:, None] - edges[:-1]) / np.diff(edges), 0, 1)[..., None]
        return begun * (direct + (whole - direct) * np.clip(later, 0, 1))

    def _direct(self, limit: Limit, name: str, columns: Ints, steps: Floats | Ints) -> Floats:
        """The slope of the limit's level in these columns, at these steps, with the states held."""
        if name not in limit.controls:
            return np.zeros((len(steps), len(columns)))
        (zone, column, reached), (frames, known) = self._cells[name], self._frames
        if (limit.integrand, name) not in self._slopes:
            slopes = np.nan_to_num(_slopes(limit, name, known, len(reached)), posinf=0, neginf=0)
            self._slopes[limit.integrand, name] = (slopes * self._layout.space.sites.weight)[
                :, reached
            ]
        inside = np.flatnonzero(limit.zones[zone])
        shape = (len(zone), self._layout.blocks[name].width)
        into = sparse.csc_array((np.ones(len(inside)), (inside, column[inside])), shape)[:, columns]
        return _between(self._slopes[limit.integrand, name] @ into, np.array(frames), steps)

    def _cells_of(self, name: str) -> tuple[Ints, Ints, np.ndarray]:
        """The zone and column of each site in each group that the control reaches."""
        groups, sites = self._objective.program.groups, self._layout.space.sites
        zone = sites.zone * groups + np.arange(groups)[:, None]
        column = np.broadcast_to(self._layout.blocks[name].columns.index, zone.shape)
        return zone[column >= 0], column[column >= 0], column >= 0

    def _people(self, name: str) -> sparse.csr_array:
        return self._by_zone_and_column[name]

    @cached_property
    def _by_zone_and_column(self) -> dict[str, sparse.csr_array]:
        system, sites = self._objective.engine.system, self._layout.space.sites
        people = system.initial.reshape(system.space.nodes, system.program.groups, -1).sum(axis=2)
        people = (people[sites.node].T + 1e-9 * (people.mean() or 1)) * sites.weight
        zones = self._series.level.shape[1]
        return {
            name: sparse.csr_array(
                (people[reached], (zone, column)), (zones, self._layout.blocks[name].width)
            )
            for name, (zone, column, reached) in self._cells.items()
        }

    @cached_property
    def _frames(self) -> tuple[list[int], dict[str, Floats]]:
        """Some steps, and the states and controls at the sites at each."""
        layout, sites, program = self._layout, self._layout.space.sites, self._objective.program
        count = int(np.clip(_FRAME_VALUES / len(sites.node) / program.groups, 2, _MOST_FRAMES))
        frames = np.unique(np.linspace(0, layout.steps, count).round().astype(int)).tolist()
        states: list[Floats] = []
        self._objective.run(self._plan, Watch(frames, lambda _, y: states.append(y[sites.node])))
        names = [symbol.name for symbol in program.states]
        shaped = np.reshape(states, (len(frames), len(sites.node), -1, len(names)))
        known = dict(zip(names, shaped.transpose(3, 0, 2, 1), strict=True))
        known["t"] = layout.times[frames, None]
        for name in layout.blocks:
            known[name] = np.array([layout.at_sites(self._plan, name, step) for step in frames])
        return frames, known


def _slopes(limit: Limit, name: str, by_frame: dict[str, Floats], groups: int) -> Floats:
    """As (frames, groups, sites). Beside the sites, a value has the frames or the groups."""
    frames = len(by_frame["t"])
    if groups == 1:
        known = {key: values.reshape(frames, -1) for key, values in by_frame.items()}
        return (limit.slope(name, known) * np.ones((frames, 1)))[:, None]
    each = ({key: values[k] for key, values in by_frame.items()} for k in range(frames))
    return np.array([limit.slope(name, known) * np.ones((groups, 1)) for known in each])


def _between(rows: Floats, given: Ints, wanted: Floats | Ints) -> Floats:
    place = np.interp(wanted, given, np.arange(len(given)))
    low = np.minimum(place.astype(int), len(given) - 2)
    share = (place - low)[:, None]
    return (1 - share) * rows[low] + share * rows[low + 1]
