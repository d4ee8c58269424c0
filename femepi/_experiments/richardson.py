"""What a run of values says about its limit, when each halves the mesh size or the step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

VERDICTS = ("unchanged", "asymptotic", "converging", "unchecked", "unsettled")  # best first
_LEAST_ORDER = 0.5
_NEAR = 0.35  # how far an observed order may lie from the expected one
_STEADY = 0.15  # how far two observed orders may lie apart


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """One figure of a study, and its limit.

    Attributes:
        given: Its value on the study's own mesh and step.
        finest: Its value on the finest mesh and step.
        extrapolated: The estimated limit.
        error: How far the limit may lie from `finest`, and from `extrapolated`.
        mesh_order: The observed order in space, if the last changes have one.
        step_order: The same in time.
        verdict: "asymptotic", "converging", "unchanged", "unchecked" or "unsettled".
    """

    given: float
    finest: float
    extrapolated: float
    error: float
    mesh_order: float | None
    step_order: float | None
    verdict: str


@dataclass(frozen=True)
class Trend:
    """The limit is about the last value plus `correction`, and within `error` of the last value."""

    verdict: str
    correction: float = 0.0
    error: float = 0.0
    order: float | None = None


def trend(values: Sequence[float], orders: tuple[float, float], noise: float) -> Trend:
    """`orders` are the least and most that theory expects. Changes below `noise` mean nothing.

    The factors of safety, 1.25 and 3, are those of Roache's grid convergence index.
    """
    changes = [after - before for before, after in pairwise(values)]
    if max(map(abs, changes[-2:]), default=0) <= noise:
        return Trend("unchanged", error=max(map(abs, changes[-2:]), default=0))
    low, high = orders
    last = changes[-1]
    if len(changes) == 1:
        return Trend("unchecked", last / (2**low - 1), 3 * abs(last))
    previous, order = changes[-2], _order(*changes[-2:])
    # A last change that is small by luck must not make the error look small.
    size = max(abs(last), abs(previous) / 2**high)
    if order is None or order < _LEAST_ORDER:
        if abs(last) <= abs(previous) / 2:
            return Trend("converging", error=2 * size)
        return Trend("unsettled", error=3 * (max(values[-3:]) - min(values[-3:])), order=order)
    expected = min(max(order, low), high)
    earlier = _order(*changes[-3:-1]) if len(changes) > 2 else None
    if abs(order - expected) <= _NEAR:
        verdict, used, safety = "asymptotic", expected, 1.25
    elif earlier is not None and abs(order - earlier) <= _STEADY:
        # Corners and jumps lower the order for good.
        verdict, used, safety = "asymptotic", order, 1.25
    else:
        verdict, used, safety = "converging", expected, 2.0
    error = safety * size / (2 ** min(order, expected) - 1)
    return Trend(verdict, last / (2**used - 1), error, order)


def _order(previous: float, last: float) -> float | None:
    return math.log2(previous / last) if last and previous / last > 0 else None
