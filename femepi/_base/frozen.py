"""Copying frozen values, and keeping what is derived from them."""

from collections.abc import Callable
from functools import wraps
from typing import TypeVar
from weakref import WeakKeyDictionary

Value = TypeVar("Value")
Derived = TypeVar("Derived")


def recast(kind: type[Value], value: object, /, **changes: object) -> Value:
    """A copy as the class `kind`, which keeps what was cached and is not checked again."""
    copy = object.__new__(kind)
    vars(copy).update(vars(value), **changes)
    return copy


def altered(value: Value, /, **changes: object) -> Value:
    """A copy with other values for fields on which nothing cached depends."""
    return recast(type(value), value, **changes)


def once_each(build: Callable[[Value], Derived]) -> Callable[[Value], Derived]:
    """Keeps what `build` makes of each value for as long as that value lives."""
    kept: WeakKeyDictionary[Value, Derived] = WeakKeyDictionary()

    @wraps(build)
    def derived(value: Value) -> Derived:
        if value not in kept:
            # What is built from the value itself would keep it alive.
            kept[value] = build(altered(value))
        return kept[value]

    return derived
