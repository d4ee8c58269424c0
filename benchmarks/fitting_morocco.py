"""Recover a contact rate and a diffusion coefficient from synthetic regional counts on Morocco.

    python benchmarks/fitting_morocco.py [--truth 5] [--sizes 20 10] [--out DIR]

The counts come from a finer mesh than any fit uses, with negative-binomial noise.
"""

import argparse
import time

import numpy as np

import femepi as fe

BETA, DIFFUSION, DISPERSION, DAYS = 0.25, 200.0, 30, 120


def study_on(size, beta, diffusion, **options):
    model = fe.Model.builtin(
        "sir", parameters={"beta": beta, "d": diffusion}, diffusion=dict.fromkeys("SIR", "d")
    )
    initial = {"S": "population - I", "I": {"people": 1000, "town": "Casablanca", "radius": 40}}
    return fe.Study(model, fe.Domain.morocco(size=size), initial=initial, end=DAYS, **options)


def synthetic_counts(size):
    """Daily recoveries by region: the integral of gamma*I over each day, by Simpson's rule."""
    totals = study_on(size, BETA, DIFFUSION, step=0.25).baseline().totals("I", by="region")
    ill = totals.to_numpy()
    mean = 0.1 * (ill[:-4:4] + 4 * ill[2::4] + ill[4::4]) / 6
    counts = np.random.default_rng(0).negative_binomial(DISPERSION, 1 / (1 + mean / DISPERSION))
    return {"day": np.arange(1, DAYS + 1), **dict(zip(totals.columns, counts.T, strict=True))}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--truth", type=float, default=5, help="the data's mesh size, in km")
    parser.add_argument("--sizes", type=float, nargs="+", default=[20, 10])
    parser.add_argument("--out", help="save the last fit here")
    arguments = parser.parse_args()
    fitting = {
        "data": synthetic_counts(arguments.truth),
        "observe": {"cases": {"flow": "I -> R", "count": "daily", "by": "region"}},
        "estimate": {"beta": [0, 1], "d": [1, 5000]},
        "loss": "negative-binomial",
    }
    print(f"truth, at {arguments.truth:g} km: beta {BETA}, d {DIFFUSION:g}, k {DISPERSION}")
    for size in arguments.sizes:
        study = study_on(size, 0.4, 50, fitting=fitting, title="Synthetic counts on Morocco")
        wall, cpu = time.perf_counter(), time.process_time()
        fit = study.fit()
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        found = ", ".join(
            f"{name} {fit.estimates[name]:.4g} ({low:.4g} to {high:.4g})"
            for name, (low, high) in fit.intervals.items()
        )
        nodes = len(study.domain.points)
        print(f"{size:g} km, {nodes:,} nodes: {found}, k {fit.dispersion:.3g}", end="")
        print(f"; {wall:.1f} s, CPU {cpu:.1f} s")
    if arguments.out:
        fit.save(arguments.out)


if __name__ == "__main__":
    main()
