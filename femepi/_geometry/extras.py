"""What a user adds to a map or a mesh, whichever way the domain is made."""

from collections.abc import Mapping
from typing import NamedTuple

from femepi._base.checks import Unchecked


class Extras(NamedTuple):
    """The options of `Domain`, as they were given. Each is checked where it is used."""

    regions: Mapping[str, Unchecked] | None
    aliases: Mapping[str, str] | None
    people: object = None
    towns: object = None
