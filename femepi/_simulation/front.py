"""A warning for meshes too coarse for the epidemic's front."""

import numpy as np

from femepi._base.errors import CoarseFrontWarning, warn
from femepi._model.scope import Value
from femepi._simulation.groups.values import at_some
from femepi._simulation.movement.mobility import slowest
from femepi._simulation.problem import Problem

_SAMPLE = 200
_COARSEST = 1.5  # edge length over front width; errors in early totals pass 5% about here


def check_front(problem: Problem) -> None:
    """Compare the mesh with the front's width, √(diffusion / growth rate), where people live."""
    space, infected = problem.space, problem.network.carriers
    if (
        space.domain is None
        or not infected
        or not (problem.baseline.movements or problem.changing.outputs)
    ):
        return
    columns = [problem.compartments.index(name) for name in infected]
    state = problem.baseline.initial.reshape(space.nodes, problem.groups.count, -1).sum(axis=1)
    people = state.sum(axis=1)
    share = state[people > 0][:, columns].sum(axis=1) / people[people > 0]
    if not share.size or share.min() >= 0.1 * share.max():
        return

    # Sites are drawn in proportion to the people at them.
    counted = np.cumsum(people[space.sites.node] * space.sites.weight)
    sites = np.searchsorted(counted, (np.arange(_SAMPLE) + 0.5) / _SAMPLE * counted[-1])
    known, motions = problem.at_start(), problem.motions
    written = [entry for motion in motions.values() for entry in motion.diffusion]
    scope, plain = problem.scope.frozen([*problem.network.rates(), *written], known)
    rates, lifted = plain, dict(zip(written, plain[len(problem.compartments) :], strict=True))
    known = {name: at_some(value, sites) for name, value in (scope.data | known).items()}
    jacobian, diffusion = np.zeros((2, _SAMPLE, len(infected), len(infected)))
    for row, name in enumerate(infected):
        for column, other in enumerate(infected):
            jacobian[:, row, column] = _mean(scope.slope(rates[columns[row]], other, known))
        if name in problem.motions:
            entries = [scope.evaluate(lifted[e], known) for e in problem.motions[name].diffusion]
            diffusion[:, row, row] = _mean(np.maximum(slowest(entries), 0))
    if not np.isfinite(jacobian).all():
        return

    # The diffusion that counts is the one by which the growth rate falls for short waves.
    small = 1e-6 * np.abs(jacobian).max() / (diffusion.max() + 1e-300) + 1e-300
    # Ahead of the front, most sites are alike.
    both = np.stack([jacobian, diffusion], axis=1)
    kinds = both.reshape(_SAMPLE, -1).view(f"V{both[0].nbytes}").ravel()
    _, some, kind = np.unique(kinds, return_index=True, return_inverse=True)
    growth, damped = (
        np.linalg.eigvals(jacobian[some] - k * diffusion[some]).real.max(1)[kind]
        for k in (0, small)
    )
    spreading = (growth > 0) & (growth - damped > 1e-12 * growth)
    width = np.sqrt((growth - damped)[spreading] / small / growth[spreading])
    edge = np.sqrt(space.mass[space.sites.node[sites]] * 2 / np.sqrt(3))[spreading]
    coarse = edge > _COARSEST * width
    if coarse.sum() > 0.1 * _SAMPLE:
        front = np.median(width[coarse])
        warn(
            f"the mesh is too coarse for the epidemic's front, which is about {front:.2g} km wide "
            f"where edges are {np.median(edge[coarse]):.2g} km long. The spread will be too fast. "
            f"Use domain.size = {front:.2g} or less.",
            CoarseFrontWarning,
        )


def _mean(value: Value) -> Value:
    """Over the groups."""
    return np.mean(value, axis=0) if np.ndim(value) == 2 else value
