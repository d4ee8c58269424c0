"""`femepi fit`."""

from pathlib import Path

import click

from femepi._command import options


@click.command(short_help="Estimate parameters from case data.")
@options.study_argument
@options.out_option
@options.set_option
@click.option(
    "--bootstrap", type=int, default=0, metavar="N", help="Take the intervals from N refits."
)
@click.option(
    "--backtest",
    multiple=True,
    metavar="DATES",
    help="Also fit up to each of these dates, given with commas between, and score the forecasts.",
)
@click.option("--seed", type=int, default=0, metavar="N", help="Seed the refits and the starts.")
@click.option("--workers", type=int, metavar="N", help="Local processes. By default, one a core.")
@click.option("--scheduler", metavar="ADDRESS", help="Refit and backtest on this Dask cluster.")
def fit(
    source: str,
    out: Path | None,
    settings: tuple[str, ...],
    bootstrap: int,
    backtest: tuple[str, ...],
    seed: int,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Fit STUDY to the data that its [fit] table names.

    To plan with the estimates, run DIR/fitted.toml, or any study with --fit DIR. A fit that is cut
    short goes on from its best point when the command is repeated.
    """
    folder = options.out_folder(out, source, "-fit")
    study = options.load(source, settings)
    texts = [date.strip() for dates in backtest for date in dates.split(",") if date.strip()]
    dates = [options.parsed([f"to={text}"])["to"] for text in texts]
    found = study.fit(
        backtest=dates,
        bootstrap=bootstrap,
        seed=seed,
        workers=workers,
        executor=scheduler,
        resume=folder / "unfinished.json",
    )
    found.save(folder)
    click.echo(f"Wrote {folder}", err=True)
    click.echo(found)
