"""Threads that help with a script for as long as it runs, if there are cores to spare.

They wait for tasks by spinning, which pays only while each has a core to itself. So their share
of the processor is watched, and on a busy machine fewer are started.
"""

import ctypes
import os
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from femepi._base.errors import InputError
from femepi._native.compiler import Routine

_MOST = 8
_LEAST_WORK = 100_000  # values stepped; less is over before a thread has started
_WINDOW, _REST = 0.04, 1.5  # seconds to judge over, and to go with fewer threads after that
_BOARD = 48


def wanted() -> int:
    """The number of threads: `FEMEPI_THREADS`, or else the cores that the process may use."""
    if given := os.environ.get("FEMEPI_THREADS"):
        if not given.isdecimal() or not int(given):
            raise InputError(f"FEMEPI_THREADS must be a whole number, 1 or more, not {given!r}.")
        return int(given)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _MOST)


@cache
def yielding() -> int:
    """The address of the system's function that lets another thread run."""
    loader: Any = ctypes
    call = (
        loader.windll.kernel32.SwitchToThread if os.name == "nt" else loader.CDLL(None).sched_yield
    )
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


def lead(loop: Routine, args: Sequence[int], step: int, most: int, work: int) -> int:
    """Run the loop as its leading thread, which never waits for another to start."""
    board = np.zeros(_BOARD, np.int64)
    count = _SHARE.allowed(min(wanted(), most)) if most > 1 and work >= _LEAST_WORK else 1
    if count == 1:
        return loop(*args, board, yielding(), 1, step=step)
    wall, used = time.perf_counter(), time.process_time()
    try:
        # A process that may start no more threads does the work alone.
        with suppress(RuntimeError):
            for _ in range(count - 1):
                following = (*args, board, yielding(), 0)
                threading.Thread(target=loop, args=following, daemon=True).start()
        left = loop(*args, board, yielding(), 1, step=step)
    finally:
        board[0] = 1  # closes it
    _SHARE.record(count, time.perf_counter() - wall, time.process_time() - used)
    return left
