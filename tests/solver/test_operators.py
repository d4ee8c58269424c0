"""Operators in expressions: against exact solutions, NumPy and differences."""

import numpy as np
import pytest
import sympy

import femepi as fe
from femepi._fem.adjoint import Tape
from femepi._fem.grid import Grid
from femepi._fem.system import Direction
from femepi._model.parse import parse
from femepi._native import threads
from femepi._simulation.problem import Problem, problem_of

REGIONS = {"west": {"box": [0, 0, 5, 6]}, "east": {"box": [5, 0, 10, 6]}}
FLOWS = [
    "S -> I: b*S*nearby((1 - v)*I/nearby(N, 2), L)*exp(-overall(I*(1 + t))/900)",
    "I -> R: 0.2*I",
    "S -> R: u*S",
]


def study(size=0.6, **changes):
    return fe.Study(
        fe.Model(FLOWS, parameters={"b": 1, "L": 1.5}, diffusion={"S": 0.5}),
        fe.Domain.rectangle(10, 6, size=size, regions=REGIONS),
        initial={"S": "50 + 5*x", "I": {"west": 2}},
        end=2,
        controls={"u": {"max": 0.5}, "v": {"max": 1, "varies": "region"}},
        objective={"running": "nearby(u*I, 2)**2 + v**2", "final": "x*overall(I)*I"},
    ).replace(**changes)


def prepared(problem, changes=None, steps=9):
    engine, layout = problem.engine(problem.system(changes), Grid.equal(2, steps))
    return engine, layout, layout.upper * np.random.default_rng(0).random(layout.size)


def test_nearby_has_order_two():
    errors = []
    for size in (0.5, 0.25):
        problem = problem_of(study(size))
        wave = "cos(pi*x/5)*cos(pi*y/6)"
        exact = f"{wave}/(1 + L**2*((pi/5)**2 + (pi/6)**2))"
        error = problem.scope.evaluate(parse(f"(nearby({wave}, L) - {exact})**2", ""))
        errors.append(np.sqrt(problem.space.sites.weight @ error))
    assert 1.8 < np.log2(errors[0] / errors[1]) < 2.4


@pytest.mark.parametrize("size", [0.6, 0.15])
def test_kernels_agree_with_numpy(size):
    problem = problem_of(study(size))
    engine, layout, plan = prepared(problem)
    level = engine.run(plan).level[0].sum(axis=0)
    known = problem.at_start() | {name: layout.at_sites(plan, name, 0) for name in "uv"}
    known["t"] = 1e-9 * 2 / 9  # a stage is nudged into its step
    for expression, k in problem.integrands.items():
        expected = (problem.space.sites.weight * problem.scope.evaluate(expression, known)).sum()
        assert level[k] == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("size", [0.6, 0.15])
def test_the_gradient_is_exact_with_checkpoints_and_threads(monkeypatch, size):
    problem = problem_of(study(size))
    (engine, _, plan), cost = prepared(problem), problem.cost(2)

    def gradient(budget=None):
        tape = Tape(engine, budget)
        return tape.pull_back(cost.cotangent(tape.record(plan)))

    found, direction = gradient(), np.random.default_rng(1).random(len(plan)) * plan
    remainders = [
        cost.value(engine.run(plan + h * direction))
        - cost.value(engine.run(plan))
        - h * found @ direction
        for h in (1e-2, 1e-3, 1e-4)
    ]
    assert -np.diff(np.log10(np.abs(remainders))) == pytest.approx(2, abs=0.02)
    monkeypatch.setattr(threads._SHARE, "allowed", lambda count: count)
    monkeypatch.setenv("FEMEPI_THREADS", "3")
    assert np.array_equal(found, gradient(8 * 8 * engine.writer.size))


def test_tangents_pass_through_operators_and_the_length():
    problem = Problem(study(0.15), free=["b", "L"])
    (engine, _, plan), cost = prepared(problem), problem.cost(2)
    series, changes = engine.tangents(plan, [Direction(row) for row in np.eye(2)])
    for (name, value), change in zip({"b": 1, "L": 1.5}.items(), changes, strict=True):
        ahead, behind = (
            cost.value(prepared(problem, {name: value + h})[0].run(plan)) for h in (1e-5, -1e-5)
        )
        assert cost.cotangent(series).dot(change) == pytest.approx((ahead - behind) / 2e-5, 1e-6)


def test_a_slope_follows_the_length():
    scope, z = problem_of(study()).scope, parse("nearby(b*x**2, 2*L)", "")
    ahead, behind = (scope.evaluate(z, {"L": 1.5 + h}) for h in (1e-5, -1e-5))
    assert scope.slope(z, "L") == pytest.approx((ahead - behind) / 2e-5, abs=1e-6)


def test_an_operator_word_stays_free_as_a_name():
    assert parse("mix*total(nearby)", "").free_symbols == set(sympy.symbols("mix nearby"))


@pytest.mark.parametrize(
    ("rate", "said"),
    [
        ("nearby(I)", "two arguments"),
        ("nearby(I, -1)", "0 km or more"),
        ("nearby(I, x)", "same everywhere"),
        ("nearby(I, t)", "must not change"),
        ("present(I)", r"Add \[commuting\]"),
        ("mix(2, I)", "needs a matrix"),
    ],
)
def test_a_misused_operator_says_what_it_needs(rate, said):
    with pytest.raises(fe.InputError, match=said):
        model = fe.Model([f"S -> I: S*{rate}"])
        fe.Study(model, fe.Domain.rectangle(4, 4, size=2), initial={"S": 1}, end=1).simulate()
