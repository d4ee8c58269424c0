"""Any polygon gives a valid mesh or a clear error."""

import re

import numpy as np
import pytest
import shapely
from hypothesis import example, given, settings
from hypothesis import strategies as st

from femepi import Domain, InputError
from femepi._base.errors import collected_warnings
from femepi._geometry.meshes import triangles

pytestmark = pytest.mark.filterwarnings("ignore::femepi.FemepiWarning", "error::RuntimeWarning")

# A coarse grid gives touching and collinear edges, and the nudges give near misses.
nudges = st.sampled_from([0, 0, 1e-13, 1e-9, 1e-5, 0.01])
coordinates = st.floats(0, 100) | st.builds(lambda k, e: 20 * k + e, st.integers(0, 5), nudges)
rings = st.lists(st.tuples(coordinates, coordinates), min_size=4, max_size=12)
polygons = st.builds(shapely.Polygon, rings, st.lists(rings, max_size=2))
sizes = st.sampled_from([4, 15, 200])
ALL_BUT_COVERED = [
    [(0, 0), (0, 52), (75, 0)],
    [(0, 39), (0, 0), (80, 0), (60, 20)],
    [(0, 39), (0, 0), (80, 2), (60, 18)],
]


@settings(max_examples=120)
@given(shapes=st.lists(polygons, min_size=1, max_size=4), size=sizes)
@example(shapes=list(map(shapely.Polygon, ALL_BUT_COVERED)), size=4)
def test_any_rings(shapes, size, assert_valid):
    try:
        with collected_warnings() as said:
            domain = Domain.from_outline({f"d{k}": s for k, s in enumerate(shapes)}, size=size)
    except InputError as error:
        assert "no area" in str(error) or "too thin" in str(error)
    else:
        assert_valid(domain)
        rest = sum(map(float, re.findall(r"(\S+) km² lie in no district", " ".join(said))))
        assert sum(domain.region_areas.values()) + rest == pytest.approx(
            domain.area, rel=1e-6, abs=rest / 200
        )


@given(radii=st.lists(st.floats(20, 50), min_size=5, max_size=40), size=st.floats(2, 6))
def test_a_simple_polygon_keeps_its_area(radii, size, assert_valid):
    turns = np.exp(2j * np.pi * np.arange(len(radii)) / len(radii)) * radii
    land = shapely.Polygon(np.column_stack([turns.real, turns.imag]))
    domain = Domain.from_outline(land, size=size)
    assert_valid(domain)
    assert domain.area == pytest.approx(land.area, rel=0.005)


@given(seed=st.integers(0, 10**6), count=st.integers(2, 15), noise=nudges, size=sizes)
def test_badly_digitised_districts_all_survive_and_touch(seed, count, noise, size, assert_valid):
    random = np.random.default_rng(seed)
    towns = shapely.multipoints(random.uniform(0, 100, (count, 2)))
    cells = shapely.get_parts(
        shapely.voronoi_polygons(towns, extend_to=shapely.box(0, 0, 100, 100))
    )
    drawn = {}
    for k, cell in enumerate(shapely.intersection(cells, shapely.box(0, 0, 100, 100))):
        ring = shapely.get_coordinates(shapely.segmentize(cell, random.uniform(5, 20)))[:-1]
        drawn[f"d{k}"] = shapely.Polygon(ring + noise * random.normal(size=ring.shape))
    domain = Domain.from_outline(drawn, size=size)
    assert_valid(domain)
    assert domain.districts == tuple(drawn)
    # By Euler's formula, this says one piece and no holes.
    assert len(domain.points) - len(triangles.edges_of(domain.cells)[0]) + len(domain.cells) == 1


@given(corners=st.lists(st.tuples(coordinates, coordinates), min_size=1, max_size=4), size=sizes)
def test_overlapping_regions_keep_their_areas(corners, size, assert_valid):
    boxes = {f"r{k}": shapely.box(x, y, x + 40, y + 20) for k, (x, y) in enumerate(corners)}
    domain = Domain.rectangle(120, 120, size=size, regions=boxes)
    assert_valid(domain)
    expected = {name: (box & shapely.box(0, 0, 120, 120)).area for name, box in boxes.items()}
    assert domain.region_areas == pytest.approx(expected, rel=1e-3)
