import csv
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import femepi as fe
from femepi._experiments.papers import mers, regional_sir, siwihr
from femepi._experiments.papers.findings import Row, Table

PAGE = Path(__file__).parents[2] / "docs" / "papers.md"


@pytest.mark.parametrize(
    ("paper", "ours", "variant", "verdict"),
    [
        ("1,000", 1019, None, "agrees"),
        ("1,000", 1021, None, "differs"),
        ("5", 4.6, None, "agrees"),
        ("5.0", 4.6, None, "differs"),
        ("-2e3", -2400, None, "agrees"),
        ("92", 92, ("x", 10), "agrees"),
        ("92", 49, ("x", 91), "differs; agrees with x"),
        ("92", 49, ("x", 85), "differs; nearer with x"),
        ("92", 49, ("x", 20), "differs"),
        ("92", float("nan"), None, "differs"),
        (None, 1, None, "not in the paper"),
    ],
)
def test_the_verdict_follows_from_the_numbers(paper, ours, variant, verdict):
    assert Row("quantity", paper, ours, variant).verdict == verdict


def test_a_table_is_aligned_markdown():
    table = Table("", ("Name", "Value"), [("a", 12345.6), ("b", None), ("c", -1.5e9)])
    assert str(table).splitlines() == [
        "| Name |  Value |",
        "| ---- | -----: |",
        "| a    | 12,346 |",
        "| b    |        |",
        "| c    | -1.5e9 |",
    ]


def assert_documented(rows):
    """The page gives each verdict as it is computed."""
    lines = PAGE.read_text(encoding="utf-8").splitlines()
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if "|" in line]
    assert set(rows) <= {(row[0], row[-1]) for row in cells if row}


def test_the_command_writes_the_table_and_its_figures(tmp_path):
    (tmp_path / "seuird_free_time").write_text("a user's own file, which must not be read")
    command = [sys.executable, "-m", "femepi", "reproduce", "seuird"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert "differs; agrees with b = 2.5e-6" in done.stdout
    folder = tmp_path / "out" / "reproduce-seuird"
    rows = json.loads((folder / "summary.json").read_text())["reproduction"]
    assert rows[-1]["femepi"] == pytest.approx(179.75, rel=1e-3)
    assert rows[-1]["with variant"] == pytest.approx(43.3, rel=5e-3)
    assert all("agrees" in row["verdict"] for row in rows if row["paper"])
    assert_documented((row["quantity"], row["verdict"]) for row in rows)
    with (folder / "table.csv").open(encoding="utf-8") as file:
        assert [row["verdict"] for row in csv.DictReader(file)] == [row["verdict"] for row in rows]
    pictures = re.findall(r"\]\((.*)\)", (folder / "reproduction.md").read_text(encoding="utf-8"))
    assert sorted(pictures) == sorted(path.name for path in folder.glob("*.png"))
    assert "seuird-end-time.png" in pictures


def test_siwihr_needs_a_cheaper_vaccine_to_come_near_the_paper():
    rows = siwihr.findings(size=1.5).rows
    assert [row.verdict.split(" with ")[0] for row in rows[:3]] == [
        "differs; nearer",
        "differs; agrees",
        "differs; agrees",
    ]
    assert_documented((row.quantity, row.verdict) for row in rows)


def test_mers_has_nothing_to_compare_but_its_r0():
    rows = mers.findings(size=1).rows
    assert rows[0].ours == pytest.approx(13 / 7, rel=1e-9)
    assert_documented((row.quantity, row.verdict) for row in rows)


def test_more_freedom_gives_a_better_regional_plan():
    found = regional_sir.findings(size=2, finest=0.5)
    assert_documented((row.quantity, row.verdict) for row in found.rows)
    table = {row[:3]: row[3:] for row in found.tables["comparison"].rows}
    for layout in regional_sir.LAYOUTS:
        cost = {key[1:]: row[0] for key, row in table.items() if key[0] == layout}
        for alone in ("vaccination", "treatment"):
            assert cost["both", "time"] < cost[alone, "time"] < cost["none", ""]
            assert cost["both", "space-time"] < cost[alone, "space-time"] < cost[alone, "time"]
    for (layout, *_), (_, in1, out1, in2, out2, *_) in table.items():
        assert in1 + out1 == pytest.approx(in2 + out2, abs=1)
        assert (in1 == in2) == (layout == "same")


@pytest.mark.parametrize(
    ("name", "cases", "message"),
    [
        ("seird", None, "Did you mean 'seuird'"),
        ("seuird_fit", None, "--cases"),
        ("mers", "cases.csv", "only seuird"),
    ],
)
def test_a_wrong_request_is_refused_at_once(name, cases, message):
    with pytest.raises(fe.InputError, match=message):
        fe.reproduce(name, cases=cases)
