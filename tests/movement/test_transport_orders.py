"""Tensors, drift and borders against exact and manufactured solutions."""

import numpy as np
import pytest
import skfem
import sympy
from scipy.optimize import brentq
from scipy.sparse.linalg import eigsh
from skfem.helpers import dot, grad, mul

import femepi as fe

pytestmark = pytest.mark.filterwarnings("ignore::femepi.FemepiWarning")
X, Y, T = sympy.symbols("x y t")
EXACT = 2 + sympy.sin(2 * X + Y + T)
NORMALS = {"west": (-1, 0), "east": (1, 0), "south": (0, -1), "north": (0, 1)}


def valley(angle, across):
    turn = sympy.rot_axis3(-angle)[:2, :2]
    return turn * sympy.diag(1, across) * turn.T


def texts(matrix):
    return [[str(entry) for entry in row] for row in matrix.tolist()]


def manufactured(tensor, velocity, kind, residents=1):
    """The study on the unit square whose solution is EXACT."""
    level = EXACT / residents
    flux = -residents * tensor * sympy.Matrix([level.diff(X), level.diff(Y)])
    flux += sympy.Matrix(velocity) * EXACT
    model = fe.Model(
        [f"-> A: {EXACT.diff(T) + flux[0].diff(X) + flux[1].diff(Y)}"],
        diffusion={"A": texts(tensor)},
        drift={"A": [str(v) for v in velocity]} if any(velocity) else {},
        movement="plain" if residents == 1 else "population",
    )
    borders = [{"value": {"A": str(EXACT)}}]
    if kind == "outflow":
        borders = [
            {"where": side, "outflow": {"A": f"{flux.dot(normal)} + 3*A - 3*({EXACT})"}}
            for side, normal in NORMALS.items()
        ]
    initial = {"A": str(EXACT.subs(T, 0))}
    return fe.Study(model, SQUARES[0], initial=initial, borders=borders, end=0.5)


SQUARES = [fe.Domain.rectangle(1, 1, size=size) for size in (0.05, 0.025)]


def order(study):
    """In space and time together."""
    errors = []
    for domain in SQUARES:
        found = study.replace(domain=domain, step=domain.size / 10).baseline().field("A")[-1]
        exact = sympy.lambdify((X, Y), EXACT.subs(T, 0.5))(*domain.points.T)
        errors.append(np.sqrt(domain.sites.mass @ (found - exact) ** 2))
    return np.log2(errors[0] / errors[1])


@pytest.mark.parametrize(
    ("tensor", "velocity", "kind", "residents"),
    [
        (valley(1.9, 0.01), (0, 0), "value", 1),
        (valley(X + Y / 2, 0.05), (0, 0), "value", 1),
        (valley(0.9, 0.1), (0.5, -0.3), "value", EXACT.subs(T, 0)),
        (0.2 * sympy.eye(2), (1, Y - 0.5), "outflow", 1),
    ],
    ids=["oblique", "turning", "among residents", "drift and outflow"],
)
def test_order_two_in_space(tensor, velocity, kind, residents):
    assert order(manufactured(tensor, velocity, kind, residents)) > 1.85


@pytest.mark.parametrize("kind", ["value", "outflow"])
def test_order_two_in_time(kind):
    study = manufactured(0.2 * sympy.eye(2), (1, Y - 0.5), kind)
    *fields, last = (study.replace(step=1 / n).baseline().field("A")[-1] for n in (80, 160, 1280))
    errors = np.sqrt((np.array(fields) - last) ** 2 @ SQUARES[0].sites.mass)
    assert np.log2(errors[0] / errors[1]) > 1.85


def spreading(diffusion, **options):
    model = fe.Model(["I -> R: 0*I"], diffusion={"I": diffusion}, **options)
    initial = {"I": "exp(-((x - 15)**2 + (y - 15)**2)/2)"}
    return fe.Study(model, WIDE, initial=initial, end=2, step=0.1)


WIDE = fe.Domain.rectangle(30, 30, size=0.6)


def variance(field, direction):
    people = WIDE.sites.mass * field
    return people @ ((WIDE.points - 15) @ direction) ** 2 / people.sum()


@pytest.mark.parametrize("as_form", [False, True])
@pytest.mark.parametrize("degrees", [7, 30, 45, 100, 163])
def test_a_valley_keeps_its_slow_direction(degrees, as_form):
    angle = np.radians(degrees)
    tensor = np.array(valley(angle, 0.01), float)
    form = skfem.BilinearForm(lambda u, v, _: dot(mul(tensor, grad(u)), grad(v)))
    result = spreading(form if as_form else tensor).baseline()
    first, last = result.field("I")[[0, -1]]
    for direction, expected in (
        ([np.cos(angle), np.sin(angle)], 1),
        ([-np.sin(angle), np.cos(angle)], 0.01),
    ):
        found = (variance(last, direction) - variance(first, direction)) / 4
        assert found == pytest.approx(expected, rel=1e-3)
    assert result.baseline.minimum >= 0


@pytest.mark.parametrize("diffusion", [0, 1e-4])
def test_drift_that_cells_do_not_resolve_keeps_sign_people_and_speed(diffusion):
    with pytest.warns(fe.FemepiWarning, match="does not resolve drift.I"):
        result = spreading(diffusion, drift={"I": [2, -1]}).baseline()
    case, people = result.baseline, WIDE.sites.mass * result.field("I")[-1]
    assert case.minimum >= 0
    assert case.final["I"] == pytest.approx(case.initial["I"], rel=1e-12)
    assert people @ WIDE.points / people.sum() == pytest.approx([19, 13], abs=0.02)


