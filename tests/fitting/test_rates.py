"""Rates by period, region and group: their gradient, their priors, and fits of them."""

import datetime as dt

import numpy as np
import pytest
import skfem
from fitting.synthetic import DAILY, REGIONS, new_cases, sir, sir_study, strip
from scipy import integrate, optimize, stats

import femepi as fe
from femepi._fitting.blocks import Block
from femepi._fitting.cases import read_cases
from femepi._fitting.modelling import Models
from femepi._fitting.numerics.marquardt import Box
from femepi._fitting.numerics.priors import Prior
from femepi._fitting.spec import read_spec
from femepi._fitting.unknowns import read_unknowns

DAYS = np.arange(1.0, 43)
RATES = np.array([0.4, 0.33, 0.22, 0.2, 0.25, 0.25])
WEEKLY = {"min": 0.01, "max": 2, "period": 7, "smooth": 0.2}


def weekly_cases(rates):
    def change(t, y, beta):
        return [-beta * y[0] * y[1] / 1e4, beta * y[0] * y[1] / 1e4 - 0.15 * y[1]]

    state, left = [9980, 20], [9980]
    for beta in rates:
        solved = integrate.odeint(change, state, range(8), (beta,), tfirst=True, rtol=1e-11)
        state, left = solved[-1], [*left, *solved[1:, 0]]
    return -np.diff(left)


CASES = np.random.default_rng(1).poisson(weekly_cases(RATES))


def weekly_study(cases=CASES, **fitting):
    fitting = {"estimate": {"beta": WEEKLY}, "loss": "poisson", "to": 28, **fitting}
    study = sir_study({"t": DAYS[: len(cases)], "new": cases}, {"new": DAILY}, **fitting)
    return study.with_settings({"parameters.gamma": 0.15, "time.start": "2021-03-01"})


@pytest.fixture(scope="module")
def weekly():
    return weekly_study(forecast=14).fit()


def models_of(study):
    spec = read_spec(study.fitting, study.model)
    data = read_cases(spec, study)[0]
    return Models(study, spec, read_unknowns(spec.estimate, study, data.times.max()), data, 3.0)


def assert_exact_gradient(study):
    models, rng = models_of(study), np.random.default_rng(0)
    point = np.array([one.start for one in models.unknowns])
    point *= rng.uniform(0.9, 1.1, len(point))
    weights = rng.standard_normal(len(models.data.values))
    found = models.own.gradient(point, 30, lambda mean: (weights @ mean, weights))[1]
    for slope, change in zip(found, np.diag(1e-5 * point), strict=True):
        above, below = (models.own.predict(point + sign * change, 30) for sign in (1, -1))
        round_off = 1e-14 * np.abs(weights) @ above / change.sum()
        expected = weights @ (above - below) / (2 * change.sum())
        assert slope == pytest.approx(expected, rel=1e-6, abs=round_off)
        assert slope


def test_the_gradient_in_rates_seeds_and_diffusion_on_a_mesh():
    regional = {"min": 0, "max": 50, "by": "region"}
    fitting = {
        "data": {"t": DAYS[:9] - 0.3, **dict.fromkeys(REGIONS, DAYS[:9])},
        "observe": {"new": {**DAILY, "by": "region", "delay": {"mean": 2, "sd": 1}}},
        "estimate": {
            "beta": {**regional, "period": 5},
            "gamma": [0, 1],
            "seed": regional,
            "diffusion": {"I": [0, 5], "S": {"min": 0, "max": 5, "period": 4, "start": 1}},
        },
        "from": 1,
    }
    model = fe.Model.builtin("sir", parameters={"seed": 2}, diffusion={"I": 0.3})
    initial = {"S": "200 - I", "I": "seed**2/(1 + x)"}
    assert_exact_gradient(fe.Study(model, strip(2), initial=initial, end=9, fitting=fitting))


def test_the_gradient_by_group():
    flows = ["S -> I: beta*S*total(I)/total(N)", "I -> R: I/5"]
    by_age = {"min": 0, "max": 99, "by": "age"}
    fitting = {
        "data": {"t": DAYS[:9], "old": DAYS[:9], "all": DAYS[:9]},
        "observe": {"old": {"total": "I", "groups": ["old"]}, "all": "I"},
        "estimate": {"beta": {**by_age, "period": 5}, "I": by_age},
    }
    study = fe.Study(
        fe.Model(flows, parameters={"beta": {"age": [0.5, 0.3]}}),
        initial={"S": "1000 - I", "I": {"age": [4, 9]}},
        groups={"age": ["young", "old"]},
        fitting=fitting,
        end=9,
    )
    starts = {one.name: one.start for one in models_of(study).unknowns}
    assert (starts["beta.old.5"], starts["I.young"]) == (0.3, 4)
    assert_exact_gradient(study)


