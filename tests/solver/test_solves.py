"""The direct solver against SuperLU, and what it keeps exactly."""

import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve
from skfem.helpers import dot, grad

import femepi as fe
from femepi._fem.implicit import Implicit
from femepi._fem.movement import Movement
from femepi._fem.space import space_of
from femepi._fem.transport.custom import form_movement
from femepi._native import factor
from femepi._native.script import Script


@skfem.BilinearForm
def drift(u, v, w):
    return dot(grad(u), grad(v)) - 3 * u * grad(v)[0]


def solved(space, move, state, time, transposed=False):
    stored = space.packing.packed(state)
    script = Script(stored.size)
    Implicit(space, [move], state.shape[1], time).solve(script, stored, transposed=transposed)
    assert script.run(0, 1) == 1
    return space.packing.unpacked(stored)


def by_superlu(space, move, state, time, transposed=False):
    matrix = sparse.eye_array(state.size) - time * move.rate(space.mass, state.shape[1])
    matrix = sparse.csc_array(matrix.T if transposed else matrix)
    return spsolve(matrix, state.ravel()).reshape(state.shape)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("size", [2, 0.3, 0.025])
@pytest.mark.parametrize("kind", ["plain", "population", "drift"])
@pytest.mark.filterwarnings("ignore::femepi.FemepiWarning")
def test_agrees_with_superlu(kind, size, transposed):
    space, random = space_of(fe.Domain.rectangle(2, 1, size=size)), np.random.default_rng(0)
    residents = random.lognormal(size=space.nodes) if kind == "population" else None
    move = Movement.diffusion(space, (0, 2), 0.7, residents)
    if kind == "drift":
        move = form_movement(space, (0, 2), drift)
    case = (space, move, random.random((space.nodes, 3)), 0.1, transposed)
    assert solved(*case) == pytest.approx(by_superlu(*case), rel=1e-10)


@pytest.mark.parametrize("moving", [1, 2, 3, 4, 5, 8, 11])
def test_any_number_of_compartments(moving):
    space = space_of(fe.Domain.rectangle(2, 1, size=0.2))
    move = Movement.diffusion(space, tuple(range(moving, 0, -1)), 1.0, None)
    case = (space, move, np.random.default_rng(0).random((space.nodes, 12)), 0.1)
    assert solved(*case) == pytest.approx(by_superlu(*case), rel=1e-11)


@pytest.mark.parametrize("compact", [False, True])
@pytest.mark.parametrize("counts", [(1, 1), (3, 1), (1, 1, 1), (2, 1, 1, 2), (5, 2, 1)])
def test_compartments_with_different_matrices_share_a_pass(monkeypatch, counts, compact):
    monkeypatch.setattr(factor, "COMPACT_FROM", 0 if compact else 10**9)
    space, random = space_of(fe.Domain.rectangle(2, 1, size=0.02)), np.random.default_rng(0)
    columns = np.split(random.permutation(sum(counts)), np.cumsum(counts)[:-1])
    moves = [
        Movement.diffusion(space, tuple(own.tolist()), 0.01**k, random.lognormal(size=space.nodes))
        for k, own in enumerate(columns)
    ]
    state = random.random((space.nodes, sum(counts)))
    for transposed in (False, True):
        stored, script = space.packing.packed(state), Script(state.size)
        Implicit(space, moves, sum(counts), 0.1).solve(script, stored, transposed=transposed)
        script.run(0, 1)
        apart = state
        for move in moves:
            apart = solved(space, move, apart, 0.1, transposed)
        assert space.packing.unpacked(stored) == pytest.approx(apart, rel=1e-13)


@pytest.mark.parametrize("time", [1e-9, 1e-4, 1e-2, 1e3])
def test_compact_factors_keep_mass_sign_and_symmetry(monkeypatch, time):
    monkeypatch.setattr(factor, "COMPACT_FROM", 0)
    space, random = space_of(fe.Domain.rectangle(2, 1, size=0.02)), np.random.default_rng(0)
    residents = random.lognormal(sigma=4, size=space.nodes)
    move = Movement.diffusion(space, (0, 1, 2), 1.0, residents)
    state = residents[:, None] * (random.random((space.nodes, 3)) < [2, 0.5, 0.002])
    found = solved(space, move, state, time)
    assert found.min() >= 0
    assert space.mass @ found == pytest.approx(space.mass @ state, rel=1e-13)
    assert found[:, 0] == pytest.approx(residents, rel=1e-13)
    prevalence_error = (found - by_superlu(space, move, state, time)) / residents[:, None]
    assert np.abs(prevalence_error).max() < 2e-6
    other = random.random(state.shape)
    back = solved(space, move, other, time, transposed=True)
    assert np.vdot(other, found) == pytest.approx(np.vdot(back, state), rel=1e-13)


@pytest.mark.parametrize("time", [1e-14, 1e-4, 1e-2])
def test_hasty_factors_keep_mass_and_the_smallest_leak_to_a_neighbour(time):
    space = space_of(fe.Domain.rectangle(2, 1, size=0.04))
    move = Movement.diffusion(space, (0,), 1.0, None)
    state = 1.0 * (np.random.default_rng(0).random((space.nodes, 1)) < 0.01)
    stored, script = space.packing.packed(state), Script(state.size)
    Implicit(space, [move], 1, time, hasty=True).solve(script, stored)
    script.run(0, 1)
    found, exact = space.packing.unpacked(stored), by_superlu(space, move, state, time)
    assert space.mass @ found == pytest.approx(space.mass @ state, rel=1e-13)
    assert np.abs(found - exact).max() < 1e-7
    beside = (move.flux @ state > 1e-3).ravel()
    assert found[beside] == pytest.approx(exact[beside], rel=1e-3, abs=0)


@given(st.integers(4, 2500), st.integers(0, 2**32 - 1), st.floats(-8, 8), st.integers(1, 3))
def test_any_mesh_keeps_mass_and_sign(nodes, seed, log_time, islands):
    """Random points, sheared after meshing so that many edges are not Delaunay."""
    from scipy.spatial import Delaunay

    random = np.random.default_rng(seed)
    points = random.random((nodes, 2))
    cells = Delaunay(points).simplices
    points = np.vstack([points @ [[1, 0], [2, 1]] + [5 * k, 0] for k in range(islands)])
    cells = np.vstack([cells + k * nodes for k in range(islands)])
    space = space_of(fe.Domain(points=points, cells=cells, size=1))
    state = 1.0 * (random.random((space.nodes, 1)) < 0.3)
    found = solved(space, Movement.diffusion(space, (0,), 1.0, None), state, 10**log_time)
    assert found.min() >= 0
    assert space.mass @ found == pytest.approx(space.mass @ state, rel=1e-12)
