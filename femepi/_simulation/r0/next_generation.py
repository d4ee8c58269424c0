"""The next-generation operator F (V - movement)⁻¹, and its principal eigenvalue.

Arnoldi's method needs only the solver's scalar factors, so it scales as a run does. Slow movement
crowds the eigenvalues; one factorisation shifted to just above them then pulls them apart.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from femepi._base.arrays import Floats
from femepi._base.errors import InputError, SolverError
from femepi._simulation.r0.linearised import ENDLESS, Linearised

_MOST_SHIFTED = 150_000  # unknowns; the coupled factorisation takes seconds beyond this
_MOST_LINKS = 2_000_000  # the like for pairs of regions with travel


@dataclass(frozen=True, eq=False)
class NextGeneration(Linearised):
    """The spectral radius and eigenfunction of a linearised system."""

    def local(self, nodes: Sequence[int] | np.ndarray) -> Floats:
        """F V⁻¹ at these nodes, as if nobody moved."""
        births, transitions = (np.zeros((len(nodes), self.width, len(self.active))) for _ in "FV")
        for dense, entries in ((births, self.births), (transitions, self.transitions)):
            for (row, column), values in entries.items():
                dense[:, row, self._rank[column]] = values[nodes]
        try:
            stay = np.linalg.inv(transitions[:, self.active])
        except np.linalg.LinAlgError:
            raise InputError(ENDLESS) from None
        if stay.min() < -1e-9 * stay.max() or stay.max() * np.abs(transitions).max() > 1e14:
            raise InputError(ENDLESS)
        matrix = np.zeros((len(nodes), self.width, self.width))
        matrix[:, :, self.active] = births @ stay
        return matrix

    def value(self) -> float:
        if not self._seeded:
            return 0.0
        if self._uniform:
            return float(self.radii(np.array([self.people.argmax()]))[0])
        return self._principal[0]

    def field(self) -> Floats:
        """New infections per km² in the eigenfunction, which sum to one."""
        shape = self._principal[1] if self.value() else np.zeros(self.space.nodes)
        return shape / (self.space.mass @ shape or 1)

    @cached_property
    def _seeded(self) -> list[int]:
        return sorted({row for row, _ in self.births} & set(self.active))

    @cached_property
    def _uniform(self) -> bool:
        """Movement cannot matter if it keeps people among places that are all alike."""
        if self._distant:
            return False
        home = self.people > 0
        for values in (*self.births.values(), *self.transitions.values()):
            if np.ptp(values[home]) > 1e-12 * np.abs(values[home]).max():
                return False
        if self.travel is not None and not home.all():
            arriving = self._journeys(np.tile(1.0 * home, (self.width, 1)))
            if arriving[:, ~home].any():
                return False
        return not any(
            np.any(move.leak) or (move.flux @ home)[~home].any() for move in self._moving.values()
        )

    def radii(self, nodes: np.ndarray) -> Floats:
        """R0 at each of these nodes, as if nobody moved."""
        if not self._seeded:
            return np.zeros(len(nodes))
        radii = []
        for batch in np.array_split(nodes, -(-len(nodes) * self.width**2 // 2_000_000)):
            small = self.local(batch)[:, self._seeded][:, :, self._seeded]
            radii.append(np.abs(small[:, 0] if len(small[0]) == 1 else np.linalg.eigvals(small)))
        return np.concatenate(radii).max(axis=1)

    @cached_property
    def _principal(self) -> tuple[float, Floats]:
        nodes, seeded = self.space.nodes, self._seeded
        if not (self._moving or self.travel or self._distant):
            radii, home = np.zeros(nodes), np.flatnonzero(self.people > 0)
            radii[home] = self.radii(home)
            return float(radii.max()), self.people * (radii >= (1 - 1e-12) * radii.max())
        stay = self._stay(np.ones((self.width, nodes)))[self.active]
        if not (stay.min() > 0 and stay.max() * self._fastest < 1e13):
            raise InputError(ENDLESS)
        # In these units movement is symmetric, which keeps the eigenvalue well conditioned.
        density = next((move.density for move in self._moving.values()), 1.0)
        unit = np.sqrt(density / self.space.mass)

        def through(inverse: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
            def generation(vector: Floats) -> Floats:
                cases = np.zeros((self.width, nodes))
                cases[seeded] = vector.reshape(-1, nodes) * unit
                return (self.born(inverse(cases))[seeded] / unit).ravel()

            return generation

        start = np.tile(self.people / unit, len(seeded))
        small = nodes * len(self.active) <= _MOST_SHIFTED
        found = _arnoldi(through(self._stay), start, 1e-10, restarts=4) if small else None
        if found is None:
            found = _arnoldi(through(self._stay), start, 1e-3)
            links = np.count_nonzero(self.travel.rates) * len(self.active) if self.travel else 0
            if found is not None and small and (self._distant or links > _MOST_LINKS):
                # No sparse matrix holds these operators, so only more products can sharpen this.
                found = _arnoldi(through(self._stay), np.abs(found[1]), 1e-7, restarts=30) or found
            elif found is not None and small:
                shift, inverse = self._shifted(found[0])
                found = _arnoldi(through(inverse), np.abs(found[1]), 1e-6)
                found = found and (found[0] * shift / (found[0] + shift), found[1])
        if found is None:
            raise SolverError("the eigenvalue for R0 did not converge. Try another domain.size.")
        return found[0], np.abs(found[1]).reshape(-1, nodes).sum(axis=0) * unit


def _arnoldi(
    apply: Callable[[Floats], Floats], start: Floats, tolerance: float, restarts: int = 100
) -> tuple[float, Floats] | None:
    """The rightmost eigenvalue and its vector, or None if they are not reached."""
    image = apply(start)
    value = start @ image / (start @ start)
    if np.linalg.norm(image - value * start) <= 1e-10 * np.linalg.norm(image):
        return float(value), start
    operator = scipy.sparse.linalg.LinearOperator((len(start),) * 2, apply, dtype=float)
    try:
        values, vectors = scipy.sparse.linalg.eigs(
            operator, 1, which="LR", v0=image, tol=tolerance, maxiter=restarts
        )
    except scipy.sparse.linalg.ArpackError:
        return None
    return float(values[0].real), vectors[:, 0].real
