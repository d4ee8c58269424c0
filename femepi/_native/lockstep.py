"""Whole runs of unconnected nodes, each block from start to end without leaving the registers.

Nothing is kept but what a sweep's table needs. To give the time error, a second run with half the
steps may go beside the first.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from operator import add
from typing import NamedTuple

from femepi._model.program import Program
from femepi._native.compiler import Routine, assembled
from femepi._native.emitter import Cell, Value
from femepi._native.kernels import Writer
from femepi._native.ordering import BLOCK
from femepi._native.vectors import larger, smaller

Factors = tuple[tuple[int, float], ...]  # of earlier stages


class Method(NamedTuple):
    """The factors of states and of rates in each stage, and which states are watched."""

    stages: tuple[tuple[Factors, Factors], ...]
    people: int  # the first so many states
    infected: tuple[int, ...]
    runs: int  # 1 or 2


@lru_cache(maxsize=64)
def lockstep(program: Program, zonal: tuple[bool, ...], method: Method) -> Routine:
    """After a kernel's arguments come the last run's steps, each run's clock, and the findings.

    A clock has a row for each step: its length, then the time of each stage but the last. A block's
    findings are the peak of the infected and its step; for each run the least value, the largest
    of each compartment and the last state; and how far apart the runs came in each compartment.
    """
    return assembled(_Lockstep(program, 0, BLOCK, zonal).runs(method))


class _Lockstep(Writer):
    def runs(self, method: Method) -> str:
        code, people = self.code, method.people
        (steps,), (*clocks, found) = code.take(1), code.arrays(method.runs + 1)
        width = len(method.stages)
        with self._blocks([]):
            start = [self.known[state] for state in self.program.states]
            infected = reduce(add, [start[k] for k in method.infected], code.zeros(BLOCK))
            first = [reduce(smaller, start[:people]), *start[:people], *start]
            tallies = [[Cell(code, value) for value in first] for _ in clocks]
            apart = [Cell(code, code.zeros(BLOCK)) for _ in range(people)]
            peak, when, now = (Cell(code, v) for v in (infected, *[code.zeros(BLOCK)] * 2))

            def advance(run: int, row: Value, step: Value) -> list[Value]:
                least, *largest = tallies[run][: 1 + people]
                state = tallies[run][1 + people :]
                clock = [clocks[run][row * width + k] for k in range(width)]
                new = self._step(method, [cell.value for cell in state], step, clock)
                least.value = reduce(smaller, [least.value, *new[:people]])
                for cell, value in zip(largest, new, strict=False):
                    cell.value = larger(value, cell.value)
                for cell, value in zip(state, new, strict=True):
                    cell.value = value
                return new

            with code.loop(0, steps) as long:
                with code.loop(method.runs * long, method.runs * (long + 1)) as step:
                    new = advance(0, step, step)
                    now.value += 1.0
                    infected = reduce(add, [new[k] for k in method.infected], code.zeros(BLOCK))
                    when.value = (infected > peak.value).select(now.value, when.value)
                    peak.value = larger(infected, peak.value)
                if method.runs > 1:
                    new, own = advance(1, long, 2 * long), tallies[0][1 + people :]
                    for cell, coarse, fine in zip(apart, new, own, strict=False):
                        cell.value = larger(abs(coarse - fine.value), cell.value)
            cells = [peak, when, *(cell for own in tallies for cell in own), *apart]
            for k, cell in enumerate(cells):
                found[(self.block * len(cells) + k) * BLOCK] = cell.value
        return code.finish()

    def _step(
        self, method: Method, state: list[Value], step: Value, clock: Sequence[Value]
    ) -> list[Value]:
        (length, *times), program = clock, self.program
        stages, rates = [state], []
        for time, (of_states, of_rates) in zip(times, method.stages[1:], strict=True):
            self.known.update(zip(program.states, stages[-1], strict=True))
            self._at(step, time)
            self._packet(self.block)
            rates.append([self.known[rate] for rate in program.rates])
            terms = [(self.code.value(float(factor)), stages[k]) for k, factor in of_states]
            terms += [(float(factor) * length, rates[k]) for k, factor in of_rates]
            stages.append(
                [reduce(add, [k * own[c] for k, own in terms]) for c in range(len(state))]
            )
        return stages[-1]
