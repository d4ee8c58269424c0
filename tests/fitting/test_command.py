"""`femepi fit`, and taking its estimates on into a run."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
from fitting.synthetic import by_region, sir, sir_study, strip_study

import femepi as fe
from femepi._command.main import main

pytestmark = pytest.mark.filterwarnings("ignore::femepi.FemepiWarning")

STUDY = """
title = "$5 <b> for =1+1"
[model]
use = "sir"
[initial]
S = "10000 - I"
I = 20
[time]
end = 80
[controls.u]
max = 0.05
[objective]
running = "I + 1e6*u**2"
[fit]
data = "data/cases.csv"
observe = { "=1+1" = { total = "I", column = "ill" } }
[fit.estimate]
beta = [0, 2]
gamma = [0, inf]
"""


def command(*args):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, args)))
    return stop.value.code


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("project")
    (folder / "data").mkdir()
    ill = np.random.default_rng(0).normal(sir(range(50))[1], 20)
    dates = pd.date_range("2021-03-01", periods=50)
    pd.DataFrame({"date": dates, "ill": ill}).to_csv(folder / "data" / "cases.csv", index=False)
    (folder / "study.toml").write_text(STUDY)
    options = ("--bootstrap", 40, "--seed", 1, "--workers", 1)
    assert command("fit", folder / "study.toml", "--out", folder / "fit", *options) == 0
    return folder


def test_the_summary_and_the_files(fitted):
    summary = json.loads((fitted / "fit" / "summary.json").read_text())
    assert (summary["format"], summary["nodes"], summary["regions"]) == (1, 1, {})
    fit = summary["fit"]
    assert fit["estimates"] == pytest.approx({"beta": 0.4, "gamma": 0.15}, rel=0.01)
    assert summary["r0"] == pytest.approx(fit["estimates"]["beta"] / fit["estimates"]["gamma"])
    assert fit["intervals"]["beta"][0] < fit["estimates"]["beta"] < fit["intervals"]["beta"][1]
    assert (fit["unidentified"], fit["refits"], fit["failed"]) == ([], 40, 0)
    curves = pd.read_csv(fitted / "fit" / "curves.csv")
    assert (curves["series"][0], curves["date"][49]) == ("'=1+1", "2021-04-19")
    assert ((curves["observed"] - curves["fitted"]) ** 2).sum() == pytest.approx(fit["loss"])
    assert fe.Fit.load(fitted / "fit").summary() == summary
    assert all((fitted / "fit" / f"{name}.png").is_file() for name in ("fit", "distributions"))


def test_the_fitted_study_runs_and_refits_after_the_project_moves(fitted, tmp_path):
    shutil.copytree(fitted, tmp_path / "moved")
    study, fit = fe.Study.load(tmp_path / "moved/fit/fitted.toml"), fe.Fit.load(fitted / "fit")
    assert study.baseline().objective == fit.study.baseline().objective
    assert study.fit().estimates == pytest.approx(fit.estimates, rel=1e-5)


@pytest.mark.parametrize("older", [False, True])
def test_a_saved_fit_finds_its_data_from_where_it_is(fitted, tmp_path, older):
    moved = shutil.copytree(fitted, tmp_path / "moved")
    for path in (moved / "fit").rglob("*.*"):
        assert fitted.name.encode() not in path.read_bytes(), path
    data = moved / "data" / "cases.csv"
    if older:
        content = json.loads((saved := moved / "fit" / "fit-1" / "fit.json").read_text())
        content["file"]["fit"]["data"] = {"path": str(data := fitted / "data" / "cases.csv")}
        saved.write_text(json.dumps(content))
    fe.Fit.load(moved / "fit").save(again := tmp_path / "again")
    assert (again / fe.Study.load(again / "fitted.toml").fitting["data"]).samefile(data)


def test_run_takes_the_fit_and_gives_an_interval(fitted, tmp_path):
    assert command("run", fitted / "study.toml", "--fit", fitted / "fit", "--out", tmp_path) == 0
    low, high = json.loads((tmp_path / "uncertainty.json").read_text())["infections_averted"][
        "interval"
    ]
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert low < summary["controlled"]["infections_averted"] < high
    assert summary["r0"] == pytest.approx(fe.Fit.load(fitted / "fit").r0)


def test_a_failed_fit_leaves_the_earlier_one(fitted, capsys):
    before = (fitted / "fit" / "summary.json").read_text()
    start = ("fit", fitted / "study.toml", "--out", fitted / "fit")
    assert command(*start, "--set", "fit.data=none.csv") == 2
    assert command(*start, "--bootstrap", -1) == 2
    assert command(*start, "--set", "fit.observe={ill='log(-I)'}") == 3
    assert command("fit", "tuberculosis", "--out", fitted / "fit") == 2
    assert "no [fit] table" in capsys.readouterr().err
    assert (fitted / "fit" / "summary.json").read_text() == before


def test_a_later_format_is_refused(fitted, tmp_path):
    shutil.copytree(fitted / "fit", tmp_path / "fit")
    (path,) = tmp_path.glob("fit/*/fit.json")
    path.write_text(json.dumps({**json.loads(path.read_text()), "format": 99}))
    with pytest.raises(fe.InputError, match="Upgrade"):
        fe.Fit.load(tmp_path / "fit")


def test_a_well_mixed_fit_applies_to_a_map():
    data = {"t": range(1, 40), "ill": sir(range(1, 40))[1]}
    fit = sir_study(data, estimate={"beta": [0, 1], "gamma": [0, 1], "I": [0, 99]}).fit()
    study = fit.apply(strip_study(), keep=["parameters.gamma"])
    assert study.model.parameters == {"beta": fit.estimates["beta"], "gamma": 0.1}
    assert study.initial["I"] == {"people": fit.estimates["I"], "region": "West"}
    with pytest.raises(fe.InputError, match="same model"):
        fit.apply(fe.Study.load("tuberculosis"))


def test_a_spatial_fit_is_saved_whole(tmp_path):
    fitting = {
        "data": by_region(strip_study(beta={"default": 0.5, "East": 0.7})),
        "observe": {"East": {"total": "I", "where": "east"}},
        "estimate": {"beta.east": [0, 2]},
    }
    strip_study(fitting=fitting).fit().save(tmp_path)
    beta = fe.Fit.load(tmp_path).study.model.parameters["beta"]
    assert beta == pytest.approx({"default": 0.5, "East": 0.7}, rel=1e-3)


def test_a_fit_says_once_how_it_read_each_table(tmp_path, capsys):
    (tmp_path / "commuters.csv").write_text("from,to,people\nWest,East,90\nEast,West,40\n")
    by_region(strip_study(size=2)).to_csv(tmp_path / "ill.csv", index=False)
    study = strip_study(
        size=2,
        commuting={"table": "commuters.csv", "share": 0.3},
        fitting={
            "data": "ill.csv",
            "to": 20,
            "forecast": 5,
            "observe": {"ill": {"total": "I", "by": "region"}},
            "estimate": {"beta": [0, 2]},
        },
        folder=tmp_path,
    )
    study = study.replace(
        model=fe.Model(["S -> I: beta*S*visited(present(I)/present(N))"], parameters={"beta": 0.3})
    )
    with fe.show_progress():
        study.equations()  # as `Study.load` does, this reads the commuters
        study.fit(backtest=[15], workers=1).save(tmp_path / "out")
    said = capsys.readouterr().err
    assert said.count("journeys were read") == said.count("times were read") == 1
