"""Finding the column of a table that counts people, and reading it as people."""

import re
from collections.abc import Collection, Sequence

import numpy as np

from femepi._base.arrays import Bools, Floats
from femepi._base.errors import InputError, warn
from femepi._base.names import fold, listed, shown
from femepi._files.columns import meanings
from femepi._files.dates import is_year
from femepi._files.tables import Table

_MOST_EMPTY = 1 / 3
_NUMBERINGS = {"no", "nr", "sn", "sno", "slno", "row", "fid", "objectid", "time", "timeperiod"}
# The United Nations' population files are in thousands, and do not say so.
_UN_COLUMNS = ("PopTotal", "TPopulation1July", "TPopulation1Jan")


def count_columns(table: Table, taken: Collection[str]) -> list[str]:
    """The numeric columns that are not known to hold something else than a count."""
    return [n for n in table.columns if n not in taken and may_count(n) and table.is_numeric(n)]


def may_count(name: str) -> bool:
    if meanings.NO_COUNT(name) and not (meanings.PEOPLE(name) and _only_qualified(name)):
        return False
    labels = (meanings.YEAR, meanings.AGE, meanings.GROUP)
    if meanings.PEOPLE(name) or meanings.WHOLE(name):
        return not meanings.CODE(name)
    # "Year" and "age" are labels, but "year 2020" and "age 65+" are counts.
    label = any(kind(name) for kind in labels) and not any(map(str.isdigit, name))
    return not (label or meanings.CODE(name) or fold(name) in _NUMBERINGS)


def _only_qualified(name: str) -> bool:
    """An "average population", a "population per district" and a "metro area population" count."""
    others = {word for word in meanings.words(name) if meanings.NO_COUNT(word)}
    if others == {"per"}:
        return meanings.PLACE(name) or re.search(r"\bper \d\d?\b", name) is not None  # a date
    return others <= {"average", "mean", "area"} and not (
        meanings.AGE(name) or "/" in name or meanings.words(name)[-1] == "area"
    )


def count_column(table: Table, usual: Sequence[str], taken: Collection[str]) -> str:
    """The column with one of the `usual` names, or else the one that must count people."""
    for name in usual:
        if (found := table.find(name)) and may_count(found) and found not in taken:
            return found
    numeric = count_columns(table, taken)
    whole = [name for name in numeric if not meanings.is_part(name)] or numeric
    likely = (
        [*filter(meanings.PEOPLE, whole)]
        or [*filter(meanings.WHOLE, whole)]
        or [*filter(meanings.PEOPLE, numeric)]
        or whole
    )
    if len(likely) > 1 and (totals := [name for name in likely if meanings.WHOLE(name)]):
        # A total of one year is no better than a plain count of another.
        years = {word for name in likely for word in meanings.words(name) if is_year(word)}
        likely = totals if len(years) < 2 else likely
    parts = [name for name in numeric if meanings.is_part(name)]
    beside_parts = len(parts) > 1 and not any(meanings.WHOLE(name) for name in likely)
    if len(likely) != 1 or (beside_parts and not meanings.PEOPLE(likely[0])):
        choices = (likely if len(likely) > 1 else numeric) or [
            name for name in table.names if name and name not in taken
        ]
        raise InputError(
            f"{table.label}: it is not clear which column counts people. "
            f"Set column to one of {listed(choices, 15) or 'its numbers'}."
        )
    return likely[0]


def people_in(table: Table, name: str, scale: float | None) -> Floats:
    """The column as people, NaN where it is empty. `scale` is the people that a 1 stands for."""
    factor = _stated_multiple(table, name) if scale is None else scale
    counts = table.numbers(name, counts=factor == 1)
    for row in np.flatnonzero(counts < 0).tolist():
        raise InputError(f"{table.place(row)}: {counts[row]:g} people is negative. Correct it.")
    if scale is None and factor != 1:
        warn(f"{table.label}: {shown(name)} was multiplied by {factor:,.0f}. If wrong, set scale.")
    elif scale is None and name in _UN_COLUMNS and table.find("LocID", "VarID", "Variant"):
        raise InputError(
            f"{table.label}: the United Nations give {shown(name)} in thousands. "
            "Set scale = 1000, or scale = 1 if it holds people."
        )
    elif scale is None and meanings.PEOPLE(name) and fold(name) != "people":
        known = counts[~np.isnan(counts)]
        if 2 * (known % 1 > 0).sum() > len(known) and (known.round(3) == known).all():
            warn(f"{table.label}: {shown(name)} has fractions. If it is in thousands, set scale.")
    return counts * factor


def _stated_multiple(table: Table, name: str) -> float:
    for text in (name, table.units.get(name, "")):
        if (factor := meanings.multiple(text)) != 1:
            return factor
    if column := table.find("unit_mult"):
        factors = {10.0**power for power in np.nan_to_num(table.numbers(column)).clip(0, 9)}
    elif column := table.find("unit", "units", "unit of measure", "unit_measure"):
        factors = set(map(meanings.multiple, set(table.texts(column))))
    else:
        factors = {1.0}
    if len(factors) > 1:
        raise InputError(f"{table.label}: the rows differ in {shown(column)}. Set filter to one.")
    if factors != {1}:
        return factors.pop()
    # A figure, as in "a country of 37 million", is no unit.
    titles = re.sub(r"(?<![\d.,])(?!10 ?t)\d[\d.,]* ?(million|thousand)", "", table.titles)
    factor = meanings.multiple(titles)
    if factor != 1 and not any(
        meanings.multiple(line) != 1 and not any(map(_is_about_other_things, line.split()))
        for line in titles.split("\n")
    ):
        raise InputError(
            f"{table.label}: the title speaks of units of {factor:,.0f}, which may not be those of "
            f"{shown(name)}. Set scale = {factor:.0f}, or scale = 1 if it holds people."
        )
    return factor


def _is_about_other_things(word: str) -> bool:
    money = fold(word) in ("gdp", "usd", "eur", "euro", "euros", "dollars") or "$" in word
    return money or meanings.NO_COUNT(word)


def filled(counts: Floats, rows: Sequence[str], subject: str) -> Bools:
    """Which counts are known. A few that are not are reported by the names of their `rows`."""
    empty = np.isnan(counts)
    if empty.any():
        which = [rows[k] for k in np.flatnonzero(empty).tolist()]
        some = ", ".join(which[:5]) + (", ..." if len(which) > 5 else "")
        found = f"{subject} has no value in {len(which):,} of {len(empty):,} rows ({some})"
        if empty.mean() > _MOST_EMPTY:
            raise InputError(f"{found}, which is not the same as nobody. Write 0 or the number.")
        warn(f"{found}, which were left out.")
    return ~empty
