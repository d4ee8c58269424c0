"""Tables of people in the shapes that statistical offices publish."""

import re
import warnings

import numpy as np
import openpyxl
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from femepi import Domain, FemepiWarning, InputError, show_progress
from femepi._files.tables import read_table
from femepi._geometry.maps.places import Place
from femepi._geometry.meshes.matching import Matcher
from femepi._geometry.meshes.storage import from_arrays, to_arrays

pytestmark = pytest.mark.filterwarnings("error::femepi.FemepiWarning")

TWO = [
    {"name": "West", "pcode": "XX01", "code": "07", "OBJECTID": 1},
    {"name": "East", "pcode": "XX02", "code": "11", "OBJECTID": 2},
]


@pytest.fixture
def strip(geojson):
    """A map with a square for each set of attributes."""
    return lambda rows: geojson(
        *((shapely.box(k / 2, 45, (k + 1) / 2, 45.5), row) for k, row in enumerate(rows))
    )


@pytest.fixture
def census(strip, tmp_path, people_in):
    """The people in each district, and the warnings."""

    def read(content, features=TWO, encoding="utf-8", domain=None, **options):
        path = tmp_path / "census.csv"
        if isinstance(content, str):
            path.write_text(content, encoding=encoding)
        else:
            content.save(path := tmp_path / "census.xlsx")
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            spec = {"table": path, **options}
            built = Domain.from_outline(strip(features), size=15, population=spec, **domain or {})
        totals = [round(count, 3) for count in people_in(built).values()]
        return totals, " ".join(str(one.message) for one in caught)

    return read


def rows(header, *lines):
    return "\n".join([header, *lines]) + "\n"


YEARS = rows(
    "region,year,population", "West,2019,900", "East,2019,2900", "West,2020,1000", "East,2020,3000"
)
WORLD_BANK = rows(
    '"Data Source","World Development Indicators",\n\n"Last Updated Date","2024-06-28",\n',
    '"Country Name","Country Code","Indicator Name","Indicator Code","2019","2020","2021",',
    *(
        f'"{name}","{name[:3]}","Population, total","SP.POP.TOTL","{n - 9}","{n}","",'
        for name, n in (("West", 1000), ("World", 9000), ("East", 3000))
    ),
)
EUROSTAT = rows(
    "freq,unit,sex,geo\\TIME_PERIOD\t2019 \t2020 ",
    *(
        f"A,NR,{sex},{geo}\t: \t{n * share // 10} {flag}"
        for sex, share in (("F", 6), ("M", 4), ("T", 10))
        for geo, n, flag in (("XX", 4000, ""), ("XX01", 1000, "ep"), ("XX02", 3000, ""))
    ),
)
UNITED_NATIONS = rows(
    "LocID,Location,VarID,Variant,Time,PopMale,PopFemale,PopTotal,PopDensity",
    *(
        f"{k},{name},{v},{variant},2020,{n / 2},{n / 2},{n:.3f},1.25"
        for k, name, n in ((4, "West", 1), (8, "East", 3))
        for v, variant in ((2, "Medium"), (3, "High"))
    ),
)
COUNTIES = rows(
    "SUMLEV,REGION,STATE,COUNTY,STNAME,CTYNAME,POPESTIMATE2020,NPOPCHG2020",
    "040,1,07,000,West,West,1000,7",
    "050,1,07,001,West,Lake County,350,11",
    "050,1,07,003,West,Hill County,650,-4",
    "040,2,11,000,East,East,3000,11",
    "050,2,11,001,East,Lake County,1100,7",
    "050,2,11,003,East,Bay County,1900,4",
)


def crossed(column, **shares):
    both = (("West", 10), ("East", 30))
    lines = (f"{name},{label},{n * share}" for name, n in both for label, share in shares.items())
    return rows(f"region,{column},population", *lines)


