"""Floors and ceilings for each region or group, and deliveries."""

import json

import numpy as np
import pytest
from planning.scenarios import INFECTIONS, THIRDS, attained, budget, capacity, strip, town

import femepi as fe
from femepi._planning.optimisers.linearising import Linearisation
from femepi._planning.optimisers.rows import Rows
from femepi._simulation.limits import pulled, sampled

RESIDENTS = dict(zip(THIRDS, [7 * 43_500, 7 * 50_500, 6 * 57_000], strict=True))
DELIVERIES = {"times": [0, 7, 24.3, 42], "values": [0, 6e4, 1.5e5, 3e5]}


def floor(least, **options):
    return fe.Constraint(total="u*S", each="region", per="population", min=least, **options)


def deliveries(**options):
    return fe.Constraint(cumulative="u*S", max=DELIVERIES, **options)


def regional(*constraints):
    return strip(INFECTIONS, constraints, size=4, varies="region", period=14)


@pytest.fixture(scope="module")
def fair():
    with pytest.warns(fe.FemepiWarning, match="too coarse"):
        return regional(budget(), capacity(), floor(0.28)).optimize()


def test_each_and_per_are_the_same_limits_written_out(fair):
    start = fair.baseline.totals(by="region").iloc[0].groupby("region").sum()
    assert start.to_dict() == pytest.approx(RESIDENTS, rel=1e-3)
    floors = [fe.Constraint(total="u*S", where=name, min=0.28 * start[name]) for name in THIRDS]
    written = regional(budget(), capacity(), *floors).optimize()
    assert fair.objective == pytest.approx(written.objective, rel=1e-4)
    given = fair.totals("doses", by="region").iloc[-1] / start
    limit = attained(fair)[2]
    assert {part.label: part.value for part in limit.parts} == pytest.approx(given.to_dict())
    assert limit.value == pytest.approx(0.28, rel=1e-4)
    prices = [
        own.price * start[name] for name, own in zip(THIRDS, attained(written)[2:], strict=True)
    ]
    assert limit.price == pytest.approx(sum(prices), rel=2e-2)


def test_the_price_of_fairness_is_told_with_the_regions_that_bind(fair, tmp_path):
    free, found = regional(budget(), capacity()).optimize(), fair.controlled.optimisation
    assert found.fairness.price == pytest.approx(fair.objective - free.objective, rel=2e-2)
    assert found.fairness.price > 100
    assert {*attained(fair)[2].binding} == {"Étang", "Middle"}
    words = f"the floor on doses for each resident, in {', '.join(attained(fair)[2].binding)}"
    assert f"Binding: {words}." in str(fair)
    assert "Price of fairness: without constraint 3" in str(fair)
    summary = json.loads(json.dumps(fair.summary()))["controlled"]
    assert summary["limits"][2]["binds_in"] == list(attained(fair)[2].binding)
    assert summary["fairness"]["objective"] == found.fairness.objective
    fair.save(tmp_path)
    assert fe.Result.load(tmp_path).controlled.optimisation == found
    fair.save_report(tmp_path / "report.html")
    assert words[1:] in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_deliveries_are_totals_up_to_each_of_them():
    study = town(INFECTIONS, [deliveries()], period=7).replace(
        solver=fe.Solver(starts=1), step=0.25
    )
    result = study.optimize()
    pairs = zip([*DELIVERIES["times"][1:], 120], DELIVERIES["values"], strict=True)
    totals = [fe.Constraint(total=f"u*S*(t < {time})", max=most) for time, most in pairs]
    written = study.replace(constraints=totals).optimize()
    assert result.objective == pytest.approx(written.objective, rel=2e-4)
    given = result.totals("doses")
    used = np.interp([7, 24.3, 42], given.index, given)
    assert used == pytest.approx(DELIVERIES["values"][:3], rel=2e-4, abs=3)
    assert attained(result)[0].price == pytest.approx(
        sum(limit.price for limit in attained(written)), rel=5e-2
    )


@pytest.fixture(scope="module")
def many():
    """Twenty regions, with a floor in each and deliveries."""
    boxes = {f"R{k}": {"box": [k, 0, k + 1, 10]} for k in range(20)}
    study = regional(deliveries(), floor(0.2, max=0.5))
    return study.replace(domain=fe.Domain.rectangle(20, 10, size=2.5, regions=boxes))


