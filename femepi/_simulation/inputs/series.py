"""Values that a study lists by time."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._base.errors import InputError
from femepi._base.names import shown
from femepi._model.courses import Course
from femepi._simulation.setup import Setup, time_of

BETWEEN = ("steps", "lines")
_LISTS = (list, tuple, np.ndarray, range)


def is_listed(value: Any) -> bool:
    """Whether a table lists values. A region may be called `times`, but its entry is no list."""
    return isinstance(value, Mapping) and any(
        _is_list(value.get(key)) for key in ("times", "values")
    )


def listed_course(spec: Mapping[str, Any], key: str, study: Setup) -> Course:
    spec = checks.table(spec, key, ("times", "values", "between"))
    for name in ("times", "values"):
        if not _is_list(spec.get(name)) or not len(spec[name]):
            raise InputError(
                f"{key}.{name} must be a list, as in {{ times = [0, 30], values = [1, 0.5] }}."
            )
    times = times_of(spec["times"], f"{key}.times", study)
    values = [checks.number(value, f"each of {key}.values") for value in spec["values"]]
    if len(values) != len(times):
        raise InputError(
            f"{key} has {len(times)} times and {len(values)} values. Give one value for each time."
        )
    return Course(times, np.array(values)[:, None], has_lines(spec, key))


def has_lines(spec: Mapping[str, Any], key: str) -> bool:
    return checks.choice(spec.get("between", "steps"), f"{key}.between", BETWEEN) == "lines"


def times_of(listed: Any, key: str, study: Setup) -> Floats:
    """Rising times or dates, as times."""
    listed = list(listed)
    times = np.array([_time(entry, key, study) for entry in listed], float)
    for k in np.flatnonzero(np.diff(times) <= 0)[:1]:
        raise InputError(
            f"{key} must rise, but {listed[k + 1]} comes after {listed[k]}. "
            "Put them in order, each once."
        )
    return times


def _time(entry: Any, key: str, study: Setup) -> float:
    if isinstance(entry, np.datetime64):
        entry = entry.astype("datetime64[s]").item()
    if (time := time_of(study, entry, key)) is None:
        raise InputError(f"{key} must hold times or dates, not {shown(entry)}.")
    if isinstance(entry, datetime.datetime):
        time += (3600 * entry.hour + 60 * entry.minute + entry.second) / 86400
    return time


def _is_list(value: Any) -> bool:
    return isinstance(value, _LISTS) or hasattr(value, "to_numpy")
