"""`femepi mesh`: mesh an outline or read a mesh, and describe it."""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import click

from femepi._base.errors import InputError, located, warn

if TYPE_CHECKING:
    from femepi._geometry.meshes.quality import Description
    from femepi._public.domain import Domain

_PICTURES = (".png", ".svg", ".pdf")
_MOST_LISTED = 100


@click.command()
@click.argument("source")
@click.option("--size", type=float, metavar="KM", help="Target edge length.")
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Write the mesh (.msh or .vtu) with a PNG of it beside, or only a picture (.png, .svg "
    "or .pdf).",
)
@click.option("--json", "as_json", is_flag=True, help="Print the description as JSON.")
@click.option("--name", metavar="ATTRIBUTE", help="What names or numbers the regions.")
@click.option("--within", metavar="ATTRIBUTE", help="What tells districts of one --name apart.")
@click.option("--districts", metavar="FILE", help="A second map, which gives the regions.")
@click.option("--layer", metavar="NAME", help="One of several maps in the file.")
@click.option("--crs", metavar="CODE", help="The CRS of the coordinates, such as EPSG:32629.")
@click.option("--units", metavar="UNIT", help="Or their unit: km, m, mi, ft or degrees.")
@click.option("--encoding", metavar="NAME", help="That of the map's text, such as cp1256.")
@click.option("--population", metavar="SOURCE", help="A table, a raster or an attribute.")
def mesh(
    source: str, out: Path | None, as_json: bool, within: str | None, **options: object
) -> None:
    """Mesh an outline or read a mesh, and report its quality.

    SOURCE is an outline (shapefile, GeoPackage, GeoJSON, TopoJSON, KML, FlatGeobuf), a mesh (Gmsh,
    VTK, XDMF, Medit, FreeFem, Triangle), a study, or morocco.
    """
    from femepi._geometry.meshes.formats.mesh_formats import MESH_SUFFIXES
    from femepi._geometry.meshes.quality import described

    if out is not None and out.suffix.lower() not in (".msh", ".vtu", *_PICTURES):
        raise InputError(
            f"cannot write {out}. End the name in .msh for Gmsh, .vtu for ParaView, or "
            f"{', '.join(_PICTURES)} for a picture."
        )
    if out is not None and out.resolve() == Path(source).resolve():
        raise InputError(f"--out would overwrite {source}. Choose another name.")
    if within is not None:
        if options["name"] is None or Path(source).suffix.lower() in MESH_SUFFIXES:
            raise InputError("--within needs an outline, and --name to name its districts.")
        options["name"] = [options["name"], within]
    domain = _domain(source, {key: value for key, value in options.items() if value is not None})
    summary = described(domain)
    written = [] if out is None else _written(domain, out, Path(source).stem)
    click.echo(json.dumps(summary, indent=2) if as_json else _report(summary))
    for path in written:
        click.echo(f"Wrote {path}", err=True)


def _domain(source: str, options: dict[str, object]) -> "Domain":
    from femepi._geometry.meshes.formats.mesh_formats import MESH_SUFFIXES
    from femepi._public.domain_table import domain_from_tables

    suffix = Path(source).suffix.lower()
    if source.lower() == "morocco":
        kind = "place"
    elif suffix in MESH_SUFFIXES:
        kind = "mesh"
        if options.pop("size", None) is not None:
            warn(f"{source} is already a mesh, so --size has no effect.")
    elif suffix in ("", ".toml"):
        return _of_study(source, options)
    else:
        kind = "outline"
    return domain_from_tables({kind: source, **options}, {}, Path())


def _of_study(source: str, options: dict[str, object]) -> "Domain":
    from femepi._base import checks
    from femepi._public.domain_table import domain_from_tables
    from femepi._storage.study_files import read_tables, study_path

    if others := sorted(options.keys() - {"size"}):
        raise InputError(f"--{others[0]} does not go with a study. Set it in its [domain] table.")
    path = study_path(source)
    tables = read_tables(path)
    with located(source):
        if "domain" not in tables:
            raise InputError("the study is well mixed, and has no mesh. Add a [domain] table.")
        domain = checks.table(tables["domain"], "[domain]") | options
        return domain_from_tables(domain, tables.get("regions", {}), path.parent)


def _written(domain: "Domain", out: Path, title: str) -> list[Path]:
    from femepi._views.pictures.mesh import save_mesh_figure

    paths = [out] if out.suffix.lower() in _PICTURES else [out, out.with_suffix(".png")]
    if len(paths) > 1:
        domain.write(out)
    save_mesh_figure(domain, paths[-1], title=title)
    return paths


def _report(summary: "Description") -> str:
    quality, people = summary["quality"], summary.get("region_population")
    rows = {
        "Nodes": f"{summary['nodes']:,}",
        "Cells": f"{summary['cells']:,}",
        "Area": f"{_amount(summary['area'])} km²",
        "Separate pieces": summary["pieces"],
        "Edges": "{shortest_edge:.3g} to {longest_edge:.3g} km, median {median_edge:.3g}",
        "Smallest angle": "{smallest_angle:.1f}°",
        "Cells above 20°": "{share_above_20_degrees:.2%}",
        "Non-Delaunay edges": "{non_delaunay_edges:,}",
    }
    lines = [f"{label:<20}{str(text).format(**quality)}" for label, text in rows.items()]
    if people is not None:
        lines.append(f"{'People':<20}{summary['population']:,.0f}")
    if summary["point_data"]:
        lines.append(f"{'Point data':<20}{', '.join(summary['point_data'])}")
    borders = [f"{name} ({_amount(km)} km)" for name, km in summary.get("lines", {}).items() if km]
    if borders:
        more = ", ..." if len(borders) > _MOST_LISTED else ""
        lines.append(f"{'Named lines':<20}{', '.join(borders[:_MOST_LISTED])}{more}")
    listed = list(summary["regions"].items())[:_MOST_LISTED]
    if listed:
        width = max(len("Region"), *(len(name) for name, _ in listed))
        lines += ["", f"{'Region':<{width}}{'km²':>14}" + (f"{'People':>14}" if people else "")]
        for name, area in listed:
            count = f"{people[name]:>14,.0f}" if people else ""
            lines.append(f"{name:<{width}}{_amount(area):>14}{count}")
    if unlisted := len(summary["regions"]) - len(listed):
        lines.append(f"and {unlisted:,} more, which --json lists")
    return "\n".join(lines)


def _amount(value: float) -> str:
    return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"
