"""A search on coarser grids ends at the optimum of the study's own grid."""

import numpy as np
import pytest

import femepi as fe
from femepi._fem.grid import Grid
from femepi._planning import coarse
from femepi._simulation.problem import Problem


def halves(control=(), **keys):
    regions = {"west": {"box": [0, 0, 30, 60]}, "east": {"box": [30, 0, 60, 60]}}
    flows = ["S -> I: 0.5*S*I/N", "I -> R: 0.1*I", "S -> R: u*S"]
    return fe.Study(
        fe.Model(flows, diffusion=dict.fromkeys("SIR", 5)),
        fe.Domain.rectangle(60, 60, size=3, regions=regions),
        initial={"S": 100, "I": "exp(-(x + y)/10)"},
        end=63,
        controls={"u": {"max": 0.05, "varies": "region", **dict(control)}},
        objective={"running": "I + 1e4*u**2"},
        **keys,
    )


def as_if_large(monkeypatch, nodes=100):
    for name, value in {"_LARGE": nodes, "_WORTH_STEPS": 0, "_FEWEST": 20}.items():
        monkeypatch.setattr(coarse, name, value)


@pytest.mark.parametrize(
    ("control", "keys", "nodes"),
    [
        ({}, {}, 100),
        ({"period": 7, "start": 10}, {"step": 0.25}, 100),
        ({}, {"step": 0.25}, 10**9),
    ],
    ids=["mesh and steps", "periods", "steps alone"],
)
def test_the_optimum_is_that_of_the_own_grid(monkeypatch, control, keys, nodes):
    study = halves(control, **keys)
    as_if_large(monkeypatch, nodes)
    result = study.run()
    found, case = result.controlled.optimisation, result.controlled
    monkeypatch.undo()
    step = 63 / (len(case.times) - 1)
    exact = study.replace(step=step, solver={"tolerance": 1e-10}).run()
    assert exact.controlled.optimisation.coarse_evaluations == 0
    assert result.baseline.objective == pytest.approx(exact.baseline.objective, rel=1e-12)
    assert -1e-9 * case.objective <= case.objective - exact.controlled.objective <= found.remaining
    assert 1 <= found.evaluations - found.coarse_evaluations <= 3
    if not keys:
        finer = study.replace(step=step / 4).baseline().baseline
        assert abs(result.baseline.objective / finer.objective - 1) <= result.baseline.time_error
        assert result.baseline.time_error < 1e-3


def test_a_budget_is_spent_as_on_the_own_grid_alone(monkeypatch):
    study = halves({"period": 7}, step=0.25, constraints=[{"total": "u*S", "max": 4e4}])
    alone = study.run().controlled
    as_if_large(monkeypatch)
    case = study.run().controlled
    assert case.doses["u"] == pytest.approx(4e4, rel=1e-4)
    assert case.objective == pytest.approx(alone.objective, rel=1e-5)
    found = case.optimisation
    assert found.evaluations - found.coarse_evaluations < alone.optimisation.evaluations


def test_the_accepted_trial_is_the_run_with_that_step():
    study = halves(tolerance=1e-5)
    chosen = study.baseline().baseline
    given = study.replace(step=63 / (len(chosen.times) - 1)).baseline().baseline
    assert chosen.time_error < 1e-5
    assert np.array_equal(chosen.field("I"), given.field("I"))


def test_coarse_steps_land_on_the_periods(monkeypatch):
    as_if_large(monkeypatch)
    problem = Problem(halves({"period": 7, "start": 10}))
    grid = coarse.coarse_steps(problem, Grid.equal(63, 252))
    assert grid.steps < 50
    assert np.abs(np.subtract.outer(np.arange(10, 63, 7), grid.times)).min(axis=1).max() < 1e-12
