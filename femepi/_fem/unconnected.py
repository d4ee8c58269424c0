"""Whole runs of a system whose nodes are joined to no others, so that no step needs a solve."""

from collections.abc import Sequence

import numpy as np

from femepi._base.arrays import Floats
from femepi._fem.grid import Grid
from femepi._fem.operations import Operations
from femepi._fem.schemes import Scheme
from femepi._fem.system import Addressing, System
from femepi._native.lockstep import Method, lockstep
from femepi._native.script import Operand, Script

_TASK = 20_000  # blocks times steps: about a millisecond


def whole_runs(
    system: System,
    addressing: Addressing,
    plan: Floats,
    scheme: Scheme,
    grids: Sequence[Grid],
    people: int,
    infected: tuple[int, ...],
) -> Floats:
    """The findings of `lockstep` at each node. A second grid has half the steps of the first."""
    operations = Operations(system, addressing, grids[0].times)
    operations.plan[:] = plan
    packing, steps = operations.packing, grids[0].steps
    stages = tuple((tuple(s.states.items()), tuple(s.rates.items())) for s in scheme.stages)
    method = Method(stages, people, infected, len(grids))
    rows = 2 + len(grids) * (1 + people + operations.width) + people
    found = np.empty((packing.blocks, rows, packing.lanes))
    shared: list[Operand | int] = [
        *(0, 0, *operations.context, packing.blocks, packing.blocks, 0),
        *(packing.packed(system.initial), grids[-1].steps),
        *(*(_clock(grid, scheme) for grid in grids), found),
    ]
    routine = lockstep(system.program, operations.zonal, method)
    script, each = Script(steps * system.space.nodes), max(1, _TASK // steps)
    for task, first in enumerate(range(0, packing.blocks, each)):
        script.add(task, routine, [first, min(first + each, packing.blocks), *shared], [0.0])
    script.run(0, 1)
    return found.swapaxes(0, 1).reshape(rows, -1)


def _clock(grid: Grid, scheme: Scheme) -> Floats:
    lengths, times = np.repeat(grid.lengths, grid.counts), grid.times
    shares = (grid.inside(stage.time or 0, lengths) for stage in scheme.stages[:-1])
    return np.column_stack([lengths, *((1 - s) * times[:-1] + s * times[1:] for s in shares)])
