"""The likeliest of many unknowns given data and priors, from adjoint gradients.

A coarser model goes first, and lends its curvature to the study's own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import scipy

from femepi._base.arrays import Floats
from femepi._base.errors import SolverError
from femepi._fitting.numerics.estimating import Estimate, unconverged
from femepi._fitting.numerics.losses import Counts, Loss
from femepi._fitting.numerics.newton import descend
from femepi._fitting.numerics.priors import Coordinates, Prior

TOLERANCE = 1e-6
MOST_ITERATIONS = 2000
_NUDGE = 1e-6
ROUGH = 30  # tolerances of time error, for a model that only shows the way
_NEAR = 0.1  # of the log-likelihood: under half a standard error in the worst direction
_SETTLED = 0.05  # the change in a noise level's logarithm
_MOST_ROUNDS = 200


class Differentiable(Protocol):
    def predict(self, point: Floats, steps: int) -> Floats: ...

    def enough_steps(self, point: Floats, steps: int = 0, slack: float = 1.0) -> int: ...

    def gradient(
        self, point: Floats, steps: int, loss: Callable[[Floats], tuple[float, Floats]]
    ) -> tuple[float, Floats]: ...


@dataclass(frozen=True, eq=False)
class Linearised:
    """Predictions, and their slopes in each coordinate."""

    mean: Floats
    slopes: Floats

    @classmethod
    def of(
        cls, model: Differentiable, coordinates: Coordinates, at: Floats, steps: int
    ) -> "Linearised":
        """By differences, which are ample for a curvature: a run for each unknown."""
        mean = model.predict(coordinates.point(at), steps)
        nudges = np.where(at + _NUDGE > coordinates.bounds[1], -_NUDGE, _NUDGE)
        slopes = np.empty((len(at), len(mean)))
        for k, nudge in enumerate(nudges):
            moved = coordinates.point(at + nudge * (np.arange(len(at)) == k))
            slopes[k] = (model.predict(moved, steps) - mean) / nudge
        return cls(mean, slopes.T)

    def about(self, mean: Floats) -> Floats:
        """The slopes of other, like predictions. Epidemics grow, so relative ones carry over."""
        return _ratios(mean, self.mean)[:, None] * self.slopes


class Mended:
    """A coarse model, scaled to agree with a better one wherever it is told to."""

    def __init__(self, coarse: Differentiable, better: Differentiable) -> None:
        self._coarse, self._better, self._steps = coarse, better, 0
        self._factors: Floats | float = 1.0

    def agree(self, point: Floats, steps: int) -> None:
        self._steps = self._steps or self._better.enough_steps(point)
        better = self._better.predict(point, self._steps)
        self._factors = _ratios(better, self._coarse.predict(point, steps))

    def predict(self, point: Floats, steps: int) -> Floats:
        return self._factors * self._coarse.predict(point, steps)

    def gradient(
        self, point: Floats, steps: int, loss: Callable[[Floats], tuple[float, Floats]]
    ) -> tuple[float, Floats]:
        def scaled(mean: Floats) -> tuple[float, Floats]:
            value, slopes = loss(self._factors * mean)
            return value, self._factors * slopes

        return self._coarse.gradient(point, steps, scaled)

    def enough_steps(self, point: Floats, steps: int = 0, slack: float = 1.0) -> int:
        return self._coarse.enough_steps(point, steps, slack)


def _ratios(mean: Floats, other: Floats) -> Floats:
    with np.errstate(all="ignore"):
        return np.clip(np.where((other > 0) & (mean > 0), mean / other, 1.0), 1e-3, 1e3)


@dataclass(frozen=True, eq=False)
class Posterior:
    """`shifts` move the prior's residuals, as a bootstrap moves the data."""

    prior: Prior
    loss: Loss
    observed: Floats
    shifts: Floats | float = 0.0
    tuning: bool = True  # of the loss's noise, where that is estimated

    def on(self, model: Differentiable, steps: int) -> Callable[[Floats], tuple[float, Floats]]:
        """Half the deviance and the prior's squares, and its gradient in the coordinates."""
        coordinates = self.prior.coordinates

        def misfit(mean: Floats) -> tuple[float, Floats]:
            with np.errstate(all="ignore"):
                residuals, slopes = self.loss.residuals(mean, self.observed)
                if not (value := float(residuals @ residuals) / 2) < 1e200:
                    raise SolverError("the predictions are wildly far from the data.")
            return value, residuals * slopes

        def function(at: Floats) -> tuple[float, Floats]:
            value, gradient = model.gradient(coordinates.point(at), steps, misfit)
            belief, slope = self.prior(at, self.shifts)
            return value + belief, gradient * coordinates.slopes(at) + slope

        return function

    def curvature(self, at: Floats, mean: Floats, slopes: Floats) -> Floats:
        """Gauss and Newton's."""
        weighted = self.loss.residuals(mean, self.observed)[1][:, None] * slopes
        return weighted.T @ weighted + self.prior.curvature(at)

    def tuned(self, at: Floats, mean: Floats, slopes: Floats) -> "Posterior":
        """With the likeliest level of noise; or itself, if that has all but settled."""
        if not (self.tuning and self.loss.estimated):
            return self
        weighted = slopes / self.loss.deviation(mean)[:, None]
        root = scipy.linalg.cholesky(precision(self.prior, at, weighted), lower=True)
        doubt = np.sum(scipy.linalg.solve_triangular(root, slopes.T, lower=True) ** 2, axis=0)
        loss = self.loss.tuned(mean, self.observed, doubt)
        change = np.log(loss.deviation(mean) / self.loss.deviation(mean))
        return self if np.abs(change).max() < _SETTLED else replace(self, loss=loss)


