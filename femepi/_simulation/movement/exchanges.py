"""A study's `[travel]` and `[commuting]`, as definitions and data for its expressions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np
import sympy

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._base.errors import InputError, warn
from femepi._model.operators import ARRIVING, AWAY, HOMES, SHARE, VISITING
from femepi._model.program import TIME
from femepi._model.scope import Datum, Scope, Value
from femepi._simulation.movement.links import LINK_KEYS, Links, links_of
from femepi._simulation.movement.travel import SCALE, TRAVEL_KEYS, travel_data, travel_of
from femepi._simulation.setup import Setup
from femepi._simulation.values import Values

_TIMES_CHECKED = 33


class Exchanges:
    """`definitions` are known at once. `travel` and `commuting` are None until `settle`."""

    def __init__(self, study: Setup, values: Values) -> None:
        self._study, self._space = study, values.space
        self.definitions: dict[str, sympy.Expr] = {}
        self.travel: Links | None = None
        self.commuting: Links | None = None
        if study.travel is not None:
            scale = checks.table(study.travel, "travel", TRAVEL_KEYS).get("scale", 1)
            varying = 1 if checks.is_number(scale) else scale
            self.definitions[SCALE.name] = values.field(varying, "travel.scale", default=1)
        if study.commuting is not None:
            spec = checks.table(study.commuting, "commuting", (*LINK_KEYS, "share"))
            if "share" not in spec:
                raise InputError(
                    "commuting needs share, the part of a commuter's contacts that are made at "
                    "the destination. Eight hours of a day's 24 would be share = 0.33."
                )
            self.definitions[SHARE] = values.field(spec["share"], "commuting.share")

    def settle(self, residents: Callable[[], Floats]) -> dict[str, Datum]:
        """Read the links, for residents of that nodal density, and return their data."""
        study = self._study
        data: dict[str, Datum] = {}
        if study.travel is not None:
            self.travel = travel_of(study.travel, self._space, residents(), study.folder)
            data |= travel_data(self.travel)
        if study.commuting is not None:
            links = links_of(study.commuting, "commuting", self._space, residents(), study.folder)
            links = self.commuting = replace(links, journeys=np.nan_to_num(links.journeys))
            _check_residents(links)
            data |= {AWAY: links.leaving, HOMES: links.homes}
            data |= {ARRIVING: links.arrivals(), VISITING: links.visits()}
        return data

    def check(self, scope: Scope, starts: Sequence[Mapping[str, Value]], end: float) -> None:
        """Refuse a share or a scale that is out of range in any of these states, at some times."""
        for name in self.definitions:
            timed = TIME.name in scope.reach([symbol := sympy.Symbol(name)])
            for time in np.linspace(0, end, _TIMES_CHECKED if timed else 1):
                when = f" at t = {time:g}" if timed else ""
                for known in starts:
                    value = scope.evaluate(symbol, {**known, TIME.name: time})
                    if name == SHARE:
                        self._check_share(value, when)
                    elif not np.min(value) >= 0:
                        raise InputError(
                            f"travel.scale must be zero or more, not {np.min(value):g}{when}."
                        )

    def _check_share(self, share: Value, when: str) -> None:
        links = self.commuting
        assert links is not None
        for value in (np.min(share), np.max(share)):
            if not -1e-12 <= value <= 1 + 1e-12:
                raise InputError(f"commuting.share must be from 0 to 1, not {value:g}{when}.")
        away = np.atleast_2d(share * links.leaving).max(axis=0)
        if away.max() > 1 + 1e-12:
            k = links.region_of_site[away.argmax()]
            raise InputError(
                f"commuting: {links.journeys[k].sum():,.0f} commuters leave {links.regions[k]}, "
                f"where {links.people[k]:,.0f} people live, so more than all its contacts would be "
                "made away. Check that the population and the commuters are both counts of people."
            )


def _check_residents(links: Links) -> None:
    leaving, arriving = links.journeys.sum(axis=1), links.journeys.sum(axis=0)
    for k in np.flatnonzero((links.people <= 0) & (leaving + arriving > 0)):
        raise InputError(f"commuting: nobody lives in {links.regions[k]}. Remove its commuters.")
    for k in np.flatnonzero(leaving > links.people * (1 + 1e-6))[:1]:
        warn(
            f"commuting: {leaving[k]:,.0f} commuters leave {links.regions[k]}, where only "
            f"{links.people[k]:,.0f} people live. Check the table and the population."
        )
