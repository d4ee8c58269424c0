"""What a map says of its places besides their names: its features, and the user's aliases."""

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import NamedTuple

import shapely

from femepi._base import checks
from femepi._base.errors import InputError, located
from femepi._base.names import label_key, match, shown

Attribute = str | int | float


class Place(NamedTuple):
    """A feature of the map. Several may make up a district, and some lie in none."""

    district: str | None
    attributes: dict[str, Attribute]  # without the empty ones
    shape: shapely.Geometry | None = None  # in km and not simplified; saved results omit it


def place_of(
    district: str | None, attributes: Mapping[str, object], shape: shapely.Geometry | None = None
) -> Place:
    """A place with its attributes as plain text and numbers."""
    plain = {printable(str(key)): _plain(value) for key, value in attributes.items()}
    return Place(district, {key: v for key, v in plain.items() if v is not None}, shape)


def checked_aliases(aliases: object, regions: Iterable[str]) -> dict[str, str]:
    """Each other name with the region that it stands for, spelt as the domain spells it."""
    known, found = list(regions), {}
    meanings: dict[str, str] = {}
    for alias, name in checks.table({} if aliases is None else aliases, "aliases").items():
        if isinstance(name, Mapping):
            raise InputError(f"aliases: put the name that starts with {shown(alias)} in quotes.")
        with located(f"aliases, {shown(alias)}"):
            text = str(name) if checks.is_number(name) else checks.text(name, "its region")
            found[alias] = match(text, known, "region")
            if alias in known and alias != found[alias]:
                raise InputError("it is the name of another region. Remove it.")
            if meanings.setdefault(label_key(alias), found[alias]) != found[alias]:
                raise InputError("another spelling of it stands for another region. Keep one.")
    return found


def _plain(value: object) -> Attribute | None:
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real):
        return float(value) if math.isfinite(value) else None
    if value is None or isinstance(value, list | dict | bytes) or str(value) in ("<NA>", "NaT"):
        return None
    return printable(str(value)) or None


def printable(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.encode("utf-8", "replace").decode())
    return " ".join(re.sub(r"[\x00-\x1f\x7f\ufffe\uffff]", " ", text).split())
