"""A checked study: a model on a domain, its initial data, and the question to answer."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Self

from femepi._base import checks
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError
from femepi._base.names import shown
from femepi._fem.schemes import SCHEMES
from femepi._geometry.meshes.terrain import Terrain
from femepi._model.flows import check_name
from femepi._model.groups import Groups
from femepi._model.model import Model
from femepi._simulation.declarations import (
    Constraint,
    Control,
    Objective,
    Output,
    Scenarios,
    Solver,
)


@dataclass(frozen=True, eq=False, repr=False)
class Setup:
    """What a study says, checked. `Study` describes the fields."""

    model: Model
    domain: Terrain | None = None
    _: KW_ONLY
    groups: Mapping[str, Unchecked] | None = None
    initial: Mapping[str, Unchecked] = field(default_factory=dict)
    end: Unchecked = None
    step: float | None = None
    tolerance: float | None = None
    scheme: str = "imex2"
    start: Unchecked = None
    time_unit: str | None = None
    controls: Mapping[str, Control] = field(default_factory=dict)
    objective: Objective = field(default_factory=Objective)
    constraints: Sequence[Constraint] = ()
    borders: Sequence[Mapping[str, Unchecked]] = ()
    travel: Mapping[str, Unchecked] | None = None
    commuting: Mapping[str, Unchecked] | None = None
    fitting: Mapping[str, Unchecked] | None = None
    scenarios: Scenarios | None = None
    solver: Solver = field(default_factory=Solver)
    output: Output = field(default_factory=Output)
    title: str = ""
    notes: str | Sequence[str] | None = None
    folder: Path = field(default_factory=Path.cwd)

    def __post_init__(self) -> None:
        def put(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        if not isinstance(self.model, Model):
            raise InputError(f"model must be a femepi.Model, not {shown(self.model)}.")
        put("folder", Path(self.folder).absolute())
        groups = Groups.of(self.groups)
        put("initial", checks.table(self.initial, "initial", self.model.compartments))
        put("end", _checked_end(self.end))
        put("start", _checked_date(self.start, "time.start"))
        for key in ("step", "tolerance"):
            if getattr(self, key) is not None:
                checks.positive(getattr(self, key), f"time.{key}")
        checks.choice(self.scheme, "time.scheme", SCHEMES)
        checks.text(self.title, "title")
        if self.notes is not None:
            put("notes", checks.texts(self.notes, "notes"))
        if self.time_unit is not None:
            checks.text(self.time_unit, "time.unit")
        for key, kind in (("objective", Objective), ("solver", Solver), ("output", Output)):
            put(key, checks.built(kind, getattr(self, key), key))
        controls = checks.table(self.controls, "controls")
        put("controls", {n: checks.built(Control, c, f"controls.{n}") for n, c in controls.items()})
        for name in self.controls:
            if check_name(name, "control") in (*self.model.compartments, *self.model.parameters):
                raise InputError(
                    f"controls.{name} is already a compartment or a parameter. Remove one of them."
                )
            _check_by(self.controls[name], f"controls.{name}", groups)
        if not isinstance(self.constraints, list | tuple):
            raise InputError(
                "constraints must be a list. In a file, head each with [[constraints]]."
            )
        numbered = enumerate(self.constraints, 1)
        put(
            "constraints",
            tuple(checks.built(Constraint, c, f"constraint {k}") for k, c in numbered),
        )
        if self.scenarios is not None:
            put("scenarios", checks.built(Scenarios, self.scenarios, "scenarios"))
        bounds = [b for c in self.constraints for b in (c.min, c.max) if b is not None]
        if has_free_end(self) and (self.scenarios or not all(map(checks.is_number, bounds))):
            raise InputError(
                "a free end cannot go with scenarios, or with a bound that varies in time. Fix "
                "time.end."
            )
        put("borders", _checked_borders(self.borders, self.model.compartments))

    @cached_property
    def _read(self) -> dict[str, Unchecked]:
        """What its sources of data held, by key. A result's copy of the study shares it."""
        return {}

    def replace(self, **changes: Unchecked) -> Self:
        """A copy with other values for some of the arguments."""
        return replace(self, **changes)


