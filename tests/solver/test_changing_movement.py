"""Diffusion and drift that change with time, states and controls."""

import numpy as np
import pytest
import sympy

import femepi as fe
from femepi._fem.grid import Grid
from femepi._fem.implicit import Implicit
from femepi._fem.system import Direction
from femepi._simulation.problem import Problem, problem_of

HALVES = {"west": {"box": [0, 0, 5, 5]}, "east": {"box": [5, 0, 10, 5]}}
# Each term has its own compartment, and all have this solution, which is flat at the border.
EXACT = "2 + sin(pi*x)**2*sin(pi*y)**2*cos(2*t)"
DIFFUSION = {
    "A": "0.1*(1 + x*t)*A",
    "B": [["0.1*A*(1 + t)", "0.04*A*(1 + t)"], ["0.04*A*(1 + t)", "0.06*A*(1 + t)"]],
    "C": 0.2,
    "D": "0.2 + 0.1*t*y",
}
DRIFT = {"C": ["0.2*C*sin(pi*x)", "t*sin(pi*y)"], "D": {"down": "A**2", "strength": "0.05*(1 + t)"}}


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


@pytest.fixture(scope="module")
def manufactured():
    x, y, t = sympy.symbols("x y t")
    exact = sympy.sympify(EXACT)

    def read(value):
        return sympy.sympify(value, dict.fromkeys(DIFFUSION, exact))

    def grad(value):
        return sympy.Matrix([value.diff(x), value.diff(y)])

    flows = []
    for name, given in DIFFUSION.items():
        tensor = sympy.Matrix(read(given)) if isinstance(given, list) else read(given)
        flux, drift = tensor * grad(exact), DRIFT.get(name, [0, 0])
        if isinstance(drift, dict):
            flux += read(drift["strength"]) * exact * grad(read(drift["down"]))
        else:
            flux -= sympy.Matrix(read(drift)) * exact
        flows.append(f"-> {name}: {exact.diff(t) - flux[0].diff(x) - flux[1].diff(y)}")
    model = fe.Model(flows, diffusion=DIFFUSION, drift=DRIFT)
    return lambda size, step: fe.Study(
        model,
        fe.Domain.rectangle(1, 1, size=size),
        initial=dict.fromkeys(DIFFUSION, EXACT),
        end=1,
        step=step,
    )


def last_fields(study):
    problem = problem_of(study)
    engine, layout = problem.engine(problem.baseline, Grid.equal(1, round(1 / study.step)))
    engine.run(layout.sample({}))
    return engine.final[problem.space.rank]


def norms(study, fields):
    return np.sqrt(study.domain.sites.mass @ fields**2)


def test_order_two_in_space(manufactured):
    errors = []
    for size in (1 / 24, 1 / 48):
        x, y = (study := manufactured(size, size / 4)).domain.points.T
        exact = 2 + np.sin(np.pi * x) ** 2 * np.sin(np.pi * y) ** 2 * np.cos(2)
        errors.append(norms(study, last_fields(study) - exact[:, None]))
    assert orders(errors) == pytest.approx(np.full((1, 4), 2), abs=0.1)


def test_order_two_in_time(manufactured):
    study = manufactured(1 / 12, 1)
    fields = [last_fields(study.replace(step=1 / n)) for n in (128, 256, 512)]
    errors = [norms(study, change) for change in np.diff(fields, axis=0)]
    assert orders(errors)[0] == pytest.approx([2] * 4, abs=0.1)


def test_barenblatt_keeps_its_sign_and_mass_and_shape():
    model = fe.Model(
        ["I -> R: 0*I"], parameters={"r2": "(x-5)**2 + (y-5)**2"}, diffusion={"I": "I"}
    )
    domain = fe.Domain.rectangle(10, 10, size=0.2)
    result = fe.Study(model, domain, initial={"I": "max(0, 1 - r2/8)"}, end=3).baseline()
    exact = np.maximum(0, 0.5 - ((domain.points - 5) ** 2).sum(axis=1) / 32)
    mass, (first, *_, last) = domain.sites.mass, result.field("I")
    assert result.baseline.minimum >= 0
    assert mass @ last == pytest.approx(mass @ first, rel=1e-12)
    assert mass @ np.abs(last - exact) < 5e-3 * mass @ exact


