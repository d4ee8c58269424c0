"""Arguments that several commands share."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from femepi._base.checks import Unchecked

if TYPE_CHECKING:
    from femepi._public.study import Study

study_argument = click.argument("source", metavar="STUDY")
out_option = click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="The folder for the output. By default, under out/ and named after the study.",
)
set_option = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="Change the study, as in domain.size=5. VALUE is TOML, or else plain text.",
)


def parsed(settings: Sequence[str]) -> dict[str, Unchecked]:
    from femepi._storage.study_files import parse_setting

    return dict(map(parse_setting, settings))


def load(source: str, settings: Sequence[str]) -> "Study":
    from femepi._public.study import Study

    return Study.load(source, settings=parsed(settings))


def out_folder(out: Path | None, source: str, suffix: str = "") -> Path:
    """The folder to write to, checked before any long work starts."""
    from femepi._files.publishing import check_writable

    folder = out or Path("out") / f"{Path(source).stem}{suffix}"
    check_writable(folder)
    return folder
