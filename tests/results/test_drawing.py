import matplotlib
import numpy as np
import pytest
import shapely
import skfem
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.text import Text
from results.studies import AWKWARD, made_up

import femepi as fe
from femepi._geometry.meshes.borders import Borders
from femepi._views.pictures.maps import Scale
from femepi._views.pictures.overview import save_overview
from femepi._views.pictures.raster import Raster
from femepi._views.pictures.style import compact
from femepi._views.quantities import Action, telling_frame, watched


def texts(figure):
    return {text.get_text() for text in figure.findobj(Text)}


def centres(raster):
    west, east, south, north = raster.extent
    rows, columns = raster.shape
    x, y = np.linspace(west, east, 2 * columns + 1), np.linspace(south, north, 2 * rows + 1)
    return np.meshgrid(x[1::2], y[1::2])


@given(pixels=st.integers(8, 90), refinements=st.integers(0, 6))
def test_a_raster_has_no_gaps_and_is_exact_for_linear_fields(pixels, refinements):
    # On this mesh many centres of pixels lie exactly on edges and nodes.
    domain = fe.Domain.from_mesh(skfem.MeshTri().refined(refinements))
    raster = Raster(domain, pixels)
    x, y = centres(raster)
    np.testing.assert_allclose(raster.image(domain.points @ [2, -3]), 2 * x - 3 * y, atol=1e-11)


def test_a_raster_is_empty_in_holes_and_between_islands():
    land = shapely.Point(0, 0).buffer(9, 4) - shapely.box(-3, -2, 3, 2) | shapely.box(12, 0, 15, 4)
    domain = fe.Domain.from_outline(land, size=1)
    raster, shape = Raster(domain, 100), Borders(domain).shape()
    assert shape.symmetric_difference(land).area < 0.01 * land.area
    covered = np.isfinite(raster.image(domain.points[:, 0]))
    # A centre exactly on the coast may go either way.
    inland, near = (shapely.contains_xy(shape.buffer(d), *centres(raster)) for d in (-1e-9, 1e-9))
    assert (inland <= covered).all() and (covered <= near).all()


@given(st.lists(st.booleans(), min_size=32, max_size=32).filter(any))
def test_the_shape_of_any_set_of_cells_is_their_union(chosen):
    mesh = skfem.MeshTri().refined(2).with_subdomains({"some": np.flatnonzero(chosen)})
    domain = fe.Domain.from_mesh(mesh)
    union = shapely.union_all(shapely.polygons(domain.points[domain.cells[domain.regions["some"]]]))
    shape = Borders(domain).shape("some")
    assert shape.is_valid and shape.equals(union)


@given(st.lists(st.floats(-1e15, 1e15) | st.just(np.nan), min_size=1, max_size=30))
def test_any_values_get_a_scale_with_distinct_ticks(values):
    scale = Scale.covering([np.array(values)], "")
    ticks = scale.ticks()
    assert scale.high > scale.low and len(set(ticks.values())) == len(ticks) >= 2
    assert (scale.coloured(np.array(values))[:, 3] == 255 * np.isfinite(values)).all()


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.25, "0.25"), (1500, "1,500"), (2e4, "20k"), (-3.5e6, "−3.5M"), (-0.0, "0")],
)
def test_compact_numbers(value, text):
    assert compact(value) == text


def test_a_census_map_shows_shares_and_a_rectangle_densities(morocco, square):
    shown, case = watched(morocco), morocco.baseline
    assert shown.label == "Infected (I), % of residents"
    everyone = sum(case.field(name)[2] for name in "SIR")
    np.testing.assert_allclose(shown.nodal(case, 2), 100 * case.field("I")[2] / everyone)
    assert watched(square).label == "Infected (I), people per km²"


def test_a_regional_control_is_drawn_with_sharp_borders(square):
    raster, schedule = Raster(square.study.domain, 120), square.plan["u"]
    image, x = Action("u", square.study).image(raster, square.controlled, 0), centres(raster)[0]
    for k, name in enumerate(AWKWARD):
        value = schedule.values[0, schedule.regions.index(name)]
        np.testing.assert_allclose(image[x // 2 == k], value)


def test_both_cases_share_one_scale(square):
    before, after = (axes.images[0].get_array() for axes in square.plot().axes[1:3])
    darkest = [image[..., :3].sum(axis=-1).min() for image in (before, after)]
    assert darkest[0] < 100 and darkest[1] > 2 * darkest[0]


def test_the_overview_names_dates_regions_and_units(morocco):
    found = texts(morocco.plot())
    day = 1 + int(morocco.baseline.frame_times[telling_frame(morocco)])
    assert {f"Baseline, 2021-03-{day:02}", f"Plan, 2021-03-{day:02}", "Casablanca-Settat"} <= found
    assert {"days from 2021-03-01", "people", "doses per 100 people"} <= found


def test_users_text_is_not_mathematics_whatever_their_settings(square, tmp_path):
    with matplotlib.rc_context({"text.usetex": True, "savefig.bbox": "tight"}):
        figure = square.plot()
        save_overview(square, tmp_path / "overview.png")
    assert {"<script>", "=1+1", AWKWARD[3], square.study.title} <= texts(figure)
    figure.savefig(tmp_path / "by the user.png")  # this would fail on $x^$ as mathematics


def test_a_well_mixed_overview_shows_the_cost_against_a_free_end(well_mixed):
    figure = well_mixed.plot()
    assert not any(axes.images for axes in figure.axes)
    curve = np.array(well_mixed.controlled.optimisation.end_search.curve)
    np.testing.assert_array_equal(figure.axes[-1].lines[0].get_xydata(), curve[:, :2])


def test_a_baseline_alone_is_shown_at_three_times(square):
    found = texts(fe.Result(square.study, square.baseline).plot())
    assert sum(text.startswith("Baseline, t = ") for text in found) == 3
    assert not any("Plan" in text for text in found)


def test_an_empty_model_with_many_compartments_and_no_infection(tmp_path):
    domain = fe.Domain.rectangle(100, 1, size=1)
    fields = {f"C{k}": np.zeros((2, len(domain.points))) for k in range(30)}
    result = made_up(domain, fields, np.array([0.0, 1.0]), infected=())
    assert "The 8 of 30 compartments that change most" in texts(result.plot())
    result.save_report(tmp_path / "report.html")
    assert "18 more fields are left out" in (tmp_path / "report.html").read_text(encoding="utf-8")
