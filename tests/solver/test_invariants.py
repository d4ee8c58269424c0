"""People are conserved, and nobody is negative."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import femepi as fe

pytestmark = pytest.mark.filterwarnings("ignore::femepi.FemepiWarning")


@settings(max_examples=15)
@given(
    st.floats(0.25, 3),
    st.floats(0, 3),
    st.lists(st.sampled_from([0, 1e-3, 1, 1e4]), min_size=4, max_size=4),
    st.sampled_from(["imex2", "euler"]),
    st.sampled_from(["plain", "population"]),
)
def test_on_any_rectangle(size, beta, coefficients, scheme, movement):
    diffusion = dict(zip("SEIR", coefficients, strict=True))
    regions = {"seed": {"disc": [2, 2, 1]}, "empty": {"box": [7, 0, 9, 5]}}
    study = fe.Study(
        fe.Model.builtin("seir", parameters={"beta": beta}, diffusion=diffusion, movement=movement),
        fe.Domain.rectangle(10, 5, size=size, regions=regions),
        initial={"S": {"default": "10*exp(x)", "empty": 0}, "I": {"seed": 50}},
        end=10,
        step=0.2,
        scheme=scheme,
    )
    result = study.baseline()
    people = result.totals().sum(axis=1).to_numpy()
    assert people == pytest.approx(people[0], rel=1e-12)
    assert result.baseline.minimum >= -1e-70


@pytest.mark.parametrize("size", [30, 5])
def test_movement_leaves_moroccos_map_at_rest(size):
    """The finer mesh has compact factors."""
    settings = {"domain.size": size, "parameters.mu": 0, "time.end": 20, "time.step": 1}
    study = fe.Study.load("morocco", settings=settings)
    study = study.with_settings({"diffusion": dict.fromkeys(study.model.compartments, 100)})
    result = study.baseline()
    everyone = np.sum([result.field(name)[-1] for name in study.model.compartments], axis=0)
    assert everyone == pytest.approx(study.domain.population, rel=1e-10)
    assert sum(result.baseline.final.values()) == pytest.approx(36_828_330, rel=1e-10)
    assert result.baseline.minimum >= 0


def test_the_least_value_is_that_of_real_nodes():
    domain = fe.Domain.rectangle(1, 1, size=0.3)
    model = fe.Model(["A -> B: A"], diffusion={"A": 1})
    result = fe.Study(model, domain, initial={"A": 5, "B": 9}, end=1).baseline()
    assert len(domain.points) % 8
    assert result.baseline.minimum == pytest.approx(5 / np.e, rel=1e-4)