def test_smooth_and_pooled_are_the_standard_deviations_that_they_claim():
    block = Block("beta", (0, 7, 14), tuple(map(str, range(200))), smooth=0.3, pooled=0.2)
    prior = Prior([block], Box(*np.outer([0.01, 9, 1], np.ones(600))))
    covariance = np.linalg.inv(prior.curvature(np.zeros(600)) + 1e-8 * np.eye(600))
    change, apart = np.zeros((2, 3, 200))
    change[1:, 0], apart[1] = [-1, 1], (np.arange(200) == 0) - 1 / 200
    found = [np.sqrt(way.ravel() @ covariance @ way.ravel()) for way in (change, apart)]
    assert found == pytest.approx([0.3, 0.2], rel=0.01)


def test_weekly_rates_are_the_likeliest_as_scipy_finds_them(weekly):
    def loss(logs):
        likelihood = stats.poisson.logpmf(CASES[:28], weekly_cases(np.exp(logs))).sum()
        return np.sum(np.diff(logs) ** 2) / (2 * 0.2**2) - likelihood

    best = optimize.minimize(loss, np.log(RATES[:4]), jac="3-point", tol=1e-3)
    assert list(weekly.estimates) == [f"beta.2021-03-{day:02}" for day in (1, 8, 15, 22)]
    assert list(weekly.estimates.values()) == pytest.approx(np.exp(best.x), rel=1e-3)
    low, high = np.transpose(list(weekly.intervals.values()))
    assert (low < RATES[:4]).all() and (RATES[:4] < high).all()
    assert weekly.samples().std().to_numpy() == pytest.approx((high - low) / 3.92, rel=0.2)


def test_the_fitted_study_holds_the_rates_and_keeps_their_dates(weekly):
    left = weekly.study.replace(step=1 / 8, end=28).baseline().totals("S").iloc[::8]
    assert -np.diff(left) == pytest.approx(weekly.curves()["fitted"], rel=1e-4)
    later = weekly.apply(weekly_study().replace(start=dt.date(2021, 3, 15)))
    assert later.model.parameters["beta"]["times"] == [-14, -7, 0, 7]


def test_nothing_after_the_last_date_informs_a_forecast(weekly):
    (whole,), (cut,) = (
        fit.details.forecasts for fit in (weekly, weekly_study(CASES[:28], forecast=14).fit())
    )
    assert np.array_equal(whole.quantiles, cut.quantiles)
    assert np.array_equal(whole.times, DAYS[28:]) and np.array_equal(whole.observed, CASES[28:])
    assert np.isnan(cut.observed).all()
    # Rates drift, so the band opens far wider than the counts' own noise.
    assert np.ptp(whole.quantiles[[1, -2], -1]) > 2 * 3.92 * np.sqrt(whole.median[-1])


def test_an_unconverged_fit_fails_and_then_goes_on(weekly, tmp_path):
    file, study = tmp_path / "point.json", weekly_study(max_iterations=3)
    with pytest.raises(fe.SolverError, match=r"fit\.max_iterations.*point\.json"):
        study.fit(resume=file)
    for _ in range(9):
        try:
            fit = study.fit(resume=file)
            break
        except fe.SolverError:
            assert file.exists()
    assert fit.estimates == pytest.approx(weekly.estimates, rel=1e-3)
    assert not file.exists()


def test_draws_keep_to_the_data_where_rates_make_up_for_one_another():
    estimate = {"beta": {**WEEKLY, "period": 1, "smooth": 1.0}}
    study = weekly_study(estimate=estimate)
    predictor, draws = models_of(study).own, study.fit().samples().to_numpy()
    totals = [predictor.predict(draw, 200).sum() for draw in draws]
    assert np.mean(totals) == pytest.approx(CASES[:28].sum(), rel=0.05)


def test_a_bootstrap_agrees_with_the_laplace_approximation(weekly):
    fit = weekly_study().fit(bootstrap=40, workers=1)
    assert fit.table()["sd"].to_numpy() == pytest.approx(weekly.table()["sd"], rel=0.4)


