"""Routines over whole arrays: linear combinations, the check after a step, and extremes in time."""

from functools import reduce
from operator import add

from femepi._native.compiler import generated
from femepi._native.emitter import LONG, Cell, Emitter, Value

_LANES = 8
HUGE = 1e150  # beyond this a solution has blown up


@generated
def combination(terms: int) -> str:
    """target = Σ reals[k] * source k, from `first` to `last` in each of some rows.

    Arguments: first, last, rows, the length of a row, the target, and the sources.
    """
    code = Emitter()
    first, last, rows, length = code.take(4)
    target, *sources = code.arrays(1 + terms)
    factors = [code.reals[k] for k in range(terms)]
    with code.loop(0, rows) as row:
        done, end = Cell(code, first + row * length), last + row * length
        for lanes in (_LANES, 1):
            with code.loop(done.value, end - (lanes - 1), stride=lanes) as at:
                pairs = zip(factors, sources, strict=True)
                target[at] = reduce(add, (k * source.load(at, lanes) for k, source in pairs))
                done.value = at + lanes
    return code.finish()


@generated
def inspection(lanes: int) -> str:
    """Record the least value. Stop on a blow-up, or below -reals[0] - reals[1] * the largest.

    Arguments: first, last, the place in the record, the values, and the record.
    """
    code = Emitter()
    first, last, place = code.take(3)
    values, record = code.arrays(2)
    least, largest = Cell(code, values.load(first, lanes)), Cell(code, code.zeros(lanes))
    sizes = Cell(code, code.zeros(lanes))  # unlike a maximum, a sum keeps NaN
    with code.loop(first, last, stride=lanes) as at:
        value = values.load(at, lanes)
        least.value, largest.value = _smaller(value, least.value), _larger(value, largest.value)
        sizes.value += abs(value)
    record[place] = lowest = least.value.reduced(_smaller)
    slack = code.reals[0] + code.reals[1] * largest.value.reduced(_larger)
    failed = (sizes.value.reduced() <= HUGE).select((lowest + slack < 0.0).select(1, 0), 1)
    return code.finish(failed)


@generated
def extremes(lanes: int) -> str:
    """Lower and raise two rows to the least and the largest in each column of an array.

    Arguments: the number of rows, their length, the array, the least and the largest.
    """
    code = Emitter()
    rows, length = code.take(2)
    values, least, largest = code.arrays(3)
    with code.loop(0, rows) as row, code.loop(0, length, stride=lanes) as at:
        value = values.load(row * length + at, lanes)
        least[at] = _smaller(value, least.load(at, lanes))
        largest[at] = _larger(value, largest.load(at, lanes))
    return code.finish()


@generated
def distances(lanes: int) -> str:
    """Raise a row to the largest distance, by column, from every other row of one array to another.

    The first array holds some of the second's blocks. Arguments: the second's rows and blocks, the
    first's blocks, the length of a block, which blocks they are, the two arrays, and the row.
    """
    code = Emitter()
    rows, blocks, some, length = code.take(4)
    (which,), (fine, coarse, largest) = code.arrays(1, LONG), code.arrays(3)
    with code.loop(0, rows) as row, code.loop(0, some) as block:
        own, other = (2 * row * some + block) * length, (row * blocks + which[block]) * length
        with code.loop(0, length, stride=lanes) as at:
            apart = abs(fine.load(own + at, lanes) - coarse.load(other + at, lanes))
            largest[block * length + at] = _larger(apart, largest.load(block * length + at, lanes))
    return code.finish()


@generated
def peaks(lanes: int) -> str:
    """Raise a row to the largest sum of some compartments at each node, and note its first step.

    Arguments: the steps, blocks and compartments of the states, how many are summed, which, the
    states, the row of sums, and the row of steps.
    """
    code = Emitter()
    steps, blocks, width, count = code.take(4)
    (which,), (states, largest, found) = code.arrays(1, LONG), code.arrays(3)
    now = Cell(code, code.zeros(lanes))
    with code.loop(0, steps) as step:
        with code.loop(0, blocks) as block:
            total, at = Cell(code, code.zeros(lanes)), block * lanes
            with code.loop(0, count) as k:
                place = (step * blocks + block) * width + which[k]
                total.value += states.load(place * lanes, lanes)
            higher = total.value > largest.load(at, lanes)
            largest[at] = higher.select(total.value, largest.load(at, lanes))
            found[at] = higher.select(now.value, found.load(at, lanes))
        now.value += 1.0
    return code.finish()


def _smaller(a: Value, b: Value) -> Value:
    return (a < b).select(a, b)


def _larger(a: Value, b: Value) -> Value:
    return (a > b).select(a, b)
