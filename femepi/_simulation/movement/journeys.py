"""Reading an origin-destination table, as a list of pairs or as a matrix."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from femepi._base import checks, progress
from femepi._base.arrays import Floats
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located, warn
from femepi._base.names import listed, shown
from femepi._files.columns import headcounts, meanings
from femepi._files.reading import in_folder
from femepi._files.tables import TABLE_OPTIONS, Table, read_table
from femepi._geometry.meshes.matching import Matched, Matcher

# The keys that may stand beside `table`.
JOURNEY_OPTIONS = ("origin", "destination", "column", "key", *TABLE_OPTIONS)
_ENDS = {"origin": ("origin", "from", "source"), "destination": ("destination", "to", "target")}
_END_WORDS = {
    "origin": meanings.Meaning(
        "orig* from source home residen* domicil* depart departure start wohnort o h"
    ),
    "destination": meanings.Meaning(
        "dest* to target work workplace travail lavoro trabajo arriv* end arbeitsort d w"
    ),
}
_COUNT = ("journeys", "trips", "travellers", "travelers", "commuters", "people", "flow", "count")


class _Entries(NamedTuple):
    rows: Sequence[int]
    origins: Sequence[str]
    destinations: Sequence[str]
    counts: Floats
    listed: bool  # or else a matrix, whose cells may be empty


def read_journeys(
    spec: Mapping[str, Unchecked], matcher: Matcher, folder: Path, section: str = "travel"
) -> tuple[tuple[str, ...], Floats]:
    """The regions that the table names, and the journeys between them; NaN where none is given.

    Places that are finer than the regions are added up. `section` is the study's name for `spec`.
    """
    source = in_folder(folder, spec["table"])
    given = {k: checks.text(spec[k], f"{section}.{k}") for k in (*_ENDS, "column") if k in spec}
    options = {key: spec[key] for key in TABLE_OPTIONS if key in spec}
    usual = [name for names in (*_ENDS.values(), _COUNT) for name in names]
    with located(f"{section}.table"):
        expected = (*given.values(), *usual, *matcher.regions, *matcher.aliases)
        table = read_table(source, expected=expected, spellings=matcher.spellings, **options)
        ends = _ends(table, matcher, given, spec.get("key"))
        entries = _matrix(table, section) if ends is None else _pairs(table, ends, given, section)
        with located(table.label):
            matched = matcher.labels([*entries.origins, *entries.destinations], key=spec.get("key"))
        found = _summed(table, entries, matched, section)
        if not found:
            stray = next((matched.labels[k] for k in matched.strays), "")
            raise InputError(f"{table.label}: {matcher.unknown(stray)}")
    if matched.guessed:
        warn(f"{table.label}: its codes were read as {shown(matched.key)}. If wrong, set key.")
    named = {name for pair in found for name in pair}
    regions = tuple(name for name in matcher.regions if name in named)
    return regions, np.array([[found.get((a, b), np.nan) for b in regions] for a in regions])


def _summed(
    table: Table, entries: _Entries, matched: Matched, section: str
) -> dict[tuple[str, str], float]:
    size = len(entries.rows)
    matched.refuse_misspelt(lambda k: table.place(entries.rows[k % size]))
    found: dict[tuple[str, str], float] = {}
    seen, strays, lost = set(), [], 0.0
    for k, (row, count) in enumerate(zip(entries.rows, entries.counts.tolist(), strict=True)):
        labels = entries.origins[k], entries.destinations[k]
        origin, destination = matched.regions[k], matched.regions[size + k]
        if "" in labels and count > 0:
            raise InputError(f"{table.place(row)} lacks an origin or a destination. Fill it in.")
        if origin is None or destination is None:
            off = [text for text, own in zip(labels, (origin, destination), strict=True) if not own]
            if count > 0 and not any(map(meanings.is_total, off)):
                strays.append(off[0])
                lost += count
            continue
        if count < 0:
            raise InputError(f"{table.place(row)}: journeys must be zero or more, not {count:g}.")
        if (pair := (matched.parts[k], matched.parts[size + k])) in seen:
            raise InputError(
                f"{table.place(row)}: {labels[0]} to {labels[1]} is given twice. Add the rows up, "
                f"or choose among them with {section}.filter."
            )
        seen.add(pair)
        if np.isnan(count) and entries.listed and origin != destination:
            raise InputError(f"{table.place(row)} has no number of journeys. Write 0 for none.")
        before = found.get((origin, destination), np.nan)
        found[origin, destination] = count if np.isnan(before) else before + np.nan_to_num(count)
    if strays and found:
        warn(
            f"{table.label}: {len(strays):,} pairs, with {lost:,.0f} journeys, have an end off the "
            f"map and were left out: {listed(strays)}. If those are other names for its regions, "
            "set domain.aliases."
        )
    return found


def _ends(
    table: Table, matcher: Matcher, given: Mapping[str, str], key: object
) -> list[str] | None:
    """The columns of origins and of destinations, or None for a matrix."""
    ends = []
    for end, other in (tuple(_ENDS), tuple(_ENDS)[::-1]):
        name = table.column(given[end]) if end in given else table.find(*_ENDS[end])
        if name is None:
            words, contrary = _END_WORDS[end], _END_WORDS[other]
            unlike = [name for name in table.columns if not words(name) or contrary(name)]
            matched = matcher.rows(table, key=key, ignore=unlike)
            name = matched.column if matched else None
        if not name:
            return None
        ends.append(name)
    return ends


def _pairs(table: Table, ends: Sequence[str], given: Mapping[str, str], section: str) -> _Entries:
    name = table.column(given["column"]) if "column" in given else table.find(*_COUNT)
    if name is None:
        numeric = headcounts.count_columns(table, ends)
        if len(numeric) != 1:
            raise InputError(
                f"{table.label}: it is not clear which column counts the journeys. "
                f"Set {section}.column to one of {listed(numeric or table.columns, 15)}."
            )
        name = numeric[0]
    progress.note(
        f"{table.label}: journeys were read from {shown(name)}, with origins in {shown(ends[0])} "
        f"and destinations in {shown(ends[1])}."
    )
    multiple = meanings.multiple(name)
    if multiple != 1:
        warn(f"{table.label}: {shown(name)} was multiplied by {multiple:,.0f}.")
    values = table.numbers(name, counts=multiple == 1) * multiple
    return _Entries(range(len(table)), table.labels(ends[0]), table.labels(ends[1]), values, True)


def _matrix(table: Table, section: str) -> _Entries:
    table = table.with_first_named("origin")
    names = [name for name in table.names[1:] if name]
    if not names or not all(map(table.is_numeric, [n for n in names if any(table.texts(n))])):
        raise InputError(
            f"{table.label} needs the columns origin, destination and journeys, or else a row for "
            f"each origin and a column for each destination. Name other columns with "
            f"{section}.origin, {section}.destination and {section}.column."
        )
    return _Entries(
        [*range(len(table))] * len(names),
        table.labels("origin") * len(names),
        [name for name in names for _ in range(len(table))],
        np.concatenate([table.numbers(name, counts=True) for name in names]),
        False,
    )
