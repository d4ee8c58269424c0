"""Commuting, travel that changes, and R0 through operators, against patch models in SciPy."""

import json

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import femepi as fe
from femepi._fem.grid import Grid
from femepi._model.parse import parse
from femepi._simulation.problem import problem_of

pytestmark = pytest.mark.filterwarnings("ignore:.*far from reciprocal")

NAMES = ["A", "B", "C"]
DENSITY, AREA = np.array([400.0, 100.0, 50.0]), 100.0
COMMUTERS = np.array([[500, 3000, 0], [2500, 0, 400], [1500, 200, 0]])
JOURNEYS = np.array([[0, 300, 50], [300, 0, 20], [50, 20, 0]])
BETA, CONTACTS = np.array([0.5, 0.3, 0.2]), np.array([[1.0, 0.4], [0.2, 0.6]])


def listed(matrix):
    rows, columns = np.nonzero(matrix)
    ends = np.array(NAMES)[[rows, columns]].tolist()
    return {"origin": ends[0], "destination": ends[1], "people": matrix[rows, columns].tolist()}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Islands, so that each region is exactly one patch. They have two groups, which age."""
    rings = [[[x, 0], [x + 10, 0], [x + 10, 10], [x, 10], [x, 0]] for x in (0, 20, 40)]
    features = [
        {
            "type": "Feature",
            "properties": {"name": name},
            "geometry": {"type": "Polygon", "coordinates": [ring]},
        }
        for name, ring in zip(NAMES, rings, strict=True)
    ]
    path = tmp_path_factory.mktemp("islands") / "map.geojson"
    path.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    flows = ["S -> I: S*visited(beta*mix(C, present(I)/present(N)))", "I -> R: 0.2*I"]
    parameters = {
        "beta": dict(zip(NAMES, BETA, strict=True)),
        "people": dict(zip(NAMES, DENSITY, strict=True)),
        "C": {"age": CONTACTS.tolist()},
        "works": {"age": [0.5, 0.1]},
    }
    return fe.Study(
        fe.Model([*flows, "I[young] -> I[old]: 0.03*I"], parameters=parameters),
        fe.Domain.from_outline(path, units="km", size=5),
        groups={"age": ["young", "old"]},
        initial={"I": {"C": 0.1}, "S": "people/2 - I"},
        end=30,
        tolerance=1e-6,
        commuting={"table": listed(COMMUTERS), "share": "works*(1 - u)*(1 - 0.6*(t > 12.3))"},
        travel={"table": listed(JOURNEYS), "scale": "(2 - u)*exp(-t/20)"},
        controls={"u": {"max": 1, "period": 10, "varies": "region"}},
        objective={"running": "I + u**2"},
    )


def patch_rates(time, state):
    """For head counts, shaped (compartment, group, region)."""
    S, I, R = state = state.reshape(3, 2, 3)
    share = np.array([0.5, 0.1])[:, None, None] * (1 - 0.6 * (time > 12.3))
    away = share * COMMUTERS / (AREA * DENSITY[:, None])
    where = away + np.eye(3) * (1 - away.sum(axis=2))[..., None]
    ill, everyone = (np.einsum("gr,grj->gj", people, where) for people in (I, S + I + R))
    new = S * np.einsum("grj,gj->gr", where, BETA * (CONTACTS @ (ill / everyone)))
    going = 2 * np.exp(-time / 20) * JOURNEYS / (AREA * DENSITY[:, None])
    moved = state @ going - state * going.sum(axis=1)
    aged = 0.03 * I[0] * np.array([[-1], [1]])
    return (np.array([-new, new - 0.2 * I + aged, 0.2 * I]) + moved).ravel()


def test_a_run_is_the_patch_model(study):
    ill = np.array([[0, 0, 0.1 * AREA]] * 2)
    state = np.array([AREA * DENSITY / 2 - ill, ill, 0 * ill]).ravel()
    for span in ((0, 12.3), (12.3 + 1e-12, 30)):
        state = solve_ivp(patch_rates, span, state, rtol=1e-10, atol=1e-10).y[:, -1]
    result = study.baseline()
    found = np.array([result.totals(name, by="region")[NAMES].iloc[-1] for name in "SIR"])
    assert found == pytest.approx(state.reshape(3, 2, 3).sum(axis=1), rel=1e-5)


def test_r0_is_the_patch_models(study):
    rest = np.array([[AREA * DENSITY / 2] * 2, np.zeros((2, 3)), np.zeros((2, 3))])
    units = np.eye(18)[6:12]
    slopes = [(patch_rates(0, rest.ravel() + 1e-30j * unit)).imag / 1e-30 for unit in units]
    births, whole = -np.transpose(slopes)[:6], np.transpose(slopes)[6:12]
    expected = np.abs(np.linalg.eigvals(births @ np.linalg.inv(births - whole))).max()
    assert study.r0().value == pytest.approx(expected, rel=1e-7)


def test_the_share_and_the_scale_have_exact_gradients(study):
    test = study.replace(step=1).reduced_objective().taylor_test(0.4)
    assert test.orders == pytest.approx(2, abs=0.05)


def test_a_saved_result_holds_its_commuters(study, tmp_path):
    rows = zip(*listed(COMMUTERS).values(), strict=True)
    table = tmp_path / "commuters.csv"
    table.write_text("\n".join(["home,work,people", *(",".join(map(str, row)) for row in rows)]))
    result = study.replace(step=1, commuting={**study.commuting, "table": str(table)}).baseline()
    result.save(tmp_path / "saved")
    table.unlink()
    assert fe.Result.load(tmp_path / "saved").study.baseline().objective == result.objective


def test_the_adjoint_system_has_the_transposes(study):
    text = str(study.equations())
    assert "r_1 = present(" in text
    assert "mix(transposed(C), " in text


@pytest.mark.parametrize("side", [2, 6, 15])
def test_present_and_visited_are_transposes_in_every_storage(side):
    """Few regions get a sparse product, more a dense one, and many one in single precision."""
    boxes = {f"d{i}_{j}": {"box": [i, j, i + 1, j + 1]} for i in range(side) for j in range(side)}
    study = fe.Study(
        fe.Model(["S -> I: (1 - u)*S*visited(present(I)/present(N))"]),
        fe.Domain.rectangle(side, side, size=0.6, regions=boxes),
        initial={"S": "10 + x*y", "I": "x"},
        end=1,
        step=0.25,
        commuting={"gravity": 0.3, "share": "0.2 + 0.3*sin(y)**2"},
        controls={"u": {"max": 1, "varies": "time"}},
        objective={"running": "y*I"},
    )
    problem = problem_of(study)

    def integral(text):
        return problem.space.sites.weight @ problem.scope.evaluate(parse(text, ""), known)

    known = problem.at_start()
    assert integral("y*present(I)") == pytest.approx(integral("I*visited(y)"), rel=1e-13)
    assert integral("present(I)") == pytest.approx(integral("I"), rel=1e-13)
    engine, layout = problem.engine(problem.controlled, Grid.equal(1, 1))
    level = engine.run(layout.lower).level[0, :, problem.integrands[problem.infections]]
    assert level.sum() == pytest.approx(integral("S*visited(present(I)/present(N))"), rel=1e-12)
    assert study.reduced_objective().taylor_test(0.4).orders == pytest.approx(2, abs=0.05)


def test_r0_of_nearby_is_that_of_the_dense_operator():
    study = fe.Study(
        fe.Model(["S -> I: (1 + x)*S*nearby(I, 0.5)/N", "I -> R: (1 + y)*I"]),
        fe.Domain.rectangle(3, 2, size=0.3),
        initial={"S": "1 + x"},
        end=1,
    )
    space = problem_of(study).space
    x, y = study.domain.points[space.order].T
    mean = np.linalg.solve(np.diag(space.mass) + space.stiffness(0.25), np.diag(space.mass))
    expected = np.abs(np.linalg.eigvals((1 + x)[:, None] * mean / (1 + y))).max()
    assert study.r0().value == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"commuting": {"gravity": 0.1}}, "commuting needs share"),
        ({"commuting": {"share": 0.3}}, "exactly one of table"),
        ({"commuting": {"gravity": 0.1, "share": 33}}, "from 0 to 1, not 33"),
        ({"commuting": {"gravity": 0.1, "share": "t/20"}}, "from 0 to 1, not .* at t = 20.6"),
        ({"commuting": {"gravity": 0.1, "share": "2*u"}}, "from 0 to 1, not 2"),
        ({"commuting": {"table": listed(100 * COMMUTERS), "share": 0.5}}, "more than all its"),
        ({"travel": {"gravity": 0.1, "scale": "0.5 - u"}}, "scale must be zero or more"),
        ({"initial": {"S": "present(1)"}}, "cannot stand in an initial value"),
    ],
)
@pytest.mark.filterwarnings("ignore::femepi.FemepiWarning")
def test_bad_commuting_says_what_is_wrong(study, changes, said):
    with pytest.raises(fe.InputError, match=said):
        study.replace(**changes).baseline()
