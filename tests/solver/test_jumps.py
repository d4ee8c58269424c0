"""Rates that jump or pulse in time, against exact answers and SciPy integrated piece by piece."""

import math
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import femepi as fe
from femepi._fem import library
from femepi._fem.adjoint import Tape
from femepi._fem.grid import Grid
from femepi._model.parse import parse
from femepi._model.scope import Scope
from femepi._model.signals import Signal
from femepi._planning.reduced import functional_of
from femepi._simulation.problem import problem_of
from femepi._simulation.time.jumps import Jumps
from femepi._simulation.time.stepping import StepChooser

FLOWS = ["S -> I: beta*S*I/N", "I -> R: 0.1*I", "S -> R: v*S", "-> I: m"]
WEEKLY = np.random.default_rng(1).uniform(0.1, 0.35, 26).round(3)
STEPS = " + ".join(f"{d:.3f}*(t >= {7 * k})" for k, d in enumerate(np.diff(WEEKLY, prepend=0)))
YEARS = 365 * np.arange(10)[:, None]


def sir(end, infected=10, beta=0.3, v=0, m=0, **options):
    model = fe.Model(FLOWS, parameters={"beta": beta, "v": v, "m": m})
    return fe.Study(model, initial={"S": 1e6, "I": infected}, end=end, **options)


