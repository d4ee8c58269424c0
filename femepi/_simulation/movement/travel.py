"""Travel between regions: how many people make each journey a day, and its terms in the rates.

Travellers are drawn evenly from a region's people, and arrive where its residents live. As many
arrive as leave, so the resident map stays at rest.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import sympy

from femepi._base import checks
from femepi._base.arrays import Floats
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located, warn
from femepi._base.names import match
from femepi._fem.maps import Exchange
from femepi._fem.space import Space
from femepi._model.operators import Applied
from femepi._simulation.movement.links import LINK_KEYS, Links, links_of, not_negative

TRAVEL_KEYS = (*LINK_KEYS, "scale", "compartments")
SCALE = sympy.Symbol("travel scale")  # what a plain number does not already put in the journeys
_LEAVING, _HOMES, _ARRIVING = map(sympy.Symbol, ("travel rate", "travel homes", "map travelling"))
_LOPSIDED = 0.1  # the share of journeys that may lack a return before the user is told


class Travel(NamedTuple):
    links: Links
    compartments: tuple[str, ...]  # those who travel


def travel_of(spec: Mapping[str, Unchecked], space: Space, density: Floats, folder: Path) -> Links:
    """The study's `[travel]` table, for residents of this nodal density."""
    links = links_of(spec, "travel", space, density, folder)
    journeys = _balanced(links.journeys) if "table" in spec else links.journeys
    if checks.is_number(spec.get("scale")):
        journeys = journeys * not_negative(spec, "travel", "scale", 1)
    for name, count, leaving in zip(links.regions, links.people, journeys.sum(axis=1), strict=True):
        if leaving > 0 >= count:
            raise InputError(f"travel: nobody lives in {name}. Remove its journeys.")
        if leaving > count and checks.is_number(spec.get("scale", 1)):
            warn(
                f"travel: {leaving:,.0f} journeys a day leave {name}, where {count:,.0f} people "
                "live. If they are not daily figures, set travel.scale."
            )
    return replace(links, journeys=journeys)


def travellers(
    spec: Mapping[str, Unchecked], compartments: Sequence[str], mobile: Sequence[str]
) -> tuple[str, ...]:
    listed = checks.texts(spec.get("compartments", mobile or compartments), "travel.compartments")
    with located("travel.compartments"):
        return tuple(match(name, compartments, "compartment") for name in listed)


def travel_data(links: Links) -> dict[str, Floats | Exchange]:
    """What `travel_term` needs in a scope."""
    return {
        _LEAVING.name: links.leaving,
        _HOMES.name: links.homes,
        _ARRIVING.name: links.arrivals(),
    }


def leaving_rate(travel: Travel | None, name: str) -> sympy.Expr:
    """The share of a compartment that sets out in a unit of time."""
    return SCALE * _LEAVING if travel and name in travel.compartments else sympy.S.Zero


def travel_term(travel: Travel | None, name: str) -> sympy.Expr:
    """What travel adds to a compartment's rate. The scale counts where a journey starts."""
    if not travel or name not in travel.compartments:
        return sympy.S.Zero
    going = SCALE * sympy.Symbol(name)
    return _HOMES * Applied(_ARRIVING, going) - _LEAVING * going


def _balanced(journeys: Floats) -> Floats:
    """Journeys that leave every region's size alone. NaN marks a direction that is not given."""
    journeys = np.nan_to_num(np.where(np.isnan(journeys), journeys.T, journeys))
    np.fill_diagonal(journeys, 0)
    drift = np.abs(journeys.sum(axis=0) - journeys.sum(axis=1)).sum() / (journeys.sum() or 1)
    if drift <= 1e-14:
        return journeys
    if drift > 2 * _LOPSIDED:
        warn(
            f"travel: {drift / 2:.0%} of the journeys have no return. Both directions of each pair "
            "are given their mean, so that no region gains or loses residents."
        )
    return (journeys + journeys.T) / 2
