import numpy as np
import pytest
from fitting.synthetic import (
    BOUNDS,
    DAILY,
    TRUTH,
    by_region,
    new_cases,
    sir,
    sir_study,
    strip_study,
)
from scipy import optimize, stats

import femepi as fe

DAYS = np.arange(1.0, 61)


def noisy(seed=0):
    return {"t": DAYS, "ill": sir(DAYS)[1] + 30 * np.random.default_rng(seed).standard_normal(60)}


def test_the_seuird_fit_reaches_the_reference_and_flags_what_has_no_effect(shared):
    with pytest.warns(fe.FemepiWarning) as caught:
        fit = fe.Study.load(shared / "studies" / "seuird_fit.toml").fit()
    assert fit.loss == pytest.approx(6.178e9, rel=1e-4)
    assert "cannot identify rf, t_half, width:" in str(caught[0].message)
    assert {"rf", "t_half", "width"} <= set(fit.unidentified)
    assert not {"beta", "r0"} & set(fit.unidentified)
    assert fit.on_bound == {"p": "lower", "U0": "lower"}
    assert fit.estimates["t_half"] == 1071.542139 and fit.intervals["t_half"] == (0, 3000)


@pytest.mark.filterwarnings("ignore:successive residuals")
@pytest.mark.parametrize(
    ("column", "size", "rate"), [("confirmed", 11311.6, 0.020792), ("deaths", 210.72, 0.020096)]
)
def test_the_exponential_fits(shared, column, size, rate):
    fitting = {
        "data": shared / "data" / "morocco" / "covid_national.csv",
        "from": "2020-06-10",
        "to": "2020-11-14",
        "observe": {column: "C"},
        "estimate": {"C": [0, np.inf], "a": [-1, 1]},
    }
    model = fe.Model(["-> C: a*C"], parameters={"a": 0.05})
    fit = fe.Study(model, initial={"C": 1}, fitting=fitting).fit()
    assert fit.estimates == pytest.approx({"C": size, "a": rate}, rel=3e-5)
    assert not fit.unidentified


@pytest.mark.parametrize("loss", ["squares", "weighted", "poisson", "negative-binomial"])
def test_exact_data_give_the_truth(loss):
    data = {"t": DAYS, "ill": sir(DAYS)[1], "new": new_cases(DAYS)}
    estimate = {**BOUNDS, "initial.I": {"min": 0, "max": 500, "start": 100}}
    fit = sir_study(data, {"ill": "I", "new": DAILY}, loss=loss, estimate=estimate).fit()
    assert fit.estimates == pytest.approx({**TRUTH, "initial.I": 20}, rel=1e-4)
    assert not fit.unidentified and not fit.notes
    assert fit.r0 == pytest.approx(0.4 / 0.15, rel=1e-4)


def test_weighted_squares_and_their_errors_agree_with_scipy():
    sd = 5 + 0.05 * sir(DAYS)[1]
    data = {"t": DAYS, "ill": np.random.default_rng(1).normal(sir(DAYS)[1], sd), "error": sd}
    fit = sir_study(data, {"ill": {"total": "I", "sd": "error"}}).fit()
    best, covariance = optimize.curve_fit(
        lambda t, *rates: sir(t, *rates)[1], DAYS, data["ill"], (0.4, 0.15), sd, epsfcn=1e-12
    )
    assert fit.table()["estimate"].to_numpy() == pytest.approx(best, rel=2e-5)
    assert fit.table()["sd"].to_numpy() == pytest.approx(np.diag(covariance) ** 0.5, rel=1e-3)


def test_the_negative_binomial_is_scipys_maximum_likelihood():
    counts = np.random.default_rng(2).negative_binomial(8, 8 / (8 + new_cases(DAYS)))
    fit = sir_study({"t": DAYS, "new": counts}, {"new": DAILY}, loss="negative-binomial").fit()

    def loss(point):
        mean = -np.diff(sir(np.arange(61), *point[:2])[0])
        return -stats.nbinom.logpmf(counts, point[2], point[2] / (point[2] + mean)).sum()

    found = [*fit.estimates.values(), fit.dispersion]
    assert fit.loss == pytest.approx(loss(found), abs=1e-3)
    polished = optimize.minimize(loss, found, method="Nelder-Mead", options={"maxfev": 60})
    assert polished.fun > loss(found) - 1e-3


def test_a_product_of_two_unknowns_is_flagged_and_the_rest_is_not():
    study = sir_study(noisy(), estimate={"a": [0, 1], "b": [0, 1000], "gamma": [0, 1]})
    model = fe.Model.builtin("sir", parameters={"beta": "a*b", "a": 0.1, "b": 3})
    with pytest.warns(fe.FemepiWarning, match="changes in a, b make up"):
        fit = study.replace(model=model).fit()
    assert fit.unidentified == ["a", "b"]
    assert fit.intervals["gamma"] == pytest.approx(
        sir_study(noisy()).fit().intervals["gamma"], 1e-4
    )


def test_the_time_of_a_sharp_switch_gets_advice():
    model = fe.Model.builtin("sir", parameters={"beta": "0.4 if t < day else 0.39", "day": 30})
    study = sir_study(noisy(), estimate={"day": [0, 60], "gamma": [0, 1]}).replace(model=model)
    with pytest.warns(fe.FemepiWarning, match="day was not moved"):
        assert study.fit().unidentified == ["day"]


@pytest.mark.filterwarnings("ignore:successive residuals")
def test_an_estimate_lands_on_its_bound():
    fit = sir_study(noisy(), estimate={"beta": [0, 0.35], "gamma": [0, 1]}).fit()
    assert fit.estimates["beta"] == 0.35 and fit.on_bound == {"beta": "upper"}


