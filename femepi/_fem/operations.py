"""Kernels and array operations, each added to a script for every part of the space."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import sparse

from femepi._base.arrays import Floats, Ints
from femepi._fem.coupling import add_product
from femepi._fem.system import Addressing, System
from femepi._native.kernels import ABSENT, SCATTERED, kernel
from femepi._native.packing import aligned
from femepi._native.script import Moving, Operand, Script
from femepi._native.vectors import combination, inspection

Terms = Iterable[tuple[float, Operand]]


class Operations:
    """Owns the arrays that the kernels read."""

    def __init__(self, system: System, addressing: Addressing, times: Floats) -> None:
        self.space, self.program = system.space, system.program
        packing = self.packing = system.space.packing
        self.width = len(system.program.states)
        self.size = packing.blocks * packing.lanes * self.width
        self.constants = system.constants.copy()
        self.fields = aligned((len(packing.site), len(self.program.fields), packing.lanes))
        self.load(system)
        # A kernel may read one entry where no control acts, even past a plan that is empty.
        self.plan = np.zeros(addressing.size + 1)[:-1]
        self.offsets = np.ascontiguousarray(addressing.offsets, np.int64)
        self.zonal, columns = self._addresses(addressing.columns)
        self.patch_columns = columns[0]
        self._context: list[Operand | int] = [
            *(packing.packet_start, packing.packet_patch, packing.weights, packing.shares),
            *(self.fields, self.constants, self.plan, *columns, self.offsets, times),
        ]
        self._scratch: dict[tuple[str, int], Floats] = {}

    def load(self, system: System) -> None:
        self.constants[:] = system.constants
        if self.fields.size:
            self.fields[:] = system.fields[self.packing.site].swapaxes(1, 2)

    def kernel(
        self,
        script: Script,
        kind: str,
        args: Sequence[Operand | int],
        reals: Sequence[float],
        ways: int = 1,
    ) -> None:
        packing = self.packing
        # Different parts may be in kernels of different kinds at once, so each has its own tallies.
        if (kind, ways) not in self._scratch:
            each = ways * len(self.program.integrands) + len(self.zonal)
            self._scratch[kind, ways] = aligned((len(packing.patch_zone), each, packing.lanes))
        routine = kernel(self.program, kind, packing.lanes, self.zonal)
        shared = [*self._context, self._scratch[kind, ways], *args]
        for task, part in enumerate(packing.parts):
            script.add(task, routine, [*part.blocks, *part.patches, *shared], reals)

    def combine(self, script: Script, target: Operand, terms: Terms) -> None:
        """target = Σ factor * source, for states or for a state in each of several rows."""
        factors, sources = zip(*terms, strict=True)
        rows, block = _size(target) // self.size, self.width * self.packing.lanes
        for task, part in enumerate(self.packing.parts):
            span = [edge * block for edge in part.blocks] + [rows, self.size]
            span = span if len(self.packing.parts) > 1 else [0, _size(target), 1, 0]
            script.add(task, combination(len(factors)), [*span, target, *sources], factors)

    def combine_sums(self, script: Script, target: Operand, terms: Terms) -> None:
        """The same for arrays with a row for each patch."""
        factors, sources = zip(*terms, strict=True)
        each = _size(target) // len(self.packing.patch_zone)
        for task, part in enumerate(self.packing.parts):
            span = [edge * each for edge in part.patches] + [1, 0]
            script.add(task, combination(len(factors)), [*span, target, *sources], factors)

    def check(self, script: Script, state: Operand, least: Operand, slack: Sequence[float]) -> None:
        lanes = self.packing.lanes
        for task, part in enumerate(self.packing.parts):
            span = [edge * self.width * lanes for edge in part.blocks]
            script.add(task, inspection(lanes), [*span, task, state, least], slack)

    def multiply(
        self, script: Script, target: Floats, matrix: sparse.csr_array, source: Operand
    ) -> None:
        """Add matrix @ source to the target. The source must be whole, and stay so for now."""
        block = self.width * self.packing.lanes
        for task, part in enumerate(self.packing.parts):
            rows = (part.blocks[0] * block, part.blocks[1] * block)
            add_product(script, task, matrix, target, source, rows)

    def gathered(self, by_patch: Floats) -> np.ndarray | float:
        """A gradient in the plan, from one in the zonal controls by step and patch."""
        if not any(self.zonal):
            return 0.0
        acting = self.patch_columns >= 0
        places = (self.offsets[:-1, None] + self.patch_columns)[:, acting]
        return np.bincount(places.ravel(), by_patch[:, acting].ravel(), len(self.plan))

    def barrier(self, script: Script) -> None:
        if len(self.packing.parts) > 1:
            script.barrier()

    def _addresses(self, columns: Ints) -> tuple[tuple[bool, ...], list[np.ndarray]]:
        """Which controls are even in each zone, and their columns by patch, packet and lane."""
        packing, sites = self.packing, self.space.sites
        columns = np.reshape(columns, (len(sites.zone), len(self.program.controls)))
        by_zone = np.empty((sites.zones, columns.shape[1]), np.int32)
        by_zone[sites.zone] = columns
        zonal = (by_zone[sites.zone] == columns).all(axis=0)
        by_patch = np.where(zonal, by_zone, -1)[packing.patch_zone]
        by_lane = by_packet = by_patch
        if not zonal.all():
            present = packing.weights[:, None] > 0
            by_lane = np.where(present, columns[packing.site].swapaxes(1, 2), -1)
            following = (np.diff(by_lane) == 1).all(axis=2) & (by_lane[..., 0] >= 0)
            irregular = np.where((by_lane < 0).all(axis=2), ABSENT, SCATTERED)
            by_packet = np.where(following, by_lane[..., 0], irregular)
        tables = [np.ascontiguousarray(t, np.int32) for t in (by_patch, by_packet, by_lane)]
        return tuple(zonal.tolist()), tables


def _size(operand: Operand) -> int:
    return operand.rows[0].size if isinstance(operand, Moving) else operand.size
