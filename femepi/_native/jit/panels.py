"""Sparse factorisation in panels of four columns.

Panel p holds columns 4p to 4p + 3. Its rows are `rows[start[p]:start[p + 1]]`, in rising order,
the first four being the diagonal block. The matrices have no positive entry off the diagonal, so
magnitudes are stored and every operation adds positive terms. A pivot is the sum of its column's
magnitudes and its excess (the column sum), as in the method of Grassmann, Taksar and Heyman. With
nothing subtracted, a solve keeps sign exactly and mass to round-off, however stiff the matrix.
"""

from numba.core.types.misc import CPointer

from femepi._native.jit.intrinsics import (
    floats,
    flush,
    ints,
    load,
    longs,
    madd,
    quad,
    singles,
    store,
)

_DOWN = 1 - 2.0**-24  # a value times this rounds to a single that is not above it


def analyse(args: CPointer, reals: CPointer, step: int) -> int:
    """Find each panel's rows, unsorted. Returns 1 if they outgrow the room given."""
    panels, room = args[0], args[1]
    edge_start, edge_row = ints(args[2]), ints(args[3])
    start, rows = longs(args[4]), ints(args[5])
    seen, child, sibling = ints(args[6]), ints(args[7]), ints(args[8])
    end = 0
    for panel in range(panels):
        first = 4 * panel
        if end + 4 * (panels - panel) > room:
            return 1
        for row in range(first, first + 4):
            rows[end] = row
            end += 1
        parent = panels
        # Rows come from the matrix itself, and then from each child in the elimination tree.
        source, low, high = edge_row, edge_start[first], edge_start[first + 4]
        following = child[panel]
        while True:
            for k in range(low, high):
                row = source[k]
                if row >= first + 4 and seen[row] != panel:
                    seen[row] = panel
                    rows[end] = row
                    end += 1
                    parent = min(parent, row >> 2)
            if following < 0:
                break
            source, low, high = rows, start[following], start[following + 1]
            following = sibling[following]
        start[panel + 1] = end
        if parent < panels:
            sibling[panel] = child[parent]
            child[parent] = panel
    return 0


def factorise(args: CPointer, reals: CPointer, step: int) -> int:
    """Left-looking LDU in place, or LDLᵀ with one side. Returns 1 on a pivot that is not positive.

    Inverse pivots end on the diagonals of the panels. A row of fill whose couplings are below
    `reals[0]` times the excess at both their ends is dropped before the pivots are formed, which
    keeps sign and mass. The matrix's own entries stay, as an epidemic can grow from any leak.
    `start` and `rows` receive the rows that are kept, out of the pattern's.
    """
    panels, sides = args[0], args[1]
    all_start, all_rows, start, rows = longs(args[2]), ints(args[3]), longs(args[4]), ints(args[5])
    excess, pivot = floats(args[6]), floats(args[7])
    place, cursor, waiting, queue = longs(args[8]), longs(args[9]), ints(args[10]), ints(args[11])
    block, joined, tolerance = floats(args[12]), ints(args[13]), reals[0]
    lower, upper = floats(args[14]), floats(args[14 + 4 * (sides - 1)])
    for panel in range(panels):
        first, top = 4 * panel, start[panel]
        bottom = top + all_start[panel + 1] - all_start[panel]
        for k in range(top, bottom):
            rows[k] = all_rows[all_start[panel] + k - top]
            place[rows[k]] = k
            store(lower, k, quad(0.0, 0.0, 0.0, 0.0))
            store(upper, k, quad(0.0, 0.0, 0.0, 0.0))
        for side in range(sides):
            own, edge_start = floats(args[14 + 4 * side]), ints(args[15 + 4 * side])
            edge_row, edge = ints(args[16 + 4 * side]), floats(args[17 + 4 * side])
            for c in range(4):
                for k in range(edge_start[first + c], edge_start[first + c + 1]):
                    if edge_row[k] > first + c:
                        own[4 * place[edge_row[k]] + c], joined[edge_row[k]] = edge[k], panel

        earlier = waiting[panel]
        while earlier >= 0:
            low, high = cursor[earlier], start[earlier + 1]
            beyond = low
            while beyond < high and rows[beyond] < first + 4:
                for c in range(4):
                    excess[rows[beyond]] += upper[4 * beyond + c] * excess[4 * earlier + c]
                beyond += 1
            for side in range(sides):
                own, other = (lower, upper) if side == 0 else (upper, lower)
                for c in range(4):
                    store(block, c, quad(0.0, 0.0, 0.0, 0.0))
                for k in range(low, beyond):
                    for c in range(4):
                        block[4 * c + rows[k] - first] = other[4 * k + c] * pivot[4 * earlier + c]
                w0, w1, w2, w3 = load(block, 0), load(block, 1), load(block, 2), load(block, 3)
                for k in range(low, high):
                    at = place[rows[k]]
                    total = madd(madd(load(own, at), own[4 * k], w0), own[4 * k + 1], w1)
                    store(own, at, madd(madd(total, own[4 * k + 2], w2), own[4 * k + 3], w3))
            following = queue[earlier]
            if beyond < high:
                cursor[earlier], queue[earlier] = beyond, waiting[rows[beyond] >> 2]
                waiting[rows[beyond] >> 2] = earlier
            earlier = following

        if tolerance:
            lightest = min(excess[first], excess[first + 1], excess[first + 2], excess[first + 3])
            kept = top + 4
            for k in range(top + 4, bottom):
                size = lower[4 * k] + lower[4 * k + 1] + lower[4 * k + 2] + lower[4 * k + 3]
                if joined[rows[k]] == panel or size >= tolerance * min(lightest, excess[rows[k]]):
                    rows[kept] = rows[k]
                    store(lower, kept, load(lower, k))
                    kept += 1
            bottom = kept
        start[panel + 1] = bottom

        for c in range(4):
            diagonal = excess[first + c]
            for k in range(top + c + 1, bottom):
                diagonal += lower[4 * k + c]
            if not diagonal > 0.0:
                return 1
            pivot[first + c] = diagonal
            for later in range(c + 1, 4):
                excess[first + later] += upper[4 * (top + later) + c] / diagonal * excess[first + c]
                for side in range(sides):
                    own, other = (lower, upper) if side == 0 else (upper, lower)
                    factor = other[4 * (top + later) + c] / diagonal
                    for k in range(top + later + 1, bottom):
                        own[4 * k + later] += factor * own[4 * k + c]
        for side in range(sides):
            own = floats(args[14 + 4 * side])
            for c in range(4):
                inverse = 1.0 / pivot[first + c]
                for k in range(top + c + 1, bottom):
                    own[4 * k + c] *= inverse
                own[4 * (top + c) + c] = inverse
            for k in range(top + 4, bottom):
                store(own, k, flush(load(own, k)))
        if bottom > top + 4:
            cursor[panel], queue[panel] = top + 4, waiting[rows[top + 4] >> 2]
            waiting[rows[top + 4] >> 2] = panel
    return 0


