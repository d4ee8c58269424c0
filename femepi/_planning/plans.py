"""Simulating the plans that users hand in: results, schedules and tables."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from femepi._base.checks import Unchecked
from femepi._base.errors import InputError
from femepi._base.names import shown
from femepi._fem.grid import Grid
from femepi._fem.system import StepError
from femepi._planning.delivery import Delivery
from femepi._planning.plan_table import is_table, read_orders
from femepi._simulation.controls import Schedule, by_group
from femepi._simulation.problem import Problem
from femepi._simulation.records.case import Simulation
from femepi._simulation.records.record import Record
from femepi._simulation.running import following_plan, plan_chooser, run_plan


def simulate(problem: Problem, plan: Unchecked) -> Record:
    return run_plan(problem, *resolved_plan(problem, plan))


def resolved_plan(problem: Problem, plan: Unchecked) -> tuple[dict[str, Schedule], Grid | None]:
    """A schedule for each control and, for a table, the steps on which they give its doses."""
    if plan is None:
        return {}, None
    if isinstance(plan, Record | Simulation):
        return dict(plan.plan), None
    if isinstance(plan, Mapping) and all(isinstance(v, Schedule) for v in plan.values()):
        return dict(plan), None
    if is_table(plan):
        return _delivered(problem, plan)
    raise InputError(
        f"a plan must be a result, a table of doses or a Schedule for each control, not "
        f"{shown(plan)}."
    )


def _delivered(problem: Problem, source: Unchecked) -> tuple[dict[str, Schedule], Grid]:
    if isinstance(source, str | os.PathLike) and Path(source).is_dir():
        source = Path(source) / "plan.csv"
    orders, controls = read_orders(problem, source), problem.study.controls
    schedules = {
        name: Schedule(
            times=own.times,
            values=by_group(
                np.where(np.isnan(own.values), controls[name].min, own.values), own.groups
            ),
            groups=own.groups,
            regions=own.regions,
        )
        for name, own in orders.items()
    }
    ceilings = {name: controls[name].max for name in orders}
    following = following_plan(problem, schedules)
    # Doses that name no group are given at one rate in all.
    if whole := [n for n, own in orders.items() if following.timed[n].by and not own.groups]:
        shared = {name: replace(following.study.controls[name], by=None) for name in whole}
        following = Problem(
            following.study.replace(controls={**following.study.controls, **shared})
        )
    chooser = plan_chooser(following, schedules)
    grid = chooser.choose(schedules)
    # The rates depend a little on the steps, and the steps that are needed depend on the rates.
    for retries in range(6, -1, -1):
        delivery = Delivery(following, orders, ceilings, grid)
        try:
            schedules = delivery.schedules()
        except StepError:
            if grid.error is None or not retries:
                raise
            grid = chooser.halved(grid)
            continue
        if grid.error is None:
            break
        grid = replace(grid, error=max(grid.error, chooser.error_of(schedules, grid)))
        if (grid.error or 0) <= chooser.tolerance or not retries:
            break
        grid = replace(chooser.more(grid, grid.error or 0), error=0.0)
    delivery.report()
    return schedules, grid
