"""Convergence to exact solutions."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import femepi as fe


def l2_error(result, name, exact):
    mass = result.study.domain.sites.mass
    return np.sqrt(mass @ (result.field(name)[-1] - exact) ** 2 / mass.sum())


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def decaying_mode(domain, **options):
    model = fe.Model(["A -> B: k*A"], parameters={"k": 0.5}, diffusion={"A": 0.1})
    initial = {"A": "2 + cos(pi*x/2)*cos(pi*y)"}
    return fe.Study(model, domain, initial=initial, end=1, **options).baseline()


def test_order_two_in_space():
    errors = []
    for size in (0.1, 0.05, 0.025):
        domain = fe.Domain.rectangle(2, 1, size=size)
        x, y = domain.points.T
        mode = np.cos(np.pi * x / 2) * np.cos(np.pi * y) * np.exp(-0.125 * np.pi**2)
        errors.append(l2_error(decaying_mode(domain, step=0.005), "A", (2 + mode) * np.exp(-0.5)))
    assert orders(errors) == pytest.approx([2, 2], abs=0.15)


@pytest.mark.parametrize(("scheme", "order"), [("imex2", 2), ("euler", 1)])
def test_order_in_time(scheme, order):
    """The mesh is fine enough for the step's error to stand out against the exact solution."""
    domain = fe.Domain.rectangle(1, 0.02, size=0.002)
    model = fe.Model(["A -> B: k*A"], parameters={"k": "t"}, diffusion={"A": 0.2})
    exact = (2 + np.cos(np.pi * domain.points[:, 0]) * np.exp(-0.2 * np.pi**2)) * np.exp(-0.5)
    study = fe.Study(model, domain, initial={"A": "2 + cos(pi*x)"}, end=1, scheme=scheme)
    errors = [l2_error(study.replace(step=1 / n).baseline(), "A", exact) for n in (12, 24, 48)]
    assert orders(errors) == pytest.approx([order] * 2, abs=0.2)


def test_fisher_kpp_wave_at_order_two():
    """Ablowitz and Zeppetella's wave, which stays far from both ends of the strip."""
    wave = "1/(1 + exp((x - 50)/sqrt(6) - 5*t/6))**2"
    model = fe.Model(["-> U: U*(1 - U)"], diffusion={"U": 1})
    errors = []
    for size in (1, 0.5, 0.25):
        domain = fe.Domain.rectangle(100, 4, size=size)
        result = fe.Study(model, domain, initial={"U": wave}, end=4, step=size / 5).baseline()
        exact = (1 + np.exp((domain.points[:, 0] - 50) / np.sqrt(6) - 20 / 6)) ** -2.0
        errors.append(l2_error(result, "U", exact))
    assert orders(errors) == pytest.approx([2, 2], abs=0.2)


def test_population_preserving_movement_at_order_two():
    """With ρ = exp(x), prevalence obeys p_t = p_xx + p_x, whose modes are known."""
    mode = "exp(-x/2)*(cos(pi*x) + sin(pi*x)/(2*pi))"
    model = fe.Model(["I -> S: 0*I"], diffusion={"I": 1, "S": 1}, movement="population")
    initial = {"I": f"exp(x)*(0.5 + 0.2*{mode})", "S": "exp(x) - I"}
    errors = []
    for size in (0.05, 0.025, 0.0125):
        domain = fe.Domain.rectangle(1, 0.3, size=size)
        x = domain.points[:, 0]
        shape = np.exp(-x / 2) * (np.cos(np.pi * x) + np.sin(np.pi * x) / (2 * np.pi))
        exact = np.exp(x) * (0.5 + 0.2 * shape * np.exp(-0.1 * (np.pi**2 + 0.25)))
        result = fe.Study(model, domain, initial=initial, end=0.1, step=5e-4).baseline()
        errors.append(l2_error(result, "I", exact))
    assert orders(errors) == pytest.approx([2, 2], abs=0.25)


def test_well_mixed_agrees_with_scipy():
    model = fe.Model.builtin("seir", parameters={"beta": "0.5*(1 + 0.3*sin(t/7))"})
    p = model.parameters
    incubation = next(value for name, value in p.items() if name not in ("beta", "gamma"))

    def rates(t, y):
        infections = 0.5 * (1 + 0.3 * np.sin(t / 7)) * y[0] * y[2] / y.sum()
        onset, recovery = incubation * y[1], p["gamma"] * y[2]
        return [-infections, infections - onset, onset - recovery, recovery]

    exact = solve_ivp(rates, (0, 100), [1e6, 0, 10, 0], rtol=1e-11, atol=1e-9).y[:, -1]
    result = fe.Study(model, initial={"S": 1e6, "I": 10}, end=100).run()
    assert list(result.baseline.final.values()) == pytest.approx(exact, rel=2e-5)


@pytest.mark.parametrize("scheme", ["imex2", "euler"])
@pytest.mark.parametrize("beta", [0.3, 1.5])
def test_the_chosen_step_errs_by_less_than_a_thousandth(scheme, beta):
    domain = fe.Domain.rectangle(10, 10, size=0.7, regions={"seed": {"box": [4, 4, 6, 6]}})
    model = fe.Model.builtin("sir", parameters={"beta": beta}, diffusion={"S": 1, "I": 1})
    initial = {"S": 100, "I": {"seed": 1}}
    study = fe.Study(model, domain, initial=initial, end=15, objective={"running": "I"})
    exact = study.replace(step=0.002).baseline().baseline
    chosen = study.replace(scheme=scheme).baseline().baseline
    assert chosen.final == pytest.approx(exact.final, rel=1e-3)
    assert chosen.objective == pytest.approx(exact.objective, rel=1e-3)
    assert chosen.time_error < 1e-3


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("0.5 if t < 3.7371 else 0.01", 0.5 * 3.7371 + 0.01 * 96.2629),
        ("0.5 if t < 3.5 else 0.01", 0.5 * 3.5 + 0.01 * 96.5),
        ("1 if 50.2113 < t < 50.3113 else 0", 0.1),
        ("0.02*(sin(t) > 0)", 0.02 * 16 * np.pi),
    ],
)
def test_the_chosen_step_copes_with_jumps_in_time(rate, integral):
    model = fe.Model(["A -> B: k*A"], parameters={"k": rate})
    study = fe.Study(model, fe.Domain.rectangle(1, 1, size=0.5), initial={"A": 1}, end=100)
    assert study.run().baseline.final["A"] == pytest.approx(np.exp(-integral), rel=1e-3)


def test_a_huge_bound_does_not_shorten_the_step():
    def optimum(bound):
        question = {"controls": {"u": {"max": bound}}, "objective": {"running": "I + 100*u**2"}}
        start = {"initial": {"S": 99, "I": 1}, "end": 100}
        return fe.Study(fe.Model.builtin("sir"), **start, **question).run()

    assert optimum(1e6).objective == pytest.approx(optimum(2).objective, rel=1e-4)


@pytest.mark.filterwarnings("ignore::femepi.FemepiWarning")
def test_the_step_is_not_fooled_by_errors_that_cancel():
    """On this fast front, runs with 50 and 100 steps agree better than either is right."""
    study = fe.Study.load("regional_sir", settings={"domain.size": 0.5, "time.end": 2})
    chosen, exact = (s.baseline().baseline for s in (study, study.replace(step=1e-3)))
    assert chosen.objective == pytest.approx(exact.objective, rel=1e-3)
    assert chosen.final == pytest.approx(exact.final, rel=1e-3)
