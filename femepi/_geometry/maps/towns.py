"""Finding a town by the name that a person types."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from femepi._base.errors import InputError, warn
from femepi._base.names import fold, shown, suggest

_CLEARLY_LARGER = 1.5
# Names that no rule of transliteration links to the gazetteer's.
_OTHER_NAMES = {
    "tanger": "Tangier",
    "tangiers": "Tangier",
    "tanja": "Tangier",
    "casa": "Casablanca",
    "darelbeida": "Casablanca",
    "elaaiun": "Laayoune",
    "alhucemas": "Al Hoceïma",
    "mogador": "Essaouira",
    "chaouen": "Chefchaouen",
    "fquihbensalah": "Al Fqih Ben Çalah",
    "fkihbensalah": "Al Fqih Ben Çalah",
    "elkelaadessraghna": "El Kelaa des Srarhna",
}
# French and English write the same Arabic sounds differently.
_SAME_SOUNDS = (("^el", "al"), ("ch", "sh"), ("ou|w", "u"), ("z", "s"), ("q", "k"), ("y", "i"))


class Town(NamedTuple):
    name: str
    lon: float
    lat: float
    population: float


def find_town(name: str, towns: Sequence[Town]) -> Town:
    if not towns:
        raise InputError(
            f"this domain has no list of towns to find {shown(name)} in. "
            "Give coordinates instead, or name a table of towns with the domain's `towns`."
        )
    other = _OTHER_NAMES.get(fold(name), name)
    for spelling, key in ((name, fold), (other, fold), (name, _sound)):
        wanted = key(spelling)
        if found := [town for town in towns if key(town.name) == wanted]:
            return _largest(name, found)
    raise InputError(f"unknown town {shown(name)}. {suggest(name, (t.name for t in towns))}")


def _sound(name: str) -> str:
    text = fold(name)
    for pattern, sound in _SAME_SOUNDS:
        text = re.sub(pattern, sound, text)
    return re.sub(r"(.)\1+", r"\1", text).removesuffix("e")


def _largest(name: str, namesakes: list[Town]) -> Town:
    first, *others = sorted(namesakes, key=lambda town: -town.population)
    if not others:
        return first
    places = " and ".join(f"[{town.lon:g}, {town.lat:g}]" for town in [first, *others][:5])
    if first.population <= _CLEARLY_LARGER * others[0].population:
        raise InputError(f"there are towns called {shown(name)} at {places}. Give lonlat instead.")
    warn(
        f"there are towns called {shown(name)} at {places}. The first is much the largest and was "
        "taken; give lonlat for another."
    )
    return first
