"""Each published study on the map, with only its domain and initial data changed."""

import numpy as np
import pytest

import femepi as fe

pytestmark = pytest.mark.filterwarnings("ignore:the mesh is too coarse")
MOROCCO = {"domain": {"place": "morocco", "size": 80}, "regions": {}}
REGIONAL = {
    "regions": {"omega1": {"union": ["Casablanca-Settat"]}, "omega2": {"union": ["Souss-Massa"]}},
    "parameters.b": "0.24*45/population",
}


@pytest.mark.parametrize(
    ("name", "infected", "more"),
    [
        ("siwihr_square", "I", {}),
        ("mers", "I", {}),
        ("regional_sir", "I", REGIONAL),
        ("seuird_free_time", "E", {}),
    ],
)
def test_an_outbreak_in_casablanca_is_lessened(name, infected, more):
    seed = {"people": 5000, "town": "Casablanca"}
    initial = {"initial": {"S": f"population - {infected}", infected: seed}}
    result = fe.Study.load(name, settings=MOROCCO | initial | more).run()
    assert result.objective < result.baseline.objective
    assert result.controlled.doses["u"] > 0
    assert min(result.baseline.minimum, result.controlled.minimum) > -1e-10
    if name != "regional_sir":  # which has births and deaths
        people = sum(result.controlled.initial.values())
        assert sum(result.controlled.final.values()) == pytest.approx(people, rel=1e-10)


def test_seuird_spread_like_the_census_has_the_papers_end_time_and_cost():
    counts = fe.Study.load("seuird_free_time").initial
    settings = {
        "domain.size": 80,
        "initial": {name: {"people": count} for name, count in counts.items()},
        "parameters.b": "1e-6*36828330/population",
        "parameters.A": "1e5*population/36828330",
    }
    result = fe.Study.load("morocco-seuird", settings=settings).run()
    assert result.controlled.end == pytest.approx(179.75, rel=1e-3)
    assert result.objective == pytest.approx(-1.523890e9, rel=2e-4)
    assert len(result.plan["u"].regions) == 12


def test_seuird_diffuses_out_of_the_region_in_which_it_starts():
    result = fe.Study.load("morocco-seuird", settings={"domain.size": 80}).baseline()
    exposed = result.totals("E", by="region").drop(columns="Casablanca-Settat").sum(axis=1)
    whole = result.totals("E")
    assert exposed.iloc[-1] / whole.iloc[-1] > max(0.5, 2 * exposed.iloc[0] / whole.iloc[0])
    assert np.ptp(result.totals().sum(axis=1)) < 1e-10 * 36e6
