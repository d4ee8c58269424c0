"""The text of a starter study, with values that suit its model and its map."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import tomli_w

from femepi._base.checks import Unchecked
from femepi._base.errors import InputError
from femepi._base.frozen import altered
from femepi._files.writing import relative_path
from femepi._geometry.meshes.formats.mesh_formats import MESH_SUFFIXES
from femepi._model.groups import Groups
from femepi._model.model import Model
from femepi._model.network import network_of
from femepi._model.parse import NAME
from femepi._public.domain import Domain
from femepi._public.domain_table import domain_from_tables

_PLACEHOLDER_DENSITY = 50  # people per km², for a map that comes without any
_STILL = ("D", "F", "H")  # the built-in models' dead, and their people in hospital

_TEMPLATE = """\
# A starter study. Every value is illustrative: put your own in its place.
# Lengths are in km, fields in people per km², and paths are relative to this file.
title = "An outbreak of {name}"

[model]  # to write your own, replace `use` by `flows`, and list `infected`
use = "{name}"
# flows = [
{flows}
# ]

{groups}
[parameters]  # a number, an expression in t, x and y, or a table by region with `default`
{parameters}
cost = 4e3  # of acting, against that of illness
# Values can also come from data, by time, by region or both:
# contacts = {{ times = [0, 30, 60], values = [1, 0.5, 0.8] }}
# mobility = {{ table = "mobility.csv", column = "workplaces" }}

[diffusion]  # km² a day; a compartment that is left out does not move
{diffusion}

[domain]
{domain}

[initial]  # zero where not given
{susceptible} = "population - {first}"
{first} = {{ people = {seeded:.3g}, {place} }}

[time]  # the step is chosen for an error under 0.1%
end = 120
unit = "day"
{controls}
[objective]  # integrated over space and time
running = "{infected} + cost/2*population*({squares})"

# A stock of doses:
# [[constraints]]
# total = "{control}*{treated}"
# max = {stock:.0f}
"""
_CONTROL = """
[controls.{name}]  # a rate for each person and day; `fixed = 0.01` simulates in place of optimising
max = 0.02
varies = "{varies}"  # "time", "region" or "space-time"
period = 7  # days for which each value is held
"""
_GROUPS = """\
[groups]  # each has its own compartments, and a value may differ, as in {{ age = {values} }}
age = {labels}
population = {shares}  # shares of the residents, or a census table by age
contacts = {contacts}  # a row for each group, or a file
"""
_NOTES = {
    "size": "the target edge length; femepi converge says whether it is small enough",
    "name": "the attribute that names the districts",
}


def starter_study(
    name: str,
    outline: str | None,
    options: Mapping[str, Unchecked],
    folder: Path,
    labels: Sequence[str] = (),
) -> str:
    """A study of the built-in model `name`, to be saved in `folder`."""
    model = Model.builtin(name)
    domain, lines = _domain(outline, {k: v for k, v in options.items() if v is not None}, folder)
    density = np.asarray(domain.population)
    people = float(domain.sites.mass @ density)
    used = network_of(model).names_in_flows()
    used |= {n for v in model.parameters.values() if isinstance(v, str) for n in NAME.findall(v)}
    parameters = {key: value for key, value in model.parameters.items() if key in used}
    if model.parameters.get("Lambda"):
        # Mass action and a fixed inflow of births must be scaled to the people on the map.
        parameters |= {"b": "0.4/(population + 1e-9)", "Lambda": "m*population"}
    susceptible, varies = model.compartments[0], "region" if domain.districts else "space-time"
    # With this much movement, the mesh resolves the epidemic's front.
    moving = float(f"{domain.size**2:.2g}")
    treated = next(
        f.source for f in network_of(model).flows if model.controls[0] in NAME.findall(str(f.rate))
    )
    return _TEMPLATE.format(
        name=name.lower(),
        groups=_groups(labels),
        flows="\n".join(f'#   "{flow}",' for flow in model.flows),
        parameters=tomli_w.dumps(parameters).strip(),
        diffusion="\n".join(f"{c} = {moving:g}" for c in model.compartments if c not in _STILL),
        domain="\n".join(lines),
        susceptible=susceptible,
        first=network_of(model).infected[0],
        seeded=min(1000, 1e-4 * people),
        place=_busiest_place(domain, density),
        controls="".join(_CONTROL.format(name=c, varies=varies) for c in model.controls),
        infected=" + ".join(network_of(model).infected),
        squares=" + ".join(f"{control}**2" for control in model.controls),
        control=model.controls[0],
        treated=treated,
        stock=float(f"{people / 4:.2g}"),
    )


def _groups(labels: Sequence[str]) -> str:
    """Groups of one size that mix evenly, or with no labels an example as a comment."""
    groups = Groups.of({"age": labels or ["0-14", "15-59", "60+"]})
    row = [float(f"{1 / groups.count:.6g}")] * groups.count
    text = _GROUPS.format(
        values=list(range(1, groups.count + 1)) if groups.count < 5 else "[...]",
        labels=json.dumps(groups.labels, ensure_ascii=False),
        shares=row,
        contacts=[row] * groups.count,
    )
    return text if labels else "".join(f"# {line}\n" for line in text.splitlines())


def _domain(
    outline: str | None, table: dict[str, Unchecked], folder: Path
) -> tuple[Domain, list[str]]:
    """The domain, and the lines of its table."""
    if outline is None or outline.lower() == "morocco":
        if extra := sorted(table.keys() - {"size"}):
            raise InputError(f"--{extra[0]} needs a map. Give one with --outline.")
        table = {"place": "morocco", **table}
    else:
        kind = "mesh" if Path(outline).suffix.lower() in MESH_SUFFIXES else "outline"
        table = {kind: outline, **table}
    with suppress(KeyError, ValueError):
        table["population"] = {"people": float(table["population"])}
    domain, notes = domain_from_tables(table, {}, Path()), dict(_NOTES)
    if "mesh" not in table:
        table.setdefault("size", float(f"{domain.size:.2g}"))
    if domain.population is None:
        table["population"] = {"people": float(f"{_PLACEHOLDER_DENSITY * domain.area:.2g}")}
        notes["population"] = 'a placeholder: give a table or raster, as in "census.csv"'
        domain = altered(
            domain, population=np.full(len(domain.points), float(_PLACEHOLDER_DENSITY))
        )
    lines = []
    for key, value in table.items():
        if key in ("outline", "mesh", "population") and isinstance(value, str):
            value = relative_path(value, folder) if Path(value).exists() else value
        if isinstance(value, dict):
            line = f"{key} = {{ people = {_exactly(value['people'])} }}"
        else:
            line = tomli_w.dumps({key: value}).strip()
        lines.append(f"{line}  # {notes[key]}" if key in notes else line)
    return domain, lines


def _exactly(count: float) -> str:
    """A round number is written briefly, and any other with all its digits."""
    brief = f"{count:g}"
    return brief if float(brief) == count else f"{count:.15g}"


def _busiest_place(domain: Domain, density: np.ndarray) -> str:
    """Where people are densest or, if that is everywhere, the node nearest the middle."""
    dense = np.flatnonzero(density >= 0.99 * density.max())
    points = domain.points[dense]
    node = dense[np.hypot(*(points - points.mean(axis=0)).T).argmin()]
    if (lonlat := domain.lonlat()) is None:
        return "at = [{:.7g}, {:.7g}]".format(*domain.points[node])
    return "lonlat = [{:.5f}, {:.5f}]".format(*lonlat[node])
