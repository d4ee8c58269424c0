"""Running a study's cases, and recording what a result holds."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from femepi._base import progress
from femepi._base.arrays import Floats
from femepi._base.errors import InputError, warn
from femepi._base.names import suggest
from femepi._fem.engine import Engine, Watch
from femepi._fem.grid import Grid
from femepi._fem.system import Series, System
from femepi._simulation.cautions import check_study
from femepi._simulation.controls import Controls, Schedule
from femepi._simulation.declarations import Control
from femepi._simulation.limits import breach, sampled, standing
from femepi._simulation.problem import Problem
from femepi._simulation.records.case import Simulation
from femepi._simulation.records.record import Record
from femepi._simulation.records.tracing import Frames, trace_of
from femepi._simulation.setup import has_free_end, latest_end
from femepi._simulation.time.stepping import Probe, StepChooser, probe_of


def run_baseline(problem: Problem) -> Record:
    check_study(problem)
    chooser = StepChooser(problem, latest_end(problem.study))
    return Record(problem.study, chosen_baseline(chooser)[1])


def chosen_baseline(chooser: StepChooser) -> tuple[Grid, Simulation]:
    """The steps, and the baseline on them. The trial run that was accepted serves as its record."""
    problem, latest = chooser.problem, dict[Grid, Simulation]()

    def run(grid: Grid) -> Probe:
        latest.clear()
        case, probe = watched(problem, *chooser.engine(problem.baseline, grid), {}, "baseline")
        latest[replace(grid, error=None)] = case
        return probe

    grid = chooser.choose(baseline=run)
    if (steps := replace(grid, error=None)) not in latest:
        run(steps)
    return grid, replace(latest[steps], time_error=grid.error)


def run_plan(
    problem: Problem, schedules: Mapping[str, Schedule], grid: Grid | None = None
) -> Record:
    """The baseline, beside the fixed controls and these schedules."""
    study = problem.study
    for name in schedules.keys() - study.controls.keys():
        raise InputError(f"the study has no control {name!r}. {suggest(name, study.controls)}")
    if not schedules and not problem.fixed:
        return run_baseline(problem)
    problem = following_plan(problem, schedules)
    check_study(problem)
    grid = grid or plan_chooser(problem, schedules).choose(schedules)
    baseline = record(problem, problem.baseline, {}, grid, "baseline")
    controlled = record(problem, problem.controlled, schedules, grid, "controlled")
    for limit, rest in zip(controlled.limits, baseline.limits, strict=True):
        # With scenarios, it is in those that the constraints must hold.
        if (broken := breach(limit, rest.size)) and (
            not study.scenarios or study.scenarios.risk == "central"
        ):
            warn(f"this plan breaks {broken}.")
    return Record(study, baseline, controlled)


def plan_chooser(problem: Problem, schedules: Mapping[str, Schedule]) -> StepChooser:
    """Its steps land on the schedules' times. With a free end, they stop where those do."""
    end = latest_end(problem.study)
    if has_free_end(problem.study) and schedules:
        end = max(float(schedule.times[-1]) for schedule in schedules.values())
    marks = [time for schedule in schedules.values() for time in schedule.times if 0 < time < end]
    return StepChooser(problem, end, marks)


def following_plan(problem: Problem, schedules: Mapping[str, Schedule]) -> Problem:
    """A given plan is followed as it is, whatever periods and dates the optimiser was held to."""
    controls = dict(problem.study.controls)
    for name, schedule in schedules.items():
        least = controls[name].min
        controls[name] = Control(
            min=least,
            max=max(least, float(schedule.values.max())),
            where=controls[name].where,
            varies=schedule.varies,
            by=problem.timed[name].by,
            groups=controls[name].groups,
        )
    return Problem(problem.study.replace(controls=controls)) if schedules else problem


