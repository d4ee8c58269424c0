"""Ctrl-C during a long call into compiled code, which Python would otherwise wait for."""

import contextvars
import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import wraps
from typing import ParamSpec, TypeVar

_P = ParamSpec("_P")
_T = TypeVar("_T")
_NAME = "femepi-interruptible"


def interruptible(function: Callable[_P, _T], *, awaited: bool = False) -> Callable[_P, _T]:
    """Run `function` in another thread, so that this one is free to raise `KeyboardInterrupt`.

    An interrupted call runs on to its end unseen, so it must change nothing that the caller keeps.
    Python waits for an `awaited` one before it exits: C++ that returns during the exit aborts.
    """

    @wraps(function)
    def waiting(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if threading.current_thread() is not threading.main_thread():
            return function(*args, **kwargs)
        outcome: Future[_T] = Future()
        done = threading.Event()

        def work() -> None:
            try:
                outcome.set_result(function(*args, **kwargs))
            except BaseException as error:
                outcome.set_exception(error)
            done.set()

        context = contextvars.copy_context()
        thread = threading.Thread(target=context.run, args=(work,), name=_NAME, daemon=not awaited)
        try:
            thread.start()
        except RuntimeError:  # the process may start no more threads
            work()
        while not done.wait(0.1):  # Windows delivers Ctrl-C only between waits
            pass
        return outcome.result()

    return waiting
