from dataclasses import replace

import numpy as np
import pytest
from planning.scenarios import (
    INFECTIONS,
    MODEL,
    attained,
    beds,
    budget,
    capacity,
    strip,
    town,
    weekly,
)
from scipy.optimize import minimize

import femepi as fe
from femepi._planning.optimisers.rows import Rows
from femepi._simulation.limits import pulled, sampled

STUDIES = {
    "budget and capacity": lambda: town(INFECTIONS, [budget(), capacity()]),
    "beds": lambda: town("u*S", [beds(1e4)]),
    "weekly by region": weekly,
    "beds in one region": lambda: strip(
        "u*S", [beds(2e3, where="middle")], varies="region", period=7
    ),
}


@pytest.mark.parametrize("name", STUDIES)
def test_shadow_prices_agree_with_finite_differences(name):
    study = STUDIES[name]().replace(solver=fe.Solver(tolerance=1e-8))
    result = study.optimize()
    for k, limit in enumerate(attained(result)):
        assert limit.value == pytest.approx(limit.max, rel=1e-3)
        low, high = (
            study.with_settings({f"constraints.{k}.max": factor * limit.max}).optimize(start=result)
            for factor in (0.997, 1.003)
        )
        slope = (low.objective - high.objective) / (0.006 * limit.max)
        assert limit.price == pytest.approx(slope, rel=0.01)


@pytest.mark.parametrize("varies", ["time", "region", "space-time"])
def test_a_budget_and_a_capacity_hold_for_every_kind_of_control(varies):
    result = strip(INFECTIONS, [budget(), capacity()], size=4, varies=varies).optimize()
    given = result.totals("doses u")
    assert given.iloc[-1] == pytest.approx(3e5, rel=1e-3)
    assert 7.9e3 < np.max(np.diff(given) / np.diff(given.index)) < 8e3 * 1.001


def test_regional_budgets_hold_where_they_are_declared():
    limits = [budget(), budget(2e4, where="west"), budget(1e5, where=["West", "Middle"])]
    result = strip(INFECTIONS, limits, varies="region", period=7).optimize()
    given = result.totals("doses u", by="region").iloc[-1]
    values = [given.sum(), given["West"], given["West"] + given["Middle"]]
    assert [limit.value for limit in attained(result)] == pytest.approx(values)
    assert all(value <= 1.001 * limit.max for value, limit in zip(values, limits, strict=True))


@pytest.mark.parametrize("period", [None, 7])
def test_a_rising_peak_holds_just_before_the_control_jumps(period):
    model = fe.Model(
        ["S -> I: 0.35*S*I/N", "I -> R: 0.1*I + treated"], parameters={"treated": "u*I"}
    )
    limit = fe.Constraint(peak="treated", max=300)
    study = town("I", [limit], max=0.1, period=period).replace(model=model, end=56, step=None)
    result = study.optimize()
    fine = study.replace(step=1 / 32).simulate(result)
    plan, infected = result.plan["u"], fine.totals("I")
    for side in ("left", "right"):
        nudge = 1e-9 if side == "right" else -1e-9
        rows = np.searchsorted(plan.times, infected.index + nudge).clip(1, len(plan.values)) - 1
        assert np.max(plan.values[rows, 0] * infected) <= 300 * 1.001
    assert attained(result)[0].value == pytest.approx(300, rel=1e-3)


def test_a_ceiling_holds_between_steps():
    study = strip("u*S", [beds(5e3)], varies="region", period=7).replace(step=None)
    fine = study.replace(step=1 / 16).simulate(study.optimize())
    assert fine.totals("H").max() == pytest.approx(5e3, rel=1e-3)


def test_the_gradient_of_weighted_rows_is_exact():
    objective = strip(INFECTIONS, [budget(), capacity(where="West")], period=7).reduced_objective()
    objective = objective._functional
    rows, random = Rows(objective.limits, objective.layout), np.random.default_rng(0)
    plan, direction = random.uniform(0.002, 0.01, (2, objective.layout.size))
    weights = random.uniform(size=len(rows.owner))
    series = objective.tape.record(plan)
    cotangent = pulled(
        rows.limits, rows.by_sample(sampled(rows.limits, series), weights), series.zeros()
    )
    slope = objective.tape.pull_back(cotangent) @ direction
    low, high = (
        rows.values(sampled(rows.limits, objective.run(plan + h * direction)))
        for h in (-1e-5, 1e-5)
    )
    assert slope == pytest.approx(weights @ (high - low) / 2e-5, rel=1e-7)


def test_a_slack_constraint_changes_nothing_and_has_no_price():
    result = town("I + 1e7*u**2", [budget(3e7)]).optimize()
    assert result.objective == pytest.approx(town("I + 1e7*u**2").optimize().objective, rel=1e-4)
    assert attained(result)[0].price == 0


