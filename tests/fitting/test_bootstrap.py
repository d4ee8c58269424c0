from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from fitting.synthetic import DAILY, TRUTH, new_cases, sir, sir_study

import femepi as fe
from femepi._fitting import procedure

DAYS = np.arange(1.0, 61)
ILL, NEW = sir(DAYS)[1], new_cases(DAYS)


def normal(rng, **options):
    return sir_study({"t": DAYS, "ill": rng.normal(ILL, 40)}, **options)


def poisson(rng, **options):
    return sir_study(
        {"t": DAYS, "new": rng.poisson(NEW)}, {"new": DAILY}, loss="poisson", **options
    )


def test_intervals_cover_the_truth_95_times_in_100():
    """benchmarks/fitting_coverage.py does this for each bootstrap too."""
    rng = np.random.default_rng(0)
    fits = [make(rng).fit() for make in (normal, poisson) for _ in range(60)]
    covered = [low < TRUTH[name] < high for f in fits for name, (low, high) in f.intervals.items()]
    assert 0.91 <= np.mean(covered) <= 0.99


@pytest.mark.parametrize("resampling", ["residual", "block", "parametric"])
@pytest.mark.parametrize("make", [normal, poisson])
def test_each_bootstrap_spreads_as_theory_says(make, resampling):
    rng, ratios, shifts = np.random.default_rng(3), [], []
    for seed in range(4):
        study = make(rng, resampling=resampling)
        theory, fit = study.fit().table(), study.fit(bootstrap=40, seed=seed, workers=1)
        assert fit.refits == 40 and fit.r0_interval[0] < fit.r0 < fit.r0_interval[1]
        ratios.append(fit.table()["sd"] / theory["sd"])
        shifts.append((fit.table()["mean"] - theory["estimate"]) / theory["sd"])
    assert np.mean(ratios, axis=0) == pytest.approx(1, abs=0.2)
    assert np.mean(shifts, axis=0) == pytest.approx(0, abs=0.4)


def test_blocks_widen_the_intervals_of_correlated_errors():
    errors = np.convolve(np.random.default_rng(0).normal(0, 15, 67), np.ones(8), "valid")
    data = {"t": DAYS, "ill": ILL + errors}
    with pytest.warns(fe.FemepiWarning, match="correlated"):
        plain = sir_study(data).fit(bootstrap=60, workers=1)
    blocks = sir_study(data, resampling="block").fit(bootstrap=60, workers=1)
    assert (blocks.table()["sd"] > 1.4 * plain.table()["sd"]).all()


def test_the_answer_depends_on_the_seed_and_not_on_the_workers():
    study = poisson(np.random.default_rng(1), starts=3)
    here = study.fit(bootstrap=40, seed=7, workers=1)
    with ThreadPoolExecutor(3) as threads:
        assert study.fit(bootstrap=40, seed=7, executor=threads).summary() == here.summary()
    lone = study.replace(fitting={**study.fitting, "starts": 1})
    fits = [lone.fit(bootstrap=40, seed=7, workers=count) for count in (1, 2)]
    assert fits[0].samples().equals(fits[1].samples())
    assert study.fit(bootstrap=40, seed=8, workers=1).intervals != here.intervals


def test_failed_refits_are_counted(monkeypatch):
    refit = procedure._Refit.__call__

    def sometimes(self, number):
        if number % 10 == 0:
            raise fe.SolverError("no")
        return refit(self, number)

    monkeypatch.setattr(procedure._Refit, "__call__", sometimes)
    with pytest.warns(fe.FemepiWarning, match="5 of 50 refits did not converge"):
        fit = normal(np.random.default_rng(0)).fit(bootstrap=50, workers=1)
    assert (fit.refits, fit.failed) == (45, 5)


def test_a_plan_is_evaluated_under_each_refit():
    fit = normal(np.random.default_rng(0)).fit(bootstrap=40, workers=1)
    study = fit.study.replace(
        controls={"u": fe.Control(max=0.05)}, objective=fe.Objective(running="I + 1e6*u**2")
    )
    result = study.optimize()
    spread = fit.evaluate(result, workers=1)
    assert spread.estimate == pytest.approx(result.infections_averted, rel=1e-6)
    assert spread.interval[0] < spread.estimate < spread.interval[1]
    settings = {f"parameters.{name}": value for name, value in fit.samples().iloc[5].items()}
    direct = study.with_settings(settings).simulate(result).infections_averted
    assert spread.averted[5] == pytest.approx(direct, rel=1e-4)
    with pytest.raises(fe.InputError, match="result with a plan"):
        fit.evaluate(study.baseline())
