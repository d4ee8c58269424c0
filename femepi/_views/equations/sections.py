"""Equations one by one, and laid out in sections as text or LaTeX."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby

from femepi._views.equations.markup import Markup, fill, joined

_TEXT_WIDTH = 100
_LATEX_WIDTH = 85  # characters of the plain text, which is a little wider than the typeset form
_SHORT = 24  # equations this short stand three to a row
_MOST_ROWS = 100  # TeX holds a whole environment in memory


@dataclass(frozen=True, repr=False)
class Equation:
    """One equation: `text` is a line of plain text, and `latex` a line for math mode."""

    _left: Markup
    _terms: Sequence[Markup]
    _note: Markup | None = None
    _relation: Markup = Markup("=", "=")  # noqa: RUF009 (it is frozen)

    @property
    def text(self) -> str:
        return self._whole.text

    @property
    def latex(self) -> str:
        return self._whole.latex

    def __str__(self) -> str:
        return self.text

    def __repr__(self) -> str:
        return f"<Equation {self.text}>"

    def _repr_latex_(self) -> str:
        return rf"$\displaystyle {self.latex}$"

    @property
    def _whole(self) -> Markup:
        return joined(" ", " ", [self._left, self._relation, *self._pieces])

    @property
    def _pieces(self) -> list[Markup]:
        note = [fill("  #1", r"\quad #1", self._note)] if self._note else []
        return [*self._terms, *note]

    def _lines(self, width: int) -> list[Markup]:
        """The right side, broken between terms."""
        lines: list[list[Markup]] = [[]]
        used = start = len(self._left.text) + 3
        for piece in self._pieces:
            if lines[-1] and used + len(piece.text) > width:
                lines.append([])
                used = start
            lines[-1].append(piece)
            used += len(piece.text) + 1
        return [joined(" ", " ", line) for line in lines]

    def _wrapped(self) -> str:
        head = f"  {self._left.text} {self._relation.text} "
        return head + ("\n" + " " * len(head)).join(v.text for v in self._lines(_TEXT_WIDTH))

    def _rows(self) -> list[str]:
        first, *rest = self._lines(_LATEX_WIDTH)
        head = f"{self._left.latex} &{self._relation.latex} {first.latex}"
        return [head, *(rf"&\quad {{}} {line.latex}" for line in rest)]


@dataclass(frozen=True, repr=False)
class Section:
    """Equations under a title, and the sentences that explain their symbols."""

    title: str
    equations: tuple[Equation, ...]
    _remarks: tuple[Markup, ...] = ()

    @property
    def remarks(self) -> tuple[str, ...]:
        return tuple(remark.text for remark in self._remarks)

    def __str__(self) -> str:
        remarks = textwrap.wrap(" ".join(self.remarks), _TEXT_WIDTH - 2)
        lines = [equation._wrapped() for equation in self.equations]
        return "\n".join([self.title, *lines, *(f"  {line}" for line in remarks)])

    def __repr__(self) -> str:
        return f"<Section {self.title!r} of {len(self.equations)} equations>"

    def _paragraphs(self, opening: str, closing: str) -> list[str]:
        """The equations in aligned blocks between these delimiters, and then the remarks."""
        blocks = []
        for short, group in groupby(self.equations, lambda equation: len(equation.text) <= _SHORT):
            rows = [row for equation in group for row in equation._rows()]
            if short and len(rows) > 2:
                rows = [" & ".join(rows[k : k + 3]) for k in range(0, len(rows), 3)]
                blocks += [rows, []]
            elif blocks:
                blocks[-1] += rows
            else:
                blocks.append(rows)
        bodies = [
            " \\\\\n".join(rows[k : k + _MOST_ROWS])
            for rows in blocks
            for k in range(0, len(rows), _MOST_ROWS)
        ]
        return [f"{opening}\n{body}\n{closing}" for body in bodies] + [
            remark.latex for remark in self._remarks
        ]
