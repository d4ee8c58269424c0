"""Checks on single values, shared by the Python API and the study file."""

import csv
import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import fields
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, TypeVar

from femepi._base.errors import InputError, located
from femepi._base.names import shown, suggest

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Unchecked = Any  # what a user gave, in a file or a call, until it has been checked
Built = TypeVar("Built", bound="DataclassInstance")


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def number(value: Unchecked, key: str) -> float:
    try:
        finite = is_number(value) and math.isfinite(value)
    except OverflowError:
        finite = False
    if not finite:
        raise InputError(f"{key} must be a finite number, not {shown(value)}.")
    return float(value)


def positive(value: Unchecked, key: str) -> float:
    if number(value, key) <= 0:
        raise InputError(f"{key} must be above zero, not {shown(value)}.")
    return float(value)


def integer(value: object, key: str, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise InputError(f"{key} must be a whole number, {least} or more, not {shown(value)}.")
    return int(value)


def text(value: object, key: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{key} must be text in quotes, not {shown(value)}.")
    return value


def texts(value: object, key: str) -> tuple[str, ...]:
    """One text or a list of them."""
    if isinstance(value, str):
        return (value,)
    if isinstance(value, Mapping) or not isinstance(value, Iterable):
        raise InputError(f"{key} must be text or a list of texts, not {shown(value)}.")
    return tuple(text(item, f"each entry of {key}") for item in value)


def choice(value: object, key: str, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{key} cannot be {shown(value)}. {suggest(str(value), options)}")
    return value


def table(value: object, key: str, known: Collection[str] | None = None) -> dict[str, Unchecked]:
    """A mapping with text keys, all of them in `known` when that is given."""
    if not isinstance(value, Mapping):
        raise InputError(f"{key} must be a table of names and values, not {shown(value)}.")
    for name in value:
        text(name, f"each name in {key}")
        if known is not None and name not in known:
            raise InputError(f"unknown key {shown(name)} in {key}. {suggest(name, known)}")
    return dict(value)


def built(kind: type[Built], value: object, key: str) -> Built:
    """An instance of the dataclass `kind`, given as one or as a table of its arguments."""
    if isinstance(value, kind):
        return value
    arguments = table(value, key, [item.name for item in fields(kind)])
    with located(key):
        return kind(**arguments)


def split_key(key: str) -> list[str]:
    """The parts of a dotted key. As in TOML, quotes protect a part that holds a dot."""
    parts = [part.strip() for part in next(csv.reader([key], delimiter="."), [])]
    if not parts or not all(parts) or len(parts) > 8:
        raise InputError(f"{shown(key)} is not a key. Write it as in domain.size.")
    return parts
