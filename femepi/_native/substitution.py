"""The two halves of a solve with a `Factor`, for up to eight compartments at once.

The work array has a row for each node, then each part's own copies of the separator rows that it
touches. With those, parts never write to the same place, and can be solved side by side.

`owners` says for each compartment which of the matrices in a joined factor is its own.
"""

from functools import reduce
from operator import add

from femepi._native.compiler import generated
from femepi._native.emitter import DOUBLE, INT, LONG, SINGLE, Array, Cell, Emitter, Value
from femepi._native.ordering import BLOCK

MOST_COLUMNS = 8
# Smaller values become zero: ahead of a front they would turn denormal, and a hundred times slower.
_NEGLIGIBLE = 1e-100


def lanes_for(columns: int) -> int:
    return 1 << (columns - 1).bit_length()


@generated
def downward(owners: tuple[int, ...], single: bool) -> str:
    """Gather the scaled columns of a state, and eliminate panel by panel."""
    half = _Half(owners, single)
    code, work, lanes = half.code, half.work, half.lanes
    with code.loop(half.first, half.last) as block:
        vectors = [scale * half.state.load(at, BLOCK) for at, scale in half.places(block)]
        vectors += [code.zeros(BLOCK)] * (lanes - len(owners))
        for k, vector in enumerate(_interleaved(vectors)):
            work[(block * lanes + k) * BLOCK] = vector
    with code.loop(*half.own_copies) as copy:
        work[copy * lanes] = code.zeros(lanes)
    with code.loop(*half.others_copies) as copy:
        work.add(half.original[copy] * lanes, work.load(copy * lanes, lanes))

    # A load can repeat one double in every lane. Other entries have to be shuffled, which is
    # cheapest if each lane takes the four columns in an order of its own.
    skewed = single or half.matrices > 1
    turns = [[(c ^ k * skewed) % 4 for k in range(lanes)] for c in range(4)]
    with code.loop(2 * half.first, 2 * half.last) as panel:
        known = [_flushed(half.row(4 * panel + c)) for c in range(4)]
        knowns = [code.vector([known[c].lane(k) for k, c in enumerate(turn)]) for turn in turns]
        with code.loop(half.start[panel], half.start[panel + 1], stride=2) as at:
            a, b = half.rows[at], half.rows[at + 1]
            entries = half.entries.load(4 * half.matrices * at, 8 * half.matrices)
            if lanes == 1:
                products = entries * code.vector([v.lane(0) for v in known] * 2)
                pairs = products.shuffle([0, 4, 1, 5]) + products.shuffle([2, 6, 3, 7])
                total = half.row(a).joined(half.row(b)) + add(*pairs.halves())
            else:
                terms = [
                    half.chosen(entries, turn) * value.joined(value)
                    for turn, value in zip(turns, knowns, strict=True)
                ]
                total = reduce(add, terms, half.row(a).joined(half.row(b)))
            work[a * lanes], work[b * lanes] = total.halves()
    return code.finish()


@generated
def upward(owners: tuple[int, ...], single: bool) -> str:
    """Substitute back panel by panel, and scatter the scaled columns into the state."""
    half = _Half(owners, single)
    code, work, lanes = half.code, half.work, half.lanes

    def products(entries: Array, at: Value, a: Value, b: Value) -> list[Value]:
        """For each compartment, what two rows add to the panel's four columns."""
        known = [code.vector([work[row * lanes + k] for row in (a, b)]) for k in range(len(owners))]
        return [
            half.pair(entries, at, owner) * value.shuffle([0] * 4 + [1] * 4)
            for owner, value in zip(owners, known, strict=True)
        ]

    with code.loop(0, 2 * (half.last - half.first)) as back:
        panel = 2 * half.last - 1 - back
        own = [products(half.inverses, r, r, r + 1) for r in (4 * panel, 4 * panel + 2)]
        totals = [Cell(code, a + b) for a, b in zip(*own, strict=True)]
        end = half.start[panel + 1]
        # Falling addresses throughout keep the processor's prefetcher on one stream.
        with code.loop(0, end - half.start[panel], stride=2) as up:
            k = end - 2 - up
            terms = products(half.entries, k, half.rows[k], half.rows[k + 1])
            for total, term in zip(totals, terms, strict=True):
                total.value += term
        found = [_flushed(add(*total.value.halves())) for total in totals]
        found += [code.zeros(4)] * (lanes - len(owners))
        for row, vector in enumerate(_interleaved(found)):
            work[(panel * lanes + row) * 4] = vector

    with code.loop(*half.others_copies) as copy:
        work[copy * lanes] = half.row(half.original[copy])
    with code.loop(half.first, half.last) as block:
        vectors = _separated([work.load((block * lanes + k) * BLOCK, BLOCK) for k in range(lanes)])
        for (at, scale), vector in zip(half.places(block), vectors, strict=False):
            half.state[at] = scale * vector
    return code.finish()


class _Half:
    """The arguments of either half, in order."""

    def __init__(self, owners: tuple[int, ...], single: bool) -> None:
        code = self.code = Emitter()
        self.lanes, self.matrices = lanes_for(len(owners)), max(owners) + 1
        self._owners = [*owners, *[0] * (self.lanes - len(owners))]
        self.first, self.last = code.take(2)  # blocks
        self.own_copies, self.others_copies = code.take(2), code.take(2)
        self.width, *self.columns = code.take(1 + len(owners))
        self.state, self.work, self.scale, self.inverses = code.arrays(4)
        (self.entries,) = code.arrays(1, SINGLE if single else DOUBLE)
        (self.start,) = code.arrays(1, LONG)
        self.rows, self.original = code.arrays(2, INT)

    def places(self, block: Value) -> list[tuple[Value, Value]]:
        """Where each compartment is in the state, and its scale."""
        return [
            (
                (block * self.width + column) * BLOCK,
                self.scale.load((block * self.matrices + owner) * BLOCK, BLOCK),
            )
            for column, owner in zip(self.columns, self._owners, strict=False)
        ]

    def pair(self, array: Array, row: Value, owner: int) -> Value:
        """The four entries of two rows."""
        return array.load(4 * self.matrices * row + 8 * owner, 8)

    def row(self, index: Value) -> Value:
        return self.work.load(index * self.lanes, self.lanes)

    def chosen(self, entries: Value, columns: list[int]) -> Value:
        """From two rows of a panel, each compartment's entry in its one of these columns."""
        places = [8 * owner + c for owner, c in zip(self._owners, columns, strict=True)]
        return entries.shuffle([row + place for row in (0, 4) for place in places])


def _flushed(value: Value) -> Value:
    """NaN stays, so that it is noticed."""
    return (abs(value) < _NEGLIGIBLE).select(0.0, value)


def _interleaved(vectors: list[Value]) -> list[Value]:
    """From a vector for each compartment to the same values node by node."""
    count = vectors[0].lanes
    zipped = [lane + side for lane in range(count) for side in (0, count)]
    middle = len(vectors) // 2
    for _ in range(middle.bit_length()):
        pairs = zip(vectors[:middle], vectors[middle:], strict=True)
        vectors = [half for a, b in pairs for half in a.shuffle(zipped, b).halves()]
    return vectors


def _separated(vectors: list[Value]) -> list[Value]:
    for _ in range((len(vectors) // 2).bit_length()):
        pairs = list(zip(vectors[::2], vectors[1::2], strict=True))
        vectors = [a.shuffle(range(odd, 2 * BLOCK, 2), b) for odd in (0, 1) for a, b in pairs]
    return vectors
