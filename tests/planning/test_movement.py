"""Travel, diffusion that varies in space, and users' own forms."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from planning.scenarios import MODEL, THIRDS, strip
from scipy.linalg import expm
from skfem import BilinearForm
from skfem.helpers import dot, grad

import femepi as fe
from femepi._simulation.problem import problem_of

NAMES = list(THIRDS)
PAIRS = {"origin": ["West", "Middle"], "destination": ["Middle", "Étang"], "journeys": [9e3, 4e3]}
JOURNEYS = np.array([[0, 9e3, 0], [9e3, 0, 4e3], [0, 4e3, 0]])
PEOPLE = 10 * np.array([7 * 4350, 7 * 5050, 6 * 5700])
DOMAIN = fe.Domain.rectangle(20, 10, size=2, regions=THIRDS)


def passive(domain=DOMAIN, diffusion=None, movement=None, **options):
    """Nothing happens to A and B but movement."""
    model = fe.Model(
        ["A -> B: rate*A"], parameters={"rate": 0}, diffusion=diffusion or {}, movement=movement
    )
    return fe.Study(model, domain, **{"initial": {"A": "4000 + 100*x"}, "end": 20, **options})


def journeys_of(**travel):
    return problem_of(passive(travel=travel)).journeys.links.journeys


def test_travel_converges_to_the_exact_solution_between_regions():
    """The regions' totals obey a linear system, but for those who arrive at a node on a border."""
    rates, errors = (JOURNEYS.T - np.diag(JOURNEYS.sum(axis=1))) / PEOPLE, []
    initial = {"A": "4000 + 100*x - B", "B": "max(0, 1000 - 200*x)"}
    for size in (1, 0.25):
        domain = fe.Domain.rectangle(20, 10, size=size, regions=THIRDS)
        result = passive(domain, initial=initial, travel={"table": PAIRS}).baseline()
        start, end = result.totals("B", by="region").to_numpy()[[0, -1]]
        errors.append(np.abs(end - expm(20 * rates) @ start).sum() / start.sum())
    assert errors[1] < errors[0] / 3 and errors[1] < 0.01


@settings(max_examples=10)
@given(st.lists(st.floats(0, 2e5), min_size=9, max_size=9))
@pytest.mark.filterwarnings("ignore:travel")
def test_any_table_conserves_people_and_leaves_the_residents_at_rest(counts):
    table = pd.DataFrame(np.reshape(counts, (3, 3)), index=NAMES, columns=NAMES)
    initial = {"A": "4000 + 100*x - B", "B": {"West": 1000}}
    study = passive(
        DOMAIN, {"A": 2, "B": 2}, "population", initial=initial, travel={"table": table}
    )
    result = study.baseline()
    people = result.field("A") + result.field("B")
    assert people[-1] == pytest.approx(people[0], rel=1e-10)
    assert result.baseline.final == pytest.approx(result.baseline.initial, rel=1e-10)
    assert result.baseline.minimum >= 0


def test_the_census_stays_at_rest_under_the_gravity_law():
    domain = fe.Domain.morocco(size=60)
    study = passive(domain, {"A": 50}, initial={"A": "population"}, travel={"gravity": 0.01})
    assert study.baseline().field("A")[-1] == pytest.approx(domain.population, rel=1e-9)
    counted = study.replace(initial={"A": {"people": 1e6}}).baseline().field("A")
    assert counted[-1] == pytest.approx(counted[0], rel=1e-9)


def test_the_gravity_law_has_its_total_and_its_decay():
    flat, steep = (journeys_of(gravity=0.01, decay=decay) for decay in (0, 2))
    assert [flat.sum(), steep.sum()] == pytest.approx([1e4, 1e4])
    assert flat[0, 1] / flat[0, 2] == pytest.approx(PEOPLE[1] / PEOPLE[2])
    assert (steep / (flat + 1e-300))[0, 1] / (steep[0, 2] / flat[0, 2]) == pytest.approx(
        (13.5 / 7) ** 2, rel=0.03
    )


def test_compartments_that_do_not_diffuse_do_not_travel():
    study = passive(DOMAIN, {"A": 1}, initial={"A": 100, "B": "x"}, travel={"gravity": 0.05})
    still = study.baseline().field("B")
    moved = study.with_settings({"travel.compartments": "B"}).baseline().field("B")
    assert still[-1] == pytest.approx(still[0]) and np.ptp(moved[-1]) < 0.9 * np.ptp(moved[0])


@pytest.mark.parametrize("varies", ["time", "region", "space-time"])
def test_taylor_remainders_are_of_second_order_with_travel(varies):
    cycle = {"from": NAMES, "to": NAMES[1:] + NAMES[:1], "trips": [2e4] * 3}
    both = {key: [*cycle[key], *cycle[other]] for key, other in (("from", "to"), ("to", "from"))}
    study = strip(varies=varies).replace(travel={"table": both | {"trips": [2e4] * 3 + [0] * 3}})
    assert study.reduced_objective().taylor_test().orders == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    "text",
    [
        "From;To;Trips\nwest;MIDDLE;9 000\nMiddle;etang;4 000\n",
        ",West,Middle,Étang\nWest,-,9000,0\nMiddle,9000,,4000\nÉtang,0,4000,\n",
        "origin,West,Middle,Étang,Total\nWest,5,9000,,9005\nMiddle,,5,4000,4005\n",
        "origin,destination,n\nWest,Middle,9100\nMiddle,West,8900\nMiddle,Étang,4000\n",
    ],
)
def test_tables_of_journeys_as_people_save_them(text, tmp_path):
    (tmp_path / "od.csv").write_text(text, encoding="utf-8-sig")
    assert journeys_of(table=tmp_path / "od.csv") == pytest.approx(JOURNEYS)


