import csv
import json

import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import shapely
from results.studies import AWKWARD, made_up

import femepi as fe


def linear(domain):
    times = np.array([0.0, 1.0, 2.0])
    return made_up(domain, {"I": (1 + times)[:, None] * (domain.points @ [2.0, 3.0])}, times)


def test_sampling_is_exact_for_a_linear_field():
    result = linear(fe.Domain.rectangle(4, 3, size=0.7))
    table = result.sample("I", [(1.25, 0.5), (4, 3)])
    assert list(table.columns) == ["(1.25, 0.5)", "(4, 3)"] and list(table.index) == [0, 1, 2]
    np.testing.assert_allclose(table, [[4, 17], [8, 34], [12, 51]])
    assert result.sample("infected", {"well": (1, 1)}, time=0.5)["well"] == pytest.approx(7.5)
    places = pd.DataFrame({"x": [1, 2], "y": [1, 0]}, index=["a", "b"])
    assert result.sample("I", places, time=0).to_dict() == pytest.approx({"a": 5, "b": 4})
    assert result.sample("I", np.array([1, 1])).shape == (3, 1)


def test_every_town_can_be_sampled_even_off_a_coarse_coast(morocco):
    domain = morocco.study.domain
    result = linear(domain)
    fes = result.sample("I", "Fes", time=0)["Fes"]
    assert fes == pytest.approx(np.dot(domain.locate("Fes"), [2, 3]))
    towns = [(town.lon, town.lat) for town in domain.towns]
    exact = np.array([domain.locate(town) for town in towns]) @ [2, 3]
    error = np.abs(result.sample("I", towns, lonlat=True, time=0) - exact)
    assert 1e-3 < error.max() < np.hypot(2, 3) * domain.size and np.median(error) < 1e-9


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        (("I", "Casablanka"), {}, "Did you mean 'Casablanca'"),
        (("I", (2.35, 48.85)), {"lonlat": True}, "km outside the domain"),
        (("I", (700, -800)), {}, "pass lonlat=True"),
        (("I", (1, 2, 3)), {}, "a pair of numbers"),
        (("I", [(1, np.nan)]), {}, "finite number"),
        (("I", []), {}, "no place"),
        (("Q", "Fes"), {}, "no 'Q'"),
    ],
)
def test_mistakes_in_sampling_are_named(morocco, arguments, options, message):
    with pytest.raises(fe.InputError, match=message):
        morocco.sample(*arguments, **options)


def test_geojson_opens_in_gdal_with_true_areas_and_totals(morocco, tmp_path):
    morocco.save_geojson(path := tmp_path / "regions.geojson")
    meta, _, geometry, columns = pyogrio.raw.read(path)
    table = pd.DataFrame(dict(zip(meta["fields"], columns, strict=True))).set_index("name")
    shapes, domain = shapely.from_wkb(geometry), morocco.study.domain
    assert meta["crs"] == "EPSG:4326" and shapely.is_valid(shapes).all()
    for name, shape in zip(table.index, shapes, strict=True):
        # A positive area also means that the rings run the way the standard asks.
        area = pyproj.Geod(ellps="WGS84").geometry_area_perimeter(shape)[0] / 1e6
        assert area == pytest.approx(domain.region_areas[name], rel=1e-3)
    assert shapes[list(table.index).index("Fès-Meknès")].contains(shapely.Point(-5.0, 34.03))
    totals = table.loc[list(domain.districts)].sum()
    assert totals["people"] == pytest.approx(36_828_330)
    assert totals["infections_averted"] == pytest.approx(morocco.infections_averted)
    assert totals["controlled_doses_u"] == pytest.approx(morocco.controlled.doses["u"])


def test_geojson_is_cut_at_longitude_180(tmp_path):
    domain = fe.Domain.from_outline(shapely.box(179.5, -17, 180.5, -16), units="degrees", size=30)
    linear(domain).save_geojson(path := tmp_path / "all.geojson")
    parts = shapely.get_parts(shapely.from_wkb(pyogrio.raw.read(path)[2]))
    spans = sorted(shapely.bounds(parts)[:, ::2].round(2).tolist())
    assert spans == [[-180, -179.5], [179.5, 180]]


def test_geojson_off_a_map_warns_and_keeps_names(square, tmp_path):
    with pytest.warns(fe.FemepiWarning, match="in km"):
        square.save_geojson(path := tmp_path / "regions.geojson")
    features = json.loads(path.read_text(encoding="utf-8"))["features"]
    assert tuple(feature["properties"]["name"] for feature in features) == AWKWARD


@pytest.mark.filterwarnings("ignore:the domain is not on a map")
def test_a_domain_without_regions_is_one_feature(tmp_path):
    linear(fe.Domain.rectangle(4, 3, size=1)).save_geojson(path := tmp_path / "all.geojson")
    (feature,) = json.loads(path.read_text(encoding="utf-8"))["features"]
    assert feature["properties"]["people"] == pytest.approx(12 * (2 * 2 + 3 * 1.5))


def test_tables_hold_no_formula_and_the_summary_holds_the_names(square, saved):
    for path in saved.glob("*.csv"):
        with path.open(encoding="utf-8", newline="") as file:
            cells = {cell for row in csv.reader(file) for cell in row}
        assert {"'=1+1", "<script>"} <= cells and not any(c.startswith("=") for c in cells), path
    table = pd.read_csv(saved / "controlled.csv").set_index(["region", "time"])
    assert table.loc[("'=1+1", 8), "I"] == pytest.approx(square.totals("I", by="region")["=1+1"][8])
    summary = json.loads((saved / "summary.json").read_text(encoding="utf-8"))
    assert tuple(summary["regions"]) == AWKWARD
