import itertools
import math
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import psutil
import pytest

import femepi as fe
from femepi._command.main import main
from femepi._experiments.grids import parse_grid

STUDY = """
[model]
flows = ["I -> R: k*I"]
[parameters]
k = 1
[initial]
I = 100
[time]
end = 1
[objective]
running = "I"
"""
ON_A_MESH = "[diffusion]\nI = 1\n[domain]\nrectangle = [1, 1]\nsize = 0.25\n"


class Counting(ThreadPoolExecutor):
    count = 0

    def submit(self, *args):
        self.count += 1
        return super().submit(*args)


def swept(*args, **options):
    """The table, and how many cases were run for it."""
    with Counting(2) as pool:
        return fe.sweep(*args, executor=pool, **options), pool.count


def assert_exact(table, people=100):
    expected = people * np.exp(-table["parameters.k"])
    assert list(table["baseline.final.I"]) == pytest.approx(list(expected), rel=1e-3)


@pytest.fixture
def path(tmp_path):
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def test_a_grid_gives_one_row_for_each_case_in_order(path):
    table, _ = swept(fe.Study.load(path), {"parameters.k": np.array([1, 2]), "time.end": (1, 3)})
    assert table.iloc[:, :2].values.tolist() == [[1, 1], [1, 3], [2, 1], [2, 3]]
    expected = [100 * (1 - math.exp(-k * end)) / k for k in (1, 2) for end in (1, 3)]
    assert list(table["baseline.objective"]) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("load", [str, fe.Study.load])
def test_keys_of_the_domain(path, load):
    path.write_text(STUDY + ON_A_MESH)
    table, _ = swept(load(path), {"domain.rectangle": [[1, 1], [2, 1]], "domain.size": [0.5, 0.2]})
    assert list(table["baseline.final.I"] * math.e) == pytest.approx([100, 100, 200, 200], 1e-3)
    assert table["nodes"].nunique() == 4


def test_a_failed_case_is_recorded_and_text_stays_text(path, tmp_path):
    grid = {"parameters.k": ["=1+1", 1, "-9*I", 2]}
    with pytest.warns(fe.FemepiWarning, match="2 of 4 cases failed"):
        table, _ = swept(path, grid, out=tmp_path)
    assert list(table["status"]) == ["failed", "ok", "failed", "ok"]
    assert "parameters.k" in table["error"][0] and table["error"][2]
    written = pd.read_csv(tmp_path / "sweep.csv")
    assert written["parameters.k"][0] == "'=1+1"
    pd.testing.assert_series_equal(written["baseline.objective"], table["baseline.objective"])


@pytest.mark.parametrize("load", [str, fe.Study.load])
def test_cases_are_reused_only_while_the_study_and_its_files_stand(path, tmp_path, load):
    path.write_text(STUDY.replace("I = 100", 'I = {table = "cases.csv"}') + ON_A_MESH)
    (tmp_path / "cases.csv").write_text("x,y,people\n0.5,0.5,100\n")

    def run(values, **options):
        return swept(load(path), {"parameters.k": values}, out=tmp_path / "out", **options)

    first, count = run([1, 2])
    again, repeated = run([1, 2])
    assert (count, repeated) == (2, 0) and again.equals(first)
    assert run([3, 2, 1])[1] == 1
    next((tmp_path / "out" / "cases").iterdir()).write_text('{"format": 1, "ro')
    assert run([3, 2, 1])[1] == 1
    (tmp_path / "cases.csv").write_text("x,y,people\n0.5,0.5,300\n")
    assert_exact(run([1, 2])[0], 300)
    assert run([1, 2], settings={"diffusion.I": 2})[1] == 2
    path.write_text(path.read_text().replace("end = 1", "end = 2"))
    assert list(run([1, 2])[0]["baseline.end"]) == [2, 2]


def test_a_killed_sweep_resumes(path, tmp_path):
    out, vary = tmp_path / "out", "parameters.k=0.01:1.5:150"
    args = ["sweep", path, "--vary", vary, "--workers", "1", "--out", out]
    process = subprocess.Popen([sys.executable, "-m", "femepi", *args], stderr=subprocess.DEVNULL)
    try:
        while len(list(out.glob("cases/[!.]*.json"))) < 3:
            assert process.poll() is None
            time.sleep(0.005)
    finally:
        process.kill()
        process.wait()
    done = len(list(out.glob("cases/[!.]*.json")))
    table, count = swept(path, parse_grid([vary]), out=out)
    assert 0 < count == 150 - done
    assert_exact(table)


def test_a_dask_cluster_that_loses_a_worker(path, tmp_path):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    )
    with cluster, ThreadPoolExecutor(1) as pool:
        victim = psutil.Process(next(iter(cluster.workers.values())).pid)
        grid = {"parameters.k": np.linspace(0.1, 2, 80)}
        running = pool.submit(
            fe.sweep, path, grid, out=tmp_path, executor=cluster.scheduler_address
        )
        while not list(tmp_path.glob("cases/[!.]*.json")) and not running.done():
            time.sleep(0.005)
        victim.kill()
        assert not running.done()
        table = running.result(300)
    assert len(table) == 80 and set(table["status"]) == {"ok"}
    assert_exact(table)


@pytest.mark.parametrize(
    "grid, message",
    [
        ({"parameters.kk": [1, 2]}, "Did you mean 'k'"),
        ({"parameters.k": range(50), "time.stpe": range(1, 50)}, "Did you mean 'step'"),
        ({"paramters.k": [1]}, "Did you mean 'parameters'"),
        ({"initial.i": [1]}, "Did you mean 'I'"),
        ({"controls.u.max": [1, 2]}, "no flow"),
        ({"fit.loss": ["poisson"]}, "changes nothing"),
        ({"time.end": [1], "time": [{"end": 2}]}, "overwrites"),
        ({"parameters.k": 1}, "list of values"),
        ({"parameters.k": []}, "no values"),
        ({}, "empty"),
        ({"parameters.k": itertools.count()}, "100,000"),
        ({"parameters.k": range(1000), "time.end": range(1000)}, "100,000"),
    ],
)
def test_bad_grids_are_refused_before_any_work(path, tmp_path, grid, message):
    with Counting(1) as pool, pytest.raises(fe.InputError, match=message):
        fe.sweep(path, grid, out=tmp_path / "out", executor=pool)
    assert pool.count == 0 and not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    "text, values",
    [
        ("1, 2.5", [1, 2.5]),
        ("[1, 2]", [1, 2]),
        ("0.1:0.3:3", [0.1, 0.2, 0.3]),
        ("10:30:3", [10, 20, 30]),
        ("[1,2],[3,4]", [[1, 2], [3, 4]]),
        ("time,region", ["time", "region"]),
        ('max(t, 1),"a,b",{default=1,x=2}', ["max(t, 1)", "a,b", {"default": 1, "x": 2}]),
    ],
)
def test_values_on_the_command_line(text, values):
    assert parse_grid([f"key={text}"]) == {"key": values}


@pytest.mark.parametrize(
    "vary, status, message",
    [
        ("parameters.k=1,2", 0, "63.21"),
        ("parameters.k=-9*I", 3, "every case failed"),
        ("parameters.k", 2, "no values"),
        ("parameters.k=1,,2", 2, "empty value"),
        ("parameters.k=0:1:999999999999", 2, "limit"),
    ],
)
def test_the_command(path, tmp_path, capsys, vary, status, message):
    with pytest.raises(SystemExit) as stop:
        main(["sweep", str(path), "--vary", vary, "--workers", "1", "--out", str(tmp_path)])
    assert stop.value.code == status
    assert message in "".join(capsys.readouterr())