def epidemic(**options):
    model = fe.Model(
        ["S -> I: 0.5*S*I/N", "I -> R: I/7"],
        parameters={"nu": 3, "c": 0.7},
        diffusion={
            "S": "nu*(1 - u)*N",
            "I": "nu*(1 - u)*(1 + t/5)/(1 + 5*I)",
            "R": [["2 - u", "0.1*S"], ["0.1*S", "1 + nu*R"]],
        },
        drift={"S": {"down": "I*(1 + u)", "strength": "c*(1 + R)"}, "R": ["c*u", "0.1*S*t"]},
        movement=options.pop("movement", "plain"),
    )
    settings = {
        "initial": {"S": "1 + x/10", "I": "0.5 if x < 2 else 0"},
        "end": 6,
        "step": 0.2,
        "controls": {"u": fe.Control(max=0.9, varies="region")},
        "objective": fe.Objective(running="x*I + 0.01*u**2", final="x*S + y*R"),
    }
    domain = fe.Domain.rectangle(10, 5, size=options.pop("size", 0.5), regions=HALVES)
    return fe.Study(model, domain, **settings | options)


# Sharp enough for the first step to need the fallback.
SPIKE = {"S": "1 + x/10", "I": "0.02 if (x - 3)**2 + (y - 2)**2 < 0.1 else 0"}


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"scheme": "euler"},
        {"movement": "population"},
        {"initial": SPIKE},
    ],
)
def test_gradients_are_exact_with_and_without_checkpoints(options):
    whole, cut = (
        epidemic(**options, solver=fe.Solver(memory=memory)).reduced_objective()
        for memory in (None, 1e-4)
    )
    plan = np.linspace(0.05, 0.8, len(whole.lower))
    assert whole.taylor_test(plan).orders == pytest.approx([2] * 4, abs=0.1)
    assert np.array_equal(whole.value_and_gradient(plan)[1], cut.value_and_gradient(plan)[1])


def test_the_slope_in_the_end_time_is_exact():
    def objective(end):
        return epidemic(end=end, step=end / 30).reduced_objective()

    slope = (objective(6 + 1e-5)(0.3) - objective(6 - 1e-5)(0.3)) / 2e-5
    assert objective(6).end_derivative(0.3) == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("initial", [{}, {"initial": SPIKE}])
def test_tangents_in_the_coefficients_are_exact(initial):
    problem, grid = Problem(epidemic(**initial), free=["nu", "c"]), Grid.equal(1, 5)

    def started(**changes):
        engine, layout = problem.engine(problem.system(changes), grid)
        return engine, np.full(layout.size, 0.3)

    engine, plan = started()
    _, tangents = engine.tangents(plan, [Direction(constants=row) for row in np.eye(2)])
    assert bool(engine.fallbacks) == bool(initial)
    for tangent, (name, value) in zip(tangents, {"nu": 3, "c": 0.7}.items(), strict=True):
        up, down = (started(**{name: value + h})[0].run(plan).level for h in (1e-5, -1e-5))
        assert tangent.level == pytest.approx((up - down) / 2e-5, abs=1e-7)


@pytest.mark.parametrize("seed", range(2))
def test_any_plan_keeps_sign_and_mass(seed):
    """Plans leap between their bounds from step to step, on a mesh of several parts."""
    study = epidemic(
        size=0.1, initial=SPIKE, end=0.3, step=0.01, movement=["plain", "population"][seed % 2]
    )
    objective = study.reduced_objective()
    plan = 0.9 * np.random.default_rng(seed).integers(0, 2, len(objective.lower))
    result = study.simulate(objective.schedules(plan)).controlled
    assert result.minimum >= 0
    assert sum(result.final.values()) == pytest.approx(sum(result.initial.values()), rel=1e-12)


