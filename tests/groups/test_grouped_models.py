"""Groups against the model without them, against groups written out, and against SciPy."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import femepi
from femepi import Constraint, Control, Domain, InputError, Model, Objective, Study
from femepi._simulation.groups.cautions import check_groups
from femepi._simulation.problem import problem_of

AGES = ["young", "adult", "old"]
CONTACTS = np.array([[9, 4, 0.5], [2.4, 7, 0.8], [1, 2.6667, 2]])
SHARES = np.array([0.3, 0.5, 0.15]) / 0.95
FATAL = [1e-4, 2e-3, 4e-2]
FLOWS = ["S -> I: beta*S*mix(contacts, I/N)", "I -> R: 0.2*I", "S -> R: u*S"]


@pytest.fixture(scope="module")
def domain():
    halves = {"west": {"box": [0, 0, 10, 10]}, "east": {"box": [10, 0, 20, 10]}}
    people = {"people": {"west": 60e3, "east": 30e3}}
    return Domain.rectangle(20, 10, size=2.5, regions=halves, population=people)


def aged(domain=None, **changes):
    """Three ages. The young move fastest, and the old not at all."""
    parameters = {"beta": 0.04, "contacts": {"age": CONTACTS.tolist()}, "fatal": {"age": FATAL}}
    seed = "0.002*population*exp(-x/4)" if domain else "0.001*population"
    study = Study(
        Model(FLOWS, parameters=parameters, diffusion={"I": {"age": [8, 4, 0]}} if domain else {}),
        domain,
        groups={"age": AGES, "population": 95e3 * SHARES},
        initial={"I": {"age": {"adult": seed}}, "S": "population - I"},
        end=40,
        step=0.5,
        controls={"u": Control(max=0.05, period=10, by="age", varies="region")},
        objective=Objective(running="fatal*0.2*I + 100*u**2"),
    )
    return study.replace(**changes)


def written_out(domain):
    def force(a):
        return " + ".join(f"{CONTACTS[a, b]}*I{b}/(S{b} + I{b} + R{b})" for b in range(3))

    each = range(3)
    flows = [f"S{a} -> I{a}: 0.04*S{a}*({force(a)})" for a in each]
    flows += [f"I{a} -> R{a}: 0.2*I{a}" for a in each] + [f"S{a} -> R{a}: u{a}*S{a}" for a in each]
    everyone, seed = ("population", "0.002*exp(-x/4)") if domain else (95e3, 0.001)
    initial = {f"S{a}": f"{SHARES[a]}*{everyone} - I{a}" for a in each}
    people = [f"{name}{a}" for a in each for name in "SIR"]
    return Study(
        Model(flows, diffusion={"I0": 8, "I1": 4} if domain else {}, people=people),
        domain,
        initial=initial | {"I1": f"{seed}*{SHARES[1]}*{everyone}"},
        end=40,
        step=0.5,
        controls={f"u{a}": Control(max=0.05, period=10, varies="region") for a in each},
        objective=Objective(running=" + ".join(f"{FATAL[a]}*0.2*I{a} + 100*u{a}**2" for a in each)),
    )


@pytest.fixture(scope="module")
def planned(domain):
    limits = [Constraint(total="u*S", max=8e3), Constraint(peak="u*S", max=30, groups="old")]
    return aged(domain, constraints=limits, output=femepi.Output(compare=True, frames=5)).run()


@pytest.mark.parametrize("spatial", [False, True])
def test_groups_written_out_give_the_same_cost_and_gradient(domain, spatial):
    short, long = (make(domain if spatial else None) for make in (aged, written_out))
    objective = short.reduced_objective()
    plan = np.random.default_rng(0).uniform(0, 0.05, objective.lower.shape)
    value, gradient = objective.value_and_gradient(plan)
    by_control = np.moveaxis(plan.reshape(4, -1, 3), 2, 0).ravel()
    expected, slopes = long.reduced_objective().value_and_gradient(by_control)
    assert value == pytest.approx(expected, rel=1e-11)
    assert np.moveaxis(gradient.reshape(4, -1, 3), 2, 0).ravel() == pytest.approx(slopes, rel=1e-8)
    assert short.r0().value == pytest.approx(long.r0().value, rel=1e-7)


@pytest.mark.parametrize("spatial", [False, True])
def test_identical_groups_give_the_built_in_model_without_groups(domain, spatial):
    whole = Study(
        Model.builtin("sir", diffusion={"S": 5, "I": 10}),
        domain if spatial else None,
        initial={"I": {"people": 50}, "S": "population - I" if spatial else {"people": 9e4}},
        end=30,
        step=0.5,
        controls={"u": Control(max=0.05, period=10, varies="time")},
        objective=Objective(running="exp(-0.01*t)*(I + 3e4*u**2)", final="I + 7"),
    )
    even = np.tile(SHARES, (3, 1))
    split = whole.replace(groups={"age": AGES, "population": SHARES, "contacts": even})
    plan = np.array([0.01, 0.04, 0.02])
    ours, theirs = (s.reduced_objective().value_and_gradient(plan) for s in (split, whole))
    assert ours[0] == pytest.approx(theirs[0], rel=1e-11)
    assert ours[1] == pytest.approx(theirs[1], rel=1e-9)
    case = split.baseline().baseline
    assert case.final == pytest.approx(whole.baseline().baseline.final, rel=1e-11)
    assert case.groups["old"].infections == pytest.approx(SHARES[2] * case.infections)


def test_ageing_births_and_a_shared_reservoir_follow_their_equations():
    flows = [
        "S -> I: S*(0.3*I/N + 2e-7*W)",
        "I -> D: fatal*I",
        "I -> S[old]: 0.1*I",
        "S -> S[next]: ageing*S",
        "I[young] -> I[adult]: ageing*I",
        " -> S[young]: fertility*N + 5",
        " -> W: 3*I + 40",
        "W -> : 0.5*W",
    ]
    rates = {"fatal": FATAL, "ageing": [0.02, 0.01, 0.5], "fertility": [0, 0.004, 0.001]}
    fatal, ageing, fertility = map(np.array, rates.values())
    study = Study(
        Model(flows, parameters={k: {"age": v} for k, v in rates.items()}, people=["S", "I"]),
        groups={"age": AGES},
        initial={"S": {"age": [3e4, 5e4, 2e4]}, "I": 10, "W": 100},
        end=50,
        controls={},
        objective=Objective(running="I + W", groups=["young", "old"]),
    )

    def change(_, y):
        s, i, (_, w, _) = y.reshape(3, 3)
        new, n = s * (0.3 * i / (s + i) + 2e-7 * w), s + i
        older = ageing * s * [1, 1, 0]
        ds = -new - older + np.roll(older, 1) + [fertility @ n + 5, 0, 0.1 * i.sum()]
        di = new - (fatal + 0.1) * i + ageing[0] * i[0] * np.array([-1, 1, 0])
        return [*ds, *di, fatal @ i, 3 * i.sum() + 40 - 0.5 * w, i[0] + i[2] + w]

    start = [3e4, 5e4, 2e4, 10, 10, 10, 0, 100, 0]
    s, i, (dead, water, cost) = solve_ivp(change, (0, 50), start, rtol=1e-10).y[:, -1].reshape(3, 3)
    result = study.baseline()
    case = result.baseline
    assert [part.final["S"] for part in case.groups.values()] == pytest.approx(s, rel=1e-4)
    assert [part.final["I"] for part in case.groups.values()] == pytest.approx(i, rel=1e-4)
    assert (case.final["D"], case.final["W"]) == pytest.approx((dead, water), rel=1e-4)
    assert case.objective == pytest.approx(cost, rel=1e-4)
    assert list(case.groups["old"].final) == ["S", "I"]
    assert result.to_xarray().sel(group="all", compartment="W")[-1] == pytest.approx(water, 1e-4)
    text = str(study.equations())
    assert "mix(to_next" in text
    assert "[0.02, 0.01, 0.5]" in text


def test_one_key_ages_every_compartment_of_a_built_in_model():
    groups = {"age": AGES, "population": [100, 0, 0], "ageing": [0.1, "0.05*2"]}
    initial = {"R": "population"}
    study = Study(Model.builtin("sir"), groups=groups, initial=initial, end=10, step=0.05)
    with pytest.warns(femepi.FemepiWarning, match="no group infects another"):
        found = study.baseline().totals("R", by="age").iloc[-1]
    assert found.tolist() == pytest.approx([100 / np.e, 100 / np.e, 100 - 200 / np.e], rel=1e-5)


def test_the_optimum_for_three_ages_is_that_of_the_reference(shared):
    summary = Study.load(shared / "cases/groups/ages.toml").run().summary()
    assert summary["r0"] == pytest.approx(2.007952, rel=1e-5)
    assert summary["baseline"]["groups"]["old"]["final"]["S"] == pytest.approx(77657.02, rel=1e-4)
    assert summary["controlled"]["objective"] == pytest.approx(525.17, rel=3e-3)


def test_a_shared_control_reaches_only_its_groups_and_costs_once():
    def run(**options):
        control = Control(fixed=0.02, **options)
        return aged(controls={"u": control}, objective=Objective(running="u**2")).simulate()

    some = run(groups=["adult", "old"]).controlled
    assert some.objective == pytest.approx(40 * 0.02**2)
    assert [part.doses["u"] > 0 for part in some.groups.values()] == [False, True, True]
    assert run(groups=["adult", "old"], by="age").objective == pytest.approx(2 * 40 * 0.02**2)


def test_a_constraint_holds_for_its_groups_alone(planned):
    case = planned.controlled
    pace = {a: part.totals("doses").diff().max() / 0.5 for a, part in case.groups.items()}
    assert case.constraints == pytest.approx([8e3, 30], rel=2e-3)
    assert pace["old"] <= 30 < max(pace["young"], pace["adult"])
    rule = planned.comparison.outcomes[1]
    assert rule.constraints[1] <= 30 * 1.001
    assert sum(rule.group_doses.values()) == pytest.approx(rule.doses["u"])
    assert case.objective < rule.objective


def test_a_saved_result_keeps_its_groups_and_its_plan_reads_back(planned, tmp_path):
    planned.save(tmp_path)
    again = femepi.Result.load(tmp_path)
    assert again.plan["u"].groups == tuple(AGES)
    assert again.field("I[old]") == pytest.approx(planned.controlled.groups["old"].field("I"))
    summary = json.loads((tmp_path / "summary.json").read_text())["controlled"]
    for figure in ("objective", "infections", "infections_averted"):
        assert sum(own[figure] for own in summary["groups"].values()) == pytest.approx(
            summary[figure]
        )
    totals = pd.read_csv(tmp_path / "controlled-groups.csv").query("region == 'total'")
    assert totals[totals.time == 40].S.sum() == pytest.approx(summary["final"]["S"])
    with warnings.catch_warnings(action="ignore"):
        followed = again.study.simulate(tmp_path / "plan.csv")
    assert followed.objective == pytest.approx(planned.objective, rel=1e-6)
    assert "S[old]" in planned.to_pyvista().point_data


def test_doses_that_name_no_group_go_to_all_at_one_rate():
    table = {"start": [0], "stop": [10], "doses": [9000]}
    result = aged().simulate(table)
    assert result.controlled.doses["u"] == pytest.approx(9000)
    assert np.ptp(result.plan["u"].values[0]) == 0
    with pytest.raises(InputError, match="unknown group 'elder'"):
        aged().simulate(table | {"age": ["elder"]})


def test_totals_by_every_axis_add_up(planned):
    totals = planned.to_xarray()
    assert totals.dims == ("time", "region", "group", "compartment")
    assert totals.sum(["region", "group"]).values == pytest.approx(planned.totals().to_numpy())
    infected = totals.sel(compartment="I")
    assert infected.sum("region").values == pytest.approx(planned.totals("I", by="age").to_numpy())
    west = planned.totals("I", by="region")["west"].to_numpy()
    assert infected.sel(region="west").sum("group").values == pytest.approx(west)


def test_the_adjoint_of_a_group_prices_one_more_person_in_it():
    study = aged(controls={"u": Control(fixed=0)}, initial={"S": "population", "I": 10})
    more = study.replace(initial={"S": "population", "I": {"age": [10, 10, 10.001]}})
    result = study.baseline()
    change = (more.baseline().objective - result.objective) / 0.001
    assert result.adjoint("I[old]", time=0) == pytest.approx(change, rel=1e-4)


def test_the_report_and_the_equations_name_the_groups(planned, tmp_path):
    planned.save_report(tmp_path / "report.html")
    assert "By group" in (tmp_path / "report.html").read_text(encoding="utf-8")
    equations = planned.study.equations()
    assert len(equations["State system"].equations) == 4
    assert "sum_{old}" in str(equations["Constraints"])
    assert "[[9, 4, 0.5], [2.4, 7, 0.8], [1, 2.6667, 2]]" in str(equations["Parameters"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"parameters.contacts.age": [[1, 2], [3, 4]]}, "is 2 by 2, and there are 3 groups"),
        ({"parameters.contacts.age": [[1, 2, 3], [3, 4, 5]]}, "has 2 rows of 3 entries"),
        ({"parameters.fatal.age": [1, 2]}, "a value for each of the 3 groups"),
        ({"parameters.fatal.age": {"young": 1}}, r"leaves out \['adult', 'old'\]"),
        ({"parameters.fatal": {"ages": [1, 2, 3]}}, "The groups' key is 'age'"),
        ({"parameters.fatal": [1, 2, 3]}, "is a bare list"),
        ({"initial.I.age": {"olde": 1}}, "unknown group 'olde'. Did you mean 'old'"),
        ({"controls.u.groups": ["elder"]}, "controls.u.groups: unknown group 'elder'"),
        ({"controls.u.by": "region"}, 'varies = "region"'),
        ({"objective.groups": "elder"}, "unknown group 'elder'"),
        ({"objective.running": "contacts*I"}, "matrix"),
        ({"model.flows": [*FLOWS, "S[old] -> S[next]: S"]}, "leads to no other group"),
        ({"model.flows": [*FLOWS, "S -> S[elder]: S"]}, "unknown group 'elder'"),
        ({"groups.sex": ["f", "m"]}, "needs one key"),
        ({"groups.age": ["a", "a", "b"]}, "twice"),
        ({"groups.age": list(range(201))}, "1 to 200 labels"),
        ({"groups.population": [1, 2]}, "each of the 3 groups"),
        ({"groups.contacts": CONTACTS.tolist()}, "already mixes the groups"),
    ],
)
def test_a_mistake_is_named(settings, message):
    with pytest.raises(InputError, match=message):
        aged().with_settings(settings).baseline()


def test_groups_that_never_meet_or_that_each_hold_everyone_are_reported(domain):
    initial = {"I": "1e-3*population", "S": "population - I"}
    study = Study(
        Model.builtin("sir"), domain, groups={"age": AGES}, initial=initial, end=1, step=1
    )
    with pytest.warns(femepi.FemepiWarning) as caught:
        study.baseline()
    said = " ".join(str(warning.message) for warning in caught)
    assert "no group infects another" in said
    assert "each of the 3 groups starts with all 90,000 residents" in said


def test_vectors_shared_by_all_groups_need_the_total_of_people():
    def study(everyone):
        flows = [f"S -> I: 0.3*S*Iv/{everyone}", f"Sv -> Iv: 0.3*Sv*I/{everyone}"]
        model = Model([*flows, "I -> R: 0.2*I", "Iv -> Sv: 0.1*Iv"], people=["S", "I", "R"])
        initial = {"S": {"people": 1e4}, "I": {"people": 10}, "Sv": {"people": 2e4}}
        return Study(model, initial=initial, end=30, step=0.5)

    groups = {"age": AGES, "population": SHARES}
    whole, split = study("N"), study("total(N)").replace(groups=groups)
    assert split.baseline().baseline.final == pytest.approx(whole.baseline().baseline.final)
    assert split.r0().value == pytest.approx(whole.r0().value)
    with pytest.warns(femepi.FemepiWarning, match="counts about 3 times over"):
        check_groups(problem_of(whole.replace(groups=groups)))


def test_groups_commuting_and_tables_together_follow_a_patch_model(tmp_path):
    boxes = {"A": (0, 0, 10, 10), "B": (20, 0, 30, 10)}
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": {
                "type": "Polygon",
                "coordinates": [[[a, b], [c, b], [c, d], [a, d], [a, b]]],
            },
        }
        for name, (a, b, c, d) in boxes.items()
    ]
    files = {
        "map.geojson": json.dumps({"type": "FeatureCollection", "features": features}),
        "census.csv": "region,age,people\nA,0-9,1000\nA,10-19,2000\nA,20+,9000\n"
        "B,0-9,3000\nB,10-19,1000\nB,20+,4000\n",
        "contacts.csv": ",20+,0-19\n20+,6,1.5\n0-19,2.8,8\n",
        "trips.csv": "origin,destination,people\nA,B,1200\nB,A,2000\n",
        "activity.csv": "time,region,age,activity\n"
        + "".join(
            f"{time},{region},{age},{1 - time * k / 100}\n"
            for time in (0, 10, 20, 30)
            for k, (region, age) in enumerate(
                [("A", "0-19"), ("A", "20+"), ("B", "0-19"), ("B", "20+")]
            )
        ),
        "study.toml": """
            groups.age = ["0-19", "20+"]
            model.flows = [
              "S -> I: 0.06*activity*S*visited(mix(contacts, present(I)/present(N)))",
              "I -> R: 0.2*I",
            ]
            parameters.contacts = { table = "contacts.csv" }
            parameters.activity = { table = "activity.csv", column = "activity" }
            domain = { outline = "map.geojson", units = "km", size = 5, population = "census.csv" }
            commuting = { table = "trips.csv", share = 0.5 }
            initial = { I = { people = 40, region = "B" }, S = "population - I" }
            time = { end = 30, tolerance = 1e-5 }
        """,
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    result = Study.load(tmp_path / "study.toml").baseline()

    people = np.array([[3000, 9000], [4000, 4000]])  # by region and age
    contacts, away = np.array([[8, 2.8], [1.5, 6]]), 0.5 * np.array([1200 / 12000, 2000 / 8000])
    days = np.array([[1 - away[0], away[0]], [away[1], 1 - away[1]]])

    def change(time, y):
        s, i = y.reshape(2, 2, 2)
        activity = 1 - 10 * (time // 10) * np.arange(4).reshape(2, 2) / 100
        new = 0.06 * activity * s * (days @ ((days.T @ i) / (days.T @ people)) @ contacts.T)
        return np.ravel([-new, new - 0.2 * i])

    seeds = np.array([[0, 0], [20, 20]])
    start = np.ravel([people - seeds, seeds])
    exact = solve_ivp(change, (0, 30), start, rtol=1e-10, atol=1e-8).y[:, -1].reshape(2, 2, 2)
    found = result.to_xarray().isel(time=-1).sel(compartment=["S", "I"], region=["A", "B"])
    assert found.transpose("compartment", ...).values == pytest.approx(exact, rel=2e-4)

    result.save(tmp_path / "out")
    for name in files:
        (tmp_path / name).unlink()
    again = femepi.Result.load(tmp_path / "out").study.baseline()
    assert again.baseline.groups["20+"].final == pytest.approx(result.baseline.groups["20+"].final)
