import json
import zipfile

import numpy as np
import pyogrio.raw
import pyproj
import pytest
import shapely

from femepi import Domain, FemepiWarning, InputError
from femepi._geometry.meshes.quality import described

pytestmark = pytest.mark.filterwarnings("error")

SHAPES = [shapely.box(2, 45, 3, 46), shapely.box(3, 45, 4, 46)]
NAMES = ["Côte Ouest", "Est"]


def saved(path, *, crs="EPSG:4326", shapes=SHAPES, names=NAMES, **options):
    move = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True).transform
    moved = shapely.transform(shapely.segmentize(shapes, 0.02), move, interleaved=False)
    columns = [np.array(names, object)]
    pyogrio.raw.write(
        path,
        shapely.to_wkb(moved),
        columns,
        ["NAME_1"],
        geometry_type="Polygon",
        crs=crs,
        **options,
    )
    return path


@pytest.fixture(scope="module")
def areas(geodesic_area):
    return pytest.approx(dict(zip(NAMES, map(geodesic_area, SHAPES), strict=True)), rel=1e-4)


# Degrees, Lambert-93 in metres, web Mercator, grads from Paris, and feet.
@pytest.mark.parametrize(
    "crs", ["EPSG:4326", "EPSG:2154", "EPSG:3857", "EPSG:4807", "+proj=utm +zone=31 +units=us-ft"]
)
@pytest.mark.parametrize("suffix", [".shp", ".gpkg"])
def test_the_crs_and_its_units_are_honoured(tmp_path, crs, suffix, areas):
    domain = Domain.from_outline(saved(tmp_path / f"map{suffix}", crs=crs), size=15)
    assert domain.region_areas == areas
    assert domain.lonlat().min(axis=0) == pytest.approx([2, 45], abs=0.02)


def test_geojson_may_declare_a_crs(tmp_path, areas):
    path = saved(tmp_path / "map.geojson", crs="EPSG:2154")
    assert Domain.from_outline(path, size=15).region_areas == areas


def test_a_zipped_shapefile_is_found_in_its_folder(tmp_path, areas):
    saved(tmp_path / "map.shp")
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        for part in tmp_path.glob("map.*"):
            archive.write(part, f"data/{part.name.upper()}")
            archive.writestr(f"__MACOSX/data/._{part.name}", "junk")
    assert Domain.from_outline(tmp_path / "download.zip", size=15).region_areas == areas


def test_a_shapefile_that_lost_its_sidecars(tmp_path, areas):
    path = saved(tmp_path / "map.shp", crs="EPSG:2154")
    path.with_suffix(".cpg").unlink()
    path.with_suffix(".prj").unlink()
    with pytest.raises(InputError, match=r"no CRS\. Set crs"):
        Domain.from_outline(path)
    assert Domain.from_outline(path, crs=2154, size=15).region_areas == areas
    path.with_suffix(".shx").unlink()
    with pytest.raises(InputError, match=r"\.shx file is missing"):
        Domain.from_outline(path)


def test_layers_of_a_geopackage(tmp_path, areas):
    path = saved(tmp_path / "map.gpkg", layer="districts")
    saved(path, layer="country", shapes=[shapely.box(2, 45, 4, 46)], names=["All"])
    with pytest.raises(InputError, match="Set layer to one of"):
        Domain.from_outline(path)
    assert Domain.from_outline(path, layer="country", size=15).districts == ("All",)
    both = Domain.from_outline(
        path, layer="country", districts=path, districts_layer="districts", size=15
    )
    assert both.region_areas == areas


def test_geopandas_objects(areas):
    geopandas = pytest.importorskip("geopandas")
    frame = geopandas.GeoDataFrame({"nom": NAMES}, geometry=SHAPES, crs=4326)
    for source in (frame, frame.set_index("nom").geometry):
        assert Domain.from_outline(source, size=15).region_areas == areas


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_geojson_in_other_encodings(two_districts, encoding, areas):
    two_districts.write_text(two_districts.read_text(encoding="utf-8"), encoding=encoding)
    assert Domain.from_outline(two_districts, size=15).region_areas == areas


def test_the_attribute_that_names_districts(two_districts):
    assert Domain.from_outline(two_districts, size=30, name="CODE").districts == ("01", "02")
    assert Domain.from_outline(two_districts, size=30, name=False).districts == ()
    with pytest.raises(InputError, match="Did you mean 'name'"):
        Domain.from_outline(two_districts, name="nam")


def test_districts_of_a_second_file_are_cut_to_the_outline(geojson, tmp_path, geodesic_area):
    outline = geojson((shapely.box(2.5, 45, 4.5, 46), {}))
    districts = saved(tmp_path / "districts.shp", crs="EPSG:2154")
    with pytest.warns(FemepiWarning, match=r"cut off .* km² of districts.* km² lie in no district"):
        domain = Domain.from_outline(outline, districts=districts, size=10)
    strip = geodesic_area(shapely.box(0, 45, 1, 46))
    assert domain.area == pytest.approx(2 * strip, rel=1e-3)
    assert domain.region_areas == pytest.approx({NAMES[0]: strip / 2, NAMES[1]: strip}, rel=1e-3)


