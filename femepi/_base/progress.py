"""Progress bars on standard error. The library is silent until a caller asks for them."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_SHOWN: ContextVar[bool] = ContextVar("femepi_progress", default=False)


@contextmanager
def show_progress(shown: bool = True) -> Iterator[None]:
    """Draw progress bars for the work done inside this `with` block."""
    token = _SHOWN.set(shown)
    try:
        yield
    finally:
        _SHOWN.reset(token)


def note(message: str) -> None:
    """Say how an input was understood, wherever progress is shown."""
    if _SHOWN.get():
        print(message, file=sys.stderr)


@contextmanager
def task(label: str, total: int | None = None, unit: str = "step") -> Iterator[Callable[..., None]]:
    """Yield `advance(count=1, note="")`. Tasks inside a task draw nothing."""
    if not _SHOWN.get():
        yield lambda count=1, note="": None
        return
    from tqdm import tqdm

    # A log file gets few lines, a terminal a live bar.
    interval = 0.1 if sys.stderr.isatty() else 10.0
    with tqdm(desc=label, total=total, unit=" " + unit, mininterval=interval) as bar:

        def advance(count: int = 1, note: str = "") -> None:
            bar.set_postfix_str(note, refresh=False)
            bar.update(count)

        with show_progress(False):
            yield advance
