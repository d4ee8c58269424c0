"""The report in a planner's words, and the showcase that it is for."""

import html
import re
from dataclasses import replace

import numpy as np
import pytest

import femepi as fe
from femepi._simulation.records.digits import Digits
from femepi._views.pictures.comparisons import comparison_charts
from femepi._views.report.brief import brief
from femepi._views.shares import dose_shares

pytestmark = pytest.mark.filterwarnings("ignore::femepi.FemepiWarning")
BETAS = [0.019, 0.024]


@pytest.fixture(scope="module")
def ages():
    settings = {
        "domain.size": 120,
        "controls.u.period": 28,
        "solver": {"tolerance": 1e-2},
        "scenarios.vary": {"parameters.beta": BETAS},
        "output.rules": ["oldest first", "most contacts first"],
    }
    return fe.Study.load("morocco-ages", settings=settings).run()


def answers(result):
    return brief(result, dose_shares(result))


def test_the_showcase_has_reciprocal_contacts_and_the_deaths_of_the_final_size_equation(ages):
    given = ages.study.model.parameters
    share, contacts, fatality = (
        np.array(given[k]["age"]) for k in ("share", "contacts", "fatality")
    )
    np.testing.assert_allclose(share[:, None] * contacts, (share[:, None] * contacts).T, rtol=1e-3)
    spreading, attacked = given["beta"] * given["infectious"] * contacts, np.ones(3)
    assert max(np.linalg.eigvals(spreading)) == pytest.approx(2, abs=0.05)
    for _ in range(200):
        attacked = (1 - given["immune"]) * -np.expm1(-spreading @ attacked)
    deaths = 36_828_330 * (share * attacked) @ fatality
    assert ages.baseline.objective == pytest.approx(deaths, rel=5e-3)
    assert ages.controlled.final["D"] == pytest.approx(ages.objective, rel=1e-9)


def test_the_showcase_keeps_its_floors_and_deliveries(ages):
    (shares,) = dose_shares(ages)
    assert len(shares.regions) == 12
    for region in shares.regions:
        assert shares.per_hundred(region=region) > 24.99 and shares.per_hundred(2, region) > 59.99
    given = ages.totals("doses u")
    assert (given <= 1.0002e6 * np.minimum(np.ceil(given.index / 7 - 1e-9), 12)).all()
    infections = ages.baseline.totals("infections", by="region").iloc[-1]
    assert (infections < ages.totals("S", by="region").iloc[0]).all()


def test_a_table_by_group_is_followed_on_a_mesh_that_is_run_in_several_parts():
    study = fe.Study.load("morocco-ages", settings={"time.end": 84}).replace(scenarios=None)
    assert len(study.domain.points) > 5000
    table = {"region": ["Oriental"], "age": ["60+"], "start": [0], "stop": [7], "doses": [5e4]}
    given = study.simulate(table).controlled.groups["60+"].totals("doses u", by="region")
    assert given.iloc[-1]["Oriental"] == pytest.approx(5e4, rel=1e-5)


def test_the_words_agree_with_the_plan_table_and_the_comparison(ages):
    said, table, digits = answers(ages), ages.plan_table(), Digits()
    by_age = table.groupby("age")["doses"].sum()
    assert f"{100 * by_age['60+'] / (0.138 * 36_828_330):.0f} for “60+”" in said["Who gets doses"]
    by_region = table.groupby("region")["doses"].sum()
    assert (
        f"{by_region.idxmax()} gets the largest number, {digits(by_region.max())}" in said["Where"]
    )
    assert "from day 0 to day 84" in said["When"]
    rule = ages.comparison.table()["objective"]["oldest first"]
    gap = digits.rounded(rule) - digits.rounded(ages.objective)
    assert (
        f"“oldest first”, leads to {digits(rule)}: the plan has {digits(gap)} fewer"
        in said["What it saves"]
    )
    assert "under “most contacts first”" in said["What it saves"]
    assert "the weekly deliveries" in said["What holds it back"]
    low, high = (
        ages.study.with_settings({"parameters.beta": beta}).replace(scenarios=None).simulate(ages)
        for beta in BETAS
    )
    assert f"{digits(low.objective)} to {digits(high.objective)} deaths" in said["How sure this is"]


def test_the_name_and_the_notes_reach_the_report_of_a_saved_result_as_text(ages, tmp_path):
    objective = replace(ages.study.objective, name="<b>lives")
    study = ages.study.replace(objective=objective, notes="<script>a note")
    replace(ages, study=study).save(tmp_path)
    fe.Result.load(tmp_path).save_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<b>lives" not in page and f"<li>{html.escape('<script>a note')}</li>" in page
    assert "Chart: Deaths under the plan and the rules" in page and 'id="scenario-values"' in page


def test_a_plain_plan_speaks_of_a_cost_and_of_no_groups(square, well_mixed):
    said = answers(square)
    assert f"a cost of {Digits()(square.baseline.objective)}" in said["What it saves"]
    assert (
        "group" not in said["Who gets doses"] and "No others were tried" in said["How sure this is"]
    )
    assert "Where" not in answers(well_mixed) and not answers(replace(square, controlled=None))
    given = square.totals("doses u")
    half = float(re.search(r"Half are given by \D*([\d.]+\d|\d)", said["When"])[1])
    assert np.interp(half, given.index, given) == pytest.approx(given.iloc[-1] / 2, rel=0.1)


def test_a_cost_that_counts_infections_is_not_drawn_twice(ages):
    same = [replace(one, objective=one.infections) for one in ages.comparison.outcomes]
    assert len(comparison_charts(same)) == len(comparison_charts(ages.comparison.outcomes)) - 1


@pytest.mark.parametrize("key", ["notes", "objective.name"])
def test_words_must_be_text(key):
    with pytest.raises(fe.InputError, match=key.rpartition(".")[2]):
        fe.Study.load("mers", settings={key: 3})
