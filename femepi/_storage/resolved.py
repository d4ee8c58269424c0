"""A study as plain values and arrays, which needs none of the files that it was read from."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from scipy import sparse

from femepi._base import progress
from femepi._base.arrays import Floats, Ints
from femepi._base.checks import Unchecked
from femepi._base.errors import collected_warnings
from femepi._fem.space import Assembled, space_of
from femepi._fem.transport.custom import form_matrix
from femepi._fem.transport.rim import is_linear
from femepi._files.writing import as_cell
from femepi._geometry.meshes.matching import Matcher
from femepi._geometry.meshes.storage import from_arrays, to_arrays
from femepi._geometry.meshes.terrain import Terrain
from femepi._geometry.people.counts import density_of, is_count
from femepi._simulation.inputs.sources import holds_data, is_data
from femepi._simulation.movement.borders import rims_of
from femepi._simulation.movement.journeys import JOURNEY_OPTIONS, read_journeys
from femepi._simulation.problem import problem_of
from femepi._simulation.setup import Setup
from femepi._storage.study_tables import Tables, from_tables, to_tables

_OF_VALUES = ("initial", "parameters", "diffusion", "drift", "travel", "commuting")


@progress.show_progress(False)  # the run has said how it read its files
def to_resolved(study: Setup) -> Tables:
    tables, domain = to_tables(study), study.domain
    # Observations are the fit's input, and a run does not read them.
    tables.pop("fit", None)
    forms = {name: v for name, v in tables["diffusion"].items() if hasattr(v, "assemble")}
    tables["diffusion"] = {k: v for k, v in tables["diffusion"].items() if k not in forms}
    with collected_warnings():  # the run has given them
        _hold_data(tables, study)
    _hold_group_data(tables, study)
    if domain is None:
        return {"tables": tables, "domain": None, "operators": {}}
    for table in (
        *(tables[key] for key in ("initial", "parameters")),
        *tables["controls"].values(),
    ):
        for name, value in table.items():
            if is_count(value) and is_data(value, study) and "people" not in value:
                table[name] = density_of(domain, value, study.folder)
    for section in ("travel", "commuting"):
        if "table" in tables.get(section, {}):
            with collected_warnings():
                tables[section] = _listed_journeys(tables[section], section, domain, study.folder)
    meta, arrays = to_arrays(domain)
    space = space_of(domain)
    matrices = {
        name: form_matrix(space, form, problem_of(study).borders.closed(name, space.nodes))
        for name, form in forms.items()
    }
    return {
        "tables": tables,
        "domain": {"meta": meta, "arrays": arrays},
        "operators": {name: _entries(domain, matrix) for name, matrix in matrices.items()},
        "border_operators": _border_forms(tables, study),
    }


def from_resolved(content: Mapping[str, Unchecked], folder: Path) -> Setup:
    tables, domain = dict(content["tables"]), None
    if content["domain"] is not None:
        domain = from_arrays(**content["domain"])
        tables["diffusion"] = tables["diffusion"] | {
            name: _assembled(domain, entries) for name, entries in content["operators"].items()
        }
        for k, name, entries in content.get("border_operators", ()):
            tables["borders"][k]["outflow"][name] = _assembled(domain, entries)
    return from_tables(tables, folder, domain)


def _hold_data(tables: Tables, study: Setup) -> None:
    """Put the numbers of each value from data in place of the name of its file."""
    owners = {key: tables.get(key, {}) for key in _OF_VALUES}
    owners |= {f"controls.{name}": control for name, control in tables["controls"].items()}
    owners |= {f"constraint {k}": one for k, one in enumerate(tables["constraints"], 1)}
    owners |= {f"borders.{k}": one for k, one in enumerate(tables["borders"])}
    for key, table in owners.items():
        for name, value in table.items():
            # Under travel and commuting, `table` holds journeys and is no value.
            if (name != "table" or key not in _OF_VALUES[-2:]) and holds_data(value, study):
                table[name] = problem_of(study).values.sources.stored(value, f"{key}.{name}")


def _hold_group_data(tables: Tables, study: Setup) -> None:
    """Put matrices, residents and counts by group into `tables`, in place of their sources."""
    if study.groups is None:
        return
    read = problem_of(study).values.by_group
    if read.residents is not None:
        tables["groups"]["population"] = read.residents
    for key, found in read.loaded.items():
        *path, name = key.split(".", 2 if key.startswith("controls.") else 1)
        table = tables
        for part in path:
            table = table[part]
        if name in table:
            table[name] = {read.groups.key: np.asarray(found)}


def _listed_journeys(
    spec: Mapping[str, Unchecked], section: str, domain: Terrain, folder: Path
) -> dict[str, object]:
    regions, journeys = read_journeys(spec, Matcher.of(domain), folder, section)
    origins, destinations = np.nonzero(~np.isnan(journeys))
    table = {
        "origin": [as_cell(regions[k]) for k in origins],
        "destination": [as_cell(regions[k]) for k in destinations],
        "journeys": journeys[origins, destinations].tolist(),
    }
    return {k: v for k, v in spec.items() if k not in JOURNEY_OPTIONS} | {"table": table}


def _border_forms(tables: Tables, study: Setup) -> list[object]:
    """Take the forms out of the borders. A linear one is an outflow at the nodes, and stays so."""
    found: list[object] = []
    for k, kind, name, rim in rims_of(study):
        table = tables["borders"][k][kind]
        if is_linear(table[name]):
            table[name] = rim.outflows(table[name])
        elif hasattr(table[name], "assemble") and study.domain:
            found.append([k, name, _entries(study.domain, rim.matrix(table.pop(name)))])
    return found


def _entries(domain: Terrain, matrix: sparse.csr_array) -> list[Ints | Floats]:
    order, entries = space_of(domain).order, matrix.tocoo()
    return [order[entries.row], order[entries.col], entries.data]


def _assembled(domain: Terrain, entries: Unchecked) -> Assembled:
    rows, columns, values = entries
    return Assembled(sparse.coo_array((values, (rows, columns)), (len(domain.points),) * 2))
