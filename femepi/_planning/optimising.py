"""From a study to its best plan: the step, the optimiser and the end time, brought together."""

from dataclasses import replace

from femepi._base import progress
from femepi._base.errors import InputError, warn
from femepi._model.program import TIME
from femepi._planning.coarse import coarse_mesh
from femepi._planning.optimisers.optimum import Optimum
from femepi._planning.scenarios.family import ALONE, Family
from femepi._planning.scenarios.judging import judged
from femepi._planning.scenarios.team import Team
from femepi._planning.searching import Search
from femepi._planning.steps import Steps
from femepi._simulation.cautions import check_study
from femepi._simulation.controls import Schedule
from femepi._simulation.problem import Problem
from femepi._simulation.records.optimisation import Optimisation
from femepi._simulation.records.record import Record
from femepi._simulation.setup import has_free_end


def optimise(
    problem: Problem, start: dict[str, Schedule], family: Family = ALONE, *, brief: bool = False
) -> Record:
    """A `brief` result has neither the price of fairness nor the plan for the central case."""
    study = problem.study
    if not problem.controls and not has_free_end(study):
        raise InputError("there is nothing to optimise. Declare a control with max, or a free end.")
    if problem.running == problem.final == problem.duration == 0:
        raise InputError(
            'a plan needs a cost to lower. Add an objective, as in running = "I + u**2".'
        )
    check_study(problem)
    coarse = coarse_mesh(problem, started=bool(start), scenarios=bool(family.planned))
    with Team(problem, family, coarse) as team:
        steps = Steps(team)
        with progress.task("optimising", unit="gradient") as advance:
            search = Search(
                team,
                start,
                lambda value: advance(1, f"J = {value:.7g}"),
                study.solver,
                team.planned,
            )
            search.start_coarse(steps.likely, steps)
            grid, optimum, ends = search.settled(steps)
            fairness = None if brief else search.fairness(grid, optimum)
            central = search.central(grid) if family.planned and not brief else None

        _check_evaluated(problem, optimum)
        baseline = replace(steps.baseline(grid), time_error=steps.longest.error)
        controlled = replace(steps.controlled(search.latest, grid), time_error=grid.error)
        optimisation = Optimisation(
            optimizer=study.solver.optimizer,
            evaluations=search.evaluations,
            coarse_evaluations=search.coarse_evaluations,
            residual=optimum.residual,
            remaining=optimum.remaining,
            history=tuple(search.history if ends is None else optimum.history),
            constraints=optimum.constraints,
            end_search=ends,
            starts=search.starts,
            start_nodes=search.start_nodes,
            fairness=fairness,
            # Those of scenarios belong to no run of the central case.
            _multipliers=() if family.planned else optimum.multipliers,
        )
        result = Record(study, baseline, replace(controlled, optimisation=optimisation))
        return judged(team, result, grid, central) if family else result


def _check_evaluated(problem: Problem, optimum: Optimum) -> None:
    """A switch in time can hide an expression from every step, and its bound would seem slack."""
    for k, found in enumerate(optimum.constraints):
        timed = TIME.name in problem.scope.reach([problem.constraints[k]])
        if timed and k in optimum.unreached and found.value == 0:
            warn(
                f"{found.label} is zero at every step of every plan tried, so it bounds "
                "nothing. Give it a span of time within the run, or use final for the end."
            )
