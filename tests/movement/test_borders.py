"""Borders with tensors and drift: the balance, derivatives, errors, and all that takes a study."""

from dataclasses import replace

import numpy as np
import pytest
import skfem
from fitting.test_predictions import assert_exact_derivatives

import femepi as fe

pytestmark = pytest.mark.filterwarnings("ignore::femepi.FemepiWarning")
DOMAIN = fe.Domain.rectangle(4, 2, size=0.3, regions={"left": {"box": [0, 0, 2, 2]}})
MODEL = fe.Model(
    ["S -> I: 0.8*S*I/N", "I -> R: 0.2*I", "S -> R: u*S"],
    parameters={"a": 0.287, "c": 0.2, "k": 0.5, "g": 1.5},
    diffusion={"S": 0.1, "I": [[0.5, "a"], ["a", "0.25 + x/50"]], "R": "a/3"},
    drift={"I": ["c", "-c*y"], "R": ["c", 0]},
)
BORDERS = [
    {"outflow": {"I": "k*I"}},
    {"where": "east", "outflow": {"I": "I*I*(1 - u) - 0.01*t"}, "value": {"R": 0}},
    {"where": "west", "value": {"S": "g*(1 + u) + R/10 + t/10"}},
]
STUDY = fe.Study(
    MODEL,
    DOMAIN,
    initial={"S": 1, "I": "0.2*exp(-(x - 3)**2)"},
    borders=BORDERS,
    controls={"u": fe.Control(max=0.5)},
    objective=fe.Objective(running="I + u**2/2", final="S*x/10"),
    end=2,
    step=0.05,
)


def passive(borders, **options):
    model = fe.Model(["I -> R: 0.1*I"], diffusion={"I": 0.5})
    options = {"initial": {"I": 1}, "end": 2, "step": 0.01} | options
    return fe.Study(model, DOMAIN, borders=borders, **options)


def test_what_crossed_is_what_the_outflow_says():
    arrivals = [{"where": "left", "outflow": {"I": "-t*(1 + y)"}}]
    case = passive(arrivals).baseline().summary()["baseline"]
    # The left half has 2 km at y = 0, 2 km at y = 2, and the west side.
    assert case["crossed"] == pytest.approx({"I": -2 * (2 + 6 + 4), "R": 0}, abs=1e-10)
    assert sum(case["final"].values()) == pytest.approx(8 + 24, abs=1e-10)


def test_what_crosses_a_fixed_border_is_the_steady_flux():
    ends = [{"where": "west", "value": {"I": 3}}]
    rate = np.sqrt(0.1 / 0.5)
    steady = {"I": f"3*cosh({rate}*(4 - x))/cosh({4 * rate})"}
    study = passive(ends, initial=steady).replace(domain=fe.Domain.rectangle(4, 2, size=0.15))
    crossed = study.baseline().baseline.crossed["I"]
    assert crossed == pytest.approx(-2 * 2 * 0.5 * 3 * rate * np.tanh(4 * rate), rel=1e-3)


def test_the_balance_closes_and_nobody_is_negative():
    case = STUDY.replace(step=0.2).baseline().baseline
    gone = sum(case.initial.values()) - sum(case.final.values())
    assert sum(case.crossed.values()) == pytest.approx(gone, abs=1e-12)
    assert min(map(abs, case.crossed.values())) > 1e-3
    assert case.minimum >= 0


def test_a_stiff_outflow_takes_long_steps_and_acts_as_a_hostile_border():
    leaky, hostile = (
        passive([border], step=None).baseline().baseline
        for border in ({"outflow": {"I": "1e6*I"}}, {"value": {"I": 0}})
    )
    assert leaky.final == pytest.approx(hostile.final, rel=2e-3)
    assert len(leaky.times) < 1000


def test_forms_on_a_border_match_their_expressions(tmp_path):
    robin = skfem.BilinearForm(lambda u, v, _: 0.5 * u * v)
    arrivals = skfem.LinearForm(lambda v, w: 0.2 * w.n[0] * v)
    by_form, by_text = (
        passive(
            [{"where": "east", "outflow": {"I": east}}, {"where": "west", "outflow": {"I": west}}]
        ).baseline()
        for east, west in ((robin, arrivals), ("0.5*I", -0.2))
    )
    assert by_form.field("I") == pytest.approx(by_text.field("I"), rel=1e-10)
    by_form.save(tmp_path)
    again = fe.Result.load(tmp_path)
    assert again.baseline.crossed == by_form.baseline.crossed
    assert again.study.baseline().field("I") == pytest.approx(by_text.field("I"), rel=1e-10)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"solver": fe.Solver(memory=1e-4)},
        {"scheme": "euler"},
        {"model": replace(MODEL, movement="population")},
        {"domain": fe.Domain.rectangle(4, 2, size=0.05), "end": 0.2, "step": 0.02},
    ],
    ids=["whole", "checkpoints", "euler", "population", "in parts"],
)
def test_taylor_remainders_are_of_second_order(changes):
    orders = STUDY.replace(**changes).reduced_objective().taylor_test().orders
    assert orders == pytest.approx(2, abs=0.05)


