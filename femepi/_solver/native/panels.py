"""Sparse factorisation and triangular solves, in panels of four columns.

Panel p holds columns 4p to 4p + 3. Its rows are `rows[start[p]:start[p + 1]]`, in rising order,
the first four being the diagonal block. The matrices have no positive entry off the diagonal, so
magnitudes are stored and every operation adds positive terms. A pivot is the sum of its column's
magnitudes and its excess (the column sum), as in the method of Grassmann, Taksar and Heyman. With
nothing subtracted, a solve keeps sign exactly and mass to round-off, however stiff the matrix.
"""

from typing import Any

from femepi._solver.native.intrinsics import (
    floats,
    flush,
    ints,
    lane,
    load,
    longs,
    madd,
    quad,
    store,
    times,
)


def analyse(args: Any, reals: Any, step: int) -> int:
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


def factorise(args: Any, reals: Any, step: int) -> int:
    """Left-looking LDU in place, or LDLᵀ with one side. Returns 1 on a pivot that is not positive.

    Inverse pivots end on the diagonals of the panels.
    """
    panels, sides = args[0], args[1]
    start, rows = longs(args[2]), ints(args[3])
    excess, pivot = floats(args[4]), floats(args[5])
    place, cursor, waiting, queue = longs(args[6]), longs(args[7]), ints(args[8]), ints(args[9])
    block = floats(args[10])
    lower, upper = floats(args[11]), floats(args[11 + 4 * (sides - 1)])
    for panel in range(panels):
        first, top, bottom = 4 * panel, start[panel], start[panel + 1]
        for k in range(top, bottom):
            place[rows[k]] = k
        for side in range(sides):
            own, edge_start = floats(args[11 + 4 * side]), ints(args[12 + 4 * side])
            edge_row, edge = ints(args[13 + 4 * side]), floats(args[14 + 4 * side])
            for c in range(4):
                for k in range(edge_start[first + c], edge_start[first + c + 1]):
                    own[4 * place[edge_row[k]] + c] = edge[k]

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
            own = floats(args[11 + 4 * side])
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


def solve(args: Any, reals: Any, step: int) -> int:
    """Solve in place for four columns of a node-major array, scaling before and after."""
    nodes, width, state = args[0], args[1], floats(args[2])
    c0, c1, c2, c3 = args[3], args[4], args[5], args[6]
    start, rows, lower, upper = longs(args[7]), ints(args[8]), floats(args[9]), floats(args[10])
    before, after, work = floats(args[11]), floats(args[12]), floats(args[13])
    panels = (nodes + 3) >> 2
    store(work, 4 * panels - 3, quad(0.0, 0.0, 0.0, 0.0))
    store(work, 4 * panels - 2, quad(0.0, 0.0, 0.0, 0.0))
    store(work, 4 * panels - 1, quad(0.0, 0.0, 0.0, 0.0))
    for node in range(nodes):
        at = node * width
        given = quad(state[at + c0], state[at + c1], state[at + c2], state[at + c3])
        store(work, node, times(before[node], given))

    for panel in range(panels):
        first, d = 4 * panel, 4 * start[panel]
        x0 = flush(load(work, first))
        x1 = flush(madd(load(work, first + 1), lower[d + 4], x0))
        x2 = flush(madd(madd(load(work, first + 2), lower[d + 8], x0), lower[d + 9], x1))
        x3 = madd(madd(load(work, first + 3), lower[d + 12], x0), lower[d + 13], x1)
        x3 = flush(madd(x3, lower[d + 14], x2))
        store(work, first, times(lower[d], x0))
        store(work, first + 1, times(lower[d + 5], x1))
        store(work, first + 2, times(lower[d + 10], x2))
        store(work, first + 3, times(lower[d + 15], x3))
        for k in range(start[panel] + 4, start[panel + 1]):
            total = madd(madd(load(work, rows[k]), lower[4 * k], x0), lower[4 * k + 1], x1)
            store(work, rows[k], madd(madd(total, lower[4 * k + 2], x2), lower[4 * k + 3], x3))

    for back in range(panels):
        panel = panels - 1 - back
        first, d, last = 4 * panel, 4 * start[panel], start[panel + 1] - 1
        x0, x1 = load(work, first), load(work, first + 1)
        x2, x3 = load(work, first + 2), load(work, first + 3)
        # Falling addresses throughout keep the processor's prefetcher on one stream.
        for up in range(last - start[panel] - 3):
            k = last - up
            known = load(work, rows[k])
            x0, x1 = madd(x0, upper[4 * k], known), madd(x1, upper[4 * k + 1], known)
            x2, x3 = madd(x2, upper[4 * k + 2], known), madd(x3, upper[4 * k + 3], known)
        x2 = madd(x2, upper[d + 14], x3)
        x1 = madd(madd(x1, upper[d + 13], x3), upper[d + 9], x2)
        x0 = madd(madd(madd(x0, upper[d + 12], x3), upper[d + 8], x2), upper[d + 4], x1)
        store(work, first, flush(x0))
        store(work, first + 1, flush(x1))
        store(work, first + 2, flush(x2))
        store(work, first + 3, flush(x3))

    for node in range(nodes):
        at, found = node * width, times(after[node], load(work, node))
        state[at + c0], state[at + c1] = lane(found, 0), lane(found, 1)
        state[at + c2], state[at + c3] = lane(found, 2), lane(found, 3)
    return 0
