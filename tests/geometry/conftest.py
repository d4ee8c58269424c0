import json

import numpy as np
import pyproj
import pytest
import shapely
from shapely.geometry import mapping

from femepi._geometry.meshes import triangles
from femepi._geometry.meshes.totals import region_weights


@pytest.fixture
def geojson(tmp_path):
    """Write (geometry, properties) pairs to a file."""

    def write(*features, name="map.geojson", **members):
        listed = [
            {"type": "Feature", "geometry": shape and mapping(shape), "properties": properties}
            for shape, properties in features
        ]
        content = {"type": "FeatureCollection", "features": listed, **members}
        (tmp_path / name).write_text(json.dumps(content, ensure_ascii=False), encoding="utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def two_districts(geojson):
    return geojson(
        (shapely.box(2, 45, 3, 46), {"name": "Côte Ouest", "code": "01", "pop": 1000}),
        (shapely.box(3, 45, 4, 46), {"name": "Est", "code": "02", "pop": 50_000}),
    )


@pytest.fixture(scope="session")
def geodesic_area():
    """In km², of a shape in degrees whose edges are straight in longitude and latitude."""

    def area(shape):
        dense = shapely.orient_polygons(shapely.segmentize(shape, 0.02))
        return pyproj.Geod(ellps="WGS84").geometry_area_perimeter(dense)[0] / 1e6

    return area


@pytest.fixture(scope="session")
def people_in():
    """The integral of a density, by default the population, over each region."""

    def totals(domain, density=None):
        density = domain.population if density is None else density
        sums = region_weights(domain.sites, domain.regions) @ density
        return dict(zip(domain.regions, sums, strict=True))

    return totals


@pytest.fixture(scope="session")
def assert_valid():
    """Check that cells tile the domain once, and that districts do not overlap."""

    def check(domain):
        points, cells = domain.points, domain.cells
        assert triangles.signed_areas(points, cells).min() > 0
        assert np.array_equal(np.unique(cells), np.arange(len(points)))
        assert len(np.unique(points, axis=0)) == len(points)
        directed = cells.astype(np.int64) << 32 | np.roll(cells, -1, axis=1)
        assert len(np.unique(directed)) == cells.size
        union = shapely.coverage_union_all(shapely.polygons(points[cells]))
        assert union.is_valid
        assert union.area == pytest.approx(domain.area, rel=1e-9)
        own = [cell for name in domain.districts for cell in domain.regions[name]]
        assert len(own) == len(set(own))

    return check
