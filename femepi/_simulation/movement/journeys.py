"""Reading an origin-destination table, as a list of pairs or as a matrix."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.errors import InputError, located
from femepi._base.names import fold, match
from femepi._files.tables import TABLE_OPTIONS, Table, read_table
from femepi._files.writing import from_cell

_ORIGIN = ("origin", "from", "source")
_DESTINATION = ("destination", "to", "target")
_COUNT = ("journeys", "trips", "travellers", "travelers", "people", "flow", "count")


def read_journeys(
    spec: Mapping[str, Any], known: Sequence[str], folder: Path
) -> tuple[tuple[str, ...], Floats]:
    """The regions that the table names, and the journeys between them; NaN where none is given."""
    source = spec["table"]
    if isinstance(source, str | os.PathLike):
        source = folder / source
    options = {key: spec[key] for key in TABLE_OPTIONS if key in spec}
    with located("travel.table"):
        table = read_table(source, expected=(*_ORIGIN, *_DESTINATION, *_COUNT, *known), **options)
        found: dict[tuple[str, str], float] = {}
        for row, origin, destination, count in _entries(table):
            if "total" in {fold(origin), fold(destination)} - set(map(fold, known)):
                continue
            with located(table.place(row)):
                pair = (_region(origin, known), _region(destination, known))
                if count < 0 or np.isinf(count):
                    raise InputError(f"journeys must be zero or more, not {count:g}.")
                if pair in found:
                    raise InputError(
                        f"{pair[0]} to {pair[1]} is given twice. Add the rows up, or choose among "
                        "them with travel.filter."
                    )
            found[pair] = count
    named = {name for pair in found for name in pair}
    regions = tuple(name for name in known if name in named)
    return regions, np.array([[found.get((a, b), np.nan) for b in regions] for a in regions])


def _region(text: str, known: Sequence[str]) -> str:
    return match(from_cell(text), known, "region")


def _entries(table: Table) -> Iterator[tuple[int, str, str, float]]:
    origin, destination = table.find(*_ORIGIN), table.find(*_DESTINATION)
    if origin and destination:
        others = [name for name in table.names if name and name not in (origin, destination)]
        numeric = [name for name in others if table.is_numeric(name)]
        count = table.find(*_COUNT) or (numeric[0] if len(numeric) == 1 else None)
        if count is None:
            raise InputError(f"{table.label}: name the column of people a day journeys.")
        columns = (table.texts(origin), table.texts(destination), table.numbers(count, counts=True))
        for row, (start, end, value) in enumerate(zip(*columns, strict=True)):
            if np.isnan(value) and start != end:
                raise InputError(f"{table.place(row)} has no number of journeys. Write 0 for none.")
            yield row, start, end, value
        return
    # A matrix's corner is usually empty, so its first column is known only by its place.
    table = replace(table, names=("origin", *table.names[1:]))
    names = [name for name in table.names[1:] if name]
    if not names or not all(map(table.is_numeric, [n for n in names if any(table.texts(n))])):
        raise InputError(
            f"{table.label} needs the columns origin, destination and journeys, or else a row for "
            "each origin and a column for each destination."
        )
    origins = table.texts("origin")
    for name in names:
        for row, value in enumerate(table.numbers(name, counts=True)):
            yield row, origins[row], name, value
