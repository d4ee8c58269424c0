"""The next-generation operator F (V - movement)⁻¹, and its principal eigenvalue.

Arnoldi's method needs only the solver's scalar factors, so it scales as a run does. Slow movement
crowds the eigenvalues; one factorisation shifted to just above them then pulls them apart.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from femepi._base.arrays import Floats
from femepi._base.errors import InputError, SolverError
from femepi._solver.implicit import resolvent
from femepi._solver.movement import Coupling, Movement
from femepi._solver.space import Space

Entries = Mapping[tuple[int, int], Floats]  # (row, column) of a small matrix, at each node
_MOST_SHIFTED = 150_000  # unknowns; the coupled factorisation takes seconds beyond this
_ENDLESS = (
    "R0 is not defined, as some of the infected never stop infecting. "
    "Give each infectious compartment a flow out, such as recovery."
)


@dataclass(frozen=True, eq=False)
class NextGeneration:
    """Rows and columns are the `width` compartments. Vectors are (compartments, nodes).

    `active` lists those from which infection can still be passed on, each before any it feeds.
    """

    space: Space
    width: int
    active: Sequence[int]
    births: Entries  # F
    transitions: Entries  # V
    people: Floats
    movements: Sequence[Movement] = ()
    travel: Coupling | None = None

    def local(self, nodes: Sequence[int] | np.ndarray) -> Floats:
        """F V⁻¹ at these nodes, as if nobody moved."""
        births, transitions = (np.zeros((len(nodes), self.width, len(self.active))) for _ in "FV")
        for dense, entries in ((births, self.births), (transitions, self.transitions)):
            for (row, column), values in entries.items():
                dense[:, row, self.active.index(column)] = values[nodes]
        try:
            stay = np.linalg.inv(transitions[:, self.active])
        except np.linalg.LinAlgError:
            raise InputError(_ENDLESS) from None
        if stay.min() < -1e-9 * stay.max() or stay.max() * np.abs(transitions).max() > 1e14:
            raise InputError(_ENDLESS)
        matrix = np.zeros((len(nodes), self.width, self.width))
        matrix[:, :, self.active] = births @ stay
        return matrix

    def value(self) -> float:
        if not self._seeded:
            return 0.0
        if self._uniform:
            return float(self._radii(np.array([self.people.argmax()]))[0])
        return self._principal[0]

    def field(self) -> Floats:
        """New infections per km² in the eigenfunction, which sum to one."""
        shape = self._principal[1] if self.value() else np.zeros(self.space.nodes)
        return shape / (self.space.mass @ shape or 1)

    @cached_property
    def _seeded(self) -> list[int]:
        return sorted({row for row, _ in self.births} & set(self.active))

    @cached_property
    def _moving(self) -> dict[int, Movement]:
        return {k: move for move in self.movements for k in move.compartments if k in self.active}

    @cached_property
    def _uniform(self) -> bool:
        """Movement cannot matter if it keeps people among places that are all alike."""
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

    def _radii(self, nodes: np.ndarray) -> Floats:
        radii = []
        for batch in np.array_split(nodes, -(-len(nodes) * self.width**2 // 2_000_000)):
            small = self.local(batch)[:, self._seeded][:, :, self._seeded]
            radii.append(np.abs(small[:, 0] if len(small[0]) == 1 else np.linalg.eigvals(small)))
        return np.concatenate(radii).max(axis=1)

    @cached_property
    def _principal(self) -> tuple[float, Floats]:
        nodes, seeded = self.space.nodes, self._seeded
        if not self._moving and self.travel is None:
            radii, home = np.zeros(nodes), np.flatnonzero(self.people > 0)
            radii[home] = self._radii(home)
            return float(radii.max()), self.people * (radii >= (1 - 1e-12) * radii.max())
        stay = self._stay(np.ones((self.width, nodes)))[self.active]
        if not (stay.min() > 0 and stay.max() * self._fastest < 1e13):
            raise InputError(_ENDLESS)
        # In these units movement is symmetric, which keeps the eigenvalue well conditioned.
        density = next((move.density for move in self._moving.values()), 1.0)
        unit = np.sqrt(density / self.space.mass)

        def through(inverse: Callable[[Floats], Floats]) -> Callable[[Floats], Floats]:
            def generation(vector: Floats) -> Floats:
                cases = np.zeros((self.width, nodes))
                cases[seeded] = vector.reshape(-1, nodes) * unit
                return (_product(self.births, inverse(cases))[seeded] / unit).ravel()

            return generation

        start = np.tile(self.people / unit, len(seeded))
        small = nodes * len(self.active) <= _MOST_SHIFTED
        found = _arnoldi(through(self._stay), start, 1e-10, restarts=4) if small else None
        if found is None:
            found = _arnoldi(through(self._stay), start, 1e-3)
            if found is not None and small:
                shift, inverse = self._shifted(found[0])
                found = _arnoldi(through(inverse), np.abs(found[1]), 1e-6)
                found = found and (found[0] * shift / (found[0] + shift), found[1])
        if found is None:
            raise SolverError("the eigenvalue for R0 did not converge. Try another domain.size.")
        return found[0], np.abs(found[1]).reshape(-1, nodes).sum(axis=0) * unit

    @cached_property
    def _fastest(self) -> float:
        return max(float(np.abs(v).max()) for v in (self.births | self.transitions).values())  # type: ignore[operator]

    def _stay(self, cases: Floats) -> Floats:
        """The time that these new cases go on to spend in each compartment and place."""
        if self.travel is None and all(
            self.active.index(row) >= self.active.index(column) for row, column in self.transitions
        ):
            return self._sweep(cases)

        def preconditioned(vector: Floats) -> Floats:
            swept = self._sweep(vector.reshape(cases.shape))
            back = {
                (row, column): values
                for (row, column), values in self.transitions.items()
                if self.active.index(row) < self.active.index(column)
            }
            rest = _product(back, swept) - self._journeys(swept)
            rest[self.active] -= self._leaving[self.active] * swept[self.active]
            return vector + rest.ravel()

        operator = linalg.LinearOperator((cases.size,) * 2, preconditioned, dtype=float)
        solution, failed = linalg.gmres(operator, cases.ravel(), rtol=1e-11, maxiter=20)
        if failed:
            raise InputError(_ENDLESS)
        return self._sweep(solution.reshape(cases.shape))

    def _sweep(self, cases: Floats) -> Floats:
        """`_stay` without arrivals by travel, or returns to an earlier compartment."""
        stay = np.zeros_like(cases)
        for k in self.active:
            inflow = cases[k].copy()
            for (row, column), values in self.transitions.items():
                if row == k != column:
                    inflow -= values * stay[column]
            stay[k] = self._solvers[k](inflow)
        return stay

    def _journeys(self, state: Floats) -> Floats:
        if self.travel is None:
            return np.zeros_like(state)
        flat, travel = state.T.ravel(), self.travel
        arriving = travel.spread @ (self._mix @ (travel.gather @ flat))
        return (travel.local @ flat + arriving).reshape(-1, self.width).T

    @cached_property
    def _mix(self) -> sparse.csr_array:
        assert self.travel is not None
        pools = self.travel.gather.shape[0]
        return sparse.eye_array(pools, format="csr") if self.travel.mix is None else self.travel.mix

    @cached_property
    def _leaving(self) -> Floats:
        if self.travel is None:
            return np.zeros((self.width, 1))
        return -self.travel.local.diagonal().reshape(-1, self.width).T

    @cached_property
    def _solvers(self) -> dict[int, Callable[[Floats], Floats]]:
        exits = {k: self.transitions[k, k] + self._leaving[k] for k in self.active}
        return {k: _solver(self.space, self._moving.get(k), rate) for k, rate in exits.items()}

    def _shifted(self, estimate: float) -> tuple[float, Callable[[Floats], Floats]]:
        """A shift s above R0, and the inverse of V - movement - F/s, which is then positive."""
        nodes, size = self.space.nodes, self.space.nodes * self.width
        kept = np.flatnonzero(np.isin(np.arange(size) % self.width, self.active))

        def matrix(entries: Entries) -> sparse.csr_array:
            at = np.arange(nodes) * self.width
            ends = [np.concatenate([at + key[side] for key in entries]) for side in (0, 1)]
            return sparse.csr_array((np.concatenate([*entries.values()]), ends), (size, size))

        losses = matrix(self.transitions)
        for move in self.movements:
            losses -= move.rate(self.space.mass, self.width)
        if self.travel is not None:
            losses -= self.travel.local
        for margin in 1e-3 * 4.0 ** np.arange(8):
            shift = estimate * (1 + margin)
            system = (losses - matrix(self.births) / shift)[kept][:, kept]
            if self.travel is not None:
                # The travellers between regions are extra unknowns, which keeps the matrix sparse.
                spread, gather = self.travel.spread[kept], self.travel.gather[:, kept]
                one = sparse.eye_array(gather.shape[0])
                system = sparse.block_array(
                    [[system, None, -spread], [-gather, one, None], [None, -self._mix, one]]
                )
            # The nodes are already in elimination order, and an M-matrix needs no pivoting.
            factor = linalg.splu(system.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0)
            if factor.solve(np.ones(system.shape[0]))[: len(kept)].min() > 0:
                break
        else:
            raise SolverError("the eigenvalue for R0 did not converge. Try another domain.size.")

        def inverse(cases: Floats) -> Floats:
            right, stay = np.zeros(factor.shape[0]), np.zeros(size)
            right[: len(kept)] = cases.T.ravel()[kept]
            stay[kept] = factor.solve(right)[: len(kept)]
            return stay.reshape(nodes, -1).T

        return shift, inverse


def _product(entries: Entries, state: Floats) -> Floats:
    result = np.zeros_like(state)
    for (row, column), values in entries.items():
        result[row] += values * state[column]
    return result


def _solver(space: Space, move: Movement | None, exits: Floats) -> Callable[[Floats], Floats]:
    """The inverse of exits - movement, for one compartment."""
    if move is None:
        if exits.min() <= 0:
            raise InputError(_ENDLESS)
        return lambda inflow: inflow / exits
    try:
        return resolvent(space, move, exits)
    except InputError as error:
        raise InputError(_ENDLESS if "singular" in str(error) else str(error)) from None


def _arnoldi(
    apply: Callable[[Floats], Floats], start: Floats, tolerance: float, restarts: int = 100
) -> tuple[float, Floats] | None:
    """The rightmost eigenvalue and its vector, or None if they are not reached."""
    image = apply(start)
    value = start @ image / (start @ start)
    if np.linalg.norm(image - value * start) <= 1e-10 * np.linalg.norm(image):
        return float(value), start
    operator = linalg.LinearOperator((len(start),) * 2, apply, dtype=float)
    try:
        values, vectors = linalg.eigs(
            operator, 1, which="LR", v0=image, tol=tolerance, maxiter=restarts
        )
    except linalg.ArpackError:
        return None
    return float(values[0].real), vectors[:, 0].real
