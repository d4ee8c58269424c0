"""Steps, adjoints and tangents, on a problem that uses every path of the engine."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import femepi as fe
from femepi._fem.adjoint import Tape
from femepi._fem.grid import Grid
from femepi._fem.system import Direction
from femepi._native import factor, threads
from femepi._simulation.problem import Problem, problem_of
from femepi._simulation.r0.slopes import travel_matrix

REGIONS = {"west": {"box": [0, 0, 4, 6]}, "town": {"disc": [4, 3, 1.5]}}
REGIONS["east"] = {"box": [7, 0, 10, 6]}


def study(size=0.15, **changes):
    model = fe.Model(
        ["S -> I: beta*S*I/N", "I -> R: (gamma + v)*I", "S -> R: u*S*sqrt(1 + t)"],
        parameters={"beta": {"default": "b", "town": "2*b"}, "b": 1, "gamma": "0.2 + x/50", "d": 1},
        diffusion={"S": "d", "I": {"default": "d/2", "west": 0.1}},
    )
    return fe.Study(
        model,
        fe.Domain.rectangle(10, 6, size=size, regions=REGIONS),
        initial={"S": "50 + 5*x", "I": {"town": 2}},
        end=2,
        controls={"u": {"max": 0.5, "where": "west"}, "v": {"max": 1, "varies": "region"}},
        objective={"running": "I + I**2/9 + 30*(u**2 + v**2)", "final": "I*x"},
        travel={"gravity": 0.05, "regions": ["west", "east"]},
    ).replace(**changes)


def prepared(problem, system, steps=10, end=2):
    engine, layout = problem.engine(system, Grid.equal(end, steps))
    plan = layout.upper * np.random.default_rng(0).random(layout.size)
    return engine, layout, plan, problem.cost(end)


def gradient(engine, plan, cost, budget=None):
    tape = Tape(engine, budget)
    return tape.pull_back(cost.cotangent(tape.record(plan)))


@pytest.mark.parametrize("size", [1, 0.15])
def test_an_euler_step_agrees_with_numpy_and_superlu(size):
    problem = problem_of(study(size, scheme="euler"))
    system, space = problem.controlled, problem.space
    engine, layout, plan, _ = prepared(problem, system, steps=1, end=0.1)
    engine.run(plan)

    S, I, R = system.initial[space.sites.node].T
    u, v = (layout.at_sites(plan, name, 0) for name in "uv")
    beta = 1 + space.sites.membership["town"][space.sites.zone]
    x = space.at_sites(space.domain.points[:, 0])
    flows = beta * S * I / (S + I + R), (0.2 + x / 50 + v) * I, u * S
    rates = [-flows[0] - flows[2], flows[0] - flows[1], flows[1] + flows[2]]
    state, travel = system.initial.ravel(), travel_matrix(problem.journeys.links, 1, [1, 1, 0], 1)
    rate = np.transpose([space.sites.to_nodes(values) for values in rates]).ravel()
    rate += travel.local @ state + travel.spread @ (travel.mix(range(3)) @ (travel.gather @ state))
    moving = sum(move.rate(space.mass, 3) for move in system.movements)
    expected = spsolve((sparse.eye_array(state.size) - 0.1 * moving).tocsc(), state + 0.1 * rate)
    assert engine.final.ravel() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("scheme", ["imex2", "euler"])
@pytest.mark.parametrize("compact", [False, True])
def test_the_gradient_is_exact(monkeypatch, scheme, compact):
    monkeypatch.setattr(factor, "COMPACT_FROM", 0 if compact else 10**9)
    problem = problem_of(study(scheme=scheme))
    engine, _, plan, cost = prepared(problem, problem.controlled)
    direction = np.random.default_rng(1).standard_normal(len(plan))
    ahead, behind = (cost.value(engine.run(plan + h * direction)) for h in (1e-4, -1e-4))
    assert gradient(engine, plan, cost) @ direction == pytest.approx((ahead - behind) / 2e-4, 1e-7)


def rough_problem():
    """A spike under a long step, on which the second-order scheme undershoots."""
    spike = {"S": 50, "I": "40*(abs(x - 8) + abs(y - 3) < 0.2)"}
    return problem_of(study(initial=spike))


def test_the_gradient_replays_fallback_steps():
    problem = rough_problem()
    engine, _, plan, cost = prepared(problem, problem.controlled, steps=5)
    found = gradient(engine, plan, cost)
    assert engine.fallbacks
    assert engine.minimum >= 0
    ahead, behind = (cost.value(engine.run(plan * (1 + h))) for h in (1e-5, -1e-5))
    assert found @ plan == pytest.approx((ahead - behind) / 2e-5, rel=1e-7)


@pytest.mark.parametrize("states", [45, 16, 13])
def test_checkpoints_change_no_digit(states):
    problem = rough_problem()
    engine, _, plan, cost = prepared(problem, problem.controlled, steps=27, end=9)
    tape = Tape(engine, states * 8 * engine.writer.size)
    for each in (plan, plan / 3):
        found = tape.pull_back(cost.cotangent(tape.record(each)))
        assert np.array_equal(found, gradient(engine, each, cost))
    assert engine.fallbacks


def test_too_small_a_budget_says_what_is_needed():
    with pytest.raises(fe.InputError, match=r"checkpoints.*solver\.memory"):
        study(1, step=0.02, solver={"memory": 1e-6}).reduced_objective().value_and_gradient(0.1)


def test_memory_does_not_grow_over_gradients():
    objective = study(0.3, step=0.1, solver={"memory": 4e-4}).reduced_objective()
    objective.value_and_gradient(0.1)
    tracemalloc.start()
    for _ in range(10):
        objective.value_and_gradient(0.2)
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 50_000


def test_threads_change_no_digit(monkeypatch):
    monkeypatch.setattr(threads._SHARE, "allowed", lambda count: count)
    problem = problem_of(study(0.06))
    engine, _, plan, cost = prepared(problem, problem.controlled, steps=20)
    assert len(engine.packing.parts) > 4
    found = []
    for count in ("1", "2", "3"):
        monkeypatch.setenv("FEMEPI_THREADS", count)
        found.append(np.append(gradient(engine, plan, cost), engine.final))
    assert np.array_equal(found[0], found[1])
    assert np.array_equal(found[0], found[2])


@pytest.mark.parametrize("size", [1, 0.15])
def test_tangents_agree_with_differences(size):
    problem = Problem(study(size), free=["b", "d"])

    def objective(b=1.0, d=1.0, scale=1.0, end=2.0):
        system = problem.system({"b": b, "d": d})
        system = replace(system, initial=scale * system.initial)
        engine, _, plan, cost = prepared(problem, system, end=end)
        return cost.value(engine.run(plan))

    engine, _, plan, cost = prepared(problem, problem.controlled)
    directions = {
        "b": Direction(constants=np.array([1.0, 0.0])),
        "d": Direction(np.array([0.0, 1.0]), movements=problem.mobility.slopes("d", {})),
        "scale": Direction(initial=problem.controlled.initial),
        "end": Direction(end=1),
    }
    series, changes = engine.tangents(plan, list(directions.values()))
    for name, change in zip(directions, changes, strict=True):
        ahead, behind = (objective(**{name: 1 + (name == "end") + h}) for h in (1e-5, -1e-5))
        assert cost.cotangent(series).dot(change) == pytest.approx((ahead - behind) / 2e-5, 1e-6)