def test_a_normal_prior_weighs_against_stated_errors():
    ill, estimate = sir(DAYS)[1], {"beta": {"min": 0, "max": 2, "prior": {"mean": 0.3, "sd": 0.01}}}
    study = sir_study(
        {"t": DAYS, "ill": ill}, {"ill": {"total": "I", "sd": 900}}, estimate=estimate
    )
    best = optimize.minimize_scalar(
        lambda b: np.sum(((sir(DAYS, b)[1] - ill) / 900) ** 2) + ((b - 0.3) / 0.01) ** 2,
        bounds=(0.3, 0.4),
    )
    fit = study.with_settings({"parameters.gamma": 0.15}).fit()
    assert fit.estimates["beta"] == pytest.approx(best.x, rel=1e-3)


@pytest.mark.parametrize(("mean", "sd"), [(5, 3), (2, 3), (4, 0.01)])
def test_a_delay_is_a_convolution_with_a_gamma_density(mean, sd):
    study = sir_study({"t": DAYS, "y": DAYS}, {"y": {**DAILY, "delay": {"mean": mean, "sd": sd}}})
    predictor, point = models_of(study).own, np.array([0.4, 0.15])
    lags = stats.gamma.ppf((np.arange(2000) + 0.5) / 2000, (mean / sd) ** 2, scale=sd**2 / mean)
    left = sir(np.maximum(np.arange(43) - lags[:, None], 0).ravel())[0].reshape(2000, -1)
    predicted = predictor.predict(point, predictor.enough_steps(point))
    assert predicted == pytest.approx(-np.diff(left.mean(axis=0)), abs=0.1)


def test_each_series_has_its_dispersion_and_corrections_are_left_out():
    rng, times = np.random.default_rng(0), np.arange(1.0, 71)
    noisy, calm = (rng.poisson(rng.gamma(k, new_cases(times) / k)) for k in (3, 100))
    calm[20] = -30
    data, observe = {"t": times, "noisy": noisy, "calm": calm}, {"noisy": DAILY, "calm": DAILY}
    study = sir_study(data, observe, loss="negative-binomial", dispersion="series")
    with pytest.warns(fe.FemepiWarning, match="falls once in 'calm'"):
        first, second = study.fit().details.curves
    assert 2 < first.dispersion < 5 and second.dispersion > 40
    assert 21 not in second.times


def test_an_island_that_nothing_reaches_is_named_first():
    boxes = {"Main": {"box": [0, 0, 2, 2]}, "Isle": {"box": [4, 0, 6, 2]}}
    square = np.array([[0, 0], [2, 0], [2, 2], [0, 2.0]])
    cells = np.array([[0, 1, 2], [0, 2, 3]])
    mesh = skfem.MeshTri(
        np.vstack([square, np.add(square, [4, 0])]).T, np.vstack([cells, cells + 4]).T
    )
    ill = np.round(sir(DAYS)[1])
    study = fe.Study(
        fe.Model.builtin("sir"),
        fe.Domain.from_mesh(mesh, regions=boxes),
        initial={"S": "2500 - I", "I": {"Main": 5, "default": 0}},
        fitting={
            "data": {"t": DAYS, "Main": ill, "Isle": ill},
            "observe": {"ill": {"total": "I", "by": "region"}},
            "estimate": {"beta": [0, 2], "gamma": [0, 1]},
            "loss": "negative-binomial",
        },
    )
    with pytest.warns(fe.FemepiWarning, match="cannot reach 'Isle'"):
        fit = study.fit()
    assert fit.notes[0].startswith("the model cannot reach 'Isle'")
    assert fit.estimates["beta"] == pytest.approx(0.4, rel=0.01)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"smooth": 0.1}, "period = 7"),
        ({"pooled": 0.1}, "by = "),
        ({"period": 1e-9}, "5,000 unknowns"),
        ({"period": 7, "smooth": 0.1, "min": -1}, "logarithm"),
        ({"prior": {"mean": 1}}, "prior.sd"),
        ({"by": "age"}, "by cannot be 'age'"),
    ],
)
def test_bad_options_name_their_remedy(options, message):
    with pytest.raises(fe.InputError, match=message):
        weekly_study(estimate={"beta": {"min": 0, "max": 2, **options}}).fit()
