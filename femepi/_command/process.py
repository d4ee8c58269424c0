"""What the command does to its own process: its streams, its threads and Ctrl-C."""

import io
import os
import signal
import socket
import sys
import threading
import time
from contextlib import suppress
from typing import NoReturn

from femepi._base import cgroups

INTERRUPTED, INTERRUPTED_STATUS = "interrupted. Any earlier output is unchanged.", 130
_GRACE = 0.5  # seconds for the main thread to stop by itself
_said = threading.Lock()


def keep_every_letter() -> None:
    """Files and pipes get UTF-8. An encoding that must stay shows what it lacks as escapes."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            fixed = stream.isatty() or os.environ.get("PYTHONIOENCODING", "").partition(":")[0]
            stream.reconfigure(encoding=None if fixed else "utf-8", errors="backslashreplace")


def keep_to_cpu_quota() -> None:
    """Linear algebra libraries count the machine's cores when they load, whatever the quota."""
    if cgroups.cpu_quota() is not None:
        os.environ.setdefault("OMP_NUM_THREADS", str(cgroups.cores()))


def watch_for_interrupt() -> None:
    """End the process soon after Ctrl-C, even if the main thread is deep in some library.

    Output is written so as to survive a kill at any moment.
    """

    def watch(signals: socket.socket, kept_open: socket.socket) -> None:
        while signal.SIGINT not in signals.recv(64):
            pass
        time.sleep(_GRACE)
        _say_interrupted("\n")
        os._exit(INTERRUPTED_STATUS)

    # Where there are no sockets or no more threads to be had, Ctrl-C is only slower.
    with suppress(OSError, RuntimeError, ValueError):
        signals, sender = socket.socketpair()
        sender.setblocking(False)
        threading.Thread(target=watch, args=(signals, sender), daemon=True).start()
        signal.set_wakeup_fd(sender.fileno(), warn_on_full_buffer=False)


def exit_interrupted() -> NoReturn:
    """Python's own exit is slow after a large run, and would wait for an interrupted call."""
    _say_interrupted("")
    with suppress(OSError, ValueError, AttributeError):
        sys.stdout.flush()
    os._exit(INTERRUPTED_STATUS)


def _say_interrupted(before: str) -> None:
    if _said.acquire(blocking=False):
        with suppress(OSError):
            os.write(2, f"{before}error: {INTERRUPTED}\n".encode())
