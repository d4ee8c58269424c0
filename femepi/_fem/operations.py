"""Kernels and array operations, each added to a script for every part of the space."""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy import sparse

from femepi._base.arrays import Floats, Ints
from femepi._fem.system import Addressing, System
from femepi._model.operators import NODES, SITES, ZONES
from femepi._native.compiler import Routine
from femepi._native.kernels import ABSENT, SCATTERED, kernel
from femepi._native.packing import aligned
from femepi._native.products import sparse_product
from femepi._native.script import Moving, Operand, Script
from femepi._native.vectors import combination, inspection

Terms = Iterable[tuple[float, Operand]]


class Operations:
    """Owns the arrays that the kernels read."""

    def __init__(self, system: System, addressing: Addressing, times: Floats) -> None:
        self.space, self.program = system.space, system.program
        packing = self.packing = system.space.packing
        groups = self.program.groups
        self.width, self._maps = self.program.width, system.maps
        # Sums have a row for each patch and group, and a series has one for each zone and group.
        self.rows = len(packing.patch_zone) * groups
        self.row_zone = (packing.patch_zone[:, None] * groups + np.arange(groups)).ravel()
        self.output_shape = (len(packing.site), groups, len(self.program.outputs), packing.lanes)
        self.size = packing.blocks * packing.lanes * self.width
        self.constants = system.constants.copy()
        fields = self.program.places(self.program.fields)[-1]
        self.fields = aligned((len(packing.site), fields, packing.lanes))
        self.load(system)
        # A kernel may read one entry where no control acts, even past a plan that is empty.
        read = np.concatenate([np.zeros(addressing.size), addressing.data, [0.0]])
        self.plan = read[: addressing.size]
        self.offsets = np.ascontiguousarray(addressing.offsets, np.int64)
        self.zonal, columns = self._addresses(addressing.columns)
        self.patch_columns = columns[0]
        self.context: list[Operand | int] = [
            *(packing.packet_start, packing.packet_patch, packing.weights, packing.shares),
            *(self.fields, self.constants, read, *columns, self.offsets, times),
        ]
        self._steps = len(times) - 1
        self._routines: dict[tuple[int, str], Routine] = {}
        self._kept: dict[tuple, Moving] = {}
        self._tallies: dict[tuple, Floats] = {}
        self._held: dict[tuple, tuple[Floats, Floats]] = {}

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
        outputs: Operand | None = None,
        stage: Hashable = None,
    ) -> None:
        """Every phase of the program, with its maps between them. `args` start with the state.

        `outputs` takes the program's outputs or their tangents, or holds their cotangents. Results
        by zone are few and dear, so at a named `stage` they are kept for the derivatives.
        """
        last, batches = self.program.last, self.program.batches
        call = partial(self._phase, script, reals=reals, outputs=outputs, stage=stage)
        kept = kind != "values" and stage is not None
        for phase in range(last):
            if not kept or any(b.phase == phase and b.layout != ZONES for b in batches):
                call(phase, "values", [args[0], 0, 0], 1)
                self._apply(script, phase, "values", 1, stage)
        if kind == "values":
            call(last, kind, args, ways)
        elif kind == "tangent":
            for phase in range(last + 1):
                call(phase, kind, args, ways)
                self._apply(script, phase, kind, ways)
        else:
            for phase in range(last, -1, -1):
                self._apply(script, phase, kind, ways)
                call(phase, kind, args, ways)

    def _phase(
        self,
        script: Script,
        phase: int,
        kind: str,
        args: Sequence[Operand | int],
        ways: int,
        *,
        reals: Sequence[float],
        outputs: Operand | None,
        stage: Hashable,
    ) -> None:
        program, packing = self.program, self.packing
        ports: list[Operand] = []
        for k, batch in enumerate(program.ports):
            arrays: list[Operand] = [*self._buffers(k, "values", 1), *self._buffers(k, kind, ways)]
            arrays[1] = self._results(k, stage)
            if outputs is not None and not batch.map:
                arrays = [outputs] * 4
            ports += [*arrays, self._scratch((k, kind), ways * len(batch.operands))]
        scratch = self._scratch(kind, ways * len(program.integrands) + len(self.zonal))
        if (routine := self._routines.get((phase, kind))) is None:
            routine = kernel(program, phase, kind, packing.lanes, self.zonal)
            self._routines[phase, kind] = routine
        shared = [*self.context, packing.blocks, len(packing.site), *ports, scratch, *args]
        for task, part in enumerate(packing.parts):
            script.add(task, routine, [*part.blocks, *part.patches, *shared], reals)

    def _apply(
        self, script: Script, phase: int, kind: str, ways: int, stage: Hashable = None
    ) -> None:
        """The maps that follow a phase, or their transposes."""
        for k, batch in enumerate(self.program.batches):
            if batch.phase == phase:
                operands, results = self._buffers(k, kind, ways)
                source, target = (results, operands) if kind == "adjoint" else (operands, results)
                into = self._results(k, stage) if kind == "values" else target
                self._maps[k].add(script, self.space, source, into, transposed=kind == "adjoint")

    def _results(self, port: int, stage: Hashable) -> Operand:
        results = self._buffers(port, "values", 1)[1]
        if stage is None or self.program.ports[port].layout != ZONES:
            return results
        if (port, stage) not in self._kept:
            self._kept[port, stage] = Moving(np.zeros((self._steps, *results.shape)))
        return self._kept[port, stage]

    def _buffers(self, port: int, kind: str, ways: int) -> tuple[Floats, Floats]:
        """The operands and results of a batch, shaped as `maps` describes."""
        if (key := (port, kind, ways)) not in self._held:
            batch, packing, groups = self.program.ports[port], self.packing, self.program.groups
            count = len(batch.operands)
            shape = {
                NODES: (ways, packing.blocks, groups, count, packing.lanes),
                SITES: (ways, len(packing.site), groups, count, packing.lanes),
                ZONES: (len(packing.patch_zone), groups * ways * count),
            }[batch.layout]
            operands = aligned(shape)
            in_place = batch.layout == NODES or not batch.map
            self._held[key] = operands, operands if in_place else aligned(shape)
        return self._held[key]

    def _scratch(self, user: object, each: int) -> Floats:
        """Different parts may be in kernels of different kinds at once, so each has its tallies."""
        if (user, each) not in self._tallies:
            self._tallies[user, each] = aligned((self.rows, each, self.packing.lanes))
        return self._tallies[user, each]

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
        indices = [array.astype(np.int32, copy=False) for array in (matrix.indptr, matrix.indices)]
        block = self.width * self.packing.lanes
        for task, part in enumerate(self.packing.parts):
            rows = (part.blocks[0] * block, part.blocks[1] * block)
            args = [*rows, 1, 1, 0, *indices, matrix.data, source, target]
            script.add(task, sparse_product(True), args)

    def gathered(self, by_patch: Floats) -> np.ndarray | float:
        """A gradient in the plan, from one in the zonal controls by step and patch."""
        if not any(self.zonal):
            return 0.0
        size = len(self.plan)
        return np.bincount(self._places, by_patch.ravel(), size)[:size]

    @cached_property
    def _places(self) -> Ints:
        """In the plan, by step, patch and control. One past its end stands for none."""
        places = self.offsets[:-1, None] + self.patch_columns
        return np.where(self.patch_columns >= 0, places, len(self.plan)).ravel()

    def by_zone(self, sums: Floats) -> Floats:
        """Sums by zone and group along the second axis, from sums by patch and group."""
        if len(self.packing.parts) == 1:
            return sums.copy()
        steps, _, *rest = sums.shape
        by_patch = sums.reshape(steps, -1, self.program.groups, *rest)
        return self.packing.by_zone(by_patch).reshape(steps, -1, *rest)

    def _addresses(self, columns: Ints) -> tuple[tuple[bool, ...], list[np.ndarray]]:
        """Which controls are even in each zone, and their columns by patch, packet and lane."""
        packing, sites, program = self.packing, self.space.sites, self.program
        shape = (len(sites.zone), len(program.controls))
        columns = columns if np.ndim(columns) == 3 else np.reshape(columns, shape)
        columns = np.broadcast_to(columns, (program.groups, *shape)).swapaxes(0, 1)
        by_zone = np.empty((sites.zones, *columns.shape[1:]), np.int32)
        by_zone[sites.zone] = columns
        zonal = (by_zone[sites.zone] == columns).all(axis=(0, 1))
        by_patch = np.where(zonal, by_zone, -1)[packing.patch_zone].reshape(self.rows, shape[1])
        by_lane = by_packet = by_patch
        if not zonal.all():
            present = packing.weights[:, None, None] > 0
            by_lane = np.where(present, np.moveaxis(columns[packing.site], 1, -1), -1)
            following = (np.diff(by_lane) == 1).all(axis=-1) & (by_lane[..., 0] >= 0)
            irregular = np.where((by_lane < 0).all(axis=-1), ABSENT, SCATTERED)
            by_packet = np.where(following, by_lane[..., 0], irregular)
        tables = [np.ascontiguousarray(t, np.int32) for t in (by_patch, by_packet, by_lane)]
        return tuple(zonal.tolist()), tables


def _size(operand: Operand) -> int:
    return operand.rows[0].size if isinstance(operand, Moving) else operand.size
