"""Save one result over another, again and again, killing the process at each point in turn.

Usage: killed_saves.py EARLIER LATER WORK. Each kill leaves its own folder in WORK.
"""

import itertools
import os
import re
import resource
import shutil
import signal
import sys
from pathlib import Path

from matplotlib.figure import Figure

import femepi as fe
import femepi._views.pictures.overview

CHANGES = {"open", "os.mkdir", "os.rename", "os.remove", "os.rmdir"}
ALIKE = re.compile(r"[1-9]\.npy$")  # of the many arrays, every tenth is enough


def before_change(number):
    """SIGKILL just before this file operation."""
    count = itertools.count()

    def hook(event, details):
        writes = event != "open" or details[2] & (os.O_WRONLY | os.O_RDWR)
        if (
            event in CHANGES
            and writes
            and not ALIKE.search(str(details[0]))
            and next(count) == number
        ):
            os.kill(os.getpid(), signal.SIGKILL)

    sys.addaudithook(hook)


def within_write(size):
    """The kernel ends the process part of the way through the first file this large."""
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))


def killed(trap, when):
    folder = shutil.copytree(earlier, work / f"{trap.__name__}-{when}")
    if not (child := os.fork()):
        trap(when)
        later.save(folder)
        os._exit(0)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status in (0, -signal.SIGKILL, -signal.SIGXFSZ), status
    return status != 0


earlier, later, work = sys.argv[1], fe.Result.load(sys.argv[2]), Path(sys.argv[3])
# Drawing touches no file, and would take most of the time.
femepi._views.pictures.overview.overview = lambda result: Figure(figsize=(1, 1))
later.save(work.parent / "imports")
for trap, points in (
    (before_change, itertools.count()),
    (within_write, (3**k for k in range(4, 20))),
):
    for when in points:
        if not killed(trap, when):
            break
