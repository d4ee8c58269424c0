"""`femepi report`."""

from pathlib import Path

import click


@click.command(short_help="Write a result as one offline web page, and export it.")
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
    """Write DIR/report.html from the result that `femepi run` saved in DIR."""
    from femepi._files.publishing import record_exports
    from femepi._public.study import Result
    from femepi._simulation.records.record import domain_for
    from femepi._views.quantities import quantity

    if field is not None and not (figures or animation or view):
        raise click.UsageError("--field goes with --figures, --animation or --view.")
    result = Result.load(folder)
    if not folder.is_dir():
        folder = folder.parent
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
