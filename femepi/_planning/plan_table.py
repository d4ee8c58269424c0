"""A plan as a table of doses by region and period: writing it, and reading it back."""

import datetime
import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np

from femepi._base.arrays import Floats, Ints
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located
from femepi._base.names import fold, match
from femepi._fem.grid import Grid
from femepi._files.tables import Table, read_table
from femepi._planning.plan_rows import row_columns, row_periods, row_places
from femepi._simulation.controls import EVERYWHERE, Columns, Controls
from femepi._simulation.declarations import Control
from femepi._simulation.problem import Problem
from femepi._simulation.records.case import Simulation
from femepi._simulation.setup import latest_end

HEADER = ("control", "region", "start", "stop", "doses", "value")
_ALL = ("", "all")  # in the column of the groups


@dataclass(frozen=True)
class Orders:
    """What a table asks of one control, from `times[k]` to `times[k + 1]` in `regions[j]`.

    Each cell holds `doses` or a `value` of the control; with neither, the control is at its `min`.
    With `groups`, each region has a column for each of them.
    """

    times: Floats
    regions: tuple[str, ...]
    doses: Floats
    values: Floats
    rows: Ints  # the table's row for each cell
    table: Table
    groups: tuple[str, ...] = ()


def by_region(problem: Problem, control: Control) -> Columns:
    """The regions of a table: those that `varies = "region"` would give."""
    domain = problem.space.domain
    varies = "region" if domain and domain.regions else "time"
    return Columns.of(replace(control, varies=varies), problem.space, problem.groups)


def plan_rows(problem: Problem, case: Simulation) -> tuple[list[str], list[list]]:
    """The header and the rows. A control that moves people has doses, and any other its value."""
    rows = [row for name in problem.timed for row in _control_rows(problem, case, name)]
    start = problem.study.start
    if start and all(abs(time - round(time)) < 1e-9 for row in rows for time in row[2:4]):
        for row in rows:
            row[2:4] = (start + datetime.timedelta(round(time)) for time in row[2:4])
    header = [*HEADER, _group_header(problem)]
    used = [k for k in range(len(HEADER)) if k < 4 or any(row[k] is not None for row in rows)]
    if any(control.by for control in problem.timed.values()):
        used.insert(2, len(HEADER))
    return [header[k] for k in used], [[row[k] for k in used] for row in rows]


def _group_header(problem: Problem) -> str:
    key = problem.groups.key
    return key if key and fold(key) not in HEADER else "group"


def _control_rows(problem: Problem, case: Simulation, name: str) -> Iterator[list]:
    control, sites, schedule = problem.timed[name], problem.space.sites, case.plan.get(name)
    columns, counts = by_region(problem, control), case.trace.counts.get(f"doses {name}")
    grid = Grid.through(case.times)
    if schedule is not None:
        edges = grid.nearest(schedule.times)
    else:
        layout = Controls({name: control}, problem.space, grid, {name: columns})
        edges = layout.blocks[name].edges
    if counts is not None:
        if (split := case.trace.split) is not None:
            counts = np.moveaxis(split.counts[f"doses {name}"], 0, -1).reshape(len(counts), -1)
        amounts = np.add.reduceat(counts, edges[:-1]) @ columns.of_zones(sites)
    elif schedule is not None:
        own = Columns.of(replace(control, varies=schedule.varies), problem.space, problem.groups)
        rows = schedule.values.reshape(len(schedule.values), -1)
        amounts = np.array([columns.total(sites.weight * row[own.index]) for row in rows])
        amounts /= columns.total(sites.weight)
    else:
        return
    times = [float(f"{time:.14g}") for time in case.times[edges]]
    for (start, stop), row in zip(pairwise(times), amounts.tolist(), strict=True):
        places = product(columns.regions, columns.groups or _ALL[1:])
        for (region, group), amount in zip(places, row, strict=True):
            amount = float(f"{max(amount, 0) if counts is not None else amount:.12g}")
            cells = (None, amount) if counts is None else (amount, None)
            yield [name, region, start, stop, *cells, group]


def read_orders(problem: Problem, source: Unchecked) -> dict[str, Orders]:
    """What a file, a data frame or a dict of columns asks of each control that it names."""
    study = problem.study
    table = source
    if not isinstance(source, Table):
        spellings = [*study.domain.regions] if study.domain else []
        table = read_table(source, expected=HEADER, spellings=spellings)
    if not study.controls:
        raise InputError("the study has no control for a plan to set. Declare one.")
    if table.find("control") is None and len(study.controls) > 1:
        raise InputError(f"{table.label} needs a column control, as the study has several.")
    if table.find("doses", "value") is None:
        raise InputError(f"{table.label} needs a column doses, or a column value for a rate.")
    controls = table.labels("control") if table.find("control") else [*study.controls] * len(table)
    names = []
    for row, text in enumerate(controls):
        with located(table.place(row)):
            names.append(match(text, study.controls, "control"))
    missing = np.full(len(table), np.nan)
    doses = table.numbers("doses", counts=True) if table.find("doses") else missing
    values = table.numbers("value") if table.find("value") else missing
    starts, stops = row_periods(table, study.start)
    grouped = table.find(_group_header(problem), "group") if problem.groups else None
    labels = table.labels(grouped) if grouped else [""] * len(table)
    regions, parts = row_places(table, study.domain, [*HEADER, grouped or "group"])
    cells = _Cells(table, regions, parts, labels, starts, stops, doses, values)
    return {
        name: cells.orders(problem, name, [row for row, own in enumerate(names) if own == name])
        for name in dict.fromkeys(names)
    }


