"""A model of the augmented Lagrangian about one plan, and its minimum within the bounds."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from femepi._base.arrays import Bools, Floats, Ints

_LEAST_CURVATURE = 0.1  # of what was expected along a step; below it, Powell's damping applies
_DENSE, _MOST_DENSE = 0.1, 2000  # the share of entries, and the rows, for dense algebra


class Curvature:
    """The limited-memory BFGS matrix, as scale · metric - Wᵀ middle⁻¹ W.

    This is the compact form of Byrd, Nocedal and Schnabel (1994).
    """

    def __init__(self, metric: Floats, scale: float, depth: int) -> None:
        self.metric, self.scale, self._depth = metric, scale, depth
        self.forget()

    def forget(self) -> None:
        self._steps = self._changes = self.factors = np.empty((0, len(self.metric)))
        self.middle: Floats = np.empty((0, 0))
        self._inverse: Floats = self.middle

    def times(self, vector: Floats) -> Floats:
        low_rank = (self._inverse @ (self.factors @ vector)) @ self.factors
        return self.scale * self.metric * vector - low_rank

    def learn(self, step: Floats, change: Floats) -> None:
        """Take in a step, and the change of the gradient over it."""
        length = float(np.sqrt(step @ (self.metric * step)))
        # Values held at a bound say nothing of the curvature among the others.
        step, change = step / length, change * (step != 0) / length
        expected = self.times(step)
        before, found = float(step @ expected), float(step @ change)
        if before <= 0:
            self.forget()
            return
        if found < _LEAST_CURVATURE * before:
            kept = (1 - _LEAST_CURVATURE) * before / (before - found)
            change = kept * change + (1 - kept) * expected
            found = _LEAST_CURVATURE * before
        # The usual y·y / s·y follows the few stiff directions, and makes all other steps too short.
        scale = float(np.sqrt(change @ (change / self.metric)))
        self.scale = (
            min(max(scale, self.scale / 10), 10 * self.scale) if len(self._steps) else scale
        )
        steps = self._steps = np.vstack([self._steps[1 - self._depth :], step])
        changes = self._changes = np.vstack([self._changes[1 - self._depth :], change])
        scaled, products = self.scale * self.metric * steps, steps @ changes.T
        lower = np.tril(products, -1)
        self.factors = np.vstack([scaled, changes])
        self.middle = np.block(
            [[steps @ scaled.T, lower], [lower.T, -np.diag(products.diagonal())]]
        )
        try:
            self._inverse = np.linalg.inv(self.middle)
        except np.linalg.LinAlgError:
            self.forget()


@dataclass(frozen=True)
class Jacobian:
    """What is known of the rows' derivatives. The rest is left for `Curvature` to learn."""

    direct: sparse.csr_array
    whole_rows: Ints
    whole: Floats  # a dense gradient for each of `whole_rows`

    @classmethod
    def stacked(cls, parts: Sequence["Jacobian"]) -> "Jacobian":
        if len(parts) == 1:
            return parts[0]
        firsts = np.cumsum([0, *(part.direct.shape[0] for part in parts)])
        return cls(
            sparse.csr_array(sparse.vstack([part.direct for part in parts])),
            np.concatenate([p.whole_rows + first for p, first in zip(parts, firsts, strict=False)]),
            np.vstack([part.whole for part in parts]),
        )

    def divide(self, scale: Floats) -> None:
        """Each row by its scale, in place."""
        self.direct.data /= np.repeat(scale, np.diff(self.direct.indptr))
        self.whole[:] /= scale[self.whole_rows, None]

    @cached_property
    def transposed(self) -> sparse.csc_array:
        return self.direct.T

    def times(self, move: Floats) -> Floats:
        change = self.direct @ move if self.direct.nnz else np.zeros(self.direct.shape[0])
        change[self.whole_rows] = self.whole @ move
        return change

    def known(self) -> Bools:
        rows = np.diff(self.direct.indptr) > 0
        rows[self.whole_rows] = True
        return rows

    def pull(self, weights: Floats) -> Floats:
        gradient = weights[self.whole_rows] @ self.whole
        return gradient + self.transposed @ weights if self.direct.nnz else gradient


class _Iterate(NamedTuple):
    move: Floats
    value: float
    slope: Floats
    pressure: Floats


