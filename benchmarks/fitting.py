"""The SEUIRD paper's nine-parameter fit: femepi beside SciPy's least_squares over odeint.

    python benchmarks/fitting.py CASES.csv [--refits 1000]

docs/fitting.md says where to get the case file. Both sides start from the same values, with the
data already in memory, and only equal losses compare.
"""

import argparse
import math
import time
import warnings
from pathlib import Path

import numpy as np
from scipy.integrate import odeint
from scipy.optimize import least_squares

import femepi as fe
from femepi._experiments.papers.seuird_fit import paper_study

# Differences of odeint's solutions are noisy, so SciPy stops short unless it is tightened.
TIGHT = {"rtol": 1e-12, "x_scale": "jac"}
SCIPY = {
    "SciPy, defaults": {},
    "SciPy, rtol 1e-12, scaled": TIGHT,
    "  and diff_step 1e-5": {**TIGHT, "diff_step": 1e-5},
    "  and central differences": {**TIGHT, "jac": "3-point"},
    "SciPy, rtol 1e-12, central, xtol 1e-12": {"rtol": 1e-12, "jac": "3-point", "xtol": 1e-12},
}


def rates(y, t, beta, p, gamma, rf, r0, t_half, width):
    S, E, U, I, R, D = y.tolist()
    infected = beta * (E + U) * S / (S + E + U + I + R + D)
    recovered = (rf + (r0 - rf) / (1 + math.exp(min((t - t_half) / width, 700)))) * I
    died = 3.7429e-4 * math.exp(-6.9e-4 * t) * I
    onset, found = 0.2 * E, gamma * U
    confirmed = p * onset + found - recovered - died
    return [-infected, infected - onset, (1 - p) * onset - found, confirmed, recovered, died]


def scipy_fit(study, data, rtol=None, **options):
    bounds = study.fitting["estimate"]
    start = np.array([study.model.parameters[name] for name in bounds])
    days, observed = data.index.to_numpy(), data[["confirmed", "recovered", "deaths"]].to_numpy()

    def residuals(x):
        initial = [35_930_988, x[7], x[8], 8472, 7565, 210]
        solved = odeint(rates, initial, days, args=tuple(x[:7].tolist()), rtol=rtol)
        return (solved[:, 3:] - observed).ravel()

    limits = np.transpose(list(bounds.values()))
    return 2 * least_squares(residuals, start, bounds=limits, **options).cost


def timed(work, repeats=1):
    """The value, and the least wall and CPU seconds."""
    times = []
    for _ in range(repeats):
        wall, cpu = time.perf_counter(), time.process_time()
        value = work()
        times.append((time.perf_counter() - wall, time.process_time() - cpu))
    return value, *np.min(times, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", type=Path)
    parser.add_argument("--refits", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fe.FemepiWarning)

    study = paper_study(arguments.cases)
    first, wall, _ = timed(study.fit)
    print(f"first fit, with reading the file and loading or compiling kernels: {wall:.2f} s")
    data = first.curves().pivot(index="time", columns="series", values="observed")
    keys = {key: study.fitting[key] for key in ("observe", "estimate")}
    study = study.replace(fitting={"data": data.reset_index(), **keys})
    fit, ours, our_cpu = timed(study.fit, 5)

    print(f"{'':42}{'loss':>14}{'wall s':>9}{'CPU s':>9}{'ratio':>7}{'(CPU)':>7}")
    print(f"{'femepi':42}{fit.loss:14.6e}{ours:9.3f}{our_cpu:9.3f}")
    for label, options in SCIPY.items():
        loss, wall, cpu = timed(lambda options=options: scipy_fit(study, data, **options))
        remark = (
            f"  ({loss / fit.loss - 1:+.2%} in loss)" if abs(loss / fit.loss - 1) > 1e-4 else ""
        )
        ratios = f"{wall / ours:7.1f}{cpu / our_cpu:7.1f}"
        print(f"{label:42}{loss:14.6e}{wall:9.3f}{cpu:9.3f}{ratios}{remark}")

    if arguments.refits:
        fit, wall, _ = timed(lambda: study.fit(bootstrap=arguments.refits))
        print(f"{arguments.refits:,} refits on all cores: {wall:.1f} s, {fit.failed} failed")


if __name__ == "__main__":
    main()
