"""How kernels read values from data: as further controls, stored after the plan."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import sympy

from femepi._base.arrays import Floats
from femepi._fem.grid import SAME_TIME, Grid
from femepi._fem.system import Addressing
from femepi._model.courses import Given
from femepi._model.parse import parts_in
from femepi._model.program import TIME
from femepi._model.scope import Scope


class Readings:
    """The courses in the definitions that `expressions` use, as names that hold for a step.

    Attributes:
        names: In the order of their addresses.
        scope: With each course written in those names.
    """

    def __init__(self, scope: Scope, expressions: Collection[sympy.Expr]) -> None:
        self._source, self.scope = scope, scope
        self._tables: dict[str, tuple[Given, Floats]] = {}
        used = scope.reach(expressions) & scope.definitions.keys()
        values = [*expressions, *(scope.definitions[name] for name in used)]
        nodes = {node for value in values for node in parts_in(value, Given)}
        ordered = sorted(nodes, key=lambda node: (node.key, str(node.args)))
        self._named_courses = {node: self._written(node) for node in ordered}
        if ordered:
            definitions = {n: self.read(value) for n, value in scope.definitions.items()}
            self.scope = Scope(definitions, scope.data, scope.states)
        self.names = list(self._tables)
        self._opened: dict[str, Floats] = {}

    def open(self, keys: Collection[str]) -> list[str]:
        """Make these courses of steps the end of the plan, row by row, for gradients to reach.

        Returns the keys of those that kernels read, in the plan's order.
        """
        nodes = [node for node, _ in self._tables.values() if node.key in keys]
        self._opened = {node.key: node.course.values for node in nodes}
        return list(self._opened)

    def read(self, expression: sympy.Expr) -> sympy.Expr:
        """With any course that stands in it directly written in those names."""
        return expression.xreplace(self._named_courses)

    def after(self, addressing: Addressing, grid: Grid, sites: int) -> Addressing:
        """The controls' addresses, followed by those of the readings."""
        if not self.names:
            return addressing
        # Just inside each step, as a change may lie round-off away from the edge that it was given.
        inside = {TIME.name: grid.times + 2 * SAME_TIME * grid.end}
        offsets = [*addressing.offsets.T]
        columns = [*np.moveaxis(addressing.columns, -1, 0)]
        starts = np.cumsum([addressing.size, *(rows.size for rows in self._opened.values())])
        firsts = dict(zip(self._opened, starts, strict=False))
        data: list[Floats] = [np.empty(0)]
        place = int(starts[-1])
        for node, table in self._tables.values():
            column, times = (self._source.evaluate(part, inside) for part in node.args)
            rows = node.course.rows(times)
            columns.append(column + np.zeros(sites))
            if node.key in firsts:
                offsets.append(firsts[node.key] + np.maximum(rows - 1, 0) * table.shape[1])
                continue
            data.append(table[rows[0] : rows[-1] + 1].ravel())
            offsets.append(place + (rows - rows[0]) * table.shape[1])
            place += len(data[-1])
        return replace(
            addressing,
            size=int(starts[-1]),
            offsets=np.column_stack(offsets),
            columns=np.stack(np.broadcast_arrays(*columns), axis=-1).astype(int),
            data=np.concatenate(data),
        )

    def _written(self, node: Given) -> sympy.Expr:
        starts, levels, slopes = node.course.pieces
        level = self._named(node, levels)
        if not node.course.lines:
            return level
        start = self._named(node, np.broadcast_to(starts[:, None], levels.shape))
        return level + self._named(node, slopes) * (node.args[1] - start)

    def _named(self, node: Given, table: Floats) -> sympy.Expr:
        self._tables[name := f"reading {len(self._tables)}"] = (node, table)
        return sympy.Symbol(name)
