"""Products of a matrix with several columns at once: between pools, and between groups."""

from femepi._native.compiler import generated
from femepi._native.emitter import DOUBLE, INT, SINGLE, Cell, Emitter

MOST_COLUMNS = 4
GROUPS_AT_ONCE = 8


@generated
def sparse_product(adding: bool) -> str:
    """target[i, c] = Σ matrix[i, j] source[j * across + c * along], in some compressed rows."""
    code = Emitter()
    rows, (columns, across, along) = code.take(2), code.take(3)
    (start, index), (entries, source, target) = code.arrays(2, INT), code.arrays(3)
    with code.loop(*rows) as row, code.loop(0, columns) as column:
        total = Cell(code, target[row * columns + column] if adding else code.value(0.0))
        with code.loop(start[row], start[row + 1]) as k:
            total.value += entries[k] * source[index[k] * across + column * along]
        target[row * columns + column] = total.value
    return code.finish()


@generated
def placing(copied: bool) -> str:
    """target[into[k]] = source[out_of[k]], or else zero, for some k."""
    code = Emitter()
    span, (into, out_of), (target, source) = code.take(2), code.arrays(2, INT), code.arrays(2)
    with code.loop(*span) as k:
        target[into[k]] = source[out_of[k]] if copied else 0.0
    return code.finish()


def panel_height(columns: int) -> int:
    """Rows of a dense matrix that are computed together. More sums would not fit the registers."""
    return 8 * max(1, MOST_COLUMNS // columns)


@generated
def dense_product(columns: int, rows: int, single: bool) -> str:
    """target[c, i] = Σ matrix[i, j] source[j, c], in some panels and `columns` from `first` on.

    The matrix is stored as (panels, its columns, `rows`).
    """
    code = Emitter()
    span, (inner, first, width, height) = code.take(2), code.take(4)
    (entries,), (source, target) = code.arrays(1, SINGLE if single else DOUBLE), code.arrays(2)
    pieces = range(0, rows, 8)
    with code.loop(*span) as panel:
        totals = {(c, k): Cell(code, code.zeros(8)) for c in range(columns) for k in pieces}
        with code.loop(0, inner) as j:
            loaded = {k: entries.load((panel * inner + j) * rows + k, 8) for k in pieces}
            for (c, k), total in totals.items():
                total.value += loaded[k] * source[j * width + first + c]
        for (c, k), total in totals.items():
            target[(first + c) * height + panel * rows + k] = total.value
    return code.finish()


@generated
def group_product(lanes: int) -> str:
    """The product along the groups of arrays shaped (packets, groups, count, lanes).

    The matrix is stored as (bands, groups, GROUPS_AT_ONCE), with each band's span of columns.
    """
    code = Emitter()
    span, (groups, count, bands) = code.take(2), code.take(3)
    (reach,), (entries, source, target) = code.arrays(1, INT), code.arrays(3)
    with code.loop(*span) as packet, code.loop(0, count) as k, code.loop(0, bands) as band:
        totals = [Cell(code, code.zeros(lanes)) for _ in range(GROUPS_AT_ONCE)]
        with code.loop(reach[2 * band], reach[2 * band + 1]) as other:
            value = source.load(((packet * groups + other) * count + k) * lanes, lanes)
            for row, total in enumerate(totals):
                total.value += entries[(band * groups + other) * GROUPS_AT_ONCE + row] * value
        for row, total in enumerate(totals):
            with code.when((group := band * GROUPS_AT_ONCE + row) < groups):
                target[((packet * groups + group) * count + k) * lanes] = total.value
    return code.finish()
