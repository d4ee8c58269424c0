"""Writing a study as a TOML file and a mesh beside it, which need no other file."""

from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from femepi._base.errors import warn
from femepi._geometry.people import is_count
from femepi._study.resolved import to_resolved
from femepi._study.study import Study


def write_study(study: Study, path: Path) -> None:
    """Values at the nodes go into the mesh file, under names that the study then uses."""
    domain, resolved = study.domain, to_resolved(study)
    assert domain is not None
    tables, fields = resolved["tables"], dict(domain.point_data)
    taken = {*study.model.compartments, *study.model.parameters, *study.controls}

    def written(value: Any, name: str) -> Any:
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

    for key in ("initial", "parameters", "diffusion"):
        tables[key] = {name: written(v, f"{key}_{name}") for name, v in tables[key].items()}
    for name, control in tables["controls"].items():
        if "fixed" in control:
            control["fixed"] = written(control["fixed"], f"fixed_{name}")
    mesh = path.with_suffix(".vtu")
    domain._changed(point_data=fields).write(mesh)
    if resolved["operators"]:
        warn(f"a study file cannot hold a bilinear form, so only the mesh {mesh.name} is written.")
        return
    kept = {key: table for key, table in tables.items() if len(table)}
    text = tomli_w.dumps(_plain({**kept, "domain": {"mesh": mesh.name}}))
    path.write_text(text, encoding="utf-8")


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
