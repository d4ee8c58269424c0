"""Numbers by time, region and group: what every table of values comes to, and is stored as."""

import datetime
from collections.abc import Mapping, Sized
from dataclasses import dataclass

import numpy as np

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError
from femepi._base.names import shown
from femepi._model.courses import Course
from femepi._simulation.setup import Setup, time_of

AXES = ("times", "regions", "groups")
_LISTS = (list, tuple, np.ndarray, range)


@dataclass(frozen=True, eq=False)
class Listing:
    """An axis that is empty has one entry in `values`, which holds all along it.

    `default` holds outside the regions.
    """

    values: Floats  # (times, regions, groups)
    times: Floats
    regions: tuple[str, ...] = ()
    groups: tuple[str, ...] = ()
    lines: bool = False
    default: float | None = None

    @classmethod
    def of(cls, spec: Mapping[str, Unchecked], key: str, study: Setup) -> "Listing":
        """From `{ times = [...], values = [...] }` and its like."""
        spec = checks.table(spec, key, (*AXES, "values", "between", "default"))
        axes = [name for name in AXES if name in spec] or ["times"]
        for name in (*axes, "values"):
            if not _is_list(spec.get(name)) or not len(spec[name]):
                raise InputError(
                    f"{key}.{name} must be a list, as in {{ times = [0, 30], values = [1, 0.5] }}."
                )
        values = _numbers(spec["values"], f"{key}.values", len(axes))
        if values.shape != tuple(len(spec[name]) for name in axes):
            wanted = " by ".join(f"{len(spec[name])} {name}" for name in axes)
            raise InputError(
                f"{key} has {wanted} and {' by '.join(map(str, values.shape))} values. "
                "Give one value for each."
            )
        regions, groups = (checks.texts(spec.get(name, ()), f"{key}.{name}") for name in AXES[1:])
        return cls(
            values.reshape([len(spec[name]) if name in spec else 1 for name in AXES]),
            _times(list(spec.get("times", ())), f"{key}.times", study),
            regions,
            groups,
            has_lines(spec, f"{key}.between"),
            checks.number(spec["default"], f"{key}.default") if "default" in spec else None,
        )

    def spec(self) -> dict[str, object]:
        """What `of` reads."""
        axes: list[Sized] = [self.times, list(self.regions), list(self.groups)]
        spec: dict[str, object] = {n: axis for n, axis in zip(AXES, axes, strict=True) if len(axis)}
        spec["values"] = self.values.reshape([len(axis) for axis in axes if len(axis)])
        spec |= {"between": "lines"} if self.lines else {}
        return spec | ({} if self.default is None else {"default": self.default})

    def course(self) -> Course:
        """With a column for each region and, within it, each group."""
        times = self.times if len(self.times) else np.zeros(1)
        return Course(times, self.values.reshape(len(times), -1), self.lines)


def is_listed(value: object) -> bool:
    """Whether a table lists values. A region may be called `times`, but its entry is no list."""
    return isinstance(value, Mapping) and any(
        _is_list(value.get(key)) for key in ("times", "values")
    )


def has_lines(spec: Mapping[str, Unchecked], key: str) -> bool:
    return checks.choice(spec.get("between", "steps"), key, ("steps", "lines")) == "lines"


def _numbers(listed: Unchecked, key: str, depth: int) -> Floats:
    if isinstance(listed, np.ndarray) and listed.dtype.kind == "f" and np.isfinite(listed).all():
        return listed.astype(float)
    if depth == 1:
        return np.array([checks.number(value, f"each of {key}") for value in listed])
    rows = [_numbers(row, key, depth - 1) for row in listed if _is_list(row)]
    if len(rows) < len(listed) or len({row.shape for row in rows}) != 1:
        raise InputError(f"{key} must hold lists of equal length, by time, region and group.")
    return np.array(rows)


def _times(listed: list[Unchecked], key: str, study: Setup) -> Floats:
    times = np.array([_time(entry, key, study) for entry in listed], float)
    for k in np.flatnonzero(np.diff(times) <= 0)[:1]:
        raise InputError(
            f"{key} must rise, but {listed[k + 1]} comes after {listed[k]}. "
            "Put them in order, each once."
        )
    return times


def _time(entry: Unchecked, key: str, study: Setup) -> float:
    if isinstance(entry, np.datetime64):
        entry = entry.astype("datetime64[s]").item()
    if entry != entry or (time := time_of(study, entry, key)) is None:
        raise InputError(f"{key} must hold times or dates, not {shown(entry)}.")
    if isinstance(entry, datetime.datetime):
        time += (3600 * entry.hour + 60 * entry.minute + entry.second) / 86400
    return time


def _is_list(value: object) -> bool:
    return isinstance(value, _LISTS) or hasattr(value, "to_numpy")
