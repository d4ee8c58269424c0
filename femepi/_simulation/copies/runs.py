"""Runs of some of a problem's copies, and what each copy's run gives."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import sympy

from femepi._base.arrays import Bools, Floats, Ints
from femepi._fem.grid import Grid
from femepi._fem.schemes import SCHEMES
from femepi._fem.space import space_of
from femepi._fem.steps import FLUSHED
from femepi._fem.system import System
from femepi._fem.unconnected import whole_runs
from femepi._model.program import TIME
from femepi._native.ordering import BLOCK
from femepi._native.vectors import HUGE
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

    def run(self, copies: Ints, grid: Grid, coarser: Grid | None = None) -> "Run":
        """No step is checked, so that none can stop the others. `coarser` has half the steps."""
        problem, people = self.problem, len(self.problem.compartments)
        lanes = np.arange(len(copies) + -len(copies) % BLOCK)
        filled, layout = copies[np.minimum(lanes, len(copies) - 1)], problem.layout(grid)
        system, nodes = self._of(filled), problem.space.nodes
        addressing = problem.readings.after(layout.addressing(), grid, nodes)
        columns = np.reshape(addressing.columns, (nodes, len(system.program.controls)))
        grids = [grid, coarser] if coarser else [grid]
        found = whole_runs(
            system,
            replace(addressing, columns=columns[filled]),
            layout.lower,
            SCHEMES[problem.study.scheme],
            grids,
            people,
            tuple(map(problem.compartments.index, problem.network.infected)),
        )[:, : len(copies)]
        (peak, step), apart = found[:2], found[-people:]
        own, *coarse = (
            Run(self, copies, grid, rows[0], rows[1 : 1 + people], rows[1 + people :])
            for rows in found[2:-people].reshape(len(grids), -1, len(copies))
        )
        own.peak = grid.times[step.astype(int)], peak
        if coarse:
            own.difference = own.difference_from(coarse[0], apart)
        return own

    def closing_costs(self, copies: Ints, final: Floats, end: float) -> tuple[Floats, Floats]:
        """The final cost and the duration's, for these last states."""
        problem, scope = self.problem, self.problem.scope
        known = {name: v[copies] for name, v in scope.data.items() if np.ndim(v) == 1}
        known |= {name: control.min for name, control in problem.controls.items()}
        known |= {TIME.name: end, ACTING: float(self._acting or not problem.fixed)}
        known |= dict(zip(problem.compartments, final, strict=True))
        return scope.evaluate(problem.final, known), scope.evaluate(problem.duration, known)

    def _of(self, copies: Ints) -> System:
        whole = self._system
        fields = whole.fields[copies] if whole.fields.size else whole.fields
        space = space_of(None, len(copies))
        return replace(whole, space=space, fields=fields, initial=whole.initial[copies])


@dataclass(eq=False)
class Run:
    """The copies are the last axis of its arrays.

    Attributes:
        last: The compartments at the end, and then the integrals.
        peak: The time and size of the largest number infected at once.
        difference: That of `stepping.difference`, from a coarser run. NaN if either is not sound.
    """

    case: Case
    copies: Ints
    grid: Grid
    least: Floats
    largest: Floats
    last: Floats
    peak: tuple[Floats, Floats] = field(init=False)
    difference: Floats = field(init=False)

    @property
    def final(self) -> Floats:
        return self.last[: len(self.largest)]

    @cached_property
    def sound(self) -> Bools:
        """Where the engine would have accepted every step, and J is finite."""
        finite = np.isfinite(self.last.sum(axis=0) + self.costs[0])
        return finite & (self.least >= -FLUSHED) & (self.largest.sum(axis=0) <= HUGE)

    @cached_property
    def costs(self) -> tuple[Floats, Floats]:
        """J, and the sum of its parts' magnitudes."""
        final, duration = self.case.closing_costs(self.copies, self.final, self.grid.end)
        running = self.integral(self.case.problem.running)
        return running + final + duration, np.abs(running) + np.abs(final)

    def integral(self, expression: sympy.Expr) -> Floats:
        if expression == 0:
            return np.zeros(len(self.copies))
        return self.last[len(self.largest) + self.case.summed.index(expression)]

    def difference_from(self, coarse: "Run", apart: Floats) -> Floats:
        peak, (objective, size) = self.largest + 1e-300, self.costs
        at_end = np.abs(self.final - coarse.final) / np.maximum(np.abs(self.final), 1e-4 * peak)
        size = np.maximum(np.maximum(np.abs(objective), 1e-2 * size), 1e-300)
        in_cost = np.abs(objective - coarse.costs[0]) / size
        found = np.maximum(np.maximum(apart / peak, at_end).max(axis=0), in_cost)
        return np.where(self.sound & coarse.sound, found, np.nan)