def piece_by_piece(end, breaks, rates, infected=10):
    """`rates(t)` gives beta, v and m."""
    state = [1e6, infected, 0]
    for a, b in pairwise(np.unique([0, *np.ravel(breaks), end])):

        def slope(t, y, a=a, b=b):
            beta, v, m = rates(min(max(t, a + 1e-9), b - 1e-9))
            new = beta * y[0] * y[1] / sum(y)
            return [-new - v * y[0], new - 0.1 * y[1] + m, 0.1 * y[1] + v * y[0]]

        state = solve_ivp(slope, (a, b), state, "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    return state


# The end, what differs from the plain model, the breaks, the same rates in Python, the most steps.
PROBLEMS = {
    "weekly": (182, {"beta": STEPS}, 7 * np.arange(26), lambda t: (WEEKLY[int(t // 7)], 0, 0), 4e3),
    "imported": (
        *(730, {"infected": 0, "m": "10*(t >= 100 and t < 101)"}, [100, 101]),
        *(lambda t: (0.3, 0, 10 * (100 <= t < 101)), 15e3),
    ),
    "odd time": (
        *(100, {"beta": "0.5 if t < 3.7371 else 0.2"}, [3.7371]),
        *(lambda t: (0.5 if t < 3.7371 else 0.2, 0, 0), 2e3),
    ),
    "weekends": (
        *(210, {"beta": "0.1 if mod(t, 7) >= 5 else 0.3"}, 7 * np.arange(30)[:, None] + [0, 5]),
        *(lambda t: (0.1 if t % 7 >= 5 else 0.3, 0, 0), 4e3),
    ),
    "terms": (
        *(730, {"beta": "0.1 + 0.08*(7 < mod(t, 365) < 100 or 116 < mod(t, 365) < 200)"}),
        np.add(YEARS[:2], [7, 100, 116, 200]),
        *(lambda t: (0.1 + 0.08 * (7 < t % 365 < 100 or 116 < t % 365 < 200), 0, 0), 6e3),
    ),
    "pulse vaccination": (
        *(360, {"v": "2*(mod(t, 30) < 0.05)"}, 30 * np.arange(12)[:, None] + [0, 0.05]),
        *(lambda t: (0.3, 2 * (t % 30 < 0.05), 0), 6e3),
    ),
    "nights": (
        *(120, {"beta": "0.5*(t - floor(t) < 0.6)"}, np.arange(120)[:, None] + [0, 0.6]),
        *(lambda t: (0.5 * (t % 1 < 0.6), 0, 0), 4e3),
    ),
    "daily values": (
        *(365, {"beta": "0.17 + 0.1*sin(floor(t))"}, np.arange(365)),
        *(lambda t: (0.17 + 0.1 * math.sin(t // 1), 0, 0), 4e3),
    ),
    "ramp": (
        *(200, {"beta": "max(0.12, min(0.4, 0.4 - (t - 20.5)/10))"}, [20.5, 23.3]),
        *(lambda t: (max(0.12, min(0.4, 0.4 - (t - 20.5) / 10)), 0, 0), 4e3),
    ),
    "smooth import": (
        *(730, {"infected": 0, "m": "50*exp(-((t - 600)/0.02)**2)"}, [599.8, 600, 600.2]),
        *(lambda t: (0.3, 0, 50 * math.exp(-(((t - 600) / 0.02) ** 2))), 3e4),
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_epidemics_agree_with_scipy(name):
    end, changes, breaks, rates, most = PROBLEMS[name]
    case = sir(end, **changes).baseline().baseline
    expected = piece_by_piece(end, breaks, rates, changes.get("infected", 10))
    assert [case.final["S"], case.final["R"]] == pytest.approx(expected[::2], rel=2e-5)
    assert len(case.times) <= most


def leaving(rate, domain=None, **options):
    model = fe.Model(["S -> V: k*S"], parameters={"k": rate} | options.pop("parameters", {}))
    return fe.Study(model, domain, initial={"S": 1}, **options)


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("abs(t - 100.5) < 0.5", 1),
        ("0.1*(mod(t, 365) < 3)", 3),
        ("0.001*(sin(2*pi*t/365) > 0.5)", 3.65 / 3),
        ("0.001*mod(floor(t), 2)", 1.825),
        ("100*(t < 0.01)", 1),
        ("max(0, 1 - ((t - 300)/0.2)**2)", 0.8 / 3),
        ("exp(-((t - 300)/0.2)**2)", 0.2 * math.pi**0.5),
        ("exp(-((mod(t, 365) - 100)/0.1)**2)", math.pi**0.5),
        ("(tanh((t - 300)/0.05) - tanh((t - 301)/0.05))/2", 1),
        ("1/(1 + exp((300 - t)/0.01)) - 1/(1 + exp((300.5 - t)/0.01))", 0.5),
    ],
)
def test_no_event_in_ten_years_is_missed(rate, integral):
    case = leaving(rate, end=3650).baseline().baseline
    assert case.final["S"] == pytest.approx(math.exp(-integral), rel=1e-5)
    assert len(case.times) < 5000


def test_a_jump_that_depends_on_a_state_has_an_honest_error():
    case = leaving("0.02 if S > 0.61 else 0.005", end=100).baseline().baseline
    exact = 0.61 * math.exp(-0.005 * (100 + math.log(0.61) / 0.02))
    assert abs(case.final["S"] / exact - 1) <= case.time_error <= 1e-5


@pytest.mark.parametrize("rate", ["mod(t, 1e-9)", "sin(1e7*t) > 0"])
def test_an_absurd_number_of_jumps_is_refused(rate):
    with pytest.raises(fe.InputError, match="jumps more than 100,000 times"):
        leaving(rate, end=100).baseline()


def test_parameters_may_be_called_floor_and_mod():
    study = leaving("floor*floor(t) + mod(mod, 2)", end=3, parameters={"floor": 0.1, "mod": -1.9})
    assert study.baseline().baseline.final["S"] == pytest.approx(math.exp(-0.6), rel=1e-5)
    equations = leaving("floor(t/7) + mod(t, 7)", end=3).equations()
    assert "floor(t/7)" in str(equations)
    assert "mod(t, 7)" in str(equations)


def test_jumps_are_found_to_round_off():
    jumps = Jumps(Scope({}, {}), [parse("sin(t) > 0.5", "")], 13, known=[1.0, 40.0])
    expected = sorted([1, *(np.pi / 6 * np.array([1, 5, 13, 17]))])
    assert jumps.times == pytest.approx(expected, abs=3e-13)
    assert not jumps.hidden


EXPRESSIONS = st.recursive(
    st.sampled_from(["t", "(t - 2.5)", "0.7*t", "(3 - t)"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                *("({} + {})", "{}*{}", "({})**2", "({})**3", "1/(1 + ({})**2)", "max({}, {})"),
                *("sin({})", "cos({})", "tanh({})", "cosh(sin({}))", "floor({})", "mod({}, -1.3)"),
                "({} < {})",
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=5,
)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(EXPRESSIONS, st.floats(0, 5), st.floats(0, 3))
def test_bounds_hold_every_value(text, start, width):
    scope, expression = Scope({}, {}), parse(text, "")
    values = scope.evaluate(expression, {"t": np.linspace(start, start + width, 50)})
    span = np.array([start]), np.array([start + width])
    low, high = Signal(scope, expression).between(*span, np.zeros(1, int))
    slack = 1e-9 * (1 + np.abs(values))
    assert np.all((low <= values + slack) & (values - slack <= high))


def spatial(period=1.5, **options):
    domain = fe.Domain.rectangle(10, 10, size=1.25, regions={"west": {"box": [0, 0, 5, 10]}})
    model = fe.Model(
        ["S -> I: beta*S*I/N", "I -> R: 0.3*I", "S -> R: u*S"],
        parameters={
            "day": {"west": 1.234, "default": 2.71},
            "beta": "(0.9 if t < day else 0.4)*(1 + 0.1*mod(t, 3.3))",
        },
        diffusion={"S": 0.5, "I": 1},
    )
    return fe.Study(
        *(model, domain),
        initial={"S": 10, "I": "1 + cos(pi*x/10)"},
        controls={"u": {"max": 0.5, "varies": "region", "period": period}},
        objective={"running": "I*(1 + (t > 4.1)) + 20*u**2", "final": "I*t"},
        **{"end": 5, "step": 0.25} | options,
    )


def test_a_given_step_is_the_longest_and_segments_end_at_every_jump():
    times = spatial().baseline().baseline.times
    assert {1.234, 1.5, 2.71, 3, 3.3, 4.1, 4.5} <= set(times)
    assert np.diff(times).max() <= 0.25 + 1e-12


def test_gradients_are_exact_with_checkpoints_and_with_few_factors(monkeypatch):
    objective = spatial().reduced_objective()
    assert objective.taylor_test().orders == pytest.approx(2, abs=0.02)
    plan = objective.upper * np.random.default_rng(0).random(len(objective.upper))
    gradient = objective.value_and_gradient(plan)[1]
    monkeypatch.setattr(library, "BUDGET", 1)
    problem = problem_of(spatial())
    engine, _ = problem.engine(problem.controlled, StepChooser(problem, 5).choose())
    tape = Tape(engine, 13 * 8 * engine.writer.size)
    assert len(tape._stores) > 1
    again = tape.pull_back(problem.cost(5).cotangent(tape.record(plan)))
    np.testing.assert_array_equal(again, gradient)
    assert len(engine.library._held) == 2 < len(set(engine.grid.lengths))


@pytest.mark.parametrize("end", [1.0, 3.9])
def test_the_end_derivative_is_exact_and_jumps_stay_in_place(end):
    problem = problem_of(spatial(period=None, end={"min": 0.5, "max": 5}))
    longest = StepChooser(problem, 5).choose()
    low, middle, high = (
        functional_of(problem, longest.until(end + h, end)) for h in (-1e-5, 0, 1e-5)
    )
    assert middle.end_derivative(0.2, ()) == pytest.approx((high(0.2) - low(0.2)) / 2e-5, rel=1e-7)


def test_the_order_in_time_is_two_across_jumps():
    problem = problem_of(spatial(step=0.05))
    grid = StepChooser(problem, 5).choose()
    engines = [problem.engine(problem.controlled, grid.finer(parts))[0] for parts in (2, 4, 8, 16)]
    for engine in engines:
        engine.run(0.2)
    changes = np.abs(np.diff([engine.final for engine in engines], axis=0)).sum(axis=(1, 2))
    assert np.log2(changes[:-1] / changes[1:]) == pytest.approx(2, abs=0.1)


def test_converge_halves_every_segment():
    study = leaving("0.01 + 3*(2.01 < t < 2.11)", end=10, step=0.5, objective={"final": "S"})
    found = fe.converge(study, levels=3).objective
    assert found.step_order == pytest.approx(3, abs=0.2)
    assert abs(found.finest - math.exp(-0.4)) <= found.error < 1e-4


def test_a_plan_with_unequal_steps_is_stored_and_followed(tmp_path):
    study = spatial(step=None)
    result = study.optimize()
    case = result.controlled
    assert len(set(Grid.through(case.times).lengths)) > 1
    assert {1, 2, 3, 4} <= set(case.times)
    assert np.isfinite(result.adjoint("I")).all()
    result.save(tmp_path / "out")
    np.testing.assert_array_equal(fe.Result.load(tmp_path / "out").controlled.times, case.times)
    for plan in (result, tmp_path / "out"):
        assert study.simulate(plan).objective == pytest.approx(result.objective, rel=1e-3)


def test_a_fit_recovers_rates_on_either_side_of_a_jump():
    times = np.arange(3.3, 60, 4.1)
    model = fe.Model(["-> C: a if mod(t, 20.7) < 9.1 else b"], parameters={"a": 1, "b": 1})
    in_a = times // 20.7 * 9.1 + np.minimum(times % 20.7, 9.1)
    data = {"time": times, "C": 3 * in_a + 0.5 * (times - in_a)}
    fitting = {"data": data, "observe": {"C": "C"}, "estimate": {"a": [0, 9], "b": [0, 9]}}
    fit = fe.Study(model, end=60, fitting=fitting).fit()
    assert fit.estimates == pytest.approx({"a": 3, "b": 0.5}, rel=1e-7)


def test_the_end_is_seen_at_its_own_time():
    study = leaving(0.1, end=20, objective={"final": "S*(t >= 20)"})
    assert study.baseline().objective == pytest.approx(math.exp(-2), rel=1e-5)
