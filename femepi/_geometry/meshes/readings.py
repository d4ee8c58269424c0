"""Reading a column of labels as one attribute of the map, and choosing among such readings."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

from femepi._base import checks
from femepi._base.errors import InputError, located
from femepi._base.names import fold, label_key, match, shown
from femepi._files.columns import meanings
from femepi._geometry.maps.places import Place

_MOST_TRIED = 12  # pairs of a column and an attribute
key_of = lru_cache(maxsize=1 << 16)(label_key)


class _Target(NamedTuple):
    region: str | None
    place: int | None  # the feature, where the label is one of its attributes


_Targets = tuple[_Target, ...]


class _Index:
    """The labels of one attribute, or the regions' names."""

    def __init__(
        self,
        entries: list[tuple[str, _Target]],
        aliases: list[tuple[str, _Target]],
        aliases_first: bool,
    ) -> None:
        self.entries, self._aliases_first = entries, aliases_first
        self._aliases = {key_of(alias): (target,) for alias, target in aliases}
        self.exact: dict[str, list[_Target]] = defaultdict(list)
        self.loose: dict[str, list[_Target]] = defaultdict(list)
        for label, target in entries:
            self.exact[label].append(target)
            self.loose[key_of(label)].append(target)

    def hits(self, keys: set[str]) -> int:
        own = keys & self.loose.keys()
        return len(own if self._aliases_first else own | (keys & self._aliases.keys()))

    def find(self, label: str) -> _Targets:
        alias, exact = self._aliases.get(key_of(label)), self.exact.get(label)
        if alias and (self._aliases_first or not exact):
            return alias
        return tuple(exact or self.loose.get(key_of(label), ()))


@dataclass(frozen=True, eq=False)
class Reading:
    """A column of a table, read as one attribute of the map."""

    column: str
    key: str | None
    index: _Index
    labels: Sequence[str]
    targets: list[_Targets]
    helpers: tuple[str, ...]

    @cached_property
    def regions(self) -> list[str | None]:
        found = {own: {target.region for target in own} for own in set(self.targets)}
        return [own[0].region if len(found[own]) == 1 else None for own in self.targets]

    @cached_property
    def known(self) -> set[str]:
        return {label for label, region in zip(self.labels, self.regions, strict=True) if region}

    @cached_property
    def numeric(self) -> bool:
        return _are_numbers(map(key_of, self.known))

    @property
    def declared(self) -> bool:
        return self.key is None or _same(self.column, self.key)

    @cached_property
    def merit(self) -> tuple[float, ...]:
        name = self.column
        return (
            len(set(self.regions) - {None}),
            round(1 - self.regions.count(None) / len(self.regions), 2),
            not self.numeric,
            meanings.PLACE(name) or meanings.CODE(name),
            not meanings.ROW_NUMBER(name),
            self.declared,
            self.known <= self.index.exact.keys(),
            self.key is None,
            fold(name) == "region",
        )

    def disagreement(self, other: "Reading") -> float:
        both = [(a, b) for a, b in zip(self.regions, other.regions, strict=True) if a and b]
        return sum(a != b for a, b in both) / (len(both) or 1)


