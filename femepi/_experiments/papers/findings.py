"""What the reproduction of a paper yields: values beside the paper's, tables and figures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Cell = str | float | None
CLOSE = 0.02
RULE = (
    f"A value agrees if it is within {CLOSE:.0%} of the paper's, or rounds to it. A variant is "
    "the one change to the printed problem that is named in the verdict."
)


@dataclass(frozen=True)
class Row:
    """One quantity.

    Attributes:
        paper: The number as the paper prints it, such as `"5.7e4"`; None if it gives none.
        ours: Our value for the problem as printed.
        variant: The change that may explain a difference, and our value with it.
    """

    quantity: str
    paper: str | None
    ours: float
    variant: tuple[str, float] | None = None

    @property
    def verdict(self) -> str:
        if self.paper is None:
            return "not in the paper"
        printed = Decimal(self.paper.replace(",", ""))
        allowed = max(CLOSE * abs(float(printed)), 10.0 ** int(printed.as_tuple().exponent) / 2)
        gap = abs(self.ours - float(printed))
        if gap <= allowed:
            return "agrees"
        if self.variant is not None:
            change, value = self.variant
            if (left := abs(value - float(printed))) <= allowed:
                return f"differs; agrees with {change}"
            if left < gap:
                return f"differs; nearer with {change}"
        return "differs"


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    def __str__(self) -> str:
        """Markdown, aligned so that it also reads as plain text."""
        numeric = [
            any(not isinstance(v, str) for v in column) for column in zip(*self.rows, strict=True)
        ]
        cells = [list(self.header), *([shown(value) for value in row] for row in self.rows)]
        widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
        columns = list(zip(widths, numeric, strict=True))
        cells.insert(1, ["-" * (width - 1) + "-:"[right] for width, right in columns])
        padded = (
            [
                v.rjust(w) if right else v.ljust(w)
                for v, (w, right) in zip(row, columns, strict=True)
            ]
            for row in cells
        )
        return "\n".join("| " + " | ".join(row) + " |" for row in padded)


@dataclass(frozen=True, kw_only=True)
class Findings:
    """`tables` and `figures` are keyed by the last part of their file names."""

    title: str
    source: str
    rows: Sequence[Row]
    notes: Sequence[str] = ()
    tables: Mapping[str, Table] = field(default_factory=dict)
    figures: Mapping[str, "Figure"] = field(default_factory=dict)

    @property
    def comparison(self) -> Table:
        rows = [
            (row.quantity, row.paper, row.ours, row.variant and row.variant[1], row.verdict)
            for row in self.rows
        ]
        return Table(self.title, ("Quantity", "Paper", "femepi", "Variant", "Verdict"), rows)


def shown(value: Cell) -> str:
    """Whole people where there are many, and otherwise four or five digits."""
    if value is None or isinstance(value, str):
        return value or ""
    if 1e3 <= abs(value) < 1e8:
        return f"{value:,.0f}"
    digits, _, power = (f"{value:.7g}" if abs(value) >= 1e8 else f"{value:.5g}").partition("e")
    return f"{digits}e{int(power)}" if power else digits
