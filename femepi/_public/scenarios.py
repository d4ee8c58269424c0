"""A study's scenarios, made from it by settings."""

import os
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor

import numpy as np

from femepi._base import checks
from femepi._base.checks import Unchecked, split_key
from femepi._base.errors import InputError, located
from femepi._base.names import shown
from femepi._files.reading import in_folder
from femepi._files.tables import read_table
from femepi._fitting.record import FitRecord, places_in, warn_of_unvaried
from femepi._fitting.unknowns import with_values
from femepi._planning.scenarios.family import Family, Variant
from femepi._public.settings import changed
from femepi._simulation.declarations import MOST_SCENARIOS, Scenarios, each_of, kind_of
from femepi._simulation.setup import Setup
from femepi._storage.fits import load_fit
from femepi._storage.study_files import parse_setting
from femepi._storage.study_tables import to_tables

Settings = dict[str, Unchecked]
_SAMPLES = 20
_FEWEST_UNSEEN, _MOST_UNSEEN = 8, 20
_MOST_SHOWN = 4
_NAMES = ("scenario", "name")  # a table's column that is no key
# One plan needs one map, calendar and set of controls.
_SHARED = ("domain", "regions", "time", "controls", "solver", "output", "scenarios", "fit", "title")


def family_of(
    study: Setup, workers: int | None = None, executor: Executor | str | None = None
) -> Family:
    if (spec := study.scenarios) is None:
        return Family(workers=workers, executor=executor)
    central = study.replace(scenarios=None)
    names: list[str] = []
    with located("scenarios"):
        if spec.fit is not None:
            planned, unseen, names = _of_fit(spec, central)
            chosen = "further refits of the same fit"
        else:
            if spec.vary is not None:
                planned = _side_by_side(spec.vary, "vary")
            else:
                planned, names = _of_table(spec.table, central)
            unseen, chosen = [], ""
        if spec.unseen is not None:
            unseen, chosen = _side_by_side(spec.unseen, "unseen"), "those of scenarios.unseen"
            names = names[: len(planned)]
        if spec.risk == "central":
            planned, unseen = [], planned + (unseen if spec.unseen is not None else [])
            chosen = "the study's scenarios"
        elif not unseen:
            unseen, chosen = _between(planned), "drawn between random pairs of the scenarios"
        variants = [
            _variant(central, settings, k, len(planned), names[k] if k < len(names) else "")
            for k, settings in enumerate(planned + unseen)
        ]
    count = len(planned)
    return Family(variants[:count], variants[count:], chosen, spec.risk, workers, executor)


def _variant(central: Setup, settings: Settings, k: int, planned: int, name: str) -> Variant:
    number = (
        f"scenario {k + 1}" if k < planned or not planned else f"unseen scenario {k + 1 - planned}"
    )
    name = f"{number} ({name or _text(settings)})"
    for key in settings:
        first, *rest = split_key(key)
        fixed = first == "controls" and rest[1:2] == ["fixed"] and rest[0] in central.controls
        if fixed and central.controls[rest[0]].fixed is not None:
            continue
        if first in _SHARED:
            raise InputError(
                f"{key} cannot differ between scenarios, as they share one plan. Vary parameters, "
                "initial values or movement, or use femepi sweep for a plan in each case."
            )
    with located(name):
        study = changed(central, settings)
        if study.model.compartments != central.model.compartments or [
            (kind_of(c), each_of(c)) for c in study.constraints
        ] != [(kind_of(c), each_of(c)) for c in central.constraints]:
            raise InputError("it has other compartments or constraints than the study. Keep those.")
    return Variant(name, settings, study)


def _text(settings: Mapping[str, object]) -> str:
    parts = [
        f"{k} = {f'{v:.6g}' if checks.is_number(v) else shown(v)}" for k, v in settings.items()
    ]
    return ", ".join(parts[:_MOST_SHOWN] + ["..."] * (len(parts) > _MOST_SHOWN))


def _side_by_side(given: Unchecked, key: str) -> list[Settings]:
    lists = _dotted(checks.table(given, key), key)
    counts = {len(values) for values in lists.values()}
    if len(counts) != 1 or not 0 < max(counts) <= MOST_SCENARIOS:
        found = ", ".join(f"{name} has {len(values)}" for name, values in lists.items())
        raise InputError(
            f"the lists of {key} run side by side, so all need the same number of values, from 1 "
            f"to {MOST_SCENARIOS:,}: {found or 'it has none'}."
        )
    return [dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)]


