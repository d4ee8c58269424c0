"""What a fit estimates: where each unknown stands in a study, and how to put values there."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, count, pairwise

import numpy as np
import sympy

from femepi._base import checks
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located, warn
from femepi._base.names import fold, shown, suggest
from femepi._fitting.blocks import MOST_UNKNOWNS, PRIORS, Address, Block, Cell, listing, too_many
from femepi._fitting.numerics.marquardt import Box
from femepi._geometry.people.counts import is_count
from femepi._model.groups import Groups
from femepi._model.parse import parse
from femepi._simulation.controls import zones_in
from femepi._simulation.inputs.listing import is_listed
from femepi._simulation.inputs.sources import is_data
from femepi._simulation.problem import problem_of
from femepi._simulation.setup import Setup

_TABLES = ("parameters", "diffusion", "initial")
_OPTIONS = ("min", "max", "start", "by", *PRIORS)


@dataclass(frozen=True)
class Unknown:
    name: str  # as the user wrote it
    address: Address
    lower: float
    upper: float
    start: float
    block: Block


def name_of(address: Address) -> str:
    return ".".join(address[1:] if address[0] == "parameters" else address)


def read_unknowns(table: Mapping[str, Unchecked], study: Setup, end: float = 0.0) -> list[Unknown]:
    """With a value for each period that begins before `end`."""
    found: list[Unknown] = []
    for parts, options in _entries(table, ()):
        key = "fit.estimate." + ".".join(parts)
        lower, upper = (_bound(options.get(side), key) for side in ("min", "max"))
        if not lower < upper:
            raise InputError(f"{key}: the lower bound must be below the upper, as in [0, 2].")
        with located(key):
            block = Block.of(".".join(parts), options, study, end)
            names, addresses, starts = _members(parts, options, block, study)
            if addresses[0][0] != "parameters" and lower < 0:
                raise InputError("this cannot be negative. Raise its lower bound to 0.")
            taken = {one.address[:2] if one.block.listed else one.address for one in found}
            for address in [addresses[0][:2]] if block.listed else addresses:
                if any(address[: len(o)] == o[: len(address)] for o in taken):
                    raise InputError(f"{name_of(address)} is estimated twice. Keep one entry.")
            inside = np.clip(starts, lower, upper)
            if len(out := np.flatnonzero(inside != starts)):
                name = names[out[0]] if block.listed else name_of(addresses[out[0]])
                warn(
                    f"{name} = {starts[out[0]]:g} is out of bounds, and starts at "
                    f"{inside[out[0]]:g}." + f" So do {len(out) - 1:,} more." * (len(out) > 1)
                )
            if (block.smooth or block.pooled) and (lower < 0 or inside.min() <= 0):
                raise InputError(
                    "smooth and pooled act on its logarithm. Give a min of 0 or more, and a start "
                    "above 0."
                )
        found += [
            Unknown(name, address, lower, upper, start, block)
            for name, address, start in zip(names, addresses, inside.tolist(), strict=True)
        ]
        if len(found) > MOST_UNKNOWNS:
            raise too_many()
    return found


def blocks_of(unknowns: Sequence[Unknown]) -> list[tuple[Block, slice]]:
    """Each entry of `fit.estimate`, with the place of its unknowns."""
    sizes = Counter(unknown.block for unknown in unknowns)
    ends = pairwise(accumulate(sizes.values(), initial=0))
    return [(block, slice(*own)) for block, own in zip(sizes, ends, strict=True)]


def box_of(unknowns: Sequence[Unknown]) -> Box:
    lower, upper, start = np.array([(u.lower, u.upper, u.start) for u in unknowns]).T
    return Box(lower, upper, np.where(start == 0, 1, np.abs(start)))


def with_values(study: Setup, values: Mapping[Address, float]) -> Setup:
    tables = tables_of(study)
    listings: dict[Address, dict[Cell, float]] = {}
    for address, value in values.items():
        if cell := Cell.of(address):
            listings.setdefault(address[:2], {})[cell] = value
        else:
            tables = _put(tables, address, value)
    for (table, name), cells in listings.items():
        tables[table][name] = listing(cells, study, tables[table].get(name, 0))
    return with_tables(study, tables)


def parameterised(study: Setup, unknowns: Sequence[Unknown]) -> tuple[Setup, list[str]]:
    """The same study with each unknown as a plain parameter, and those parameters' names."""
    tables = tables_of(study)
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
    return with_tables(study, tables), names


