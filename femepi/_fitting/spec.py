"""The `[fit]` table, checked."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TypeVar

import sympy

from femepi._base import checks
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError
from femepi._base.names import shown, suggest
from femepi._files.columns.timing import PERIODS
from femepi._files.tables import TABLE_OPTIONS
from femepi._fitting.numerics.delays import Delay
from femepi._fitting.numerics.losses import LOSSES
from femepi._fitting.numerics.resampling import RESAMPLINGS
from femepi._model.model import Model
from femepi._model.network import network_of
from femepi._model.parse import parse

Checked = TypeVar("Checked")

MOST_STARTS = 10_000
MOST_AHEAD = 3660
COUNTS = ("daily", "weekly", "monthly", "interval", "cumulative", "differenced")
# An observation may give its own value for any of these.
_SOURCE = ("data", "time", "region", "key", "periods", "add", *TABLE_OPTIONS)
_METHOD = ("loss", "dispersion", "starts", "resampling", "block", "max_iterations", "tolerance")
_DISPERSIONS = ("series", "shared")
_OBSERVATION = ("total", "flow", "count", "scale", "offset", "where", "by", "column", "sd")
_REPORTING = ("groups", "delay", "dispersion")


@dataclass(frozen=True, eq=False)
class Observation:
    """One entry of `fit.observe`. `count` is None for a total."""

    name: str
    expression: sympy.Expr
    source: Mapping[str, Unchecked]
    column: str
    count: str | None
    offset: float | None
    where: tuple[str, ...]
    by_region: bool
    sd: float | str | None
    groups: Unchecked = None
    delay: Delay | None = None
    dispersion: float | None = None

    @property
    def key(self) -> str:
        return f"fit.observe.{self.name}"


@dataclass(frozen=True, eq=False)
class Spec:
    observations: tuple[Observation, ...]
    estimate: Mapping[str, Unchecked]
    first: Unchecked
    last: Unchecked
    loss: str
    dispersion: float | str | None  # a number, or how it is to be estimated
    starts: int
    resampling: str
    block: int | None
    forecast: float | None
    max_iterations: int | None
    tolerance: float | None


def read_spec(table: Unchecked, model: Model) -> Spec:
    if table is None:
        raise InputError(
            "the study has no [fit] table. Add one with data, observe and estimate; "
            "in Python, pass it as fitting={...}."
        )
    keys = (*_SOURCE, "from", "to", "forecast", "observe", "estimate", *_METHOD)
    table = checks.table(table, "fit", keys)
    for key, example in (("observe", 'cases = "I"'), ("estimate", "beta = [0, 2]")):
        if not checks.table(table.get(key, {}), f"fit.{key}"):
            raise InputError(f"fit.{key} is missing. Add it, as in {key} = {{ {example} }}.")
    shared = {key: table[key] for key in _SOURCE if key in table}
    observations = tuple(_observation(k, v, shared, model) for k, v in table["observe"].items())
    weighted = any(one.sd is not None for one in observations)
    loss = checks.choice(table.get("loss", LOSSES[weighted]), "fit.loss", LOSSES)
    if weighted and loss != "weighted":
        raise InputError(f'sd in fit.observe needs fit.loss = "weighted", not "{loss}".')
    usual = "block" if "block" in table else "residual" if loss in LOSSES[:2] else "parametric"
    resampling = checks.choice(table.get("resampling", usual), "fit.resampling", RESAMPLINGS)
    if "block" in table and resampling != "block":
        raise InputError('fit.block needs fit.resampling = "block". Change or remove one of them.')
    dispersed = "dispersion" in table or any(one.dispersion for one in observations)
    if dispersed and loss != "negative-binomial":
        raise InputError('fit.dispersion needs fit.loss = "negative-binomial". Add that.')
    if (starts := checks.integer(table.get("starts", 1), "fit.starts")) > MOST_STARTS:
        raise InputError(f"fit.starts can be at most {MOST_STARTS:,}, not {shown(starts)}.")
    return Spec(
        observations=observations,
        estimate=table["estimate"],
        first=table.get("from"),
        last=table.get("to"),
        loss=loss,
        dispersion=_optional(table, "dispersion", _dispersion, "fit"),
        starts=starts,
        resampling=resampling,
        block=_optional(table, "block", checks.integer, "fit"),
        forecast=_optional(table, "forecast", _horizon, "fit") or None,
        max_iterations=_optional(table, "max_iterations", checks.integer, "fit"),
        tolerance=_optional(table, "tolerance", checks.positive, "fit"),
    )


def _dispersion(value: Unchecked, key: str) -> float | str:
    if isinstance(value, str):
        return checks.choice(value, key, _DISPERSIONS)
    return checks.positive(value, key)


def _horizon(value: Unchecked, key: str) -> float:
    if not 0 <= checks.number(value, key) <= MOST_AHEAD:
        raise InputError(f"{key} must be from 0 to {MOST_AHEAD:,}, not {shown(value)}.")
    return float(value)


def _delay(value: Unchecked, key: str) -> Delay:
    if not isinstance(value, Mapping) or value.keys() != {"mean", "sd"}:
        raise InputError(f"{key} needs a mean and an sd, as in {{ mean = 5, sd = 3 }}.")
    mean, sd = (checks.positive(value[name], f"{key}.{name}") for name in ("mean", "sd"))
    return Delay(mean, max(sd, 1e-4 * mean))


def _optional(
    table: Mapping[str, Unchecked], name: str, check: Callable[[Unchecked, str], Checked], key: str
) -> Checked | None:
    return check(table[name], f"{key}.{name}") if name in table else None


def _observation(
    name: str, value: Unchecked, shared: Mapping[str, Unchecked], model: Model
) -> Observation:
    key = f"fit.observe.{name}"
    if isinstance(value, str):
        value = {"flow" if _is_route(value) else "total": value}
    table = checks.table(value, key, (*_OBSERVATION, *_REPORTING, *_SOURCE))
    if ("total" in table) == ("flow" in table):
        raise InputError(f"{key} needs exactly one of total (an expression) and flow.")
    count = table.get("count")
    if "total" in table:
        if count is not None:
            raise InputError(f"{key}.count goes with flow, not with total. Change or remove it.")
        expression = parse(table["total"], key)
    elif count is None:
        raise InputError(
            f"{key} is a flow, so say how it was counted, as in "
            f'{{ flow = "S -> I", count = "daily" }}. Choose from {", ".join(COUNTS)}.'
        )
    else:
        checks.choice(count, f"{key}.count", COUNTS)
        routes = checks.texts(table["flow"], f"{key}.flow")
        expression = sympy.Add(*(_rate(route, model, key) for route in routes))
    if "offset" in table and count != "cumulative":
        raise InputError(f'{key}.offset goes with count = "cumulative". Remove it.')
    source = {**shared, **{option: table[option] for option in _SOURCE if option in table}}
    if source.get("data") is None:
        raise InputError('fit.data is missing. Name the table, as in data = "cases.csv".')
    for option in source.keys() & {"time", "region", "key"}:
        checks.text(source[option], f"fit.{option}")
    if "periods" in source:
        checks.choice(source["periods"], "fit.periods", PERIODS)
    if not isinstance(source.get("add", False), bool):
        raise InputError(f"fit.add must be true or false, not {shown(source['add'])}.")
    if "by" in table and checks.choice(table["by"], f"{key}.by", ["region"]) and "where" in table:
        raise InputError(f"{key} cannot have both by and where. Keep one.")
    sd = table.get("sd")
    return Observation(
        name=name,
        expression=parse(table.get("scale", 1), f"{key}.scale") * expression,
        source=source,
        column=checks.text(table.get("column", name), f"{key}.column"),
        count=count,
        offset=_optional(table, "offset", checks.number, key),
        where=checks.texts(table.get("where", ()), f"{key}.where"),
        by_region="by" in table,
        sd=sd if sd is None or isinstance(sd, str) else checks.positive(sd, f"{key}.sd"),
        groups=table.get("groups"),
        delay=_optional(table, "delay", _delay, key),
        dispersion=_optional(table, "dispersion", checks.positive, key),
    )


def _is_route(text: str) -> bool:
    return "->" in text or "→" in text


def _rate(text: str, model: Model, key: str) -> sympy.Expr:
    """The sum of the model's flows along a route such as "S -> I", or else a rate written out."""
    if not _is_route(text):
        return parse(text, key)
    ends = tuple(end.strip() or None for end in text.replace("→", "->").split("->"))
    rates = [flow.rate for flow in network_of(model).flows if (flow.source, flow.target) == ends]
    if not rates:
        routes = (f"{f.source or ''} -> {f.target or ''}".strip() for f in network_of(model).flows)
        raise InputError(
            f"{key}: the model has no flow {shown(text)}. {suggest(text, dict.fromkeys(routes))}"
        )
    return sympy.Add(*rates)
