"""The published studies against separate solvers. benchmarks/references.py refines further."""

import tomllib

import numpy as np
import pytest

import femepi as fe
from femepi._experiments.papers.running import extrapolated
from femepi._experiments.papers.siwihr import fall
from femepi._storage.study_tables import to_tables

pytestmark = pytest.mark.filterwarnings("ignore:the mesh is too coarse")
PUBLISHED = ["siwihr_square", "mers", "regional_sir", "seuird_free_time", "tuberculosis"]


def run(name, **settings):
    dotted = {key.replace("__", "."): value for key, value in settings.items()}
    return fe.Study.load(name, settings=dotted).run()


def values(case):
    return {"J": case.objective, **case.final}


@pytest.mark.parametrize("name", PUBLISHED)
def test_a_bundled_study_is_the_published_one(name, shared):
    path = shared / "studies" / f"{name}.toml"
    written = tomllib.loads(path.read_text(encoding="utf-8"))
    ours, theirs = (fe.Study.load(source) for source in (name, path))
    tables = [to_tables(study) for study in (ours, theirs)]
    for table in tables:
        del table["model"]["infected"], table["model"]["controls"]
        table["time"].pop("unit", None)  # a label for axes
    assert tables[0] == tables[1]
    if "domain" in written:
        assert ours.domain.region_areas == theirs.domain.region_areas
        assert np.array_equal(ours.domain.points, theirs.domain.points)


def test_siwihr():
    result = run("siwihr_square", domain__size=1)
    baseline = {"J": 2_576_700, "S": 3_509_647, "Iw": 197_891, "I": 106_968, "H": 173_367}
    assert values(result.baseline) == pytest.approx(baseline | {"R": 62_128}, rel=2e-3)
    assert result.objective == pytest.approx(1_831_500, rel=2e-3)
    falls = [fall(result, name) for name in ("Iw", "I", "H")]
    assert falls == pytest.approx([48.6, 46.3, 46.9], rel=2e-3)


@pytest.mark.parametrize(
    ("change", "rounded"),
    [
        ({"parameters__k": 1 / 2}, [40, 39, 39]),
        ({"parameters__k": 1 / 14}, [56, 54, 54]),
        ({"parameters__w3": 2e5}, [85, 81, 82]),
    ],
)
def test_siwihr_variants(change, rounded):
    result = run("siwihr_square", domain__size=1, **change)
    for name, whole in zip(("Iw", "I", "H"), rounded, strict=True):
        # Half a unit for the reference's rounding, and the 0.5% that every value is allowed.
        assert abs(fall(result, name) - whole) <= 0.5 + 0.005 * whole


def test_mers():
    coarse, fine = (run("mers", domain__size=size, time__step=0.25) for size in (1, 0.5))
    baseline = {"J": 114_785, "S": 837_216, "E": 17_436, "I": 2408, "B": 18_059, "F": 4966}
    assert values(fine.baseline) == pytest.approx(baseline | {"R": 19_915}, rel=5e-3)
    assert extrapolated(coarse.objective, fine.objective) == pytest.approx(1e4, rel=0.02)


@pytest.mark.parametrize(
    ("end", "step", "baseline", "controlled"),
    [
        (
            10,
            0.04,
            {"J": 1.0447e7, "I": 36_058, "R": 5507},
            {"J": 5.312e6, "I": 26_766, "R": 15_557},
        ),
        (2, 0.01, {"I": 9141}, {"I": 5735}),
    ],
)
def test_regional_sir(end, step, baseline, controlled):
    full = {"controls__u__fixed": 1, "controls__v__fixed": 1, "output__frames": 2}
    pair = [
        run("regional_sir", domain__size=size, time__end=end, time__step=step, **full)
        for size in (0.25, 0.125)
    ]
    for case, reference in (("baseline", baseline), ("controlled", controlled)):
        found = [values(getattr(result, case)) for result in pair]
        limits = {key: extrapolated(found[0][key], found[1][key]) for key in reference}
        assert limits == pytest.approx(reference, rel=5e-3)


def test_the_regional_optimum_beats_full_effort_even_on_a_coarser_mesh():
    assert run("regional_sir", domain__size=0.5, time__step=0.04).objective < 5.312e6


@pytest.mark.parametrize(
    ("b", "cost", "peaks", "last"),
    [
        (1e-6, -1.467494e9, {"E": (2733, 2.9), "I": (14_999, 30.5)}, (2068, 676)),
        (2.5e-6, 9.53746e8, {"E": (2927, 14.4), "I": (19_729, 48.5)}, (4328, 925)),
    ],
)
def test_seuird_to_day_156(b, cost, peaks, last):
    result = run("seuird_free_time", parameters__b=b, time__end=156, time__step=0.05)
    before, after = result.baseline.final, result.controlled.final
    assert [before[name] for name in "EID"] == pytest.approx([57_084, 284_037, 4864], rel=1e-3)
    assert result.objective == pytest.approx(cost, rel=2e-4)
    assert (after["I"], after["D"]) == pytest.approx(last, rel=1e-3)
    for name, peak in peaks.items():
        series = result.totals(name)
        assert (series.max(), series.idxmax()) == pytest.approx(peak, rel=5e-3)


def test_seuird_has_a_maximum_before_its_best_end():
    result = run("seuird_free_time")
    search = result.controlled.optimisation.end_search
    assert (search.kind, search.end) == ("interior minimum", pytest.approx(179.75, abs=0.02))
    assert result.objective == pytest.approx(-1.523890e9, rel=2e-4)
    end, _, kind = search.stationary[0]
    assert (kind, end) == ("maximum", pytest.approx(26.9, abs=0.05))


def test_seuird_with_more_saturation_ends_at_once():
    search = run("seuird_free_time", parameters__b=2.5e-6).controlled.optimisation.end_search
    assert (search.kind, search.end) == ("lower bound", 1)
    end, cost, kind = search.stationary[-1]
    assert (kind, end) == ("minimum", pytest.approx(179.74, abs=0.02))
    assert cost == pytest.approx(8.97407e8, rel=2e-4)


@pytest.mark.parametrize("varies", [None, "space-time", "time"])
def test_tuberculosis_well_mixed_and_on_a_mesh_of_unit_area(varies):
    mesh = {
        "domain": {"rectangle": [2, 0.5], "size": 0.2},
        "diffusion": {"S": 0.1, "L1": 1, "I2": 0.01},
        "controls__u1__varies": varies,
        "controls__u2__varies": varies,
    }
    assert run("tuberculosis", **(mesh if varies else {})).objective == pytest.approx(
        5152.0731, rel=1e-4
    )
