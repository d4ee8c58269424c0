"""Maps as people really have them."""

import json
import shutil
import struct
import zipfile
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import shapely
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st

from femepi import Domain, FemepiWarning, InputError
from femepi._command.mesh import mesh
from femepi._geometry.maps.antimeridian import in_degrees
from femepi._geometry.maps.features import read_features
from femepi._geometry.maps.projection import Projection

pytestmark = pytest.mark.filterwarnings("error::femepi.FemepiWarning")

CASES = Path(__file__).parent / "cases"
WEST, EAST = shapely.box(7, 45, 7.5, 45.5), shapely.box(7.5, 45, 8, 45.5)
BOTH = pytest.approx({"West": 2181, "East": 2181}, rel=1e-3)


def areas(source, **options):
    return Domain.from_outline(source, size=15, **options).region_areas


def saved(path, names=("West", "East"), **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    shapes, columns = shapely.to_wkb([WEST, EAST]), [np.array(names, object)]
    pyogrio.raw.write(
        path, shapes, columns, ["name"], geometry_type="Polygon", crs="EPSG:4326", **options
    )
    return path


def zipped(path, folder):
    with zipfile.ZipFile(path, "w") as archive:
        for part in folder.rglob("*"):
            archive.write(part, part.relative_to(folder))
    return path


def test_topojson_and_kml():
    assert areas(CASES / "topojson-kml/map.json") == pytest.approx({"West": 2181}, rel=1e-3)
    assert areas(CASES / "topojson-kml/map.kml") == BOTH


def topology(**changes):
    """Two quantised squares that share an arc, their outline, and a point."""
    districts = [
        {"type": "Polygon", "arcs": [[0, 1]], "id": "01", "properties": {"name": "West"}},
        {
            "type": "GeometryCollection",
            "geometries": [{"type": "MultiPolygon", "arcs": [[[2, -1]]]}],
            "id": "02",
            "properties": {"name": "East"},
        },
    ]
    return {
        "type": "Topology",
        "transform": {"scale": [0.1, 0.05], "translate": [7, 45]},
        "arcs": [
            [[5, 0], [0, 10]],
            [[5, 10], [-5, 0], [0, -10], [5, 0]],
            [[5, 0], [5, 0], [0, 10], [-5, 0]],
        ],
        "objects": {
            "districts": {"type": "GeometryCollection", "geometries": districts},
            "land": {"type": "Polygon", "arcs": [[1, 2]]},
            "capital": {"type": "Point", "coordinates": [1, 1]},
        },
    } | changes


def test_topojson_with_several_objects():
    with pytest.raises(InputError, match=r"one of \['districts', 'land'\]"):
        areas(topology())
    assert areas(topology(), layer="districts") == BOTH
    assert list(areas(topology(), layer="districts", name="id")) == ["01", "02"]
    assert read_features(topology(), "land").geometries[0].equals(WEST | EAST)


@pytest.mark.parametrize(
    ("arcs", "message"), [([[[5, 0], [0, 10]]], "no arc 1"), ([["x"]], "damaged"), (3, "damaged")]
)
def test_damaged_topojson(arcs, message):
    with pytest.raises(InputError, match=message):
        areas(topology(arcs=arcs), layer="districts")


def test_italian_provinces_join_into_regions(shared):
    with pytest.warns(FemepiWarning, match="small islands"):
        domain = Domain.from_outline(
            shared / "data/italy/limits_IT_provinces.topo.json", name="reg_name", size=40
        )
    assert len(domain.districts) == 20
    assert domain.region_areas["Lombardia"] == pytest.approx(23_864, rel=3e-3)


def ring(shape):
    places = "\n".join(f"{x}, {y},120" for x, y in shape.exterior.coords)
    return f"<LinearRing><coordinates>{places}</coordinates></LinearRing>"


def placemark(name, shape, inside="", holes=()):
    return (
        f"<Placemark><name>{name}</name>{inside}<MultiGeometry><Point/><Polygon><outerBoundaryIs>"
        f"{ring(shape)}</outerBoundaryIs><innerBoundaryIs>{''.join(map(ring, holes))}"
        "</innerBoundaryIs></Polygon></MultiGeometry></Placemark>"
    )


def kml(path, encoding="utf-8", **folders):
    body = "".join(f"<Folder><name>{name}</name>{text}</Folder>" for name, text in folders.items())
    head = (
        f'<?xml version="1.0" encoding="{encoding}"?><kml xmlns="http://earth.google.com/kml/2.1">'
    )
    path.write_text(f"{head}<Document>{body}</Document></kml>", encoding=encoding)
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "windows-1252"])
def test_kml_keeps_its_holes_and_data(tmp_path, encoding):
    data = (
        '<ExtendedData><Data name="pop"><value>12</value></Data><SchemaData>'
        '<SimpleData name="code">01</SimpleData></SchemaData></ExtendedData><description>'
        "<![CDATA[<table><tr><td>ZONE</td>\n<td>A &amp; B</td></tr></table>]]></description>"
    )
    holes = [shapely.box(7.1, 45.1, 7.2, 45.2), shapely.box(7.3, 45.3, 7.4, 45.4)]
    path = kml(tmp_path / "a.kml", encoding, North=placemark("Fès", WEST, data, holes))
    features = read_features(path, None)
    assert features.geometries[0].area == pytest.approx(0.23)
    expected = {"name": "Fès", "pop": "12", "code": "01", "ZONE": "A & B", "folder": "North"}
    assert features.attributes == [expected]