def is_table(plan: Unchecked) -> bool:
    columns = isinstance(plan, dict) and all(np.ndim(column) == 1 for column in plan.values())
    return isinstance(plan, str | os.PathLike | Table) or hasattr(plan, "columns") or columns


@dataclass(frozen=True)
class _Cells:
    table: Table
    regions: list[str]
    parts: list[str]  # of a region, whose doses are added
    groups: list[str]
    starts: Floats
    stops: Floats
    doses: Floats
    values: Floats

    def orders(self, problem: Problem, name: str, rows: list[int]) -> Orders:
        known = by_region(problem, problem.timed[name]).regions
        whole = all(fold(self.regions[row]) in (EVERYWHERE, "") for row in rows)
        regions = (EVERYWHERE,) if whole and EVERYWHERE not in map(fold, known[1:]) else known
        named = problem.study.domain.regions if problem.study.domain else ()
        columns = (
            dict.fromkeys(rows, 0)
            if whole
            else row_columns(self.table, rows, self.regions, regions, named)
        )
        rows = list(columns)
        groups, of_row = self._groups(problem, name, rows)
        depth = len(groups) or 1
        columns = {row: column * depth + of_row[row] for row, column in columns.items()}
        for row in rows:
            with located(self.table.place(row)):
                self._check(problem, name, row)
        edges = np.unique([0, *self.starts[rows], *self.stops[rows]])
        shape = (len(edges) - 1, len(regions) * depth)
        if shape[0] * shape[1] > 2e7:
            raise InputError(
                f"{self.table.label} has too many periods. Let the regions share them."
            )
        doses, values, source = np.full(shape, np.nan), np.full(shape, np.nan), np.full(shape, -1)
        of_part: dict[tuple[str, int], Ints] = defaultdict(lambda: np.full(shape[0], -1))
        for row, column in columns.items():
            span = slice(*np.searchsorted(edges, [self.starts[row], self.stops[row]]))
            own = of_part["" if whole else self.parts[row], of_row[row]]
            # Doses add up over the parts of a region, and values do not.
            adds = np.isnan([self.values[row], *values[span, column]]).all()
            if (other := (own if adds else source[:, column])[span].max()) >= 0:
                raise InputError(
                    f"{self.table.place(row)}: its period overlaps that of "
                    f"{self.table.place(other)}. Merge the rows."
                )
            share = np.diff(edges)[span] / (self.stops[row] - self.starts[row])
            doses[span, column] = np.nan_to_num(doses[span, column]) + self.doses[row] * share
            values[span, column] = self.values[row]
            source[span, column] = own[span] = row
        return Orders(edges, regions, doses, values, source, self.table, groups)

    def _groups(
        self, problem: Problem, name: str, rows: list[int]
    ) -> tuple[tuple[str, ...], dict[int, int]]:
        """The groups that the rows tell apart, if they do, and each row's place among them."""
        labels, own = problem.groups.labels, by_region(problem, problem.timed[name]).groups
        named = [r for r in rows if fold(self.groups[r]) not in _ALL or self.groups[r] in own]
        if not named:
            return (), dict.fromkeys(rows, 0)
        places = {}
        for row in rows:
            with located(self.table.place(row)):
                if not own:
                    raise InputError(
                        f'{name} has one value for all groups. Give it by = "{problem.groups.key}" '
                        "in the study, or leave the groups out of the table."
                    )
                if (label := labels[problem.groups.index(self.groups[row])]) not in own:
                    raise InputError(f"{name} does not reach {label}. Add that to its groups.")
                places[row] = own.index(label)
        return own, places

    def _check(self, problem: Problem, name: str, row: int) -> None:
        start, stop, doses = self.starts[row], self.stops[row], self.doses[row]
        if not 0 <= start < stop:
            raise InputError("a period needs a start of 0 or more, and a later stop.")
        if stop > (end := latest_end(problem.study)) * (1 + 1e-12):
            raise InputError(f"its period stops at {stop:g}, after time.end ({end:g}). Raise that.")
        if np.isnan(doses) == np.isnan(self.values[row]):
            raise InputError("a row needs exactly one of doses and value. Write 0 for no doses.")
        if doses < 0 or np.isinf([doses, self.values[row]]).any():
            raise InputError("doses must be zero or more, and every number finite.")
        if not np.isnan(doses) and problem.doses[name] == 0:
            raise InputError(f"{name} moves nobody, so it has no doses. Give its value instead.")
