"""A study as the tables of its file, and back."""

import csv
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from femepi._base import checks
from femepi._base.errors import InputError
from femepi._base.names import shown, suggest
from femepi._control.optimum import Solver
from femepi._control.spec import Constraint, Control, Objective
from femepi._geometry.domain import Domain
from femepi._model.model import Model
from femepi._model.parse import NAME
from femepi._results.simulation import Output
from femepi._study.study import Study

_TIME = {key: key for key in ("end", "step", "tolerance", "scheme", "start")} | {
    "unit": "time_unit"
}
_MODEL = ("compartments", "flows", "infected", "people", "movement", "controls")
# The key in the file, and the argument of Study that takes its value as it is.
_DIRECT = {
    **{key: key for key in ("title", "initial", "controls", "objective", "constraints")},
    **{key: key for key in ("travel", "solver", "output")},
    "fit": "fitting",
}
_TABLES = ("model", "parameters", "diffusion", "domain", "regions", "time", *_DIRECT)


def from_tables(tables: Mapping[str, Any], folder: Path, domain: Domain | None = None) -> Study:
    """The study that these tables describe, on `domain` if it is already built."""
    tables = checks.table(tables, "the study", _TABLES)
    study = Study(
        _model(tables),
        **{_TIME[k]: v for k, v in checks.table(tables.get("time", {}), "time", _TIME).items()},
        **{argument: tables[key] for key, argument in _DIRECT.items() if key in tables},
        folder=folder,
    )
    if domain is None and "domain" in tables:
        from femepi._geometry.spec import domain_from_tables

        regions = checks.table(tables.get("regions", {}), "regions")
        domain = domain_from_tables(tables["domain"], regions, folder)
        # With these, a later setting can build the domain again.
        vars(domain)["_tables"] = {"domain": tables["domain"], "regions": regions}
    elif domain is None and tables.get("regions"):
        raise InputError("regions need a domain. Add a [domain] table, or remove [regions].")
    return study.replace(domain=domain)


def to_tables(study: Study) -> dict[str, Any]:
    """Everything but the domain, with a built-in model written out."""
    model = study.model
    tables = {
        "model": {key: getattr(model, key) for key in _MODEL},
        "parameters": model.parameters,
        "diffusion": model.diffusion,
        "time": {key: getattr(study, argument) for key, argument in _TIME.items()},
        **{key: getattr(study, argument) for key, argument in _DIRECT.items()},
    }
    return _plain(tables)


def changed(study: Study, settings: Mapping[str, Any]) -> Study:
    source = vars(study.domain).get("_tables", {}) if study.domain else {}
    before = {**to_tables(study), **_plain(source)}
    tables = apply_settings(before, settings)
    domain = study.domain
    moved = {key for key in settings if split_key(key)[0] in ("domain", "regions")}
    if moved and (source or domain is None):
        domain = None
    elif moved and domain is not None:
        size: Any = settings.get("domain.size")
        if moved != {"domain.size"} or (domain := domain.remeshed(size)) is None:
            raise InputError(
                f"cannot set {', '.join(sorted(moved))} on a domain that was not built from a "
                "study file. Build another Domain, and pass it to Study.replace."
            )
    result = from_tables(tables, study.folder, domain)
    require_known_settings(result, before, tables)
    return result


def split_key(key: str) -> list[str]:
    """The parts of a dotted key. As in TOML, quotes protect a part that holds a dot."""
    parts = [part.strip() for part in next(csv.reader([key], delimiter="."), [])]
    if not parts or not all(parts) or len(parts) > 8:
        raise InputError(f"{shown(key)} is not a key. Write it as in domain.size.")
    return parts


def apply_settings(tables: Mapping[str, Any], settings: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `tables` with each dotted key set. A number picks from a list, counting from 0."""
    tables = _plain(tables)
    for key, value in checks.table(settings, "settings").items():
        parts, inner = split_key(key), tables
        for depth, part in enumerate(parts, 1):
            place: Any = part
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
    return _plain(tables)


def require_known_settings(
    study: Study, before: Mapping[str, Any], after: Mapping[str, Any]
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


def _names_in(tables: Mapping[str, Any]) -> set[str]:
    used: set[str] = set()
    pending: list[Any] = [dict(tables)]
    while pending:
        value = pending.pop()
        if isinstance(value, str):
            used.update(NAME.findall(value))
        elif isinstance(value, dict | list):
            pending += value.values() if isinstance(value, dict) else value
    return used


def _model(tables: Mapping[str, Any]) -> Model:
    if "model" not in tables:
        raise InputError('the study has no [model] table. Add one, with flows or with use = "sir".')
    spec = checks.table(tables["model"], "model", ("use", *_MODEL))
    values = {key: tables.get(key, {}) for key in ("parameters", "diffusion")}
    if "use" not in spec:
        return Model(**{"flows": (), **spec}, **values)
    if "flows" in spec or "compartments" in spec:
        raise InputError("model.use cannot stand beside flows or compartments. Keep one of them.")
    return replace(Model.builtin(spec.pop("use"), **values), **spec)


def _plain(value: Any) -> Any:
    """Dictionaries and lists throughout, without the entries that are None."""
    if isinstance(value, Control | Objective | Constraint | Solver | Output):
        value = {item.name: getattr(value, item.name) for item in fields(value)}
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value
