import os
import shutil
import subprocess
import sys

import meshio
import numpy as np
import pytest
import pyvista
from results.studies import AWKWARD, made_up

import femepi as fe


def frames(path):
    reader = pyvista.get_reader(path)
    for time in reader.time_values:
        reader.set_active_time_value(time)
        yield time, reader.read()[0]


def region_area(mesh, name):
    areas = mesh.compute_cell_sizes()["Area"]
    return areas[mesh["region"] == mesh.field_data[f"region {name}"][0]].sum()


@pytest.mark.parametrize("case", ["baseline", "controlled"])
def test_the_series_survives_a_move_and_integrates_to_the_totals(square, saved, tmp_path, case):
    shutil.copytree(saved, tmp_path / "first")
    moved = (tmp_path / "first").rename(tmp_path / "é & elsewhere")
    series, simulation = dict(frames(moved / f"{case}.pvd")), getattr(square, case)
    assert list(series) == [0, 4, 8, 12, 16]
    for time, mesh in series.items():
        assert set(mesh.point_data) == {"S", "I", "R", "u"}
        np.testing.assert_array_equal(mesh["u"], simulation.field("u", time=time))
        assert mesh.integrate_data()["I"][0] == pytest.approx(simulation.totals("I")[time], 1e-12)


def test_regions_keep_their_names_for_pyvista_and_meshio(square, saved):
    _, mesh = next(frames(saved / "controlled.pvd"))
    other = meshio.read(next(saved.glob("*/controlled_0000.vtu")))
    np.testing.assert_array_equal(other.point_data["I"], square.field("I", time=0))
    for name in AWKWARD:
        assert region_area(mesh, name) == pytest.approx(12)
        inside = other.cell_data["region"][0] == other.field_data[f"region {name}"]
        np.testing.assert_array_equal(inside, mesh[f"in {name}"])


def test_a_map_has_longitude_and_latitude_and_adjoints_on_request(morocco, tmp_path):
    study = morocco.study.replace(output=fe.Output(frames=5, adjoint=True))
    fe.Result(study, morocco.baseline, morocco.controlled).save(tmp_path)
    series = dict(frames(tmp_path / "controlled.pvd"))
    mesh = series[0]
    seed = mesh["I"].argmax()
    assert (mesh["longitude"][seed], mesh["latitude"][seed]) == pytest.approx((-7.6, 33.6), abs=0.5)
    assert region_area(mesh, "Oriental") == pytest.approx(study.domain.region_areas["Oriental"])
    assert mesh["in city"].sum() == len(study.domain.regions["city"])
    # One more infected person costs at least their own illness, and nothing at the end.
    assert mesh["adjoint I"].min() > 1 and np.abs(series[16]["adjoint I"]).max() < 0.2


def test_names_that_xml_cannot_hold_stay_apart(tmp_path):
    regions = {
        name: {"box": [k, 0, k + 1, 1]} for k, name in enumerate(["a\x01b", "a b", "a\x02b"])
    }
    domain = fe.Domain.rectangle(3, 1, size=0.5, regions=regions)
    made_up(domain, {"I": np.ones((2, len(domain.points)))}, np.array([0.0, 1.0])).save(tmp_path)
    _, mesh = next(frames(tmp_path / "baseline.pvd"))
    numbers = {key: mesh.field_data[key][0] for key in mesh.field_data if key != "TimeValue"}
    assert sorted(numbers.values()) == [1, 2, 3] and numbers["region a b"] == 2


def test_one_vtkhdf_file_holds_the_whole_series(square, tmp_path):
    square.save_vtkhdf(tmp_path / "plan.vtkhdf", adjoint=True)
    assert [path.name for path in tmp_path.iterdir()] == ["plan.vtkhdf"]
    reader = pyvista.get_reader(tmp_path / "plan.vtkhdf").reader
    for step, time in enumerate(square.controlled.frame_times):
        reader.SetStep(step)
        reader.Update()
        mesh = pyvista.wrap(reader.GetOutput())
        assert (reader.GetNumberOfSteps(), reader.GetTimeValue()) == (5, time)
        np.testing.assert_array_equal(mesh["adjoint S"], square.adjoint("S")[step])
        assert mesh.integrate_data()["I"][0] == pytest.approx(square.totals("I")[time], 1e-12)
        for name in (*AWKWARD[:2], "a b é"):
            assert region_area(mesh, name) == pytest.approx(12)


def test_a_pyvista_mesh_is_a_copy_at_the_time_asked(square):
    mesh = square.to_pyvista(time=6, case="baseline")
    np.testing.assert_allclose(mesh["I"], square.baseline.field("I")[1:3].mean(axis=0))
    assert region_area(mesh, "<script>") == pytest.approx(12)
    last = square.to_pyvista()
    last["I"][:] = 0
    assert square.to_pyvista().integrate_data()["I"][0] == pytest.approx(square.totals("I")[16])


def test_mistakes_are_named(square, well_mixed, tmp_path):
    with pytest.raises(fe.InputError, match="Did you mean 'baseline'"):
        square.to_pyvista(case="basline")
    with pytest.raises(fe.InputError, match="between 0 and 16"):
        square.to_pyvista(time=17)
    with pytest.raises(fe.InputError, match=r"End the name in \.vtkhdf"):
        square.save_vtkhdf(tmp_path / "plan.xdmf")
    with pytest.raises(fe.InputError, match="well mixed"):
        well_mixed.to_pyvista()


@pytest.mark.skipif(not sys.platform.startswith("linux"), reason="other systems have a display")
def test_the_viewer_says_when_there_is_no_display(square, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    with pytest.raises(fe.InputError, match=r"needs a display.*femepi report"):
        square.view()


SLIDING = """
import sys, femepi
result = femepi.Result.load(sys.argv[1])
plotter = result.view(show=False)
plotter.show(interactive=False, auto_close=False)
slider, pictures = getattr(plotter, "widgets", plotter).slider_widgets[0], []
for frame, time in ((1, 4.4), (3, 12)):
    slider.GetRepresentation().SetValue(time)
    slider.InvokeEvent("InteractionEvent")
    plotter.render()
    pictures.append(plotter.screenshot())
    maps = [next(iter(r.actors.values())).mapper.dataset.active_scalars for r in plotter.renderers]
    for values, case in zip(maps, (result.baseline, result.controlled), strict=True):
        assert (values == case.field("I")[frame]).all()
print((pictures[0] != pictures[1]).mean())
"""


@pytest.mark.skipif(not shutil.which("xvfb-run"), reason="needs xvfb-run for a virtual screen")
def test_the_viewers_slider_moves_both_maps(saved):
    command = ["xvfb-run", "-a", "-s", "-noreset -screen 0 1100x800x24", sys.executable]
    environment = {**os.environ, "PYVISTA_OFF_SCREEN": "false"}
    done = subprocess.run(
        [*command, "-c", SLIDING, saved],
        env=environment,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.returncode == 0, done.stderr
    assert float(done.stdout) > 0.05
