"""One plan for several scenarios, and several starts."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from planning.scenarios import INFECTIONS, budget, capacity, strip, town

import femepi as fe
from femepi._base.crew import Crew
from femepi._planning import alternatives
from femepi._simulation.risk import Risk

BETAS = [0.2, 0.3, 0.45]


def uncertain(**options):
    scenarios = {"vary": {"parameters.beta": BETAS}, **options}
    study = town(INFECTIONS, [budget(), capacity()], period=14)
    return study.replace(scenarios=scenarios, solver=fe.Solver(starts=1))


@pytest.fixture(scope="module")
def robust():
    return uncertain().optimize()


def test_the_objective_is_the_risk_and_the_constraints_hold_in_each(robust):
    alone = robust.study.replace(scenarios=None)
    runs = [alone.with_settings({"parameters.beta": beta}).simulate(robust) for beta in BETAS]
    assert robust.objective == pytest.approx(np.mean([run.objective for run in runs]), rel=1e-12)
    assert robust.baseline.objective == pytest.approx(np.mean([r.baseline.objective for r in runs]))
    used = np.max([run.controlled.constraints for run in runs], axis=0)
    assert used == pytest.approx([3e5, 8e3], rel=1e-4)
    assert robust.controlled.constraints == pytest.approx(used)
    again = uncertain(risk=0.5).simulate(robust)
    assert again.objective == pytest.approx((2 * runs[2].objective + runs[1].objective) / 3)


def test_the_central_plan_stands_beside_it_on_unseen_scenarios(robust, tmp_path):
    spread, alone = robust.scenarios, robust.study.replace(scenarios=None)
    central = alone.optimize()
    assert spread.central["central plan"] == pytest.approx(central.objective, rel=1e-3)
    betas = [one.settings["parameters.beta"] for one in spread.unseen]
    assert len({*betas, *BETAS}) == 11
    assert 0.2 < min(betas) < max(betas) < 0.45
    there = alone.with_settings(spread.unseen[0].settings).simulate(robust)
    assert spread.unseen[0].plans["plan"].objective == pytest.approx(there.objective)
    figures = robust.summary()["scenarios"]["unseen"]["plans"]
    assert figures["plan"]["broken"] == 0 < figures["central plan"]["broken"]
    robust.save(tmp_path)
    loaded = fe.Result.load(tmp_path)
    assert str(loaded) == str(robust)
    assert "8 scenarios that no plan was made for" in str(loaded)
    assert len((tmp_path / "scenarios.csv").read_text().splitlines()) == 1 + 11 * 3
    assert loaded.study.simulate(loaded).objective == pytest.approx(robust.objective)
    loaded.save_report(tmp_path / "report.html")
    assert "central plan" in (tmp_path / "report.html").read_text(encoding="utf-8").lower()


def test_a_table_on_other_workers_gives_the_same_digits(robust, tmp_path):
    (tmp_path / "betas.csv").write_text("scenario;beta\nmild;0,2\nusual;0,3\nharsh;0,45\n")
    study = robust.study.replace(scenarios={"table": "betas.csv"}, folder=tmp_path)
    with ThreadPoolExecutor(2) as pool:
        result = study.optimize(executor=pool)
    assert np.array_equal(result.plan["u"].values, robust.plan["u"].values)
    assert result.scenarios.planned[2].name == "scenario 3 (harsh: parameters.beta = 0.45)"


def test_a_lost_worker_loses_nothing():
    with Crew(lambda case: (case**2, os.getpid()), 1, None) as crew:
        os.kill(first := crew.round({0: 2})[0].value[1], signal.SIGTERM)
        values = [outcome.value for outcome in crew.round({0: 3, 1: 4}).values()]
    assert [square for square, _ in values] == [9, 16]
    assert values[0][1] == values[1][1] != first


def test_a_scenario_that_fails_stops_the_plan_with_its_values():
    study = uncertain(vary={"parameters": {"beta": [0.3, 900]}})
    with pytest.raises(fe.SolverError, match=r"in scenario 2 \(parameters.beta = 900\), the sol"):
        study.optimize()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"vary": {"parameters.beta": [1, 2], "initial.I": [1]}}, "same number of values"),
        ({"vary": {"parameters.bta": [1, 2]}}, "nothing uses parameters.bta"),
        ({"vary": {"time.end": [1, 2]}}, "cannot differ between scenarios"),
        ({"vary": {"parameters.beta": 0.3}}, "needs a list"),
        ({"table": "some.csv"}, "exactly one of"),
        ({"risk": 1.5}, "risk must be"),
        ({"samples": 3}, "samples counts the refits"),
    ],
)
def test_faults_are_named(options, words):
    with pytest.raises(fe.InputError, match=words):
        uncertain(**options).optimize()


@settings(derandomize=True, max_examples=40, deadline=None)
@given(st.lists(st.floats(-1e3, 1e3), min_size=1, max_size=9), st.floats(0.01, 1))
def test_the_risk_is_that_of_rockafellar_and_uryasev(costs, share):
    costs, risk = np.array(costs), Risk(share)
    least = min(level + np.maximum(costs - level, 0).mean() / share for level in costs)
    assert risk.of(costs) == pytest.approx(least, abs=1e-8)
    weights = risk.nearest(costs, np.full(len(costs), 1 / len(costs)), 1e3)
    assert weights.sum() == pytest.approx(1)
    assert weights @ costs == pytest.approx(least, abs=1e-3)


def test_starts_include_the_rules_and_say_how_far_they_disagree():
    study = strip(INFECTIONS, [budget(), capacity()], size=5, varies="region", period=28)
    result = study.replace(solver=fe.Solver(starts=8, tolerance=1e-4), step=1).optimize()
    starts = {start.name: start.objective for start in result.controlled.optimisation.starts}
    assert list(starts)[1:3] + list(starts)[-1:] == [
        "by population",
        "by incidence",
        "random plan 1",
    ]
    assert result.objective == pytest.approx(min(starts.values()), rel=1e-3)
    assert "8 starts led to J from" in str(result)


def test_an_optimum_that_a_rule_beats_is_sought_again_from_it():
    study = strip(INFECTIONS, [budget(), capacity()], size=5, varies="region", period=28)
    best = study.optimize()
    late = fe.Schedule(**vars(best.plan["u"]) | {"values": 0.5 * best.plan["u"].values[::-1]})
    poor = study.simulate({"u": late})
    object.__setattr__(poor.controlled, "optimisation", best.controlled.optimisation)
    found = alternatives.compared(poor)
    assert found.objective == pytest.approx(best.objective, rel=1e-2)
    assert found.objective <= min(one.objective for one in found.comparison.outcomes)


def test_the_refits_of_a_fit_are_scenarios_and_later_ones_stay_unseen(tmp_path):
    study = uncertain().replace(scenarios=None)
    ill = study.baseline().totals("I").loc[4:40:4]
    noisy = ill * np.random.default_rng(0).normal(1, 0.1, len(ill))
    fitting = {
        "data": {"time": list(ill.index), "ill": list(noisy)},
        "observe": {"ill": "I"},
        "estimate": {"beta": [0.1, 0.6]},
    }
    with pytest.warns(fe.FemepiWarning, match="too few"):
        fit = study.replace(fitting=fitting).fit(bootstrap=5, workers=1)
    fit.save(tmp_path)
    spread = study.replace(scenarios={"fit": tmp_path, "samples": 3}).optimize().scenarios
    betas = [one.settings["parameters.beta"] for one in (*spread.planned, *spread.unseen)]
    assert (len(spread.planned), betas) == (3, fit.samples()["beta"].tolist())
    with pytest.raises(fe.InputError, match="the fit has 5 refits"):
        study.replace(scenarios={"fit": fit, "samples": 6}).optimize()
