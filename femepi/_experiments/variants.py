"""A study that can be built again with other settings, here or in a worker."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from femepi._base.checks import Unchecked
from femepi._base.errors import InputError
from femepi._base.names import shown
from femepi._public.domain import Domain
from femepi._public.settings import set_up
from femepi._public.study import Study, as_study
from femepi._storage import study_files, study_tables
from femepi._storage.resolved import to_resolved


@dataclass(frozen=True)
class StudyVariants:
    study: Study

    @property
    def folder(self) -> Path:
        return self.study.folder

    @property
    def well_mixed(self) -> bool:
        return self.study.domain is None

    def content(self) -> object:
        """Everything that the results depend on, but for the files that it names."""
        domain = self.study.domain
        source = domain._tables if domain else None
        return to_resolved(self.study), source, domain and domain._recipe

    def __call__(self, settings: Mapping[str, Unchecked]) -> Study:
        return self.study.with_settings(settings)


@dataclass
class FileVariants:
    """The file is read once, and need not be a whole study before the settings are applied."""

    written: dict[str, Unchecked]
    fixed: Mapping[str, Unchecked]
    folder: Path
    _last: tuple[str, Domain | None] = ("", None)

    @property
    def well_mixed(self) -> bool:
        """Before any case's own settings."""
        return "domain" not in study_tables.apply_settings(self.written, self.fixed)

    def content(self) -> object:
        changed = study_tables.apply_settings(self.written, self.fixed)
        return {key: table for key, table in changed.items() if key != "title"}

    def __call__(self, settings: Mapping[str, Unchecked]) -> Study:
        changed = study_tables.apply_settings(
            study_tables.apply_settings(self.written, self.fixed), settings
        )
        place = repr([changed.get("domain"), changed.get("regions")])
        study = as_study(
            set_up(changed, self.folder, self._last[1] if place == self._last[0] else None)
        )
        self._last = place, study.domain
        study_tables.require_known_settings(study, self.written, changed)
        return study


Variants = StudyVariants | FileVariants


def variants_of(
    study: Study | str | os.PathLike[str], settings: Mapping[str, Unchecked]
) -> Variants:
    if isinstance(study, Study):
        return StudyVariants(study.with_settings(settings) if settings else study)
    if not isinstance(study, str | os.PathLike):
        raise InputError(f"study must be a femepi.Study or a study file, not {shown(study)}.")
    path = study_files.study_path(study)
    return FileVariants(study_files.read_tables(path), settings, path.absolute().parent)