@pytest.mark.filterwarnings("ignore:successive residuals")
def test_more_starts_escape_a_local_minimum():
    model = fe.Model(["-> C: cos(w*t)"], parameters={"w": 0.2})
    data = {"t": DAYS / 4, "C": 5 + np.sin(2 * DAYS / 4) / 2}
    fitting = {
        "data": data,
        "observe": {"C": "C"},
        "estimate": {"w": {"min": 0.5, "max": 3, "start": 1}},
    }
    study = fe.Study(model, initial={"C": 5}, fitting=fitting)
    assert study.fit().loss > 1
    fit = study.replace(fitting={**fitting, "starts": 8}).fit()
    assert fit.estimates["w"] == pytest.approx(2, rel=1e-5) and len(fit.starts) == 8


@pytest.mark.parametrize("start", [(1.9, 0.01), (0.01, 0.9), (0, 0)])
@pytest.mark.parametrize("loss", ["squares", "poisson"])
def test_poor_starts_converge(start, loss):
    model = fe.Model.builtin("sir", parameters=dict(zip(TRUTH, start, strict=True)))
    fit = sir_study({"t": DAYS, "ill": sir(DAYS)[1]}, loss=loss).replace(model=model).fit()
    assert fit.estimates == pytest.approx(TRUTH, rel=1e-4)


def test_a_fixed_control_acts_during_the_fit():
    controls = {"u": fe.Control(fixed=0.02, start=10)}
    study = sir_study(None).replace(controls=controls, end=60, step=0.125)
    ill = study.simulate().totals("I").iloc[::8]
    data = {"t": ill.index.to_numpy(), "ill": ill.to_numpy()}
    fitted = study.replace(fitting={**study.fitting, "data": data})
    fit = fitted.with_settings({"parameters.beta": 0.5}).fit()
    assert fit.estimates == pytest.approx({"beta": 0.3, "gamma": 0.1}, rel=1e-5)


@pytest.mark.filterwarnings("ignore::femepi.FemepiWarning")
def test_regional_rates_diffusion_and_seed_come_back_and_the_fitted_study_gives_the_curves():
    beta = {"West": 0.6, "Médina": 0.4, "East": 0.5}
    data = by_region(strip_study(beta=beta, d=0.5, people=8))
    estimate = {"beta": {"min": 0, "max": 2, "by": "region"}, "diffusion.I": [0, 5], "I": [0, 99]}
    observe = {"ill": {"total": "I", "by": "region"}}
    fit = strip_study(fitting={"data": data, "observe": observe, "estimate": estimate}).fit()
    expected = {f"beta.{name}": value for name, value in beta.items()}
    assert fit.estimates == pytest.approx({**expected, "diffusion.I": 0.5, "I": 8}, rel=5e-3)
    east = fit.curves().query("series == 'ill, East'")["fitted"].to_numpy()
    assert by_region(fit.study)["East"].to_numpy() == pytest.approx(east, abs=1e-3 * east.max())


@pytest.mark.filterwarnings("ignore::femepi.FemepiWarning")
def test_morocco_gives_back_contact_and_diffusion_from_a_finer_mesh():
    def study(size, beta, d, **options):
        model = fe.Model.builtin("sir", parameters={"beta": beta}, diffusion={"I": d})
        seed = {"people": 2000, "town": "Casablanca", "radius": 60}
        initial = {"S": "population - I", "I": seed}
        return fe.Study(model, fe.Domain.morocco(size=size), initial=initial, end=60, **options)

    data = by_region(study(10, 0.25, 400)).set_index("day").clip(lower=0)
    data[:] = np.random.default_rng(0).negative_binomial(50, 50 / (50 + data))
    fitting = {
        "data": data.reset_index(),
        "observe": {"ill": {"total": "I", "by": "region"}},
        "estimate": {"beta": [0, 1], "diffusion.I": [1, 5000]},
        "loss": "negative-binomial",
    }
    fit = study(20, 0.35, 150, fitting=fitting).fit()
    assert fit.estimates["beta"] == pytest.approx(0.25, rel=0.03)
    assert fit.estimates["diffusion.I"] == pytest.approx(400, rel=0.15)


def test_an_unbounded_unknown_far_from_its_start():
    model = fe.Model([], compartments=["X"], parameters={"a": 1, "b": 0.01})
    fitting = {
        "data": {"t": DAYS, "y": 3e7 * np.exp(0.05 * DAYS)},
        "observe": {"y": "a*exp(b*t)"},
        "estimate": {"a": [0, np.inf], "b": [-1, 1]},
    }
    fit = fe.Study(model, fitting=fitting).fit()
    assert fit.estimates == pytest.approx({"a": 3e7, "b": 0.05})


def test_steps_land_on_a_jump_in_a_rate():
    times = DAYS - 0.2345
    model = fe.Model(["-> C: a if t < 20.3 else b"], parameters={"a": 1, "b": 1})
    fitting = {
        "data": {"t": times, "C": 2 * times + 3 * np.maximum(times - 20.3, 0)},
        "observe": {"C": "C"},
        "estimate": {"a": [0, 9], "b": [0, 9]},
    }
    fit = fe.Study(model, fitting=fitting).fit()
    assert fit.estimates == pytest.approx({"a": 2, "b": 5})
    assert fit.summary()["fit"]["steps"] <= 1200


@pytest.mark.filterwarnings("ignore:the data cannot", "ignore:successive")
def test_weekly_rows_read_as_daily_get_a_warning():
    with pytest.warns(fe.FemepiWarning, match="a week apart"):
        sir_study({"t": DAYS[6::7], "n": new_cases(DAYS[6::7], 7)}, {"n": DAILY}).fit()