@pytest.mark.parametrize("reverse", [False, True])
def test_islands_and_holes_in_either_ring_order(reverse, assert_valid):
    land = shapely.box(0, 0, 60, 60) - shapely.box(10, 10, 50, 50) | shapely.box(20, 20, 40, 40)
    domain = Domain.from_outline(land.reverse() if reverse else land, size=4)
    assert_valid(domain)
    assert domain.area == pytest.approx(2400, rel=1e-12)
    assert described(domain)["pieces"] == 2


@pytest.mark.parametrize(
    "shape",
    [
        shapely.box(179, -18, 180, -16) | shapely.box(-180, -18, -179, -16),
        shapely.box(179, -18, 181, -16),
        shapely.Polygon([(179, -18), (-179, -18), (-179, -16), (179, -16)]),
    ],
    ids=["cut", "beyond 180", "jumping"],
)
def test_the_antimeridian_is_no_seam(geojson, shape, geodesic_area):
    domain = Domain.from_outline(geojson((shape, {})), size=20)
    assert domain.area == pytest.approx(geodesic_area(shapely.box(0, -18, 2, -16)), rel=1e-4)
    assert described(domain)["pieces"] == 1


def test_land_round_a_pole(geojson, geodesic_area):
    coast = [(lon, -75) for lon in range(-180, 181, 2)]
    path = geojson((shapely.Polygon([*coast, (180, -90), (-180, -90)]), {}))
    expected = 4 * geodesic_area(shapely.box(0, -90, 90, -75))
    with pytest.warns(FemepiWarning, match="a change of 0 km²"):  # the cut that runs to the pole
        assert Domain.from_outline(path, size=200).area == pytest.approx(expected, rel=1e-3)


def test_a_coast_is_simplified_and_keeps_its_area():
    angles = np.linspace(0, 2 * np.pi, 20_000, endpoint=False)
    radii = 50 + 5 * np.sin(9 * angles) + 0.1 * np.sin(2000 * angles)
    land = shapely.Polygon(np.column_stack([radii * np.cos(angles), radii * np.sin(angles)]))
    summary = described(Domain.from_outline(land, size=5))
    assert summary["nodes"] < 600
    assert summary["area"] == pytest.approx(land.area, rel=1e-5)
    assert summary["quality"]["smallest_angle"] > 20


WEST = shapely.box(0, 0, 50, 100)


@pytest.mark.parametrize(
    ("source", "report", "area"),
    [
        (shapely.Polygon([(0, 0), (40, 40), (40, 0), (0, 40)]), "repaired invalid rings", 800),
        ({"a": WEST, "b": shapely.box(49, 0, 100, 100)}, "100 km² of overlaps", 1e4),
        ({"a": WEST, "b": shapely.box(50.02, 0, 100, 100)}, "closed .* km² of gaps", 1e4),
        (WEST | shapely.box(70, 0, 71, 1), r"dropped 1 small island \(1 km²\)", 5000),
        (WEST - shapely.box(7, 7, 8, 8), r"filled 1 small hole \(1 km²\)", 5000),
        ([WEST, shapely.LineString([(0, 0), (9, 9)])], "left out 1 of 2 features", 5000),
    ],
)
def test_repairs_are_reported(source, report, area, assert_valid):
    with pytest.warns(FemepiWarning, match=report):
        domain = Domain.from_outline(source, size=5)
    assert_valid(domain)
    assert domain.area == pytest.approx(area, rel=3e-4)
    assert described(domain)["pieces"] == 1


def test_a_tiny_district_is_never_dropped():
    town = shapely.box(20, 20, 20.3, 20.3)
    domain = Domain.from_outline({"land": WEST - town, "town": town}, size=25)
    assert domain.region_areas["town"] == pytest.approx(0.09, rel=1e-6)


def test_regions_in_degrees(two_districts, geodesic_area):
    regions = {"south": {"box": [2, 44, 4, 45.5], "lonlat": True}}
    domain = Domain.from_outline(two_districts, size=10, regions=regions)
    expected = geodesic_area(shapely.box(2, 45, 4, 45.5))
    assert domain.region_areas["south"] == pytest.approx(expected, rel=1e-3)


def polygon(*ring):
    return json.dumps({"type": "Polygon", "coordinates": [ring]})


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.geojson", "", "no polygon here"),
        ("a.geojson", '{"type": "Polygon", ', "not valid JSON at line 1"),
        ("a.geojson", "[" * 100_000, "nests too deeply"),
        ("a.geojson", '{"type": "Point", "coordinates": [1, 2]}', "no polygon here"),
        ("a.json", '{"type": "Topology"}', "TopoJSON"),
        ("a.geojson", polygon([0, 0], [1, "x"], [1, 1]), "pairs of finite numbers"),
        ("a.geojson", polygon([30, 110], [31, 110], [31, 111]), "seem to be swapped"),
        ("a.geojson", polygon([5e5, 4e6], [6e5, 4e6], [6e5, 5e6]), "Set crs"),
        ("a.shp", "<VRT/>", "not that of a .shp"),
        ("a.zip", "text", "not a readable zip"),
        ("a.dbf", "text", "Name the .shp file"),
        ("a.gml", "<gml/>", "not a known kind of outline"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files_are_named(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        Domain.from_outline(tmp_path / name)
