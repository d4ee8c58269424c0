import json
import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import femepi as fe
from femepi._command.main import main
from femepi._experiments.indicators import node_errors
from femepi._geometry.meshes.quality import described

SIR = fe.Model(
    ["S -> I: beta*S*I/N", "I -> R: gamma*I"],
    parameters={"beta": 0.4, "gamma": 0.2},
    diffusion={"S": 1, "I": 1, "R": 1},
)


def outbreak(size):
    return fe.Study(
        SIR,
        fe.Domain.rectangle(200, 200, size=size),
        initial={"S": "100 - I", "I": "5*exp(-((x - 80)**2 + (y - 110)**2)/18)"},
        end=20,
        step=0.25,
        objective={"running": "I"},
    )


def radial_objective(cells):
    """The same outbreak by finite volumes in the radius."""
    faces = np.linspace(0, 60, cells + 1)
    radii, rings = (faces[1:] + faces[:-1]) / 2, np.pi * np.diff(faces**2)

    def spread(values):
        flux = 2 * np.pi * faces[1:-1] * np.diff(values) / faces[1]
        return np.diff(np.pad(flux, 1)) / rings

    def rates(_, state):
        S, I = state[:-1].reshape(2, -1)
        new = 0.4 * S * I / 100
        return np.concatenate([spread(S) - new, spread(I) + new - 0.2 * I, [rings @ I]])

    seed = 5 * np.exp(-(radii**2) / 18)
    return solve_ivp(rates, (0, 20), [*(100 - seed), *seed, 0], rtol=1e-9, atol=1e-9).y[-1, -1]


@pytest.fixture(scope="module")
def exact():
    return (4 * radial_objective(300) - radial_objective(150)) / 3


@pytest.fixture(scope="module")
def adapted():
    return fe.adapt(outbreak(8), tolerance=8e-4)


def test_a_local_outbreak_needs_under_a_third_of_the_nodes(adapted, exact):
    uniform = outbreak(1)
    assert adapted.converged
    assert abs(adapted.objective - exact) < abs(uniform.baseline().objective - exact)
    assert len(adapted.study.domain.points) < len(uniform.domain.points) / 3


def test_both_estimates_follow_the_true_error(adapted, exact):
    table = adapted.table()
    true = exact - table["objective"]
    assert (true.abs() < table["error"]).all()
    for column in ("estimate", "check"):
        assert list((table[column] / true)[-3:]) == pytest.approx([1] * 3, abs=0.15)


def test_the_adapted_mesh_stays_good(adapted):
    quality = described(adapted.study.domain)["quality"]
    assert quality["non_delaunay_edges"] == 0
    assert quality["smallest_angle"] > 20
    assert adapted.study.domain.remeshed(1) is None


def test_the_estimate_for_a_final_cost_matches_an_exact_solution():
    study = fe.Study(
        fe.Model(["I -> R: k*I"], parameters={"k": 1.0}, diffusion={"I": 0.05}),
        fe.Domain.rectangle(1, 1, size=0.04),
        initial={"I": "1 + cos(pi*x)*cos(pi*y)"},
        end=1,
        step=0.005,
        objective={"final": "I**2"},
    )
    result = study.baseline()
    true = math.exp(-2) * (1 + math.exp(-0.2 * math.pi**2) / 4) - result.objective
    assert node_errors(result).sum() == pytest.approx(true, rel=0.15)


@pytest.mark.filterwarnings("ignore:the mesh is too coarse")
def test_morocco_keeps_regions_and_people_and_can_be_run_from_its_file(tmp_path, capsys):
    settings = ["--set", "domain.size=60", "--set", "time.step=0.5"]
    with pytest.raises(SystemExit) as stop:
        main(
            [
                *("converge", "morocco", *settings, "--adapt", "--max-nodes", "600", "--json"),
                *("--out", str(tmp_path)),
            ]
        )
    out, warnings = capsys.readouterr()
    found = json.loads(out)
    assert stop.value.code == 0 and not found["converged"]
    assert "Allow more nodes" in warnings and "misses detail" in warnings
    study = fe.Study.load(tmp_path / "adapted.toml")
    before, after = described(fe.Domain.morocco(size=60)), described(study.domain)
    assert before["nodes"] < after["nodes"] == found["nodes"] <= 600
    for key in ("regions", "region_population"):
        assert after[key] == pytest.approx(before[key], rel=1e-10)
    case = study.baseline().baseline
    assert case.initial["I"] == pytest.approx(400, rel=1e-12)
    assert case.objective == pytest.approx(found["objective"]["finest"], rel=1e-9)


def test_arrays_and_odd_names_survive_the_study_file(tmp_path):
    name = '<b> "=1+1" $x$'
    domain = fe.Domain.rectangle(20, 20, size=4, regions={name: {"box": [0, 0, 8, 8]}})
    x = domain.points[:, 0]
    study = outbreak(50).replace(
        domain=domain, initial={"S": 100 + x, "I": {name: 1}}, title="$\\bad{ & <i>"
    )
    study = study.with_settings({"parameters.gamma": np.linspace(0.2, 0.3, len(domain.cells))})
    found = fe.adapt(study, tolerance=0.01)
    found.save(tmp_path)
    again = fe.Study.load(tmp_path / "adapted.toml").baseline().baseline
    assert len(found.table()) > 1
    assert again.objective == pytest.approx(found.objective, rel=1e-9)
    assert again.initial == pytest.approx({"S": 44_000, "I": 64, "R": 0})


@pytest.mark.filterwarnings("error::femepi.FemepiWarning")
def test_an_immobile_outbreak_in_a_box_converges_to_the_well_mixed_one():
    settings = {"domain.size": 4, "time.end": 20, "diffusion": {}}
    study = fe.Study.load("siwihr_square", settings=settings)
    seed = {"S": 4000, "Iw": 200, "I": 200, "H": 86, "R": 14}
    exact = study.replace(domain=None, initial=seed).baseline().objective
    found = fe.adapt(study, tolerance=0.04)
    assert found.objective - exact == pytest.approx(found.error, rel=0.1)


def test_adapting_to_the_optimum():
    study = fe.Study.load("siwihr_square", settings={"domain.size": 3})
    found = fe.adapt(study, optimum=True, tolerance=1e-3)
    assert abs(found.objective - 1_831_500) < found.error <= 1e-3 * found.objective


def test_studies_that_cannot_be_adapted():
    study = outbreak(50)
    with pytest.raises(fe.InputError, match="no mesh"):
        fe.adapt(study.replace(domain=None))
    with pytest.raises(fe.InputError, match="objective"):
        fe.adapt(study.replace(objective={}))
    with pytest.raises(fe.InputError, match="no optimum"):
        fe.adapt(study, optimum=True)
    with pytest.raises(fe.SolverError, match="out of reach"):
        fe.adapt(outbreak(8), tolerance=1e-9)


def test_the_estimate_replaces_the_warning_about_a_coarse_front(recwarn):
    with pytest.warns(fe.FemepiWarning, match="too coarse"):
        outbreak(12).baseline()
    fe.adapt(outbreak(12), tolerance=0.5)
    assert [str(w.message) for w in recwarn if "too coarse" in str(w.message)] == []
