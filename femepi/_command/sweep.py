"""`femepi sweep`."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from femepi._base.errors import SolverError
from femepi._command import options

if TYPE_CHECKING:
    import pandas as pd

_MOST_SHOWN = 40
_SHOWN = ("status", "baseline.objective", "controlled.objective", "baseline.infections")


@click.command(short_help="Run a study over a grid of settings, into one table.")
@options.study_argument
@click.option(
    "--vary",
    multiple=True,
    required=True,
    metavar="KEY=VALUES",
    help="A key and its values, as A,B,C or as FIRST:LAST:COUNT. Repeat it for a grid.",
)
@options.out_option
@options.set_option
@click.option("--baseline", is_flag=True, help="Stop each case after its baseline.")
@click.option("--workers", type=int, metavar="N", help="Local processes.  [default: one per core]")
@click.option("--scheduler", metavar="ADDRESS", help="Run the cases on this Dask cluster.")
def sweep(
    source: str,
    vary: tuple[str, ...],
    out: Path | None,
    settings: tuple[str, ...],
    baseline: bool,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Run STUDY for every combination of values, at most 100,000, and write sweep.csv.

    The same command takes up an interrupted sweep where it stopped. For example:

    \b
    femepi sweep mers --vary parameters.beta=0.5,0.7 --vary domain.size=2,1
    """
    from femepi._experiments import sweeping
    from femepi._experiments.grids import parse_grid

    grid, folder = parse_grid(vary), options.out_folder(out, source, "-sweep")
    table = sweeping.sweep(
        source,
        grid,
        out=folder,
        settings=options.parsed(settings),
        baseline=baseline,
        workers=workers,
        executor=scheduler,
    )
    click.echo(f"Wrote {folder / sweeping.TABLE}", err=True)
    click.echo(_text(table, list(grid)))
    if (table["status"] == "failed").all():
        raise SolverError(f"every case failed. See the error column of {folder / sweeping.TABLE}.")


def _text(table: "pd.DataFrame", keys: list[str]) -> str:
    from femepi._simulation.records.digits import Digits
    from femepi._views.headlines import aligned

    solved = table[table["status"] != "failed"]
    errors = solved.reindex(columns=["baseline.time_error"]).to_numpy(float).ravel()
    on_mesh = "nodes" in solved and solved["nodes"].max() > 1
    digits = Digits.given([e if e == e else None for e in errors], on_mesh=on_mesh)

    def cell(name: str, value: str | float) -> str:
        if name in keys or isinstance(value, str):
            return str(value)
        return digits(value) if value == value else ""

    names = [*keys, *(name for name in (*_SHOWN, "controlled.infections") if name in table)]
    rows = table[names].head(_MOST_SHOWN).itertuples(index=False)
    lines = aligned([names, *([*map(cell, names, row)] for row in rows)])
    if len(table) > _MOST_SHOWN:
        lines.append(f"... and {len(table) - _MOST_SHOWN:,} more cases")
    return "\n".join(lines)
