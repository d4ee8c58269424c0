"""Runs of some of a problem's copies, and what each copy's run gives."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import sympy

from femepi._base.arrays import Bools, Floats, Ints
from femepi._fem.engine import Engine, Window
from femepi._fem.grid import Grid
from femepi._fem.schemes import SCHEMES
from femepi._fem.space import space_of
from femepi._fem.steps import FLUSHED
from femepi._fem.system import System
from femepi._model.program import TIME
from femepi._native.ordering import BLOCK
from femepi._native.packing import aligned
from femepi._native.vectors import HUGE, distances, extremes, peaks
from femepi._simulation.problem import ACTING, Problem


class Case:
    """The baseline or the controlled case of every copy.

    A series would add the copies up, so each integral is a state here, after the compartments.
    """

    def __init__(self, problem: Problem, *, acting: bool) -> None:
        self.problem, self._acting = problem, acting
        system = problem.controlled if acting else problem.baseline
        wanted = (problem.running, problem.infections, *problem.doses.values())
        self.summed = [expression for expression in dict.fromkeys(wanted) if expression != 0]
        program, count = system.program, len(self.summed)
        program = replace(
            program,
            states=(*program.states, *(sympy.Symbol(f"sum {k}") for k in range(count))),
            rates=(
                *program.rates,
                *(program.integrands[problem.integrands[e]] for e in self.summed),
            ),
            integrands=(),
        )
        initial = np.hstack([system.initial, np.zeros((problem.space.nodes, count))])
        self._system = replace(system, program=program, initial=initial)

    def run(self, copies: Ints, grid: Grid) -> "Run":
        """`copies` must fill whole blocks. No step is checked, so that none can stop the others."""
        problem, system = self.problem, self._of(copies)
        layout = problem.layout(grid)
        addressing = problem.readings.after(layout.addressing(), grid, problem.space.nodes)
        columns = np.reshape(
            addressing.columns, (problem.space.nodes, len(system.program.controls))
        )
        addressing = replace(addressing, columns=columns[copies])
        engine = Engine(system, addressing, SCHEMES[problem.study.scheme], grid)
        window = Window(aligned((grid.steps + 1, 1, engine.writer.size)), 0)
        engine.begin(layout.lower, window)
        engine.replay(window, 0, grid.steps)
        return Run(
            self, copies, grid, window.rows.reshape(grid.steps + 1, -1, system.program.width, BLOCK)
        )

    def closing_costs(self, copies: Ints, final: Floats, end: float) -> tuple[Floats, Floats]:
        """The final cost and the duration's, for these last states."""
        problem, scope = self.problem, self.problem.scope
        known = {name: v[copies] for name, v in scope.data.items() if np.ndim(v) == 1}
        known |= {name: control.min for name, control in problem.controls.items()}
        known |= {TIME.name: end, ACTING: float(self._acting or not problem.fixed)}
        known |= dict(zip(problem.compartments, final.T, strict=True))
        return scope.evaluate(problem.final, known), scope.evaluate(problem.duration, known)

    def _of(self, copies: Ints) -> System:
        whole = self._system
        fields = whole.fields[copies] if whole.fields.size else whole.fields
        space = space_of(None, len(copies))
        return replace(whole, space=space, fields=fields, initial=whole.initial[copies])


@dataclass(frozen=True, eq=False)
class Run:
    """Arrays that it gives have the copies as first axis, and then any compartments."""

    case: Case
    copies: Ints
    grid: Grid
    states: Floats  # (times, blocks, compartments and integrals, lanes)

    @cached_property
    def final(self) -> Floats:
        return self._people(self.states[-1])

    @cached_property
    def least(self) -> Floats:
        return self._people(self._extremes[0]).min(axis=1)

    @cached_property
    def largest(self) -> Floats:
        return self._people(self._extremes[1])

    @cached_property
    def _extremes(self) -> tuple[Floats, Floats]:
        least, largest = self.states[0].copy(), self.states[0].copy()
        extremes(BLOCK)(len(self.states), least.size, self.states, least, largest)
        return least, largest

    @cached_property
    def sound(self) -> Bools:
        """Where the engine would have accepted every step, and J is finite."""
        finite = np.isfinite(self._by_copy(self.states[-1]).sum(axis=1) + self.costs[0])
        return finite & (self.least >= -FLUSHED) & (self.largest.sum(axis=1) <= HUGE)

    @cached_property
    def costs(self) -> tuple[Floats, Floats]:
        """J, and the sum of its parts' magnitudes."""
        final, duration = self.case.closing_costs(self.copies, self.final, self.grid.end)
        running = self.integral(self.case.problem.running)
        return running + final + duration, np.abs(running) + np.abs(final)

    def integral(self, expression: sympy.Expr) -> Floats:
        if expression == 0:
            return np.zeros(len(self.copies))
        column = len(self.case.problem.compartments) + self.case.summed.index(expression)
        return self.states[-1, :, column].ravel()

    def peak(self) -> tuple[Floats, Floats]:
        """The time and size of the largest number infected at once."""
        problem = self.case.problem
        columns = np.array([*map(problem.compartments.index, problem.network.infected)], np.int64)
        size, step = np.full((2, len(self.copies)), -np.inf)
        peaks(BLOCK)(*self.states.shape[:3], len(columns), columns, self.states, size, step)
        return self.grid.times[step.clip(0).astype(int)], size

    def difference(self, coarse: "Run", blocks: Ints | None = None) -> Floats:
        """That of `stepping.difference` for each copy, from these blocks of a coarser run."""
        among = np.arange(coarse.states.shape[1]) if blocks is None else blocks
        kept = np.arange(len(coarse.copies)).reshape(-1, BLOCK)[among].ravel()
        apart = np.zeros_like(self.states[0])
        sizes = (*coarse.states.shape[:2], len(among), apart[0].size)
        distances(BLOCK)(*sizes, among.astype(np.int64), self.states, coarse.states, apart)
        peak = self.largest + 1e-300
        over_time = self._people(apart) / peak
        at_end = np.abs(self.final - coarse.final[kept]) / np.maximum(
            np.abs(self.final), 1e-4 * peak
        )
        objective, size = self.costs
        size = np.maximum(np.maximum(np.abs(objective), 1e-2 * size), 1e-300)
        in_cost = np.abs(objective - coarse.costs[0][kept]) / size
        found = np.maximum(np.maximum(over_time, at_end).max(axis=1), in_cost)
        return np.where(self.sound & coarse.sound[kept], found, np.nan)

    def _by_copy(self, packed: Floats) -> Floats:
        return packed.swapaxes(1, 2).reshape(len(self.copies), -1)

    def _people(self, packed: Floats) -> Floats:
        return self._by_copy(packed)[:, : len(self.case.problem.compartments)]
