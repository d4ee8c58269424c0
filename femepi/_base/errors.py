"""The one exception family, and the one warning."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


class FemepiError(Exception):
    """Base of every error that femepi raises on purpose."""


class InputError(FemepiError, ValueError):
    """A file, key or value cannot be used. The message names it and the remedy."""


class SolverError(FemepiError, RuntimeError):
    """A solution blew up, went negative or did not converge."""


class FemepiWarning(UserWarning):
    """The result stands, but something about it deserves a look."""


def warn(message: str) -> None:
    warnings.warn(message, FemepiWarning, stacklevel=3)


@contextmanager
def located(place: object) -> Iterator[None]:
    """Prefix any `InputError` raised inside with the file or key that it concerns."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
