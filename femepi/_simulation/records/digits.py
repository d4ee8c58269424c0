"""Figures as text, to the digits that their error supports. Files keep them all."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from femepi._simulation.records.case import Simulation

_UNMEASURED = 1e-3  # stands for the error of a mesh, or of a step that was given
_LEAST_ERROR = 1e-6
_EMPTIED = 1e-4  # of its peak; below this, a compartment's error is not held relative to its size


def amount(value: float) -> str:
    """Whole numbers with separators, or significant digits for the small and the huge."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e13 else f"{value:.4g}"


@dataclass(frozen=True)
class Digits:
    """Writes figures whose relative error is about `error`."""

    error: float = _UNMEASURED

    @classmethod
    def of(cls, cases: Iterable[Simulation]) -> "Digits":
        cases = list(cases)
        on_mesh = any(case.trace.domain is not None for case in cases)
        return cls.given([case.time_error for case in cases], on_mesh=on_mesh)

    @classmethod
    def given(cls, time_errors: Iterable[float | None], *, on_mesh: bool) -> "Digits":
        errors = (_UNMEASURED if error is None else error for error in time_errors)
        return cls(max([_UNMEASURED if on_mesh else _LEAST_ERROR, *errors]))

    def rounded(self, value: float) -> float:
        digits = max(1, math.floor(1e-9 - math.log10(self.error)))
        return float(f"{value:.{digits}g}")

    def __call__(self, value: float) -> str:
        return amount(self.rounded(value))

    def final(self, case: Simulation, name: str) -> str:
        """A compartment at the end, or a bound if what is left of it is lost in the error."""
        totals = np.abs(case.trace.levels[name].sum(axis=1))
        error = self.error * max(totals[-1], _EMPTIED * totals.max())
        if 0 < totals[-1] < error:
            return f"< {amount(10.0 ** math.ceil(math.log10(2 * error)))}"
        return Digits(error / totals[-1])(case.final[name]) if error and totals[-1] else "0"


def peak_time(case: Simulation) -> float:
    """The time of the peak, which is known to within a step."""
    assert case.peak is not None
    time = case.peak[0]
    if time == case.end:
        return time
    index = int(np.searchsorted(case.times, time))
    step = case.times[index + 1] - time
    return round(time, max(0, -math.floor(math.log10(step) + 1e-9)))


def r0_text(value: float, *, on_mesh: bool) -> str:
    """With more digits where fewer would hide on which side of 1 it lies."""
    texts = (f"{value:.{digits}g}" for digits in range(3 if on_mesh else 4, 10))
    return amount(value) if value >= 1000 else next((t for t in texts if t != "1"), "1")
