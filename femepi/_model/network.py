"""What a model's flows imply: its rates, and who is a person or infected."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, lru_cache

import sympy

from femepi._base.errors import InputError
from femepi._base.frozen import once_each
from femepi._model.flows import Flow, parse_flow
from femepi._model.infection import Transmission
from femepi._model.model import Model
from femepi._model.parse import names_in, parse

_DATA_KEYS = {"table", "raster", "attribute", "people"}  # of values that hold no expression


class Network:
    """`flows` stand in for the model's own, as a study's groups rewrite them."""

    def __init__(self, model: Model, flows: Sequence[Flow] | None = None) -> None:
        self._model = model
        self.flows = tuple(map(parse_flow, model.flows) if flows is None else flows)

    @cached_property
    def people(self) -> tuple[str, ...]:
        return tuple(
            name
            for name in self._model.compartments
            if name in self._model.people or not self._model.people
        )

    @property
    def default_n(self) -> bool:
        return "N" not in self._model.compartments and "N" not in self._model.parameters

    @cached_property
    def transmission(self) -> Transmission:
        definitions = {}
        for name, value in self._model.parameters.items():
            if isinstance(value, str):
                definitions[name] = parse(value, f"parameters.{name}")
            elif isinstance(value, Mapping) and _DATA_KEYS.isdisjoint(value):
                # A table by region holds whatever its entries do. Its errors are raised elsewhere.
                with suppress(InputError):
                    definitions[name] = sympy.Add(*(parse(v, name) for v in _entries(value)))
        return _transmission(
            self.flows, tuple(self._model.compartments), tuple(definitions.items())
        )

    @cached_property
    def carriers(self) -> tuple[str, ...]:
        """Every compartment that holds infection, in people or not. R0 is taken over these."""
        found = self.transmission
        return found.completed(self._model.infected) if self._model.infected else found.infected

    @cached_property
    def infected(self) -> tuple[str, ...]:
        """The infected people, whom the headline figures count."""
        if self._model.infected or self._model.people:
            listed = dict.fromkeys(self._model.infected or self.carriers)
            return tuple(name for name in listed if name in self.people)
        return tuple(name for name in self.carriers if name not in self.transmission.reservoirs)

    def entering(self, infected: Collection[str]) -> list[Flow]:
        """The flows into these compartments from the others."""
        outside = set(self._model.compartments) - set(infected)
        return [f for f in self.flows if f.target in infected and f.source in outside]

    def infections(self) -> list[Flow]:
        """The flows that infect people. Some models write them with no source."""
        infected = self._model.infected or self.carriers
        entering = self.entering(infected) or self.transmission.unsourced(infected)
        return [flow for flow in entering if flow.target in self.infected]

    def dosing(self) -> list[Flow]:
        """The flows in which a control gives doses: those that move people, and infect nobody."""
        infections, people = set(self.infections()), set(self.people)
        return [f for f in self.flows if f not in infections and {f.source, f.target} & people]

    def names_in_flows(self) -> set[str]:
        return set().union(*(names_in(flow.rate) for flow in self.flows))

    def definitions(self) -> dict[str, sympy.Expr]:
        """Each flow under a name of its own, and N unless the model defines it."""
        found = {f"flow {k}": flow.rate for k, flow in enumerate(self.flows)}
        if self.default_n:
            found["N"] = sympy.Add(*map(sympy.Symbol, self.people))
        return found

    def rates(self) -> list[sympy.Expr]:
        """Inflow less outflow. Both ends share one value, so nobody is lost in between."""
        return list(self._net_flows)

    @cached_property
    def _net_flows(self) -> list[sympy.Expr]:
        terms: dict[str | None, list[sympy.Expr]] = {
            name: [] for name in (*self._model.compartments, None)
        }
        for k, flow in enumerate(self.flows):
            named = {flow.rate: sympy.Symbol(f"flow {k}")}
            terms[flow.source].append(-flow.leaving.xreplace(named))
            terms[flow.target].append(flow.arriving.xreplace(named))
        return [sympy.Add(*terms[name]) for name in self._model.compartments]


@lru_cache(maxsize=64)
def _transmission(
    flows: tuple[Flow, ...],
    compartments: tuple[str, ...],
    definitions: tuple[tuple[str, sympy.Expr], ...],
) -> Transmission:
    """Models that differ only in their numbers share it."""
    return Transmission(flows, compartments, dict(definitions))


def _entries(value: object) -> list[object]:
    """The innermost entries of a table by region or by group."""
    if isinstance(value, Mapping | list | tuple):
        inner = value.values() if isinstance(value, Mapping) else value
        return [entry for item in inner for entry in _entries(item)]
    return [value]


network_of = once_each(Network)
