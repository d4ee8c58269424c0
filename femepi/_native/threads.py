"""Threads that help with a script for as long as it runs, if there are cores to spare.

They wait for tasks by spinning, which pays only while each has a core to itself. So their share
of the processor is watched, and on a busy machine fewer are started.
"""

import ctypes
import os
import sys
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache

import numpy as np

from femepi._base import cgroups
from femepi._base.errors import InputError
from femepi._native.compiler import Routine, address

_MOST = 8
_LEAST_WORK = 100_000  # values stepped; less is over before a thread has started
_WINDOW, _REST = 0.04, 1.5  # seconds to judge over, and to go with fewer threads after that
_BOARD = 48
_TURN = 0.02  # seconds
_ALL_TASKS = 1 << 62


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


def lead(loop: Routine, args: Sequence[int], step: int, most: int, work: int) -> int:
    """Run the loop as its leading thread, which never waits for another to start."""
    board = np.zeros(_BOARD, np.int64)
    if work < _LEAST_WORK:
        return loop.briefly((*args, address(board), yielding(), 1, _ALL_TASKS), step)
    shared: tuple[int | np.ndarray, ...] = (*args, board, yielding())
    count = _SHARE.allowed(min(wanted(), most)) if most > 1 else 1
    wall, used = time.perf_counter(), time.process_time()
    helpers = []
    try:
        # A process that may start no more threads does the work alone.
        with suppress(RuntimeError):
            for _ in range(count - 1):
                helpers.append(threading.Thread(target=loop, args=(*shared, 0, 0), daemon=True))
                helpers[-1].start()
        left = _in_turns(lambda tasks: loop(*shared, 1, tasks, step=step), work)
    except BaseException:
        board[0] = 1
        # Their last tasks write to arrays that the caller may now free or use again.
        for helper in filter(threading.Thread.is_alive, helpers):
            helper.join()
        raise
    board[0] = 1  # closes it
    if count > 1:
        _SHARE.record(count, time.perf_counter() - wall, time.process_time() - used)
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