def precision(prior: Prior, at: Floats, weighted: Floats) -> Floats:
    """With the bounds as a normal prior of their width, for what nothing else holds."""
    found = weighted.T @ weighted + prior.curvature(at)
    found.flat[:: len(found) + 1] += 12 / prior.coordinates.spans**2 + 1e-12 * np.diag(found)
    return found


class Climb:
    """One search. `stepped` sees each better point, with a note on it.

    `stage` is how far it has come: 0 at first, 1 near the rough model's answer, and 2 past that.
    """

    def __init__(
        self,
        posterior: Posterior,
        start: Floats,
        *,
        tolerance: float = TOLERANCE,
        most: int = MOST_ITERATIONS,
        stage: int = 0,
        linearised: Linearised | None = None,
        stepped: Callable[[Floats, str], None] = lambda point, note: None,
    ) -> None:
        self.posterior, self.linearised, self.stage = posterior, linearised, stage
        self._coordinates = posterior.prior.coordinates
        self._at, self._iterations = self._coordinates.of(start), 0
        self._tolerance, self._most, self._stepped = tolerance, most, stepped
        self._damping = 1.0 if stage else 100.0

    def run(self, model: Differentiable, coarse: Differentiable, steps: int = 0) -> Estimate:
        """`coarse` may be `model` itself."""
        if self.stage < 2:
            try:
                self._stage(Mended(coarse, model), coarse, 0)
            except SolverError:
                if coarse is model or self._iterations >= self._most:
                    raise
                coarse, self.linearised = model, None
        self.stage = 2
        steps = self._stage(model, coarse, steps)
        mean, posterior = model.predict(self._point, steps), self.posterior
        value = posterior.loss.value(mean, posterior.observed)
        value = value if isinstance(posterior.loss, Counts) else value / 2
        value += posterior.prior(self._at, posterior.shifts)[0]
        return Estimate(self._point, mean, value, posterior.loss, steps, self._iterations)

    @property
    def _point(self) -> Floats:
        return self._coordinates.point(self._at)

    def _stage(self, model: Differentiable, coarse: Differentiable, steps: int) -> int:
        rough = isinstance(model, Mended)
        slack, label = (ROUGH, "rough model") if rough else (1.0, "own mesh and steps")
        steps = steps or model.enough_steps(self._point, slack=slack)
        size = len(self.posterior.observed) / 2  # of the value, where the noise is as modelled
        enough = max(self._tolerance * size, _NEAR * rough)
        # A new curvature costs a run for each unknown, and a step about four.
        patience = int(np.clip(len(self._at) / 8, 4, 80)) * (1 if rough else 2)
        stale, failures = self.linearised is None, 0

        def stepped(at: Floats, value: float) -> None:
            self._at, self._iterations = at, self._iterations + 1
            self._stepped(self._point, f"{label}, misfit {value:.6g}")

        for _ in range(_MOST_ROUNDS):
            if stale or self.linearised is None:
                # Where the coarse curvature has failed twice, that mesh is too unlike the study's.
                lender = model if failures > 1 else coarse
                own = steps if lender is model else lender.enough_steps(self._point, slack=ROUGH)
                self.linearised = Linearised.of(lender, self._coordinates, self._at, own)
            if isinstance(model, Mended) and self.stage:
                model.agree(self._point, steps)
            mean, before = model.predict(self._point, steps), self.posterior
            slopes = self.linearised.about(mean)
            # A dispersion fitted far from the answer would write off the series that fit worst.
            for _ in range(3 * (self.stage > 0 or not isinstance(before.loss, Counts))):
                self.posterior = self.posterior.tuned(self._at, mean, slopes)
            began = self._iterations
            reached = descend(
                self.posterior.on(model, steps),
                self._at,
                self.posterior.curvature(self._at, mean, slopes),
                self._coordinates.bounds,
                enough=enough if self.posterior is before else max(enough, _NEAR),
                iterations=min(patience, self._most - began),
                damping=self._damping,
                stepped=stepped,
            )
            self._damping, settled = reached.damping, self.stage > 0 and self.posterior is before
            slow = reached.stuck or reached.gained <= enough
            done = reached.left <= enough or (slow and reached.left <= _NEAR)
            if reached.left < 0.01 * reached.value or done or reached.stuck:
                self.stage = max(self.stage, 1)
            stale = reached.left > max(enough, _NEAR) or (settled and not done)
            failures += stale and not rough
            if done and settled and rough:
                return steps
            if done and settled:
                if (finer := model.enough_steps(self._point, steps)) == steps:
                    return steps
                steps = finer
            elif self._iterations >= self._most:
                break
            elif reached.stuck and rough and settled:
                return steps
            elif reached.stuck and failures > 3:
                break
            elif reached.stuck and not done and self._iterations == began:
                # Trials that are unstable on these steps can wall the search in.
                steps = model.enough_steps(self._point, 2 * steps, slack)
        raise unconverged(self._iterations, self._most, f"{reached.left:.3g} is left to gain")
