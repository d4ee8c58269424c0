"""The fitted study as a study file, whose paths lead from wherever it is written."""

import datetime
import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from femepi._base.writing import relative_path
from femepi._study.tables import to_tables

if TYPE_CHECKING:
    from femepi._study.study import Study

_FILE_KEYS = {"outline", "mesh", "districts", "towns", "population", "table", "raster", "data"}
_HEADING = "# The study with its fitted values in place. Run it with: femepi run fitted.toml\n\n"


def file_tables(study: "Study") -> dict[str, Any] | None:
    """The tables, with each file's name as `{"path": absolute}`; None if no file can say them."""
    source = vars(study.domain).get("_tables") if study.domain else {}
    if source is None:
        return None

    def written(value: Any, keys: tuple[str, ...]) -> Any:
        if isinstance(value, Mapping):
            return {key: written(item, (*keys, key)) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [written(item, keys) for item in value]
        # Directly under these tables, a key is the user's name for an expression.
        named = len(keys) == 2 and keys[0] in ("parameters", "initial", "diffusion")
        if isinstance(value, str | os.PathLike) and keys[-1] in _FILE_KEYS and not named:
            path = study.folder / os.fspath(value).replace("\\", "/")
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


def study_text(tables: Mapping[str, Any], folder: Path) -> str:
    import tomli_w

    def placed(value: Any) -> Any:
        if isinstance(value, Mapping) and list(value) == ["path"] and _is_absolute(value["path"]):
            return relative_path(value["path"], folder)
        if isinstance(value, Mapping):
            return {key: placed(item) for key, item in value.items()}
        return [placed(item) for item in value] if isinstance(value, list) else value

    return _HEADING + tomli_w.dumps(placed(tables))


def _holds_frame(table: Any) -> bool:
    return isinstance(table, Mapping) and not isinstance(table.get("data", ""), str | os.PathLike)


def _is_absolute(value: Any) -> bool:
    return isinstance(value, str) and Path(value).is_absolute()
