"""The reproduction number along a run: how many people each new case goes on to infect."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from femepi._base import progress
from femepi._base.arrays import Floats
from femepi._fem.engine import Watch
from femepi._simulation.problem import Problem
from femepi._simulation.r0.number import operator_at
from femepi._simulation.time.stepping import StepChooser


@dataclass(frozen=True, eq=False)
class Reproduction:
    """For all new cases at each time, and for each region's. It is NaN where there are none."""

    times: Floats
    overall: Floats
    regions: dict[str, Floats]


def reproduction_over_time(problem: Problem, times: Floats, regions: Sequence[str]) -> Reproduction:
    """With fixed controls acting and the others at rest, and as if nothing changed afterwards.

    An eigenvalue would speak only for the worst place. So the next-generation operator is applied
    to the new cases of the moment, whose offspring are counted wherever they live.
    """
    grid = StepChooser(problem, float(times[-1]), times[:-1].tolist()).choose()
    engine, layout = problem.engine(problem.controlled, grid)
    states: dict[int, Floats] = {}
    steps = np.unique(grid.nearest(times)).tolist()
    engine.run(layout.sample({}), Watch(steps, states.__setitem__))
    space = problem.space
    shares: list[Floats] = [np.ones(space.nodes)]
    if space.domain is not None:
        members = space.domain.sites.membership
        shares += [space.sites.to_nodes(1.0 * members[name][space.sites.zone]) for name in regions]
    network = problem.network
    # From host to vector is one generation, so two make a whole round, as they do for R0.
    rounds = 1 + (len({flow.target for flow in network.entering(network.carriers)}) > 1)
    found = np.full((len(shares), len(steps)), np.nan)
    with progress.task("reproduction number", len(steps), "time") as advance:
        for column, step in enumerate(steps):
            operator = operator_at(problem, float(grid.times[step]), states[step])
            new = np.maximum(operator.born(states[step].T), 0)
            for row, share in enumerate(shares):
                if (count := (new * share).sum(axis=0) @ space.mass) > 1e-100:
                    cases = new * share / count
                    for _ in range(rounds):
                        cases = operator.offspring(cases)
                    found[row, column] = max(cases.sum(axis=0) @ space.mass, 0) ** (1 / rounds)
            advance()
    return Reproduction(grid.times[steps], found[0], dict(zip(regions, found[1:], strict=True)))