def test_the_steady_state_of_a_drift_is_exact_at_any_angle():
    tensor, velocity = np.array(valley(0.6, 0.1), float), np.array([0.5, 1.0])
    study = spreading(tensor, drift={"I": velocity})
    study = study.replace(domain=SQUARES[0], initial={"I": 1}, end=40, step=0.2)
    ratio = study.baseline().field("I")[-1] / np.exp(
        SQUARES[0].points @ np.linalg.solve(tensor, velocity)
    )
    assert np.ptp(ratio) < 1e-8 * ratio.mean()


def test_a_tensor_that_jumps_between_regions():
    """Through layers in series the steady flux is constant, whatever their other entries."""
    domain = fe.Domain.rectangle(2, 1, size=0.1, regions={"left": {"box": [0, 0, 1, 1]}})
    exact = "(x if x < 1 else 1 + (x - 1)*0.8/0.1) + 0*y"
    tensor = [[{"left": 0.8, "default": 0.1}, 0.25], [0.25, {"left": 0.1, "default": 0.9}]]
    study = spreading(tensor).replace(
        domain=domain, initial={"I": 0}, borders=[{"value": {"I": exact}}], end=60, step=0.5
    )
    x = domain.points[:, 0]
    assert study.baseline().field("I")[-1] == pytest.approx(np.maximum(x, 8 * x - 7), abs=0.02)


def invasion(*borders, **movement):
    model = fe.Model(["-> I: 0.3*I*(1 - I)", "I ->: 0.1*I"], **{"diffusion": {"I": 1}} | movement)
    return fe.Study(model, STRIP, initial={"I": 0.1}, borders=borders, end=20)


STRIP = fe.Domain.rectangle(10, 1, size=0.2)
ENDS = ["west", "east"]
LEAKY = brentq(lambda k: k * np.tan(5 * k) - 0.5, 0.01, 0.31) ** 2


@pytest.mark.parametrize(
    ("border", "movement", "loss"),
    [
        ({"where": ENDS, "value": {"I": 0}}, {}, (np.pi / 10) ** 2),
        ({"where": "west", "value": {"I": 0}}, {}, (np.pi / 20) ** 2),
        ({"where": ENDS, "value": {"I": 0}}, {"drift": {"I": [0.4, 0]}}, (np.pi / 10) ** 2 + 0.04),
        ({"where": ENDS, "outflow": {"I": "0.5*I"}}, {}, LEAKY),
        ({"where": ENDS, "outflow": {"I": "0.5*I*(1 + I)"}}, {}, LEAKY),
        (
            {"where": ENDS, "outflow": {"I": skfem.BilinearForm(lambda u, v, _: u * v / 2)}},
            {},
            LEAKY,
        ),
    ],
)
def test_r0_counts_those_lost_at_the_border(border, movement, loss):
    assert invasion(border, **movement).r0().value == pytest.approx(0.3 / (0.1 + loss), rel=1e-3)


def test_r0_with_an_oblique_tensor_agrees_with_quadratic_elements():
    tensor = np.array(valley(0.5, 0.01), float) / 20
    basis = skfem.Basis(skfem.MeshTri().refined(5), skfem.ElementTriP2())
    forms = (lambda u, v, _: dot(mul(tensor, grad(u)), grad(v)), lambda u, v, _: u * v)
    stiffness, mass = (skfem.BilinearForm(form).assemble(basis) for form in forms)
    stiffness, mass = skfem.condense(stiffness, mass, D=basis.get_dofs(), expand=False)
    loss = eigsh(stiffness, 1, mass, sigma=0)[0][0]
    study = invasion({"value": {"I": 0}}, diffusion={"I": tensor}).replace(domain=SQUARES[1])
    assert study.r0().value == pytest.approx(0.3 / (0.1 + loss), rel=5e-3)


@pytest.mark.parametrize("as_form", [False, True])
def test_a_closed_border_leaves_the_slow_direction_slow(as_form, tmp_path):
    """Only dropping the border's negative weights would make this decay 34% too fast."""
    tensor = np.array(valley(1.9, 0.01), float)
    form = skfem.BilinearForm(lambda u, v, _: dot(mul(tensor, grad(u)), grad(v)))
    basis = skfem.Basis(skfem.MeshTri().refined(5), skfem.ElementTriP2())
    mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)
    slowest = eigsh(form.assemble(basis), 2, mass, sigma=-0.01)[0].max()
    study = spreading(form if as_form else tensor)
    result = study.replace(domain=SQUARES[1], initial={"I": "x"}, end=40, step=1).baseline()
    spreads = np.ptp(result.field("I")[-2:], axis=1)
    assert np.log(spreads[0] / spreads[1]) == pytest.approx(slowest, rel=0.04)
    result.save(tmp_path)
    again = fe.Result.load(tmp_path).study.baseline()
    assert again.field("I")[-1] == pytest.approx(result.field("I")[-1], rel=1e-10)


def test_a_tensor_with_nothing_across_still_moves_people_along():
    result = spreading(np.array(valley(0.3, 0), float)).baseline()
    first, last = (variance(f, [np.cos(0.3), np.sin(0.3)]) for f in result.field("I")[[0, -1]])
    assert (last - first) / 4 == pytest.approx(1, rel=0.05)
