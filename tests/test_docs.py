"""Every example, and every snippet of the manual, runs."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import femepi as fe

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"))


def run(script, folder, *arguments):
    command = [sys.executable, script, *arguments]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda p: p.name)
def test_example(example, tmp_path, request):
    if example.name != "italy.py":
        return run(example, tmp_path)
    files = request.getfixturevalue("shared") / "data" / "italy"
    run(example, tmp_path, files, "--size", "100", "--to", "2020-03-15", "--draws", "2")
    for name in ("italy-fit/forecast.csv", "italy-fit/report.html", "italy-plan/summary.json"):
        assert (tmp_path / "out" / name).is_file()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets(page, tmp_path):
    """A TOML block that starts with `# NAME.toml` is saved under that name for the page's code."""
    for block in blocks(page, "toml"):
        assert tomllib.loads(block)
        if named := re.match(r"# (\w+\.toml)\n", block):
            (tmp_path / named[1]).write_text(block, encoding="utf-8")
    (tmp_path / "page.py").write_text("\n".join(blocks(page, "python")), encoding="utf-8")
    run("page.py", tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_every_export_exists_and_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in fe.__all__ if not getattr(fe, name).__doc__] == []
    assert [name for name in fe.__all__ if f"`{name}" not in manual] == []
