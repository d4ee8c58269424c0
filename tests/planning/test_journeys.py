"""Tables of journeys whose regions go by codes, by other names or under other headers."""

import warnings

import numpy as np
import pytest
import shapely

import femepi as fe
from femepi._geometry.maps.places import Place
from femepi._geometry.meshes.matching import Matcher
from femepi._simulation.movement.journeys import read_journeys

pytestmark = pytest.mark.filterwarnings("error::femepi.FemepiWarning")

PLACES = tuple(
    Place(name, {"town": town}) for name, town in (("11", "Aa"), ("11", "Bb"), ("12", "NA"))
)


@pytest.fixture
def journeys(tmp_path):
    def read(text, **options):
        (tmp_path / "od.csv").write_text(text, encoding="utf-8")
        matcher = Matcher(("11", "12"), PLACES, {"West": "11", "East": "12"})
        found = read_journeys({"table": "od.csv", **options}, matcher, tmp_path)[1]
        return [found[0, 1], found[1, 0]]

    return read


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ('"","11","12"\n"11",0,500\n"12",400,0', {}),
        ('"11","12"\n"11",0,500\n"12",400,0', {}),
        ("code,11.0,12.0\n011,,500\n012,400,", {}),
        ("home,work,commuters\nWest,East,500\nEast,West,400", {}),
        ("year,dest_code,orig_code,n\n2020,12,11,500\n2020,11,12,400", {}),
        ("a,b,c,d\n11,12,1,500\n12,11,1,400", {"origin": "a", "destination": "b", "column": "d"}),
        ("from,to,people\nAa,NA,200\nBb,NA,300\nAa,Bb,9\nNA,Aa,400", {"key": "town"}),
        (",Aa,Bb,NA\nAa,,9,200\nBb,9,,300\nNA,400,,", {}),
        ("Details,Values\n,West,East\nWest,0,500\nEast,400,0", {}),
    ],
)
def test_one_flow_in_many_shapes(journeys, text, options):
    assert journeys(text, **options) == [500, 400]


def test_journeys_to_places_off_the_map_are_counted(journeys):
    with pytest.warns(fe.FemepiWarning, match=r"2 pairs, with 70 journeys.*'Abroad'"):
        found = journeys("from,to,n\n11,12,500\n12,11,400\n11,Abroad,30\nAbroad,12,40")
    assert found == [500, 400]


def test_a_name_that_starts_with_an_apostrophe_is_unescaped_once(tmp_path):
    table = {"origin": ["''=a"], "destination": ["'=a"], "journeys": [5]}
    regions, found = read_journeys({"table": table}, Matcher(("'=a", "=a")), tmp_path)
    assert regions == ("'=a", "=a") and found[0, 1] == 5


def test_italys_commuters_by_province_on_a_map_of_regions(shared):
    warnings.simplefilter("ignore", fe.FemepiWarning)
    folder = shared / "data/italy"
    domain = fe.Domain.from_outline(
        folder / "limits_IT_provinces.topo.json", name="reg_name", size=40
    )
    spec = {"table": "commuters.csv", "key": "prov_istat_code_num"}
    found = np.nan_to_num(read_journeys(spec, Matcher.of(domain), folder)[1])
    assert (found.sum(), found.sum() - found.trace()) == (2_249_907, 360_022)


def test_a_saved_result_still_knows_its_maps_codes_and_aliases(tmp_path):
    features = [
        {
            "type": "Feature",
            "properties": {"name": name, "town": town},
            "geometry": shapely.box(k / 9, 0, (k + 1) / 9, 0.1).__geo_interface__,
        }
        for k, (name, town) in enumerate([("West", "Aa"), ("West", "Bb"), ("East", "Cc")])
    ]
    outline = {"type": "FeatureCollection", "features": features}
    domain = fe.Domain.from_outline(outline, name="name", size=6, aliases={"Levant": "East"})
    table = {"home": ["Aa", "Bb"], "work": ["Cc", "Levant"], "n": [2, 3]}
    model = fe.Model(["A -> B: rate*A"], parameters={"rate": 0})
    travel = {"table": table, "key": "town"}
    result = fe.Study(model, domain, initial={"A": 5}, end=1, travel=travel).baseline()
    result.save(tmp_path)
    study = fe.Result.load(tmp_path).study
    assert study.domain.region("levant") == "East"
    for spec in (travel, study.travel):
        assert read_journeys(spec, Matcher.of(study.domain), tmp_path)[1][0, 1] == 5
