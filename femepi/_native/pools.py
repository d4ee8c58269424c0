"""Routines that gather a state into a few pools, and spread the pools back."""

from femepi._native.compiler import generated
from femepi._native.emitter import INT, Cell, Emitter
from femepi._native.ordering import BLOCK


@generated
def gathering() -> str:
    code = Emitter()
    span, (start, pool), (entries, state) = code.take(2), code.arrays(2, INT), code.arrays(2)
    (pools,), (tallies, gathered) = code.take(1), code.arrays(2)
    with code.loop(0, pools) as k:
        tallies[k * BLOCK] = code.zeros(BLOCK)
    with code.loop(*span) as vector, code.loop(start[vector], start[vector + 1]) as k:
        people = state.load(vector * BLOCK, BLOCK)
        tallies.add(pool[k] * BLOCK, entries.load(k * BLOCK, BLOCK) * people)
    with code.loop(0, pools) as k:
        gathered[k] = tallies.load(k * BLOCK, BLOCK).reduced()
    return code.finish()


@generated
def spreading() -> str:
    code = Emitter()
    span, (start, pool) = code.take(2), code.arrays(2, INT)
    entries, state, local, mixed, into = code.arrays(5)
    with code.loop(*span) as vector:
        at = vector * BLOCK
        total = Cell(code, local.load(at, BLOCK) * state.load(at, BLOCK))
        with code.loop(start[vector], start[vector + 1]) as k:
            total.value += entries.load(k * BLOCK, BLOCK) * mixed[pool[k]]
        into.add(at, total.value)
    return code.finish()
