"""The forward-backward sweep, damped by a line search and accelerated by Anderson's method."""

from collections import deque

import numpy as np

from femepi._base.arrays import Floats
from femepi._planning.optimisers.descent import Descent, Point

_DEPTH = 6


def sweep(descent: Descent, start: Floats) -> Point:
    """Solve the states forward and the adjoints backward, then move towards the best reply.

    The plain iteration can cycle for ever, so a move is taken only if it lowers J.
    """
    box = descent.box
    root = np.sqrt(box.metric)
    past: deque[tuple[Floats, Floats]] = deque(maxlen=_DEPTH)
    point, damping = descent.evaluate(box.project(start)), 1.0
    while not descent.converged(point):
        direction = -point.gradient / box.metric
        move = box.project(point.plan + damping * direction) - point.plan
        moved = _accelerated(descent, point, move, past, root) if past else None
        if moved is None:
            found = descent.search(point, direction, min(1.0, 2 * damping))
            if found is None:
                if (better := descent.escape(point)) is None:
                    return point
                found = better, damping
            moved, damping = found
            past.clear()
        past.append((point.plan, point.gradient))
        point = moved
    return point


def _accelerated(
    descent: Descent, point: Point, move: Floats, past: deque[tuple[Floats, Floats]], root: Floats
) -> Point | None:
    """The mix of recent iterates whose update is least, updated, if that lowers J."""
    box = descent.box
    free = (move != 0) & (point.plan + move > box.lower) & (point.plan + move < box.upper)
    if not free.any():
        return None
    update = -point.gradient[free] / box.metric[free]
    damping = float(move[free] @ update / (update @ update))
    steps = np.array([plan[free] - point.plan[free] for plan, _ in past])
    changes = np.array([-gradient[free] / box.metric[free] - update for _, gradient in past])
    weighted = changes * root[free]
    mix = np.linalg.lstsq(weighted @ weighted.T, -weighted @ (update * root[free]), rcond=1e-12)[0]
    plan = point.plan + move
    plan[free] += mix @ (steps + damping * changes)
    trial = descent.evaluate(box.project(plan))
    return trial if trial.value < point.value else None
