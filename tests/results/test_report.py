import base64
import io
import json
import re
import shutil
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from results.studies import AWKWARD, made_up

import femepi as fe
from femepi._command.main import main
from femepi._simulation.records.digits import Digits, amount
from femepi._views.equations.markup import words
from femepi._views.report.mathml import mathml


def page_of(result, folder):
    result.save_report(folder / "report.html")
    return (folder / "report.html").read_text(encoding="utf-8")


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as stopped:
        main(["report", *map(str, arguments)])
    return stopped.value.code, capsys.readouterr()


def test_a_map_report_has_the_figures_the_credits_and_nothing_remote(morocco, tmp_path):
    page = page_of(morocco, tmp_path)
    for figure in (morocco.infections_averted, morocco.controlled.doses["u"], morocco.objective):
        assert f"<strong>{Digits()(figure)}</strong>" in page
    doses = morocco.totals("doses u", by="region").iloc[-1]["Casablanca-Settat"]
    assert re.search(rf"Casablanca-Settat</th>.*<td>{Digits()(doses)}</td></tr>", page)
    assert "Some regions overlap" in page and "Haut-Commissariat au Plan" in page
    assert "Chart: The cost at each iterate" in page and "<mfrac>" in page
    assert all(
        link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="(.*?)"', page)
    )


def test_a_well_mixed_report_has_the_shadow_price_and_the_end_time(well_mixed, tmp_path):
    page = page_of(well_mixed, tmp_path)
    (budget,) = well_mixed.controlled.optimisation.constraints
    assert budget.price > 0 and f"<td>{amount(budget.price)}</td>" in page
    assert "Best end time" in page and 'id="maps"' not in page and "Haut-Commissariat" not in page


@pytest.mark.filterwarnings("ignore::femepi.FemepiWarning")
def test_allocation_rules_and_budgets_reach_the_report_of_a_saved_result(square, tmp_path):
    comparison, curve = square.study.compare(square), square.study.budget_curve([500, 1000])
    replace(square, comparison=comparison, budget_curve=curve).save(tmp_path)
    page = page_of(fe.Result.load(tmp_path), tmp_path)
    for table in (comparison.table(), curve.table()):
        for name, cost in table["objective"].items():
            label = name if isinstance(name, str) else amount(name)
            assert f'<th scope="row">{label}</th><td>{Digits()(cost)}</td>' in page
    assert "Chart: Shadow price" in page


def test_the_pictures_are_the_right_way_up(tmp_path):
    domain = fe.Domain.rectangle(2, 1, size=0.2)
    field = (domain.points @ [1, 2]) * np.array([[0.5], [1]])
    page = page_of(made_up(domain, {"I": field}, np.array([0.0, 1.0])), tmp_path)
    (layer,) = json.loads(re.search(r'application/json">(.*?)</script>', page)[1])["layers"]
    for address, part in zip(layer["images"]["baseline"], (0.5, 1), strict=True):
        levels = np.array(Image.open(io.BytesIO(base64.b64decode(address.partition(",")[2]))))
        corners = (levels[np.ix_([0, -1], [0, -1])] - 1) / 95
        np.testing.assert_allclose(corners, part * np.array([[0.5, 1], [0, 0.5]]), atol=0.011)


def test_a_report_stays_under_10_mb_for_fields_that_do_not_compress(tmp_path):
    domain = fe.Domain.rectangle(30, 30, size=0.15)
    noise = np.random.default_rng(1).random((25, len(domain.points)))
    page = page_of(made_up(domain, {"S": noise, "I": noise}, np.arange(25.0)), tmp_path)
    assert 3e6 < len(page.encode()) < 1e7


def test_mathml_wraps_between_terms_and_keeps_words_as_text():
    assert mathml(r"a = b - \left(c + d\right) + e").count("<math") == 3
    written = mathml(r"a_{\text{<script>&lt;b&gt;}}")
    assert "<script" not in written and "<b>" not in written and "&lt;script&gt;" in written


@given(st.text("<>&;#\\{}$%_^~'\"/= aé1", min_size=1) | st.sampled_from(AWKWARD))
def test_any_name_in_an_equation_is_shown_as_it_is_spelled(name):
    written = ElementTree.fromstring(f"<p>{mathml(words('in ' + name).latex)}</p>")
    assert all(element.tag.startswith("m") for element in written.iterfind(".//*"))
    shown = "".join(written.itertext()).translate(str.maketrans("∧∼\xa0", "^~ "))
    assert shown.replace(" ", "") == "in" + name.replace(" ", "")


@pytest.mark.filterwarnings("ignore:the domain is not on a map")
def test_the_command_writes_every_export(saved, tmp_path, capsys):
    folder = shutil.copytree(saved, tmp_path / "out")
    status, printed = command(capsys, folder, "--figures", "--animation", "--geojson", "--vtkhdf")
    names = ["report.html", "figures", "animation.gif", "regions.geojson"]
    names += ["baseline.vtkhdf", "controlled.vtkhdf"]
    assert (status, printed.out.splitlines()) == (0, [str(folder / name) for name in names])
    assert all((folder / name).exists() for name in names)
    with Image.open(folder / "animation.gif") as animation:
        assert animation.n_frames == 5
    for stem in ("maps", "maps-u", "curve", "control-u", "regions-doses-u", "convergence-cost"):
        document = (folder / "figures" / f"{stem}.pdf").read_bytes()
        assert document.startswith(b"%PDF") and b"/Type3" not in document
        with Image.open(folder / "figures" / f"{stem}.png") as picture:
            assert picture.info["dpi"] == pytest.approx((300, 300), abs=0.1)


def test_svg_figures_are_well_formed_whatever_the_names(square, tmp_path):
    paths = square.save_figures(tmp_path, formats="svg", maps="S")
    assert tmp_path / "maps-S.svg" in paths
    for path in paths:
        assert not any("script" in element.tag for element in ElementTree.parse(path).iter())


@pytest.mark.skipif(not shutil.which("ffmpeg"), reason="needs ffmpeg on PATH")
def test_a_video(square, tmp_path):
    square.save_animation(tmp_path / "u.mp4", name="u")
    assert (tmp_path / "u.mp4").read_bytes()[4:8] == b"ftyp"


def test_mistakes_stop_the_command_before_it_writes(saved, well_mixed, tmp_path, capsys):
    well_mixed.save(mixed := tmp_path / "mixed")
    for arguments, message in [
        ((tmp_path,), "holds no saved result"),
        ((saved, "--animation", "--field", "Q"), "no 'Q'"),
        ((saved, "--field", "S"), "--field goes with"),
        ((mixed, "--geojson"), "--geojson needs a mesh"),
    ]:
        status, printed = command(capsys, *arguments)
        assert status == 2 and message in printed.err
        assert not (arguments[0] / "report.html").exists()


def test_unknown_formats_are_named(square, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", "")
    for write, message in [
        (lambda: square.save_report(tmp_path), r"must end in \.html"),
        (lambda: square.save_animation(tmp_path / "a.avi"), r"\.gif or \.mp4"),
        (lambda: square.save_animation(tmp_path / "a.mp4"), "needs the program ffmpeg"),
        (lambda: square.save_figures(tmp_path, formats=["png", "jpeg"]), "Choose from pdf, svg"),
    ]:
        with pytest.raises(fe.InputError, match=message):
            write()
    assert not any(tmp_path.iterdir())