def test_many_floors_share_one_sweep_and_the_gradient_stays_exact(many, monkeypatch):
    objective = many.reduced_objective()._functional
    rows, random = Rows(objective.limits, objective.layout), np.random.default_rng(0)
    plan = random.uniform(0.002, 0.01, objective.layout.size)
    direction, weights = random.uniform(0, 0.01, plan.shape), random.uniform(size=len(rows.owner))
    low, high = (
        rows.values(sampled(rows.limits, objective.run(plan + h * direction)))
        for h in (-1e-5, 1e-5)
    )
    series, slopes = objective.record(plan), (high - low) / 2e-5
    by_sample = rows.by_sample(sampled(rows.limits, series), weights)
    gradient = objective.pull_back(plan, pulled(rows.limits, by_sample, series.zeros()))
    assert gradient @ direction == pytest.approx(weights @ slopes, rel=1e-7)
    sweeps, sweep = [], objective.tape.pull_back
    monkeypatch.setattr(objective.tape, "pull_back", lambda c: sweeps.append(1) or sweep(c))
    jacobian = Linearisation(objective, rows, plan, series).jacobian()
    assert len(sweeps) == 2
    assert jacobian.times(direction) == pytest.approx(slopes, rel=0.15)


def test_rules_keep_deliveries_and_floors_or_say_that_they_do_not():
    comparison = regional(deliveries(), floor(0.2)).compare()
    names = ["by population", "by incidence", "equal shares", "optimal plan"]
    assert [one.name for one in comparison.outcomes[1:]] == names
    assert not any(one.breaks for one in comparison.outcomes[1:])
    assert comparison.table()["objective"].idxmin() == "optimal plan"
    assert comparison.table().loc[names, "doses u"].tolist() == pytest.approx([3e5] * 4, rel=1e-3)
    late = fe.Constraint(final="u*S", where="West", min=100)
    assert '"by population" breaks constraint 2' in str(regional(budget(), late).compare())


def test_constraints_that_contradict_each_other_are_named_together():
    with pytest.raises(fe.InputError) as caught:
        regional(budget(1e5), floor(0.2)).optimize()
    assert "constraint 1 (total of u*S) and constraint 2 (total" in str(caught.value)
    assert "in West, Middle, Étang together" in str(caught.value)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"total": "u*S", "max": DELIVERIES}, "only the bounds of cumulative"),
        ({"total": "u*S", "min": 1, "each": "regions"}, "each"),
        ({"total": "u*S", "min": 1, "each": "region"}, "needs a domain with regions"),
        ({"total": "u*S", "min": 1, "per": "head"}, "population"),
        ({"cumulative": "u*S", "min": 5}, "at the start"),
        ({"cumulative": "u*S", "min": DELIVERIES, "max": 1e5}, "max below its min at t = 24.3"),
    ],
)
def test_faults_are_named(given, words):
    with pytest.raises(fe.InputError, match=words):
        town(INFECTIONS, [given]).optimize()


def test_floors_and_rules_by_age():
    study = fe.Study(
        fe.Model(
            ["S -> I: 0.03*S*mix(contacts, I/N)", "I -> R: 0.2*I", "S -> R: u*S"],
            parameters={"contacts": {"age": [[2, 2, 1], [1, 9, 4], [1, 3, 6]]}},
        ),
        groups={"age": ["60+", "0-14", "15-59"]},
        initial={"S": {"age": [2e5, 3e5, 5e5]}, "I": 10},
        end=56,
        step=1,
        controls={"u": fe.Control(max=0.05, period=14, by="age")},
        objective=fe.Objective(running="I"),
        constraints=[
            budget(1e5),
            fe.Constraint(total="u*S", each="age", per="population", min=0.02),
        ],
        solver=fe.Solver(starts=1),
        output=fe.Output(compare=True),
    )
    result = study.run()
    assert {*attained(result)[1].binding} == {"60+", "15-59"}
    doses = result.comparison.table()[[f"doses to {age}" for age in study.groups["age"]]]
    assert doses.loc["optimal plan"].tolist() == pytest.approx([4e3, 86e3, 10e3], rel=1e-3)
    assert doses.loc["most contacts first"].tolist() == pytest.approx([4e3, 86e3, 10e3], rel=1e-3)
    assert doses.loc["oldest first"].tolist() == pytest.approx([84e3, 6e3, 10e3], rel=1e-3)
    assert doses.loc["equal shares"].tolist() == pytest.approx([1e5 / 3] * 3, rel=1e-3)
