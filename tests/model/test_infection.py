"""Who is infected, who is a person, and R0, against values derived by hand."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import femepi as fe
from femepi._base.errors import collected_warnings
from femepi._model.model import built_in_names
from femepi._model.network import network_of
from femepi._simulation.cautions import check_roles, check_study
from femepi._simulation.problem import problem_of
from femepi._simulation.r0.number import verdict

pytestmark = pytest.mark.filterwarnings("ignore:no flow joins")
SIR = "S -> I: 0.3*S*I/N; I -> R: 0.1*I"
WATER = "S -> I: 0.125*S*I + 0.625*S*W; I -> R: 0.25*I; -> W: 0.1*I; W ->: 0.1*W"
DENGUE = (
    "S -> I: 0.75*S*Z/1e4; I -> R: I/7; -> M: 2000; M -> Z: 0.375*M*I/1e4; M ->: 0.1*M; Z ->: 0.1*Z"
)
COUNTER = f"{SIR}; -> C: 0.3*S*I/N"
QUARANTINE = (
    "S -> E: 0.21*S*I/N; S -> Eq: 0.09*S*I/N; S -> Sq: 0.5*S*I/N; Sq -> S: Sq/14; E -> I: 0.2*E;"
    "Eq -> H: 0.2*Eq; I -> R: 0.1*I; H -> R: 0.1*H"
)
NILE = (
    "S -> I: 1e-5*S*Z; I -> R: I/5; B -> Y: 0.002*B*Z; Y -> B: Y/4; M -> Z: 0.001*M*Y; Z -> M: Z/10"
)
TOWN = {"S": 9999, "I": 1}


def study(flows, initial=TOWN, *, end=None, **options):
    return fe.Study(fe.Model(flows.split(";"), **options), initial=initial, end=end)


def said(study, check=check_roles):
    with collected_warnings() as warnings:
        check(problem_of(study))
    return " ".join(warnings)


def case(flows, infected, r0, key="", initial=TOWN, **options):
    return study(flows, initial, **options), infected, r0, key


def incidence(rate, more="", **parameters):
    return case(f"S -> I: {rate}; I -> R: 0.1*I{more}", "I", 3, parameters=parameters)


def populations(flows, infected, r0, **initial):
    return case(flows, infected, r0, "model.people", TOWN | initial)


DEATHS = "; R -> D: 0.01*R"
CASES = {
    "water": populations(WATER, "I W", 3, S=0.99, I=0.01, W=0.3),
    "dengue": populations(DENGUE, "I Z", 6.2749502, M=2e4),
    "counter": populations(COUNTER, "I", 3),
    "saturating dose": populations(
        "S -> I: 0.5*S*W/(1e6 + W); I -> R: I/5; -> W: 10*I; W ->: 0.33*W; -> W: 0.23*W",
        "I W",
        0.5 * 1e4 / 1e6 * 5 * 10 / 0.1,
    ),
    "two reservoirs": populations(
        "S -> I: S*(1e-5*H + 1e-7*L); I -> R: I/5; -> H: 10*I; H -> L: 5*H; L ->: L/30",
        "I H L",
        1e4 * 50 * (1e-5 / 5 + 1e-7 * 30),
    ),
    "two hosts": populations(
        f"{DENGUE}; A -> B: 1e-4*A*Z; B -> A: B/2; M -> Z: 1e-5*M*B",
        "I Z B",
        (0.75 * 10 * 0.75 * 7 + 0.5 * 10 * 0.2 * 2) ** 0.5,
        M=2e4,
        A=5000,
    ),
    "larvae and incubation": populations(
        "S -> I: 0.5*S*Z/(S + I + R); I -> R: I/5; -> L: 4*(M + X + Z)*(1 - L/1e5); L -> M: L/10;"
        "M -> X: 0.2*M*I/(S + I + R); X -> Z: X/10; M ->: M/10; X ->: X/10; Z ->: Z/10",
        "I X Z",
        (0.5 * 10 * 0.5 * 0.2 * 3 * 5) ** 0.5,
        M=3e4,
    ),
    "dead-end host": case(NILE, "I Y Z", 80**0.5, "model.infected", TOWN | {"B": 500, "M": 2000}),
    "quarantine": case(QUARANTINE, "E I", 2.1, "model.infected"),
    "vertical": case(
        f"{SIR}; -> I: 0.01*I; -> S: 0.02*(S + R) + 0.01*I; S ->: 0.02*S; I ->: 0.02*I",
        "I",
        31 / 12,
    ),
    "relapse": case(f"{SIR}; R -> I: 0.01*R; R -> S: 0.04*R", "I R", 3 / 0.8),
    "treatment": case(
        "S -> I: 0.3*S*(I + T/2)/N; I -> T: 0.1*I; T -> I: 0.1*T; T -> R: 0.1*T", "I T", 7.5
    ),
    "carriers": case(
        "S -> I: 0.3*S*(I + C/10)/N; I -> R: 0.09*I; I -> C: 0.01*I; C -> R: C/100", "I C", 3.3
    ),
    "reinfection": case(
        "S -> F: 0.3*S*I/N; F -> L: 0.3*F; F -> I: 0.1*F; L -> F: 0.1*L*I/N; L -> I: L/100;"
        "L -> S: L/100; I -> S: 0.1*I",
        "F I L",
        3 * (0.25 + 0.75 / 2),
    ),
    "two strains": case(f"{SIR}; S -> J: 0.8*S*J/N; J -> R: 0.2*J", "I J", 4),
    "leaky vaccine": case(
        f"{SIR}; S -> V: S/100; V -> I: 0.06*V*I/N; V -> S: V/100",
        "I",
        1.8,
        initial={"S": 4999, "I": 1e-6, "V": 4999},
    ),
    "imports": incidence("0.3*S*I/N", "; S -> I: 1e-6*S; R -> S: R/100; -> I: 2"),
    "imports in the force": incidence("S*(0.3*I/N + 1e-15)", "; R -> S: R/100"),
    "fear": incidence("0.3*exp(-0.01*D)*S*I/N", DEATHS),
    "the living": incidence("0.3*S*I/(N - D)", DEATHS),
    "risk taking": incidence("0.3*(1 + R/N)*S*I/N"),
    "escape": incidence("S*(1 - exp(-0.3*I/N))"),
    "negative binomial": incidence("2*S*log(1 + 0.15*I/N)"),
    "force": incidence("force*S", force="b*share", share="I/living", living="S + I + R", b=0.3),
    "caution": incidence("0.3*S*I/N", "; S -> A: S*I/N; A -> I: 0.1*A*I/N; A -> S: A/9"),
    "vaccination rises": incidence("0.3*S*I/N", "; S -> V: (0.01 + I/N)*S; V -> S: V/90"),
    "vaccination follows": case(f"{SIR}; S -> V: S*I/N", "I", 3, "model.infected"),
    "a control follows": case(f"{SIR}; S -> V: u*S*I/N", "I", 3, controls=["u"]),
    "deaths prompt it": incidence("0.3*S*I/N", f"{DEATHS}; S -> V: S*D/N"),
    "imitation": case(f"{SIR}; S -> V: S*V/N", "I V", None, "model.infected"),
}


@pytest.mark.parametrize("name", CASES)
def test_the_infected_r0_and_the_warning(name):
    mixed, infected, r0, key = CASES[name]
    found = verdict(problem_of(mixed))
    assert set(found.infected) == set(infected.split())
    assert found.value == (r0 and pytest.approx(r0, rel=1e-7))
    assert key in said(mixed) if key else not said(mixed)


@pytest.mark.parametrize("name", ["water", "dengue", "relapse", "two hosts"])
def test_r0_is_the_same_on_an_even_mesh(name):
    mixed, _, r0, _ = CASES[name]
    model = replace(mixed.model, diffusion={"I": 1})
    spatial = mixed.replace(model=model, domain=fe.Domain.rectangle(4, 4, size=1))
    assert spatial.r0().value == pytest.approx(r0, rel=1e-7)


@pytest.mark.parametrize("name", built_in_names())
def test_built_in_models_raise_no_doubt(name):
    model = fe.Model.builtin(name)
    assert network_of(model).carriers == network_of(model).infected == model.infected
    assert not said(fe.Study(replace(model, infected=())))


@pytest.mark.parametrize("name", ["mers", "regional_sir", "siwihr_square", "tuberculosis"])
def test_bundled_studies_raise_no_doubt(name):
    assert not said(fe.Study.load(name), check_study)


@pytest.mark.parametrize(
    ("flows", "r0"), [(WATER, 3), ("S -> E: 0.3*S*I/N; E -> I: E; I -> R: I/10", 3)]
)
def test_r0_takes_in_the_stages_that_the_list_leaves_out(flows, r0):
    found = study(flows, {"S": 1}, infected=["I"]).r0()
    assert found.value == pytest.approx(r0) and len(found.infected) == 2


@pytest.mark.parametrize("domain", [None, fe.Domain.rectangle(2, 2, size=1)])
def test_no_r0_rather_than_one_on_the_wrong_side(domain):
    # With no contact between compartments, the form of these flows does not show that W matters.
    flows = "-> I: (0.125*I + 0.625*W)*(1 - I); I ->: 0.25*I; -> W: 0.1*I; W ->: 0.1*W"
    partial = study(flows, {"I": 1e-9, "S": 1}, infected=["I"], compartments=["S", "I", "W"])
    with pytest.raises(fe.InputError, match=r"outbreak grows.* Add W to model\.infected"):
        partial.replace(domain=domain).r0()


@pytest.mark.parametrize(
    ("flows", "caveat"),
    [
        (SIR, None),
        (f"{SIR}; -> I: 5*(t < 1); -> S: N/100; S ->: S/100; I ->: I/100; R ->: R/100", None),
        (SIR.replace("0.3", "0.3*(1 + cos(t)/5)"), "rates change"),
        (DENGUE.replace("2000", "2000*(1 + sin(t))"), "rates change"),
        (f"{SIR}; S -> V: S/100", "not at rest"),
    ],
)
def test_r0_says_when_it_holds_only_for_time_0(flows, caveat):
    found = study(flows).r0().caveat
    assert caveat in found if caveat else found is None


def test_only_people_are_counted(tmp_path):
    result = study(DENGUE, TOWN | {"M": 2e4}, end=200, people=["S", "I", "R"]).run()

    def rates(t, y):
        s, i, m, z = y
        caught, bitten = 0.75e-4 * s * z, 0.375e-4 * m * i
        return [-caught, caught - i / 7, 2000 - bitten - 0.1 * m, bitten - 0.1 * z]

    times = result.baseline.times
    s, i, *_ = solve_ivp(rates, (0, 200), [9999, 1, 2e4, 0], t_eval=times, rtol=1e-9, atol=1e-9).y
    assert result.baseline.infections == pytest.approx(9999 - s[-1], rel=1e-4)
    assert result.baseline.peak[1] == pytest.approx(np.max(i), rel=1e-4)
    assert not said(result.study)
    assert "R0: 6.275, with I, Z as infected (the peak counts I)." in str(result)
    result.save(tmp_path)
    loaded = fe.Result.load(tmp_path)
    assert loaded.study.model.people == ("S", "I", "R") and loaded.summary() == result.summary()


def test_a_run_warns_and_prints_why_there_is_no_r0():
    with pytest.warns(fe.FemepiWarning, match=r"model\.people"):
        study(COUNTER, end=10).run()
    endless = study("S -> I: S*I/N", end=1).run()
    assert "No R0" in str(endless) and "never stop" in endless.summary()["r0_note"]


def test_doses_are_given_to_people():
    flows = f"{DENGUE}; S -> R: u*S; M ->: u*M; -> C: u*S"
    sprayed = study(flows, people=["S", "I", "R"]).replace(controls={"u": fe.Control(max=1)})
    assert str(problem_of(sprayed).doses["u"]) == "S*u"


def test_a_model_written_in_shares():
    flows = "-> X: 2*Y*(1 - X); X ->: X/10; -> Y: 0.1*X*(1 - Y); Y ->: Y/10"
    shares = study(flows, {"X": 0.01}, infected=["X", "Y"], people=["X"])
    assert shares.r0().value == pytest.approx(20**0.5)
    assert [flow.target for flow in network_of(shares.model).infections()] == ["X"]


def test_a_counter_stays_out_of_n():
    counted = study(COUNTER, end=400, people=["S", "I", "R"])
    assert counted.run().baseline.final["C"] == pytest.approx(9403.87, rel=1e-4)
    assert "N = I + R + S" in str(counted.equations()) or "N = S + I + R" in str(
        counted.equations()
    )


def test_traced_cases_count_once_they_are_listed():
    listed = study(QUARANTINE, end=2000, infected=["E", "Eq", "I", "H"])
    assert listed.run().baseline.infections == pytest.approx(6910, abs=1)
    assert listed.r0().value == pytest.approx(2.1) and not said(listed)


def test_people_is_checked_and_serves_a_built_in_model(tmp_path):
    with pytest.raises(fe.InputError, match=r"model\.people: unknown compartment 'X'"):
        study(SIR, people=["X"])
    path = tmp_path / "living.toml"
    path.write_text('[model]\nuse = "seuird"\npeople = ["S", "E", "U", "I", "R"]\n')
    assert "D" not in str(network_of(fe.Study.load(path).model).definitions()["N"])


def test_an_outbreak_given_by_region_warns_of_its_share_next_door():
    halves = {"west": {"box": [0, 0, 10, 10]}, "east": {"box": [10, 0, 20, 10]}}
    spatial = study(SIR).replace(domain=fe.Domain.rectangle(20, 10, size=2, regions=halves))
    blended = spatial.replace(initial={"S": 100, "I": {"west": 1}})
    sites, state = blended.domain.sites, problem_of(blended).initial_state()[:, 1]
    east = sites.membership["east"][sites.zone]
    share = (sites.weight * state[problem_of(blended).space.rank][sites.node])[east].sum() / 100
    assert share > 0.03 and f"{share:.1%} of initial.I" in said(blended, check_study)
    counted = spatial.replace(initial={"S": 100, "I": {"people": 100, "region": "west"}})
    assert not said(counted, check_study)
