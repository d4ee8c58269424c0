"""Plans in every scenario: their risk, and the constraints where those are tightest."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from femepi._base import progress
from femepi._base.errors import warn
from femepi._fem.grid import Grid
from femepi._planning.scenarios.bench import Bench, Plan, merged
from femepi._planning.scenarios.family import Family
from femepi._planning.scenarios.team import CENTRAL, Team
from femepi._simulation.limits import breach, standing
from femepi._simulation.problem import problem_of
from femepi._simulation.records.case import Simulation
from femepi._simulation.records.record import Record
from femepi._simulation.records.spread import CENTRAL_PLAN, NO_ACTION, PLAN, Fared, Scenario, Spread
from femepi._simulation.risk import Risk


def at_risk(
    team: Team, case: Simulation, plan: Plan | None, grid: Grid
) -> tuple[Simulation, list[Fared]]:
    """The central case with the risk as its objective, and how it fares in each scenario."""
    fared, samples = zip(*team.each(Bench.fared, team.planned, plan, grid), strict=True)
    limits = [limit for number in team.planned for limit in team.limits(number, grid)]
    tightest = standing(limits, [one for own in samples for one in own])
    risk = Risk.named(team.family.risk).of(np.array([one.objective for one in fared]))
    values = tuple(one.value for one in tightest)
    return replace(case, objective=risk, constraints=values, limits=tightest), list(fared)


def judged(team: Team, result: Record, grid: Grid, central: Plan | None = None) -> Record:
    """The result over its scenarios and, beside the `central` plan, over the unseen ones."""
    cases = dict(zip((NO_ACTION, PLAN), result.cases.values(), strict=False))
    plans: dict[str, Plan | None] = {name: case.plan for name, case in cases.items()}
    plans[NO_ACTION] = None
    own, planned = {name: case.objective for name, case in cases.items()}, {}
    for name in plans if team.family.planned else ():
        cases[name], planned[name] = at_risk(team, cases[name], plans[name], grid)
    if central is not None:
        plans[CENTRAL_PLAN] = central
        first, *others = team.each(Bench.fared, [CENTRAL, *team.planned], central, grid)
        own[CENTRAL_PLAN], planned[CENTRAL_PLAN] = first[0].objective, [one for one, _ in others]
    tried = team.unseen if result.case.optimisation or not planned else []
    spread = Spread(
        risk=team.family.risk,
        planned=_scenarios(team, team.planned if planned else (), planned),
        unseen=_scenarios(team, tried, in_unseen(team, plans, grid) if tried else {}),
        chosen=team.family.chosen if tried else "",
        central=own,
    )
    return replace(result, baseline=cases[NO_ACTION], controlled=cases.get(PLAN), scenarios=spread)


def in_unseen(team: Team, plans: Mapping[str, Plan | None], grid: Grid) -> dict[str, list[Fared]]:
    """Each scenario takes the plans' steps, and any more that its baseline needs."""
    found = {}
    with progress.task("unseen scenarios", len(plans), "plan") as advance:
        grids = [merged([grid, one]) for one in team.each(Bench.choose, team.unseen)]
        for name, plan in plans.items():
            asked = {k: (plan, one) for k, one in zip(team.unseen, grids, strict=True)}
            found[name] = [one for one, _ in team.ask(Bench.fared, asked)]
            advance()
    return found


def with_plans(
    scenarios: Sequence[Scenario], more: Mapping[str, list[Fared]]
) -> tuple[Scenario, ...]:
    return tuple(
        replace(one, plans=one.plans | {name: fared[k] for name, fared in more.items()})
        for k, one in enumerate(scenarios)
    )


def common_grid(team: Team, case: Simulation) -> Grid:
    """The steps that a given plan needs in the central case and in every scenario."""
    numbers = team.planned if team.family.planned else ()
    return merged([Grid.through(case.times), *team.each(Bench.choose_for, numbers, case.plan)])


def over_scenarios(result: Record, family: Family) -> Record:
    """A baseline or a given plan, run in each scenario too."""
    if not family:
        return result
    with Team(problem_of(result.study), family) as team:
        result = judged(team, result, common_grid(team, result.case))
    for limit in result.controlled.limits if result.controlled and family.planned else ():
        if broken := breach(limit):
            warn(f"this plan breaks {broken}.")
    return result


def _scenarios(
    team: Team, numbers: Sequence[int], plans: Mapping[str, list[Fared]]
) -> tuple[Scenario, ...]:
    return tuple(
        Scenario(
            name=team.variants[number].name,
            settings=team.variants[number].settings,
            plans={name: fared[k] for name, fared in plans.items()},
        )
        for k, number in enumerate(numbers)
    )
