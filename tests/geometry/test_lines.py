"""Named lines of a mesh, and the edges that a border's `where` stands for."""

from pathlib import Path

import meshio
import numpy as np
import pytest
import shapely
import skfem
from hypothesis import given
from hypothesis import strategies as st

from femepi import Domain, FemepiWarning, InputError
from femepi._geometry.meshes import triangles
from femepi._geometry.meshes.boundary import border_edges
from femepi._geometry.meshes.quality import described
from femepi._geometry.meshes.storage import from_arrays, to_arrays

pytestmark = pytest.mark.filterwarnings("error::femepi.FemepiWarning")

CASES = Path(__file__).parent / "cases"


def length(domain, where):
    return np.linalg.norm(np.diff(domain.points[border_edges(domain, where)], axis=1), axis=2).sum()


def named(kind=skfem.MeshTri):
    mesh = kind.init_tensor(np.linspace(0, 4, 5), np.linspace(0, 3, 4))
    tests = {"coast": lambda x: x[0] == 0, "dry": lambda x: x[1] * x[0] == 0}
    mesh = mesh.with_boundaries(tests).with_subdomains({"left": lambda x: x[0] < 1})
    return mesh.with_boundaries({"river": lambda x: x[0] == 2}, boundaries_only=False)


@pytest.fixture(scope="module")
def coastal():
    return Domain.from_mesh(named())


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad])
@pytest.mark.parametrize("suffix", [None, ".msh", ".vtk", ".xdmf"])
def test_boundaries_from_scikit_fem(tmp_path, kind, suffix):
    source = named(kind)
    if suffix:
        options = {"file_format": "gmsh22"} if suffix == ".msh" else {}
        source.save(source := tmp_path / f"a{suffix}", **options)
    domain = Domain.from_mesh(source)
    assert domain.region_areas == {"left": 3}
    assert described(domain)["lines"] == {"coast": 3, "dry": 7, "river": 0}
    assert not domain.points[border_edges(domain, "Coast"), 0].any()
    with pytest.raises(InputError, match="'river' lies inside the domain"):
        border_edges(domain, "river")


def test_lines_are_the_boundaries_of_the_mesh(coastal):
    assert np.array_equal(coastal.mesh.t.T, coastal.cells)
    basis = skfem.FacetBasis(coastal.mesh, skfem.ElementTriP1(), facets="dry")
    assert skfem.Functional(lambda w: w.x[0]).assemble(basis) == pytest.approx(8)
    assert list(coastal.mesh.boundaries) == ["coast", "dry"]


def test_gmsh_lines_go_by_name_and_by_number():
    domain = Domain.from_mesh(CASES / "gmsh-parametric-nodes/mesh.msh")
    assert length(domain, "edge") == length(domain, 3) == length(domain, ["3", "edge"]) > 0


# Node 1 is unused, and node 6 is node 3 again. Line 7 is the south side, and line 8 the east.
NODES = "9 9 0\n0 0 0\n2 0 0\n2 1 0\n0 1 0\n2 0 0\n"
CELLS, EDGES = "2 3 4 0\n2 4 5 0\n", "6 2 7\n3 4 8\n"


@pytest.mark.parametrize("name", ["a.msh", "a.mesh", "a.meshb"])
def test_numbered_edges_survive_cleaning(tmp_path, name):
    cells = CELLS.replace("2 3 4", "2 6 4") + "2 3 4 0\n"
    medit = f"MeshVersionFormatted 2\nDimension 2\nVertices\n6\n{NODES}Triangles\n3\n{cells}"
    (tmp_path / "a.mesh").write_text(f"{medit}Edges\n2\n{EDGES}End\n")
    (tmp_path / "a.msh").write_text(f"6 3 2\n{NODES}{cells}{EDGES}")
    meshio.read(tmp_path / "a.mesh").write(tmp_path / "a.meshb")
    with pytest.warns(FemepiWarning, match="merged 1 duplicate"):
        domain = Domain.from_mesh(tmp_path / name)
    assert domain.points[border_edges(domain, 7)].tolist() == [[[0, 0], [2, 0]]]
    assert domain.points[border_edges(domain, "8")].tolist() == [[[2, 0], [2, 1]]]


@given(st.lists(st.lists(st.integers(0, 23), max_size=6), max_size=3))
def test_lines_survive_refinement(coastal, rounds):
    domain = coastal
    for cells in [*rounds, None]:
        domain = domain.refined(cells)[0]
    sides = border_edges(domain, ["west", "south"])
    assert sorted(domain.lines["dry"].edges.tolist()) == sorted(sides.tolist())


def test_lines_survive_saving(tmp_path, coastal):
    coastal.write(tmp_path / "a.msh")
    assert sum(map(len, meshio.read(tmp_path / "a.msh").cell_sets["dry"])) == 7
    stored = from_arrays(*to_arrays(coastal))
    for again in (Domain.from_mesh(tmp_path / "a.msh"), stored):
        assert again.region_areas == {"left": 3}
        assert np.array_equal(border_edges(again, "dry"), border_edges(coastal, "dry"))


def test_sides_regions_and_lists():
    regions = {"corner": {"box": [0, 0, 10, 5]}, "town": {"disc": [20, 10, 3]}}
    domain = Domain.rectangle(40, 20, size=3, regions=regions, aliases={"nook": "corner"})
    expected = {None: 120, "west": 20, "North": 40, "nook": 15, ("corner", "south", "east"): 65}
    assert {where: length(domain, where) for where in expected} == pytest.approx(expected)
    assert (domain.points[border_edges(domain, "east"), 0] == 40).all()
    start, end = domain.points[border_edges(domain, None).T]
    assert triangles.cross(start, end).sum() / 2 == pytest.approx(800)
    for where, message in [
        ("town", "lies inside the domain"),
        ("wets", "no side, region or line is called 'wets'. Did you mean 'west'"),
        ([], "empty list"),
        ([["west"]], "must be a name"),
    ]:
        with pytest.raises(InputError, match=message):
            border_edges(domain, where)


def test_a_region_that_is_named_like_a_side():
    regions = {"west": {"box": [0, 0, 10, 20]}, "East": {"box": [30, 0, 40, 20]}}
    domain = Domain.rectangle(40, 20, size=5, regions=regions)
    assert (length(domain, "East"), length(domain, "east")) == pytest.approx((40, 20))
    with pytest.warns(FemepiWarning, match="rename the region"):
        assert length(domain, "west") == pytest.approx(40)


def test_only_a_rectangle_has_sides():
    holed = Domain.from_outline(shapely.box(0, 0, 40, 20) - shapely.box(5, 5, 15, 15), size=5)
    assert (length(holed, "south"), length(holed, None)) == pytest.approx((40, 160))
    with pytest.raises(InputError, match="not a rectangle"):
        border_edges(Domain.from_outline(shapely.Point(0, 0).buffer(9), size=5), "west")
