"""`femepi report`."""

from pathlib import Path

import click


@click.command(short_help="Write a result or a fit as one offline web page.")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option("--figures", is_flag=True, help="Also write figures for a paper into DIR/figures.")
@click.option("--animation", is_flag=True, help="Also write the maps as DIR/animation.gif.")
@click.option("--geojson", is_flag=True, help="Also write DIR/regions.geojson, for QGIS.")
@click.option(
    "--vtkhdf", is_flag=True, help="Also write each case as one file for ParaView, DIR/CASE.vtkhdf."
)
@click.option("--view", is_flag=True, help="Open a window with a time slider, and write no page.")
@click.option(
    "--field",
    metavar="NAME",
    help="The compartment or control in the figures, animation and window, if not the infected.",
)
def report(
    folder: Path,
    figures: bool,
    animation: bool,
    geojson: bool,
    vtkhdf: bool,
    view: bool,
    field: str | None,
) -> None:
    """Write DIR/report.html from what `femepi run` or `femepi fit` saved in DIR.

    The options export a result.
    """
    from femepi._files.publishing import published, record_exports
    from femepi._public.study import Fit, Result
    from femepi._simulation.records.record import domain_for
    from femepi._views.quantities import quantity

    if field is not None and not (figures or animation or view):
        raise click.UsageError("--field goes with --figures, --animation or --view.")
    if folder.name == "summary.json":
        folder = folder.parent
    if published(folder, "fit") and not published(folder, "result"):
        if figures or animation or geojson or vtkhdf or view:
            raise click.UsageError(
                f"{folder} holds a fit, whose report takes no options. For maps of its epidemic, "
                f"first run {folder / 'fitted.toml'}."
            )
        Fit.load(folder).save_report(path := folder / "report.html")
        click.echo(path)
        return
    result = Result.load(folder)
    quantity(result, field)
    for flag, asked in {"--animation": animation, "--geojson": geojson, "--vtkhdf": vtkhdf}.items():
        if asked:
            domain_for(result, flag)

    def wrote(path: Path, files: list[Path] | None = None) -> None:
        record_exports(folder, "result", files or [path])
        click.echo(path)

    if not view:
        result.save_report(path := folder / "report.html")
        click.echo(path)
    if figures:
        wrote(path := folder / "figures", result.save_figures(path, maps=field))
    if animation:
        result.save_animation(path := folder / "animation.gif", name=field)
        wrote(path)
    if geojson:
        result.save_geojson(path := folder / "regions.geojson")
        wrote(path)
    for case in result.cases if vtkhdf else ():
        result.save_vtkhdf(path := folder / f"{case}.vtkhdf", case=case)
        wrote(path)
    if view:
        result.view(field)
