import datetime

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from planning.scenarios import INFECTIONS, MODEL, THIRDS, budget, strip, town, weekly

import femepi as fe
from femepi._command.run import run
from femepi._planning.plan_table import read_orders
from femepi._simulation.problem import problem_of

pytestmark = pytest.mark.filterwarnings("ignore:this plan breaks", "ignore:the mesh is too coarse")


@pytest.fixture(scope="module")
def best():
    return weekly().optimize()


def test_a_plan_is_held_over_periods_between_its_dates(tmp_path):
    dates = {"start": "2021-01-11", "stop": datetime.date(2021, 2, 12)}
    study = strip(INFECTIONS, [budget()], varies="region", period=7, **dates)
    result = study.replace(start="2021-01-01").optimize()
    plan = result.plan["u"]
    assert plan.times.tolist() == [0, 10, 17, 24, 31, 38, 42, 84]
    assert not plan.values[[0, -1]].any() and plan.values[1].any()
    result.save(tmp_path)
    table = pd.read_csv(tmp_path / "plan.csv")
    assert table.loc[3, ["region", "start", "stop"]].tolist() == [
        "West",
        "2021-01-11",
        "2021-01-18",
    ]
    again = result.study.simulate(tmp_path / "plan.csv")
    assert again.objective == pytest.approx(result.objective, rel=1e-7)


def test_the_table_holds_the_doses_of_each_region_and_week(best):
    table = best.plan_table()
    assert list(table) == ["control", "region", "start", "stop", "doses"] and len(table) == 36
    given = best.totals("doses u", by="region").iloc[::14].diff().iloc[1:]
    assert table["doses"].to_numpy() == pytest.approx(given.to_numpy().ravel(), abs=1e-5)


def test_a_saved_table_gives_the_same_plan_again(best, tmp_path):
    best.save(tmp_path)
    again = weekly().simulate(tmp_path)
    assert again.objective == pytest.approx(best.objective, rel=1e-7)
    assert again.plan["u"].values == pytest.approx(best.plan["u"].values, abs=1e-8)
    assert len(weekly().simulate(best).plan_table()) == 36


def test_the_same_doses_are_given_on_a_finer_mesh(best):
    table = best.plan_table()
    fine = weekly(size=1).replace(step=None).simulate(table)
    assert fine.plan_table()["doses"].to_numpy() == pytest.approx(table["doses"], rel=1e-6)
    assert fine.objective == pytest.approx(best.objective, rel=0.05)


def test_edited_doses_are_what_is_given(best):
    table = best.plan_table()
    table["doses"] *= 0.5
    table.loc[0, "doses"] = 150_000
    with pytest.warns(fe.FemepiWarning, match="row . takes u to .* above its max of 0.05"):
        edited = weekly().simulate(table)
    assert edited.plan_table()["doses"].to_numpy() == pytest.approx(table["doses"], rel=1e-6)


def test_a_table_typed_by_hand_in_a_spreadsheet(tmp_path):
    text = "Region;Start;Stop;Doses\nwest;0;10;20 000\nETANG;5;30;12500,5\n"
    (tmp_path / "plan.csv").write_text(text, encoding="utf-16")
    given = weekly().simulate(tmp_path / "plan.csv").totals("doses u", by="region")
    assert given.iloc[-1].tolist() == pytest.approx([20_000, 0, 12_500.5])
    assert given.loc[5, "Étang"] == 0 and given.loc[10, "West"] == pytest.approx(20_000)


def test_doses_that_nobody_is_left_to_take_are_reported():
    with pytest.warns(fe.FemepiWarning) as caught:
        result = town().simulate({"start": [0], "stop": [10], "doses": [2e6]})
    assert "found nobody to take them" in str(caught[0].message)
    assert 9.9e5 < result.controlled.doses["u"] <= 999_000 and result.controlled.minimum >= 0


def test_a_control_that_moves_nobody_has_values():
    model = fe.Model(["S -> I: 0.35*(1 - u)*S*I/N", "I -> R: 0.1*I"], diffusion={"I": 1})
    study = strip("I + 1e4*u**2", max=0.5, varies="region", period=14).replace(model=model)
    result = study.optimize()
    table = result.plan_table()
    assert "doses" not in table
    assert study.simulate(table).objective == pytest.approx(result.objective, rel=1e-9)


def test_a_plan_that_varies_in_space_is_summed_by_region():
    study = strip(INFECTIONS, [budget()], size=4, where=["West", "Middle"], period=7)
    table = study.optimize().plan_table()
    assert set(table["region"]) == {"West", "Middle"}
    assert study.simulate(table).controlled.doses["u"] == pytest.approx(3e5, rel=1e-3)