def frame_steps(grid: Grid, frames: int) -> list[int]:
    """At most `frames` steps from first to last, on whole days where the steps allow it."""
    if np.ptp(grid.lengths) and grid.steps >= frames:
        gap = grid.end / (frames - 1)
        gap = math.ceil(gap) if gap >= 0.5 else gap
        wanted = np.append(gap * np.arange(math.ceil(grid.end / gap - 1e-9)), grid.end)
        return np.unique(grid.nearest(wanted)).tolist()
    stride = math.ceil(grid.steps / (frames - 1))
    per_day = grid.steps / grid.end
    if stride > 1 and 1 < per_day <= 2 * stride and abs(per_day - round(per_day)) < 1e-9:
        stride = round(per_day) * math.ceil(stride / round(per_day))
    return [*range(0, grid.steps, stride), grid.steps]


def record(
    problem: Problem, system: System, schedules: Mapping[str, Schedule], grid: Grid, label: str
) -> Simulation:
    """Run one case, keeping its totals at every step and its fields at the frames."""
    case, _ = watched(problem, *problem.engine(system, grid), schedules, label)
    return replace(case, time_error=grid.error)


def watched(
    problem: Problem,
    engine: Engine,
    layout: Controls,
    schedules: Mapping[str, Schedule],
    label: str,
    run: Callable[[Floats, Watch], Series] | None = None,
) -> tuple[Simulation, Probe]:
    """A case's record, and what an estimate of its error needs. `run` may also serve a gradient."""
    study, space, system, grid = problem.study, problem.space, engine.system, engine.grid
    plan, times = layout.sample(schedules), grid.times
    steps = frame_steps(grid, study.output._frames_on(space.nodes * problem.groups.count))
    frames = Frames(problem, system, layout, plan, steps)
    # On one node the totals are the fields, and stopping at frames would cost more than the run.
    in_totals = study.domain is None and not (problem.fixed or problem.groups)
    with progress.task(label, grid.steps) as advance:
        series = (run or engine.run)(plan, Watch(() if in_totals else steps, frames.keep, advance))
    if in_totals:
        frames.take(series)
    limits = problem.located_limits(times)
    attained = standing(limits, sampled(limits, series))
    case = Simulation(
        times=times,
        frame_times=times[steps],
        objective=problem.cost(grid.end).value(series),
        minimum=engine.minimum,
        time_error=None,
        fallback_steps=len(engine.fallbacks),
        constraints=tuple(limit.value for limit in attained),
        limits=attained,
        crossed=_crossed(problem, series),
        plan=_own_schedules(layout, plan, schedules),
        trace=trace_of(problem, series, frames, problem.cost(grid.end)),
    )
    return case, probe_of(problem, engine, series)


def _crossed(problem: Problem, series: Series) -> dict[str, float]:
    """What each compartment lost besides its flows: the only flux that a fixed value defines."""
    crossed = dict.fromkeys(problem.compartments, 0.0)
    for name, gain in problem.gains.items():
        first, last = series.level[[0, -1], :, problem.compartments.index(name)].sum(axis=1)
        crossed[name] = float(first - last + series.integral[..., problem.integrands[gain]].sum())
        crossed[name] /= problem.groups.count if name in problem.common else 1
    return crossed


def _own_schedules(
    layout: Controls, plan: Floats, given: Mapping[str, Schedule]
) -> dict[str, Schedule]:
    """The plan on this mesh, in the periods in which it was given if the steps land on them."""
    found = layout.schedules(plan) if given else {}
    for name, schedule in given.items():
        own, step = found[name], layout.grid.lengths.min()
        if np.array_equal(own.times, schedule.times):
            continue
        times = np.union1d(schedule.times[schedule.times < own.times[-1] - step / 2], own.times[-1])
        rows = np.searchsorted(own.times, times - 1e-6 * step).clip(0, len(own.values))
        aligned = rows[0] == 0 and np.allclose(own.times[rows], times, rtol=0, atol=1e-6 * step)
        if aligned and len(rows) < len(own.times) and np.diff(rows).all():
            found[name] = replace(own, times=own.times[rows], values=own.values[rows[:-1]])
    return found
