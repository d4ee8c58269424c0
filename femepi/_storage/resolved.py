"""A study as plain values and arrays, which needs none of the files that it was read from."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from femepi._base.errors import collected_warnings
from femepi._fem.space import FORM_ORDER, Assembled, space_of
from femepi._files.writing import as_cell
from femepi._geometry.meshes.matching import Matcher
from femepi._geometry.meshes.storage import from_arrays, to_arrays
from femepi._geometry.meshes.terrain import Terrain
from femepi._geometry.people.counts import density_of, is_count
from femepi._simulation.inputs.sources import holds_data, is_data
from femepi._simulation.movement.journeys import JOURNEY_OPTIONS, read_journeys
from femepi._simulation.problem import problem_of
from femepi._simulation.setup import Setup
from femepi._storage.study_tables import from_tables, to_tables

_OF_VALUES = ("initial", "parameters", "diffusion", "drift", "travel", "commuting")


def to_resolved(study: Setup) -> dict[str, Any]:
    tables, domain = to_tables(study), study.domain
    # Observations are the fit's input, and a run does not read them.
    tables.pop("fit", None)
    forms = {name: v for name, v in tables["diffusion"].items() if hasattr(v, "assemble")}
    tables["diffusion"] = {k: v for k, v in tables["diffusion"].items() if k not in forms}
    with collected_warnings():  # the run has given them
        _hold_data(tables, study)
    if domain is None:
        return {"tables": tables, "domain": None, "operators": {}}
    for table in (
        *(tables[key] for key in ("initial", "parameters")),
        *tables["controls"].values(),
    ):
        for name, value in table.items():
            if is_count(value) and is_data(value, study) and "people" not in value:
                table[name] = density_of(domain, value, study.folder)
    if "table" in tables.get("travel", {}):
        tables["travel"] = _listed_journeys(study)
    meta, arrays = to_arrays(domain)
    operators = {name: _entries(domain, form) for name, form in forms.items()}
    return {"tables": tables, "domain": {"meta": meta, "arrays": arrays}, "operators": operators}


def from_resolved(content: Mapping[str, Any], folder: Path) -> Setup:
    tables, domain = dict(content["tables"]), None
    if content["domain"] is not None:
        domain = from_arrays(**content["domain"])
        shape = (len(domain.points),) * 2
        tables["diffusion"] = tables["diffusion"] | {
            name: Assembled(sparse.coo_array((values, (rows, columns)), shape))
            for name, (rows, columns, values) in content["operators"].items()
        }
    return from_tables(tables, folder, domain)


def _hold_data(tables: dict[str, Any], study: Setup) -> None:
    """Put the numbers of each value from data in place of the name of its file."""
    owners = {key: tables.get(key, {}) for key in _OF_VALUES}
    owners |= {f"controls.{name}": control for name, control in tables["controls"].items()}
    for key in ("constraints", "borders"):
        owners |= {f"{key[:-1]} {k}": one for k, one in enumerate(tables.get(key, ()), 1)}
    for key, table in owners.items():
        for name, value in table.items():
            # Under travel and commuting, `table` holds journeys and is no value.
            if (name != "table" or key not in _OF_VALUES[-2:]) and holds_data(value, study):
                table[name] = problem_of(study).values.sources.stored(value, f"{key}.{name}")


def _listed_journeys(study: Setup) -> dict[str, Any]:
    assert study.travel is not None and study.domain is not None
    regions, journeys = read_journeys(study.travel, Matcher.of(study.domain), study.folder)
    origins, destinations = np.nonzero(~np.isnan(journeys))
    table = {
        "origin": [as_cell(regions[k]) for k in origins],
        "destination": [as_cell(regions[k]) for k in destinations],
        "journeys": journeys[origins, destinations].tolist(),
    }
    return {k: v for k, v in study.travel.items() if k not in JOURNEY_OPTIONS} | {"table": table}


def _entries(domain: Terrain, form: Any) -> list[Any]:
    space = space_of(domain)
    matrix = space.assemble(form, order=FORM_ORDER).tocoo()
    return [space.order[matrix.row], space.order[matrix.col], matrix.data]
