import numpy as np
import pytest
from planning.scenarios import INFECTIONS, attained, beds, budget, capacity, strip, town, weekly

import femepi as fe
from femepi._planning import alternatives, coarse

RULES = ["by population", "by incidence"]


@pytest.fixture
def cases(monkeypatch):
    """The full simulation of each rule that a comparison runs."""
    kept, record = {}, alternatives.record
    monkeypatch.setattr(alternatives, "record", lambda *a: kept.setdefault(a[-1], record(*a)))
    return kept


def first_week(case, name, week=0):
    return (
        case.totals(name, by="region").loc[7 * week + 7]
        - case.totals(name, by="region").loc[7 * week]
    )


def test_the_rules_use_the_same_budget_and_capacity_and_do_no_better(cases):
    table = weekly().compare().table()
    assert list(table.index) == ["no action", *RULES, "optimal plan"]
    assert table["doses u"].iloc[1:].tolist() == pytest.approx([3e5] * 3, rel=1e-3)
    assert table["peak of u*S"].iloc[1:].tolist() == pytest.approx([8e3] * 3, rel=1e-3)
    assert table["averted"].idxmax() == "optimal plan"
    given = first_week(cases["by population"], "doses u")
    people = np.array([7 * 4350, 7 * 5050, 6 * 5700])
    assert (given / given.sum()).tolist() == pytest.approx(people / people.sum(), rel=2e-3)
    given = first_week(cases["by incidence"], "doses u")
    assert given["West"] > 0.99 * given.sum()


def test_what_a_region_cannot_take_goes_to_the_others(cases):
    limits = [budget(), capacity(), capacity(1e3, where="West")]
    table = strip(INFECTIONS, limits, varies="region", period=7).compare().table()
    assert table.loc[RULES, "peak of u*S in West"].tolist() == pytest.approx([1e3] * 2, rel=1e-3)
    assert table.loc[RULES, "peak of u*S"].tolist() == pytest.approx([8e3] * 2, rel=1e-3)


def test_without_constraints_the_rules_get_the_plans_doses_and_pace(cases):
    study = strip("I + 5e4*u**2", size=4)
    result = study.optimize()
    table = study.compare(result).table()
    assert table.loc[RULES, "doses u"].tolist() == pytest.approx(
        [result.controlled.doses["u"]] * 2, rel=1e-3
    )
    assert table["objective"].idxmin() == "optimal plan"
    pace = result.totals("doses u").diff().max()
    assert cases["by population"].totals("doses u").diff().max() <= pace


def test_controls_with_a_minimum_are_compared_too():
    table = fe.Study.load("tuberculosis").compare().table()
    assert table["objective"].idxmin() == "optimal plan"
    for column in ("doses u1", "doses u2"):
        assert table.loc[RULES, column].tolist() == pytest.approx(
            [table[column].iloc[-1]] * 2, rel=0.1
        )


def test_the_budget_curve_falls_at_its_shadow_prices():
    table = town().budget_curve([0, 1e5, 1.2e5, 1.4e5]).table()
    assert table["averted"].iloc[0] == pytest.approx(0, abs=1)
    assert table["doses u"].tolist() == pytest.approx(table.index, rel=1e-3, abs=1)
    slope = (table["objective"].iloc[1] - table["objective"].iloc[3]) / 4e4
    assert table["shadow price"].iloc[2] == pytest.approx(slope, rel=0.01)


def test_the_curve_leaves_out_budgets_that_are_infeasible():
    with pytest.warns(fe.FemepiWarning, match="a budget of 100,000 is left out"):
        curve = town(INFECTIONS, [beds(1e4), budget()]).budget_curve([1e5, 6e5])
    assert curve.budgets == (6e5,)


def test_a_start_from_a_coarser_mesh_finds_the_same_optimum(monkeypatch):
    study = weekly(size=1)
    direct = study.optimize()
    monkeypatch.setattr(coarse, "_LARGE", 0)
    assert study.optimize().objective == pytest.approx(direct.objective, rel=2e-4)


def test_morocco_budget_is_no_worse_than_either_rule():
    result = fe.Study.load("morocco-budget", settings={"domain.size": 60}).run()
    assert [limit.value for limit in attained(result)] == pytest.approx([1e7, 1.5e5], rel=1e-3)
    assert result.plan["u"].values.shape == (26, 12)
    table = result.comparison.table()
    assert table.loc[RULES, "doses u"].tolist() == pytest.approx([1e7] * 2, rel=1e-3)
    assert (table.loc[RULES, "infections"] > table.loc["optimal plan", "infections"]).all()
