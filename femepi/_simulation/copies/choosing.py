"""The steps that each copy would have chosen alone, found for many at once."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from femepi._base.arrays import Bools, Floats, Ints
from femepi._base.errors import InputError
from femepi._fem.grid import Grid
from femepi._simulation.copies.runs import Case, Run
from femepi._simulation.time.segments import rates_at_sites
from femepi._simulation.time.stepping import FOR_BOUNDS, StepChooser

_MOST_STEPS = 50_000

Settled = tuple[list[Run], Bools, Floats | None]  # a run of each case, who is done, their errors


class CopiesChooser(StepChooser):
    """It follows `StepChooser.choose`, and leaves out any copy that departs from its plain path.

    That is one that goes negative or blows up on some grid, or that needs very many steps.
    """

    @property
    def serves(self) -> bool:
        return not self._hidden or self.problem.study.step is not None

    def settled(self, cases: Sequence[Case], copies: Ints) -> Iterator[Settled]:
        if (step := self.problem.study.step) is not None:
            if (grid := self._segments.given(step)).steps <= _MOST_STEPS:
                runs = [case.run(copies, grid) for case in cases]
                yield runs, np.all([run.sound for run in runs], axis=0), None
            return
        shape = (len(self._segments.weights), self.problem.space.nodes)
        edges = self._segments.edges if shape[0] > 1 else None

        def rates(bound: str) -> Floats:
            return np.broadcast_to(rates_at_sites(self.problem, bound, edges), shape).T[copies]

        most = rates("max")
        least = rates("min") if self.problem.controls else most
        weights = np.ones_like(least)
        if self._weighed:
            weights = self._segments.weights_for(least, self._first)
        bounded, idle = (self.end * (own / weights).max(axis=1) for own in (most, least))
        stable = np.where(bounded <= FOR_BOUNDS, bounded, np.maximum(FOR_BOUNDS, idle))
        for own in alike(weights):
            self._segments.weights = weights[own[0]]
            yield from self._refined(cases, copies[own], np.maximum(self._fewest, stable[own]))

    def _refined(self, cases: Sequence[Case], copies: Ints, first: Floats) -> Iterator[Settled]:
        """Paces only grow, so taking the least first gathers the most copies on each."""
        paces = np.full(self.problem.space.nodes, np.inf)
        paces[copies] = self._multiple * np.ceil(first / self._multiple)
        while (pace := paces.min()) <= _MOST_STEPS:
            paces[copies := np.flatnonzero(paces == pace)] = np.inf
            with suppress(InputError):
                if (grid := self.grid(int(pace))).steps > _MOST_STEPS:
                    continue
                runs, errors = self._tried(cases, copies, grid)
                yield runs, errors <= self.tolerance, errors
                again = errors > self.tolerance
                wanted = self._growth(errors[again]) * self._segments.pace(grid)
                wanted = self._multiple * np.ceil(wanted / self._multiple)
                paces[copies[again]] = np.where(wanted > pace, wanted, np.inf)

    def _tried(self, cases: Sequence[Case], copies: Ints, grid: Grid) -> tuple[list[Run], Floats]:
        """The runs, and their error as `_estimate` gives it: NaN for a copy that is left out."""
        coarser, gain = grid.coarser(), 2**self.order
        runs = [case.run(copies, grid, coarser) for case in cases]
        errors = np.full(len(copies), self.tolerance)
        if coarser:
            errors = np.max([run.difference for run in runs], axis=0) / (gain - 1)
        if (doubtful := (self.tolerance / 4 < errors) & (errors <= self.tolerance)).any():
            finer = [case.run(copies[doubtful], grid.finer(), grid) for case in cases]
            errors[doubtful] = np.max([run.difference for run in finer], axis=0) * gain / (gain - 1)
        return runs, errors


def alike(rows: np.ndarray) -> list[Ints]:
    """The numbers of the rows, in sets of equal ones."""
    if (rows == rows[0]).all():
        return [np.arange(len(rows))]
    kinds = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    return [np.flatnonzero(kinds == kind) for kind in range(kinds.max() + 1)]
