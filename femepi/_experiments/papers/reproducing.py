"""The published papers' numerical sections, computed afresh and set beside the printed values."""

import os
import textwrap
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from femepi._base.errors import InputError
from femepi._base.names import match
from femepi._base.version import __version__
from femepi._experiments.papers.findings import RULE, Cell, Findings
from femepi._files.publishing import publishing
from femepi._files.writing import write_csv, write_json
from femepi._storage.study_files import ALIASES

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

PAPERS = ("siwihr", "mers", "regional_sir", "seuird")
_FIT = "seuird_fit"  # needs the reported cases, which are not shipped
_STUDIES = {study: paper for paper, study in ALIASES.items()}
_FORMAT = 1
_COLUMNS = ("name", "quantity", "paper", "femepi", "variant", "with variant", "verdict")


@dataclass(frozen=True, repr=False)
class Reproduction:
    """What `reproduce` returns. Print it for the tables and their notes."""

    _papers: dict[str, Findings]

    @property
    def table(self) -> "pd.DataFrame":
        """A row for each quantity: the paper's value, ours, the variant and the verdict."""
        import pandas as pd

        return pd.DataFrame(self._rows, columns=_COLUMNS)

    @property
    def figures(self) -> dict[str, "Figure"]:
        return {
            f"{name}-{key}": figure
            for name, paper in self._papers.items()
            for key, figure in paper.figures.items()
        }

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write `reproduction.md` with its figures, the tables as CSV, and `summary.json`."""
        from femepi._views.pictures.style import save_figure

        with publishing(Path(folder), "reproduction") as draft:
            for name, figure in self.figures.items():
                save_figure(figure, draft.top / f"{name}.png")
            for name, paper in self._papers.items():
                for key, table in paper.tables.items():
                    write_csv(draft.top / f"{name}-{key}.csv", table.header, table.rows)
            write_csv(draft.top / "table.csv", _COLUMNS, self._rows)
            page = self._page(pictures=True) + "\n"
            (draft.top / "reproduction.md").write_text(page, encoding="utf-8")
            rows = [dict(zip(_COLUMNS, row, strict=True)) for row in self._rows]
            summary = {"format": _FORMAT, "femepi": __version__, "reproduction": rows}
            write_json(draft.top / "summary.json", summary)

    def __str__(self) -> str:
        return self._page(pictures=False)

    def __repr__(self) -> str:
        return f"<Reproduction of {', '.join(self._papers)}>"

    def _repr_markdown_(self) -> str:
        return str(self)

    @property
    def _rows(self) -> list[tuple[Cell, ...]]:
        return [
            (
                *(name, row.quantity, row.paper and float(row.paper.replace(",", ""))),
                *(float(row.ours), *(row.variant or (None, None)), row.verdict),
            )
            for name, paper in self._papers.items()
            for row in paper.rows
        ]

    def _page(self, *, pictures: bool) -> str:
        blocks = []
        for name, paper in self._papers.items():
            blocks += [f"## {name}: {paper.title}", _filled(paper.source), str(paper.comparison)]
            blocks += map(_filled, paper.notes)
            for table in paper.tables.values():
                blocks += [_filled(table.title), str(table)]
            blocks += [f"![{key}]({name}-{key}.png)" for key in paper.figures if pictures]
        return "\n\n".join([*blocks, _filled(RULE)])


def reproduce(
    name: str | None = None, *, cases: str | os.PathLike[str] | None = None
) -> Reproduction:
    """Compute the numerical section of one published paper, or of all four.

    Args:
        name: `"siwihr"`, `"mers"`, `"regional_sir"` or `"seuird"`.
        cases: A table of Morocco's reported cases, to add the SEUIRD paper's fitting section.
            With the name `"seuird_fit"`, that section is computed alone.
    """
    names = _chosen(name, cases)
    # The fit goes first, so that a fault in its file is reported before the long runs.
    fitted = {_FIT: _module(_FIT).findings(Path(cases))} if cases is not None else {}
    return Reproduction({key: _module(key).findings() for key in names} | fitted)


def _chosen(name: str | None, cases: object) -> tuple[str, ...]:
    """The papers to simulate."""
    if name is None:
        return PAPERS
    name = _STUDIES.get(str(name)) or match(name, (*PAPERS, _FIT), "paper")
    if name == _FIT and cases is None:
        raise InputError(f"{_FIT} needs Morocco's reported cases. Give their file with --cases.")
    if cases is not None and name not in ("seuird", _FIT):
        raise InputError(f"only seuird is fitted to cases, not {name}. Leave out --cases.")
    return () if name == _FIT else (name,)


def _module(name: str) -> ModuleType:
    return import_module(f"femepi._experiments.papers.{name}")


def _filled(text: str) -> str:
    return textwrap.fill(text, 100, break_on_hyphens=False, break_long_words=False)
