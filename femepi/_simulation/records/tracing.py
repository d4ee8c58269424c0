"""From a run's states and series to the arrays of its record, in all and by group."""

from collections.abc import Mapping, Sequence

import numpy as np

from femepi._base.arrays import Floats
from femepi._fem.grid import SAME_TIME
from femepi._fem.system import Series, System
from femepi._simulation.controls import Controls
from femepi._simulation.cost import Cost
from femepi._simulation.problem import Problem
from femepi._simulation.records.case import Split, Trace, frame_store


class Frames:
    """Keeps the compartments and the controls at the nodes, at these `steps`.

    Attributes:
        fields: Over all groups: the sum for people, and for a control the mean of those it reaches.
        parts: Each group's own.
    """

    def __init__(
        self, problem: Problem, system: System, layout: Controls, plan: Floats, steps: Sequence[int]
    ) -> None:
        self._problem, self._system, self._layout, self._plan = problem, system, layout, plan
        self._rows = {step: row for row, step in enumerate(steps)}
        names, shape = [*problem.compartments, *problem.timed], (len(steps), problem.space.nodes)
        self._store = frame_store(len(names), *shape)
        self.fields = dict(zip(names, self._store, strict=True))
        self._idle = not (problem.fixed or plan.any())
        own = [*problem.network.people, *(n for n, c in problem.timed.items() if c.by)]
        own = own if problem.groups else []
        self.parts = dict(
            zip(own, frame_store(len(own), problem.groups.count, *shape), strict=True)
        )

    def keep(self, step: int, state: Floats) -> None:
        problem, row = self._problem, self._rows[step]
        space, count = problem.space, problem.groups.count
        nodal = state.take(space.rank, axis=0).reshape(space.nodes, count, -1).T
        self._store[: len(nodal), row] = nodal[:, 0]
        for k, name in enumerate(problem.compartments if self.parts else ()):
            if name in self.parts:
                self.fields[name][row], self.parts[name][:, row] = nodal[k].sum(axis=0), nodal[k]
        if self._idle:
            return
        for name, values in self._controls(step, state).items():
            reached = problem.groups.mask(problem.timed[name].groups)
            at_sites = np.broadcast_to(values, (count, len(space.sites.node)))
            if name not in self.parts:
                shared = at_sites[reached.argmax()]
                self.fields[name][row] = space.sites.to_nodes(shared)[space.rank]
                continue
            own = self.parts[name][:, row]
            own[:] = [space.sites.to_nodes(one)[space.rank] for one in at_sites]
            people = np.sum([self.parts[n][:, row] for n in problem.network.people], 0) + 1e-200
            self.fields[name][row] = np.average(own[reached], axis=0, weights=people[reached])

    def take(self, series: Series) -> None:
        """The fields of one node and one group, which are its totals."""
        steps = np.array([*self._rows])
        for k, name in enumerate(self._problem.compartments):
            self.fields[name][:] = series.level[steps, :, k]
        for name, block in self._layout.blocks.items():
            self.fields[name][:] = block.view(self._plan)[block.row_at(steps)]

    def _controls(self, step: int, state: Floats) -> Mapping[str, Floats | float]:
        problem, grid = self._problem, self._layout.grid
        controls = {n: self._layout.at_sites(self._plan, n, step) for n in problem.controls}
        if not problem.fixed:
            return controls
        # A frame shows the step that follows it, or the last one.
        time = grid.times[step] + (2 if step < grid.steps else -2) * SAME_TIME * grid.end
        known = {"t": time, **controls, **problem.at_sites(state)}
        return controls | {n: problem.fixed_value(n, self._system, known) for n in problem.fixed}


def trace_of(problem: Problem, series: Series, frames: Frames, cost: Cost) -> Trace:
    groups, position = problem.groups, problem.integrands

    def by_group(sums: Floats) -> Floats:
        return sums.reshape(len(sums), -1, groups.count).transpose(2, 0, 1).copy()

    counted = {"infections": problem.infections} if problem.network.infected else {}
    counted |= {f"doses {name}": rate for name, rate in problem.doses.items() if rate != 0}
    counts = {n: by_group(series.integral[..., position[rate]]) for n, rate in counted.items()}
    levels = {n: by_group(series.level[..., k]) for k, n in enumerate(problem.compartments)}
    people = {name: levels[name] for name in problem.network.people}
    costs = series.integral[..., cost.running].sum(axis=0) + series.level[-1, :, cost.final]
    split = Split(
        key=groups.key,
        labels=groups.labels,
        objectives=costs.reshape(-1, groups.count).sum(axis=0),
        levels=people,
        counts=counts,
        fields=frames.parts,
    )
    return Trace(
        domain=problem.study.domain,
        infected=problem.network.infected,
        levels={n: own.sum(axis=0) if n in people else own[0] for n, own in levels.items()},
        counts={name: own.sum(axis=0) for name, own in counts.items()},
        fields=frames.fields,
        split=split if groups else None,
    )