@pytest.mark.parametrize(
    ("text", "options", "warning"),
    [
        ("pcode,population\nXX01,1000\nXX02,3000", {}, ""),
        ("code,population\n11.0,3000\n7.0,1000", {}, ""),
        ("zone,population\n11,3000\n7,1000", {}, "as the map's 'code'.*set region or key"),
        ("zone,population\n11,3000\n7,1000", {"key": "CODE"}, ""),
        ("id,name,population\n1,East,3000\n2,West,1000", {}, ""),
        ("region,population\n#adm1+name,#population\nWest,1000\nEast,3000", {}, ""),
        ("region,population\nWest,1000\nSouth,500\nEast,3000", {}, "1 of 3 rows .*'South'"),
        ("region,residents,population density\nWest,1000,100\nEast,3000,300", {}, ""),
        ("rank,region,2020,area km2,Population (%)\n2,West,1000,9,25\n1,East,3000,9,75", {}, ""),
        ("region,Pop male,Pop female,Total\nWest,400,600,1000\nEast,1400,1600,3000", {}, "Total"),
        ("region,m,f\nWest,400,600\nEast,1400,1600", {"column": ["m", "f"]}, ""),
        ("Region,Population (thousands)\nWest,1.000\nEast,3.000", {}, "multiplied by 1,000"),
        ("Region,Pop ('000)\nWest,1\nEast,3", {}, "multiplied by 1,000"),
        ("Region,pop_millions\nWest,0.001\nEast,0.003", {}, "multiplied by 1,000,000"),
        ("Population, en milliers\n\nregion;2020\nWest;1,0\nEast;3,0", {}, "multiplied by 1,000"),
        ("region,population\n,(thousands)\nWest,1\nEast,3", {}, "multiplied by 1,000"),
        ("geo,unit,OBS_VALUE\nXX01,THS,1\nXX02,THS,3", {}, "multiplied by 1,000"),
        ("region,Population (thousands)\nWest,1000\nEast,3000", {"scale": 1}, ""),
        ("region,age,population\nWest,0-39,600\n,40+,400\nEast,0-39,2000\n,40+,1000", {}, "above"),
        ("region,population\nWest,1000\nEast,1200\nEast,1800", {}, "repeat a place were added"),
        ("region,population\nWest,1000\nEast,1500\nEast,1500", {"add": True}, ""),
        ("region,town,pop\nWest,A,1000\nEast,B,1200\nEast,C,1800\nEast,D,", {}, "1 of 4 rows"),
        ("Census of 4 million people\nregion,pop\nWest,1000\nEast,3000", {}, ""),
        (crossed("group", young=20, adult=50, old=30), {}, ""),
        (YEARS, {"filter": {"year": 2020}}, ""),
        (crossed("sex", Male=45, Female=55), {}, ""),
        (crossed("sex", Male=45, Female=55, Total=100), {}, "2 rows.* totals"),
        (crossed("age", **{"0-14": 20, "15-64": 50, "65+": 30}), {}, ""),
        (crossed("age", **{"<5": 100, "5+": 900}), {"filter": {"age": "<5"}}, ""),
        (crossed("age", **{"1-4": 100, "14": 900}), {"filter": {"age": "1–4"}}, ""),
        (crossed("language", Lak=45, Dargwa=55), {}, "differ in 'language' were added"),
        (WORLD_BANK, {"column": "2020"}, "'World'"),
        (EUROSTAT, {"column": "2020"}, "'XX'.* totals"),
        (UNITED_NATIONS, {"filter": {"variant": "medium"}, "scale": 1000}, "PopTotal"),
        (COUNTIES, {}, "2 rows.* totals"),
        (
            "year,ADM0_PCODE,ADM1_PCODE,F_TL,M_TL,T_TL,T_00_04\n"
            "2024,XX,XX01,400,600,1000,90\n2024,XX,XX02,1400,1600,3000,280",
            {},
            "T_TL",
        ),
        (
            "Region,Population,,,Area\n,Male,Female,Total,\nWest,400,600,1000,5\nEast,1400,1600,3000,5",
            {},
            "'Population Total'",
        ),
        (
            ",2010,,2020,\nRegion,Urban,All,Urban,All\nWest,1,2,400,1000\nEast,1,2,1400,3000",
            {"column": "2020 all"},
            "",
        ),
    ],
)
def test_each_table_gives_the_same_people(census, text, options, warning):
    totals, said = census(text, **options)
    assert totals == [1000, 3000]
    assert re.search(warning, said) if warning else not said


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (YEARS, "column 'year'.*filter = "),
        (YEARS.replace("year", "round"), "column 'round'.*filter = "),
        (
            YEARS.replace("region,", "lon,lat,")
            .replace("West", "0.2,45.2")
            .replace("East", "0.7,45.2"),
            "column 'year'",
        ),
        (crossed("sex", Male=45, Total=100), "a total and other rows.*'sex'"),
        (crossed("sex", **{"0": 100, "1": 45, "2": 55}), "sums the rest.*'sex'"),
        (crossed("age", **{"0-14": 20, "15+": 80, "65+": 25}), "overlapping ages '15\\+', '65\\+'"),
        (crossed("wave", **{"1": 100, "2": 104}), "column 'wave'"),
        (crossed("type", Population=100, Households=30), "column 'type'"),
        ("name,lon,lat,year,pop\nA,0.2,45.2,2019,5\nA,0.21,45.2,2020,6", "column 'year'"),
        (crossed("indicator", People=100, Births=2), "column 'indicator'"),
        ("region,pop\nWest,1000\nEast,3000\nWest,1000\nEast,3000", "line 4 repeats line 2"),
        ("land,region,pop\nA,West,1000\nA,East,3000\nB,East,70\nB,South,5", '"land" = "A"'),
        ("West,1000\nEast,3000", "has no header"),
        ("region,density\nWest,100\nEast,300", "not clear which column"),
        ("region,males,females\nWest,400,600\nEast,1400,1600", "not clear which column"),
        (
            "region,Population,\n,2010,2020\nWest,1,2\nEast,3,4",
            "'Population 2010', 'Population 2020'",
        ),
        ("Area (thousand km2) and people\nregion,pop\nWest,1\nEast,3", "Set scale"),
        ("region,population\nWest Province,1000\nEast,3000", "Did you mean 'West'.*aliases"),
        ("region,population\nOuest,1000\nEast,3000", "no row for 'West'.*no 'Ouest'.*aliases"),
        ("region,population\nNorth,1\nSouth,3", "unknown region 'North'"),
        ("region,seat,population\nWest,East,1\nEast,West,3".replace("region", "a"), "Set region"),
        (WORLD_BANK, "Set column to one of '2019', '2020'"),
        (UNITED_NATIONS, "Set scale = 1000"),
    ],
)
def test_a_table_with_two_readings_is_refused(census, text, message):
    with pytest.raises(InputError, match=message):
        census(text)


