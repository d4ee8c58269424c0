from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista
import shapely
import skfem

from femepi import Domain, FemepiWarning, InputError
from femepi._geometry.meshes.quality import described

pytestmark = pytest.mark.filterwarnings("error::femepi.FemepiWarning")

CASES = Path(__file__).parent / "cases"
# Two unit squares side by side: two triangles, one of them clockwise, and a quadrilateral.
POINTS = np.array([(0, 0, 0), (1, 0, 0), (2, 0, 0), (0, 1, 0), (1, 1, 0), (2, 1, 0)], float)
TRIANGLES, QUAD = [[0, 1, 4], [0, 3, 4]], [[1, 2, 5, 4]]


def gmsh(path, elements, *, points=POINTS, names=()):
    """A Gmsh 2.2 file. Each element is its type, its physical group and its nodes from 0."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$PhysicalNames", len(names), *names]
    lines += ["$EndPhysicalNames", "$Nodes", len(points)]
    lines += [f"{10 * k + 5} {x} {y} {z}" for k, (x, y, z) in enumerate(points)]
    lines += ["$EndNodes", "$Elements", len(elements)]
    for k, (kind, group, nodes) in enumerate(elements, 1):
        lines.append(f"{k} {kind} 2 {group} 1 " + " ".join(str(10 * n + 5) for n in nodes))
    (path / "a.msh").write_text("\n".join(map(str, [*lines, "$EndElements\n"])), encoding="utf-8")
    return path / "a.msh"


SQUARES = [(2, 1, TRIANGLES[0]), (2, 1, TRIANGLES[1]), (3, 2, QUAD[0])]


@pytest.mark.parametrize(
    ("name", "kind", "options"),
    [
        ("a.msh", "gmsh22", {"binary": False}),
        ("a.msh", "gmsh22", {"binary": True}),
        ("a.msh", "gmsh", {"binary": False}),
        ("a.msh", "gmsh", {"binary": True}),
        ("a.vtu", "vtu", {"binary": False}),
        ("a.vtu", "vtu", {"binary": True}),
        ("a.vtk", "vtk", {}),
        ("a.xdmf", "xdmf", {"data_format": "XML"}),
        ("a.xdmf", "xdmf", {"data_format": "HDF"}),
        ("a.mesh", "medit", {}),
        ("a.meshb", "medit", {}),
    ],
)
def test_each_format_keeps_mixed_cells_regions_and_fields(
    tmp_path, name, kind, options, assert_valid, capfd
):
    if options.get("data_format") == "HDF":
        pytest.importorskip("h5py")
    tags, fields = [[7, 7], [9]], {"beta": POINTS[:, 0] / 4}
    keys = {"gmsh": ["gmsh:physical", "gmsh:geometrical"], "medi": ["medit:ref"]}
    if kind == "gmsh":
        fields["gmsh:dim_tags"] = np.array([(2, 7), (2, 7), (2, 9)] * 2)
    mesh = meshio.Mesh(
        POINTS,
        [("triangle", TRIANGLES), ("quad", QUAD)],
        {} if kind == "medit" else fields,
        dict.fromkeys(keys.get(kind[:4], ["material"]), tags),
    )
    # meshio writes text with repr, which NumPy 2 would decorate.
    with np.printoptions(legacy="1.25"):
        meshio.write(tmp_path / name, mesh, kind, **options)
    capfd.readouterr()
    domain = Domain.from_mesh(tmp_path / name)
    assert capfd.readouterr() == ("", "")
    assert_valid(domain)
    assert domain.region_areas == {"7": 1, "9": 1}
    if kind != "medit":
        assert domain.point_data["beta"] == pytest.approx(domain.points[:, 0] / 4)


def test_an_xdmf_series_gives_its_first_step(tmp_path):
    with meshio.xdmf.TimeSeriesWriter(tmp_path / "a.xdmf", data_format="XML") as writer:
        writer.write_points_cells(POINTS, [("quad", np.array([[0, 1, 4, 3], *QUAD]))])
        for time in (1, 2):
            writer.write_data(time, point_data={"u": np.full(6, 3.0 * time)})
    assert Domain.from_mesh(tmp_path / "a.xdmf").point_data["u"].tolist() == [3] * 6


@pytest.mark.parametrize("keyword", ["Quadrilaterals", "QuadrilateralsQ2"])
def test_second_order_quadrilaterals_in_medit(tmp_path, keyword):
    nodes = "\n".join(f"{x} {y} 0" for y in range(3) for x in range(3))
    cells = f"{keyword}\n1\n1 3 9 7 2 6 8 4 5 12"
    text = f"MeshVersionFormatted 2\nDimension 2\nVertices\n9\n{nodes}\n{cells}\nEnd\n"
    (tmp_path / "a.mesh").write_text(text)
    assert Domain.from_mesh(tmp_path / "a.mesh").region_areas == {"12": 4}


def test_freefem(tmp_path):
    text = "4 2 1\n0 0 1\n2 0 1\n2 1 1\n0 1 1\n1 2 3 0\n1 3 4 5\n1 2 1\n"
    (tmp_path / "a.msh").write_text(text)
    assert Domain.from_mesh(tmp_path / "a.msh").region_areas == {"0": 1, "5": 1}


@pytest.mark.parametrize("first", [0, 1])
def test_triangle(tmp_path, first):
    a, b, c, d = range(first, first + 4)
    nodes = f"# made by hand\n4 2 1 1\n{a} 0 0 .5 1\n{b} 2 0 .5 1\n{c} 2 1 .5 1\n{d} 0 1 .5 1\n"
    (tmp_path / "a.1.node").write_text(nodes)
    (tmp_path / "a.1.ele").write_text(f"2 3 1\n{a} {a} {b} {c} 3\n{b} {a} {c} {d} 4\n")
    domain = Domain.from_mesh(tmp_path / "a.1.ele")
    assert domain.region_areas == {"3": 1, "4": 1}
    assert domain.point_data["attribute_1"].tolist() == [0.5] * 4


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad, skfem.MeshTri2, skfem.MeshQuad2])
def test_skfem_meshes(kind):
    mesh = kind().refined(2).with_subdomains({"left": lambda x: x[0] < 0.5})
    domain = Domain.from_mesh(mesh)
    assert len(domain.points) == 25
    assert domain.region_areas == {"left": 0.5}


def test_second_order_cells_and_unused_nodes(tmp_path):
    points = [(0, 0, 3), (2, 0, 3), (0, 2, 3), (1, 0, 3), (1, 1, 3), (0, 1, 3), (9, 9, 9)]
    domain = Domain.from_mesh(gmsh(tmp_path, [(9, 1, range(6))], points=points))
    assert (len(domain.points), domain.area) == (3, 2)


def test_duplicate_nodes_are_merged(tmp_path):
    points = np.vstack([POINTS, POINTS[[1, 4]] + (1e-14, 0, 0)])
    path = gmsh(tmp_path, [*SQUARES[:2], (3, 2, [6, 2, 5, 7])], points=points)
    with pytest.warns(FemepiWarning, match="merged 2 duplicate nodes"):
        assert described(Domain.from_mesh(path))["pieces"] == 1


def test_groups_that_are_partial_shared_or_of_lines(tmp_path):
    elements = [(1, 1, [0, 1]), *SQUARES[:2], (2, 3, TRIANGLES[1]), (3, 0, QUAD[0])]
    names = ['1 1 "coast"', '2 1 "Fès"', '2 3 "old town"']
    domain = Domain.from_mesh(gmsh(tmp_path, elements, names=names))
    assert domain.area == 2
    assert domain.region_areas == {"Fès": 1, "old town": 0.5}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("newline", ["\r\n", "\r", "\r\r\n"])
def test_a_mesh_saved_by_a_text_editor(tmp_path, encoding, newline):
    path = gmsh(tmp_path, SQUARES, names=['2 1 "Fès"'])
    path.write_bytes(path.read_text(encoding="utf-8").replace("\n", newline).encode(encoding))
    assert Domain.from_mesh(path).region_areas == {"Fès": 1, "2": 1}


def test_declared_units(tmp_path, geodesic_area):
    path = gmsh(tmp_path, SQUARES)
    assert Domain.from_mesh(path, units="m").area == pytest.approx(2e-6)
    expected = geodesic_area(shapely.box(0, 0, 2, 1))
    assert Domain.from_mesh(path, units="degrees").area == pytest.approx(expected, rel=1e-3)


def test_edges_are_flipped_within_a_region_only(tmp_path):
    points = [(0, 0, 0), (4, 0, 0), (2, 0.5, 0), (2, -0.5, 0)]
    for other, left in ((1, 0), (2, 1)):
        path = gmsh(tmp_path, [(2, 1, [0, 1, 2]), (2, other, [0, 3, 1])], points=points)
        assert described(Domain.from_mesh(path))["quality"]["non_delaunay_edges"] == left


def test_a_hanging_node_is_reported(tmp_path):
    points = [*POINTS, (1, 0.5, 0)]
    path = gmsh(tmp_path, [(2, 1, [0, 1, 6]), (2, 1, [0, 6, 4]), SQUARES[2]], points=points)
    with pytest.warns(FemepiWarning, match="nobody can cross 3 sides"):
        Domain.from_mesh(path)


@pytest.mark.parametrize(
    ("elements", "points", "message"),
    [
        (SQUARES, POINTS + POINTS[:, :1] * (0, 0, 0.1), "tilted"),
        ([(4, 1, [0, 1, 3, 6])], [*POINTS, (0, 0, 1)], "volume mesh"),
        ([(1, 1, [0, 1])], POINTS, "no triangles"),
        ([(2, 1, [0, 1, 77])], POINTS, "node that is not listed"),
        ([(3, 1, [0, 1, 3, 4])], POINTS, "crosses itself"),
        ([*SQUARES, (2, 1, [0, 1, 3])], POINTS, "overlap"),
        (
            [*SQUARES, (2, 1, [6, 7, 8])],
            [*POINTS, *POINTS[[0, 1, 3]] / 4 + (0.5, 0.1, 0)],
            "overlap",
        ),
    ],
)
def test_unusable_meshes_are_refused(tmp_path, elements, points, message):
    with pytest.raises(InputError, match=f"a.msh: .*{message}"):
        Domain.from_mesh(gmsh(tmp_path, elements, points=points))


def test_a_volume_is_refused_in_any_form(tmp_path):
    pyvista.ImageData(dimensions=(2, 2, 2)).cast_to_unstructured_grid().save(tmp_path / "a.vtu")
    for source in (tmp_path / "a.vtu", skfem.MeshTet()):
        with pytest.raises(InputError, match="volume mesh"):
            Domain.from_mesh(source)


@pytest.mark.parametrize("suffix", [".msh", ".vtu", ".xdmf", ".mesh", ".meshb", ".node"])
@pytest.mark.parametrize("content", [b"", b"\x00\xff junk"])
def test_junk_is_refused_quietly(tmp_path, suffix, content, capfd, caplog):
    (tmp_path / f"a{suffix}").write_bytes(content)
    with pytest.raises(InputError, match=f"a{suffix}"):
        Domain.from_mesh(tmp_path / f"a{suffix}")
    assert capfd.readouterr() == ("", "")
    assert not caplog.records


@pytest.fixture(scope="module")
def morocco():
    return Domain.morocco(size=80, regions={'<a & "b"> $End': {"town": "Fes", "radius": 150}})


@pytest.mark.parametrize("suffix", [".msh", ".vtu"])
def test_a_written_mesh_reads_back_whole(tmp_path, morocco, suffix):
    path = tmp_path / f"a{suffix}"
    morocco.write(path)
    again = Domain.from_mesh(path)
    assert np.array_equal(again.points, morocco.points)
    assert again.districts == morocco.districts
    assert again.region_areas == pytest.approx(morocco.region_areas, rel=1e-12)
    assert np.array_equal(again.population, morocco.population)
    assert np.array_equal(again.lonlat(), morocco.lonlat())

    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="damaged or cut short"):
        Domain.from_mesh(path)


def test_other_programs_read_the_regions(tmp_path, morocco):
    morocco.write(tmp_path / "a.msh")
    morocco.write(tmp_path / "a.vtu")
    cells = len(morocco.regions["Oriental"])
    assert sum(map(len, meshio.read(tmp_path / "a.msh").cell_sets["Oriental"])) == cells
    for numbers in (
        pyvista.read(tmp_path / "a.vtu")["district"],
        meshio.read(tmp_path / "a.vtu").cell_data["district"][0],
    ):
        assert (numbers == morocco.districts.index("Oriental")).sum() == cells


@pytest.mark.parametrize(
    ("case", "areas"),
    [
        ("gmsh-partitioned", {"west": 12, "east": 6}),
        ("gmsh-parametric-nodes", {"west side": 12, "Fès": 6}),
    ],
)
def test_other_ways_that_gmsh_saves(case, areas, assert_valid):
    domain = Domain.from_mesh(CASES / case / "mesh.msh")
    assert_valid(domain)
    assert domain.region_areas == pytest.approx(areas)
    assert case == "gmsh-partitioned" or len(domain.cells) == 118


def test_text_that_meshio_wrote_under_numpy_2():
    domain = Domain.from_mesh(CASES / "gmsh-numpy2-reprs/mesh.msh")
    assert (len(domain.cells), domain.area) == (2, 1)
    assert domain.population.tolist() == [1, 2, 3, 4]
