"""The `[domain]` and `[regions]` tables of a study file."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from femepi._base import checks
from femepi._base.errors import InputError
from femepi._base.names import fold
from femepi._geometry.coordinates import numbers
from femepi._geometry.domain import Domain

_OPTIONS = {
    "rectangle": ("size",),
    "place": ("size", "extent", "census"),
}


def domain_from_tables(domain: Mapping[str, Any], regions: Mapping[str, Any], base: Path) -> Domain:
    """The domain that a study file describes. Paths are relative to `base`."""
    known = dict.fromkeys([*_OPTIONS, *(key for keys in _OPTIONS.values() for key in keys)])
    options = checks.table(domain, "[domain]", known)
    kinds = [kind for kind in _OPTIONS if kind in options]
    if len(kinds) != 1:
        raise InputError(f"[domain] needs exactly one of {', '.join(_OPTIONS)}.")
    kind = kinds[0]
    source = options.pop(kind)
    for key in options:
        if key not in _OPTIONS[kind]:
            raise InputError(
                f"{key} in [domain] does not go with {kind}, which takes "
                f"{', '.join(_OPTIONS[kind])}. Remove it."
            )
    if kind == "rectangle":
        width, height = numbers(source, "domain.rectangle", ("width", "height"))
        return Domain.rectangle(width, height, regions=regions, **options)
    checks.choice(fold(checks.text(source, "domain.place")), "domain.place", ("morocco",))
    return Domain.morocco(regions=regions, **options)
