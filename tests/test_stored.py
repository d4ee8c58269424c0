"""What earlier releases saved still opens. Each new format adds a folder to `stored`."""

import json
from pathlib import Path

import pytest

import femepi as fe

FORMATS = sorted((Path(__file__).parent / "stored").iterdir())
pytestmark = pytest.mark.parametrize("stored", FORMATS, ids=lambda path: path.name)


def summary(folder):
    return json.loads((folder / "summary.json").read_text(encoding="utf-8"))


def test_a_result_opens_and_runs_again(stored):
    result, saved = fe.Result.load(stored / "result"), summary(stored / "result")["controlled"]
    assert result.controlled.final == saved["final"]
    assert result.study.domain.sites.mass @ result.field("I")[-1] == pytest.approx(
        saved["final"]["I"]
    )
    assert result.study.run().objective == pytest.approx(saved["objective"], rel=1e-4)
    replayed = result.study.simulate(stored / "result" / "plan.csv")
    assert replayed.controlled.doses == pytest.approx(saved["doses"], rel=1e-3)


def test_a_fit_opens(stored):
    fit, saved = fe.Fit.load(stored / "fit"), summary(stored / "fit")["fit"]
    assert fit.estimates == saved["estimates"]
    assert list(fit.intervals["beta"]) == saved["intervals"]["beta"]


def test_a_fit_has_a_report(stored, tmp_path):
    fe.Fit.load(stored / "fit").save_report(tmp_path / "fit.html")
    assert "from 6 observations" in (tmp_path / "fit.html").read_text(encoding="utf-8")
