"""The best end time over a whole interval, from J and its derivative at trial ends."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from femepi._simulation.records.optimisation import EndSearch

_SCAN = 17
_MOST_TRIALS = 4 * _SCAN

# (end, the end whose number of steps to use) -> the least J with that end, and its derivative.
# Where no plan meets the constraints, J is infinite.
Trial = Callable[[float, float], tuple[float, float]]


def search_end(trial: Trial, low: float, high: float) -> EndSearch | None:
    """Scan the interval, find every stationary point, and compare the minima with the bounds.

    Returns None if no end is feasible.
    """
    from scipy.optimize import brentq

    tried = {float(end): trial(end, end) for end in np.linspace(low, high, _SCAN)}
    edges = [
        _last_feasible(trial, tried, *sorted(pair, key=lambda end: tried[end][0]))
        for pair in list(pairwise(tried))
        if np.isinf(tried[pair[0]][0]) != np.isinf(tried[pair[1]][0])
    ]
    while len(tried) < _MOST_TRIALS and (
        hidden := [(a + b) / 2 for a, b in pairwise(sorted(tried)) if _may_turn_twice(a, b, tried)]
    ):
        tried |= {end: trial(end, end) for end in hidden}

    def slope(end: float, steps_of: float) -> float:
        if end not in tried:
            tried[end] = trial(end, steps_of)
        return tried[end][1]

    stationary = []
    for a, b in list(pairwise(sorted(tried))):
        before, after = tried[a][1], tried[b][1]
        if np.isinf([tried[a][0], tried[b][0]]).any():
            continue
        if before < 0 <= after or before > 0 >= after:
            # One number of steps throughout the bracket keeps J smooth.
            root = brentq(slope, a, b, args=(b,), xtol=1e-5 * (high - low))
            stationary.append((root, tried[root][0], "minimum" if before < 0 else "maximum"))
    kinds = {end: "interior minimum" for end, _, kind in stationary if kind == "minimum"}
    kinds |= dict.fromkeys(edges, "limit of feasibility")
    kinds |= {high: "upper bound", low: "lower bound"}
    best = min(sorted(kinds), key=lambda end: tried[end][0])
    if np.isinf(tried[best][0]):
        return None
    curve = tuple((end, *tried[end]) for end in sorted(tried) if np.isfinite(tried[end][0]))
    return EndSearch(end=best, kind=kinds[best], curve=curve, stationary=tuple(stationary))


def _last_feasible(
    trial: Trial, tried: dict[float, tuple[float, float]], inside: float, outside: float
) -> float:
    """Bisect towards the infeasible end, for as long as J falls that way."""
    for _ in range(14):
        if tried[inside][1] * (outside - inside) >= 0:
            break
        middle = (inside + outside) / 2
        tried[middle] = trial(middle, middle)
        inside, outside = (inside, middle) if np.isinf(tried[middle][0]) else (middle, outside)
    return inside


def _may_turn_twice(a: float, b: float, tried: dict[float, tuple[float, float]]) -> bool:
    """Whether the cubic through both ends turns between them, though their slopes agree in sign."""
    (value_a, slope_a), (value_b, slope_b) = tried[a], tried[b]
    if np.isinf([value_a, value_b]).any():
        return False
    s = np.linspace(0, 1, 21)
    bulge = 6 * (value_b - value_a) / (b - a) - 3 * (slope_a + slope_b)
    slopes = slope_a * (1 - s) + slope_b * s + bulge * s * (1 - s)
    changed = abs(value_b - value_a) > 1e-9 * abs(value_a)
    return changed and slope_a * slope_b > 0 and bool((slopes * slope_a < 0).any())
