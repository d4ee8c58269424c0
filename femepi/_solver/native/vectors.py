"""The loop over time steps, and the array operations that steps are made of."""

from typing import Any

from femepi._solver.native.intrinsics import call, floats, ints, longs


def run(args: Any, reals: Any, step: int) -> int:
    """Repeat a list of calls over steps. Returns how many steps were left undone."""
    count, direction, calls, movers = args[0], args[1], args[2], args[3]
    call_table, mover_table = longs(args[4]), longs(args[5])
    for done in range(count):
        for k in range(0, 4 * movers, 4):
            cell, base, stride = longs(mover_table[k]), mover_table[k + 1], mover_table[k + 2]
            cell[0] = base + stride * (step & mover_table[k + 3])
        for k in range(0, 3 * calls, 3):
            if call(call_table[k], longs(call_table[k + 1]), floats(call_table[k + 2]), step):
                return count - done
        step += direction
    return 0


def combine(args: Any, reals: Any, step: int) -> int:
    """target = sum of reals[k] * source k. Only the first source may be the target itself."""
    size, terms, target = args[0], args[1], floats(args[2])
    # Blocks stay in the fastest cache while the terms are added one by one.
    for first in range(0, size, 512):
        count = min(512, size - first)
        block = floats(args[2] + 8 * first)
        factor = reals[0]
        if args[3] != args[2]:
            source = floats(args[3] + 8 * first)
            for k in range(count):
                block[k] = factor * source[k]
        elif factor != 1.0:
            for k in range(first, first + count):
                target[k] *= factor
        for term in range(1, terms):
            source, factor = floats(args[3 + term] + 8 * first), reals[term]
            for k in range(count):
                block[k] += factor * source[k]
    return 0


def multiply(args: Any, reals: Any, step: int) -> int:
    """target = reals[0] * target + matrix @ source, for a matrix in compressed rows."""
    start, column, entry = ints(args[1]), ints(args[2]), floats(args[3])
    target, source, keep = floats(args[4]), floats(args[5]), reals[0]
    for row in range(args[0]):
        total = target[row] if keep else 0.0
        for k in range(start[row], start[row + 1]):
            total += entry[k] * source[column[k]]
        target[row] = total
    return 0


def check(args: Any, reals: Any, step: int) -> int:
    """Track the least value. Stop on a blow-up, or below -reals[0] - reals[1] * largest value."""
    values, record = floats(args[1]), floats(args[2])
    least = record[0]
    for k in range(args[0]):
        value = values[k]
        if not least <= value <= 1e150:
            if not -1e150 <= value <= 1e150:
                return 1
            least = value
    if least < record[0] and least < -reals[0]:
        largest = 0.0
        for k in range(args[0]):
            largest = max(largest, values[k])
        if least < -reals[0] - reals[1] * largest:
            return 1
    record[0] = least
    return 0
