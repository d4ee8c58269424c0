"""Which district each feature of a map belongs to."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from femepi._base import checks
from femepi._base.errors import InputError, warn
from femepi._base.names import fold, match, shown

MOST_DISTRICTS = 10_000
_NAME_LIKE = re.compile(r"name|^nom|^nm|nam$|^adm\d(en|fr|es|pt)|^libelle|^label|^gen$")
_MEASURE_LIKE = re.compile(r"^pop|area|^shape|leng|^perim|^dens|^people|habitants")


def district_names(rows: Sequence[Mapping[str, Any]], name: Any) -> list[str | None]:
    """From the attribute `name`, or from the likeliest one if it is None. False asks for none."""
    columns = {
        key: [_label(row.get(key)) for row in rows]
        for key in dict.fromkeys(key for row in rows for key in row)
    }
    if name is None:
        key = _likeliest(columns)
    else:
        key = None if name is False else match(checks.text(name, "name"), columns, "attribute")
    if key is None:
        return [None] * len(rows)
    labels = [label for label in columns[key] if label]
    if len(set(labels)) > MOST_DISTRICTS:
        raise InputError(
            f"{shown(key)} names {len(set(labels)):,} districts, and the limit is "
            f"{MOST_DISTRICTS:,}. Set name to a coarser attribute, or to false."
        )
    if name is None and len(set(labels)) < len(labels):
        warn(
            f"features with the same {shown(key)} were joined into one district. "
            "Set name to another attribute to keep them apart."
        )
    if unnamed := len(rows) - len(labels):
        warn(f"{unnamed} of {len(rows)} features have no {shown(key)}, and are in no district.")
    return columns[key]


def _likeliest(columns: Mapping[str, list[str | None]]) -> str | None:
    """An attribute that is called something like "name", or else one that tells features apart."""
    merits = {}
    for key, labels in columns.items():
        word, distinct = fold(str(key)), len(set(labels) - {None})
        like = bool(_NAME_LIKE.search(word)) and distinct > 0
        if like or (1 < distinct == len(labels) and not _MEASURE_LIKE.search(word)):
            filled = len(labels) - labels.count(None)
            varied = distinct > filled / 2 and filled >= len(labels) / 2
            wordy = any(re.search(r"[^\W\d_]{4}", label or "") for label in labels)
            merits[key] = word == "name" and varied, like and varied, wordy, distinct, like
    return max(merits, key=lambda key: merits[key], default=None)


def _label(value: Any) -> str | None:
    if value is None or isinstance(value, bool | list | dict) or value != value:
        return None
    text = str(value).removesuffix(".0") if isinstance(value, float) else str(value)
    printable = unicodedata.normalize("NFC", text.encode("utf-8", "replace").decode())
    return " ".join(re.sub(r"[\x00-\x1f\x7f\ufffe\uffff]", " ", printable).split()) or None
