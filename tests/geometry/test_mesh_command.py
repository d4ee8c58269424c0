import json
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from click.testing import CliRunner
from matplotlib.image import imread

from femepi import Domain, InputError
from femepi._command.mesh import mesh
from femepi._public.domain_table import domain_from_tables
from femepi._views.pictures.mesh import mesh_figure, save_mesh_figure


def run(*arguments):
    return CliRunner().invoke(mesh, list(map(str, arguments)), catch_exceptions=False).stdout


def test_the_mesh_that_is_written_is_the_one_described(two_districts, tmp_path):
    out = tmp_path / "new" / "a.msh"
    first = json.loads(run(two_districts, "--size", 20, "--out", out, "--json"))
    again = json.loads(run(out, "--json"))
    assert list(first["regions"]) == ["Côte Ouest", "Est"]
    for key in ("nodes", "cells", "area", "regions"):
        assert again[key] == pytest.approx(first[key])
    assert imread(out.with_suffix(".png")).std() > 0.05


def test_the_report_on_morocco():
    report = run("morocco", "--size", 100)
    assert "Smallest angle" in report
    assert "36,828,330" in report
    assert "Fès-Meknès" in report


def test_a_study_gives_its_domain(two_districts, tmp_path):
    (tmp_path / "study.toml").write_text(
        "[domain]\noutline = '.\\map.geojson'\nsize = 1\npopulation = 'pop'\n"
        "[regions]\nall = { union = ['Est', 'cote ouest'] }\n"
    )
    summary = json.loads(run(tmp_path / "study.toml", "--size", 20, "--json"))
    assert summary["nodes"] < 200
    assert summary["region_population"]["all"] == pytest.approx(51_000)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["absent.geojson"], "there is no file absent.geojson"),
        (["morocco", "--out", "a.stl"], "End the name in .msh"),
        (["a.msh", "--out", "a.msh"], "would overwrite"),
        (["morocco", "--size", "nan"], "size must be a finite number"),
        (["morocco", "--units", "m"], "does not go with place"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(InputError, match=message):
        run(*arguments)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"size": 1}, "exactly one of"),
        ({"rectangle": [1, 1], "sise": 1}, "Did you mean 'size'"),
        ({"rectangle": [1]}, r"must be \[width, height\]"),
        ({"place": "Maroc"}, "Did you mean 'morocco'"),
        ({"outline": 3}, "domain.outline must be text"),
        ({"rectangle": [1, 1], "population": {"column": "a"}}, "give one of table, raster"),
    ],
)
def test_bad_domain_tables_are_named(table, message, tmp_path):
    with pytest.raises(InputError, match=message):
        domain_from_tables(table, {}, tmp_path)


def test_names_are_drawn_as_plain_text(tmp_path):
    names = ["_a", r"$\frac$ <b>&"]
    domain = Domain.rectangle(4, 2, size=1, regions={n: {"box": [0, 0, 1, 1]} for n in names})
    assert [text.get_text() for text in mesh_figure(domain).legends[0].get_texts()] == names
    save_mesh_figure(domain, tmp_path / "a.svg", title=names[1])
    assert ElementTree.parse(tmp_path / "a.svg").getroot().tag.endswith("svg")


def test_the_command_imports_nothing_heavy():
    code = "import sys, femepi._command.mesh; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
