"""How often the 95% intervals hold the truth, on synthetic outbreaks solved by SciPy.

python benchmarks/fitting_coverage.py [--sets 200] [--refits 199] [CASE ...]
"""

import argparse
import warnings

import numpy as np
from scipy.integrate import solve_ivp
from scipy.signal import lfilter

import femepi as fe

TRUTH = {"beta": 0.4, "gamma": 0.15, "I": 20.0}
DAYS = np.arange(1.0, 81)
# The noise, the loss, and the resampling (None for linearised intervals).
CASES = {
    "normal": ("normal", "squares", None),
    "poisson": ("poisson", "poisson", None),
    "overdispersed": ("overdispersed", "negative-binomial", None),
    "normal-residual": ("normal", "squares", "residual"),
    "normal-block": ("normal", "squares", "block"),
    "poisson-residual": ("poisson", "poisson", "residual"),
    "poisson-parametric": ("poisson", "poisson", "parametric"),
    "overdispersed-parametric": ("overdispersed", "negative-binomial", "parametric"),
    "correlated-residual": ("correlated", "squares", "residual"),
    "correlated-block": ("correlated", "squares", "block"),
}


def daily_cases():
    def rates(t, y):
        new = TRUTH["beta"] * y[0] * y[1] / 1e4
        return [-new, new - TRUTH["gamma"] * y[1]]

    start = [1e4 - TRUTH["I"], TRUTH["I"]]
    solved = solve_ivp(rates, (0, 80), start, "DOP853", np.arange(81), rtol=1e-11, atol=1e-9)
    return -np.diff(solved.y[0])


def noisy(mean, noise, rng):
    if noise == "poisson":
        return rng.poisson(mean)
    if noise == "overdispersed":
        return rng.negative_binomial(20, 20 / (20 + mean))
    errors = rng.normal(0, 10, 2 * len(mean))
    return mean + lfilter([1], [1, -0.5 * (noise == "correlated")], errors)[len(mean) :]


def coverage(noise, loss, resampling, sets, refits):
    mean, covered, failed = daily_cases(), [], 0
    for seed in range(sets):
        fitting = {
            "data": {"day": DAYS, "cases": noisy(mean, noise, np.random.default_rng(seed))},
            "observe": {"cases": {"flow": "S -> I", "count": "daily"}},
            "estimate": {"beta": [0, 2], "gamma": [0, 1], "I": [0, 500]},
            "loss": loss,
            "resampling": resampling or "residual",
        }
        study = fe.Study(
            fe.Model.builtin("sir"), initial={"S": "1e4 - I", "I": 10}, fitting=fitting
        )
        fit = study.fit(bootstrap=refits if resampling else 0, seed=seed, workers=1)
        covered.append([low <= TRUTH[name] <= high for name, (low, high) in fit.intervals.items()])
        failed += fit.failed
    return np.mean(covered, axis=0), failed


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--refits", type=int, default=199)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fe.FemepiWarning)
    print(f"A share's standard error is {(0.95 * 0.05 / arguments.sets) ** 0.5:.1%}.")
    print(f"{'':26}" + "".join(f"{name:>8}" for name in [*TRUTH, "failed"]))
    for name in arguments.cases or CASES:
        shares, failed = coverage(*CASES[name], arguments.sets, arguments.refits)
        print(f"{name:26}" + "".join(f"{s:8.1%}" for s in shares) + f"{failed:8}", flush=True)


if __name__ == "__main__":
    main()