def place_in(study: Setup, address: Address, *, spatial: bool) -> Address | None:
    """Where an estimate from a fit, on a mesh if `spatial`, belongs in another study."""
    table, name, *rest = address
    if name not in (study.model.parameters if table == "parameters" else study.model.compartments):
        return None
    known = set(map(fold, study.domain.regions if study.domain else ()))
    if cell := Cell.of(address):
        grouped = not cell.group or cell.group in Groups.of(study.groups).labels
        alike = table == "parameters" or spatial == (study.domain is not None)
        return address if grouped and alike and fold(cell.region) in {*known, ""} else None
    held = tables_of(study)[table].get(name)
    counted = isinstance(held, Mapping) and "people" in held
    regions = [part for part in rest if part not in ("people", "default")]
    if not known.issuperset(map(fold, regions)):
        return None
    if "people" in rest or (table == "initial" and not spatial):
        if counted and isinstance(held["people"], Mapping) == bool(regions):  # type: ignore[index]
            return (table, name, "people", *regions)
        return (table, name) if study.domain is None else None
    if (table == "initial" and study.domain is None) or (rest and is_count(held or {})):
        return None
    return address if isinstance(held, Mapping) or regions else (table, name)


def tables_of(study: Setup) -> dict[str, Unchecked]:
    held = (study.model.parameters, study.model.diffusion, study.initial)
    return {name: dict(table) for name, table in zip(_TABLES, held, strict=True)}


def with_tables(study: Setup, tables: Mapping[str, Unchecked]) -> Setup:
    model = replace(study.model, parameters=tables["parameters"], diffusion=tables["diffusion"])
    return study.replace(model=model, initial=tables["initial"])


def _spelled(table: Mapping[str, object], part: str, depth: int) -> str:
    """A region as this table spells it. Names of parameters and compartments are exact."""
    if depth < 2 or part in table:
        return part
    return next((key for key in table if fold(key) == fold(part)), part)


def _put(held: Unchecked, address: Address, value: object, depth: int = 0) -> Unchecked:
    if not address:
        return value
    table = dict(held) if isinstance(held, Mapping) else {"default": held}
    key = _spelled(table, address[0], depth)
    return {**table, key: _put(table.get(key, 0), address[1:], value, depth + 1)}


def _entries(
    table: Mapping[str, Unchecked], above: Address
) -> Iterator[tuple[Address, dict[str, Unchecked]]]:
    for key, value in checks.table(table, "fit.estimate").items():
        parts = (*above, *key.split("."))
        label = "fit.estimate." + ".".join(parts)
        if isinstance(value, list | tuple | np.ndarray) and len(value) == 2:
            yield parts, {"min": value[0], "max": value[1]}
        elif not isinstance(value, Mapping) or not value or len(parts) > 8:
            raise InputError(f"{label} must be two bounds, as in [0, 2], not {shown(value)}.")
        elif any(_is_entry(name, item) for name, item in value.items()):
            yield from _entries(value, parts)
        else:
            yield parts, checks.table(value, label, _OPTIONS)


def _is_entry(name: object, value: object) -> bool:
    """Whether this is an entry of its own, and no option. A region may be called `prior`."""
    if isinstance(value, Mapping):
        return name != "prior" or "min" in value
    words = (
        name == "by" and isinstance(value, list | tuple) and not any(map(checks.is_number, value))
    )
    return isinstance(value, list | tuple) and not words and name != "prior"


def _bound(value: Unchecked, key: str) -> float:
    if isinstance(value, float) and math.isinf(value):
        return value
    return checks.number(value, f"each bound (min and max) of {key}")


