import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import femepi as fe
from femepi._command.main import main
from femepi._experiments.richardson import trend

DECAY = fe.Model(["I -> R: k*I"], parameters={"k": 1.0}, diffusion={"I": 0.05})
WAVE = "1 + cos(pi*x)*cos(pi*y)"
EXACT = math.exp(-2) * (1 + math.exp(-0.2 * math.pi**2) / 4)  # the integral of I² at t = 1


def decay(domain, initial=WAVE, **options):
    options = {"end": 1, "step": 0.1, "objective": {"final": "I**2"}, **options}
    return fe.Study(DECAY, domain, initial={"I": initial}, **options)


def command(capsys, *args):
    with pytest.raises(SystemExit) as stop:
        main(["converge", *map(str, args)])
    return stop.value.code, *capsys.readouterr()


def test_the_published_square_from_1_km(capsys, tmp_path):
    status, out, _ = command(
        capsys, "siwihr_square", "--set", "domain.size=1", "--json", "--out", tmp_path
    )
    found = json.loads(out)
    assert status == 0 and found == json.loads((tmp_path / "convergence.json").read_text())
    references = {"final S": 3_509_647, "final Iw": 197_891, "final I": 106_968}
    pairs = [(found["totals"][name], value) for name, value in references.items()]
    for estimate, reference in [(found["objective"], 2_576_700), *pairs]:
        assert estimate["extrapolated"] == pytest.approx(reference, rel=1e-4)
        assert abs(estimate["finest"] - reference) < estimate["error"] < 1e-3 * reference
    assert found["totals"]["doses u"]["verdict"] == "unchanged"
    assert (tmp_path / "convergence.png").stat().st_size > 10_000


@pytest.mark.parametrize("scheme, order", [("imex2", 2), ("euler", 1)])
def test_orders_and_limit_of_an_exact_solution(scheme, order):
    study = decay(fe.Domain.rectangle(1, 1, size=0.125), scheme=scheme, step=0.02)
    found = fe.converge(study, nested=True).objective
    assert found.verdict == "asymptotic"
    assert found.mesh_order == pytest.approx(2, abs=0.2)
    assert order - 0.1 < found.step_order < (3.1 if order == 2 else 1.1)
    assert abs(found.extrapolated - EXACT) < abs(found.finest - EXACT) / 8
    assert abs(found.finest - EXACT) < found.error < 3 * abs(found.finest - EXACT)


def test_well_mixed_refines_the_step_alone():
    found = fe.converge(decay(None, 1))
    assert list(found.table()["step"]) == [0.1, 0.05, 0.025]
    assert found.objective.mesh_order is None
    assert found.objective.step_order == pytest.approx(3, abs=0.1)
    assert abs(found.totals["final I"].finest - math.exp(-1)) < found.totals["final I"].error
    assert "mesh" not in str(found)
    assert len(found.plot().axes) == 1


def test_the_optimum_on_request():
    found = fe.converge(fe.Study.load("tuberculosis"), optimum=True).objective
    assert abs(found.finest - 5152.0731) < found.error < 0.01


def test_a_mesh_from_a_file_is_split(tmp_path):
    fe.Domain.rectangle(1, 1, size=0.125).write(tmp_path / "square.msh")
    found = fe.converge(decay(fe.Domain.from_mesh(tmp_path / "square.msh"))).objective
    assert abs(found.finest - EXACT) < found.error < 1e-3 * EXACT


@pytest.mark.parametrize("where", ["points", "cells"])
def test_arrays_follow_the_mesh_and_keep_their_people(where):
    domain = fe.Domain.rectangle(1, 1, size=0.2, regions={"disc": {"disc": [0.5, 0.5, 0.3]}})
    values = np.random.default_rng(1).random(len(getattr(domain, where)))
    study = decay(domain, values).with_settings({"parameters.k": np.ones(len(values))})
    found = fe.converge(study, levels=2)
    table = found.table()
    people = (table["final I"] + table["final R"]).to_numpy()
    assert table["nodes"].iloc[-1] > 3 * table["nodes"].iloc[0]
    assert people == pytest.approx(people[0], rel=1e-12)
    assert found.objective.verdict == "unchecked"
    assert "first mesh" in found.notes[0]


def test_morocco_from_a_coarse_mesh_is_reported_as_unsettled():
    study = fe.Study.load("morocco", settings={"domain.size": 80, "time.step": 1})
    with pytest.warns(fe.FemepiWarning) as caught:
        found = fe.converge(study)
    assert any("do not settle" in str(warning.message) for warning in caught)
    assert found.objective.verdict == "unsettled"
    assert "as given is off" not in str(found)


@given(st.floats(0.6, 2.3), st.floats(-5, 5), st.floats(0.01, 5), st.sampled_from([-1, 1]))
def test_the_error_covers_any_power_law(order, limit, size, sign):
    values = [limit + sign * size * 2 ** (-order * k) for k in range(4)]
    for count in (3, 4):
        found = trend(values[:count], (2, 2), 0)
        assert found.order == pytest.approx(order)
        assert abs(values[count - 1] - limit) < found.error
        assert abs(values[count - 1] + found.correction - limit) < found.error


@pytest.mark.parametrize(
    "values, verdict",
    [
        ([1, 2, 4], "unsettled"),
        ([1, 2, 3], "unsettled"),
        ([1, 2, 1], "unsettled"),
        ([1, 1, 2], "unsettled"),
        ([1, 2, 1.9], "converging"),
        ([1, 2, 2], "converging"),
        ([1, 1 + 1e-15, 1], "unchanged"),
    ],
)
def test_no_limit_is_claimed_without_a_trend(values, verdict):
    found = trend(values, (2, 2), 1e-12)
    assert (found.verdict, found.correction) == (verdict, 0)
    assert verdict == "unchanged" or found.error >= 0.5


@pytest.mark.parametrize(
    "args, message",
    [
        (["--levels", 1], "2 or more"),
        (["--levels", 99], "at most 12"),
        (["--levels", 12], "memory"),
        (["--tolerance", 0.1], "needs --adapt"),
        (["--adapt", "--levels", 3], "does not go with --adapt"),
        (["--adapt", "--tolerance", 0], "above zero"),
    ],
)
def test_bad_requests_are_refused(capsys, tmp_path, args, message):
    common = ["siwihr_square", "--set", "domain.size=1", "--out", tmp_path / "out"]
    status, out, error = command(capsys, *common, *args)
    assert (status, out) == (2, "") and message in error
    assert not (tmp_path / "out").exists()