def test_kml_folders_are_one_map_unless_they_overlap(tmp_path):
    west, east = placemark("West", WEST), placemark("East", EAST)
    assert areas(kml(tmp_path / "a.kml", P=west, Q=east)) == BOTH
    path = kml(tmp_path / "a.kml", Country=placemark("All", WEST | EAST), Districts=west + east)
    with pytest.raises(InputError, match=r"Set layer to one of \['Country', 'Districts'\]"):
        areas(path)
    assert areas(path, layer="districts") == BOTH


def test_kmz_and_links(tmp_path):
    (tmp_path / "in/layers").mkdir(parents=True)
    other = kml(tmp_path / "other.kml", Other=placemark("Far", shapely.box(0, 0, 1, 1)))
    link = "<NetworkLink><Link><href>{}</href></Link></NetworkLink>".format
    path = kml(tmp_path / "in/doc.kml", Links=link("layers/a.kml") + link(other.as_uri()))
    shutil.copyfile(CASES / "topojson-kml/map.kml", tmp_path / "in/layers/a.kml")
    with pytest.raises(InputError, match="only links to a map elsewhere"):
        areas(path)
    path = kml(tmp_path / "in/doc.kml", Links=link("layers/a.kml") + link(other))
    assert areas(zipped(tmp_path / "a.kmz", tmp_path / "in")) == BOTH


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("7.5,45.5 7.0", "7.5,x 7.0", "'West': '7.5,x' is not longitude,latitude"),
        ("7.5,45.5 7.0", "7,5,45,5 7.0", "is not longitude,latitude"),
        ("</kml>", "", "not valid XML"),
        ("<kml", '<!DOCTYPE kml [<!ENTITY a "b">]><kml', "must not define entities"),
    ],
)
def test_damaged_kml(tmp_path, old, new, message):
    text = (CASES / "topojson-kml/map.kml").read_text(encoding="utf-8")
    (tmp_path / "a.kml").write_text(text.replace(old, new), encoding="utf-8")
    with pytest.raises(InputError, match=message):
        areas(tmp_path / "a.kml")


def test_a_country_among_its_districts():
    with pytest.warns(FemepiWarning, match="left out Country, which other features cover"):
        found = areas(CASES / "overlap-parent-and-children/map.geojson")
    assert found == pytest.approx({"West": 1745, "Middle": 2181, "East": 2617}, rel=1e-3)


