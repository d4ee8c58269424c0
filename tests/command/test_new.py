"""`femepi new` writes studies that run."""

import json
from pathlib import Path

import pytest

import femepi as fe
from femepi._model.model import built_in_names


def outline(path):
    def district(name, x):
        ring = [[x, 45], [x + 1, 45], [x + 1, 46], [x, 46], [x, 45]]
        geometry = {"type": "Polygon", "coordinates": [ring]}
        return {
            "type": "Feature",
            "properties": {"name": name, "pop": 1e5 * x},
            "geometry": geometry,
        }

    features = [district("West", 5), district("East", 6)]
    Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return path


@pytest.mark.parametrize("model", built_in_names())
def test_each_model_runs_on_an_outline(femepi, model):
    args = ("--model", model, "--outline", outline('a "map".geojson'), "--size", 15)
    assert femepi("new", "plans/first.toml", *args)[0] == 0
    result = fe.Study.load("plans/first.toml").run()
    assert list(result.study.domain.regions) == ["West", "East"]
    assert result.objective < result.baseline.objective


@pytest.mark.parametrize(("given", "people"), [("pop", 1.1e6), ("2e5", 2e5)])
def test_population(femepi, given, people):
    assert (
        femepi("new", "--outline", outline("a.geojson"), "--size", 15, "--population", given)[0]
        == 0
    )
    domain = fe.Study.load("study.toml").domain
    assert domain.sites.mass @ domain.population == pytest.approx(people)


def test_a_count_of_people_keeps_every_digit(femepi):
    args = ("--outline", outline("a.geojson"), "--size", 15, "--population", 59_030_133)
    assert femepi("new", *args)[0] == 0
    domain = fe.Study.load("study.toml").domain
    assert domain.sites.mass @ domain.population == pytest.approx(59_030_133, abs=0.01)


def test_an_existing_study_is_kept(femepi):
    Path("study.toml").write_text("mine")
    status, _, err = femepi("new", "seir")
    assert (status, Path("study.toml").read_text()) == (2, "mine")
    assert "--force" in err
    assert femepi("new", "seir", "--force", "--size", 50)[0] == 0
    assert "E" in fe.Study.load("study.toml").model.compartments
