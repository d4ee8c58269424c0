"""A sweep's table, gathered from single cases and from many that ran together."""

import json
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, repeat

import numpy as np

Row = dict[str, object]  # for several cases, with an array in place of each figure that differs
Column = np.ndarray | list[object]

_NESTED = (np.ndarray, Mapping, list, tuple)


class Table:
    def __init__(self, cases: Sequence[Mapping[str, object]]) -> None:
        self._cases = cases
        self._pieces: list[tuple[list[int], Row]] = []

    def add(self, indices: list[int], row: Row) -> None:
        """`indices` are in order."""
        self._pieces.append((indices, row))

    def left(self) -> list[int]:
        done = set(chain.from_iterable(indices for indices, _ in self._pieces))
        return [index for index in range(len(self._cases)) if index not in done]

    def columns(self, missing: object) -> dict[str, Column]:
        """The grid's keys, the figures in the order in which they first come, and the messages."""
        count = len(self._cases)
        found: dict[str, Column] = {key: self._given(key) for key in self._cases[0]}
        for indices, row in sorted(self._pieces, key=lambda piece: piece[0][0]):
            for name, value in row.items():
                if len(indices) == count:
                    found[name] = (
                        [value] * count
                        if isinstance(value, str) or count == 1
                        else np.full(count, value)
                    )
                    continue
                if name not in found:
                    found[name] = [missing] * count
                column = found[name]
                each = value.tolist() if isinstance(value, np.ndarray) else repeat(value)
                for index, own in zip(indices, each, strict=False):
                    column[index] = own
        return dict(sorted(found.items(), key=lambda item: item[0] in ("error", "warnings")))

    def _given(self, key: str) -> list[object]:
        """Lists and tables as text, so that the rows can be grouped by them."""

        def plain(value: object) -> object:
            return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)

        values = [case[key] for case in self._cases]
        if not any(issubclass(kind, _NESTED) for kind in set(map(type, values))):
            return values
        return [
            json.dumps(v, default=plain, ensure_ascii=False) if isinstance(v, _NESTED) else v
            for v in values
        ]


def listed(column: Column) -> list[object]:
    return column.tolist() if isinstance(column, np.ndarray) else column


def rows_of(several: Row) -> Iterator[Row]:
    columns = [v.tolist() if isinstance(v, np.ndarray) else repeat(v) for v in several.values()]
    return (dict(zip(several, row, strict=True)) for row in zip(*columns, strict=False))
