"""The one matcher of regions: from the labels in any table to the regions of a domain."""

import difflib
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from femepi._base.errors import InputError, located, warn
from femepi._base.names import fold, listed, shown, suggest
from femepi._files.columns import meanings
from femepi._files.tables import Table
from femepi._geometry.maps.places import Place
from femepi._geometry.meshes.readings import Reader, Reading, key_of
from femepi._geometry.meshes.terrain import Terrain

_MOST_COLUMNS = 60  # that are searched for labels


@dataclass(frozen=True)
class Matched:
    """The region of each label, or None for a place off the map and for an empty label.

    Labels with one region and different `parts` are of different places within it.
    """

    labels: Sequence[str]
    regions: Sequence[str | None]
    parts: Sequence[str]
    features: Sequence[int | None]  # among the domain's places, where a label is an attribute
    column: str  # of the table
    key: str | None  # the map's attribute, or None for the regions' names
    helpers: tuple[str, ...]  # other columns that told namesakes apart
    guessed: bool  # whether only numbers tie the column to the attribute
    _absent: Mapping[str, str | None]  # the map's labels that were not met, with their regions

    @property
    def strays(self) -> list[int]:
        """The rows whose label is of no region."""
        return [k for k, label in enumerate(self.labels) if label and self.regions[k] is None]

    @property
    def source(self) -> str:
        """Where the regions were read from, for a message."""
        names = listed([self.column, *self.helpers])
        return names + (
            f", as the map's {shown(self.key)}" if self.key and not self.helpers else ""
        )

    def refuse_misspelt(self, place: Callable[[int], str], among: Collection[str] = ()) -> None:
        """Refuse a stray label that resembles a region, or one `among` these, that has no row.

        Where strays are few, one that is a letter or so from any region is a slip too.
        """
        absent = {
            fold(label): (label, region)
            for label, region in self._absent.items()
            if not among or region in among
        }
        met = {label: r for label, r in zip(self.labels, self.regions, strict=True) if r}
        rows = {self.labels[k]: k for k in reversed(self.strays) if self.labels[k] not in met}
        present = {
            fold(label): (label, region)
            for label, region in met.items()
            if len(rows) < 4 and (not among or region in among)
        }
        for label, row in list(reversed(rows.items()))[: 200_000 // (len(absent) or 1)]:
            if near := _resembled(label, absent, True) or _resembled(label, present, False):
                spelt, region = absent.get(near) or present[near]
                raise InputError(
                    f"{place(row)}: unknown region "
                    f"{shown(label)}. Did you mean {shown(spelt)}? Correct it, or add "
                    f'"{label}" = "{region}" to domain.aliases.'
                )

    def report_strays(self, label: str, unit: str = "rows") -> None:
        if strays := self.strays:
            warn(
                f"{label}: {len(strays):,} of {len(self.labels):,} {unit} are for places "
                f"off the map, and were left out: {listed(self.labels[k] for k in strays)}. "
                "If they are other names for its regions, set domain.aliases."
            )


@dataclass(frozen=True)
class Matcher:
    """Matches names, codes, aliases and any attribute of the map's features."""

    regions: tuple[str, ...]
    places: tuple[Place, ...] = ()
    aliases: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, domain: Terrain) -> "Matcher":
        return cls(tuple(domain.regions), domain.places, domain.aliases)

    @property
    def spellings(self) -> list[str]:
        """Text that a table of these regions may hold."""
        texts = (v for place in self.places[:100] for v in place.attributes.values())
        return [*self.regions, *self.aliases, *(text for text in texts if isinstance(text, str))]

    def rows(
        self,
        table: Table,
        column: str | None = None,
        *,
        key: object = None,
        ignore: Collection[str] = (),
        time: str | None = None,
    ) -> Matched | None:
        """The region of each row; None if no `column` is given and none names a region.

        `key` is the map's attribute that the column holds. By default it is the one that matches.
        `time` is the column of times, in a table that gives each place again and again.
        """
        dates = set(table.date_columns)
        names = [n for n in table.columns if n not in ignore and n not in dates][:_MOST_COLUMNS]
        if column is not None:
            column = table.column(column)
            names = [column, *(n for n in names if n != column and meanings.PLACE(n))]
        columns = {name: table.texts(name) for name in names}
        times = table.texts(time) if time else [""] * len(table)
        with located(table.label):
            best = self._reader.best(columns, column, key, times)
            found = _matched(best, key is not None) if best else None
        if found:
            table.labels(found.column)
        return found

    def labels(self, labels: Sequence[str], *, key: object = None, name: str = "") -> Matched:
        """The region of each label, such as the names of a table's columns."""
        best = self._reader.best({name: labels}, name, key, [""] * len(labels))
        assert best is not None
        return _matched(best, key is not None)

    def unknown(self, label: str) -> str:
        """The message for a label when a table has none that matches."""
        return (
            f"unknown region {shown(label)}. {suggest(label, self.regions)} "
            "domain.aliases gives regions other names."
        )

    @cached_property
    def _reader(self) -> Reader:
        return Reader(self.regions, self.places, self.aliases)


def _matched(reading: Reading, keyed: bool) -> Matched:
    for label, own in set(zip(reading.labels, reading.targets, strict=True)):
        if len(regions := {target.region for target in own}) > 1:
            remedy = (
                f"Add a column that tells them apart, or set domain.name = {shown(reading.key)}"
                " to join them."
                if reading.key
                else "Spell it exactly."
            )
            raise InputError(
                f"{shown(label)} could be any of the regions "
                f"{listed(sorted(region or '(none)' for region in regions))}. {remedy}"
            )
    met = {target for own in set(reading.targets) for target in own}
    aliased = {target.region for target in met if target.place is None}
    absent = {
        label: target.region
        for label, target in reading.index.entries
        if target not in met and target.region not in (None, *aliased)
    }
    parts = [
        f"{key_of(label)} {own[0].place}" if own else key_of(label)
        for label, own in zip(reading.labels, reading.targets, strict=True)
    ]
    return Matched(
        reading.labels,
        reading.regions,
        parts,
        [own[0].place if own else None for own in reading.targets],
        reading.column,
        reading.key,
        reading.helpers,
        reading.numeric and not keyed and not reading.declared,
        absent,
    )


def _resembled(label: str, names: Collection[str], loosely: bool) -> str | None:
    """The folded name that a label misspells or, loosely, is part of. Codes are never near."""
    text, digits = fold(label), re.findall(r"\d", label)
    if meanings.is_total(label) or text.isdigit():
        return None
    alike = [name for name in names if re.findall(r"\d", name) == digits]
    for name in alike if loosely else ():
        short, long = sorted((text, name), key=len)
        if len(short) > 3 - 2 * (not short.isascii()) and short in long:
            return name
    return next(iter(difflib.get_close_matches(text, alike, 1, 0.8 if loosely else 0.88)), None)
