"""Products with sparse matrices."""

from numba.core.types.misc import CPointer

from femepi._native.jit.intrinsics import floats, ints


def multiply(args: CPointer, reals: CPointer, step: int) -> int:
    """target = reals[0] * target + matrix @ source, in some rows of a matrix in compressed rows."""
    start, column, entry = ints(args[2]), ints(args[3]), floats(args[4])
    target, source, keep = floats(args[5]), floats(args[6]), reals[0]
    for row in range(args[0], args[1]):
        total = target[row] if keep else 0.0
        for k in range(start[row], start[row + 1]):
            total += entry[k] * source[column[k]]
        target[row] = total
    return 0


def place(args: CPointer, reals: CPointer, step: int) -> int:
    """target[into[k]] = source[out_of[k]] for some k, or zero if reals[0] is."""
    into, out_of, target, source = ints(args[2]), ints(args[3]), floats(args[4]), floats(args[5])
    for k in range(args[0], args[1]):
        target[into[k]] = source[out_of[k]] if reals[0] else 0.0
    return 0
