import csv
from collections import Counter
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest

from femepi import Domain, InputError
from femepi._geometry.meshes import triangles
from femepi._geometry.people.counts import density_of


@pytest.fixture(scope="module")
def morocco():
    return Domain.morocco(size=15)


def census(year):
    text = (files("femepi") / "data" / "morocco" / "communes.csv").read_text(encoding="utf-8")
    totals = Counter()
    for row in csv.DictReader(text.splitlines()):
        totals[row["region"]] += int(row[f"population_{year}"])
    return totals


@pytest.mark.parametrize(("size", "year"), [(200, 2024), (40, 2014), (8, 2024)])
def test_every_region_holds_its_census(size, year, people_in):
    domain = Domain.morocco(size=size, census=year)
    assert census(year).total() == {2014: 33_848_242, 2024: 36_828_330}[year]
    assert people_in(domain) == pytest.approx(dict(census(year)), rel=1e-12)
    assert domain.population.min() > 0


def test_both_extents_have_their_area(morocco, assert_valid):
    north = Domain.morocco(size=15, extent="north")
    assert_valid(morocco)
    assert_valid(north)
    assert len(morocco.districts) == 12
    assert morocco.area == pytest.approx(682_240, rel=1e-4)
    assert north.area == pytest.approx(413_896, rel=1e-4)
    assert north.lonlat()[:, 1].min() > 27.5


def test_people_are_densest_in_casablanca(morocco):
    densest = morocco.points[morocco.population.argmax()]
    assert np.hypot(*(densest - morocco.locate("Casablanca"))) < 15


@pytest.mark.parametrize("spellings", [("Fes", "FÈS", "Fez"), ("Tangier", "tanger")])
def test_towns_are_found_however_they_are_spelt(morocco, spellings):
    assert len({morocco.locate(name) for name in spellings}) == 1


def test_an_outbreak_is_exact_and_near_its_town(morocco):
    density = density_of(morocco, {"people": 500, "town": "Agadir"}, Path())
    assert morocco.sites.mass @ density == pytest.approx(500, rel=1e-13)
    assert (density <= morocco.population).all()
    assert np.hypot(*(morocco.points[density > 0] - morocco.locate("Agadir")).T).max() < 30


def test_grading_puts_small_cells_where_people_are(people_in):
    domain = Domain.morocco(size=40, grading="population", min_size=5)
    sides = triangles.side_lengths(domain.points, domain.cells).mean(axis=1)
    density = domain.population[domain.cells].mean(axis=1)
    assert np.median(sides[density > 1000]) < 10
    assert np.median(sides[density < 2]) > 30
    assert people_in(domain) == pytest.approx(dict(census(2024)), rel=1e-12)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"people": 5, "town": "Casablanka"}, "Did you mean 'Casablanca'"),
        ({"people": 5, "lonlat": [33.6, -7.6]}, "swap the two numbers"),
        ({"people": 5, "region": "Orientale"}, "Did you mean 'Oriental'"),
        ({"people": -5, "town": "Rabat"}, "cannot be negative"),
        ({"people": 1e9, "town": "Rabat"}, "more than the 36,828,330"),
    ],
)
def test_bad_outbreaks_are_named(morocco, spec, message):
    with pytest.raises(InputError, match=message):
        density_of(morocco, spec, Path())
