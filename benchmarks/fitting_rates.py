"""How often intervals cover known weekly rates, and bands what follows, on SciPy's data."""

import argparse
import warnings

import numpy as np
from scipy.integrate import solve_ivp

import femepi as fe

WEEKS, SMOOTH, PEOPLE, GAMMA, DISPERSION = 8, 0.15, 1e7, 0.2, 30


def daily_cases(rates):
    state, totals = [PEOPLE - 500, 500], [PEOPLE - 500]
    for beta in rates:
        solved = solve_ivp(
            lambda t, y, beta=beta: (
                np.array([-1, 1]) * beta * y[0] * y[1] / PEOPLE - [0, GAMMA * y[1]]
            ),
            (0, 7),
            state,
            t_eval=np.arange(1, 8),
            rtol=1e-9,
        )
        state, totals = solved.y[:, -1], [*totals, *solved.y[0]]
    return -np.diff(totals)


def trial(seed):
    """Whether each rate's interval, and each later day's band, holds the truth."""
    rng = np.random.default_rng(seed)
    rates = 0.24 * np.exp(np.cumsum(SMOOTH * rng.standard_normal(WEEKS + 2)))
    cases = rng.poisson(rng.gamma(DISPERSION, daily_cases(rates) / DISPERSION))
    fit = fe.Study(
        fe.Model.builtin("sir", parameters={"beta": 0.3, "gamma": GAMMA}),
        initial={"S": f"{PEOPLE} - I", "I": 100},
        fitting={
            "data": {"day": np.arange(1, len(cases) + 1), "cases": cases},
            "to": 7 * WEEKS,
            "forecast": 14,
            "loss": "negative-binomial",
            "observe": {"cases": {"flow": "S -> I", "count": "daily"}},
            "estimate": {
                "beta": {"min": 0.01, "max": 2, "period": 7, "smooth": SMOOTH},
                "I": [1, 1e4],
            },
        },
    ).fit(seed=seed)
    (beta,), (ahead,) = fit.details.rates, fit.details.forecasts
    held = (beta.low.ravel() <= rates[:WEEKS]) & (rates[:WEEKS] <= beta.high.ravel())
    return held, (ahead.quantiles[1] <= ahead.observed) & (ahead.observed <= ahead.quantiles[-2])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=100)
    warnings.simplefilter("ignore", fe.FemepiWarning)
    rates, days = map(np.mean, zip(*map(trial, range(parser.parse_args().sets)), strict=True))
    print(f"95% intervals hold {rates:.1%} of the rates, and 95% bands {days:.1%} of the days")