@given(st.permutations(range(7)))
def test_three_levels_in_any_order(order):
    spans = [(0, 100.3), (0, 40), (40, 100), (0, 10), (10, 40), (40, 55), (55, 100)]
    shapes = {"CPQabcd"[k]: shapely.box(spans[k][0], 0, spans[k][1], 50) for k in order}
    with pytest.warns(FemepiWarning):
        domain = Domain.from_outline(shapes, size=25)
    expected = {"a": 500, "b": 1500, "c": 750, "d": 2265}  # with the rim that only C has
    assert domain.region_areas == pytest.approx(expected, rel=1e-3)


def test_a_town_drawn_over_its_province():
    shapes = {"town": shapely.box(10, 10, 20, 20), "land": shapely.box(0, 0, 50, 50)}
    with pytest.warns(FemepiWarning, match="gave 100 km²"):
        assert areas(shapes) == pytest.approx({"town": 100, "land": 2400})


NAMESAKES = CASES / "same-name-two-provinces/map.geojson"
THREE = ["Lake (P)", "Hill", "Lake (Q)"]


def test_namesakes_in_two_provinces():
    with pytest.warns(FemepiWarning, match="kept apart by 'NAME_1'"):
        assert list(areas(NAMESAKES)) == THREE
    with pytest.warns(FemepiWarning, match=r"set name to \['NAME_2', 'NAME_1'\]"):
        assert list(areas(NAMESAKES, name="NAME_2")) == ["Lake", "Hill"]
    assert list(areas(NAMESAKES, name="NAME_1")) == ["P", "Q"]
    options = ["--size", "15", "--json", "--name", "NAME_2", "--within", "NAME_1"]
    printed = CliRunner().invoke(mesh, [str(NAMESAKES), *options]).stdout
    assert list(json.loads(printed)["regions"]) == THREE


def test_namesakes_keep_their_own_people(people_in):
    with pytest.warns(FemepiWarning):
        domain = Domain.from_outline(NAMESAKES, size=15, population=NAMESAKES.parent / "census.csv")
    assert people_in(domain) == pytest.approx(dict(zip(THREE, (1000, 2000, 9000), strict=True)))


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"NAME_1": ["Ohio", "Ohio", "Utah"]}, ["Lake (Ohio)", "Hill", "Lake (Utah)"]),
        ({"STATEFP": ["39", "39", "49"]}, ["Lake (39)", "Hill", "Lake (49)"]),
        ({"shapeID": ["1B", "2B", "3B"]}, ["Lake (1B)", "Hill", "Lake (3B)"]),
        ({"OBJECTID": [1, 2, 3], "kind": ["main", "main", "islet"]}, ["Lake", "Hill"]),
    ],
)
def test_namesakes_and_pieces_of_one_district(geojson, columns, expected):
    columns = columns | {"NAME_2": ["Lake", "Hill", "Lake"]}
    rows = [{key: values[k] for key, values in columns.items()} for k in range(3)]
    path = geojson(*((shapely.box(k, 0, k + 1, 1), row) for k, row in enumerate(rows)))
    with pytest.warns(FemepiWarning, match="features with the same 'NAME_2'"):
        assert list(Domain.from_outline(path, size=60).districts) == expected


def test_a_geopackage_without_a_crs():
    path = CASES / "gpkg-srs-minus-one/map.gpkg"
    for source in (path, pytest.importorskip("geopandas").read_file(path)):
        with pytest.raises(InputError, match=r"no CRS\. Set crs, .* or units"):
            areas(source)
        assert sum(areas(source, units="km").values()) == pytest.approx(1800)


def test_a_shapefile_in_an_undeclared_code_page():
    path = CASES / "shp-codepage-no-cpg/map.shp"
    with pytest.warns(FemepiWarning, match='set encoding: "cp1256" for Arabic'):
        areas(path)
    assert list(areas(path, encoding="cp1256")) == ["فاس", "مكناس"]
    for encoding, message in (("utf-8", "not in utf-8"), ("arabian", "unknown encoding")):
        with pytest.raises(InputError, match=message):
            areas(path, encoding=encoding)


@pytest.mark.parametrize(
    ("page", "names"), [("cp1251", ["Тула", "Орёл"]), ("gbk", ["北京", "天津"])]
)
def test_a_declared_code_page_and_a_wrong_one(tmp_path, page, names):
    path = saved(tmp_path / "a.shp", names, encoding=page)
    assert list(areas(path)) == names
    path.with_suffix(".cpg").write_text("UTF-8")
    assert list(areas(path, encoding=page)) == names


