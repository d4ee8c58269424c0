"""The groups into which a study splits its people, such as age bands."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import sympy

from femepi._base import checks
from femepi._base.arrays import Bools
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located
from femepi._base.names import match, shown

MAX_GROUPS = 200
INDEX = sympy.Symbol("group index")  # counts from 0
OPTIONS = ("population", "contacts", "ageing", "bands")  # of [groups], beside its key
# A value or a table could not tell these from the groups' key.
_TAKEN = ("region", "default", "people", "table", "raster", "attribute", "times", "values")


@dataclass(frozen=True)
class Groups:
    """A study without groups has no key and no labels, is false, and counts as one group."""

    key: str = ""
    labels: tuple[str, ...] = ()

    @classmethod
    def of(cls, table: Mapping[str, Unchecked] | None) -> "Groups":
        """From a study's `[groups]`."""
        if table is None:
            return cls()
        keys = [key for key in checks.table(table, "groups") if key not in OPTIONS]
        if len(keys) != 1:
            raise InputError(
                'groups needs one key with a list of labels, as in age = ["young", "old"], and '
                f"may have {', '.join(OPTIONS)} beside it. It has {shown(list(table))}."
            )
        (key,) = keys
        if key in _TAKEN or not key.strip():
            raise InputError(f"{shown(key)} cannot be the groups' key. Choose another, like age.")
        labels = _labels(table[key], f"groups.{key}")
        if not 1 <= len(labels) <= MAX_GROUPS:
            raise InputError(f"groups.{key} needs 1 to {MAX_GROUPS} labels, not {len(labels)}.")
        for k, label in enumerate(labels):
            if not label.strip() or label in labels[:k]:
                raise InputError(f"groups.{key} has {shown(label)} twice or empty. Rename it.")
        return cls(key, labels)

    def __bool__(self) -> bool:
        return bool(self.labels)

    @property
    def count(self) -> int:
        return len(self.labels) or 1

    def index(self, label: object) -> int:
        """The position of the group that `label` spells, across case and accents."""
        if not self:
            raise InputError(f"the study has no groups, so no {shown(label)}. Add [groups].")
        return self.labels.index(match(label, self.labels, "group"))

    def mask(self, labels: Unchecked, key: str = "groups") -> Bools:
        """Which groups a label or a list of them names; all of them for None."""
        if labels is None:
            return np.ones(self.count, bool)
        if not (listed := _labels(labels, key)):
            raise InputError(f"{key} is empty. Name a group, or leave it out.")
        with located(key):
            return np.isin(np.arange(self.count), [self.index(label) for label in listed])


def _labels(value: Unchecked, key: str) -> tuple[str, ...]:
    """Whole numbers, such as years of age, serve as labels too."""
    if isinstance(value, Iterable) and not isinstance(value, str | Mapping):
        value = [str(v) if checks.is_number(v) and float(v).is_integer() else v for v in value]
    return tuple(map(str, checks.texts(value, key)))
