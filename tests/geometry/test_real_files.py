"""Maps and meshes as other people made them."""

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely

from femepi import Domain, Study
from femepi._geometry.meshes.quality import described

pytestmark = pytest.mark.filterwarnings("ignore::femepi.FemepiWarning")

# The number of districts of each outline.
OUTLINES = {
    "geo/italy.geojson": 1,
    "geo/south_africa.shp": 1,
    "geo/switzerland_lv95.shp": 1,
    "geo/brazil_states.geojson": 27,
    "morocco/regions.geojson": 12,
    "morocco/provinces.geojson": 75,
}
# The published area of each mesh, its triangles and its regions.
MESHES = {
    "mesh_10h.msh": (65.61094894, 1709, 1),
    "infected_ic000000.vtu": (65.61094894, 5683, 0),
    "oriented_squares.msh": (1, 266, 2),
    "mixedtriquad.msh": (0.3864440765, 16 + 2 * 36, 1),
    "circle.msh": (3.136548491, 970, 4),
    "lac-leman-v4.msh": (526.0582626, 1287, 0),
    "channels_symm944t.mesh": (1, 944, 9),
}
EPIDEMIC = """
[model]
use = "sir"
[parameters]
beta = 0.8
gamma = 0.1
[diffusion]
S = {spread}
I = {spread}
[domain]
{source}
[initial]
S = 100
I = {{ people = {cases}, at = [{x}, {y}] }}
[time]
end = 15
"""


def area_on_the_globe(path):
    meta, _, shapes, _ = pyogrio.raw.read(path)
    land = shapely.union_all(shapely.make_valid(shapely.from_wkb(shapes), method="structure"))
    move = pyproj.Transformer.from_crs(meta["crs"], "EPSG:4326", always_xy=True).transform
    land = shapely.orient_polygons(shapely.transform(land, move, interleaved=False))
    return pyproj.Geod(ellps="WGS84").geometry_area_perimeter(land)[0] / 1e6


def assert_an_epidemic_runs(domain, source, folder):
    x, y = domain.points[domain.cells[len(domain.cells) // 2]].mean(axis=0)
    text = EPIDEMIC.format(
        source=source, spread=domain.area / 2000, cases=domain.area / 50, x=x, y=y
    )
    (folder / "study.toml").write_text(text, encoding="utf-8")
    run = Study.load(folder / "study.toml").run().summary()["baseline"]
    assert sum(run["initial"].values()) == pytest.approx(100.02 * domain.area, rel=1e-12)
    assert sum(run["final"].values()) == pytest.approx(sum(run["initial"].values()), rel=1e-10)
    assert run["final"]["R"] > 3 * run["initial"]["I"]
    assert run["minimum"] >= -1e-10


@pytest.mark.parametrize("name", OUTLINES)
def test_outlines_at_five_km(shared, name):
    path = shared / "data" / name
    summary = described(Domain.from_outline(path, size=5))
    assert summary["area"] == pytest.approx(area_on_the_globe(path), rel=0.005)
    assert summary["quality"]["share_above_20_degrees"] >= 0.995
    assert len(summary["regions"]) == OUTLINES[name]


@pytest.mark.parametrize("name", OUTLINES)
def test_an_epidemic_on_each_outline(shared, name, tmp_path):
    path = shared / "data" / name
    assert_an_epidemic_runs(Domain.from_outline(path), f"outline = '{path}'", tmp_path)


@pytest.mark.parametrize("name", MESHES)
def test_an_epidemic_on_each_mesh(shared, name, tmp_path, assert_valid):
    path, (area, cells, regions) = shared / "data" / "meshes" / name, MESHES[name]
    domain = Domain.from_mesh(path)
    assert_valid(domain)
    assert domain.area == pytest.approx(area, rel=1e-9)
    assert (len(domain.cells), len(domain.regions)) == (cells, regions)
    assert_an_epidemic_runs(domain, f"mesh = '{path}'", tmp_path)


def test_texas_in_degrees_starts_from_its_point_data(shared, tmp_path):
    path = shared / "data" / "meshes" / "infected_ic000000.vtu"
    (tmp_path / "study.toml").write_text(
        f"[model]\nuse = 'sir'\n[domain]\nmesh = '{path}'\nunits = 'degrees'\n"
        "[initial]\nS = 40\nI = 'max(f_65, 0)'\n[time]\nend = 1\n"
    )
    study = Study.load(tmp_path / "study.toml")
    assert study.domain.area == pytest.approx(695_662, rel=0.01)
    infected = study.domain.sites.mass @ np.maximum(study.domain.point_data["f_65"], 0)
    assert study.run().summary()["baseline"]["initial"]["I"] == pytest.approx(infected, rel=1e-12)
