"""`femepi reproduce`."""

from pathlib import Path

import click

from femepi._command import options


@click.command(short_help="Compute the published papers' results afresh.")
@click.argument("name", required=False)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="The folder for the output. By default, out/reproduce or out/reproduce-NAME.",
)
@click.option(
    "--cases",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Morocco's reported cases, to add the fitting section of the seuird paper.",
)
def reproduce(name: str | None, out: Path | None, cases: Path | None) -> None:
    """Compute a paper's numerical section: its figures, and its values beside femepi's.

    NAME is siwihr, mers, regional_sir or seuird; by default all four, which takes a few minutes.
    With --cases, the name seuird_fit computes the fitting section alone.
    """
    from femepi._experiments.papers import reproducing as papers

    folder = options.out_folder(out, "reproduce", f"-{name}" if name else "")
    reproduction = papers.reproduce(name, cases=cases)
    reproduction.save(folder)
    click.echo(f"Wrote {folder}", err=True)
    click.echo(reproduction)
