"""What a fit estimates: where each unknown stands in a study, and how to put values there."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from femepi._base import checks
from femepi._base.errors import InputError, located, warn
from femepi._base.names import fold, shown, suggest
from femepi._fitting.numerics.marquardt import Box
from femepi._geometry.people.counts import is_count
from femepi._model.parse import parse
from femepi._simulation.inputs.sources import is_data
from femepi._simulation.problem import problem_of
from femepi._simulation.setup import Setup

MOST_UNKNOWNS = 500
_TABLES = ("parameters", "diffusion", "initial")
_OPTIONS = ("min", "max", "start", "by")
Address = tuple[str, ...]  # the parts of a study file's dotted key


@dataclass(frozen=True)
class Unknown:
    name: str  # as the user wrote it
    address: Address
    lower: float
    upper: float
    start: float


def name_of(address: Address) -> str:
    return ".".join(address[1:] if address[0] == "parameters" else address)


def read_unknowns(table: Mapping[str, Any], study: Setup) -> list[Unknown]:
    found: dict[Address, Unknown] = {}
    for parts, options in _entries(table, ()):
        key = "fit.estimate." + ".".join(parts)
        lower, upper = (_bound(options.get(end), key) for end in ("min", "max"))
        if not lower < upper:
            raise InputError(f"{key}: the lower bound must be below the upper, as in [0, 2].")
        with located(key):
            for address in _addresses(parts, options, study):
                if address[0] != "parameters" and lower < 0:
                    raise InputError("this cannot be negative. Raise its lower bound to 0.")
                if any(address[: len(o)] == o[: len(address)] for o in found):
                    raise InputError(f"{name_of(address)} is estimated twice. Keep one entry.")
                given = options.get("start")
                start = _current(study, address) if given is None else checks.number(given, "start")
                if not lower <= start <= upper:
                    moved = min(max(start, lower), upper)
                    warn(
                        f"{name_of(address)} = {start:g} is out of bounds, and starts at {moved:g}."
                    )
                    start = moved
                name = ".".join(parts + address[-1:] * ("by" in options))
                found[address] = Unknown(name, address, lower, upper, start)
        if len(found) > MOST_UNKNOWNS:
            raise InputError(f"a fit may have {MOST_UNKNOWNS} unknowns. Estimate fewer.")
    return list(found.values())


def box_of(unknowns: Sequence[Unknown]) -> Box:
    lower, upper, start = np.array([(u.lower, u.upper, u.start) for u in unknowns]).T
    return Box(lower, upper, np.where(start == 0, 1, np.abs(start)))


def with_values(study: Setup, values: Mapping[Address, Any]) -> Setup:
    tables = _tables(study)
    for address, value in values.items():
        tables = _put(tables, address, value)
    return _rebuilt(study, tables)


def parameterised(study: Setup, unknowns: Sequence[Unknown]) -> tuple[Setup, list[str]]:
    """The same study with each unknown as a plain parameter, and those parameters' names."""
    tables = _tables(study)
    taken = {*tables["parameters"], *study.model.compartments, *study.controls}
    spare = (fresh for fresh in map("unknown_{}".format, count(1)) if fresh not in taken)
    names = []
    crowds: dict[Address, list[tuple[Unknown, str]]] = {}
    for unknown in unknowns:
        address = unknown.address
        plain = address[0] == "parameters" and len(address) == 2
        names.append(name := address[1] if plain else next(spare))
        tables["parameters"][name] = unknown.start
        if address[2:3] == ("people",):
            crowds.setdefault(address[:2], []).append((unknown, name))
        elif not plain:
            tables = _put(tables, address, name)
    # A count of people is spread once, and then scaled.
    for (table, key), members in crowds.items():
        spec, terms = tables[table][key], []
        for unknown, name in members:
            size, regions = unknown.start or 1.0, unknown.address[3:]
            people = {regions[0]: size} if regions else size
            tables["parameters"][shape := next(spare)] = {**spec, "people": people}
            terms.append(f"{name}/{size!r}*{shape}")
        if regions:
            for unknown, _ in members:
                spec = _put(spec, unknown.address[2:], 0, depth=2)
            tables["parameters"][rest := next(spare)] = spec
            terms.append(rest)
        tables[table][key] = " + ".join(terms)
    return _rebuilt(study, tables), names


def place_in(study: Setup, address: Address, *, spatial: bool) -> Address | None:
    """Where an estimate from a fit, on a mesh if `spatial`, belongs in another study."""
    table, name, *rest = address
    if name not in (study.model.parameters if table == "parameters" else study.model.compartments):
        return None
    held = _tables(study)[table].get(name)
    counted = isinstance(held, Mapping) and "people" in held
    regions = [part for part in rest if part not in ("people", "default")]
    known = set(map(fold, study.domain.regions if study.domain else ()))
    if not known.issuperset(map(fold, regions)):
        return None
    if "people" in rest or (table == "initial" and not spatial):
        if counted and isinstance(held["people"], Mapping) == bool(regions):  # type: ignore[index]
            return (table, name, "people", *regions)
        return (table, name) if study.domain is None else None
    if (table == "initial" and study.domain is None) or (rest and is_count(held or {})):
        return None
    return address if isinstance(held, Mapping) or regions else (table, name)


