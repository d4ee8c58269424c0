"""One flow of people, `"FROM -> TO: rate"`. Either end may name a group, as in `S[young]`."""

import re
from dataclasses import dataclass
from functools import lru_cache

import sympy

from femepi._base.errors import InputError
from femepi._base.names import shown
from femepi._model.parse import KEYWORDS, NAME, parse

_RESERVED = KEYWORDS | {"t", "x", "y"}
_END = re.compile(r"([^\[\]]+?)\s*\[\s*([^\[\]]*[^\[\]\s])\s*\]")


@dataclass(frozen=True)
class Flow:
    text: str
    source: str | None  # None for births and arrivals
    target: str | None  # None for deaths and departures
    rate: sympy.Expr
    source_group: str | None = None
    target_group: str | None = None
    ends: tuple[sympy.Expr, sympy.Expr] | None = None  # `leaving` and `arriving`, with groups

    @property
    def leaving(self) -> sympy.Expr:
        """What each group's source loses."""
        return self.ends[0] if self.ends else self.rate

    @property
    def arriving(self) -> sympy.Expr:
        """What each group's target gains, which may come from other groups."""
        return self.ends[1] if self.ends else self.rate


def check_name(name: str, kind: str) -> str:
    if name in _RESERVED:
        raise InputError(f"{name!r} is reserved and cannot name a {kind}. Choose another name.")
    if not NAME.fullmatch(name) or len(name) > 64:
        raise InputError(
            f"{shown(name)} cannot name a {kind}. Use up to 64 letters, digits and underscores, "
            "starting with a letter."
        )
    return name


@lru_cache(maxsize=4096)
def parse_flow(text: str) -> Flow:
    key = f"flow {shown(text)}"
    route, colon, rate = text.partition(":")
    ends = [end.strip() for end in route.replace("→", "->").split("->")]
    if not colon or len(ends) != 2 or not rate.strip():
        raise InputError(f'{key} must read "FROM -> TO: rate", as in "I -> R: gamma*I".')
    (start, origin), (stop, destination) = (
        found.groups() if (found := _END.fullmatch(end)) else (end, None) for end in ends
    )
    if start == stop and destination in (None, origin):
        raise InputError(f"{key} moves nobody. Name a different compartment on one side.")
    source, target = (check_name(end, "compartment") if end else None for end in (start, stop))
    return Flow(text, source, target, parse(rate.strip(), key), origin, destination)
