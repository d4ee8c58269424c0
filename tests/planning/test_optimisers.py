import numpy as np
import pytest
from planning.scenarios import strip

import femepi as fe

COST = "I + 5e4*u**2"


@pytest.mark.parametrize("scheme", ["imex2", "euler"])
@pytest.mark.parametrize(
    "control",
    [
        {"varies": "space-time"},
        {"varies": "time"},
        {"varies": "region"},
        {"varies": "space-time", "where": "Middle"},
        {"varies": "time", "where": ["West", "Étang"]},
        {"varies": "region", "period": 7, "start": 3, "stop": 60},
        {"varies": "space-time", "period": 10},
    ],
    ids=str,
)
def test_taylor_remainders_are_of_second_order(control, scheme):
    objective = strip(COST, **control).replace(scheme=scheme).reduced_objective()
    assert objective.taylor_test().orders == pytest.approx(2, abs=0.05)


def test_siwihr_square_takes_few_gradients_on_every_mesh():
    results = [
        fe.Study.load("siwihr_square", settings={"domain.size": size}).run() for size in (2, 1, 0.5)
    ]
    counts = [result.controlled.optimisation.evaluations for result in results]
    assert max(counts) <= 15 and max(counts) - min(counts) <= 2
    assert results[-1].baseline.objective == pytest.approx(2_576_700, rel=2e-3)
    assert results[-1].objective == pytest.approx(1_831_500, rel=2e-3)


def test_siwihr_square_satisfies_the_papers_optimality_condition():
    """A control is held over a step, so it meets the condition at the step's middle."""
    settings = {"domain.size": 1, "time.step": 0.5, "output.frames": 101}
    result = fe.Study.load("siwihr_square", settings=settings).run()
    formula = result.field("S") * (result.adjoint("S") - result.adjoint("R")) / 2e6
    expected, plan = np.clip((formula[1:] + formula[:-1]) / 2, 0, 1), result.field("u")[:-1]
    assert np.linalg.norm(plan - expected) < 3e-3 * np.linalg.norm(plan)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("siwihr_square", {"domain.size": 2}),
        ("mers", {"domain.size": 2}),
        ("regional_sir", {"domain.size": 2}),
        (
            "regional_sir",
            {"domain.size": 2, "controls.u.varies": "time", "controls.v.varies": "time"},
        ),
        ("tuberculosis", {}),
        ("seuird_free_time", {}),
    ],
)
def test_the_sweep_agrees_with_the_default(name, settings):
    study = fe.Study.load(name, settings=settings)
    default, sweep = study.run(), study.replace(solver=fe.Solver(optimizer="sweep")).run()
    assert sweep.controlled.optimisation.optimizer == "sweep"
    assert sweep.objective == pytest.approx(default.objective, rel=2e-5)
    assert sweep.controlled.end == pytest.approx(default.controlled.end, rel=1e-3)


def timed(end, **options):
    objective = fe.Objective(running=f"{COST} + t*H/50", final="3*I", duration="1e3*(t - 50)**2")
    study = strip(varies="region", size=4)
    return study.replace(end=end, objective=objective, travel={"gravity": 0.01}, **options)


def test_the_derivative_in_the_end_time_is_exact_on_a_mesh():
    low, at, high = (timed(end, step=end / 80).reduced_objective() for end in (39.999, 40, 40.001))
    plan = np.random.default_rng(0).uniform(0, 0.02, len(at.lower))
    assert at.end_derivative(plan) == pytest.approx((high(plan) - low(plan)) / 0.002, rel=1e-7)


def test_a_free_end_on_a_mesh_beats_the_ends_beside_it():
    result = timed({"min": 10, "max": 80}).optimize()
    end = result.controlled.end
    assert result.controlled.optimisation.end_search.kind == "interior minimum"
    assert result.baseline.end == end
    assert all(timed(end + shift).optimize().objective > result.objective for shift in (-0.5, 0.5))