def _tables(study: Setup) -> dict[str, Any]:
    held = (study.model.parameters, study.model.diffusion, study.initial)
    return {name: dict(table) for name, table in zip(_TABLES, held, strict=True)}


def _rebuilt(study: Setup, tables: Mapping[str, Any]) -> Setup:
    model = replace(study.model, parameters=tables["parameters"], diffusion=tables["diffusion"])
    return study.replace(model=model, initial=tables["initial"])


def _spelled(table: Mapping[str, Any], part: str, depth: int) -> str:
    """A region as this table spells it. Names of parameters and compartments are exact."""
    if depth < 2 or part in table:
        return part
    return next((key for key in table if fold(key) == fold(part)), part)


def _put(held: Any, address: Address, value: Any, depth: int = 0) -> Any:
    if not address:
        return value
    table = dict(held) if isinstance(held, Mapping) else {"default": held}
    key = _spelled(table, address[0], depth)
    return {**table, key: _put(table.get(key, 0), address[1:], value, depth + 1)}


def _entries(table: Mapping[str, Any], above: Address) -> Iterator[tuple[Address, dict[str, Any]]]:
    for key, value in checks.table(table, "fit.estimate").items():
        parts = (*above, *key.split("."))
        label = "fit.estimate." + ".".join(parts)
        if isinstance(value, list | tuple | np.ndarray) and len(value) == 2:
            yield parts, {"min": value[0], "max": value[1]}
        elif not isinstance(value, Mapping) or not value or len(parts) > 8:
            raise InputError(f"{label} must be two bounds, as in [0, 2], not {shown(value)}.")
        elif any(isinstance(item, Mapping | list | tuple) for item in value.values()):
            yield from _entries(value, parts)
        else:
            yield parts, checks.table(value, label, _OPTIONS)


def _bound(value: Any, key: str) -> float:
    if isinstance(value, float) and math.isinf(value):
        return value
    return checks.number(value, f"each bound (min and max) of {key}")


def _addresses(parts: Address, options: Mapping[str, Any], study: Setup) -> list[Address]:
    model, domain = study.model, study.domain
    if parts[0] not in _TABLES or len(parts) == 1:
        parts = ("initial" if parts[0] in model.compartments else "parameters", *parts)
    table, name, *rest = parts
    known = model.parameters if table == "parameters" else model.compartments
    if name not in known:
        kind = "parameter" if table == "parameters" else "compartment"
        raise InputError(f"there is no {kind} {shown(name)}. {suggest(name, known)}")
    held = _tables(study)[table].get(name, 0)
    stem: Address = (table, name)
    if isinstance(held, Mapping) and "people" in held:
        stem, held, rest = (table, name, "people"), held["people"], rest[rest[:1] == ["people"] :]
        if (rest or "by" in options) and not isinstance(held, Mapping):
            raise InputError(f"{name} is one count of people. Give it as people by region.")
    elif is_data(held, study) and not is_count(held):
        raise InputError(
            f"{name} comes from data. Write it as a parameter times those data, and estimate that "
            "parameter."
        )
    elif is_data(held, study) or not (checks.is_number(held) or isinstance(held, str | Mapping)):
        raise InputError(
            f"{name} is not a number. Write it as a parameter times a map, and estimate that "
            "parameter."
        )
    if domain is None and (rest or "by" in options or table == "diffusion"):
        raise InputError("a well-mixed study has no regions and no diffusion. Add a domain.")
    if domain is not None and "by" in options:
        checks.choice(options["by"], "by", ["region"])
        if rest or not domain.regions:
            raise InputError("by needs a domain with regions, and a name without one. Remove it.")
        return [(*stem, region) for region in domain.districts or domain.regions]
    if domain is not None and rest:
        region = ".".join(rest)
        return [(*stem, region if region == "default" else domain.region(region))]
    if isinstance(held, Mapping):
        raise InputError(
            f'{name} is a table by region. Add by = "region" beside min and max, or name one '
            f"entry, as in {name_of(stem)}.{next(iter(held), 'default')}."
        )
    return [stem]


def holds(study: Setup, address: Address, value: float) -> bool:
    return checks.is_number(held := _held(study, address)) and held == value


def _held(study: Setup, address: Address) -> Any:
    value: Any = _tables(study)
    for depth, part in enumerate(address):
        if isinstance(value, Mapping):
            value = value.get(
                _spelled(value, part, depth), value.get("default", 0) if depth > 1 else 0
            )
    return value


def _current(study: Setup, address: Address) -> float:
    """The value that the study has there, which must be one number."""
    value = _held(study, address)
    if checks.is_number(value):
        return float(value)
    problem, expression = problem_of(study), parse(value, name_of(address))
    scope = problem.start if address[0] == "initial" else problem.scope
    varying = {"t", *problem.compartments, *problem.controls} if scope is problem.scope else set()
    if scope.reach([expression]) & varying or np.ptp(found := scope.evaluate(expression)):
        raise InputError(
            f"it is {shown(value)}, which varies. Estimate the parameters in it, or give a start "
            "beside min and max to replace it by one number."
        )
    return float(np.max(found))
