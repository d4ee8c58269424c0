import copy
import math

import numpy as np
import pytest
import shapely

from femepi import Domain, InputError
from femepi._geometry.meshes import triangles
from femepi._geometry.meshes.storage import from_arrays, to_arrays

REGIONS = {
    "box": {"box": [2, 2, 6, 5]},
    "disc": {"disc": [6, 5, 2]},
    "wedge": {"polygon": [[10, 1], [15, 1], [15, 7]]},
    "overhang": shapely.box(18, -5, 30, 3),
    "both": {"union": ["box", "wedge"]},
}


@pytest.fixture(scope="module")
def domain():
    return Domain.rectangle(20, 10, size=0.7, regions=REGIONS, population=5000)


def test_regions_have_their_exact_areas(domain, assert_valid):
    assert_valid(domain)
    assert domain.area == pytest.approx(200, rel=1e-13)
    expected = {"box": 12, "disc": 4 * math.pi, "wedge": 15, "overhang": 6, "both": 27}
    assert domain.region_areas == pytest.approx(expected, rel=1e-10)


def test_edges_have_the_target_length(domain):
    assert np.median(triangles.side_lengths(domain.points, domain.cells)) == pytest.approx(
        0.7, rel=0.05
    )


def test_sites_are_sorted_and_split_the_mass_by_region(domain):
    sites = domain.sites
    assert (np.diff(sites.node * sites.zones + sites.zone) > 0).all()
    for name, area in domain.region_areas.items():
        assert sites.weight[sites.membership[name][sites.zone]].sum() == pytest.approx(area)


def test_regions_are_skfem_subdomains(domain):
    assert np.array_equal(domain.mesh.subdomains["disc"], domain.regions["disc"])
    assert np.array_equal(domain.mesh.t.T, domain.cells)


@pytest.mark.parametrize("hair", [1e-12, 1e-9, 1e-6, 1e-4])
def test_borders_a_hair_apart_leave_no_flat_cells(hair, assert_valid):
    regions = {"a": {"box": [hair, 1, 5, 4]}, "b": {"box": [5 + hair, 1, 8, 4]}}
    domain = Domain.rectangle(10, 5, size=1, regions=regions)
    assert_valid(domain)
    assert triangles.smallest_angles(domain.points, domain.cells).min() > 1
    assert domain.region_areas == pytest.approx({"a": 15, "b": 9}, abs=4 * hair)


def test_a_region_much_smaller_than_a_cell_is_kept():
    domain = Domain.rectangle(100, 100, size=20, regions={"seed": {"disc": [33, 47, 0.01]}})
    assert domain.region_areas["seed"] == pytest.approx(math.pi * 1e-4, rel=1e-6)


def test_interpolation_is_exact_for_a_linear_field(domain):
    points = np.random.default_rng(0).uniform((0, 0), (20, 10), (200, 2))
    values = domain.interpolation(points) @ (domain.points @ (2, -3))
    assert values == pytest.approx(points @ (2, -3), abs=1e-12)
    with pytest.raises(InputError, match="outside the domain"):
        domain.interpolation([21, 5])


@pytest.mark.parametrize("cells", [None, [0, 17, 300]])
def test_refinement_keeps_regions_and_people(domain, cells, assert_valid, people_in):
    fine, prolongation = domain.refined(cells)
    assert_valid(fine)
    assert len(fine.cells) > len(domain.cells)
    assert prolongation @ domain.points == pytest.approx(fine.points)
    assert fine.region_areas == pytest.approx(domain.region_areas, rel=1e-12)
    assert people_in(fine) == pytest.approx(people_in(domain), rel=1e-12)


def test_a_function_grades_the_mesh(assert_valid):
    domain = Domain.rectangle(20, 10, size=2, grading=lambda x, y: 0.2 + 0.1 * x)
    assert_valid(domain)
    x = triangles.centroids(domain.points, domain.cells)[:, 0]
    ratio = triangles.side_lengths(domain.points, domain.cells).mean(axis=1) / (0.2 + 0.1 * x)
    assert 0.5 < ratio.min() < ratio.max() < 1.5
    # Copying uses the same protocol as sending to a worker.
    assert np.array_equal(copy.deepcopy(domain).points, domain.points)


def test_remeshing_scales_the_smallest_size_too():
    domain = Domain.rectangle(8, 8, size=2, min_size=1.5, grading=lambda x, y: 0.1)
    fine = domain.remeshed(1)
    assert np.median(triangles.side_lengths(fine.points, fine.cells)) == pytest.approx(1, rel=0.1)


def test_a_domain_survives_storage(domain):
    again = from_arrays(*to_arrays(domain))
    assert again.region_areas == domain.region_areas
    assert np.array_equal(again.population, domain.population)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 0}, "size must be above zero"),
        ({"size": "2"}, "size must be a finite number"),
        ({"size": 1e-7}, "GB of memory.*Raise size"),
        ({"regions": {"far": {"box": [50, 50, 60, 60]}}}, "'far' is empty"),
        ({"regions": {"a": {"box": [5, 5, 1, 1]}}}, "x0 < x1"),
        ({"regions": {"a": {"bx": [1, 1, 2, 2]}}}, "Did you mean 'box'"),
        ({"regions": {"a": {"union": ["b"]}, "b": {"union": ["a"]}}}, "cannot contain itself"),
        ({"regions": {"a": {"polygon": [[0, 0], [2, 2], [2, 0], [0, 2]]}}}, "crosses itself"),
        ({"regions": {"a": {"disc": [1, 1, 1], "lonlat": True}}}, "not on a map"),
        ({"grading": "population"}, "needs a domain with a population"),
        ({"grading": lambda x, y: -x}, "positive edge length"),
        ({"min_size": 0.1}, "needs a graded mesh"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        Domain.rectangle(10, 10, **{"size": 2, **options})
