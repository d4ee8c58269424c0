"""From a study file's tables and settings to a study, with its domain built."""

from collections.abc import Mapping
from pathlib import Path

from femepi._base import checks
from femepi._base.checks import Unchecked, split_key
from femepi._base.errors import InputError
from femepi._base.frozen import altered
from femepi._geometry.meshes.terrain import Terrain
from femepi._public.domain_table import domain_from_tables
from femepi._simulation.groups.census import with_census
from femepi._simulation.setup import Setup
from femepi._storage.study_tables import (
    apply_settings,
    from_tables,
    plain,
    require_known_settings,
    to_tables,
)


def set_up(tables: Mapping[str, Unchecked], folder: Path, domain: Terrain | None = None) -> Setup:
    """The study that these tables describe, on `domain` if it is already built."""
    study = from_tables(tables, folder, domain)
    if "domain" not in tables:
        return study
    study = with_census(study, checks.table(tables["domain"], "[domain]").get("population"))
    if domain is not None:
        return study
    regions = checks.table(tables.get("regions", {}), "regions")
    domain = domain_from_tables(tables["domain"], regions, folder)
    return study.replace(
        domain=altered(domain, _tables={"domain": tables["domain"], "regions": regions})
    )


def changed(study: Setup, settings: Mapping[str, Unchecked]) -> Setup:
    source = (study.domain and study.domain._tables) or {}
    before = {**to_tables(study), **plain(source)}
    tables = apply_settings(before, settings)
    domain = study.domain
    moved = {key for key in settings if split_key(key)[0] in ("domain", "regions")}
    if moved and (source or domain is None):
        domain = None
    elif moved and domain is not None:
        size: Unchecked = settings.get("domain.size")
        if moved != {"domain.size"} or (domain := domain.remeshed(size)) is None:
            raise InputError(
                f"cannot set {', '.join(sorted(moved))} on a domain that was not built from a "
                "study file. Build another Domain, and pass it to Study.replace."
            )
    result = set_up(tables, study.folder, domain)
    require_known_settings(result, before, tables)
    return result