def _members(
    parts: Address, options: Mapping[str, Unchecked], block: Block, study: Setup
) -> tuple[list[str], list[Address], list[float]]:
    """The name, address and start of each unknown of an entry."""
    model = study.model
    if parts[0] not in _TABLES or len(parts) == 1:
        parts = ("initial" if parts[0] in model.compartments else "parameters", *parts)
    table, name, *rest = parts
    known = model.parameters if table == "parameters" else model.compartments
    if name not in known:
        kind = "parameter" if table == "parameters" else "compartment"
        raise InputError(f"there is no {kind} {shown(name)}. {suggest(name, known)}")
    given = checks.number(options["start"], "start") if "start" in options else None
    if not block.listed:
        addresses = _addresses(parts, block, study)
        names = [".".join((block.name, *at[-1:] * bool(block.regions))) for at in addresses]
        return names, addresses, [_current(study, a) if given is None else given for a in addresses]
    held = tables_of(study)[table].get(name, 0)
    if rest:
        raise InputError(f"periods and groups are for the whole of {name}. Name it alone.")
    if table == "initial" and block.times:
        raise InputError("an initial value has no periods. Remove period.")
    if table == "diffusion" and study.domain is None:
        raise InputError("a well-mixed study has no regions and no diffusion. Add a domain.")
    if study.domain and isinstance(held, Mapping) and ("people" in held or table == "initial"):
        raise InputError(
            f"{name} is a map. Write it as a parameter times that map, and estimate the parameter."
        )
    cells = block.cells((table, name), study.start)
    starts = _means(study, (table, name), block) if given is None else [given] * len(cells)
    return list(map(block.label, cells)), list(map(tuple, cells)), starts


def _means(study: Setup, stem: Address, block: Block) -> list[float]:
    """The mean of what the study has now, for each period, region and group."""
    problem, (table, name) = problem_of(study), stem
    scope = problem.start if table == "initial" else problem.scope
    expression = sympy.Symbol(name)
    if table == "diffusion":
        expression = problem.values.field(study.model.diffusion.get(name, 0), name_of(stem))
    if table != "initial" and scope.reach([expression]) & {
        *problem.compartments,
        *problem.controls,
    }:
        raise InputError(
            "it follows a compartment or a control. Estimate the parameters in it, or give a start "
            "beside min and max to replace it."
        )
    space, found = problem.space, []
    places = [zones_in(space, [r] if r else []) for r in block.regions or [""]]
    weights = np.array([own[space.sites.zone] * space.sites.weight for own in places])
    for time in block.times or [0.0]:
        values = scope.evaluate(expression, {"t": time + 1e-9 * bool(time)})
        values = np.broadcast_to(values, (problem.groups.count, len(space.sites.zone)))
        means = weights @ values.T / weights.sum(axis=1, keepdims=True)
        found.append(means if block.groups else means.mean(axis=1))
    return [float(f"{value:.12g}") for value in np.ravel(found)]


def _addresses(parts: Address, block: Block, study: Setup) -> list[Address]:
    (table, name, *rest), domain, by = parts, study.domain, bool(block.regions)
    held = tables_of(study)[table].get(name, 0)
    stem: Address = (table, name)
    if isinstance(held, Mapping) and "people" in held:
        stem, held, rest = (table, name, "people"), held["people"], rest[rest[:1] == ["people"] :]
        if (rest or by) and not isinstance(held, Mapping):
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
    if domain is None and (rest or table == "diffusion"):
        raise InputError("a well-mixed study has no regions and no diffusion. Add a domain.")
    if by:
        if rest:
            raise InputError("by needs a domain with regions, and a name without one. Remove it.")
        return [(*stem, region) for region in block.regions]
    if domain is not None and rest:
        region = ".".join(rest)
        return [(*stem, region if region == "default" else domain.region(region))]
    if isinstance(held, Mapping) and (key := Groups.of(study.groups).key) in held:
        raise InputError(f'{name} is given by {key}. Add by = "{key}" beside min and max.')
    if isinstance(held, Mapping):
        raise InputError(
            f'{name} is a table by region. Add by = "region" beside min and max, or name one '
            f"entry, as in {name_of(stem)}.{next(iter(held), 'default')}."
        )
    return [stem]


def holds(study: Setup, address: Address, value: float) -> bool:
    if cell := Cell.of(address):
        held = tables_of(study)[cell.table].get(cell.name)
        return is_listed(held) and bool(np.isin(value, held["values"]))
    return checks.is_number(held := _held(study, address)) and held == value


def _held(study: Setup, address: Address) -> Unchecked:
    value: Unchecked = tables_of(study)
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