class Reader:
    """Reads columns as the regions' names and as each attribute of the map."""

    def __init__(
        self, regions: Sequence[str], places: Sequence[Place], aliases: Mapping[str, str]
    ) -> None:
        known = set(regions)
        others = [(a, _Target(r, None)) for a, r in aliases.items() if r in known]
        entries: dict[str, list[tuple[str, _Target]]] = defaultdict(list)
        for number, place in enumerate(places):
            target = _Target(place.district if place.district in known else None, number)
            for name, value in place.attributes.items():
                entries[name].append((str(value).removesuffix(".0"), target))
        names = _Index([(region, _Target(region, None)) for region in regions], others, False)
        self._indexes = {None: names} | {k: _Index(own, others, True) for k, own in entries.items()}
        self._place_count = len(places)

    def best(
        self,
        columns: Mapping[str, Sequence[str]],
        column: str | None,
        key: object,
        times: Sequence[str],
    ) -> Reading | None:
        keys = list(self._indexes)
        if key is not None:
            attributes = [name for name in keys if name is not None]
            with located("key"):
                keys = [match(checks.text(key, "it"), attributes, "attribute of the map")]
        spelt = {name: {key_of(text) for text in set(ts) if text} for name, ts in columns.items()}
        hits = {
            (name, one): count
            for name in columns
            for one, index in self._indexes.items()
            if (count := index.hits(spelt[name]))
        }
        pairs = [
            (name, one)
            for name, one in hits
            if one in keys
            and column in (None, name)
            and _plausible(name, one, spelt[name], column is not None, key is not None)
        ]
        # Counts and row numbers meet many attributes by chance, and must not crowd names out.
        pairs.sort(key=lambda p: (_are_numbers(spelt[p[0]]), p[1] is not None, -hits[p]))
        tried = [p for k, p in enumerate(pairs) if k < _MOST_TRIED or _are_numbers(spelt[p[0]])]
        readings = [self._reading(columns, *pair, hits, times) for pair in tried[: 2 * _MOST_TRIED]]
        if not readings:
            if column is None:
                return None
            readings = [self._reading(columns, column, keys[0], {}, times)]
        return _chosen(readings)

    def _reading(
        self,
        columns: Mapping[str, Sequence[str]],
        column: str,
        key: str | None,
        hits: Iterable[tuple[str, str | None]],
        times: Sequence[str],
    ) -> Reading:
        labels, index = columns[column], self._indexes[key]
        found = {label: index.find(label) for label in set(labels)}
        targets = [found[label] for label in labels]
        helpers, shared = [], any(len(own) > 1 for own in found.values())
        for other, attribute in hits:
            if (
                attribute not in (None, key)
                and other != column
                and self._may_help(other, attribute, shared)
            ):
                before = targets
                targets = self._narrowed(
                    labels, times, targets, other, columns[other], str(attribute)
                )
                pairs = () if targets is before else set(zip(before, targets, strict=True))
                if any({t.region for t in a} != {t.region for t in b} for a, b in pairs):
                    helpers.append(other)
        return Reading(column, key, index, labels, targets, tuple(helpers))

    def _may_help(self, column: str, attribute: str | None, shared: bool) -> bool:
        """A parent's column always may. Others may where features have `shared` labels."""
        placed = meanings.PLACE(column) or meanings.CODE(column)
        coarse = 2 * len(self._indexes[attribute].loose) <= self._place_count
        return (placed and coarse) or (shared and (placed or _same(column, attribute or "")))

    def _narrowed(
        self,
        labels: Sequence[str],
        times: Sequence[str],
        targets: list[_Targets],
        column: str,
        texts: Sequence[str],
        attribute: str,
    ) -> list[_Targets]:
        """Tell namesakes apart by a second column, such as their province, that the map has too."""
        index = self._indexes[attribute]
        parent = self._may_help(column, attribute, False)
        agreed: dict[tuple[_Targets, str], _Targets] = {}
        for own, text in set(zip(targets, texts, strict=True)):
            meant = index.find(text) if own else ()
            places, regions = {t.place for t in meant}, {t.region for t in meant}
            agreed[own, text] = tuple(
                t for t in own if (t.region in regions if t.place is None else t.place in places)
            )
        if all(narrowed == own for (own, _), narrowed in agreed.items()):
            return targets
        rows = list(zip(labels, times, targets, texts, strict=True))
        confirmed = {(label, time) for label, time, own, text in rows if agreed[own, text]}
        if len(dict(confirmed)) < 0.8 * len({label for label, _, own, _ in rows if own}):
            return targets
        # A row that disagrees is a namesake only beside one that agrees, as provinces get renamed.
        return [
            agreed[own, text]
            or (() if text and (label, time) in confirmed and (parent or len(own) > 1) else own)
            for label, time, own, text in rows
        ]


def _chosen(readings: list[Reading]) -> Reading:
    readings = sorted(readings, key=lambda reading: reading.merit, reverse=True)
    if named := next((reading for reading in readings if not reading.numeric), None):
        # Small numbers match by chance, and names do not.
        readings = [
            r for r in readings if not (r.numeric and r.key and r.disagreement(named) > 0.2)
        ]
    best, *others = readings
    for other in others:
        if not best.disagreement(other):
            continue
        if other.column != best.column and other.merit == best.merit:
            raise InputError(
                f"both {shown(best.column)} and {shown(other.column)} name regions. "
                "Set region to the column that is meant."
            )
        sure = best.declared or len(best.known) > 0.8 * len(best.index.loose)
        tied = other.merit[:-3] == best.merit[:-3] and best.key is not None
        if other.column == best.column and (
            tied or (not sure and len(other.known) >= len(best.known))
        ):
            raise InputError(
                f"the labels in {shown(best.column)} could be the map's {shown(best.key)} or its "
                f"{shown(other.key) if other.key else 'names'}. Set key to the attribute that "
                "they are."
            )
    return best


def _plausible(column: str, key: str | None, labels: set[str], given: bool, keyed: bool) -> bool:
    """Whether it may be more than chance that a column has the labels of an attribute."""
    if not _are_numbers(labels) or (key is not None and _same(column, key) and not _measures(key)):
        return True
    placed = given or meanings.PLACE(column) or meanings.CODE(column)
    other = not placed and (meanings.TIME(column) or meanings.AGE(column))
    if other or (_measures(column) and not given):
        return False
    if key is None or keyed:
        return True
    return placed and not _measures(key) and not _numbers_rows(key) and not _numbers_rows(column)


def _numbers_rows(name: str) -> bool:
    return bool(name) and all(map(meanings.ROW_NUMBER, meanings.words(name)))


def _measures(name: str) -> bool:
    named = meanings.CODE(name) or fold(name).endswith("area")
    return (meanings.NO_COUNT(name) or meanings.PEOPLE(name)) and not named


def _are_numbers(keys: Iterable[str]) -> bool:
    kinds = [key.replace("-", "").isdigit() for key in keys]
    return 2 * sum(kinds) > len(kinds)


def _same(column: str, attribute: str) -> bool:
    """STATE is STATEFP, and a shapefile cuts names short."""
    short, long = sorted((fold(column), fold(attribute)), key=len)
    return short == long or (len(short) > 4 and long.startswith(short))
