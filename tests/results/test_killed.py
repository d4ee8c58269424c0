import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

import meshio
import numpy as np
import pandas as pd
import pytest
from PIL import Image

import femepi as fe

pytestmark = pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork and SIGKILL")

STUDY = """
model = { flows = ["S -> I: 0.9*S*I/N", "I -> R: 0.2*I", "S -> R: u*S"] }
diffusion = { I = 1 }
domain = { rectangle = [3, 2], size = 1 }
initial = { S = 100, I = 1 }
time = { end = 2, step = 0.25 }
controls.u = { fixed = 0.1 }
output = { frames = 2 }
"""


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """The folders of two runs, which end at t = 2 and at t = 3."""
    root = tmp_path_factory.mktemp("runs")
    (root / "study.toml").write_text(STUDY)
    for end in (2, 3):
        fe.Study.load(root / "study.toml", settings={"time.end": end}).run().save(root / str(end))
    return root


def whole(folder, results):
    """Check that every file is whole and from one run or the other. Returns the run that loads."""
    loaded = fe.Result.load(folder)
    np.testing.assert_array_equal(loaded.field("I"), results[loaded.baseline.end].field("I"))
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    assert summary["baseline"]["end"] <= loaded.baseline.end
    with Image.open(folder / "overview.png") as picture:
        picture.verify()
    for case in ("baseline", "controlled"):
        assert pd.read_csv(folder / f"{case}.csv")["time"].iloc[-1] in results
        entries = list(ElementTree.parse(folder / f"{case}.pvd").iter("DataSet"))
        expected = getattr(results[float(entries[-1].get("timestep"))], case).field("I")
        found = [meshio.read(folder / entry.get("file")).point_data["I"] for entry in entries]
        np.testing.assert_array_equal(found, expected)
    return loaded.baseline.end


def test_a_save_killed_at_every_point_leaves_a_whole_output(runs, tmp_path):
    script, work = Path(__file__).with_name("killed_saves.py"), tmp_path / "work"
    subprocess.run([sys.executable, script, runs / "2", runs / "3", work], check=True, timeout=900)
    results = {end: fe.Result.load(runs / str(end)) for end in (2, 3)}
    ends = {folder.name: whole(folder, results) for folder in work.iterdir()}
    in_order = [ends[f"before_change-{k}"] for k in range(sum("change" in name for name in ends))]
    assert in_order == sorted(in_order) and min(in_order.count(2), in_order.count(3)) > 15
    assert ends["within_write-81"] == ends["within_write-729"] == 2

    # The next run clears away what the killed one left.
    results[3].save(folder := work / "before_change-12")
    assert whole(folder, results) == 3 and len(list(folder.glob("result-*"))) == 1


def test_the_command_killed_while_it_writes(runs, tmp_path):
    folder = shutil.copytree(runs / "2", tmp_path / "out")
    command = ["-m", "femepi", "run", runs / "study.toml", "--out", folder, "--set", "time.end=3"]
    with subprocess.Popen([sys.executable, *command], stderr=subprocess.DEVNULL) as run:
        while run.poll() is None and not any(folder.glob("result-2/*.vtu")):
            time.sleep(0.002)
        run.kill()
    assert run.returncode == -9
    assert whole(folder, {end: fe.Result.load(runs / str(end)) for end in (2, 3)}) in (2, 3)
