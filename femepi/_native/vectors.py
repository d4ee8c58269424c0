"""Routines over whole arrays: linear combinations, and the check after a step."""

from functools import reduce
from operator import add

from femepi._native.compiler import generated
from femepi._native.emitter import Cell, Emitter, Value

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
        least.value, largest.value = smaller(value, least.value), larger(value, largest.value)
        sizes.value += abs(value)
    record[place] = lowest = least.value.reduced(smaller)
    slack = code.reals[0] + code.reals[1] * largest.value.reduced(larger)
    failed = (sizes.value.reduced() <= HUGE).select((lowest + slack < 0.0).select(1, 0), 1)
    return code.finish(failed)


def smaller(a: Value, b: Value) -> Value:
    return (a < b).select(a, b)


def larger(a: Value, b: Value) -> Value:
    return (a > b).select(a, b)
