"""The worker's side of a `Pool`."""

import os
import platform
import signal
import sys
import threading
import time
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

from femepi._base import memory
from femepi._base.errors import FemepiError, InputError, collected_warnings

ONE_THREAD = dict.fromkeys(
    [
        "FEMEPI_THREADS",
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
    ],
    "1",
)
_held = threading.local()
Returned = Any  # by an unpickled function: cloudpickle has no types


@dataclass(frozen=True)
class Outcome:
    """What became of the case at `index`: its `value`, or the message of its `error`."""

    index: int
    value: Returned = None
    error: str | None = None
    lost: bool = False  # the failure was the worker's, so another try may succeed
    warnings: tuple[str, ...] = ()
    crowded: bool = False  # it needs more than its worker's share of the memory


@dataclass(frozen=True)
class Job:
    """A function on its way to the workers."""

    token: str
    pickled: bytes
    parent: tuple[str, int]

    @classmethod
    def of(cls, function: Callable[..., object]) -> "Job":
        import cloudpickle

        try:
            return cls(uuid.uuid4().hex, cloudpickle.dumps(function), _this_process())
        except Exception as error:
            raise InputError(
                f"the work cannot be sent to the workers: {error}. "
                "Keep open files, locks and connections out of the study's functions."
            ) from None


def start_worker(job: Job, share: int | None) -> None:
    """Set up a local process, which leaves Ctrl-C to its parent and does not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_after, args=(job.parent[1],), daemon=True).start()
    memory.limit_to(share)
    _held.job = job


def run_own_case(index: int, case: object) -> Outcome:
    return run_case(_held.job, index, case)


def run_case(job: Job, index: int, case: object) -> Outcome:
    with collected_warnings() as caught:
        value, message, lost = None, None, False
        try:
            value = _function(job)(case)
        except memory.ShareError as error:
            return Outcome(index, error=str(error), lost=True, crowded=True)
        except FemepiError as error:
            message = str(error)
        except (Exception, SystemExit) as error:
            message, lost = f"{type(error).__name__}: {error}", isinstance(error, MemoryError)
    return Outcome(index, value, message, lost, tuple(dict.fromkeys(caught)))


def _function(job: Job) -> Callable[..., object]:
    if getattr(_held, "token", None) != job.token:
        import cloudpickle

        if job.parent != _this_process():
            _use_one_thread()
        _held.function = cloudpickle.loads(job.pickled)
        _held.token = job.token
    return _held.function


def one_blas_thread() -> AbstractContextManager[object]:
    """BLAS's idle threads spin on the cores that the steps need, and its sums vary with them."""
    return _libraries(len(sys.modules)).limit(limits=1)


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """Finding them takes milliseconds, and only an import can add one."""
    return ThreadpoolController()


@cache
def _use_one_thread() -> None:
    os.environ.update(ONE_THREAD)
    one_blas_thread()


def _this_process() -> tuple[str, int]:
    return platform.node(), os.getpid()


def _exit_after(pid: int) -> None:
    import psutil

    try:
        parent = psutil.Process(pid)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    except psutil.NoSuchProcess:
        pass
    os._exit(1)
