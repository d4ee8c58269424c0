"""Values that data give through time, and the node that stands for one in an expression."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import sympy
from sympy.printing.printer import Printer

from femepi._base.arrays import Floats, Ints
from femepi._model.functions import Value


@dataclass(frozen=True, eq=False)
class Course:
    """Row k of `values` holds from `times[k]` until the next time, or runs to the next row's in
    straight `lines`. The first row also holds before it, and the last for good.
    """

    times: Floats
    values: Floats  # (times, columns)
    lines: bool = False

    def at(self, times: Value, columns: Value = 0) -> Floats:
        """The values at these times and in these columns, which broadcast together."""
        starts, levels, slopes = self.pieces
        rows, own = self.rows(times), np.rint(columns).astype(int)
        if not self.lines:
            return levels[rows, own]
        return levels[rows, own] + slopes[rows, own] * (times - starts[rows])

    def between(self, starts: Value, stops: Value, columns: Value = 0) -> tuple[Floats, Floats]:
        """Bounds on the values in each span, which are exact unless it holds several changes."""
        first, last = self.rows(starts), self.rows(stops)
        inside = np.where(first < last, self.pieces[0][last], starts)
        seen = [self.at(times, columns) for times in (starts, inside, stops)]
        own, wide = np.rint(columns).astype(int), last - first > 1
        return (
            np.where(wide, self.values.min(axis=0)[own], np.min(seen, axis=0)),
            np.where(wide, self.values.max(axis=0)[own], np.max(seen, axis=0)),
        )

    def rows(self, times: Value) -> Ints:
        """The piece that holds at each time."""
        return np.searchsorted(self.times, times, "right")

    @cached_property
    def pieces(self) -> tuple[Floats, Floats, Floats]:
        """The start, first values and slopes of each piece. Piece 0 comes before the times."""
        levels = np.vstack([self.values[:1], self.values])
        slopes = np.zeros_like(levels)
        if self.lines:
            slopes[1:-1] = np.diff(self.values, axis=0) / np.diff(self.times)[:, None]
        return np.append(self.times[0], self.times), levels, slopes

    @cached_property
    def changes(self) -> Floats:
        """The times at which a value jumps or, with lines, a slope does."""
        return self.times[np.diff(self.pieces[2 if self.lines else 1], axis=0).any(axis=1)]

    @cached_property
    def slopes(self) -> "Course":
        return Course(np.append(self.times[0] - 1, self.times), self.pieces[2])


class Given(sympy.Function):
    """`Given(column, t)` is the value of a course. Each course has a subclass of its own.

    The numbers thus stay out of the expression, which is as small for a year as for a day.
    """

    course: ClassVar[Course]
    key: ClassVar[str]  # where the study gives it
    slope: ClassVar["type[Given] | None"] = None

    @classmethod
    def of(cls, course: Course, key: str) -> "type[Given]":
        slope = cls.of(course.slopes, f"{key}'") if course.lines else None
        return type(key, (Given,), {"course": course, "key": key, "slope": slope})

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        if self.slope is None:
            return sympy.S.Zero
        return self.slope(*self.args) * self.args[1].diff(symbol)

    def _sympystr(self, printer: Printer) -> str:
        return self.key
