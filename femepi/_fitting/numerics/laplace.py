"""The linearised model at an estimate: how sure its unknowns are, and what will be observed.

Real series stray from any model for weeks at a time. So errors are taken here as the sum of two
parts, one independent and one that persists, whose sizes the data give.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from femepi._base.arrays import Floats, Ints
from femepi._fitting.numerics.estimating import Estimate
from femepi._fitting.numerics.information import Information
from femepi._fitting.numerics.losses import Counts
from femepi._fitting.numerics.newton import bounded_step
from femepi._fitting.numerics.observations import Data
from femepi._fitting.numerics.posterior import precision
from femepi._fitting.numerics.priors import Prior

_MEMORY = 20  # rows, over which the correlation of a persistent error falls by e
_LONGEST = 500  # rows that are decomposed at once
_EVIDENCE = 3.0  # the gain in log-likelihood that errors need, to be called persistent
_PROBES = 10  # draws; if none needs pulling back, the model is as good as linear
_PULLS = 8
_ROUNDS = 25
_LEAST = 1e-6  # of a variance, in units of what the loss expects


@dataclass(frozen=True, eq=False)
class _Stretch:
    """Rows of one series, and the eigenvectors of their persistent errors' correlation."""

    rows: slice
    times: Floats
    memory: float
    values: Floats
    vectors: Floats


