"""Forecasts from real fits: their files, the backtest, and the report."""

import csv
import json
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from fitting.synthetic import REGIONS, by_region, sir, sir_study, strip_study

import femepi as fe
from femepi._command.main import femepi as command
from femepi._fitting.forecasts import backtest

pytestmark = pytest.mark.filterwarnings("ignore:the mesh is too coarse")

DAYS = np.arange(1, 51)
ILL = np.random.default_rng(3).poisson(sir(DAYS)[1])


def study(ill=ILL, **fitting):
    options = {"loss": "poisson", "to": 35, "forecast": 10} | fitting
    return sir_study({"day": DAYS, "ill": ill}, **options)


def quantiles(fit):
    return [trial.forecasts[0].quantiles for trial in fit.details.backtest]


@pytest.fixture(scope="module")
def fit():
    return study().fit(backtest=[25, 35, 15, 25.5], workers=1)


def test_each_date_scores_as_a_fit_of_its_own_does(fit):
    table = fit.backtest().set_index("origin_date")
    assert list(table.index) == [15, 25, 35]
    alone = study(to=25).fit().summary()["fit"]["forecast"]["ill"]
    assert table.loc[25, list(alone)].to_dict() == pytest.approx(alone)
    mean = fit.summary()["fit"]["backtest"]["mean"]["ill"]
    assert mean["wape"] == pytest.approx(table.wape.mean())
    assert mean["wape"] < min(mean["persistence_wape"], mean["trend_wape"]) / 3
    assert re.search(rf"ill +mean +{mean['wape']:.1%}", str(fit))


@pytest.mark.filterwarnings("ignore::femepi.FemepiWarning")
def test_later_rows_inform_no_forecast(fit):
    changed = study(np.where(DAYS > 25, 2 * ILL, ILL)).fit(backtest=[15, 25, 35], workers=1)
    same = [np.array_equal(a, b) for a, b in zip(quantiles(fit), quantiles(changed), strict=True)]
    assert same == [True, True, False]
    assert changed.backtest().wape[1] > 0.4


def test_an_executor_gives_the_same(fit):
    with ThreadPoolExecutor(1) as executor:
        other = study().fit(backtest=np.array([15, 25, 35]), executor=executor)
    pd.testing.assert_frame_equal(other.backtest(), fit.backtest())


def test_a_failed_date_is_left_out(monkeypatch):
    def fit_study(study, real=backtest.fit_study, **options):
        if study.fitting["to"] == 15:
            raise fe.SolverError("it blew up.")
        return real(study, **options)

    monkeypatch.setattr(backtest, "fit_study", fit_study)
    with pytest.warns(fe.FemepiWarning, match="leaves out 15, where the fit failed: it blew up"):
        found = study().fit(backtest=[15, 35], workers=1)
    assert list(found.backtest().origin_date) == [35]


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        ([20, "soon"], "the backtest at 'soon': fit.to must be a number or a date"),
        (50, "the backtest at 50: the table has no later rows"),
        ([0], "the backtest at 0: .* no values to fit"),
        (range(2000), "may have 1,000 dates"),
    ],
)
def test_wrong_dates_are_met_before_any_fit(dates, message, monkeypatch):
    monkeypatch.delattr(backtest, "fit_study")
    with pytest.raises(fe.InputError, match=message):
        study().fit(backtest=dates)


def test_a_fit_without_a_forecast_says_how_to_get_one(tmp_path):
    plain = sir_study({"day": DAYS, "ill": ILL}, loss="poisson")
    with pytest.raises(fe.InputError, match=r"needs fit\.forecast"):
        plain.fit(backtest=[20])
    found = plain.fit()
    for method in (found.forecast, found.backtest, found.plot_backtest):
        with pytest.raises(fe.InputError, match="Fit again with"):
            method()
    found.save_report(tmp_path / "plain.html")
    assert "Reproduction number" in (tmp_path / "plain.html").read_text(encoding="utf-8")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The commands' output for three regions, reported each evening."""
    folder = tmp_path_factory.mktemp("forecast")
    counts = by_region(strip_study(size=2.0, people=20.0)).set_index("day")
    counts[:] = np.random.default_rng(0).poisson(counts)
    counts.index = pd.Timestamp("2021-02-01 18:00") + pd.to_timedelta(counts.index - 1, "D")
    rows = counts.rename_axis("date").reset_index().melt("date", list(REGIONS), "region", "<ill>")
    rows.to_csv(folder / "cases.csv", index=False)
    boxes = "\n".join(
        f'"{n}" = {{ box = [{4 * k}, 0, {4 * k + 4}, 4] }}' for k, n in enumerate(REGIONS)
    )
    (folder / "study.toml").write_text(STUDY.replace("BOXES", boxes), encoding="utf-8")
    fitting = ["fit", folder / "study.toml", "--out", folder / "out", "--workers", "1"]
    for arguments in (
        [*fitting, "--backtest", "2021-02-15, 2021-02-20"],
        ["report", folder / "out"],
    ):
        done = CliRunner().invoke(command, map(str, arguments), catch_exceptions=False)
        assert done.exit_code == 0, done.output
    return folder / "out"


