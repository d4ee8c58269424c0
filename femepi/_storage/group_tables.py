"""What a study reads from files for its groups, as the numbers that a saved result keeps."""

from typing import Any

import numpy as np

from femepi._simulation.problem import problem_of
from femepi._simulation.setup import Setup


def with_group_data(tables: dict[str, Any], study: Setup) -> None:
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
