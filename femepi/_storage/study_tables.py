"""A study as the tables of its file, and back."""

from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path

from femepi._base import checks
from femepi._base.checks import Unchecked, split_key
from femepi._base.errors import InputError
from femepi._base.names import suggest
from femepi._geometry.meshes.terrain import Terrain
from femepi._model.model import Model
from femepi._model.parse import NAME
from femepi._simulation.declarations import (
    Constraint,
    Control,
    Objective,
    Output,
    Scenarios,
    Solver,
)
from femepi._simulation.setup import Setup

# As in a study file. What they hold is checked only when a study is built from them.
Tables = dict[str, Unchecked]

_TIME = {key: key for key in ("end", "step", "tolerance", "scheme", "start")} | {
    "unit": "time_unit"
}
_MODEL = ("compartments", "flows", "infected", "people", "movement", "controls")
# The key in the file, and the argument of Study that takes its value as it is.
_DIRECT = {
    **{key: key for key in ("title", "groups", "initial", "controls", "objective", "constraints")},
    **{key: key for key in ("borders", "travel", "commuting", "scenarios", "solver", "output")},
    "notes": "notes",
    "fit": "fitting",
}
_TABLES = ("model", "parameters", "diffusion", "drift", "domain", "regions", "time", *_DIRECT)


def from_tables(tables: Mapping[str, Unchecked], folder: Path, domain: Terrain | None) -> Setup:
    """The study that these tables describe, on a domain that is already built."""
    tables = checks.table(tables, "the study", _TABLES)
    study = Setup(
        _model(tables),
        **{_TIME[k]: v for k, v in checks.table(tables.get("time", {}), "time", _TIME).items()},
        **{argument: tables[key] for key, argument in _DIRECT.items() if key in tables},
        folder=folder,
    )
    if domain is None and "domain" not in tables and tables.get("regions"):
        raise InputError("regions need a domain. Add a [domain] table, or remove [regions].")
    return study.replace(domain=domain)


def to_tables(study: Setup) -> Tables:
    """Everything but the domain, with a built-in model written out."""
    model = study.model
    tables = {
        "model": {key: getattr(model, key) for key in _MODEL},
        "parameters": model.parameters,
        "diffusion": model.diffusion,
        "drift": model.drift,
        "time": {key: getattr(study, argument) for key, argument in _TIME.items()},
        **{key: getattr(study, argument) for key, argument in _DIRECT.items()},
    }
    return plain(tables)


def apply_settings(tables: Mapping[str, Unchecked], settings: Mapping[str, Unchecked]) -> Tables:
    """A copy of `tables` with each dotted key set. A number picks from a list, counting from 0."""
    tables = plain(tables)
    for key, value in checks.table(settings, "settings").items():
        parts, inner = split_key(key), tables
        for depth, part in enumerate(parts, 1):
            place: Unchecked = part
            if isinstance(inner, list):
                if not part.isdecimal() or int(part) >= len(inner):
                    raise InputError(
                        f"cannot set {key}: after {parts[depth - 2]}, give a position below "
                        f"{len(inner)}, counting from 0."
                    )
                place = int(part)
            if depth == len(parts):
                inner[place] = value
                break
            found = inner[place] if isinstance(inner, list) else inner.setdefault(part, {})
            if not isinstance(found, dict | list):
                by_region = depth == 2 and parts[0] in ("parameters", "diffusion", "initial")
                inner[place] = {"default": found} if by_region else {}
            inner = inner[place]
    return plain(tables)


def require_known_settings(
    study: Setup, before: Mapping[str, Unchecked], after: Mapping[str, Unchecked]
) -> None:
    """A parameter that nothing uses is a misspelling, if it is set or added to a built-in."""
    old = before.get("parameters", {})
    added = set(after.get("parameters", {})) - set(old if isinstance(old, Mapping) else ())
    if "use" in after["model"]:
        added |= set(after.get("parameters", {})) - _names_in(before)
        added -= Model.builtin(after["model"]["use"]).parameters.keys()
    for name in sorted(added and added - _names_in(to_tables(study))):
        others = study.model.parameters.keys() - {name}
        raise InputError(f"nothing uses parameters.{name}. {suggest(name, sorted(others))}")


def _names_in(tables: Mapping[str, Unchecked]) -> set[str]:
    used: set[str] = set()
    pending: list[object] = [table for key, table in tables.items() if key != "notes"]
    while pending:
        value = pending.pop()
        if isinstance(value, str):
            used.update(NAME.findall(value))
        elif isinstance(value, dict | list):
            pending += value.values() if isinstance(value, dict) else value
    return used


def _model(tables: Mapping[str, Unchecked]) -> Model:
    if "model" not in tables:
        raise InputError('the study has no [model] table. Add one, with flows or with use = "sir".')
    spec = checks.table(tables["model"], "model", ("use", *_MODEL))
    values = {key: tables.get(key, {}) for key in ("parameters", "diffusion", "drift")}
    if "use" not in spec:
        return Model(**{"flows": (), **spec}, **values)
    if "flows" in spec or "compartments" in spec:
        raise InputError("model.use cannot stand beside flows or compartments. Keep one of them.")
    return replace(Model.builtin(spec.pop("use"), **values), **spec)


def plain(value: Unchecked) -> Unchecked:
    """Dictionaries and lists throughout, without the entries that are None."""
    if isinstance(value, Control | Objective | Constraint | Scenarios | Solver | Output):
        value = {item.name: getattr(value, item.name) for item in fields(value)}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value
