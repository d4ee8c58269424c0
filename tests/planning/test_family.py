"""Optima at any scale: random problems against Ipopt, and one problem in other units."""

import numpy as np
import pytest

import femepi as fe

pytest.importorskip("casadi")
from planning.family import COSTS, MODELS, Case

MIXED = [*zip(MODELS, COSTS, strict=True), ("waning", "linear"), ("treatment", "final")]


@pytest.mark.filterwarnings("ignore:the mesh is too coarse")
@pytest.mark.parametrize(
    ("model", "cost", "spatial"),
    [
        *((model, cost, False) for model, cost in MIXED),
        *(("treatment", cost, True) for cost in ("budget", "quadratic")),
    ],
)
def test_a_random_problem_agrees_with_ipopt(model, cost, spatial):
    case = Case.random(model, cost, 0, spatial)
    result = case.study().replace(step=1 / 16).optimize()
    assert result.objective == pytest.approx(case.by_ipopt([0.1, 0.7]), rel=2e-3)
    assert result.controlled.optimisation.remaining < 2e-3 * result.objective


def treatment(kind, cost=1.0, people=1.0, day=1.0):
    """Treatment can all but end this epidemic, so that J falls by many orders of magnitude."""
    parameters = {"b": 0.3 / day, "g": 0.1 / day, "c": cost, "w": people / day, "d": day}
    objectives = {
        "linear": {"running": "c*(b*S*I/N + w*u*d)"},
        "quadratic": {"running": "c*(b*S*I/N + w*(u*d)**2)"},
        "budget": {"running": "c*b*S*I/N"},
    }
    return fe.Study(
        fe.Model(["S -> I: b*S*I/N", "I -> S: (g+u)*I"], parameters=parameters),
        initial={"S": 1e6 * people, "I": 50 * people},
        end=140 * day,
        step=day / 2,
        controls={"u": fe.Control(max=0.4 / day, period=7 * day)},
        objective=fe.Objective(**objectives[kind]),
        # Nine whole weeks. Part of a week could go in any of the last, for the same J to 1e-6.
        constraints=[fe.Constraint(total="u", max=25.2)] * (kind == "budget"),
    )


@pytest.mark.parametrize("kind", ["linear", "quadratic", "budget"])
def test_units_do_not_change_the_plan(kind):
    usual = treatment(kind).optimize()
    assert usual.objective < 1e-3 * usual.baseline.objective
    for cost, people, day in ((1e-12, 1, 1), (1e9, 1, 1), (1, 1e-6, 1), (1, 1, 1 / 365)):
        other = treatment(kind, cost, people, day).optimize()
        assert other.objective == pytest.approx(cost * people * usual.objective, rel=5e-4)
        assert np.abs(day * other.plan["u"].values - usual.plan["u"].values).max() < 0.004


def test_what_could_still_be_gained_bounds_what_is_gained():
    study = treatment("linear")
    rough, fine = (study.replace(solver=fe.Solver(tolerance=t)).optimize() for t in (1e-3, 1e-10))
    remaining = rough.controlled.optimisation.remaining
    assert 0 <= rough.objective - fine.objective <= remaining
    assert rough.summary()["controlled"]["remaining"] == remaining
    assert "J could still fall by" in str(rough)


@pytest.mark.filterwarnings("error")
def test_a_release_into_an_empty_place_crosses_its_threshold():
    study = fe.Study(
        fe.Model(["-> P: 0.1*P*(1-P)*(P-0.25) + u*(1-P)"]),
        initial={"P": 0},
        end=200,
        controls={"u": fe.Control(max=0.1)},
        objective=fe.Objective(final="(1-P)**2"),
        constraints=[fe.Constraint(total="u", max=0.5)],
    )
    assert study.optimize().objective < 1e-6
