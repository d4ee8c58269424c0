"""The `[domain]` and `[regions]` tables of a study file."""

from collections.abc import Mapping
from pathlib import Path

from femepi._base import checks
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located
from femepi._base.names import fold
from femepi._files.reading import in_folder
from femepi._geometry.maps.coordinates import numbers
from femepi._public.domain import Domain

_SIZING = ("size", "grading", "min_size")
_OWN_MAP = ("name", "crs", "units", "population", "towns", "aliases")
_OPTIONS = {
    "rectangle": (*_SIZING, "population", "aliases"),
    "place": (*_SIZING, "extent", "census", "aliases"),
    "outline": (*_SIZING, *_OWN_MAP, "districts", "layer", "districts_layer", "encoding"),
    "mesh": _OWN_MAP,
}


def domain_from_tables(
    domain: Mapping[str, Unchecked], regions: Mapping[str, Unchecked], base: Path
) -> Domain:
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
    for key in options.keys() & {"districts", "towns"}:
        options[key] = _path(options[key], key, base)
    if "population" in options:
        options["population"] = _population(options["population"], base)
    if kind == "outline":
        return Domain.from_outline(_path(source, kind, base), regions=regions, **options)
    if kind == "mesh":
        return Domain.from_mesh(_path(source, kind, base), regions=regions, **options)
    if kind == "rectangle":
        width, height = numbers(source, "domain.rectangle", ("width", "height"))
        return Domain.rectangle(width, height, regions=regions, **options)
    checks.choice(fold(checks.text(source, "domain.place")), "domain.place", ("morocco",))
    return Domain.morocco(regions=regions, **options)


def _path(value: object, key: str, base: Path) -> Path:
    return in_folder(base, checks.text(value, f"domain.{key}"))


def _population(value: object, base: Path) -> dict[str, Unchecked]:
    from femepi._geometry.people.population import as_spec

    with located("domain.population"):
        spec = as_spec(value)
    for key in spec.keys() & {"table", "raster"}:
        spec[key] = _path(spec[key], f"population.{key}", base)
    return spec
