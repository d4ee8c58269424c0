"""A compartmental model: who flows where, at what rate, and how people move."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cache
from importlib import resources

from femepi._base import checks
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError
from femepi._base.names import shown, suggest
from femepi._model.flows import Flow, check_name, parse_flow

MAX_COMPARTMENTS = 200
MAX_FLOWS = 2000
MAX_PARAMETERS = 5000
_BUILT_IN = resources.files("femepi") / "data" / "models"


@cache
def built_in_names() -> list[str]:
    return sorted(entry.name.removesuffix(".toml") for entry in _BUILT_IN.iterdir())


@cache
def _built_in(name: str) -> dict[str, Unchecked]:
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
            same forms; a tensor `[[xx, xy], [xy, yy]]` of those; or a scikit-fem `BilinearForm`.
        drift: For each compartment that is carried along, a velocity `[vx, vy]` in km per unit of
            time, or `{"down": "I", "strength": c}` for the velocity -c ∇I. Both may use time,
            compartments and controls.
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
    parameters: Mapping[str, Unchecked] = field(default_factory=dict)
    diffusion: Mapping[str, Unchecked] = field(default_factory=dict)
    drift: Mapping[str, Unchecked] = field(default_factory=dict)
    movement: str | None = None
    infected: Sequence[str] = ()
    people: Sequence[str] = ()
    controls: Sequence[str] = ()

    def __post_init__(self) -> None:
        for key in ("flows", "compartments", "infected", "people", "controls"):
            object.__setattr__(self, key, checks.texts(getattr(self, key), f"model.{key}"))
        if len(self.flows) > MAX_FLOWS:
            raise InputError(f"a model may have {MAX_FLOWS} flows, not {len(self.flows)}.")
        flows = tuple(map(parse_flow, self.flows))
        if not self.compartments:
            ends = (end for flow in flows for end in (flow.source, flow.target) if end)
            object.__setattr__(self, "compartments", tuple(dict.fromkeys(ends)))
        self._check_compartments(flows)
        parameters = checks.table(self.parameters, "parameters")
        if len(parameters) > MAX_PARAMETERS:
            raise InputError(
                f"a model may have {MAX_PARAMETERS} parameters, not {len(parameters)}."
            )
        for name in [*parameters, *self.controls]:
            if check_name(name, "parameter") in self.compartments:
                raise InputError(f"{name!r} is already a compartment. Give it another name.")
        object.__setattr__(self, "parameters", parameters)
        for key in ("diffusion", "drift"):
            object.__setattr__(self, key, checks.table(getattr(self, key), key, self.compartments))
        if self.movement is not None:
            checks.choice(self.movement, "model.movement", ("plain", "population"))

    @classmethod
    def builtin(
        cls,
        name: str,
        *,
        parameters: Mapping[str, Unchecked] | None = None,
        diffusion: Mapping[str, Unchecked] | None = None,
        drift: Mapping[str, Unchecked] | None = None,
        movement: str | None = None,
    ) -> "Model":
        """A model that ships with femepi, with `parameters` in place of its defaults."""
        name = checks.text(name, "model.use").lower()
        checks.choice(name, "the built-in model", built_in_names())
        tables = _built_in(name)
        model = cls(**tables["model"], parameters=tables["parameters"], movement=movement)
        given = checks.table(parameters or {}, "parameters")
        return replace(
            model,
            parameters={**model.parameters, **given},
            diffusion=diffusion or {},
            drift=drift or {},
        )

    def _check_compartments(self, flows: Sequence[Flow]) -> None:
        names = self.compartments
        if not 1 <= len(names) <= MAX_COMPARTMENTS:
            raise InputError(
                f"a model needs 1 to {MAX_COMPARTMENTS} compartments, not {len(names)}. "
                'Give flows such as "I -> R: gamma*I", or the name of a built-in model.'
            )
        for k, name in enumerate(names):
            if check_name(name, "compartment") in names[:k]:
                raise InputError(f"model.compartments lists {name!r} twice. Remove one.")
        uses = [(f"flow {shown(f.text)}", end) for f in flows for end in (f.source, f.target)]
        for key in ("infected", "people"):
            uses += [(f"model.{key}", name) for name in getattr(self, key)]
        for place, used in uses:
            if used is not None and used not in names:
                raise InputError(f"{place}: unknown compartment {used!r}. {suggest(used, names)}")