def pack(args: CPointer, reals: CPointer, step: int) -> int:
    """One side of a factor in the form that `factor.Side` describes.

    With a tolerance `reals[0]`, rows below it are dropped and the rest rounded down to single
    precision. What a column loses goes to its diagonal, which keeps sign and mass exact.
    """
    parts, cuts, original = args[0], longs(args[1]), ints(args[2])
    copies, place = longs(args[3]), ints(args[4])
    start, rows, own, other = longs(args[5]), ints(args[6]), floats(args[7]), floats(args[8])
    mass, gathered, block = floats(args[9]), floats(args[10]), floats(args[11])
    kept_start, kept_rows, inverses = longs(args[12]), ints(args[13]), floats(args[14])
    doubles, rounded, tolerance = floats(args[15]), singles(args[15]), reals[0]
    end, part = 0, -1
    for panel in range(cuts[parts]):
        if panel == cuts[part + 1]:
            part += 1
            for copy in range(copies[part] + 1, copies[part + 1]):
                place[original[copy]] = copy
        first, top = 4 * panel, 4 * start[panel]
        # The inverses of the two unit triangles go to block[:16] and block[16:32].
        for k in range(32):
            side, r, c = own if k < 16 else other, (k >> 2) & 3, k & 3
            total = 1.0 if r == c else 0.0
            for j in range(r):
                total += side[top + 4 * r + j] * block[(k & 16) + 4 * j + c]
            block[k] = total
        for k in range(16):
            total = 0.0
            for j in range(4):
                total += block[4 * j + (k & 3)] * own[top + 5 * j] * block[16 + 4 * j + (k >> 2)]
            inverses[16 * panel + k] = total

        largest, heaviest = 0.0, max(mass[first], mass[first + 1], mass[first + 2], mass[first + 3])
        for k in range(start[panel] + 4, start[panel + 1]):
            row = madd(quad(0.0, 0.0, 0.0, 0.0), own[4 * k], load(block, 0))
            for j in range(1, 4):
                row = madd(row, own[4 * k + j], load(block, j))
            store(block, 8, row)
            size = block[32] + block[33] + block[34] + block[35]
            largest = max(largest, size)
            # A small share of a city can still be much to the empty land beside it.
            if size * max(1.0, heaviest / mass[rows[k]]) < tolerance * min(largest, 1.0):
                continue
            kept_rows[end] = rows[k] if rows[k] < 4 * cuts[part + 1] else place[rows[k]]
            for c in range(4):
                if tolerance:
                    rounded[4 * end + c] = block[32 + c] * _DOWN if block[32 + c] > 1e-35 else 0.0
                    gathered[rows[k]] += rounded[4 * end + c] * gathered[first + c]
                else:
                    doubles[4 * end + c] = block[32 + c]
            end += 1
        if end & 1:
            kept_rows[end] = copies[part]
            end += 1
        kept_start[panel + 1] = end

        for c in range(4 if tolerance else 0):
            missing = 1.0
            for k in range(kept_start[panel], end):
                missing -= rounded[4 * k + c]
            for r in range(4):
                missing -= inverses[16 * panel + 4 * r + c] * gathered[first + r]
            inverses[16 * panel + 5 * c] += max(missing, 0.0) / gathered[first + c]
    return 0
