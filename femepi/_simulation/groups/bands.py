"""Age bands, read from labels such as "15-59", "60+" and "under 5"."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress

import numpy as np

from femepi._base import checks
from femepi._base.arrays import Bools, Floats
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError
from femepi._base.names import shown
from femepi._model.groups import Groups

YEARS = 121  # ages 0 to 120
_OLDEST = 100  # an open band's people are spread up to this age
_OPEN = re.compile(r"\+|>|≥|\b(over|above|older|more|plus|up|oltre|más|mas)\b|_ge")
_UNDER = re.compile(r"<|≤|\b(under|below|less|moins|meno|menos)\b|_lt")


def years_of(label: str) -> Bools | None:
    """The years of age that a label covers, or None if it is no band."""
    text, ages = label.casefold(), np.arange(YEARS)
    numbers = [int(number) for number in re.findall(r"\d{1,4}", text)]
    if len(numbers) == 2 and numbers[0] <= numbers[1]:
        return (ages >= numbers[0]) & (ages < numbers[1] + (not text.rstrip().endswith(")")))
    if len(numbers) != 1 or numbers[0] >= YEARS:
        return None
    if _UNDER.search(text):
        return ages < numbers[0] + ("≤" in text or "<=" in text)
    return ages >= numbers[0] if _OPEN.search(text) else ages == numbers[0]


def bands_of(labels: Sequence[str]) -> Bools | None:
    """The years of each band, or None unless all are bands.

    Bands may share an end, as 0-5 and 5-10 do, or be named by their first years alone.
    """
    found = [years_of(label) for label in labels]
    if any(years is None or not years.any() for years in found):
        return None
    bands = np.array(found)
    firsts = bands.argmax(axis=1)
    if len(set(firsts)) < len(firsts):
        return None
    order, ages = np.argsort(firsts), np.arange(YEARS)
    starts_only = (bands[order[:-1]].sum(axis=1) == 1).all()
    for k, following in zip(order, [*firsts[order[1:]], YEARS], strict=True):
        if starts_only:
            bands[k] = (ages >= firsts[k]) & (ages < following)
        elif bands[k, following + 1 :].any():
            return None
        bands[k, following:] = False
    return bands


def given_bands(value: Unchecked, count: int, key: str) -> Bools:
    """`count` bands from their labels, their first years, or one width in years."""
    if checks.is_number(value):
        value = range(0, count * checks.integer(value, key), value)
    listed = not isinstance(value, str | Mapping) and np.iterable(value)
    bands = bands_of([str(item) for item in value]) if listed else None
    if bands is None or len(bands) != count:
        raise InputError(
            f"{key} must give {count} age bands that do not overlap, as labels such as "
            f'"0-14" and "60+", as their first years, or as one width; not {shown(value)}.'
        )
    return bands


def study_bands(groups: Groups, table: Mapping[str, Unchecked]) -> Bools | None:
    """The groups' years of age, from `groups.bands` or else from their labels."""
    if "bands" in table:
        return given_bands(table["bands"], groups.count, "groups.bands")
    return bands_of(groups.labels)


def positions(labels: Sequence[str], groups: Groups) -> list[int] | None:
    """The group that each label names, if each names one."""
    with suppress(InputError):
        found = [groups.index(label) for label in labels]
        # Matching drops punctuation, by which 1-4 is not 14 and 60+ is not 60.
        spans = [
            (years_of(a), years_of(groups.labels[k])) for a, k in zip(labels, found, strict=True)
        ]
        if all(a is None or b is None or np.array_equal(a, b) for a, b in spans):
            return found
    return None


def by_year(bands: Bools, people: Floats) -> Floats:
    """People by year of age, spread evenly within each band."""
    ages = np.arange(YEARS)
    kept = bands & ((ages < _OLDEST) | (ages == bands.argmax(axis=1)[:, None]))
    return people / kept.sum(axis=1) @ kept
