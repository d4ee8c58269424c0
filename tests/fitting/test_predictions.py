"""The predictions and their derivatives, before any optimiser sees them."""

import numpy as np
import pytest
from fitting.synthetic import DAILY, REGIONS, new_cases, sir, sir_study, strip_study
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from femepi._fitting.cases import read_cases
from femepi._fitting.numerics.losses import Counts
from femepi._fitting.numerics.observations import interpolation
from femepi._fitting.predicting import Predictor
from femepi._fitting.spec import read_spec
from femepi._fitting.unknowns import read_unknowns

TIMES = np.sort(np.random.default_rng(0).uniform(1, 60, 25))


def predictor_of(study):
    spec = read_spec(study.fitting, study.model)
    unknowns = read_unknowns(spec.estimate, study)
    observed = {one.name: one.expression for one in spec.observations}
    predictor = Predictor(study, unknowns, read_cases(spec, study)[0], observed)
    return predictor, np.array([unknown.start for unknown in unknowns])


def assert_exact_derivatives(study, steps):
    predictor, start = predictor_of(study)
    point = 1.1 * start
    jacobian = predictor.linearise(point, steps)[1]
    for column, change in zip(jacobian.T, np.diag(1e-5 * point), strict=True):
        above, below = (predictor.predict(point + sign * change, steps) for sign in (1, -1))
        assert np.abs(column).max() > 0
        expected = (above - below) / (2 * change.sum())
        assert column == pytest.approx(expected, abs=1e-6 * np.abs(column).max())


def test_derivatives_in_rates_scales_and_nonlinear_initial_values():
    study = sir_study(
        {"t": TIMES, "share": TIMES, "new": TIMES},
        {"share": "I/N + rho*t", "new": {**DAILY, "scale": "rho"}},
        estimate={name: [0, 9] for name in ("b", "fall", "gamma", "rho", "size", "R")},
    )
    parameters = {"beta": "b*exp(-fall*t)", "b": 0.5, "fall": 0.01, "gamma": 0.1}
    model = study.model.builtin("sir", parameters={**parameters, "rho": 0.02, "size": 3})
    initial = {"S": "1e4 - I - R", "I": "exp(size)", "R": 8}
    assert_exact_derivatives(study.replace(model=model, initial=initial), 90)


@pytest.mark.parametrize("travel", [None, {"gravity": 0.02}])
def test_derivatives_in_diffusion_regional_values_and_counts_of_people(travel):
    fitting = {
        "data": {"t": TIMES / 3, **dict.fromkeys(REGIONS, TIMES)},
        "observe": {"ill": {"total": "I", "by": "region"}},
        "estimate": {
            "beta": {"min": 0, "max": 2, "by": "region"},
            "diffusion": {"I": {"West": [0, 5], "default": [0, 5]}},
            "I": [0, 50],
        },
    }
    assert_exact_derivatives(strip_study(fitting=fitting, travel=travel), 60)


@pytest.mark.parametrize(
    ("observed", "exact"),
    [
        ("I", sir(TIMES)[1]),
        (DAILY, new_cases(TIMES)),
        ({"flow": "gamma*I", "count": "cumulative", "offset": 3}, 3 + sir(TIMES)[2]),
        ({"flow": "I -> R", "count": "interval"}, np.diff(sir(TIMES)[2], prepend=0)),
        ({"flow": "S -> I", "count": "weekly"}, new_cases(TIMES[TIMES >= 7], 7)),
        ({"flow": "I -> R", "count": "differenced"}, np.diff(sir(TIMES)[2])),
    ],
)
def test_irregular_times_are_predicted_within_the_tolerance(observed, exact):
    predictor, _ = predictor_of(sir_study({"t": TIMES, "y": TIMES}, {"y": observed}))
    point = np.array([0.4, 0.15])
    predicted = predictor.predict(point, predictor.enough_steps(point))
    assert predicted == pytest.approx(exact, abs=1e-5 * exact.max())


def test_interpolation_errs_far_less_than_the_steps():
    grid = np.linspace(0, 60, 121)
    steps, weights = interpolation(TIMES * 2, 120)
    interpolated = (weights * sir(grid)[1][steps]).sum(axis=1)
    predictor, _ = predictor_of(sir_study({"t": grid, "ill": grid}))
    stepped = predictor.predict(np.array([0.4, 0.15]), 120)
    assert np.abs(interpolated - sir(TIMES)[1]).max() < 0.01 * np.abs(stepped - sir(grid)[1]).max()


@given(st.floats(1e-3, 1e6), st.integers(0, 10**6), st.sampled_from([np.inf, 0.5, 20.0]))
def test_count_residuals_are_the_deviance_of_scipys_laws(mean, count, k):
    def log_chance(m):
        law = stats.poisson(m) if np.isinf(k) else stats.nbinom(k, k / (k + m))
        return law.logpmf(count)

    loss, observed = Counts(k), np.array([float(count)])
    assert loss.value(np.array([mean]), observed) == pytest.approx(-log_chance(mean), 1e-5, 1e-6)
    residuals, slopes = loss.residuals(mean * np.array([1, 1 + 1e-6, 1 - 1e-6]), observed)
    deviance = 2 * (log_chance(count) - log_chance(mean))
    assert residuals[0] ** 2 == pytest.approx(deviance, 1e-5, 1e-6)
    assert slopes[0] == pytest.approx((residuals[1] - residuals[2]) / (2e-6 * mean), 1e-3)