class Laplace:
    """About the coordinates `at` of `best`. It works in units of each row's deviation, `sd`."""

    def __init__(
        self, data: Data, best: Estimate, sd: Floats, slopes: Floats, prior: Prior, at: Floats
    ) -> None:
        self._data, self._sd, self._prior, self._at = data, sd, prior, at
        errors, slopes = (data.values - best.mean) / sd, slopes / sd[:, None]
        # What the fit gave each row, in those units.
        weights = 1.0 if isinstance(best.loss, Counts) else sd / best.loss.deviation(best.mean)
        self._weighted = np.reshape(weights, (-1, 1)) * slopes
        self._weights = weights * np.ones(len(errors))
        self._stretches = _stretches(data)
        self._errors, self._slopes = self._turned(errors), self._turned(slopes)
        self._eigenvalues = np.concatenate([one.values for one in self._stretches])
        self._source: Ints = data.spread(
            np.unique([one.source for one in data.series], return_inverse=True)[1].tolist()
        )
        self._pull = -prior(at)[1]
        # An unknown that the data press against a bound lies within 1/pressure of it.
        low, high = prior.coordinates.bounds
        pressure = self._weighted.T @ (weights * errors) + self._pull
        pressed = ((at <= low) & (pressure < 0)) | ((at >= high) & (pressure > 0))
        self._held = precision(prior, at, np.diag(pressure)[pressed])

    @cached_property
    def sizes(self) -> Floats:
        """The variance of the independent and of the persistent errors, for each row."""
        count = self._source.max() + 1
        plain, score = self._likeliest(np.tile([1.0, 0.0], (count, 1)))
        both, better = self._likeliest(plain[:, :1] * [0.5, 0.5])
        return (both if better - score > _EVIDENCE + count - 1 else plain)[self._source].T

    @cached_property
    def spread(self) -> Floats:
        """A root of the estimate's covariance, which allows for errors that its loss ignores."""
        moved = self._turned(self._weights[:, None] * self._weighted)
        moved *= np.sqrt(self._variances(self.sizes))[:, None]
        root = scipy.linalg.cholesky(_firm(moved.T @ moved + self._held), lower=True)
        return scipy.linalg.cho_solve(self._factor, root)

    def information(self) -> Information:
        """In the unknowns' own units."""
        coordinates, sd = self._prior.coordinates, np.linalg.norm(self.spread, axis=1)
        spans = coordinates.spans
        # The bounds alone would leave a standard deviation of span/√12.
        open_ = 12 * sd**2 > 0.5 * spans**2
        moves = self._weighted @ self.spread
        fitted = np.trace(scipy.linalg.cho_solve(self._factor, self._weighted.T @ self._weighted))
        freedom = max(1, round(len(moves) - fitted))
        ways = self.spread / sd[:, None]
        return Information(
            sd=sd * coordinates.slopes(self._at),
            inert=open_ & (np.linalg.norm(self._weighted, axis=0) * spans < 1),
            unidentified=open_,
            partners=(np.abs(ways @ ways.T) > 0.9) & ~np.eye(len(sd), dtype=bool),
            mean_sd=self._sd * np.linalg.norm(moves, axis=1) / self._weights,
            quantile=float(scipy.special.stdtrit(freedom, 0.975)),
            freedom=freedom,
        )

    def draws(
        self, moved: Callable[[Floats], Floats], count: int, rng: np.random.Generator
    ) -> Floats:
        """Coordinates. `moved` says how far the model's predictions lie there, in deviations.

        The data tie sums of rates far more tightly than any one rate, and that ridge is curved.
        So each normal draw is pulled back until it predicts what the linearised model said.
        """
        bounds = self._prior.coordinates.bounds
        ways = rng.standard_normal((count, len(self._at))) @ self.spread.T
        found, pulled = np.clip(self._at + ways, *bounds), False

        def misfit(at: Floats, way: Floats) -> tuple[float, Floats]:
            missed = self._weighted @ way - self._weights * moved(at)
            strayed = self._held @ (apart := at - self._at - way)
            return missed @ missed + apart @ strayed, self._weighted.T @ missed - strayed

        for k, way in enumerate(ways):
            if k == _PROBES and not pulled:
                break
            (value, pull), share = misfit(found[k], way), 1.0
            for _ in range(_PULLS):
                if not len(way) < value < np.inf:
                    break
                step, pulled = scipy.linalg.cho_solve(self._factor, pull), True
                trial = np.clip(found[k] + share * step, *bounds)
                if (better := misfit(trial, way))[0] < value:
                    found[k], (value, pull), share = trial, better, min(1.0, 2 * share)
                else:
                    share /= 2
        return found

    def ahead(
        self, later: Sequence[Floats], slopes: Floats, count: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Draws of how far rows at `later` times lie from their predictions, and the variance of
        the independent errors that come on top. Both are in units of those rows' deviations.

        The persistent errors seen so far carry on and fade. As they make the latest changes tell
        more than the levels do, they also move the unknowns a little from the estimate.
        """
        variances, (low, high) = self._variances(self.sizes), self._prior.coordinates.bounds
        curvature, pull = self._normal(variances)
        step = bounded_step(curvature, -pull, (low - self._at, high - self._at), 1e-9)
        root = scipy.linalg.cholesky(curvature)
        moves = step[:, None] + scipy.linalg.solve_triangular(root, _paired(rng, len(step), count))
        draws, white, first = slopes @ moves, np.empty(len(slopes)), 0
        lasts = {one.rows.stop: one for one in self._stretches}
        for part, times in zip(self._data.parts, later, strict=True):
            own, last = slice(first, first + len(times)), lasts[part.stop]
            (white[own], size), first = self.sizes[:, part.start], own.stop
            if not size:
                continue
            # The last persistent error, given the draw of the unknowns, and then its wandering.
            shared = size * last.values * last.vectors[-1]
            gain = shared / variances[last.rows]
            error = gain @ self._errors[last.rows] - gain @ self._slopes[last.rows] @ moves
            news = _paired(rng, len(times) + 1, count)
            error += np.sqrt(max(size - gain @ shared, 0)) * news[-1]
            for k, kept in enumerate(np.exp(-np.diff([last.times[-1], *times]) / last.memory)):
                error = kept * error + np.sqrt(size * (1 - kept**2)) * news[k]
                draws[own.start + k] += error
        return draws, white

    @cached_property
    def _factor(self) -> tuple[Floats, bool]:
        """Of the curvature that the fit itself saw."""
        return scipy.linalg.cho_factor(_firm(self._weighted.T @ self._weighted + self._held))

    def _turned(self, rows: Floats) -> Floats:
        """In the basis in which the errors are independent, whatever their two sizes."""
        return np.concatenate([one.vectors.T @ rows[one.rows] for one in self._stretches])

    def _variances(self, sizes: Floats) -> Floats:
        return sizes[0] + sizes[1] * self._eigenvalues

    def _normal(self, variances: Floats) -> tuple[Floats, Floats]:
        weighted = self._slopes / np.sqrt(variances)[:, None]
        curvature = _firm(weighted.T @ weighted + self._held)
        return curvature, self._slopes.T @ (self._errors / variances) + self._pull

    def _likeliest(self, sizes: Floats) -> tuple[Floats, float]:
        """Each source's two variances by restricted likelihood (Fellner and Schall); its log."""
        score, shapes = -np.inf, (np.ones(len(self._errors)), self._eigenvalues)
        for _ in range(_ROUNDS):
            variances = self._variances(sizes[self._source].T)
            curvature, pull = self._normal(variances)
            root = scipy.linalg.cholesky(curvature, lower=True)
            step, before = scipy.linalg.cho_solve((root, True), pull), score
            score = step @ pull - np.sum(self._errors**2 / variances + np.log(variances))
            score = score / 2 - np.log(np.diag(root)).sum()
            if abs(score - before) < 0.05:
                break
            doubt = np.sum(
                scipy.linalg.solve_triangular(root, self._slopes.T, lower=True) ** 2, axis=0
            )
            seen, due = (self._errors - self._slopes @ step) ** 2, np.maximum(variances - doubt, 0)
            for k, shape in enumerate(shapes):
                # One row's worth of agreement keeps a series that is fitted exactly in bounds.
                found, expected = (
                    np.bincount(self._source, shape * own / variances**2) * sizes[:, k] + 1e-3
                    for own in (seen, due)
                )
                sizes[:, k] *= found / expected
            sizes[:, 0] = np.maximum(sizes[:, 0], _LEAST)
        return sizes, float(score)


def _stretches(data: Data) -> list[_Stretch]:
    found, known = [], {}
    for one, part in zip(data.series, data.parts, strict=True):
        memory = _MEMORY * float(np.median(np.diff(one.times)) if len(one.times) > 1 else 1)
        for stop in range(len(one.times), 0, -_LONGEST)[::-1]:
            times = one.times[max(0, stop - _LONGEST) : stop]
            if (key := (times.tobytes(), memory)) not in known:
                known[key] = np.linalg.eigh(np.exp(-np.abs(times[:, None] - times) / memory))
            rows = slice(part.start + stop - len(times), part.start + stop)
            found.append(_Stretch(rows, times, memory, *known[key]))
    return found


def _firm(curvature: Floats) -> Floats:
    """Positive beyond round-off, even where unknowns make up for one another exactly."""
    curvature.flat[:: len(curvature) + 1] *= 1 + 1e-12
    return curvature


def _paired(rng: np.random.Generator, size: int, count: int) -> Floats:
    """Standard normal draws, each with its opposite, so that their median is exactly zero."""
    half = rng.standard_normal((size, count // 2))
    return np.hstack([half, -half])
