"""How long Ctrl-C takes to end a run, when it comes at each stage of the work.

python benchmarks/interrupts.py [SIZE]

SIZE is the mesh size on Morocco in km; 0.9, the default, gives about a million nodes. Each stage is
interrupted with nothing compiled beforehand: in the command, until it has exited, and in a script,
until it has the `KeyboardInterrupt`. It needs POSIX.
"""

import os
import signal
import subprocess
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

# The child says when the function of this name starts. The signal follows after the delay.
STAGES = {
    "meshing": ("triangulate", 0.05),
    "compiling by Numba": ("_by_numba", 0.5),
    "compiling by LLVM": ("_by_llvm", 0.1),
    "factorising": ("factorise", 0.1),
    "stepping": ("_in_turns", 1.0),
}
CHILD = """
import signal, sys, threading

def announce(frame, event, value):
    name = frame.f_code.co_name
    if name == "native" and event == "return":
        name = frame.f_locals["name"]
    if name == {name!r}:
        sys.setprofile(None)
        print(flush=True)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.setprofile(announce)
threading.setprofile(announce)
sys.argv[1:] = ["run", "study.toml"]
{call}
"""
CALLS = {
    "command": "from femepi._command.main import main; main()",
    "script": "import femepi, os; sys.excepthook = lambda *_: os._exit(130); "
    "femepi.Study.load('study.toml').run()",
}


def study(size, compartments):
    names = ["S", *(f"I{k}" for k in range(1, compartments))]
    flows = [f"{a} -> {b}: 0.1*{a}*(1 + I1/N)" for a, b in pairwise(names)]
    return f"""
        model = {{ flows = {flows} }}
        diffusion = {{ {", ".join(f"{name} = 100" for name in names)} }}
        domain = {{ place = "morocco", size = {size} }}
        initial = {{ S = "population" }}
        time = {{ end = 1000, step = 0.1 }}
        output = {{ frames = 2 }}
    """


def delay(name, pause, call, text):
    with tempfile.TemporaryDirectory() as folder:
        (Path(folder) / "study.toml").write_text(text)
        with subprocess.Popen(
            [sys.executable, "-c", CHILD.format(name=name, call=call)],
            cwd=folder,
            env={**os.environ, "FEMEPI_CACHE": folder, "TMPDIR": folder},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
        ) as run:
            run.stdout.readline()
            time.sleep(pause)
            start = time.perf_counter()
            run.send_signal(signal.SIGINT)
            said = run.communicate()[1]
            assert run.returncode == 130, said.decode()
            return time.perf_counter() - start


if __name__ == "__main__":
    text = study(float(sys.argv[1]) if sys.argv[1:] else 0.9, 32)
    for stage, (name, pause) in STAGES.items():
        times = (f"{way} {delay(name, pause, call, text):.2f} s" for way, call in CALLS.items())
        print(f"{stage:20}", *times, sep="   ", flush=True)
