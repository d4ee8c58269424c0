"""Whether numbers by place are counts of people, where a study has not said."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cache

import numpy as np
import sympy

from femepi._base.arrays import Floats
from femepi._base.errors import InputError, warn
from femepi._model.functions import Pick
from femepi._model.network import network_of
from femepi._model.parse import parse
from femepi._model.scope import Scope
from femepi._simulation.setup import Setup

_CROWD = 1000  # a count this large may have a fraction, as modelled ones do
_CLUSTERED = 20  # times the mean: people gather as weather and rates do not


def are_people(numbers: Floats, label: str, key: str, study: Setup) -> bool:
    """The study is told what was taken, unless the numbers could hardly be the other."""
    numbers = numbers[np.isfinite(numbers)]
    if not len(numbers) or numbers.min() < 0:
        return False
    top, whole = numbers.max(), not (numbers % 1).any()
    people = key.startswith("parameters.") and _stands_as_density(key.partition(".")[2], study)
    if top <= 1 and not (people or whole):
        return False
    people |= bool(top > 1 and (whole or top >= min(_CROWD, _CLUSTERED * numbers.mean())))
    if people:
        warn(
            f"{key}: the numbers in {label} were taken as counts of people, and spread as people "
            'per km². Add as = "values" if each holds all through its place, or as = "people".'
        )
    else:
        warn(
            f"{key}: the numbers in {label} were taken as values, each holding all through its "
            'place. Add as = "people" if they are counts to spread per km², or as = "values".'
        )
    return people


def _stands_as_density(name: str, study: Setup) -> bool:
    """Whether a flow or an initial value is in people only if the parameter is, as K in S*I/K."""
    with suppress(InputError, RecursionError):  # raised elsewhere, with their keys
        network, states = network_of(study.model), {*study.model.compartments, "population"}
        definitions = {**network.definitions(), **_parsed(study.model.parameters)}
        scope = Scope(definitions, {})
        rates = [flow.rate for flow in network.flows if scope.reach([flow.rate]) & states]
        with_it, without = (_Powers(definitions, known) for known in ({*states, name}, states))
        return any(
            with_it.of(value) == 1 != without.of(value)
            for value in (*rates, *_parsed(study.initial).values())
        )
    return False


def _parsed(values: Mapping[str, object]) -> dict[str, sympy.Expr]:
    return {name: parse(value, name) for name, value in values.items() if isinstance(value, str)}


class _Powers:
    """The power of people per km² in an expression's unit, or NaN if it has no one unit."""

    def __init__(self, definitions: Mapping[str, sympy.Expr], densities: set[str]) -> None:
        self._definitions, self._densities = definitions, densities
        self.of = cache(self._of)

    def _of(self, node: sympy.Expr) -> float:
        if node.is_Symbol and node.name in self._definitions:
            return self.of(self._definitions[node.name])
        if not node.args:
            return float(node.is_Symbol and node.name in self._densities)
        if node.is_Mul:
            return sum(map(self.of, node.args))
        if node.is_Pow and node.exp.is_Number:
            return self.of(node.base) * float(node.exp)
        summed = node.is_Add or isinstance(node, Pick)
        parts = node.args[isinstance(node, Pick) :]
        # A tiny number only keeps a divisor from zero, whatever its unit.
        powers = {self.of(part) for part in parts if not (part.is_Number and abs(part) < 1e-3)}
        if summed and len(powers) == 1:
            return powers.pop()
        return 0.0 if powers <= {0} else np.nan