def test_tables_of_two_controls_and_of_a_free_end():
    for name in ("tuberculosis", "seuird_free_time"):
        study = fe.Study.load(name)
        result = study.optimize()
        again = study.simulate(result.plan_table())
        assert again.controlled.end == pytest.approx(result.controlled.end)
        assert again.objective == pytest.approx(result.objective, rel=1e-4)


def test_a_region_named_like_a_formula_stays_text(tmp_path):
    domain = fe.Domain.rectangle(20, 10, size=4, regions={"=1+1": THIRDS["West"]})
    study = weekly().replace(domain=domain, controls={"u": fe.Control(fixed=0.002, period=28)})
    result = study.run()
    result.save(tmp_path)
    assert "u,'=1+1,0.0,28.0," in (tmp_path / "plan.csv").read_text(encoding="utf-8")
    assert study.simulate(tmp_path).objective == pytest.approx(result.objective, rel=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"region": ["West", "Wset"]}, "row 2: unknown region 'Wset'.*West"),
        ({"region": ["West", "west"]}, "row 2: its period overlaps that of the table, row 1"),
        ({"doses": [1, -1]}, "row 2: doses must be zero or more"),
        ({"doses": [1, np.nan]}, "row 2: a row needs exactly one of doses and value"),
        ({"value": [0.01, np.nan]}, "row 1: a row needs exactly one"),
        ({"stop": [7, 0]}, "row 2: a period needs"),
        ({"stop": [7, 100]}, "row 2: .*after time.end"),
        ({"stop": [7, 1e-14]}, "too short to tell"),
        ({"control": ["u", "w"]}, "row 2: unknown control 'w'"),
        ({"start": ["2021-01-13"] * 2}, "time.start must give the date"),
    ],
)
def test_a_faulty_table_is_refused(change, message):
    table = {"region": ["West", "Middle"], "start": [0, 0], "stop": [7, 7], "doses": [1, 1]}
    with pytest.raises(fe.InputError, match=message):
        weekly().simulate(table | change)


def orders(table, **aliases):
    study = weekly().replace(start="2021-03-01")
    study = study.replace(domain=study.domain.with_aliases(aliases))
    found = read_orders(problem_of(study), table)["u"]
    return found.times.tolist(), np.nan_to_num(found.doses).tolist()


@pytest.mark.parametrize(
    "times",
    [
        {"start": [44256, 44263], "stop": [44263, 44270]},
        {"week": ["2021-W09", "2021-W10"]},
        {"start": ["2021-W09", "2021-W10"], "stop": ["2021-W09", "2021-W10"]},
        {"start": ["2021-W09", "2021-W10"], "stop": ["2021-W10", "2021-W11"]},
    ],
)
def test_a_plan_in_weeks_or_in_a_spreadsheets_day_numbers(times):
    assert orders({**times, "doses": [1500, 20]}) == ([0, 7, 14], [[1500], [20]])


def test_a_plan_names_its_regions_as_other_tables_do():
    table = {"district": ["Aa", "Bb", "MIDDLE", "etang", "Abroad"], "doses": [1, 2, 4, 8, 16]}
    with pytest.warns(fe.FemepiWarning, match="1 of 5 rows are for places off the map"):
        found = orders({**table, "start": [0] * 5, "stop": [7] * 5}, Aa="West", Bb="West")
    assert found == ([0, 7], [[3, 4, 8]])


def test_the_command_simulates_compares_and_draws_the_curve(tmp_path):
    (study := tmp_path / "town.toml").write_text(
        f"model.flows = {list(MODEL.flows)}\nparameters.beta = 0.35\n"
        "initial = { S = 999000, I = 1000 }\ntime = { end = 120, step = 1 }\n"
        f'controls.u = {{ max = 0.05, period = 10 }}\nobjective.running = "{INFECTIONS}"\n'
        'constraints = [{ total = "u*S", max = 3e5 }]\n'
    )

    def called(*flags):
        outcome = CliRunner().invoke(run, [str(study), *map(str, flags)], catch_exceptions=False)
        return outcome.output

    first, second = tmp_path / "first", tmp_path / "second"
    assert "by incidence" in called("--out", first, "--compare", "--budgets", "1e5,2e5")
    loaded = fe.Result.load(first)
    assert loaded.budget_curve.table().index.tolist() == [1e5, 2e5]
    saved = pd.read_csv(first / "comparison.csv", index_col=0)
    pd.testing.assert_frame_equal(loaded.comparison.table(), saved)
    assert {"comparison.png", "budgets.png", "budgets.csv"} <= {p.name for p in first.iterdir()}
    called("--out", second, "--plan", first / "plan.csv")
    assert fe.Result.load(second).objective == pytest.approx(loaded.objective, rel=1e-7)
    with pytest.raises(fe.InputError, match="no separator of thousands"):
        called("--budgets", "1,000,000")
