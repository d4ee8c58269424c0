"""The jobs that `.ci/platforms` runs in other environments, all on small meshes."""

import json
import math
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import femepi as fe

SQUARE = """
model = { flows = ["S -> I: beta*S*I/N", "I -> R: 0.1*I", "S -> R: u*exp(-t/50)*S"] }
parameters = { beta = 0.4 }
diffusion = { S = 1, I = 3 }
domain = { rectangle = [30, 20], size = 2 }
initial = { S = 100, I = "exp(-(x**2 + y**2)/50)" }
time = { end = 20, step = 0.25 }
controls.u = { max = 0.05 }
objective = { running = "I + 5000*u**2" }
"""
FIT = """
[fit]
data = "cases.xlsx"
observe = { ill = "I" }
estimate = { beta = [0, 2] }
"""
COMMANDS = """
run morocco --set domain.size=60 --set time.end=30 --out morocco
report morocco --figures --animation --geojson --vtkhdf
mesh morocco/regions.geojson --size 80 --population people.tif --out map.vtu
mesh map.vtu --out map.png
mesh grid.vtu
new starter.toml --model seir
run starter.toml --equations latex
fit fit.toml --set parameters.beta=0.3 --bootstrap 4 --workers 2 --out fit
converge square.toml --out converge
sweep square.toml --vary parameters.beta=0.3,0.4 --workers 2 --out sweep
"""


def study() -> fe.Study:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "square.toml").write_text(SQUARE)
        return fe.Study.load(path)


def every_job() -> None:
    import distributed
    import pandas as pd
    import rasterio

    Path("square.toml").write_text(SQUARE)
    Path("fit.toml").write_text(SQUARE + FIT)
    baseline = study().baseline()
    baseline.to_pyvista().save("grid.vtu")
    ill = baseline.totals("I").iloc[::4]
    pd.DataFrame({"day": ill.index, "ill": ill.to_numpy()}).to_excel("cases.xlsx", index=False)
    grid = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.5, 0, -18, 0, -0.5, 37)}
    with rasterio.open("people.tif", "w", "GTiff", 36, 34, 1, dtype="float32", **grid) as raster:
        raster.write(np.full((1, 34, 36), 1000, "float32"))

    def femepi(command: str) -> None:
        print("femepi", command, flush=True)
        call = [sys.executable, "-m", "femepi", *command.split()]
        done = subprocess.run(call, capture_output=True, encoding="utf-8")
        if done.returncode:
            sys.exit(done.stderr)

    for command in COMMANDS.strip().splitlines():
        femepi(command)
    local = {"host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster:
        femepi(f"sweep square.toml --vary time.end=5,10 --scheduler {cluster.scheduler_address}")
    assert math.isclose(fe.Fit.load("fit").estimates["beta"], 0.4, rel_tol=1e-4)
    assert fe.Result.load("morocco").infections_averted > 0


def optimise(path: str) -> None:
    summary = study().optimize().summary()
    plan = summary["controlled"]
    assert plan["converged"]
    figures = {"baseline J": summary["baseline"]["objective"], "J": plan["objective"]}
    figures |= plan["final"]
    print(platform.machine(), figures)
    Path(path).write_text(json.dumps(figures))


def compare(*paths: str) -> None:
    here, there = (json.loads(Path(path).read_text()) for path in paths)
    worst = max(abs(there[name] / value - 1) for name, value in here.items())
    print(f"The largest relative difference is {worst:.1e}.")
    assert worst < 1e-10


if __name__ == "__main__":
    {"all": every_job, "optimise": optimise, "compare": compare}[sys.argv[1]](*sys.argv[2:])
