"""Writing a study file, which names the files that the study read or needs only its mesh."""

import datetime
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import tomli_w

from femepi._base.checks import Unchecked
from femepi._base.errors import warn
from femepi._base.frozen import altered
from femepi._files.reading import in_folder
from femepi._files.writing import relative_path
from femepi._geometry.meshes.formats.mesh_export import write_mesh
from femepi._geometry.people.counts import is_count
from femepi._simulation.movement.motions import with_entries
from femepi._simulation.setup import Setup
from femepi._storage.resolved import to_resolved
from femepi._storage.study_tables import Tables, to_tables

_FILE_KEYS = {"outline", "mesh", "districts", "towns", "population", "table", "raster", "data"}


def file_tables(study: Setup) -> Tables | None:
    """The tables, with each file's name as `{"path": absolute}`; None if no file can say them."""
    source = study.domain._tables if study.domain else {}
    if source is None:
        return None

    def written(value: object, keys: tuple[str, ...]) -> object:
        if isinstance(value, Mapping):
            return {key: written(item, (*keys, key)) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [written(item, keys) for item in value]
        # Directly under these tables, a key is the user's name for an expression.
        named = len(keys) == 2 and keys[0] in ("parameters", "initial", "diffusion")
        named |= keys[0] == "borders" and len(keys) == 3
        filed = keys[-1] in _FILE_KEYS or keys[-1] in (study.groups or ())
        if isinstance(value, str | os.PathLike) and filed and not named:
            path = in_folder(study.folder, value)
            if os.path.exists(path):  # noqa: PTH110 (never raises)
                return {"path": str(path.resolve())}
        if isinstance(value, np.generic):
            value = value.item()
        if not isinstance(value, str | int | float | datetime.date):
            raise TypeError
        return value

    tables = {**to_tables(study), **source}
    if any(map(_holds_frame, [tables["fit"], *tables["fit"]["observe"].values()])):
        del tables["fit"]
    try:
        return {key: written(value, (key,)) for key, value in tables.items() if value}
    except TypeError:
        return None


def write_study(study: Setup, path: Path) -> None:
    """A study file, and beside it a mesh that holds its values at the nodes, under new names."""
    domain, resolved = study.domain, to_resolved(study)
    assert domain is not None
    tables, fields = resolved["tables"], dict(domain.point_data)
    taken = {*study.model.compartments, *study.model.parameters, *study.controls}

    def written(value: Unchecked, name: str) -> object:
        if is_count(value) and "town" in value:
            # A mesh file has no list of towns.
            lonlat = domain.lonlat([domain.locate(value["town"])])
            assert lonlat is not None
            return {k: v for k, v in value.items() if k != "town"} | {"lonlat": lonlat[0].tolist()}
        if isinstance(value, np.ndarray | list) and len(value) == len(domain.points):
            while name in fields or name in taken:
                name += "_"
            fields[name] = np.asarray(value, float)
            return name
        return value

    tables |= with_entries(tables, written)
    for key in ("initial", "parameters"):
        tables[key] = {name: written(v, f"{key}_{name}") for name, v in tables[key].items()}
    for name, control in tables["controls"].items():
        if "fixed" in control:
            control["fixed"] = written(control["fixed"], f"fixed_{name}")
    mesh = path.with_suffix(".vtu")
    write_mesh(altered(domain, point_data=fields), mesh)
    if resolved["operators"] or resolved.get("border_operators"):
        warn(f"a study file cannot hold a bilinear form, so only the mesh {mesh.name} is written.")
        return
    write_tables({**tables, "domain": {"mesh": mesh.name}}, path, path.parent)


def write_tables(
    tables: Mapping[str, Unchecked], path: Path, folder: Path, heading: str = ""
) -> None:
    """Files are named from `folder`, where the study file will end up."""

    def plain(value: object) -> object:
        if isinstance(value, Mapping):
            if list(value) == ["path"] and Path(str(value["path"])).is_absolute():
                return relative_path(value["path"], folder)
            return {key: plain(item) for key, item in value.items() if item is not None}
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        return value.tolist() if isinstance(value, np.ndarray | np.generic) else value

    kept = {key: plain(table) for key, table in tables.items() if len(table)}
    path.write_text(heading + tomli_w.dumps(kept), encoding="utf-8")


def _holds_frame(table: object) -> bool:
    return isinstance(table, Mapping) and not isinstance(table.get("data", ""), str | os.PathLike)
