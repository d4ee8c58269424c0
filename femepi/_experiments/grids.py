"""A grid of settings: its cases, and how the command spells it."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice, product

import numpy as np

from femepi._base import checks
from femepi._base.checks import Unchecked, split_key
from femepi._base.errors import InputError
from femepi._base.names import shown
from femepi._storage.study_files import parse_setting

MOST_CASES = 100_000
_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_RANGE = re.compile(rf"{_NUMBER}:{_NUMBER}:\s*(\d{{1,18}})\s*")


def cases_of(grid: Mapping[str, Iterable[Unchecked]]) -> list[dict[str, Unchecked]]:
    """Every combination, with the last key changing fastest."""
    axes = {key: _axis(values, key) for key, values in checks.table(grid, "the grid").items()}
    if not axes:
        raise InputError("the grid is empty. Give values for a key, such as parameters.beta.")
    _require_apart(axes)
    _require_few(math.prod(map(len, axes.values())))
    return list(map(dict, product(*([(key, v) for v in own] for key, own in axes.items()))))


def parse_grid(texts: Sequence[str]) -> dict[str, list[Unchecked]]:
    """From `KEY=A,B,C` or `KEY=FIRST:LAST:COUNT`. Each value is TOML, or else plain text."""
    grid: dict[str, list[Unchecked]] = {}
    for text in texts:
        key, _, values = (part.strip() for part in text.partition("="))
        if not values:
            raise InputError(f"--vary {text} has no values. Write it as in domain.size=20,10,5.")
        if key in grid:
            raise InputError(f"--vary names {key} twice. List all its values in one.")
        grid[key] = _parsed(values, key)
    return grid


def _parsed(text: str, key: str) -> list[Unchecked]:
    if found := _RANGE.fullmatch(text):
        first, last = (
            checks.number(float(end), f"each end of {key}") for end in found.groups()[:2]
        )
        _require_few(count := checks.integer(int(found[3]), f"the count in {key}={text}", 2))
        values = [float(f"{value:.12g}") for value in np.linspace(first, last, count)]
        whole = all(value.is_integer() and abs(value) < 1e15 for value in values)
        return [int(value) for value in values] if whole else [*values]
    parts = _split(text)
    if not all(parts):
        raise InputError(f"--vary {key}={text} has an empty value. Remove the extra comma.")
    items = [parse_setting(f"value={part}")[1] for part in parts]
    return items[0] if len(items) == 1 and isinstance(items[0], list) else items


def _split(text: str) -> list[str]:
    """At the commas that are outside brackets and quotes."""
    parts, depth = [""], 0
    for token in re.findall(r""""(?:\\.|[^"\\])*"|(?<!\w)'[^']*'|.""", text, re.DOTALL):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]


def _axis(values: Unchecked, key: str) -> list[Unchecked]:
    scalar = getattr(values, "ndim", 1) == 0
    if scalar or isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"the grid needs a list of values for {key}, not {shown(values)}.")
    axis = [v.item() if isinstance(v, np.generic) else v for v in islice(values, MOST_CASES + 1)]
    if not axis:
        raise InputError(f"the grid has no values for {key}. Give one or more.")
    if len(axis) > MOST_CASES:
        raise InputError(f"{key} has more values than a sweep's limit of {MOST_CASES:,} cases.")
    return axis


def _require_apart(keys: Iterable[str]) -> None:
    """A later key that replaces an earlier one would leave a column that says nothing true."""
    earlier: dict[str, list[str]] = {}
    for key in keys:
        parts = split_key(key)
        for other, longer in earlier.items():
            if longer[: len(parts)] == parts:
                raise InputError(f"the grid's key {key} overwrites {other}. Remove one of them.")
        earlier[key] = parts


def _require_few(count: int) -> None:
    if count > MOST_CASES:
        raise InputError(
            f"the grid has {count:,} cases, and the limit is {MOST_CASES:,}. Split it into parts."
        )
