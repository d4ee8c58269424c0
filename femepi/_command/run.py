"""`femepi run`."""

from pathlib import Path

import click

from femepi._command import options


@click.command(short_help="Simulate a study, and find its best plan.")
@options.study_argument
@options.out_option
@options.set_option
@click.option("--baseline", is_flag=True, help="Stop after the baseline.")
def run(source: str, out: Path | None, settings: tuple[str, ...], baseline: bool) -> None:
    """Run the baseline of STUDY and, if it has controls, the controlled case.

    STUDY is a TOML file, or the name of a bundled study such as morocco.
    """
    folder = options.out_folder(out, source)
    study = options.load(source, settings)
    result = study.baseline() if baseline else study.run()
    result.save(folder)
    click.echo(f"Wrote {folder}", err=True)
    click.echo(result)
