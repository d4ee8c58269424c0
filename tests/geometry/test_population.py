from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely

from femepi import Domain, FemepiWarning, InputError
from femepi._geometry.people.counts import density_of

pytestmark = pytest.mark.filterwarnings("error::femepi.FemepiWarning")

TOTALS = pytest.approx({"Côte Ouest": 1000, "Est": 50_000}, rel=1e-12)
POINTS = "lon,lat,people\n2.2,45.2,400\n2.99,45.5,600\n3.01,45.5,20000\n3.8,45.9,30000\n"


@pytest.fixture
def peopled(two_districts, tmp_path):
    """The two districts with the people in a table of this text."""

    def build(text, name=None, **options):
        (tmp_path / "people.csv").write_text(text, encoding="utf-8")
        spec = {"table": tmp_path / "people.csv", **options}
        return Domain.from_outline(two_districts, size=10, name=name, population=spec)

    return build


@pytest.mark.parametrize(
    "text",
    [
        POINTS,
        "Latitude;Longitude;Population\n45,2;2,2;1 000\n45,9;3,8;50 000\n",
        "region,people\nCOTE-OUEST,1000\n est ,50000\n",
        'Zone,Census 2021\nCôte Ouest,"1,000"\nEst,"50,000"\n',
    ],
)
def test_tables_keep_each_districts_total(peopled, people_in, text):
    domain = peopled(text)
    assert people_in(domain) == TOTALS
    assert domain.population.min() > 0


def test_people_stay_round_their_point(peopled):
    domain = peopled(POINTS, radius=10)
    near = np.hypot(*(domain.points - domain.locate((3.8, 45.9))).T) < 25
    assert (domain.sites.mass * domain.population)[near].sum() == pytest.approx(30_000, rel=0.01)


def test_codes_match_without_their_leading_zeros(peopled, people_in):
    domain = peopled("code,people\n1,1000\n2,50000\n", name="code")
    assert people_in(domain) == pytest.approx({"01": 1000, "02": 50_000}, rel=1e-12)


def test_an_attribute_a_frame_and_a_dict(two_districts, people_in):
    counts = {"Côte Ouest": 1000, "Est": 50_000}
    for source in ("POP", pd.Series(counts, name="people"), {"people": counts}):
        assert people_in(Domain.from_outline(two_districts, size=20, population=source)) == TOTALS


def test_features_without_names_keep_their_own_counts(geojson, people_in):
    path = geojson(*((shapely.box(k, 0, k + 1, 1), {"pop": 10 + k}) for k in range(2)))
    domain = Domain.from_outline(path, size=20, population="pop")
    assert people_in(domain) == pytest.approx({"1": 10, "2": 11}, rel=1e-12)


def test_the_people_of_a_district_beyond_the_outline_are_reported(geojson, two_districts):
    outline = geojson((shapely.box(3.2, 45.2, 3.8, 45.8), {}), name="outline.geojson")
    with pytest.warns(FemepiWarning) as caught:
        Domain.from_outline(outline, districts=two_districts, size=20, population="pop")
    assert any("1,000 people are in features outside" in str(w.message) for w in caught)


def test_points_in_another_crs(peopled, people_in):
    x, y = pyproj.Transformer.from_crs(4326, 2154, always_xy=True).transform([2.5, 3.5], [45.5] * 2)
    rows = f"\n{x[0]},{y[0]},1000\n{x[1]},{y[1]},50000\n"
    assert people_in(peopled("x,y,people" + rows, crs="EPSG:2154")) == TOTALS
    with pytest.raises(InputError, match="seem to be swapped"):
        peopled("y,x,people" + rows, crs="EPSG:2154")
    with pytest.raises(InputError, match=r"all 51,000 people are outside.*set crs"):
        peopled("x,y,people" + rows)


def test_degrees_in_columns_called_x_and_y(peopled, people_in):
    with pytest.warns(FemepiWarning, match="x and y were read as degrees"):
        assert people_in(peopled(POINTS.replace("lon,lat", "X,Y"))) == TOTALS


def test_people_outside_are_reported(peopled, people_in):
    with pytest.warns(FemepiWarning, match=r"777 people .* are outside the domain"):
        assert people_in(peopled(POINTS + "9,45.5,777\n")) == TOTALS
    with pytest.warns(FemepiWarning, match="5 people lie just outside"):
        domain = peopled(POINTS + "4.02,45.5,5\n")
    assert people_in(domain)["Est"] == pytest.approx(50_005, rel=1e-12)


def test_a_district_that_the_table_omits_is_reported(peopled, people_in):
    with pytest.warns(FemepiWarning, match="counts nobody in Côte Ouest"):
        totals = people_in(peopled("region,people\nEst,50000\n"))
    assert totals == pytest.approx({"Côte Ouest": 0, "Est": 50_000}, abs=1e-6)