def _dotted(
    table: Mapping[str, Unchecked], key: str, above: str = ""
) -> dict[str, list[Unchecked]]:
    """Without quotes, TOML reads a dotted key as tables within tables."""
    lists: dict[str, list[Unchecked]] = {}
    for name, values in table.items():
        split_key(name := above + name)
        if isinstance(values, Mapping):
            lists |= _dotted(values, key, f"{name}.")
        elif isinstance(values, str) or not np.iterable(values):
            raise InputError(f"{key}: {name} needs a list of values, not {shown(values)}.")
        else:
            lists[name] = [v.item() if isinstance(v, np.generic) else v for v in values]
    return lists


def _of_table(source: Unchecked, study: Setup) -> tuple[list[Settings], list[str]]:
    """A column that is a parameter's bare name stands for its key."""
    table = read_table(in_folder(study.folder, source))
    label = table.find(*_NAMES)
    lists: dict[str, list[Unchecked]] = {}
    for column in table.columns:
        if column == label:
            continue
        key = f"parameters.{column}" if column in study.model.parameters else column
        texts = table.texts(column)
        for row in (k for k, text in enumerate(texts) if not text.strip()):
            raise table.fault(column, row, "is empty. Give each scenario a value")
        if table.is_numeric(column):
            lists[key] = table.numbers(column).tolist()
        else:
            lists[key] = [parse_setting(f"value={text}")[1] for text in texts]
    planned = _side_by_side(lists, "table")
    labels = zip(table.labels(label), planned, strict=True) if label else ()
    return planned, [f"{name}: {_text(settings)}" for name, settings in labels]


def _of_fit(spec: Scenarios, study: Setup) -> tuple[list[Settings], list[Settings], list[str]]:
    """The first refits, and the next ones to try the plan on."""
    if not isinstance(spec.fit, FitRecord | str | os.PathLike):
        raise InputError(f"fit must be a Fit or its folder, not {shown(spec.fit)}.")
    fit = in_folder(study.folder, spec.fit)
    fit = fit if isinstance(fit, FitRecord) else load_fit(fit)
    points, places = fit.details.samples, places_in(fit, study)
    count = spec.samples or min(_SAMPLES, max(2, len(points) // 2))
    if count > min(len(points), MOST_SCENARIOS):
        raise InputError(
            f"the fit has {len(points)} refits, and {count} samples are asked for, of at most "
            f"{MOST_SCENARIOS:,}. Fit with --bootstrap {2 * count}, or lower samples."
        )
    unknowns = fit.details.unknowns
    warn_of_unvaried(fit, places, "the scenarios leave")
    found, names = [], []
    for point in points[: count + _unseen_count(count)]:
        tables = to_tables(with_values(study, {at: float(point[k]) for k, at in places.items()}))
        found.append({".".join(at[:2]): tables[at[0]][at[1]] for at in places.values()})
        names.append(_text({unknowns[k].name: point[k] for k in places}))
    return found[:count], found[count:], names


def _unseen_count(planned: int) -> int:
    return min(max(planned, _FEWEST_UNSEEN), _MOST_UNSEEN)


def _between(planned: Sequence[Settings]) -> list[Settings]:
    """Seeded points on the lines between pairs. None, if the scenarios differ in no number."""
    count, random = _unseen_count(len(planned)), np.random.default_rng(0)
    found = []
    for share in (random.permutation(count) + 0.5) / count if len(planned) > 1 else ():
        first, second = (planned[k] for k in random.choice(len(planned), 2, replace=False))
        mixed = {key: _mixed(first[key], second[key], float(share)) for key in first}
        if repr(mixed) not in map(repr, planned):
            found.append(mixed)
    return found


def _mixed(first: Unchecked, second: Unchecked, share: float) -> Unchecked:
    """What is no number comes from the nearer of the two."""
    if checks.is_number(first) and checks.is_number(second) and first != second:
        return first + share * (second - first)
    if isinstance(first, Mapping) and isinstance(second, Mapping) and {*first} == {*second}:
        return {key: _mixed(first[key], second[key], share) for key in first}
    if isinstance(first, list) and isinstance(second, list) and len(first) == len(second):
        return [_mixed(a, b, share) for a, b in zip(first, second, strict=True)]
    return first if share < 0.5 else second
