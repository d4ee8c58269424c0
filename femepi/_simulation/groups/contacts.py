"""Matrices between groups: written out, or read from a file and gathered into wider age bands."""

from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from femepi._base import checks
from femepi._base.arrays import Bools, Floats
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, warn
from femepi._base.names import shown
from femepi._files.matrices import Matrix, read_matrix
from femepi._files.reading import in_folder
from femepi._model.groups import Groups
from femepi._simulation.groups.bands import bands_of, by_year, given_bands, positions
from femepi._simulation.groups.census import Census, as_table_spec

_READING = ("sheet", "encoding", "separator", "decimal")
_KEYS = ("table", "bands", "population", "transpose", *_READING)
_USUAL_WIDTHS = {16: 5, 85: 1}  # years, by the number of bands in the published surveys
# Of the contacts between groups. Published matrices reach a quarter whichever way they are turned.
_LOPSIDED, _SUSPECT = 0.32, 0.15


def matrix_of(
    value: Unchecked,
    groups: Groups,
    bands: Bools | None,
    residents: Callable[[], Floats | None],
    folder: Path,
) -> Floats:
    """`bands` are the groups' years of age, and `residents` gives the people by year, if known."""
    if isinstance(value, Mapping) and groups.key in value:
        inner, others = value[groups.key], {k: v for k, v in value.items() if k != groups.key}
        value = {**(as_table_spec(inner) or {"table": inner}), **others}
    spec = checks.table(as_table_spec(value) or {"table": value}, "a matrix", _KEYS)
    options = {key: spec[key] for key in _READING if key in spec}
    found = read_matrix(in_folder(folder, spec["table"]), **options)
    if not isinstance(flip := spec.get("transpose", False), bool):
        raise InputError(f"transpose must be true or false, not {shown(flip)}.")
    numbers = found.numbers.T if flip else found.numbers
    if "bands" not in spec:
        if not found.labels and len(numbers) == groups.count:
            return numbers
        places = positions(found.labels, groups)
        if places and sorted(places) == list(range(groups.count)):
            return numbers[np.ix_(np.argsort(places), np.argsort(places))]
    own = _own_bands(found, spec, groups, bands)
    assert bands is not None
    overlaps = own @ bands.T
    if overlaps.sum() == len(own) == len(bands) and overlaps.any(axis=0).all():
        order = overlaps.argmax(axis=0)
        return numbers[np.ix_(order, order)]
    people = (
        _people(spec["population"], own, groups, folder) if "population" in spec else residents()
    )
    if people is None:
        raise InputError(
            f"gathering {len(own)} age bands into {groups.count} groups needs the people of each "
            'age. Add population = "FILE" beside the table, with ages and their counts.'
        )
    return gathered(numbers, own, bands, people, groups)


def gathered(contacts: Floats, own: Bools, wanted: Bools, people: Floats, groups: Groups) -> Floats:
    """Rows are averaged over their people and columns added, which keeps every contact."""
    shared = (wanted * people) @ own.T  # the people in each wanted band and each of its own
    if not shared.any(axis=1).all():
        label = groups.labels[int(shared.sum(axis=1).argmin())]
        raise InputError(f"the matrix and its population cover nobody in the group {shown(label)}.")
    rows = shared / shared.sum(axis=1, keepdims=True)
    return rows @ contacts @ (shared / np.maximum(own @ people, 1e-300)).T


def check_reciprocal(key: str, contacts: Floats, people: Floats) -> None:
    """Group a's contacts with b are also b's with a, so their totals should agree."""
    gap, flipped = _lopsided(contacts, people), _lopsided(contacts.T, people)
    if gap <= (_SUSPECT if flipped < gap / 2 else _LOPSIDED):
        return
    remedy = "If so, add transpose = true beside it; if not, check that it fits this population."
    if flipped < gap / 2:
        remedy = f"Transposed, they differ by {flipped:.0%}: add transpose = true beside it."
    warn(
        f"{key} is far from reciprocal: the contacts that two groups have with each "
        f"other differ by {gap:.0%} of their sum. A row should hold the contacts of one person in "
        f"that group, so it may be transposed. {remedy}"
    )


def _lopsided(contacts: Floats, people: Floats) -> float:
    totals = people[:, None] * contacts * np.outer(people > 0, people > 0)
    np.fill_diagonal(totals, 0)
    return float(np.abs(totals - totals.T).sum() / (2 * np.abs(totals).sum() or 1))


def _own_bands(
    found: Matrix, spec: Mapping[str, Unchecked], groups: Groups, bands: Bools | None
) -> Bools:
    size = len(found.numbers)
    own = bands_of(found.labels) if found.labels else None
    if "bands" in spec:
        own = given_bands(spec["bands"], size, "bands")
    elif found.labels and own is None:
        for label in found.labels:
            groups.index(label)
    elif own is None and size in _USUAL_WIDTHS and bands is not None:
        own = given_bands(width := _USUAL_WIDTHS[size], size, "bands")
        warn(
            f"{found.label} has no labels, and was read as {size} age bands of {width} "
            f"year{'s' * (width > 1)} from 0, the last one open. Set bands = {width} beside it "
            "to confirm that."
        )
    if own is None or bands is None:
        remedy = "Give a row and a column for each group"
        if own is None:
            remedy += ", or for age bands to be gathered, their labels or width as bands = 5"
        if bands is None:
            remedy += "; to gather ages, the groups need labels such as 0-14, or groups.bands"
        labelled = f" with the labels {shown(found.labels)}" if found.labels else ""
        raise InputError(
            f"{found.label} is {size} by {size}{labelled}, and there are {groups.count} groups. "
            f"{remedy}."
        )
    # A survey's last band stands for everyone older.
    last = own.argmax(axis=1).argmax()
    own[last, own[last].argmax() :] = True
    return own


def _people(value: Unchecked, own: Bools, groups: Groups, folder: Path) -> Floats | None:
    if spec := as_table_spec(value):
        return Census(spec, groups, None, folder).by_year()
    counts = [checks.number(v, "each of population") for v in np.ravel(value).tolist()]
    if len(counts) != len(own) or min(counts) < 0:
        raise InputError(f"population must be a table by age, or {len(own)} counts of people.")
    return by_year(own, np.array(counts))