def test_stepwise_coefficients_take_one_factor_for_each_value(monkeypatch):
    model = fe.Model(["A -> B: u*A"], diffusion={"A": "2 if mod(t, 2) < 1 else 0.5"})
    study = fe.Study(
        model,
        fe.Domain.rectangle(10, 1, size=0.2),
        initial={"A": "1 + cos(pi*x/10)"},
        end=8,
        step=0.25,
        controls={"u": fe.Control(max=1)},
        objective=fe.Objective(final="A*cos(pi*x/10)"),
    )
    objective, made, build = study.reduced_objective(), [], Implicit.__init__
    monkeypatch.setattr(Implicit, "__init__", lambda *a, **k: made.append(build(*a, **k)))
    assert objective(0) == pytest.approx(5 * np.exp(-((np.pi / 10) ** 2) * 10), rel=1e-3)
    assert objective.taylor_test().orders == pytest.approx([2] * 4, abs=0.1)
    assert len(made) == 2


@pytest.mark.parametrize(
    ("diffusion", "message"),
    [
        ("1 - t/2", r"diffusion.A turns negative .* at t = 2\."),
        ("1 - t/7.99", "diffusion.A turns negative .* at t = 8"),
        ("A - 0.5", "diffusion.A turns negative"),
        ("1 if t < 3 else -1", r"diffusion.A turns negative \(-1\) at t = 3"),
        ([[1, "t/2"], ["t/2", 1]], "diffusion.A stops being a positive tensor"),
        ("sqrt(2 - t)", "diffusion.A is not finite"),
    ],
)
@pytest.mark.filterwarnings("ignore::femepi.FemepiWarning")
def test_a_coefficient_that_goes_wrong_is_named(diffusion, message):
    model = fe.Model(["A -> B: A/4"], diffusion={"A": diffusion})
    study = fe.Study(model, fe.Domain.rectangle(2, 1, size=0.5), initial={"A": "1 + x"}, end=8)
    with pytest.raises(fe.SolverError, match=message):
        study.baseline()


def test_r0_takes_the_coefficients_of_the_disease_free_state():
    def r0(diffusion, drift):
        flows = ["S -> I: (0.2 + x/20)*S*I/N", "I -> R: I/7"]
        model = fe.Model(flows, diffusion={"I": diffusion}, drift={"I": drift})
        domain = fe.Domain.rectangle(20, 2, size=0.5)
        return fe.Study(model, domain, initial={"S": 99, "I": 1}).r0().value

    changing = r0("0.03*S + 5*I + t", {"down": "S*x/100", "strength": 0.5})
    assert changing == pytest.approx(r0(3, [-0.5, 0]), rel=1e-4)


@pytest.mark.filterwarnings("ignore::femepi.FemepiWarning")
def test_a_fit_finds_the_coefficients_of_movement():
    study, days = epidemic(controls={"u": fe.Control(fixed=0.3)}), np.arange(1, 7)
    result, x = study.simulate(), study.domain.points[:, 0]
    rows, mass = np.searchsorted(result.case.frame_times, days - 1e-9), study.domain.sites.mass
    data = {name: result.field(name)[rows] @ (x * mass) for name in "SI"}
    fitting = {
        "data": {"day": days, **data},
        "observe": {name: f"x*{name}" for name in data},
        "estimate": {
            "nu": {"min": 0.1, "max": 10, "start": 1},
            "c": {"min": 0, "max": 2, "start": 0.2},
        },
    }
    found = study.replace(fitting=fitting).fit().estimates
    assert [found["nu"], found["c"]] == pytest.approx([3, 0.7], rel=1e-3)


def test_the_adjoint_system_has_the_slopes_of_movement():
    text = " ".join(str(epidemic().equations()).split())
    assert "v_S = -c_S*grad(phi_S)" in text
    assert "+ (1 + u)*div(c_S*S*grad(p_S))" in text  # in I, through the potential
    assert "- nu*(1 - u)*grad(p_S).grad(S)" in text  # in N, through the diffusion
