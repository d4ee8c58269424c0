"""The infected compartments near a disease-free state, and solves with their linear system."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy
from scipy import sparse

from femepi._base.arrays import Floats
from femepi._base.errors import InputError, SolverError
from femepi._fem.implicit import resolvent
from femepi._fem.movement import Movement
from femepi._fem.space import Space

Entries = Mapping[tuple[int, int], Floats]  # (row, column) of a small matrix, at each node
ENDLESS = (
    "R0 is not defined, as some of the infected never stop infecting, or multiply unaided. "
    "Give each infectious compartment a flow out, such as recovery."
)


@dataclass(frozen=True)
class Coupling:
    """Travel, on a flat and node-major state: local @ y + spread @ mix @ gather @ y.

    `local` is diagonal, and `gather` has a row for each region's travellers in each column. `rates`
    takes each column's from region to region.
    """

    local: sparse.csr_array
    spread: sparse.csr_array
    gather: sparse.csr_array
    rates: Floats

    def mix(self, columns: Sequence[int]) -> sparse.csr_array:
        """`rates` for the rows of `gather`, in these columns of a state."""
        chosen = np.isin(np.arange(self.gather.shape[0] // len(self.rates)), columns)
        blocks = sparse.csr_array(self.rates), sparse.coo_array(np.diag(1.0 * chosen))
        return sparse.csr_array(sparse.kron(*blocks, format="csr"))


@dataclass(frozen=True, eq=False)
class Linearised:
    """Rows and columns are the `width` columns of a state. Vectors are (columns, nodes).

    `active` lists those from which infection can still be passed on, each before any it feeds.
    Where operators act at a distance, the remainders add what the entries of F and V leave out.
    """

    space: Space
    width: int
    active: Sequence[int]
    births: Entries  # F
    transitions: Entries  # V
    people: Floats
    movements: Sequence[Movement] = ()
    travel: Coupling | None = None
    birth_remainder: Callable[[Floats], Floats] | None = None
    transition_remainder: Callable[[Floats], Floats] | None = None

    @property
    def _distant(self) -> bool:
        return bool(self.birth_remainder or self.transition_remainder)

    @cached_property
    def _rank(self) -> dict[int, int]:
        return {k: place for place, k in enumerate(self.active)}

    def offspring(self, cases: Floats) -> Floats:
        """The next generation of these new cases."""
        return self.born(self._stay(cases))

    def born(self, state: Floats) -> Floats:
        """The rate of new cases from these infected."""
        born = product(self.births, state)
        return born + self.birth_remainder(state) if self.birth_remainder else born

    @cached_property
    def _moving(self) -> dict[int, Movement]:
        return {k: move for move in self.movements for k in move.compartments if k in self.active}

    @cached_property
    def _fastest(self) -> float:
        return max(float(np.abs(v).max()) for v in (self.births | self.transitions).values())  # type: ignore[operator]

    def _stay(self, cases: Floats) -> Floats:
        """The time that these new cases go on to spend in each compartment and place."""
        rank = self._rank
        back = {key: v for key, v in self.transitions.items() if rank[key[0]] < rank[key[1]]}
        if not (self.travel or back or self.transition_remainder):
            return self._sweep(cases)

        def preconditioned(vector: Floats) -> Floats:
            swept = self._sweep(vector.reshape(cases.shape))
            rest = product(back, swept) - self._journeys(swept)
            rest[self.active] -= self._leaving[self.active] * swept[self.active]
            if self.transition_remainder:
                rest[self.active] += self.transition_remainder(swept)[self.active]
            return vector + rest.ravel()

        operator = scipy.sparse.linalg.LinearOperator(
            (cases.size,) * 2, preconditioned, dtype=float
        )
        solution, failed = scipy.sparse.linalg.gmres(
            operator, cases.ravel(), rtol=1e-11, maxiter=20
        )
        if failed:
            raise InputError(ENDLESS)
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
        leaving = (travel.gather @ flat).reshape(-1, self.width)
        arriving = travel.spread @ (travel.rates @ leaving).ravel()
        return (travel.local @ flat + arriving).reshape(-1, self.width).T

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
                one, mix = sparse.eye_array(gather.shape[0]), self.travel.mix(self.active)
                system = sparse.block_array(
                    [[system, None, -spread], [-gather, one, None], [None, -mix, one]]
                )
            # The nodes are in elimination order for the mesh's edges. An M-matrix needs no pivots.
            wide = any(move.wide for move in self._moving.values())
            factor = scipy.sparse.linalg.splu(
                system.tocsc(),
                permc_spec="MMD_AT_PLUS_A" if wide else "NATURAL",
                diag_pivot_thresh=0,
                options={"SymmetricMode": wide},
            )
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


def product(entries: Entries, state: Floats) -> Floats:
    result = np.zeros_like(state)
    for (row, column), values in entries.items():
        result[row] += values * state[column]
    return result


def _solver(space: Space, move: Movement | None, exits: Floats) -> Callable[[Floats], Floats]:
    """The inverse of exits - movement, for one compartment."""
    if move is None:
        if exits.min() <= 0:
            raise InputError(ENDLESS)
        return lambda inflow: inflow / exits
    try:
        return resolvent(space, move, exits)
    except InputError as error:
        raise InputError(ENDLESS if "singular" in str(error) else str(error)) from None
