"""The adjoint fields of a finished run."""

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._fem.grid import Grid
from femepi._planning.reduced import functional_of
from femepi._simulation.problem import Problem, problem_of
from femepi._simulation.records.case import Simulation, frame_store
from femepi._simulation.records.record import Record
from femepi._simulation.running import following_plan


def adjoints_of(record: Record, case: str) -> dict[str, Floats]:
    problem = problem_of(record.study)
    if problem.running == problem.final == 0:
        raise InputError("adjoints measure changes in J, so the study needs an objective.")
    if case not in record._adjoints:
        found = _swept(problem, record.cases[case], controlled=case == "controlled")
        record._adjoints[case] = found
    return record._adjoints[case]


def _swept(problem: Problem, case: Simulation, *, controlled: bool) -> dict[str, Floats]:
    """Each compartment's adjoint at the case's frames: the change in J for one more person.

    At a constrained optimum it is the Lagrangian's, which charges each constraint at its price.
    """
    space = problem.space
    problem = following_plan(problem, case.plan)
    objective = functional_of(
        problem, Grid.through(case.times), None if controlled else problem.baseline
    )
    rows = {step: row for row, step in enumerate(np.searchsorted(case.times, case.frame_times))}
    store = frame_store(len(problem.compartments), problem.groups.count, len(rows), space.nodes)

    def keep(step: int, costate: Floats) -> None:
        nodal = (costate / space.mass[:, None])[space.rank]
        store[:, :, rows[step]] = nodal.reshape(space.nodes, problem.groups.count, -1).T

    series = objective.tape.record(objective.layout.sample(case.plan))
    multipliers = case.optimisation._multipliers if case.optimisation else ()
    objective.tape.pull_back(objective.cotangent(series, multipliers), frames=rows, sink=keep)
    parts = dict(zip(problem.compartments, store, strict=True))
    if (split := case.trace.split) is None:
        return {name: own[0] for name, own in parts.items()}
    # Over all groups, the person is drawn from the residents. What exists once has a copy in each.
    people = sum(split.fields[name] for name in split.levels) + 1e-200
    whole = {
        name: np.average(own, axis=0, weights=people) if name in split.levels else own.sum(axis=0)
        for name, own in parts.items()
    }
    return whole | split.labelled({name: parts[name] for name in split.levels})