def test_the_columns_used_are_named(census, capsys):
    with show_progress():
        census("pcode,residents\nXX01,1000\nXX02,3000")
    assert "from 'residents', and regions from 'pcode'" in capsys.readouterr().err


def test_a_rank_is_not_taken_for_a_code(census):
    text = "rank,region,population\n1,03,9000\n2,01,5000\n3,02,1000"
    assert census(text, [{"name": f"0{k}"} for k in (1, 2, 3)]) == ([5000, 1000, 9000], "")


def test_the_maps_names_settle_the_encoding(census):
    features = [{"name": "武汉市"}, {"name": "黄冈市"}]
    assert census("地区,人口\n武汉市,1000\n黄冈市,3000", features, "gbk")[0] == [1000, 3000]


def test_a_workbook_with_merged_cells_and_subtotals(census):
    book = openpyxl.Workbook()
    for row in (
        ["Table 1. Residents"],
        ["Region", "Commune", "Population", None, None],
        [None, None, "Male", "Female", "Both sexes"],
        ["West", "Aa", 100, 200, 300],
        [None, "Bb", 300, 400, 700],
        [None, "Subtotal", 400, 600, 1000],
        ["East", None, 1400, 1600, 3000],
        [None, "Cc", 1000, 1100, 2100],
        [None, "Dd", 400, 500, 900],
        ["Total", None, 1800, 2200, 4000],
    ):
        book.active.append(row)
    for cells in ("A1:E1", "A2:A3", "B2:B3", "C2:E2", "A4:A6", "A7:A9"):
        book.active.merge_cells(cells)
    totals, said = census(book)
    assert totals == [1000, 3000] and "2 rows, from line 6 on, are totals" in said


PROVINCES = [
    {"GID": gid, "state": state, "county": county, "fips": fips}
    for gid, state, county, fips in (
        ("X.1.11", "P", "Lake", "001"),
        ("X.1.2", "P", "Hill", "003"),
        ("X.11.1", "Q", "Lake", "001"),
    )
]


@pytest.mark.parametrize(
    "text",
    [
        "state,county,population\nQ,Lake,9000\nP,Lake,1000\nP,Hill,2000",
        "state,fips,population\nQ,1,9000\nP,1,1000\nP,3,2000",
        "gid,population\nx.11.1,9000\nx.1.11,1000\nx.1.2,2000",
    ],
)
def test_namesakes_are_told_apart_and_finer_places_added(census, text):
    assert census(text, PROVINCES, domain={"name": "GID"})[0] == [1000, 2000, 9000]
    assert census(text, PROVINCES, domain={"name": "state"})[0] == [3000, 9000]


