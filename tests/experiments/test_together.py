"""A well-mixed sweep runs its cases side by side, and each must come out as it does alone."""

import warnings

import numpy as np
import pandas as pd
import pytest

import femepi as fe
from femepi._experiments import sweeping

pytestmark = pytest.mark.filterwarnings("ignore:.*cases (failed|gave a warning)")

FLOWS = ["S -> E: beta*S*I/N", "E -> I: E/3", "I -> R: gamma*I"]
BETAS = {"parameters.beta": [0.15, 0.3, 0.6, 1, 2.5]}


def seir(*flows, parameters=None, **options):
    model = fe.Model(
        compartments=["S", "E", "I", "R"],
        flows=[*FLOWS, *flows],
        parameters={"beta": 0.4, "gamma": 0.2, **(parameters or {})},
    )
    return fe.Study(model=model, initial={"S": "1e5 - I", "I": 10}, **{"end": 100, **options})


class Alone:
    """Stands in for the workers, and counts the cases that reach them."""

    def __init__(self, monkeypatch):
        self.count, usual = 0, sweeping.map_cases

        def counted(work, cases, **_):
            self.count += len(cases)
            return usual(work, cases, workers=1, executor=None)

        monkeypatch.setattr(sweeping, "map_cases", counted)


GAMMAS = {**BETAS, "parameters.gamma": [0.1, 0.3]}
SWEEPS = {
    "plain": (seir, {**BETAS, "initial.I": [1, 300]}, 0),
    "given step": (lambda: seir(step=0.25), GAMMAS, 0),
    "other keys": (seir, {**GAMMAS, "time.end": [30, 45.5]}, 0),
    "nobody infected": (seir, {**BETAS, "initial.I": [0, 5]}, 0),
    "bad values": (seir, {**BETAS, "initial.I": [-1, 2e5, "3", 5, 7]}, 15),
    "no recovery": (seir, {**BETAS, "parameters.gamma": [0, 0.2]}, 5),
    "births": (
        lambda: seir("-> S: b", "S -> : S/1e4", parameters={"b": 1}),
        {**BETAS, "parameters.b": [10, 50]},
        0,
    ),
    "fixed control": (
        lambda: seir(
            "S -> R: u*S",
            parameters={"v": 0.01},
            controls={"u": fe.Control(fixed="v", start=20.5)},
            objective=fe.Objective(running="I - 9*u", final="v*R", duration="gamma*t"),
        ),
        {**BETAS, "parameters.v": [0.01, 3]},
        None,
    ),
    "rates in time": (
        lambda: seir(
            "R -> S: R*waning*(1 + sin(t/9))",
            parameters={
                "waning": {"times": [0, 20.5, 70], "values": [1e-2, 0, 0.1], "between": "lines"}
            },
        ),
        GAMMAS,
        0,
    ),
    "euler": (lambda: seir(scheme="euler", step=0.1), GAMMAS, 0),
    "moving jump": (
        lambda: seir("S -> R: 0.01*S*(t > day)", parameters={"day": 1}),
        {"parameters.day": np.linspace(5, 40, 8)},
        8,
    ),
}


@pytest.mark.parametrize("name", SWEEPS)
def test_cases_side_by_side_give_the_table_of_cases_alone(name, monkeypatch):
    study, grid, expected = SWEEPS[name]
    alone = Alone(monkeypatch)
    together = fe.sweep(study(), grid)
    assert alone.count < len(together) if expected is None else alone.count == expected
    monkeypatch.setattr(sweeping, "side_by_side", lambda *_: ())
    pd.testing.assert_frame_equal(together, fe.sweep(study(), grid), rtol=1e-9, atol=1e-11)


def test_baselines_of_a_study_with_controls(monkeypatch):
    alone, grid = Alone(monkeypatch), {"parameters.mu": np.linspace(0.01, 0.1, 8)}
    together = fe.sweep("tuberculosis", grid, baseline=True)
    assert not alone.count
    monkeypatch.setattr(sweeping, "side_by_side", lambda *_: ())
    expected = fe.sweep("tuberculosis", grid, baseline=True)
    pd.testing.assert_frame_equal(together, expected, rtol=1e-9, atol=1e-11)


def test_final_sizes_follow_the_law_and_are_found_again(tmp_path, monkeypatch):
    grid = {"parameters.beta": np.linspace(0.4, 1, 40)}
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        table = fe.sweep(seir(end=400), grid, out=tmp_path)
    r0, left = grid["parameters.beta"] / 0.2, table["baseline.final.S"]
    np.testing.assert_allclose(table["r0"], r0)
    np.testing.assert_allclose(np.log((1e5 - 10) / left), r0 * (1 - left / 1e5), rtol=1e-5)
    monkeypatch.setattr("femepi._experiments.together._summaries", None)
    monkeypatch.setattr(sweeping, "map_cases", None)
    pd.testing.assert_frame_equal(fe.sweep(seir(end=400), grid, out=tmp_path), table)
