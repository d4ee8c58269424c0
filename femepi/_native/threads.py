"""Threads that help with a script for as long as it runs, if there are cores to spare.

They wait for tasks by spinning, which pays only while each has a core to itself. So their share
of the processor is watched, and on a busy machine fewer are started. Two runs side by side need
no such waits, so what can be done `Aside` gets its share of the cores first.
"""

import ctypes
import os
import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Future
from contextlib import suppress
from contextvars import ContextVar, copy_context
from functools import cache
from typing import Generic, TypeVar

import numpy as np

from femepi._base import cgroups, progress
from femepi._base.errors import InputError
from femepi._native.compiler import Routine, address

_MOST = 8
_LEAST_WORK = 100_000  # values stepped; less is over before a thread has started
_WINDOW, _REST = 0.1, 1.5  # seconds to judge over, and to go with fewer threads after that
_BOARD = 48
_TURN = 0.02  # seconds
_ALL_TASKS = 1 << 62
_ASIDES: set[object] = set()  # those that are running, and that no thread waits for
_UNWANTED: ContextVar[threading.Event | None] = ContextVar("unwanted", default=None)

Made = TypeVar("Made")


def wanted() -> int:
    """The number of threads: `FEMEPI_THREADS`, or else the cores that the process may use."""
    if given := os.environ.get("FEMEPI_THREADS"):
        if not given.isdecimal() or not int(given):
            raise InputError(f"FEMEPI_THREADS must be a whole number, 1 or more, not {given!r}.")
        return int(given)
    return min(cgroups.cores(), _MOST)


@cache
def yielding() -> int:
    """The address of the system's function that lets another thread run."""
    if sys.platform == "win32":
        call = ctypes.windll.kernel32.SwitchToThread
    else:
        call = ctypes.CDLL(None).sched_yield
    return ctypes.cast(call, ctypes.c_void_p).value or 0


class _Share:
    """Processor time received against that asked for."""

    def __init__(self) -> None:
        self._wall = self._asked = self._received = self._until = 0.0
        self._limit = _MOST

    def allowed(self, count: int) -> int:
        return min(count, self._limit) if time.perf_counter() < self._until else count

    def record(self, count: int, wall: float, received: float) -> None:
        self._wall += wall
        self._asked += count * wall
        self._received += received
        if self._wall >= _WINDOW:
            if self._received < 0.75 * self._asked:
                self._limit, self._until = count // 2, time.perf_counter() + _REST
            self._wall = self._asked = self._received = 0.0


_SHARE = _Share()


class Aside(Generic[Made]):
    """Work for a spare core. If there is none, or not `now`, it is done when it is asked for."""

    def __init__(self, work: Callable[[], Made], *, now: bool = True) -> None:
        self._work, self._unwanted = work, threading.Event()
        self._made: Future[Made] = Future()
        self._thread = threading.Thread(target=copy_context().run, args=(self._run,), daemon=True)
        if now and wanted() > 1:
            with suppress(RuntimeError):
                _ASIDES.add(self)
                self._thread.start()
                return
            _ASIDES.discard(self)

    def result(self) -> Made:
        if self._thread.ident is None and not self._made.done():
            self._made.set_result(self._work())
        _ASIDES.discard(self)
        return self._made.result()

    def stop(self) -> None:
        """Its steps end at their next turn."""
        self._unwanted.set()
        if self._thread.is_alive():
            self._thread.join()

    def __enter__(self) -> "Aside[Made]":
        return self

    def __exit__(self, *error: object) -> None:
        self.stop()

    def _run(self) -> None:
        _UNWANTED.set(self._unwanted)
        try:
            with progress.show_progress(False):
                self._made.set_result(self._work())
        except BaseException as error:
            self._made.set_exception(error)
        finally:
            _ASIDES.discard(self)


def lead(loop: Routine, args: Sequence[int], step: int, most: int, work: int) -> int:
    """Run the loop as its leading thread, which never waits for another to start."""
    board = np.zeros(_BOARD, np.int64)
    if work < _LEAST_WORK:
        return loop.briefly((*args, address(board), yielding(), 1, _ALL_TASKS), step)
    shared: tuple[int | np.ndarray, ...] = (*args, board, yielding())
    helpers: list[threading.Thread] = []
    cores, unwanted = wanted() if most > 1 else 1, _UNWANTED.get()

    def take(tasks: int) -> int:
        if unwanted and unwanted.is_set():
            raise CancelledError
        # A process that may start no more threads does the work alone.
        with suppress(RuntimeError):
            while len(helpers) + 1 < min(_SHARE.allowed(cores) // (1 + len(_ASIDES)), most):
                helpers.append(threading.Thread(target=loop, args=(*shared, 0, 0), daemon=True))
                helpers[-1].start()
        wall, used = time.perf_counter(), time.process_time()
        left = loop(*shared, 1, tasks, step=step)
        if helpers:
            _SHARE.record(len(helpers) + 1, time.perf_counter() - wall, time.process_time() - used)
        return left

    try:
        left = _in_turns(take, work)
    except BaseException:
        board[0] = 1
        # Their last tasks write to arrays that the caller may now free or use again.
        for helper in filter(threading.Thread.is_alive, helpers):
            helper.join()
        raise
    board[0] = 1  # closes it
    return left


def _in_turns(take: Callable[[int], int], work: int) -> int:
    """Take as many tasks at a time as fit in a turn. Python sees Ctrl-C between turns."""
    tasks = max(1, 64 * _LEAST_WORK // work)
    while True:
        start = time.perf_counter()
        if (left := take(tasks)) >= 0:
            return left
        # Tasks differ in cost, so a few quick ones are not trusted far.
        tasks = max(1, int(tasks * _TURN / max(time.perf_counter() - start, _TURN / 8)))
