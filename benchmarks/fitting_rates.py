"""How often intervals cover known weekly rates, and bands what follows, on SciPy's data.

The rates are drawn from their prior. Regions are islands, so that each is a plain SIR model.
"""

import argparse
import warnings

import numpy as np
import skfem
from scipy.integrate import odeint

import femepi as fe

WEEKS, SMOOTH, POOLED, PEOPLE, GAMMA, DISPERSION = 8, 0.15, 0.15, 1e7, 0.2, 30


def weekly_rates(count, rng):
    steps = SMOOTH * rng.standard_normal((WEEKS + 2, 1))
    if count == 1:
        return 0.24 * np.exp(steps.cumsum(axis=0))
    memory, apart = 1 - (SMOOTH / POOLED) ** 2 / 4, [rng.standard_normal(count)]
    for _ in range(WEEKS + 1):
        apart.append(memory * apart[-1] + np.sqrt(1 - memory**2) * rng.standard_normal(count))
    return 0.24 * np.exp(steps.cumsum(axis=0) / np.sqrt(2) + POOLED * np.array(apart))


def daily_cases(rates):
    def change(y, t, beta):
        new = beta * y[0] * y[1] / PEOPLE
        return [-new, new - GAMMA * y[1]]

    state, left = [PEOPLE - 500, 500], [PEOPLE - 500]
    for beta in rates:
        solved = odeint(change, state, range(8), (beta,), rtol=1e-11)
        state, left = solved[-1], [*left, *solved[1:, 0]]
    return -np.diff(left)


def islands(count):
    corners = [(2 * k + x, y) for k in range(count) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))]
    cells = [np.add(own, 4 * k) for k in range(count) for own in ((0, 1, 2), (0, 2, 3))]
    mesh = skfem.MeshTri(np.transpose(corners).astype(float), np.transpose(cells))
    boxes = {f"r{k}": {"box": [2 * k, 0, 2 * k + 1, 1]} for k in range(count)}
    return fe.Domain.from_mesh(mesh, regions=boxes)


def trial(seed, domain):
    """The share of the rates within their intervals, and of later counts within their bands."""
    rng, names = np.random.default_rng(seed), list(domain.regions) if domain else ["cases"]
    rates = weekly_rates(len(names), rng)
    means = np.array([daily_cases(own) for own in rates.T])
    cases = rng.poisson(rng.gamma(DISPERSION, means / DISPERSION))
    by = {"by": "region"} if domain else {}
    beta = {"min": 0.01, "max": 2, "period": 7, "smooth": SMOOTH, **by}
    fit = fe.Study(
        fe.Model.builtin("sir", parameters={"beta": 0.3, "gamma": GAMMA}),
        domain,
        initial={"S": f"{PEOPLE} - I", "I": 100},
        fitting={
            "data": {"day": 1 + np.arange(cases.shape[1]), **dict(zip(names, cases, strict=True))},
            "to": 7 * WEEKS,
            "forecast": 14,
            "loss": "negative-binomial",
            "observe": {"cases": {"flow": "S -> I", "count": "daily", **by}},
            "estimate": {"beta": beta | ({"pooled": POOLED} if domain else {}), "I": [1, 1e4]},
        },
    ).fit(seed=seed)
    (found,), truth = fit.details.rates, rates[:WEEKS, :, None]
    held = np.mean((found.low <= truth) & (truth <= found.high))
    return held, fit.summary()["fit"]["forecast"]["cases"]["coverage"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sets", type=int, default=100)
    parser.add_argument("--regions", type=int, default=1)
    given = parser.parse_args()
    warnings.simplefilter("ignore", fe.FemepiWarning)
    domain = islands(given.regions) if given.regions > 1 else None
    rates, days = np.mean([trial(seed, domain) for seed in range(given.sets)], axis=0)
    print(f"95% intervals hold {rates:.1%} of the rates, and 95% bands {days:.1%} of the days")
