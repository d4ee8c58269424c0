"""Fit a model to SYNTHETIC daily cases, plan vaccination, and put an interval on what it averts.

The cases are generated here, from a known outbreak with Poisson noise. They are not real data.
"""

import numpy as np

import femepi as fe

initial = {"S": "100000 - I", "I": 30}
truth = fe.Model.builtin("sir", parameters={"beta": 0.35, "gamma": 0.15})
susceptible = fe.Study(truth, initial=initial, end=70, step=0.25).baseline().totals("S")
cases = np.random.default_rng(1).poisson(-np.diff(susceptible.iloc[::4]))

study = fe.Study(
    fe.Model.builtin("sir"),
    initial=initial,
    end=120,
    controls={"u": fe.Control(max=0.01)},
    objective=fe.Objective(running="I + 2e7*u**2"),
    fitting={
        "data": {"day": np.arange(1, 71), "synthetic cases": cases},
        "observe": {"synthetic cases": {"flow": "S -> I", "count": "daily"}},
        "estimate": {"beta": [0, 2], "gamma": [0, 1], "I": [1, 500]},
        "loss": "poisson",
    },
    title="SIR fitted to synthetic cases",
)
fit = study.fit(bootstrap=100, seed=0)
fit.save("out/fit_synthetic")
print(fit)

plan = fit.study.optimize()
print(fit.evaluate(plan, samples=40))

low, high = fit.r0_interval
assert low < 0.35 / 0.15 < high
