"""Levenberg and Marquardt's method within bounds, with geodesic acceleration.

Unlike an interior method it lands on a bound exactly, and it leaves a parameter that has no effect
where it is. Both matter, as a fit reports them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.errors import SolverError

MOST_ITERATIONS = 1000
_LEAST_DAMPING = 1e-13
_PATIENCE = 8  # iterations without a gain, after which a search has stalled


@dataclass(frozen=True, eq=False)
class Box:
    """Bounds, and a typical size for each unknown."""

    lower: Floats
    upper: Floats
    size: Floats

    def span(self, point: Floats) -> Floats:
        """Each unknown's range: from bound to bound, or ten sizes if one is infinite."""
        width = self.upper - self.lower
        return np.where(np.isfinite(width), width, 10 * np.maximum(self.size, np.abs(point)))


@dataclass(frozen=True, eq=False)
class Descent:
    point: Floats
    iterations: int
    converged: bool


def minimise(
    residuals: Callable[[Floats], Floats],
    linearised: Callable[[Floats], tuple[Floats, Floats]],
    start: Floats,
    box: Box,
    *,
    tolerance: float,
    noise: float,
    damping: float,
    most: int = MOST_ITERATIONS,
) -> Descent:
    """Minimise the sum of squared residuals, until it could fall by only `tolerance` of itself.

    Either function may raise `SolverError` away from `start`, which shortens the step. `noise` is
    the sum of squares that the error of the time steps could make up.
    """

    def attempt(point: Floats) -> Floats | None:
        try:
            found = residuals(point)
        except SolverError:
            return None
        return found if np.abs(found).max() < 1e140 else None

    point, growth = start, 2.0
    now, jacobian = linearised(point)
    scale, history = np.zeros(len(start)), []
    for iteration in range(1, most + 1):
        loss = float(now @ now)
        history.append(loss)
        enough = tolerance * (loss + noise) + 1e-300
        effect, span = np.linalg.norm(jacobian, axis=0), box.span(point)
        # The floor keeps an unknown of little effect from leaping across its range.
        floor = (0.1 * min(np.sqrt(loss), np.max(effect * span)) + 1e-100) / span
        scale = np.maximum(np.maximum(effect, 0.5 * scale), floor)
        scaled = jacobian * ((effect > 1e-5 * floor) / scale)
        curvature, slope = scaled.T @ scaled, scaled.T @ now
        room = ((box.lower - point) * scale, (box.upper - point) * scale)
        step, free = _step(curvature, slope, room, damping)
        gain = -step @ (2 * slope + curvature @ step)
        stalled = len(history) > _PATIENCE and history[-_PATIENCE - 1] - loss <= 10 * enough
        if gain <= enough:
            full = _step(curvature, slope, room, _LEAST_DAMPING)[0]
            if -full @ (2 * slope + curvature @ full) <= enough:
                return Descent(point, iteration, True)
        if stalled:
            # A kink or a ridge stops the search. It has converged if no unknown alone could gain
            # a fraction of what one observation's error weighs.
            alone = np.clip(-slope / (np.diag(curvature) + 1e-30), *room)
            best = np.max(-alone * (2 * slope + np.diag(curvature) * alone))
            if best <= 0.1 * loss / len(now) + noise or damping > 1e12:
                return Descent(point, iteration, bool(best <= loss / len(now) + noise))

        trial = _moved(point, step, scale, room, box)
        found = attempt(trial)
        if found is not None and loss - found @ found < 0.75 * gain and free.any():
            # The trial shows how the residuals curve along the step; bend the step to follow.
            bend = np.zeros(len(step))
            pull = scaled[:, free].T @ (found - now - scaled @ step)
            bend[free] = -np.linalg.solve(_damped(curvature, free, damping), pull)
            if bend @ bend < 0.25 * (step @ step):
                bent = _moved(point, step + bend, scale, room, box)
                if (other := attempt(bent)) is not None and other @ other < found @ found:
                    trial, found = bent, other
        if found is not None and found @ found < loss and gain > 0:
            try:
                now, jacobian = linearised(trial)
            except SolverError:
                pass
            else:
                ratio = min((loss - found @ found) / gain, 1.0)
                damping = max(damping * max(1 / 3, 1 - (2 * ratio - 1) ** 3), _LEAST_DAMPING)
                point, growth = trial, 2.0
                continue
        damping, growth = min(damping * growth, 1e30), 2 * growth
    return Descent(point, most, False)


def _damped(curvature: Floats, free: np.ndarray, damping: float) -> Floats:
    part = curvature[free][:, free]
    part.flat[:: len(part) + 1] += damping
    return part


def _step(
    curvature: Floats, slope: Floats, room: tuple[Floats, Floats], damping: float
) -> tuple[Floats, np.ndarray]:
    """A step down the damped model, and the unknowns that no bound stopped on the way."""
    low, high = room
    free = ~(((low >= 0) & (slope > 0)) | ((high <= 0) & (slope < 0)))
    step = np.zeros(len(slope))
    while free.any():
        more = np.zeros(len(slope))
        rest = slope + curvature @ step + damping * step
        more[free] = -np.linalg.solve(_damped(curvature, free, damping), rest[free])
        wall = np.where(more < 0, low, high)
        shares = np.divide(wall - step, more, out=np.full(len(step), np.inf), where=more != 0)
        if shares[first := shares.argmin()] >= 1:
            return step + more, free
        step += shares[first] * more
        step[first], free[first] = wall[first], False
    return step, free


def _moved(
    point: Floats, step: Floats, scale: Floats, room: tuple[Floats, Floats], box: Box
) -> Floats:
    inside = np.clip(point + step / scale, box.lower, box.upper)
    return np.where(step <= room[0], box.lower, np.where(step >= room[1], box.upper, inside))