def fitted(counts):
    observe = {"ill": "I*(1 + x + y) + S/10 + R*x"}
    data = {"time": np.linspace(0.2, 2, 10), "ill": counts}
    estimate = {"a": [0, 0.35], "c": [0, 1], "k": [0.1, 2], "g": [0.5, 3]}
    fitting = {"data": data, "observe": observe, "estimate": estimate}
    return STUDY.replace(fitting=fitting, controls={"u": fe.Control(fixed=0.1)})


@pytest.mark.parametrize("leaking", [None, "north"])
def test_fits_have_exact_derivatives_in_every_coefficient(leaking):
    study = fitted(np.ones(10)).replace(borders=[BORDERS[0] | {"where": leaking}, *BORDERS[1:]])
    assert_exact_derivatives(study, 20)


def test_equations_state_the_borders():
    equations = STUDY.equations()
    boundary = [equation.text for equation in equations["Boundary conditions"].equations]
    assert "R = 0   on east" in boundary
    assert "n.(v_I*I - d_I*grad(I)) = k*I   on boundary(Omega) less east" in boundary
    assert "div(d_I*grad(I)) - div(v_I*I)" in str(equations["State system"])
    assert "v_I.grad(p_I)" in str(equations["Adjoint system"])
    assert "delta_{east}" in str(equations["Control characterisation"])


def test_arrays_follow_the_mesh_through_refinement(tmp_path):
    x = DOMAIN.points[:, 0]
    tensors = np.array([[0.5, 0.2], [0.2, 0.3]]) * (1 + x[:, None, None] / 4)
    model = fe.Model(["I -> R: 0.1*I"], diffusion={"I": tensors}, drift={"I": [x / 10, 0]})
    study = passive([{"where": "west", "value": {"I": 1 + x}}], step=0.1)
    study = study.replace(model=model, objective=fe.Objective(final="x*I"))
    adapted = fe.adapt(study, max_nodes=400)
    adapted.save(tmp_path)
    (written,) = tmp_path.glob("*.toml")
    again = fe.Study.load(written)
    assert len(again.domain.points) > len(x)
    expected = adapted.objective
    assert again.baseline().baseline.objective == pytest.approx(expected, rel=1e-6)
    assert study.baseline().baseline.objective == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"diffusion.I": [[1, 2], [2, 1]]}, "diffusion.I is not a positive tensor.* -1"),
        ({"diffusion.I": [["1 - x", 0], [0, 1]]}, "not a positive tensor"),
        ({"diffusion.I": [[1, 0.2], [0.3, 1]]}, "not symmetric"),
        ({"diffusion.I": [[1, 0, 0], [0, 1, 0]]}, r"a tensor \[\[xx"),
        ({"drift.I": 3}, "must be a velocity"),
        ({"drift.I": ["z", 0]}, "drift.I.0: unknown name 'z'"),
        ({"borders": [{"where": "wset", "value": {"I": 0}}]}, "border 1: no side.*'west'"),
        ({"borders": [{"where": "west"}]}, "border 1 says nothing"),
        ({"borders": [{"value": {"J": 0}}]}, "border 1: value"),
        ({"borders": [{"value": {"I": -1}}]}, "cannot be negative"),
        ({"borders": [{"value": {"I": 0}, "outflow": {"I": 1}}]}, "both a value and an outflow"),
        ({"borders": [{"where": "west", "value": {"I": 0}}, {"value": {"I": 1}}]}, "do nothing"),
        ({"borders": {"value": {"I": 0}}}, r"\[\[borders\]\]"),
    ],
)
def test_bad_movement_gets_a_clear_error(settings, message):
    with pytest.raises(fe.InputError, match=message):
        passive([]).with_settings(settings).baseline()


def test_borders_follow_series_in_time():
    series = {"times": [0, 1.03], "values": [-1, -3]}
    case = passive([{"where": "west", "outflow": {"I": series}}], step=None).baseline().baseline
    assert case.crossed["I"] == pytest.approx(-2 * (1.03 + 3 * 0.97), rel=1e-10)
    fixed = passive([{"value": {"I": series | {"values": [2, 0.5]}}}], step=None).baseline()
    expected = np.where(fixed.baseline.frame_times <= 1.03, 2, 0.5)
    assert fixed.field("I")[1:, DOMAIN.points[:, 0].argmin()] == pytest.approx(expected[1:])
