"""Whole commands, from the start of Python to the last file."""

import os
import subprocess
import sys
import tempfile

from timing import Row, race, seconds, timed

SMALL = "run siwihr_square --baseline --set domain.size=1"


def commands():
    with tempfile.TemporaryDirectory() as folder:

        def femepi(arguments, cache="cache"):
            environment = {**os.environ, "FEMEPI_CACHE": os.path.join(folder, cache)}  # noqa: PTH118
            command = [sys.executable, "-m", "femepi", *arguments.split()]
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)

        yield Row("`femepi --help`", seconds(*race(lambda: femepi("--help"))), target="< 0.5 s")
        cold = timed(lambda: femepi(SMALL))[0]
        yield Row(f"`femepi {SMALL}`, cold cache", seconds(cold), target="< 10 s")
        yield Row("The same, warm", seconds(*race(lambda: femepi(SMALL))), target="< 3 s")
        for arguments, target in (
            ("run morocco", 60),
            ("run morocco-budget", 180),
            ("run morocco-ages", 60),
            ("run morocco-ages --set scenarios.risk=mean", 600),
            ("reproduce", 300),
        ):
            time = timed(lambda given=arguments: femepi(given, cache=given))[0]
            yield Row(f"`femepi {arguments}`, cold cache", seconds(time), target=f"< {target} s")