@pytest.mark.parametrize("limit", [budget(5e4), capacity(3e3)])
def test_a_max_far_above_the_optimum_changes_nothing(limit):
    """Such a range must not set the scale against which convergence is judged."""
    near, far = (town("I + 1e9*u**2", [limit], max=most).optimize() for most in (0.05, 1))
    assert far.objective == pytest.approx(near.objective, rel=1e-4)
    assert attained(far)[0].value == pytest.approx(limit.max, rel=1e-3)


def test_a_budget_of_zero_gives_the_baseline():
    result = town(INFECTIONS, [budget(0)]).optimize()
    assert result.objective == pytest.approx(result.baseline.objective, rel=1e-6)


def test_the_adjoint_at_a_constrained_optimum_satisfies_the_optimality_condition(tmp_path):
    study = town("I + 1e7*u**2", [budget()]).replace(step=0.125, output=fe.Output(frames=121))
    study.optimize().save(tmp_path)
    result = fe.Result.load(tmp_path)
    gain = result.adjoint("S") - result.adjoint("R") - attained(result)[0].price
    expected = np.clip(result.field("S") * gain / 2e7, 0, 0.05)
    assert np.abs(expected - result.field("u")).max() < 0.03 * result.field("u").max()


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ([beds(100)], r"infeasible.*constraint 1 \(peak of H\).*1,19\d.*max of 100"),
        ([beds(1e4), budget(1e5)], r"constraint 1 \(peak of H\) and constraint 2 .* together"),
        (
            [budget(), fe.Constraint(peak="I", max=500)],
            r"constraint 2 .*already 1,000 at the start",
        ),
        ([budget(-1)], r"infeasible.*constraint 1 \(total of u\*S\)"),
    ],
)
def test_an_infeasible_problem_names_its_constraint(limits, message):
    with pytest.raises(fe.InputError, match=message):
        town("u*S", limits).optimize()


def test_a_barely_feasible_ceiling_is_met():
    least = town("u*S", [beds(1e9)]).replace(controls={"u": fe.Control(fixed=0.05)}).simulate()
    most = 1.005 * least.controlled.constraints[0]
    assert attained(town("u*S", [beds(most)]).optimize())[0].value <= 1.001 * most


def test_a_simulated_plan_that_breaks_a_constraint_is_reported():
    study = town(INFECTIONS, [budget()]).replace(controls={"u": fe.Control(fixed=0.05)})
    with pytest.warns(fe.FemepiWarning, match=r"breaks constraint 1 \(total of u\*S\)"):
        study.run()


def test_a_free_end_stops_at_the_limit_of_feasibility():
    """The only cost is time, and 300,000 doses take 30 days at 10,000 a day."""
    study = town(0, [fe.Constraint(total="-u*S", max=-3e5), capacity(1e4)])
    study = study.replace(end={"min": 10, "max": 60}, step=0.25, objective={"duration": "t"})
    search = study.optimize().controlled.optimisation.end_search
    assert (search.kind, search.end) == ("limit of feasibility", pytest.approx(30, rel=5e-3))
    with pytest.raises(fe.InputError, match="no end time is feasible"):
        study.replace(end={"min": 10, "max": 20}).optimize()


def test_a_free_end_with_a_budget_beats_the_ends_beside_it():
    objective = fe.Objective(running="I + 1e7*u**2", duration="2e3*(t - 60)**2")
    study = town(0, [budget()]).replace(end={"min": 20, "max": 80}, objective=objective, step=0.5)
    result = study.optimize()
    assert result.controlled.optimisation.end_search.kind == "interior minimum"
    assert attained(result)[0].value == pytest.approx(3e5, rel=1e-3)
    for shift in (-1, 1):
        assert (
            study.replace(end=result.controlled.end + shift).optimize().objective > result.objective
        )


def test_bad_constraints_are_refused():
    with pytest.raises(fe.InputError, match=r"constraint 1: unknown region 'Wset'.*West"):
        strip(INFECTIONS, [budget(where="Wset")]).optimize()
    with pytest.raises(fe.InputError, match="the sweep takes no constraints"):
        town(INFECTIONS, [budget()]).replace(solver=fe.Solver(optimizer="sweep")).optimize()
    with pytest.raises(fe.SolverError, match="did not converge in 3 gradients"):
        town(INFECTIONS, [budget()]).replace(solver=fe.Solver(max_evaluations=3)).optimize()


def test_two_controls_of_which_one_has_a_linear_cost():
    model = replace(MODEL, flows=[*MODEL.flows, "I -> R: v*I"])
    controls = {"u": fe.Control(max=0.05), "v": fe.Control(max=0.2)}
    study = town("I + 5*u*S + 1e6*v**2").replace(model=model, controls=controls)
    objective = study.reduced_objective()

    def scaled(shares):
        value, gradient = objective.value_and_gradient(shares * objective.upper)
        return value / 1e4, gradient * objective.upper / 1e4

    peer = minimize(scaled, np.full(240, 0.5), jac=True, bounds=[(0, 1)] * 240, tol=1e-12)
    assert study.optimize().objective == pytest.approx(1e4 * peer.fun, rel=1e-3)
