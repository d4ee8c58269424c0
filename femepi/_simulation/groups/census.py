"""People by group, from a table that counts them or from shares."""

import os
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

import numpy as np

from femepi._base import checks
from femepi._base.arrays import Bools, Floats
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located, warn
from femepi._base.names import fold, shown
from femepi._files.columns import headcounts
from femepi._files.reading import in_folder
from femepi._files.tables import TABLE_OPTIONS, Table, read_table
from femepi._geometry.meshes.terrain import Terrain
from femepi._geometry.people.counts import density_of
from femepi._geometry.people.population import as_spec
from femepi._model.groups import Groups
from femepi._simulation.groups.bands import bands_of, by_year, positions, study_bands, years_of
from femepi._simulation.setup import Setup

_GROUP_HEADERS = ("group", "age", "age group", "age band", "group name", "band")
_COUNT_HEADERS = ("people", "population", "pop", "count", "persons", "residents", "value", "total")
_TOTALS = ("total", "all", "allages", "totale", "ensemble")


def as_table_spec(value: Unchecked) -> dict[str, Unchecked] | None:
    """The keys that describe a table, if `value` is one in a short or a long form."""
    if isinstance(value, Mapping):
        return dict(value) if "table" in value else None
    framed = hasattr(value, "reset_index")
    return {"table": value} if framed or isinstance(value, str | os.PathLike) else None