def test_a_name_of_two_districts_is_refused(census):
    with pytest.raises(InputError, match="'Lake' could be any of the regions"):
        census("county,population\nLake,1\nHill,2", PROVINCES, domain={"name": "GID"})


def test_codes_of_two_attributes_need_a_key():
    places = tuple(Place(f"R{k // 3}", {"big": k // 3, "small": k}) for k in range(30))
    matcher = Matcher(tuple(f"R{k}" for k in range(10)), places)
    with pytest.raises(InputError, match=r"'big' or its 'small'. Set key"):
        matcher.labels(["3", "4", "5"])
    assert matcher.labels(["3", "4", "5"], key="small").regions == ["R1"] * 3
    assert matcher.labels([str(k) for k in range(30)]).key == "small"
    assert matcher.labels([str(k) for k in range(10)]).key == "big"


def test_aliases_add_up_and_are_saved(census, strip):
    aliases = {"North-West": "west", "South-West": "West"}
    text = "region,population\nnorth west,400\nSouth-West,600\nEast,3000"
    assert census(text, domain={"aliases": aliases}) == ([1000, 3000], "")
    assert census(text + "\nWest,1000", domain={"aliases": aliases})[0] == [1000, 3000]
    saved = from_arrays(*to_arrays(Domain.from_outline(strip(TWO), size=20, aliases=aliases)))
    assert Matcher.of(saved).labels(["xx02", "SOUTH WEST"]).regions == ["East", "West"]
    for wrong, message in (({"a": "Wst"}, "Did you mean 'West'"), ({"East": "West"}, "another")):
        with pytest.raises(InputError, match=message):
            saved.with_aliases(wrong)


@given(st.lists(st.integers(1, 99999), min_size=2, max_size=9, unique=True), st.data())
def test_codes_match_however_a_spreadsheet_left_them(codes, data):
    names = tuple(f"{code:05}" for code in codes)
    spelling = data.draw(st.sampled_from(["{}", "{}.0", "{:05}", "'{:05}"]))
    table = read_table({"no": range(len(codes)), "code": [spelling.format(c) for c in codes]})
    assert Matcher(names).rows(table).regions == list(names)


def test_features_without_a_name_keep_their_people(strip, people_in):
    features = [{"name": n, "pop": p} for n, p in (("West", 1000), ("East", 3000), (None, 500))]
    with pytest.warns(FemepiWarning, match="no district"):
        domain = Domain.from_outline(strip(features), size=15, population="pop")
    assert domain.sites.mass @ domain.population == pytest.approx(4500, rel=1e-12)
    assert people_in(domain) == pytest.approx({"West": 1000, "East": 3000}, rel=1e-9)


@pytest.mark.parametrize("count", [None, -99])
def test_a_feature_without_a_count_is_named_with_its_map(strip, count):
    path = strip([{"name": "West", "pop": 1000}, {"name": "East", "pop": count}])
    with pytest.raises(InputError, match=r"map\.geojson.*East"):
        Domain.from_outline(path, size=15, population="pop")


def test_a_national_table_of_points_leaves_the_neighbours_out(strip, people_in):
    lon, lat = np.mgrid[-0.95:2:0.1, 44.05:46.5:0.1].reshape(2, -1)
    with pytest.warns(FemepiWarning, match=r"700 people .* are outside"):
        table = {"lon": lon, "lat": lat, "people": np.ones(len(lon))}
        domain = Domain.from_outline(strip(TWO), size=12, population={"table": table})
    assert people_in(domain) == pytest.approx({"West": 25, "East": 25}, rel=1e-9)


def test_italys_municipalities_on_lombardys_provinces(shared, people_in):
    geopandas = pytest.importorskip("geopandas")
    warnings.simplefilter("ignore", FemepiWarning)
    folder = shared / "data/italy"
    provinces = geopandas.read_file(folder / "limits_IT_provinces.topo.json").set_crs(4326)
    domain = Domain.from_outline(
        provinces[provinces["reg_name"] == "Lombardia"],
        name="prov_name",
        size=5.5,
        population=folder / "comuni_2021.csv",
    )
    assert people_in(domain)["Lodi"] == pytest.approx(225_885, rel=1e-9)
    assert domain.sites.mass @ domain.population == pytest.approx(9_956_571, rel=1e-3)
