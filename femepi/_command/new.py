"""`femepi new`."""

from pathlib import Path

import click

from femepi._base.errors import InputError


@click.command(short_help="Write a commented starter study.")
@click.argument("file", type=click.Path(path_type=Path), default="study.toml")
@click.option("--model", default="sir", show_default=True, help="The name of a built-in model.")
@click.option("--outline", metavar="FILE", help="A map or a mesh. By default, Morocco.")
@click.option("--name", metavar="ATTRIBUTE", help="The attribute that names the map's districts.")
@click.option("--size", type=float, metavar="KM", help="The target edge length.")
@click.option("--population", help="A table, raster, attribute or number of people.")
@click.option("--groups", metavar="LABELS", help="Age groups, as in 0-14,15-59,60+.")
@click.option("--out", type=click.Path(path_type=Path), metavar="FILE", help="The same as FILE.")
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
def new(
    file: Path,
    model: str,
    outline: str | None,
    name: str | None,
    size: float | None,
    population: str | None,
    groups: str | None,
    out: Path | None,
    force: bool,
) -> None:
    """Write a study that runs as it is to FILE, by default study.toml.

    A built-in model's name in place of FILE chooses the model, as in: femepi new seir
    """
    from femepi._command.starter import starter_study
    from femepi._files.writing import replacing
    from femepi._model.model import built_in_names

    if str(file).lower() in built_in_names():
        file, model = Path("study.toml"), str(file)
    file = out or file
    if file.is_dir():
        file /= "study.toml"
    if not file.suffix:
        file = file.parent / f"{file.name}.toml"
    if file.suffix.lower() != ".toml":
        raise InputError(f"{file} is not a .toml file. To start from a map, give it as --outline.")
    if file.exists() and not force:
        raise InputError(f"{file} exists. Choose another name, or replace it with --force.")
    options = {"name": name, "size": size, "population": population}
    labels = [label.strip() for label in groups.split(",")] if groups else []
    text = starter_study(model, outline, options, file.absolute().parent, labels)
    with replacing(file) as draft:
        draft.write_text(text, encoding="utf-8")
    click.echo(f"Wrote {file}. Run it with: femepi run {file}")