def test_a_saved_result_runs_again_without_its_table(tmp_path):
    pd.DataFrame(PAIRS).to_csv(file := tmp_path / "od.csv", index=False)
    study = passive(
        initial={"A": 5000, "B": "x"}, travel={"table": "od.csv", "scale": 2}, folder=tmp_path
    )
    (result := study.run()).save(tmp_path / "out")
    file.unlink()
    again = fe.Result.load(tmp_path / "out").study.run()
    assert again.field("B") == pytest.approx(result.field("B"), rel=1e-12)


@pytest.mark.parametrize(
    ("travel", "message"),
    [
        ({}, "exactly one of table"),
        ({"gravity": -1}, "travel.gravity must be zero or more"),
        ({"gravty": 1}, "Did you mean 'gravity'"),
        ({"table": PAIRS, "decay": 1}, "travel.decay has no meaning"),
        ({"gravity": 0.1, "compartments": ["C"]}, "unknown compartment 'C'"),
        ({"gravity": 0.1, "regions": ["West"]}, "two regions or more"),
        ({"table": PAIRS | {"origin": ["West", "Midle"]}}, "row 2: unknown region 'Midle'"),
        ({"table": PAIRS | {"journeys": [1, -1]}}, "row 2: journeys must be zero or more"),
        ({"table": PAIRS | {"journeys": [1, np.nan]}}, "row 2 has no number of journeys"),
        ({"table": {key: column[:1] * 2 for key, column in PAIRS.items()}}, "given twice"),
        ({"table": {"a": ["West"], "b": ["Middle"], "c": [1]}}, "needs the columns origin"),
    ],
)
def test_faulty_travel_is_refused(travel, message):
    with pytest.raises(fe.InputError, match=message):
        passive(travel=travel).baseline()


def test_travel_needs_regions_that_do_not_overlap():
    domain = fe.Domain.rectangle(20, 10, size=4, regions=THIRDS | {"all": {"union": NAMES}})
    with pytest.raises(fe.InputError, match="West and all overlap"):
        passive(domain, travel={"gravity": 0.1}).baseline()
    with pytest.raises(fe.InputError, match="needs a domain"):
        passive(None, initial={"A": 1}, travel={"gravity": 0.1}).baseline()


def decay_error(size, diffusion, shape, rate, regions=None):
    """The error after one unit of time of a mode that should decay at `rate`."""
    domain = fe.Domain.rectangle(1, 0.5, size=size, regions=regions)
    mode = shape(domain.points[:, 0])
    result = passive(
        domain, {"A": diffusion}, initial={"A": 3 + mode}, end=1, step=0.005
    ).baseline()
    error = result.field("A")[-1] - 3 - np.exp(-rate) * mode
    return np.sqrt(np.average(error**2, weights=domain.sites.mass))


def test_diffusion_that_varies_in_space_converges_at_second_order():
    """Legendre's P2 is a mode of the coefficient x(1 - x)."""
    errors = [
        decay_error(h, "0.2*x*(1 - x)", lambda x: 6 * x * x - 6 * x + 1, 1.2) for h in (0.1, 0.025)
    ]
    assert np.log(errors[0] / errors[1]) / np.log(4) > 1.7 and errors[1] < 1e-3


def test_diffusion_by_region_keeps_the_flux_continuous():
    """With d four times as large on the right, the mode has half the wave number there."""

    def mode(x):
        return np.where(x < 1 / 3, 2 * np.cos(1.5 * np.pi * x), -np.cos(0.75 * np.pi * (1 - x)))

    regions, by_region = {"left": {"box": [0, 0, 1 / 3, 0.5]}}, {"left": 0.05, "default": 0.2}
    errors = [
        decay_error(h, by_region, mode, 0.05 * (1.5 * np.pi) ** 2, regions) for h in (0.1, 0.025)
    ]
    assert np.log(errors[0] / errors[1]) / np.log(4) > 1.7 and errors[1] < 1e-3


@BilinearForm
def drifting(u, v, w):
    return dot(grad(u), grad(v)) - 0.2 * u * grad(v)[0]


def test_a_form_with_drift_settles_to_its_exact_profile(tmp_path):
    domain = fe.Domain.rectangle(10, 2, size=0.25)
    result = passive(domain, {"A": drifting}, initial={"A": 1}, end=150, step=1).baseline()
    exact = 2 * np.exp(0.2 * domain.points[:, 0]) / np.expm1(2)
    assert result.field("A")[-1] == pytest.approx(exact, rel=5e-3)
    assert result.baseline.final["A"] == pytest.approx(20, rel=1e-10)
    result.save(tmp_path)
    assert fe.Result.load(tmp_path).study.run().field("A") == pytest.approx(result.field("A"))


def test_a_form_for_plain_diffusion_equals_the_coefficient():
    form = BilinearForm(lambda u, v, w: 2 * dot(grad(u), grad(v)))
    own, plain = (passive(DOMAIN, {"A": value}, step=0.5).baseline() for value in (form, 2))
    assert own.field("A") == pytest.approx(plain.field("A"), rel=1e-10)


def test_gradients_are_exact_with_a_form_that_is_not_symmetric():
    model = replace(
        MODEL, diffusion={"S": drifting, "I": "1 + x/10", "R": {"West": 3, "default": 1}}
    )
    orders = strip().replace(model=model).reduced_objective().taylor_test().orders
    assert orders == pytest.approx(2, abs=0.05)
