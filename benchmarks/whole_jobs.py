"""Whole jobs: `morocco` beside the first release, and a plan for many districts beside few."""

import io
import json
import math
import os
import subprocess
import sys
import tarfile
import tempfile
import venv
from importlib.metadata import distributions
from pathlib import Path

from timing import Row, race, seconds

import femepi as fe

RELEASED = "979aa04"
ROOT = Path(__file__).parents[1]


def released_python(folder):
    """That of a new environment with the released commit, and this one's versions of the rest."""
    archive = subprocess.run(
        ["git", "archive", RELEASED], cwd=ROOT, check=True, capture_output=True
    ).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as source:
        source.extractall(folder / "source")
    venv.create(folder / "venv", with_pip=True)
    python = folder / "venv" / ("Scripts" if os.name == "nt" else "bin") / "python"
    versions = {one.name: one.version for one in distributions() if one.name != "femepi"}
    (pins := folder / "pins.txt").write_text("".join(f"{n}=={v}\n" for n, v in versions.items()))
    install = [python, "-m", "pip", "install", "--quiet", "-c", pins, folder / "source"]
    subprocess.run(install, check=True, env=_environment(folder))
    return python


def _environment(cache):
    # An installed package has its bytecode, so this checkout must be allowed to keep its own.
    dropped = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")
    kept = {name: value for name, value in os.environ.items() if name not in dropped}
    return kept | {"FEMEPI_CACHE": str(cache)}


def whole_run(arguments="run morocco", rounds=3):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        pythons = {"ours": sys.executable, "released": released_python(folder)}

        def run(which):
            own = {"PYTHONPATH": str(ROOT)} if which == "ours" else {}
            command = [pythons[which], "-m", "femepi", *arguments.split(), "--out", which]
            environment = _environment(folder / f"{which}-cache") | own
            subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)

        def answers(which):
            run(which)  # this also warms the cache
            summary = json.loads((folder / which / "summary.json").read_text(encoding="utf-8"))
            return summary["baseline"], summary["controlled"]

        for ours, released in zip(answers("ours"), answers("released"), strict=True):
            for key, bound in (("objective", 1e-3), ("time_error", 0.05)):
                if not math.isclose(ours[key], released[key], rel_tol=bound):
                    raise SystemExit(f"{key} is {ours[key]}, and was {released[key]}")
        ours, released = race(lambda: run("ours"), lambda: run("released"), rounds=rounds)
        work = f"`femepi {arguments}`, warm"
        yield Row(work, seconds(ours), f"released {seconds(released)}", released / ours, "≥ 3")
        ours, released = (
            sum(path.stat().st_size for path in (folder / which).rglob("*")) / 2**20
            for which in pythons
        )
        beside = f"released {released:.0f} MiB"
        yield Row("Its output folder", f"{ours:.0f} MiB", beside, ours / released, "≤ 0.5")


BUDGET = 1e7


def weekly_plan(side, size):
    """Doses by district and week, on a square of 600 km with gravity travel."""
    width = 600 / side
    regions = {
        f"d{i}_{j}": {"box": [width * i, width * j, width * (i + 1), width * (j + 1)]}
        for i in range(side)
        for j in range(side)
    }
    flows = ["S -> E: 0.3*S*I/N", "E -> I: 0.2*E", "I -> R: 0.1*I", "S -> R: u*S"]
    return fe.Study(
        fe.Model(flows, diffusion=dict.fromkeys("SEIR", 5)),
        fe.Domain.rectangle(600, 600, size=size, regions=regions),
        initial={"S": "100 + x/10", "I": "0.05*exp(-(x*x + y*y)/2000)"},
        end=182,
        step=1,
        travel={"gravity": 0.003},
        controls={"u": {"max": 0.02, "varies": "region", "period": 7}},
        objective={"running": "I"},
        constraints=[{"total": "u*S", "max": BUDGET}],
    ).run()


def many_districts(few=10, many=30, size=8):
    gradients = {}

    def plan(side):
        result = weekly_plan(side, size)
        case = result.controlled
        if abs(case.doses["u"] / BUDGET - 1) > 1e-3 or case.objective >= result.baseline.objective:
            raise SystemExit(f"the plan for {side**2} districts misses its budget or gains nothing")
        gradients[side] = case.optimisation.evaluations

    times = race(lambda: plan(few), lambda: plan(many), rounds=3)
    less, more = (
        f"{seconds(time)}, {count} gradients"
        for time, count in zip(times, gradients.values(), strict=True)
    )
    work = f"A weekly budgeted plan for {many**2} districts"
    yield Row(work, more, f"for {few**2}, {less}", times[1] / times[0], "≤ 4")