@dataclass(frozen=True)
class Subproblem:
    """g·d + d·B d/2 + Σ max(0, pressure + penalty · A d)² / (2 penalty), for low ≤ d ≤ high.

    g is such that the model's slope at d = 0 is the exact `gradient`, whatever the error in A.
    """

    gradient: Floats
    curvature: Curvature
    jacobian: Jacobian
    pressure: Floats
    penalty: Floats
    low: Floats
    high: Floats

    def solve(self, iterations: int) -> tuple[Floats, float]:
        """Projected Newton steps from d = 0. Returns the move and the decrease that it promises."""
        now = _Iterate(np.zeros_like(self.gradient), 0.0, self.gradient, self.pressure)
        for _ in range(iterations):
            free = np.where(now.slope > 0, now.move > self.low, now.move < self.high)
            if not free.any():
                break
            found, step = self._search(now, self._newton(now.slope, free, now.pressure > 0), 6)
            if step < 0.01:
                # Values a hair from their bounds stop Newton's step, and this takes them there.
                diagonal = self.curvature.scale * self.curvature.metric
                found = self._search(found, -found.slope / diagonal, 30)[0]
            same_face = step == 1 and np.array_equal(found.pressure > 0, now.pressure > 0)
            gain, now = now.value - found.value, found
            if gain <= (0.02 if same_face else 1e-3) * -now.value:
                break
        return now.move, -now.value

    def _search(self, now: _Iterate, direction: Floats, tries: int) -> tuple[_Iterate, float]:
        for step in 0.3 ** np.arange(tries):
            found = self._at(
                np.minimum(np.maximum(now.move + step * direction, self.low), self.high)
            )
            promised = float(now.slope @ (found.move - now.move))
            if found.value < now.value + 0.01 * min(0.0, promised):
                return found, step
        return now, 0.0

    def _at(self, move: Floats) -> _Iterate:
        pressure = self.pressure + self.penalty * self.jacobian.times(move)
        before = np.maximum(self.pressure, 0)
        rise = np.maximum(pressure, 0) - before
        bent = self.curvature.times(move)
        beyond_linear = (rise**2 / 2 - before * np.minimum(pressure, 0)) @ (1 / self.penalty)
        value = float(move @ (self.gradient + bent / 2) + beyond_linear)
        return _Iterate(move, value, self.gradient + bent + self.jacobian.pull(rise), pressure)

    def _newton(self, slope: Floats, free: Bools, pressed: Bools) -> Floats:
        """Solve among the free values, by Woodbury's identity for the sparse and the dense rows."""
        curvature, jacobian = self.curvature, self.jacobian
        chosen = np.flatnonzero(free)
        inverse = 1 / (curvature.scale * curvature.metric[chosen])
        binding = pressed[jacobian.whole_rows]
        parts = (slope[None], curvature.factors, jacobian.whole[binding])
        rows = np.vstack([part.take(chosen, axis=1) for part in parts])
        solved = rows * inverse
        direct = np.flatnonzero(pressed & (np.diff(jacobian.direct.indptr) > 0))
        if len(direct):
            local = jacobian.direct[direct][:, chosen]
            solved -= _correction(local, inverse, self.penalty[direct], solved.T).T
        products, learnt = rows[1:] @ solved.T, len(curvature.middle)
        system = products[:, 1:]
        system[:learnt, :learnt] -= curvature.middle
        system[learnt:, learnt:] += np.diag(1 / self.penalty[jacobian.whole_rows[binding]])
        direction = np.zeros_like(slope)
        try:
            direction[chosen] = np.linalg.solve(system, products[:, 0]) @ solved[1:] - solved[0]
        except np.linalg.LinAlgError:
            direction[chosen] = -solved[0]
        return direction


def _correction(rows: sparse.csr_array, inverse: Floats, penalty: Floats, solved: Floats) -> Floats:
    """D Aᵀ (A D Aᵀ + 1 / penalty)⁻¹ A solved, for these rows A and the diagonal D of `inverse`."""
    if rows.nnz > _DENSE * np.prod(rows.shape, dtype=float) and rows.shape[0] < _MOST_DENSE:
        dense = rows.toarray()
        scaled = dense * inverse
        return scaled.T @ np.linalg.solve(scaled @ dense.T + np.diag(1 / penalty), dense @ solved)
    from scipy.sparse.linalg import splu

    scaled = rows.copy()
    scaled.data *= inverse[scaled.indices]
    gram = scaled @ rows.T + sparse.diags_array(1 / penalty)
    return scaled.T @ splu(gram.tocsc()).solve(rows @ solved)
