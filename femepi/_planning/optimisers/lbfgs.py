"""The default optimiser: projected L-BFGS in the box's metric.

SciPy's L-BFGS-B loops over the bounds in Python and sorts them at every iteration, which on a
million unknowns costs more than the gradients do.
"""

from collections import deque

import numpy as np

from femepi._base import memory
from femepi._base.arrays import Floats
from femepi._planning.optimisers.descent import Descent, Point

_Pair = tuple[Floats, Floats, float]  # a step, the gradient's change, and their product


def lbfgs(descent: Descent, start: Floats) -> Point:
    box = descent.box
    depth = int(np.clip(2e7 / max(1, len(start)), 8, 40))
    memory.require(
        8 * len(start) * (2 * depth + 14),
        f"optimising {len(start):,} values",
        'Use varies = "region" or a period, or raise domain.size.',
    )
    pairs: deque[_Pair] = deque(maxlen=depth)
    point = descent.evaluate(box.project(start))
    while not descent.converged(point):
        plan, gradient = point.plan, point.gradient
        free = np.where(gradient > 0, plan > box.lower, plan < box.upper)
        if pairs:
            found = descent.search(point, -_inverse_hessian(pairs, gradient, free, box.metric))
        else:
            found = descent.search(point, *_first_step(descent, point, free))
        if found is None:
            if not pairs:
                if (better := descent.escape(point)) is None:
                    return point
                point = better
            pairs.clear()
            continue
        point = found[0]
        step = point.plan - plan
        # Values held at a bound say nothing of the curvature among the others.
        change = (point.gradient - gradient) * (step != 0)
        if (product := float(step @ change)) > 1e-10 * abs(step @ gradient):
            pairs.append((step, change, product))
        else:
            pairs.clear()
    return point


def _first_step(descent: Descent, point: Point, free: np.ndarray) -> tuple[Floats, float]:
    """Steepest descent, cut short where it promises more than all of J."""
    box = descent.box
    direction = -(point.gradient * free) / box.metric
    promise = -float(point.gradient @ direction)
    first = len(descent.history) == 1 and point.value > 0
    return direction, min(1.0, point.value / promise) if first else 1.0


def _inverse_hessian(
    pairs: deque[_Pair], gradient: Floats, free: np.ndarray, metric: Floats
) -> Floats:
    """The two-loop recursion, among the free values."""
    vector = gradient * free
    shares = []
    for step, change, product in reversed(pairs):
        shares.append(float(step @ vector) / product)
        vector -= shares[-1] * change
    _, change, product = pairs[-1]
    vector *= free * (product / float(change @ (change / metric))) / metric
    for (step, change, product), share in zip(pairs, reversed(shares), strict=True):
        vector += (share - float(change @ vector) / product) * step
    return vector * free
