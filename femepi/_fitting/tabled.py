"""Unknowns that kernels read from the plan, as they do controls, so that the adjoint serves them.

Each block becomes a series in time by region and group. However many numbers it holds, it is one
name in the program.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import sympy

from femepi._base.arrays import Floats, Ints
from femepi._base.errors import InputError
from femepi._fitting.blocks import Block, Cell, covers, listing
from femepi._fitting.unknowns import Unknown, blocks_of, tables_of, with_tables
from femepi._model.courses import Given
from femepi._model.functions import AtMost, Below, Remainder, Whole
from femepi._model.operators import Nearby
from femepi._model.program import TIME
from femepi._simulation.problem import Problem
from femepi._simulation.setup import Setup

_POINTWISE = ("flow", "parameters.", "initial.", "fit.", "controls.", "objective.", "constraint")


@dataclass(frozen=True, eq=False)
class Table:
    """The parameter `name`, whose numbers are the `part` of a point."""

    name: str
    part: slice
    shape: tuple[int, int, int]
    default: float | None  # outside the regions

    @property
    def key(self) -> str:
        return f"parameters.{self.name}"

    def rows(self, point: Floats) -> Floats:
        """A row for each period, as its course has them."""
        values = point[self.part].reshape(self.shape)
        if self.default is not None:
            values = np.concatenate([values, np.full_like(values[:, :1], self.default)], axis=1)
        return values.reshape(len(values), -1)

    def columns(self, problem: Problem) -> Ints:
        """The place in a row of each site, or of each group and site."""
        (node,) = problem.scope.definitions[self.name].atoms(Given)
        return np.rint(problem.scope.evaluate(node.args[0], {TIME.name: 0.0})).astype(int)

    def own(self, rows: Floats) -> Floats:
        """The transpose of `rows`."""
        periods, regions, groups = self.shape
        return rows.reshape(periods, -1, groups)[:, :regions].ravel()


def tabulated(
    study: Setup, unknowns: Sequence[Unknown], barred: set[str]
) -> tuple[Setup, list[Table]]:
    """The study with a series for each block that can be one, unless its parameter is `barred`."""
    tables, found = tables_of(study), []
    for block, part in blocks_of(unknowns):
        kind, name, *rest = unknowns[part][0].address
        held = tables[kind].get(name, 0)
        whole = not rest or (
            block.regions and "people" not in rest and covers(study, block.regions)
        )
        if not (block.listed or (kind == "parameters" and name not in barred and whole)):
            continue
        timed = Block(name, block.times or (0.0,), block.regions, block.groups)
        starts = np.reshape([unknown.start for unknown in unknowns[part]], block.shape)
        # Periods that differ, however little, are seen as jumps, and steps land on them.
        starts[1::2] = np.nextafter(starts[1::2], np.inf)
        cells: list[Cell] = timed.cells((kind, name), None)
        value = listing(dict(zip(cells, starts.ravel().tolist(), strict=True)), study, held)
        if kind != "parameters":
            own, name = name, f"estimated_{kind}_{name}"
            tables[kind][own] = name
        tables["parameters"][name] = value
        found.append(Table(name, part, block.shape, value.get("default")))
    return with_tables(study, tables), found


def beyond_the_plan(problem: Problem, observed: Mapping[str, sympy.Expr]) -> set[str]:
    """The names that act other than point by point: in matrices, lengths and times of switches."""
    scope, uses = problem.start, problem.values.uses
    written = [*scope.definitions.values(), *(value for _, value in uses), *observed.values()]
    others = [value for key, value in uses if not key.startswith(_POINTWISE)]
    others += [node.args[1] for value in written for node in value.atoms(Nearby)]
    others += [node for value in written for node in value.atoms(Below, AtMost, Whole, Remainder)]
    return scope.reach([*others, *scope.operators(list(problem.initial.values()))])


def check_initial(problem: Problem, tables: Sequence[Table]) -> None:
    scope = problem.start
    inside = scope.reach(scope.operators([*map(sympy.Symbol, problem.compartments)]))
    for table in tables:
        if table.name in inside and table.shape[1:] != (1, 1):
            raise InputError(
                f"{table.name} stands inside an operator in the initial values, so it cannot be "
                "estimated by period or group. Give those a parameter of their own."
            )