def data_read(study: Setup) -> dict[str, Unchecked]:
    return study._read


def has_free_end(study: Setup) -> bool:
    return isinstance(study.end, Mapping)


def earliest_end(study: Setup) -> float:
    return study.end["min"] if has_free_end(study) else latest_end(study)


def latest_end(study: Setup) -> float:
    if study.end is None:
        raise InputError("the study has no end time. Give time.end, as in end = 100.")
    return study.end["max"] if has_free_end(study) else study.end


def timed(study: Setup, name: str) -> Control:
    """The control with its start and stop as times."""
    control, key = study.controls[name], f"controls.{name}"
    start, stop = (time_of(study, getattr(control, k), f"{key}.{k}") for k in ("start", "stop"))
    if stop is not None and stop <= (start or 0):
        raise InputError(f"{key}.stop must come after its start.")
    if has_free_end(study) and control.fixed is None and (start or stop or control.period):
        raise InputError(f"{key} cannot have a period, start or stop with a free end. Fix the end.")
    return replace(control, start=start, stop=stop)


def time_of(study: Setup, value: Unchecked, key: str) -> float | None:
    """A time, or a date as days from `start`."""
    if value is None or checks.is_number(value):
        return value and checks.number(value, key)
    date = _checked_date(value, key)
    if study.start is None:
        raise InputError(f"{key} is a date, so time.start must give the date of time 0.")
    return float((date - study.start).days)


def _check_by(control: Control, key: str, groups: Groups) -> None:
    groups.mask(control.groups, f"{key}.groups")
    if control.by is not None and not (groups and control.by == groups.key):
        remedy = f'Write by = "{groups.key}"' if groups else "Add [groups] with that key"
        raise InputError(
            f"{key}.by is {shown(control.by)}, which is not the key of the study's groups. "
            f'{remedy}; for a value in each region, write varies = "region".'
        )


def _checked_end(end: Unchecked) -> float | dict[str, float] | None:
    if not isinstance(end, Mapping):
        return end if end is None else checks.positive(end, "time.end")
    bounds = checks.table(end, "time.end", ("min", "max"))
    low, high = (checks.positive(bounds.get(key), f"time.end.{key}") for key in ("min", "max"))
    if high < low:
        raise InputError(f"time.end.max ({high:g}) is below time.end.min ({low:g}). Swap them.")
    return {"min": low, "max": high} if low < high else high


def _checked_borders(
    borders: Unchecked, compartments: Sequence[str]
) -> tuple[dict[str, Unchecked], ...]:
    if not isinstance(borders, list | tuple):
        raise InputError("borders must be a list. In a file, head each with [[borders]].")
    checked = []
    for k, given in enumerate(borders, 1):
        border = checks.table(given, f"border {k}", ("where", "value", "outflow"))
        for key in border.keys() - {"where"}:
            border[key] = checks.table(border[key], f"border {k}: {key}", compartments)
        if not (border.get("value") or border.get("outflow")):
            raise InputError(
                f"border {k} says nothing. Give it a value or an outflow, as in "
                f"value = {{ {compartments[0]} = 0 }}."
            )
        for name in border.get("value", {}).keys() & border.get("outflow", {}).keys():
            raise InputError(f"border {k} gives {name} both a value and an outflow. Keep one.")
        checked.append(border)
    return tuple(checked)


def _checked_date(value: Unchecked, key: str) -> datetime.date | None:
    if isinstance(value, datetime.datetime):
        return value.date()
    if value is None or isinstance(value, datetime.date):
        return value
    try:
        return datetime.date.fromisoformat(value)
    except (TypeError, ValueError):
        raise InputError(f"{key}: {shown(value)} is not a date. Write it as 2021-01-31.") from None
