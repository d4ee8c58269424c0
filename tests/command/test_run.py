"""`femepi run`, as a user meets it."""

import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

STUDY = """
[model]
flows = ["S -> I: beta*S*I/N", "I -> R: gamma*I", "S -> R: u*S"]
[parameters]
beta = 0.5
gamma = 0.1
[diffusion]
I = 1
[domain]
rectangle = [10, 10]
size = 1
[regions]
seed = { box = [4, 4, 6, 6] }
[initial]
S = 100
I = { seed = 1 }
[time]
end = 10
[controls.u]
max = 0.1
[objective]
running = "I + 100*u**2"
"""


def settings(*pairs):
    return [part for pair in pairs for part in ("--set", pair)]


def test_the_main_job_on_a_coarse_mesh(femepi):
    status, out, _ = femepi("run", "morocco", *settings("domain.size=40"))
    assert status == 0
    assert all(words in out for words in ("Infections averted", "Peak infected", "Doses used"))
    folder = Path("out/morocco")
    summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
    baseline, plan = summary["baseline"], summary["controlled"]
    assert len(summary["regions"]) == 12
    assert summary["r0"] > 1
    assert plan["converged"]
    assert plan["objective"] < 0.8 * baseline["objective"]
    for case in (baseline, plan):
        assert sum(case["final"].values()) == pytest.approx(36_828_330, rel=1e-10)
        assert case["minimum"] >= 0
    last = pd.read_csv(folder / "baseline.csv").groupby("region").last()
    assert (last["R"] > last["S"]).sum() >= 10, "the epidemic crosses regions"
    assert last["I"].drop("total").sum() == pytest.approx(baseline["final"]["I"])
    assert {"baseline.pvd", "controlled.pvd", "overview.png"} <= {p.name for p in folder.iterdir()}


@pytest.mark.parametrize(
    ("changes", "status", "words"),
    [
        (['model.flows=["S -> I: bta*S*I", "I -> R: u*I"]'], 2, "'bta'. Did you mean 'beta'"),
        (["diffusion.I=-1"], 2, "diffusion.I is negative"),
        (["regions.far={box=[20,20,30,30]}"], 2, "far"),
        (["domain.size=1e-4"], 2, "memory"),
        (['model.flows=["-> I: 9*I**2", "S -> R: u*S"]'], 3, "blew up"),
        (['model.flows=["-> I: 9*I**2", "S -> R: u*S"]', "time.step=0.1"], 3, "blew up"),
        (['model.flows=["I -> R: 1", "S -> R: u*S"]'], 3, "I goes negative"),
        (["time.ende=3"], 2, "Did you mean 'end'"),
        (["parameters.bta=3"], 2, "Did you mean 'beta'"),
        (["time.end=nan"], 2, "time.end"),
        (["time.step=1e-9"], 2, "steps"),
        (["initial.S=-1"], 2, "initial.S"),
        (["controls.u.where=sed"], 2, "Did you mean 'seed'"),
        (["controls.u.max=-1"], 2, "below min"),
        (["parameters.beta=gamma", "parameters.gamma=beta"], 2, "circle"),
        (["objective.running=log(-I)"], 3, "not finite"),
        (["solver.max_evaluations=1"], 3, "did not converge"),
        (["domain=3"], 2, "domain"),
    ],
)
def test_bad_input_gets_one_clear_error_and_leaves_no_output(femepi, changes, status, words):
    Path("study.toml").write_text(STUDY)
    found, out, err = femepi("run", "study.toml", *settings(*changes))
    assert (found, out) == (status, "")
    assert err.count("error: ") == 1
    assert words in err.partition("error: ")[2]
    assert not Path("out").exists()


def test_a_failed_run_leaves_the_earlier_output(femepi):
    Path("study.toml").write_text(STUDY)
    assert femepi("run", "study.toml")[0] == 0
    before = {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}
    assert femepi("run", "study.toml", *settings("solver.max_evaluations=1"))[0] == 3
    assert before == {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}
    assert femepi("run", "study.toml", "--baseline")[0] == 0
    assert not list(Path("out").rglob("controlled*"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_file_as_windows_saves_it(femepi, encoding):
    Path("study.toml").write_text(f'title = "Fès"{STUDY}', encoding=encoding, newline="\r\n")
    status, out, _ = femepi("run", "study.toml", "--baseline")
    assert (status, out.splitlines()[0]) == (0, "Fès")


def test_the_warning_for_a_coarse_front_suggests_a_size(femepi):
    status, _, err = femepi("run", "regional_sir", "--baseline", *settings("domain.size=1"))
    assert status == 0
    assert "Use domain.size = 0.24" in err
    assert "warning" not in femepi("run", "siwihr", "--baseline", *settings("domain.size=1"))[2]


def test_equations_are_printed_without_a_run(femepi):
    status, out, _ = femepi("run", "mers", "--equations", "latex")
    assert status == 0
    assert r"\begin{document}" in out
    assert not Path("out").exists()


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "femepi", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "reproduce" in done.stdout
    assert "numpy" not in done.stderr


def test_a_study_imports_no_heavy_library_but_sympy():
    code = "import sys, femepi; femepi.Study; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert not {"pyvista", "matplotlib", "pandas", "skfem"} & {*done.stdout.split()}