def test_towns_of_ones_own(two_districts, people_in):
    towns = {"name": ["Évry", "Ys"], "lon": [2.5, 3.5], "lat": [45.5, 45.5]}
    domain = Domain.from_outline(two_districts, size=10, towns=towns, population="pop")
    cases = density_of(domain, {"table": {"town": ["EVRY", "Ys"], "cases": [3, 8]}}, Path())
    assert people_in(domain, cases) == pytest.approx({"Côte Ouest": 3, "Est": 8}, rel=1e-12)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (POINTS.replace("lon,lat", "lat,lon"), "seem to be swapped"),
        ("lon,lat,people\n35,139,5\n", "seem to be swapped"),
        (POINTS + "3,45.5,-4\n", "line 6: -4 people is negative"),
        (POINTS + "3,45.5,\n" * 3, "'people' has no value in 3 of 7 rows .line 6"),
        (POINTS + ",45.5,4\n", "line 6: 'lon' has no value"),
        ("region,people\nEst,5\nCote Oest,4\n", "Did you mean 'Côte Ouest'"),
        ("region,people\nEst,5\n,4\n", "line 3: the region has no name"),
        ("region,pop_2014,pop_2024\nEst,5,6\n", "Set column to one of"),
        ("place,people\nParis,5\n", "does not say where its people are"),
        ("lon,lat,people\n3,45.5,0\n", "nobody lives"),
    ],
)
def test_bad_tables_are_named(peopled, text, message):
    with pytest.raises(InputError, match=message):
        peopled(text)


@pytest.fixture
def raster(tmp_path):
    rasterio = pytest.importorskip("rasterio")

    def write(values, west, north, pixel, crs="EPSG:4326"):
        height, width = values.shape
        place = rasterio.Affine(pixel, 0, west, 0, -pixel, north)
        with rasterio.open(
            tmp_path / "a.tif", "w", "GTiff", width, height, 1, crs, place, "float64", -9999
        ) as file:
            file.write(values, 1)
        return tmp_path / "a.tif"

    return write


@pytest.mark.parametrize("rows", [2, 20, 400])
def test_a_raster_keeps_its_total_at_any_resolution(two_districts, raster, rows, people_in):
    values = np.repeat([[1000, 50_000]], rows, axis=1).repeat(rows, axis=0) / rows**2
    path = raster(np.pad(values, 3, constant_values=-9999), 2 - 3 / rows, 46 + 3 / rows, 1 / rows)
    domain = Domain.from_outline(two_districts, size=5, population=path)
    assert domain.sites.mass @ domain.population == pytest.approx(51_000, rel=1e-12)
    assert people_in(domain)["Est"] == pytest.approx(50_000, rel=0.01)


def test_a_larger_raster_reports_who_is_outside(two_districts, raster):
    path = raster(np.ones((300, 400)), 1, 47, 0.01)
    with pytest.warns(FemepiWarning, match=r"people \(83.3%\) are outside"):
        domain = Domain.from_outline(two_districts, size=5, population=path)
    assert domain.sites.mass @ domain.population == pytest.approx(20_000, rel=0.01)


def test_a_projected_raster_of_densities(two_districts, raster):
    path = raster(np.full((200, 300), 40.0), 2e5, 5.7e6 + 1.5e5, 1000, "EPSG:3857")
    with pytest.warns(FemepiWarning):
        domain = Domain.from_outline(
            two_districts, size=5, population={"raster": path, "density": True}
        )
    assert np.median(domain.population[domain.lonlat()[:, 1] > 45.4]) == pytest.approx(40, rel=0.02)


def test_a_raster_without_a_crs_on_a_rectangle(raster):
    path = raster(np.arange(12.0).reshape(3, 4), 0, 30_000, 10_000, None)
    domain = Domain.rectangle(40, 30, size=2, population={"raster": path, "units": "m"})
    assert domain.sites.mass @ domain.population == pytest.approx(66, rel=1e-12)
    assert domain.interpolation([35, 5]) @ domain.population == pytest.approx([0.11], rel=0.1)


def test_bad_rasters_are_named(two_districts, raster, tmp_path):
    with pytest.raises(InputError, match="wholly outside"):
        Domain.from_outline(two_districts, size=20, population=raster(np.ones((5, 5)), 90, 0, 1))
    (tmp_path / "a.tif").write_text("<VRTDataset/>")
    with pytest.raises(InputError, match="not a readable GeoTIFF"):
        Domain.from_outline(two_districts, size=20, population=tmp_path / "a.tif")