class Census:
    """A table of people, with a column that names their group or a column for each group.

    Its own groups may be age bands finer than the study's, which are `bands`.
    """

    def __init__(
        self, spec: Mapping[str, Unchecked], groups: Groups, bands: Bools | None, folder: Path
    ) -> None:
        self._spec, self._groups, self._bands = dict(spec), groups, bands
        self._named = self._spec.pop(groups.key, None)
        self._spec["table"] = in_folder(folder, spec["table"])
        self._table: Table = read_table(
            self._spec["table"],
            expected=[groups.key, *groups.labels, *_GROUP_HEADERS, *_COUNT_HEADERS],
            **{key: spec[key] for key in TABLE_OPTIONS if key in spec},
        )

    @property
    def is_by_group(self) -> bool:
        return bool(self._labels)

    @property
    def has_groups(self) -> bool:
        """Whether its own groups are the study's, or ages that these gather."""
        aged = self._bands is not None and self._years is not None
        return self.is_by_group and (aged or positions(self._labels, self._groups) is not None)

    def national(self) -> Floats:
        """The people in each of the study's groups."""
        return self._counts @ self._parts

    def by_year(self) -> Floats | None:
        """The people of each year of age, if the table's groups are age bands."""
        return None if self._years is None else by_year(self._years, self._counts)

    def densities(self, domain: Terrain) -> Floats | None:
        """Each group's people per km² at the nodes; None if the table names no places."""
        if len(self._table) <= (len(self._labels) + 1 if self._column else 1):
            return None
        # Labels that fall in the same groups are placed together.
        parts, kinds = np.unique(self._parts, axis=0, return_inverse=True)
        total = np.zeros((self._groups.count, len(domain.points)))
        for kind, part in enumerate(parts):
            own = [label for label, k in zip(self._labels, kinds, strict=True) if k == kind]
            if part.any():
                total += np.outer(part, density_of(domain, self._narrowed(own), Path()))
        return total

    def _narrowed(self, labels: list[str]) -> dict[str, Unchecked]:
        if self._column is None:
            return {**self._spec, "column": labels}
        kept = {**self._spec.get("filter", {}), self._column: labels}
        return {**self._spec, "column": self._count_columns, "filter": kept}

    @cached_property
    def _column(self) -> str | None:
        """The column that names each row's group, in a long table."""
        table = self._table
        if self._named is not None:
            return table.column(checks.text(self._named, self._groups.key))
        if found := table.find(self._groups.key, *_GROUP_HEADERS):
            return found
        for name in filter(None, table.names):
            if table.names.count(name) == 1 and not table.is_numeric(name):
                labels = self._distinct(table.texts(name))
                if len(labels) > 1 and positions(labels, self._groups):
                    return name
                ages = [years for years in map(years_of, labels) if years is not None]
                if ages and len(ages) == len(labels) and np.any(ages, axis=0)[:60].all():
                    return name
        return None

    @cached_property
    def _labels(self) -> list[str]:
        if self._column is not None:
            return self._distinct(self._table.texts(self._column))
        asked = checks.texts(self._spec.get("column", ()), "column")
        names = [*map(self._table.column, asked)] or list(filter(None, self._table.names))
        own = [name for name in names if positions([name], self._groups)]
        if len(own) == self._groups.count:
            return own
        aged = [name for name in names if years_of(name) is not None]
        return aged if len(aged) > max(1, len(own)) and bands_of(aged) is not None else own

    @cached_property
    def _years(self) -> Bools | None:
        """The ages under each label. They may overlap, where regions use different bands."""
        if (together := bands_of(self._labels)) is not None:
            return together
        own = [years for years in map(years_of, self._labels) if years is not None and years.any()]
        return np.array(own) if own and len(own) == len(self._labels) else None

    @staticmethod
    def _distinct(texts: list[str]) -> list[str]:
        return [text for text in dict.fromkeys(texts) if fold(text) not in _TOTALS]

    @cached_property
    def _count_columns(self) -> list[str]:
        if "column" in self._spec:
            return [*map(self._table.column, checks.texts(self._spec["column"], "column"))]
        return [headcounts.count_column(self._table, _COUNT_HEADERS, [self._column or ""])]

    @cached_property
    def _counts(self) -> Floats:
        """The people under each of the table's own labels."""
        table = self._table
        if not self._labels:
            raise InputError(
                f"{table.label} does not say which group its people are in. It needs a column "
                f"{shown(self._groups.key)} or one for each group, and has {shown(table.names)}."
            )
        if self._column is None:
            return np.array([self._people(label).sum() for label in self._labels])
        people = np.sum([self._people(name) for name in self._count_columns], axis=0)
        texts = np.array(table.texts(self._column))
        return np.array([people[texts == label].sum() for label in self._labels])

    def _people(self, column: str) -> Floats:
        scale = checks.positive(self._spec["scale"], "scale") if "scale" in self._spec else None
        people = headcounts.people_in(self._table, column, scale)
        if (bad := ~(people >= 0)).any():
            place = self._table.place(int(bad.argmax()))
            raise InputError(f"{place}: {shown(column)} must be a number of people, 0 or more.")
        return people

    @cached_property
    def _parts(self) -> Floats:
        """The share of each label's people that falls in each of the study's groups."""
        labels, groups, counted = self._labels, self._groups, self._counts
        with located(self._table.label):
            if found := positions(labels, groups):
                parts: Floats = np.eye(groups.count)[found]
            else:
                parts = self._parts_by_age()
            if not (counted @ parts).all():
                empty = groups.labels[int((counted @ parts).argmin())]
                raise InputError(f"it counts nobody in the group {shown(empty)}. Add its rows.")
        return parts

    def _parts_by_age(self) -> Floats:
        labels, groups = self._labels, self._groups
        for label in labels:
            if years_of(label) is None:
                groups.index(label)
        if self._bands is None or (own := self._years) is None:
            raise InputError(
                f"its groups are {shown(labels)}, and the study's {shown(groups.labels)}. Use the "
                'same labels, or give the ages of each, as in groups.bands = ["0-14", "15+"].'
            )
        parts = np.array([self._bands @ by_year(np.array([y]), np.ones(1)) for y in own])
        if cut := [a for a, row in zip(labels, parts, strict=True) if 0 < row.max() < 1 - 1e-9]:
            warn(
                f"{self._table.label}: the groups cut across its age bands {', '.join(cut)}, whose "
                "people were taken as spread evenly over their years."
            )
        if (lost := self._counts @ (1 - parts.sum(axis=1))) > 1e-9 * self._counts.sum():
            warn(f"{self._table.label}: {lost:,.0f} people have an age that is in no group.")
        return parts


def with_census(study: Setup, source: Unchecked) -> Setup:
    """The study with its domain's table of residents as `groups.population`, if that fits."""
    spec = None if source is None else as_spec(source)
    if study.groups is None or "population" in study.groups or not spec or "table" not in spec:
        return study
    groups = Groups.of(study.groups)
    with located("domain.population"):
        if not Census(spec, groups, study_bands(groups, study.groups), study.folder).has_groups:
            return study
    return study.replace(groups={**study.groups, "population": spec})


def listed_people(value: Unchecked, groups: Groups, key: str) -> Floats:
    """A number for each group, from a list or a table by label, or a row of them for each."""
    if isinstance(value, Mapping):
        value = value.get(groups.key, value)
    if isinstance(value, Mapping):
        with located(key):
            given = {groups.index(label): item for label, item in value.items()}
        value = [given[k] for k in sorted(given)]
    try:
        people = np.array(value, float)
    except (TypeError, ValueError):
        people = np.zeros(0)
    if people.shape[:1] != (groups.count,) or not (np.isfinite(people) & (people >= 0)).all():
        raise InputError(
            f"{key} must be a table of people, or a share or a count for each of the "
            f"{groups.count} groups, not {shown(value)}."
        )
    if not people.any():
        raise InputError(f"{key} counts nobody. Give a share or a count for each group.")
    return people