def test_an_archive_with_a_map_for_each_year(tmp_path):
    saved(tmp_path / "in/2010/m.shp", ["Old", "Older"])
    saved(tmp_path / "in/2020/m.shp")
    path = zipped(tmp_path / "a.zip", tmp_path / "in")
    with pytest.raises(InputError, match=r"2 maps here.*'20[12]0/m', '20[12]0/m'"):
        areas(path)
    for layer in ("2020/m", "2020/m.shp", "2020", 2020):
        assert areas(path, layer=layer) == BOTH
    with pytest.raises(InputError, match="unknown layer 'm'"):
        areas(path, layer="m")


def test_an_archive_with_one_map_in_several_formats(tmp_path):
    for name in ("a.shp", "a.geojson", "a_simplified.gpkg"):
        saved(tmp_path / "in" / name, **({"layer": "adm"} if "gpkg" in name else {}))
    path = zipped(tmp_path / "a.zip", tmp_path / "in")
    assert areas(path, layer="a") == BOTH
    assert areas(path, layer="a_simplified") == BOTH


@pytest.mark.parametrize("suffix", [".shp", ".gpkg", ".fgb", ".zip"])
def test_punctuation_in_a_path(tmp_path, suffix):
    saved(tmp_path / "in" / f"a{suffix.replace('.zip', '.shp')}")
    if suffix == ".zip":
        zipped(tmp_path / "a.zip", tmp_path / "in").rename(tmp_path / "in/a.zip")
    folder = (tmp_path / "in").rename(tmp_path / "maps.zip! #1")
    for part in list(folder.iterdir()):
        part.rename(part.with_stem("new!;v=2"))
    assert areas(folder / f"new!;v=2{suffix}") == BOTH


@pytest.mark.parametrize("name", ["a.vrt", "a.shp", "a.gpkg", "a.fgb", "a.kml", "a.geojson"])
def test_a_map_cannot_point_to_another_file(tmp_path, name):
    source = f"<SrcDataSource>{saved(tmp_path / 'b.gpkg')}</SrcDataSource>"
    text = f'<OGRVRTDataSource><OGRVRTLayer name="b">{source}</OGRVRTLayer></OGRVRTDataSource>'
    (tmp_path / name).write_text(text)
    (tmp_path / "a.shx").write_bytes(struct.pack(">i", 9994))
    with pytest.raises(InputError, match=name):
        areas(tmp_path / name)


def test_gdal_paths_are_not_followed(tmp_path):
    saved(tmp_path / "in/a.shp")
    with pytest.raises(InputError, match="there is no file"):
        areas(f"/vsizip/{zipped(tmp_path / 'a.zip', tmp_path / 'in')}/a.shp")


DISC = shapely.Point(0, 0).buffer(300, quad_segs=90)


@pytest.mark.parametrize(
    ("centre", "shape", "parts"),
    [
        ((179.5, -17), DISC, 2),
        ((-179, 60), DISC - shapely.box(-99, -40, 30, 40).segmentize(5), 2),
        ((177, -17), shapely.box(400, 0, 500, 100).segmentize(5), 1),
        ((20, -89.5), DISC, 1),
        ((0, 90), DISC - shapely.Point(0, 0).buffer(100, quad_segs=90), 1),
    ],
    ids=["across", "with a hole", "wholly beyond", "round a pole", "ring round a pole"],
)
def test_shapes_are_cut_at_longitude_180(centre, shape, parts):
    projection = Projection(*centre)
    cut = in_degrees(shapely.MultiPolygon([shape]), projection)
    assert cut.is_valid
    assert len(cut.geoms) == parts
    assert all(part.exterior.is_ccw for part in cut.geoms)
    assert abs(shapely.get_coordinates(cut)[:, 0]).max() <= 180
    again = shapely.transform(cut.segmentize(0.1), projection.to_plane)
    assert again.area == pytest.approx(shape.area, rel=1e-3)
