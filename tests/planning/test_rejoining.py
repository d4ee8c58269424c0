"""Starts that nobody asked for end early only where they lead to the known optimum."""

import numpy as np
import pytest

import femepi as fe
from femepi._planning.optimisers.descent import Box, Point


def test_extra_starts_to_one_optimum_take_few_gradients():
    study = fe.Study.load("tuberculosis", settings={"time.step": 0.1})
    several, single = study.optimize(), study.replace(solver=fe.Solver(starts=1)).optimize()
    found, alone = several.controlled.optimisation, single.controlled.optimisation
    assert several.objective == pytest.approx(single.objective, rel=1e-6)
    assert len(found.starts) == 5
    assert found.evaluations <= alone.evaluations + 3 * 4


@pytest.mark.parametrize(
    ("plan", "value", "slope", "expected"),
    [
        (1.1, 0.01, 0.2, True),
        (2.0, 1.0, 2.0, False),  # far away
        (1.1, -0.01, 0.2, False),  # already lower
        (1.1, 0.01, -0.2, False),  # falling away from it
    ],
)
def test_only_a_point_in_the_same_bowl_rejoins(plan, value, slope, expected):
    box = Box(np.zeros(1), np.full(1, 3.0), np.ones(1), np.ones(1, bool))
    assert box.beneath(Point(np.array([plan]), value, np.array([slope])), np.ones(1), 0) == expected
