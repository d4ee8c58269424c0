"""The one family of exceptions, and the one of warnings."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class FemepiError(Exception):
    """Base of every error that femepi raises on purpose."""


class InputError(FemepiError, ValueError):
    """A file, key or value cannot be used. The message names it and the remedy."""


class SolverError(FemepiError, RuntimeError):
    """A solution blew up, went negative or did not converge."""


class FemepiWarning(UserWarning):
    """The result stands, but something about it deserves a look."""


class CoarseFrontWarning(FemepiWarning):
    """The mesh is too coarse for the epidemic's front."""


Kind = type[FemepiWarning]
_COLLECTED: ContextVar[tuple[list[str], Kind | None] | None] = ContextVar("warnings", default=None)


def warn(message: str, kind: Kind = FemepiWarning) -> None:
    if (collecting := _COLLECTED.get()) is None:
        # The warning points at the user's own line, however deep in the package it arose.
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_globals.get("__name__", "").startswith("femepi."):
            frame, level = frame.f_back, level + 1
        warnings.warn(message, kind, stacklevel=level)
    elif kind is not collecting[1]:
        collecting[0].append(message)


@contextmanager
def collected_warnings(*, dropping: Kind | None = None) -> Iterator[list[str]]:
    """Keep this thread's warnings in a list. `warnings.catch_warnings` is not thread-safe."""
    collected: list[str] = []
    token = _COLLECTED.set((collected, dropping))
    try:
        yield collected
    finally:
        _COLLECTED.reset(token)


@contextmanager
def located(place: object) -> Iterator[None]:
    """Prefix any `InputError` raised inside with the file or key that it concerns."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
