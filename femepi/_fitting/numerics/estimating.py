"""One estimate from one start, on time steps that are fine enough at the estimate itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from femepi._base.arrays import Floats
from femepi._base.errors import SolverError
from femepi._fitting.numerics.losses import Counts, Loss
from femepi._fitting.numerics.marquardt import MOST_ITERATIONS, Box, Descent, minimise

_MOST_ROUNDS = 30


class Forward(Protocol):
    """Predictions of the data as a function of the unknowns."""

    @property
    def tolerance(self) -> float: ...

    def predict(self, point: Floats, steps: int) -> Floats: ...

    def linearise(self, point: Floats, steps: int) -> tuple[Floats, Floats]: ...

    def enough_steps(self, point: Floats, steps: int = 0, slack: float = 1.0) -> int: ...


@dataclass(frozen=True, eq=False)
class Estimate:
    point: Floats
    mean: Floats  # the predictions there
    value: float
    loss: Loss  # with its dispersion, if that was estimated
    steps: int
    iterations: int


def estimate(
    forward: Forward,
    loss: Loss,
    observed: Floats,
    start: Floats,
    box: Box,
    *,
    steps: int = 0,
    tolerance: float = 1e-10,
    slack: float = 1.0,
    most: int | None = None,
    stepped: Callable[[Floats, str], None] = lambda point, note: None,
) -> Estimate:
    """Descend from `start`, which is an earlier estimate if its `steps` are given.

    The time error may end at `slack` times the forward model's tolerance.
    """
    point, iterations, near = start, 0, bool(steps)
    # The first guess is soon left behind, so its steps need not be fine.
    steps = steps or forward.enough_steps(start, slack=30)

    def descend() -> Descent:
        def residuals(at: Floats) -> Floats:
            return loss.residuals(forward.predict(at, steps), observed)[0]

        def linearised(at: Floats) -> tuple[Floats, Floats]:
            mean, jacobian = forward.linearise(at, steps)
            found, slopes = loss.residuals(mean, observed)
            stepped(at, f"sum of squares {found @ found:.6g}")
            return found, slopes[:, None] * jacobian

        noise = np.sum(
            (forward.tolerance * observed / loss.deviation(np.maximum(observed, 1))) ** 2
        )
        with np.errstate(over="ignore", invalid="ignore"):
            return minimise(
                residuals,
                linearised,
                point,
                box,
                tolerance=tolerance,
                noise=noise,
                damping=1e-6 if near else 1e-3,
                most=max(most - iterations, 1) if most else MOST_ITERATIONS,
            )

    retries = 2
    for _ in range(_MOST_ROUNDS):
        found = descend()
        point, iterations, near = found.point, iterations + found.iterations, True
        mean = forward.predict(point, steps)
        if most and iterations >= most and not found.converged:
            raise unconverged(iterations, most, f"its loss is {loss.value(mean, observed):.6g}")
        before, loss = loss, loss.tuned(mean, observed)
        value = loss.value(mean, observed)
        if isinstance(loss, Counts) and before.value(mean, observed) - value > 1e-4:
            continue
        if (finer := forward.enough_steps(point, steps, slack)) != steps:
            steps = finer
        elif found.converged and np.isfinite(value):
            return Estimate(point, mean, value, loss, steps, iterations)
        elif (retries := retries - 1) < 0:
            break
        else:
            # Trials that are unstable on these steps can wall the search in.
            steps = forward.enough_steps(point, 2 * steps, slack)
    raise unconverged(iterations, most, f"its loss is {value:.6g}")


def unconverged(iterations: int, most: int | None, state: str) -> SolverError:
    remedy = (
        "Raise fit.max_iterations or fit.tolerance."
        if most and iterations >= most
        else "Give better starting values or narrower bounds, estimate fewer unknowns, or raise "
        "fit.starts."
    )
    return SolverError(f"the fit did not converge in {iterations} iterations ({state}). {remedy}")


def other_starts(start: Floats, box: Box, count: int, seed: int) -> Floats:
    """A Latin hypercube over the bounds, in the logarithm where they span two decades or more."""
    rng, span = np.random.default_rng([seed, 0]), box.span(start)
    shares = rng.permuted(np.tile(np.arange(count), (len(start), 1)), axis=1).T
    shares = (shares + rng.random(shares.shape)) / max(count, 1)
    low = np.where(
        np.isfinite(box.lower), box.lower, np.minimum(start + span / 2, box.upper) - span
    )
    high = np.minimum(low + span, box.upper)
    wide = (low > 0) & (high >= 100 * low)
    ratio = np.divide(high, low, out=np.ones(len(low)), where=wide)
    return np.where(wide, low * ratio**shares, low + (high - low) * shares)
