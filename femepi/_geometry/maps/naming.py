"""Which district each feature of a map belongs to."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

from femepi._base import checks
from femepi._base.errors import InputError, warn
from femepi._base.names import fold, match, shown
from femepi._files.cells import as_text
from femepi._geometry.maps.places import printable

MOST_DISTRICTS = 10_000
_NAME_LIKE = re.compile(r"name|^nom|^nm|nam$|^adm\d(en|fr|es|pt)|^libelle|^label|^gen$")
_MEASURE_LIKE = re.compile(r"^pop|area|^shape|leng|^perim|^dens|^people|habitants")
_PARENT_LIKE = re.compile(r"^(state|prov|reg|county|country|dep|distr|adm\d|gid\d|folder$)")
# Codes of places, unlike the numbers that a GIS gives to each piece of one.
_CODE_LIKE = re.compile(r"^(gid\d|geoid\d*|shapeid|fips|hasc\d|code)$|pcode$")

Labels = list[str | None]


def district_names(rows: Sequence[Mapping[str, object]], name: object) -> Labels:
    """From the attribute `name`, or from the likeliest one if it is None. False asks for none.

    In a list of attributes, the later ones tell namesakes apart, as in "Lake (Ohio)".
    """
    columns = {
        key: [_label(row.get(key)) for row in rows]
        for key in dict.fromkeys(key for row in rows for key in row)
    }
    if name is None:
        keys = _guessed(columns)
    else:
        listed = name if isinstance(name, list | tuple) else [] if name is False else [name]
        keys = [match(checks.text(item, "name"), columns, "attribute") for item in listed]
    if not keys:
        return [None] * len(rows)
    key, names = keys[0], columns[keys[0]]
    for other in keys[1:]:
        names = _qualified(names, columns[other])
    labels = [label for label in names if label]
    if len(set(labels)) > MOST_DISTRICTS:
        raise InputError(
            f"{shown(key)} names {len(set(labels)):,} districts, and the limit is "
            f"{MOST_DISTRICTS:,}. Set name to a coarser attribute, or to false."
        )
    if name is None and len(keys) > 1:
        example = next(new for new, old in zip(names, columns[key], strict=True) if new != old)
        warn(
            f"features with the same {shown(key)} were kept apart by {shown(keys[1])}, as in "
            f"{shown(example)}. To join them, set name to {shown(key)}."
        )
    if name is None and len(set(labels)) < len(labels):
        warn(
            f"features with the same {shown(key)} were joined into one district. "
            "Set name to another attribute to keep them apart."
        )
    if isinstance(name, str) and (parents := _parents(key, columns)):
        warn(
            f"features with the same {shown(key)} were joined, though they differ in "
            f"{shown(parents[0])}. To keep them apart, set name to {[key, parents[0]]}."
        )
    if unnamed := len(rows) - len(labels):
        warn(f"{unnamed} of {len(rows)} features have no {shown(key)}, and are in no district.")
    return names


def label_of(row: Mapping[str, object], index: int) -> str:
    """What a message calls a feature that is no district."""
    labels = [_label(row[key]) for key in row if _NAME_LIKE.search(fold(str(key)))]
    return next(filter(None, reversed(labels)), f"feature {index + 1}")


def _guessed(columns: Mapping[str, Labels]) -> list[str]:
    """The likeliest attribute, and those that show its namesakes to be different places."""
    if (key := _likeliest(columns)) is None:
        return []
    keys, names = [key], columns[key]
    if len(set(names)) <= len(names) / 2:
        return keys  # an attribute of larger places, in which namesakes are the rule
    codes = [other for other in columns if _CODE_LIKE.search(fold(str(other)))]
    for other in _parents(key, columns) + codes:
        if (finer := _qualified(names, columns[other])) != names:
            keys, names = [*keys, other], finer
    return keys


def _parents(key: str, columns: Mapping[str, Labels]) -> list[str]:
    """Attributes of larger places, several of which hold a district of one name. Names first."""
    names, found = columns[key], []
    for other, labels in columns.items():
        word = fold(str(other))
        placelike = _NAME_LIKE.search(word) or _PARENT_LIKE.search(word)
        if not placelike or _MEASURE_LIKE.search(word) or _level(other) > _level(key) >= 0:
            continue
        coarser = len(set(labels)) <= len(set(names))
        if coarser and _qualified(names, labels) != names and _qualified(labels, names) != labels:
            found.append(other)
    return sorted(found, key=lambda key: (not _NAME_LIKE.search(fold(str(key))), -_level(key)))


def _qualified(names: Labels, others: Labels) -> Labels:
    """Each name that goes with several of the other labels, followed by its own."""
    pairs = list(zip(names, others, strict=True))
    counts = Counter(name for name, other in set(pairs) if name and other)
    return [
        f"{name} ({other})" if other and counts[name or ""] > 1 else name for name, other in pairs
    ]


def _level(key: str) -> int:
    """The administrative level in a key such as NAME_2 or ADM2_EN, or else -1."""
    found = re.search(r"(?<!\d)[0-5](?!\d)", str(key))
    return int(found[0]) if found else -1


def _likeliest(columns: Mapping[str, Labels]) -> str | None:
    """An attribute that is called something like "name", or else one that tells features apart."""
    merits = {}
    for key, labels in columns.items():
        word, distinct = fold(str(key)), len(set(labels) - {None})
        like = bool(_NAME_LIKE.search(word)) and distinct > 0
        if like or (1 < distinct == len(labels) and not _MEASURE_LIKE.search(word)):
            filled = len(labels) - labels.count(None)
            varied = distinct > filled / 2 and filled >= len(labels) / 2
            wordy = any(re.search(r"[^\W\d_]{4}", label or "") for label in labels)
            level = _level(key) if distinct < filled else 0  # namesakes can hide the finer one
            first = word == "name" and varied, like and varied
            merits[key] = *first, wordy, distinct, like, level
    return max(merits, key=lambda key: merits[key], default=None)


def _label(value: object) -> str | None:
    if value is None or isinstance(value, bool | list | dict) or value != value:
        return None
    return printable(as_text(value)) or None
