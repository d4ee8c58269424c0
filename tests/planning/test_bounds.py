"""Lower bounds, equalities, and bounds at the end or at a jump in time."""

import pytest
from planning.scenarios import attained, budget, town

import femepi as fe

COST = "1e7*u**2"


def test_a_final_bound_is_a_peak_that_is_switched_on_at_the_end():
    final, peak = (
        town(COST, [fe.Constraint(**kind, max=100)]).optimize()
        for kind in ({"final": "I"}, {"peak": "I*(t >= 120)"})
    )
    assert final.baseline.final["I"] > 101
    assert peak.objective == pytest.approx(final.objective, rel=1e-3)
    assert [r.controlled.final["I"] for r in (final, peak)] == pytest.approx([100, 100], rel=1e-3)
    assert "I(T)" in str(final.study.equations()) or "t = T" in str(final.study.equations())


def test_a_peak_holds_up_to_the_time_at_which_it_is_switched_off():
    result = town(COST, [fe.Constraint(peak="I*(t <= 20)", max=3e4)]).optimize()
    assert result.totals("I").loc[20] == pytest.approx(3e4, rel=1e-3)


def test_a_peak_that_no_step_sees_draws_a_warning():
    with pytest.warns(fe.FemepiWarning, match="zero at every step"):
        town(f"I + {COST}", [fe.Constraint(peak="I*(t >= 200)", max=100)]).optimize()


@pytest.mark.parametrize(("doses", "sign"), [(2e4, 1), (9.5e5, -1)])
def test_an_equality_binds_from_either_side_at_its_price(doses, sign, tmp_path):
    def optimum(doses):
        return town("I + 1e9*u**2", [budget(doses, min=doses)], max=0.2).optimize()

    optimum(doses).save(tmp_path)
    result = fe.Result.load(tmp_path)
    (limit,) = attained(result)
    assert (limit.min, limit.max, limit.value) == (doses, doses, pytest.approx(doses, rel=1e-4))
    slope = (optimum(0.995 * doses).objective - optimum(1.005 * doses).objective) / (0.01 * doses)
    assert limit.price == pytest.approx(slope, rel=0.03) and sign * slope > 0
    assert "of exactly" in str(result)


def test_a_min_is_the_max_of_the_negative():
    floor, ceiling = (
        town(COST, [limit]).optimize()
        for limit in (fe.Constraint(peak="S + R", min=9e5), fe.Constraint(peak="-S - R", max=-9e5))
    )
    assert floor.objective == pytest.approx(ceiling.objective, rel=1e-6)
    assert attained(floor)[0].value == pytest.approx(9e5, rel=1e-4)
    assert attained(floor)[0].price == pytest.approx(-attained(ceiling)[0].price, rel=1e-6)
    assert "of at least 900,000; one less lowers J" in str(floor)


def test_a_min_that_is_missed_is_named():
    study = town(COST, [fe.Constraint(total="u*S", min=2e6)])
    with pytest.raises(fe.InputError, match=r"against a min of 2,000,000\. Lower that min"):
        study.optimize()
    with pytest.warns(fe.FemepiWarning, match="breaks constraint 1.*against a min of 2,000,000"):
        study.replace(controls={"u": fe.Control(fixed=0.01)}).run()


def test_rules_and_budgets_follow_an_equality():
    study = town("I", [budget(3e5, min=3e5), fe.Constraint(final="R", min=1e5)], period=7)
    for outcome in study.compare(study.optimize()).outcomes[1:]:
        assert outcome.constraints[0] == pytest.approx(3e5, rel=1e-3)
    used = [outcome.constraints[0] for outcome in study.budget_curve([1e5, 4e5]).outcomes]
    assert used == pytest.approx([1e5, 4e5], rel=1e-3)


@pytest.mark.parametrize(
    "keys",
    [{"final": "I"}, {"final": "I", "peak": "I", "max": 1}, {"total": "u", "min": 2, "max": 1}],
)
def test_an_unclear_constraint_is_refused(keys):
    with pytest.raises(fe.InputError, match=r"needs max or min|below min"):
        fe.Constraint(**keys)
