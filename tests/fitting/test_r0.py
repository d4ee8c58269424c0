import numpy as np
import pytest
from scipy import linalg

import femepi as fe
from femepi._simulation.problem import problem_of
from femepi._simulation.r0 import next_generation
from femepi._simulation.r0.number import defined_r0
from femepi._simulation.r0.slopes import travel_matrix

pytestmark = pytest.mark.filterwarnings("ignore:no flow joins")
SIS = ["S -> I: beta*S*I/N", "I -> S: gamma*I"]


def mixed(flows, initial, **options):
    return fe.Study(fe.Model(flows, **options), initial=initial)


def sis(d, size=0.025):
    parameters = {"beta": "2 + cos(pi*x)", "gamma": 1}
    model = fe.Model(SIS, parameters=parameters, diffusion={"S": d, "I": d})
    return fe.Study(model, fe.Domain.rectangle(1, 1, size=size), initial={"S": 0.9, "I": 0.1})


def sis_by_cosines(d, modes=200):
    """The same eigenpair in the cosine basis, where multiplying by beta is tridiagonal."""
    beta = 2 * np.eye(modes) + (np.eye(modes, k=1) + np.eye(modes, k=-1)) / 2
    beta[0, 1] = beta[1, 0] = 0.5**0.5
    values, vectors = linalg.eigh(beta, np.diag(1 + d * (np.pi * np.arange(modes)) ** 2))
    return values[-1], vectors[:, -1]


def test_mers_is_thirteen_sevenths_on_its_mesh_and_well_mixed():
    study = fe.Study.load("mers", settings={"domain.size": 2})
    assert float(study.r0()) == pytest.approx(13 / 7, rel=1e-12)
    assert study.r0().field == pytest.approx(1 / 900)
    r0 = fe.Study(fe.Model.builtin("mers"), initial={"S": 900, "I": 50, "R": 50}).r0()
    assert r0.infected == ("E", "I", "B", "F")
    assert r0.matrix[0] == pytest.approx([13 / 7, 13 / 7 / 0.6, 0, 0.3 / 0.14])
    assert not r0.matrix[1:].any() and r0.field is None


@pytest.mark.parametrize("d", [1e-4, 1e-2, 1, 1e3])
def test_sis_agrees_with_a_spectral_method(d):
    assert sis(d).r0().value == pytest.approx(sis_by_cosines(d)[0], rel=5e-4)


@pytest.mark.parametrize(("d", "limit"), [(0, 3), (1e-9, 3), (1e6, 2)])
def test_both_limits_of_sis(d, limit):
    assert sis(d).r0().value == pytest.approx(limit, rel=1e-5)


def test_the_map_lies_where_contact_is_highest():
    study = sis(1e-3)
    field, x, mass = study.r0().field, study.domain.points[:, 0], study.domain.sites.mass
    assert field.min() >= 0 and mass @ field == pytest.approx(1)
    weights = sis_by_cosines(1e-3)[1]
    weights[1:] *= 2**0.5
    exact = (2 + np.cos(np.pi * x)) * (np.cos(np.pi * np.outer(x, range(200))) @ weights)
    assert mass @ np.abs(field - exact / (mass @ exact)) < 5e-3


def test_the_method_for_large_meshes_agrees(monkeypatch):
    exact = sis(1e-5).r0().value
    monkeypatch.setattr(next_generation, "_MOST_SHIFTED", 0)
    assert sis(1e-5).r0().value == pytest.approx(exact, rel=1e-3)


def dense_r0(study, beta, transitions):
    """For S, E, I: the spectral radius of the whole operator, from dense matrices."""
    problem = problem_of(study)
    space, system = problem.space, problem.controlled
    moves = sum(move.rate(space.mass, 3).toarray() for move in system.movements)
    if journeys := problem.journeys:
        moving = [name in journeys.compartments for name in problem.compartments]
        travel = travel_matrix(journeys.links, 1.0, moving, 1)
        moves += (travel.local + travel.spread @ travel.mix(range(3)) @ travel.gather).toarray()
    kept = np.flatnonzero(np.arange(3 * space.nodes) % 3)
    losses = np.kron(np.eye(space.nodes), transitions) - moves[np.ix_(kept, kept)]
    births = np.kron(np.diag(beta[space.order]), [[0, 1], [0, 0]])
    return np.abs(np.linalg.eigvals(births @ np.linalg.inv(losses))).max()


@pytest.mark.parametrize("travel", [None, {"gravity": 0.1}, {"gravity": 1e-5}])
@pytest.mark.parametrize("movement", ["plain", "population"])
@pytest.mark.parametrize("d", [1e-6, 0.05])
def test_relapse_an_immobile_compartment_and_empty_land(movement, d, travel):
    regions = {"south": {"box": [0, 0, 1, 0.5]}, "north": {"box": [0, 0.5, 1, 1]}}
    domain = fe.Domain.rectangle(1, 1, size=0.08, regions=regions)
    x, y = domain.points.T
    beta, people = 1 + x * y, np.maximum(0.8 - x, 0)
    flows = ["S -> E: beta*S*I/N", "E -> I: E/2", "I -> E: I/5", "I -> S: I"]
    model = fe.Model(flows, parameters={"beta": beta}, diffusion={"E": d}, movement=movement)
    study = fe.Study(model, domain, initial={"S": people}, travel=travel)
    expected = dense_r0(study, beta * (people > 0), [[0.5, -0.2], [-0.5, 1.2]])
    assert study.r0().value == pytest.approx(expected, rel=1e-7)


def test_the_recovered_and_the_treated_count_as_never_infected():
    study = fe.Study(fe.Model.builtin("sir"), initial={"S": 50, "I": 10, "R": 40})
    assert study.r0().value == pytest.approx(3)
    mu, u = 0.0143, 0.05
    latent, ill = 0.5 + 2 * u + mu, 0.5 * (1 - u) + 1 - 0.5 * (1 - u) + mu
    first_strain = 13 * 0.5 / (latent * ill - 0.5 * 0.4 * (1 - u))
    assert fe.Study.load("tuberculosis").r0().value == pytest.approx(first_strain)


def test_hosts_and_vectors_return_to_their_own_kind():
    flows = ["S -> I: 0.002*S*W", "I -> R: I/5", "V -> W: 0.001*V*I", "W -> : W/10"]
    study = mixed(flows, {"S": 80, "I": 5, "R": 15, "V": 900, "W": 100})
    assert study.r0().value == pytest.approx((0.002 * 100 * 10 * 0.001 * 1000 * 5) ** 0.5)


def test_shedding_is_a_transition_and_the_vaccinated_stay_protected():
    flows = ["S -> I: 0.001*S*W", "I -> R: I/4", "-> W: 2*I", "W -> : W", "S -> V: S/100"]
    study = mixed(flows, {"S": 490, "I": 10, "V": 500, "W": 77}, infected=["I", "W"])
    assert study.r0().value == pytest.approx(0.001 * 500 * 4 * 2)


@pytest.mark.parametrize(
    ("flows", "initial", "message"),
    [
        (["A -> B: A"], {"A": 1}, "model.infected"),
        (["S -> I: S*I"], {"S": 1}, "never stop"),
        (["S -> I: S*sqrt(I)", "I -> S: I"], {"S": 1}, "no finite slope"),
        (["S -> I: S*I", "I -> S: I"], {}, "nobody lives"),
    ],
)
def test_where_it_is_not_defined(flows, initial, message):
    study = mixed(flows, initial)
    with pytest.raises(fe.InputError, match=message):
        study.r0()
    assert defined_r0(problem_of(study)) is None
