import numpy as np
import pytest
from fitting.synthetic import REGIONS, sir, sir_study, strip_study

import femepi as fe
from femepi._simulation.problem import problem_of
from femepi._simulation.r0.over_time import reproduction_over_time


def over_time(study, times, regions=()):
    return reproduction_over_time(problem_of(study), np.array(times, float), regions)


def test_it_is_r0_times_the_share_susceptible():
    study = sir_study({}).replace(fitting=None, end=60)
    study = study.with_settings({"parameters.beta": 0.4, "parameters.gamma": 0.15})
    found = over_time(study, times := [0, 12.5, 25, 60])
    assert found.times == pytest.approx(times)
    assert found.overall == pytest.approx(0.4 / 0.15 * sir(times)[0] / 1e4, rel=1e-4)


def test_each_region_has_its_own_and_cases_weigh_them():
    beta = {"West": 0.1, "Médina": 0.2, "East": "0.3 + 0.3*(t > 5)"}
    study = strip_study(beta, d=0).with_settings({"parameters.gamma": 0.2})
    # Nobody is ill near a border, whose nodes belong to both sides.
    seeds = "1e-6*(3*(x < 1.5) + (x > 10.5))"
    found = over_time(study.replace(initial={"S": 200, "I": seeds}), [0, 6], REGIONS)
    assert found.regions["West"] == pytest.approx([0.5, 0.5], rel=1e-5)
    assert found.regions["East"] == pytest.approx([1.5, 3], rel=1e-5)
    assert np.isnan(found.regions["Médina"]).all()
    assert found.overall[0] == pytest.approx(1, rel=0.02)  # both have as many new cases


def test_with_vectors_it_starts_at_r0():
    flows = ["S -> I: 0.3*S*W/1000", "I -> S: 0.1*I", "V -> W: 0.2*V*I/1000", "W -> V: 0.15*W"]
    initial = {"S": 1000, "I": 1e-6, "V": 3000, "W": 0}
    study = fe.Study(fe.Model(flows, infected=["I", "W"]), initial=initial, end=2)
    assert over_time(study, [0, 2]).overall == pytest.approx(12**0.5, rel=1e-5)
