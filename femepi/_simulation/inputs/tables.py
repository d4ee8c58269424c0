"""A table of values, long or wide, as a listing that covers the run."""

from collections.abc import Mapping

import numpy as np

from femepi._base import checks, memory, progress
from femepi._base.arrays import Bools, Floats, Ints
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, warn
from femepi._base.names import listed, shown
from femepi._files.columns import meanings
from femepi._model.groups import Groups
from femepi._simulation.inputs.entries import Entries, differing, example_filter, moment
from femepi._simulation.inputs.features import residents_of
from femepi._simulation.inputs.listing import Listing, has_lines
from femepi._simulation.setup import Setup, latest_end

_REGULAR = 0.7  # the share of a table's intervals that are its shortest, if it has a frequency


class Tabulation:
    """Sorts a table's cells by time, place and group. A place is a region or a part of one."""

    def __init__(
        self, entries: Entries, spec: Mapping[str, Unchecked], study: Setup, groups: Groups
    ) -> None:
        self._entries, self._study, self._label = entries, study, entries.table.label
        self._spec, self._lines = spec, has_lines(spec, "between")
        self._fills = "gaps" in spec and bool(checks.choice(spec["gaps"], "gaps", ["fill"]))
        self._end = np.inf if study.end is None else latest_end(study)
        self._groups = groups.labels if entries.groups is not None else ()
        cells = np.column_stack([entries.table.numbers(name) for name in entries.columns])
        axes = [
            np.broadcast_to(0 if axis is None else axis, cells.shape)
            for axis in (entries.starts, entries.places, entries.groups)
        ]
        for row in np.nonzero(np.isnan(axes[0]) & ~np.isnan(cells))[0][:1]:
            raise InputError(f"{entries.table.place(row)} has a value and no time. Give it one.")
        kept = ~np.isnan(axes[0]) & (axes[1] >= 0) & (axes[2] >= 0)
        if not (kept & ~np.isnan(cells)).any():
            raise InputError(f"{self._label} has no values in {listed(entries.columns)}.")
        self._starts, time = np.unique(axes[0][kept], return_inverse=True)
        self._stops: Floats | None = None
        if entries.stops is not None:
            self._stops = np.empty(len(self._starts))
            self._stops[time] = np.broadcast_to(entries.stops, cells.shape)[kept]
        parts = np.array(entries.matched.parts if entries.matched else [""])
        _, first, part = np.unique(parts, return_index=True, return_inverse=True)
        own, place = np.unique(part[axes[1][kept]], return_inverse=True)
        self._places = first[own]  # a position in `matched` for each
        shape = (len(self._starts), len(own), len(self._groups) or 1)
        memory.require(50.0 * np.prod(shape), f"the values in {self._label}", "Filter it.")
        slots = np.ravel_multi_index((time, place, axes[2][kept]), shape)
        self._values, self._rows = np.full(shape, np.nan), np.full(shape, -1)
        self._settle(slots, np.nonzero(kept)[0], cells[kept])

    def listing(self) -> Listing:
        timed, spec = self._entries.starts is not None, self._spec
        times = self._starts
        if self._lines and self._stops is not None:
            times = (self._starts + self._stops) / 2
        known = ~np.isnan(self._values)
        # A place with no value at all is as good as absent.
        present = known.any(axis=(0, 2))
        for place, group in np.argwhere(present[:, None] & ~known.any(axis=0))[:1]:
            raise InputError(f"{self._label} has no value{self._whose(place, group)}. Add it.")
        values = self._values.copy()
        if timed:
            self._check_times(times, known, present)
            for place, group in np.argwhere(present[:, None] & ~known.all(axis=0)):
                own = known[:, place, group]
                given = values[own, place, group]
                held = given[np.maximum(np.cumsum(own) - 1, 0)]
                values[:, place, group] = (
                    np.interp(times, times[own], given) if self._lines else held
                )
        regions, values = self._by_region(values[:, present], self._places[present])
        default = checks.number(spec["default"], "default") if "default" in spec else None
        times = times if timed else times[:0]
        return Listing(values, times, regions, self._groups, self._lines and timed, default)

    def _settle(self, slots: Ints, rows: Ints, cells: Floats) -> None:
        """Rows may repeat one another. A region's own row stands for those of its parts."""
        entries = self._entries
        if len(clash := _clash(slots, cells)):
            for name in filter(meanings.PLACE, differing(entries, rows[clash].tolist())):
                whole = np.array([not text for text in entries.table.texts(name)])[rows]
                if len(np.unique(slots[whole])) == len(np.unique(slots)):
                    progress.note(f"{self._label}: rows with a {shown(name)} were left out.")
                    slots, rows, cells = slots[whole], rows[whole], cells[whole]
        if len(clash := _clash(slots, cells)):
            time, place, group = np.unravel_index(slots[clash[0]], self._values.shape)
            when = f" at {self._moment(time)}" * (entries.starts is not None)
            first, second = rows[clash[:2]].tolist()
            unplaced = " No column names the study's regions." * (entries.matched is None)
            raise InputError(
                f"{entries.table.place(second)} gives a second value{self._whose(place, group)}"
                f"{when}, after {entries.table.place(first).rpartition(', ')[2]}."
                f"{unplaced * bool(self._study.domain)} "
                + example_filter(entries, rows[clash].tolist())
            )
        self._rows.flat[slots] = rows
        self._values.flat[slots[~np.isnan(cells)]] = cells[~np.isnan(cells)]

    def _check_times(self, times: Floats, known: Bools, present: Bools) -> None:
        starts, label = self._starts, self._label
        first = max(0, int(np.searchsorted(times, 0, "right")) - 1)
        last = int(np.searchsorted(times, self._end)) + self._lines
        empty = (~known & (self._rows >= 0) & present[:, None])[first:last]
        for time, place, group in np.argwhere(empty & (not self._fills))[:1]:
            raise InputError(
                f"{self._entries.table.place(self._rows[first + time, place, group])} has no value"
                f"{self._whose(place, group)} at {self._moment(first + time)}"
                + f", and {empty.sum() - 1:,} more are empty" * int(empty.sum() > 1)
                + '. Fill it in, or set gaps = "fill" to bridge gaps as `between` says.'
            )
        step = _frequency(starts) if self._stops is None else 0.0
        stops = starts + step if self._stops is None else self._stops
        regular = bool(step) or self._stops is not None
        if (regular and stops[-1] <= 0) or starts[0] >= self._end:
            raise InputError(
                f"{label} runs from {self._moment(0)} to {self._moment(-1)}, and the run starts at "
                f"{moment(0, self._study)}, so none of it falls in the run. Check time.start."
            )
        if self._fills:
            return
        remedy = 'Add rows, or set gaps = "fill" if that is meant.'
        if starts[0] > 0:
            warn(f"{label} starts at {self._moment(0)}. Its first values hold before. {remedy}")
        if stops[-1] < self._end < np.inf:
            warn(
                f"{label} ends at {self._moment(-1)}, and the run at "
                f"{moment(self._end, self._study)}. Its last values hold until then. {remedy}"
            )
        inside = (stops > 0) & (starts < self._end)
        skipped = np.flatnonzero((starts[1:] - stops[:-1] > 0.2 * (stops - starts)[:-1]) & regular)
        for time in skipped[(starts[skipped + 1] > 0) & (stops[skipped] < self._end)][:1]:
            warn(
                f"{label} has no row between {self._moment(time)} and {self._moment(time + 1)}. "
                f"The gap was bridged. {remedy}"
            )
        lacking = (self._rows < 0) & present[:, None] & inside[:, None, None]
        # Where most rows are absent, each place lists only its own changes.
        if lacking.mean() < 1 - _REGULAR or lacking[0].any():
            for time, place, group in np.argwhere(lacking)[:1]:
                warn(
                    f"{label} has no row{self._whose(place, group)} at {self._moment(time)}"
                    + f", and lacks {lacking.sum() - 1:,} more" * int(lacking.sum() > 1)
                    + f". The gaps were bridged. {remedy}"
                )

    def _by_region(self, values: Floats, places: Ints) -> tuple[tuple[str, ...], Floats]:
        """A region that has several places takes their mean, by residents."""
        matched, domain = self._entries.matched, self._study.domain
        if matched is None or domain is None:
            return (), values
        owners = np.array([str(matched.regions[k]) for k in places])
        # In the domain's order, so that a region that lies within others holds over them.
        regions = tuple(name for name in domain.regions if name in owners)
        weights: Floats = np.full(len(places), np.nan)
        if len(regions) < len(places):
            features = [matched.features[k] for k in places]
            drawn = [feature is not None for feature in features]
            weights[drawn] = residents_of(domain, [k for k in features if k is not None])
            by = f", by {'area' if domain.population is None else 'residents'}" * any(drawn)
            progress.note(f"{self._label}: each region takes the mean of its places{by}.")
        means = []
        for name in regions:
            own = weights[owners == name]
            # A place that is known only by an alias counts as much as the others do on average.
            own = np.nan_to_num(own, nan=1.0 if np.isnan(own).all() else float(np.nanmean(own)))
            means.append(np.average(values[:, owners == name], axis=1, weights=own))
        return regions, np.stack(means, axis=1)

    def _whose(self, place: int | np.intp, group: int | np.intp) -> str:
        matched = self._entries.matched
        names = [matched.labels[self._places[place]]] if matched else []
        names += self._groups[group : group + 1]
        return f" for {' and '.join(map(shown, names))}" * bool(names)

    def _moment(self, row: int | np.intp) -> str:
        return moment(self._starts[row], self._study)


def _clash(slots: Ints, cells: Floats) -> Ints:
    """The entries of the first slot that has different values, with two such at their head."""
    order = np.flatnonzero(~np.isnan(cells))
    order = order[np.argsort(slots[order], kind="stable")]
    found = np.flatnonzero((np.diff(slots[order]) == 0) & (np.diff(cells[order]) != 0))
    if not len(found):
        return found
    return np.append(
        order[found[0] : found[0] + 2], np.flatnonzero(slots == slots[order[found[0]]])
    )


def _frequency(times: Floats) -> float:
    """The interval of a daily, weekly or monthly table; 0 for one that lists changes."""
    steps = np.diff(times)
    usual = steps[steps < 1.12 * steps.min(initial=np.inf)]
    return float(usual.max()) if len(steps) > 2 and len(usual) >= _REGULAR * len(steps) else 0.0
