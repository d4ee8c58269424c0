"""A compartmental model: who flows where, at what rate, and how people move."""

import tomllib
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cache, cached_property
from importlib import resources
from typing import Any

import sympy

from femepi._base import checks
from femepi._base.errors import InputError
from femepi._base.names import shown, suggest
from femepi._model.flows import Flow, check_name, parse_flow
from femepi._model.infection import Transmission
from femepi._model.parse import names_in, parse

MAX_COMPARTMENTS = 200
MAX_FLOWS = 2000
MAX_PARAMETERS = 5000
_DATA_KEYS = {"table", "raster", "attribute", "people"}  # of values that hold no expression
_BUILT_IN = resources.files("femepi") / "data" / "models"


@cache
def built_in_names() -> list[str]:
    return sorted(entry.name.removesuffix(".toml") for entry in _BUILT_IN.iterdir())


@cache
def _built_in(name: str) -> dict[str, Any]:
    return tomllib.loads((_BUILT_IN / f"{name}.toml").read_text(encoding="utf-8"))


@dataclass(frozen=True, eq=False)
class Model:
    """Compartments and the flows between them.

    Args:
        flows: Texts such as `"S -> I: beta*S*I/N"`. Either side of the arrow may be empty.
        compartments: Their order in results. By default, as they appear in the flows.
        parameters: For each name a number, an expression in `t`, `x`, `y` and other names, a
            table by region with `"default"`, or an array with a value for each node.
        diffusion: For each compartment that moves, a coefficient in km² per unit of time, in the
            same forms but constant in time; or a scikit-fem `BilinearForm` as its operator.
        movement: `"plain"` diffusion, or `"population"`, which leaves the resident map at rest.
            The default is `"population"` when the initial data use the domain's census.
        infected: The infected compartments, for R0 and the headline figures. By default, the
            infectious ones and those that lead to them, in vectors and reservoirs too.
        people: The compartments that are people, by default all. They make up the default `N`,
            and the headline figures count only them.
        controls: Names in the flows that are zero unless a study declares them as controls.
    """

    flows: Sequence[str]
    _: KW_ONLY
    compartments: Sequence[str] = ()
    parameters: Mapping[str, Any] = field(default_factory=dict)
    diffusion: Mapping[str, Any] = field(default_factory=dict)
    movement: str | None = None
    infected: Sequence[str] = ()
    people: Sequence[str] = ()
    controls: Sequence[str] = ()

    def __post_init__(self) -> None:
        for key in ("flows", "compartments", "infected", "people", "controls"):
            object.__setattr__(self, key, checks.texts(getattr(self, key), f"model.{key}"))
        if len(self.flows) > MAX_FLOWS:
            raise InputError(f"a model may have {MAX_FLOWS} flows, not {len(self.flows)}.")
        if not self.compartments:
            ends = (end for flow in self._flows for end in (flow.source, flow.target) if end)
            object.__setattr__(self, "compartments", tuple(dict.fromkeys(ends)))
        self._check_compartments()
        parameters = checks.table(self.parameters, "parameters")
        if len(parameters) > MAX_PARAMETERS:
            raise InputError(
                f"a model may have {MAX_PARAMETERS} parameters, not {len(parameters)}."
            )
        for name in [*parameters, *self.controls]:
            if check_name(name, "parameter") in self.compartments:
                raise InputError(f"{name!r} is already a compartment. Give it another name.")
        object.__setattr__(self, "parameters", parameters)
        diffusion = checks.table(self.diffusion, "diffusion", self.compartments)
        object.__setattr__(self, "diffusion", diffusion)
        if self.movement is not None:
            checks.choice(self.movement, "model.movement", ("plain", "population"))

    @classmethod
    def builtin(
        cls,
        name: str,
        *,
        parameters: Mapping[str, Any] | None = None,
        diffusion: Mapping[str, Any] | None = None,
        movement: str | None = None,
    ) -> "Model":
        """A model that ships with femepi, with `parameters` in place of its defaults."""
        name = checks.text(name, "model.use").lower()
        checks.choice(name, "the built-in model", built_in_names())
        tables = _built_in(name)
        model = cls(**tables["model"], parameters=tables["parameters"], movement=movement)
        given = checks.table(parameters or {}, "parameters")
        return replace(model, parameters={**model.parameters, **given}, diffusion=diffusion or {})

    @cached_property
    def _flows(self) -> tuple[Flow, ...]:
        return tuple(map(parse_flow, self.flows))

    @cached_property
    def _people(self) -> tuple[str, ...]:
        return tuple(name for name in self.compartments if name in self.people or not self.people)

    @property
    def _default_n(self) -> bool:
        return "N" not in self.compartments and "N" not in self.parameters

    @cached_property
    def _transmission(self) -> Transmission:
        definitions = {}
        for name, value in self.parameters.items():
            if isinstance(value, str):
                definitions[name] = parse(value, f"parameters.{name}")
            elif isinstance(value, Mapping) and _DATA_KEYS.isdisjoint(value):
                # A table by region holds whatever its entries do. Its errors are raised elsewhere.
                with suppress(InputError):
                    definitions[name] = sympy.Add(*(parse(v, name) for v in value.values()))
        return Transmission(self._flows, self.compartments, definitions)

    @cached_property
    def _carriers(self) -> tuple[str, ...]:
        """Every compartment that holds infection, in people or not. R0 is taken over these."""
        found = self._transmission
        return found.completed(self.infected) if self.infected else found.infected

    @cached_property
    def _infected(self) -> tuple[str, ...]:
        """The infected people, whom the headline figures count."""
        if self.infected or self.people:
            listed = dict.fromkeys(self.infected or self._carriers)
            return tuple(name for name in listed if name in self._people)
        return tuple(name for name in self._carriers if name not in self._transmission.reservoirs)

    def _entering(self, infected: Collection[str]) -> list[Flow]:
        """The flows into these compartments from the others."""
        outside = set(self.compartments) - set(infected)
        return [f for f in self._flows if f.target in infected and f.source in outside]

    def _infections(self) -> list[Flow]:
        """The flows that infect people. Some models write them with no source."""
        infected = self.infected or self._carriers
        entering = self._entering(infected) or self._transmission.unsourced(infected)
        return [flow for flow in entering if flow.target in self._infected]

    def _dosing(self) -> list[Flow]:
        """The flows in which a control gives doses: those that move people, and infect nobody."""
        infections, people = set(self._infections()), set(self._people)
        return [f for f in self._flows if f not in infections and {f.source, f.target} & people]

    def _names_in_flows(self) -> set[str]:
        return set().union(*(names_in(flow.rate) for flow in self._flows))

    def _definitions(self) -> dict[str, sympy.Expr]:
        """Each flow under a name of its own, and N unless the model defines it."""
        found = {f"flow {k}": flow.rate for k, flow in enumerate(self._flows)}
        if self._default_n:
            found["N"] = sympy.Add(*map(sympy.Symbol, self._people))
        return found

    def _rates(self) -> list[sympy.Expr]:
        """Inflow less outflow. Both ends share one value, so nobody is lost in between."""
        return list(self._net_flows)

    @cached_property
    def _net_flows(self) -> list[sympy.Expr]:
        terms: dict[str | None, list[sympy.Expr]] = {
            name: [] for name in (*self.compartments, None)
        }
        for k, flow in enumerate(self._flows):
            terms[flow.source].append(-sympy.Symbol(f"flow {k}"))
            terms[flow.target].append(sympy.Symbol(f"flow {k}"))
        return [sympy.Add(*terms[name]) for name in self.compartments]

    def _check_compartments(self) -> None:
        names = self.compartments
        if not 1 <= len(names) <= MAX_COMPARTMENTS:
            raise InputError(
                f"a model needs 1 to {MAX_COMPARTMENTS} compartments, not {len(names)}. "
                'Give flows such as "I -> R: gamma*I", or the name of a built-in model.'
            )
        for k, name in enumerate(names):
            if check_name(name, "compartment") in names[:k]:
                raise InputError(f"model.compartments lists {name!r} twice. Remove one.")
        uses = [(f"flow {shown(f.text)}", end) for f in self._flows for end in (f.source, f.target)]
        for key in ("infected", "people"):
            uses += [(f"model.{key}", name) for name in getattr(self, key)]
        for place, used in uses:
            if used is not None and used not in names:
                raise InputError(f"{place}: unknown compartment {used!r}. {suggest(used, names)}")
