"""Studies for the fitting tests, and data from a solver that is not femepi's."""

import numpy as np
from scipy.integrate import solve_ivp

import femepi as fe

TRUTH = {"beta": 0.4, "gamma": 0.15}
BOUNDS = {"beta": [0, 2], "gamma": [0, 1]}
DAILY = {"flow": "S -> I", "count": "daily"}


def sir(times, beta=0.4, gamma=0.15, first=20.0):
    """S, I and R of 10,000 people."""

    def rates(t, y):
        new = beta * y[0] * y[1] / 1e4
        return [-new, new - gamma * y[1], gamma * y[1]]

    start = [1e4 - first, first, 0]
    solved = solve_ivp(rates, (0, 200), start, "DOP853", dense_output=True, rtol=1e-11, atol=1e-10)
    return solved.sol(np.asarray(times, float))


def new_cases(times, length=1.0):
    return sir(np.asarray(times) - length)[0] - sir(times)[0]


def sir_study(data, observe=None, **fitting):
    return fe.Study(
        fe.Model.builtin("sir"),
        initial={"S": "10000 - I", "I": 20},
        fitting={"data": data, "observe": observe or {"ill": "I"}, "estimate": BOUNDS, **fitting},
    )


def strip(size=1.0):
    boxes = {name: {"box": [4 * k, 0, 4 * k + 4, 4]} for k, name in enumerate(REGIONS)}
    return fe.Domain.rectangle(12, 4, size=size, regions=boxes)


REGIONS = ("West", "Médina", "East")


def strip_study(beta=0.5, d=0.3, people=5.0, size=1.0, **options):
    model = fe.Model.builtin("sir", parameters={"beta": beta}, diffusion={"I": d})
    initial = {"S": "200 - I", "I": {"people": people, "region": "West"}}
    return fe.Study(model, strip(size), initial=initial, end=30, **options)


def by_region(study, name="I"):
    """A compartment's totals on whole days, with a column for each region."""
    totals = study.replace(step=1 / 16).baseline().totals(name, by="region")
    return totals.iloc[16::16].rename_axis("day").reset_index()