STUDY = """
[model]
flows = ["S -> I: beta*S*I/N", "I -> R: gamma*I"]
[parameters]
beta = 0.4
gamma = 0.1
[diffusion]
I = 0.3
[domain]
rectangle = [12, 4]
size = 2
[regions]
BOXES
[initial]
S = "200 - I"
I = { people = 20, region = "West" }
[time]
start = 2021-02-01
end = 30
[fit]
data = "cases.csv"
region = "region"
to = 2021-02-20
forecast = 7
loss = "negative-binomial"
observe = { "<ill>" = "I" }
estimate = { beta = { min = 0.01, max = 2, by = "region", period = 7, smooth = 0.2 } }
"""


def test_the_summary_follows_from_forecast_csv_and_the_data(folder):
    with (folder / "forecast.csv").open(encoding="utf-8", newline="") as file:
        first = next(csv.DictReader(file))
    assert first | {"value": 0} == {
        "origin_date": "2021-02-20",
        "target": "<ill>",
        "horizon": "1",
        "location": "West",
        "target_end_date": "2021-02-21",
        "output_type": "quantile",
        "output_type_id": "0.01",
        "value": 0,
    }
    rows = pd.read_csv(folder / "forecast.csv")
    wide = rows.pivot(
        index=["location", "target_end_date"], columns="output_type_id", values="value"
    )
    assert wide.shape == (3 * 7, 23)
    assert (wide.diff(axis=1).iloc[:, 1:] >= 0).all(axis=None)
    cases = pd.read_csv(folder.parent / "cases.csv")
    seen = cases.set_index(["region", cases.date.str[:10]])["<ill>"].loc[wide.index]
    scores = json.loads((folder / "summary.json").read_bytes())["fit"]["forecast"]["<ill>"]
    assert scores["wape"] == pytest.approx((wide[0.5] - seen).abs().sum() / seen.sum())
    assert scores["coverage"] == pytest.approx(seen.between(wide[0.025], wide[0.975]).mean())


def test_a_saved_fit_holds_it_all(folder):
    loaded = fe.Fit.load(folder)
    assert loaded.summary() == json.loads((folder / "summary.json").read_bytes())
    dates = ["origin_date", "target_end_date"]
    for name, summed in (("forecast.csv", False), ("forecast_totals.csv", True)):
        written = pd.read_csv(folder / name, parse_dates=dates)
        pd.testing.assert_frame_equal(loaded.forecast(summed=summed), written)
    pd.testing.assert_frame_equal(loaded.backtest(), pd.read_csv(folder / "backtest.csv"))
    assert pd.read_csv(folder / "backtest_forecasts.csv").origin_date.nunique() == 2
    assert {"backtest.png", "rates.png", "fit.png"} < {path.name for path in folder.iterdir()}


def test_the_report_goes_from_the_whole_to_the_regions(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    sections = re.findall(r'<section id="(\w+)"', page)
    assert sections[:5] == ["whole", "places", "errors", "rates", "backtests"]
    assert "<ill>" not in page
    assert "&lt;ill&gt;" in page
    forecast = fe.Fit.load(folder).details.forecasts[0]
    assert f"<title>West: {forecast.median.sum() / forecast.observed.sum() - 1:+.0%}<" in page
    assert re.findall(r'(?:src|href)="(?!data:|#)', page) == []
    refused = CliRunner().invoke(command, ["report", str(folder), "--geojson"])
    assert refused.exit_code == 2
    assert "holds a fit" in refused.output
