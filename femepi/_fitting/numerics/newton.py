"""A damped quasi-Newton descent within bounds, from exact gradients and a rough curvature.

The curvature only shapes the steps. It may come from a coarser mesh or an earlier point, as the
gradients correct it on the way (BFGS), and they alone decide where the descent ends.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from femepi._base.arrays import Floats
from femepi._base.errors import SolverError

Function = Callable[[Floats], tuple[float, Floats]]  # the value and the gradient

_LEAST_DAMPING = 1e-6
_MOST_DAMPING = 1e14
_MOST_SWEEPS = 8


@dataclass(frozen=True, eq=False)
class Reached:
    """`left` is what a full step from here promises to gain."""

    at: Floats
    value: float
    gained: float
    left: float
    damping: float
    stuck: bool = False


def descend(
    function: Function,
    start: Floats,
    curvature: Floats,
    bounds: tuple[Floats, Floats],
    *,
    enough: float,
    iterations: int,
    damping: float,
    stepped: Callable[[Floats, float], None],
) -> Reached:
    """Take steps until no more than `enough` is left to gain, or `iterations` have been taken.

    `function` may raise `SolverError` away from `start`, which shortens the step.
    """
    at, (value, slope), curvature = start, function(start), curvature.copy()
    first, taken, growth = value, 0, 4.0
    while True:
        room = (bounds[0] - at, bounds[1] - at)
        step = bounded_step(curvature, slope, room, damping)
        left = gain = _gain(curvature, slope, step)
        if gain <= enough or taken == iterations:
            full = bounded_step(curvature, slope, room, _LEAST_DAMPING)
            left = max(gain, _gain(curvature, slope, full))
        stuck = damping > _MOST_DAMPING or gain <= 1e-6 * enough < left - enough
        if left <= enough or taken == iterations or stuck:
            return Reached(at, value, first - value, left, min(damping, 1e3), stuck)
        trial = np.where(
            step <= room[0], bounds[0], np.where(step >= room[1], bounds[1], at + step)
        )
        try:
            found, turned = function(trial)
        except SolverError:
            found = np.inf
        if not found < value:
            damping, growth = max(damping * growth, 1e-2), 2 * growth
            continue
        ratio = min((value - found) / gain, 1.0)
        damping = max(damping * max(0.2, 1 - (2 * ratio - 1) ** 3), _LEAST_DAMPING)
        _update(curvature, step, turned - slope)
        at, value, slope, taken, growth = trial, found, turned, taken + 1, 4.0
        stepped(at, value)


def bounded_step(
    curvature: Floats, slope: Floats, room: tuple[Floats, Floats], damping: float
) -> Floats:
    """A step down the damped model. Whatever would pass a bound stays on it, and the rest adapt."""
    low, high = room
    free = ~(((low >= 0) & (slope > 0)) | ((high <= 0) & (slope < 0)))
    step, best, most = np.zeros(len(slope)), np.zeros(len(slope)), 0.0
    for _ in range(_MOST_SWEEPS):
        if not free.any():
            break
        part = curvature[np.ix_(free, free)]
        part.flat[:: len(part) + 1] += damping + 1e-13 * np.diag(part)
        pull = slope + curvature @ np.where(free, 0, step)
        try:
            step[free] = -scipy.linalg.cho_solve(
                scipy.linalg.cho_factor(part, overwrite_a=True), pull[free]
            )
        except scipy.linalg.LinAlgError:
            return bounded_step(curvature, slope, room, 100 * damping)
        beyond = (step < low) | (step > high)
        # Cut short at the first bound, a first step is sure to gain.
        walls = np.clip(step, low, high)
        short = step * np.min(walls[beyond] / step[beyond], initial=1.0)
        for own in (walls, short) if beyond.any() else (walls,):
            if (gain := _gain(curvature, slope, own)) > most:
                best, most = own.copy(), gain
        if not beyond.any():
            break
        step, free = walls, free & ~beyond
    return best


def _gain(curvature: Floats, slope: Floats, step: Floats) -> float:
    return float(-step @ (slope + curvature @ step / 2))


def _update(curvature: Floats, step: Floats, turn: Floats) -> None:
    """BFGS, with Powell's damping to keep the matrix positive."""
    expected = curvature @ step
    if not (modelled := step @ expected) > 0:
        return
    if (seen := step @ turn) < 0.2 * modelled:
        share = 0.8 * modelled / (modelled - seen)
        turn = share * turn + (1 - share) * expected
    curvature += np.outer(turn, turn / (step @ turn)) - np.outer(expected, expected / modelled)
