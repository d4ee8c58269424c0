"""Replacing a folder's output so that, killed at any moment, it still holds one whole output.

Everything is first written into a new numbered subfolder. Only then do the few top-level files
move into place, and only after that is the earlier subfolder removed.
"""

import json
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from femepi._base.errors import InputError
from femepi._files.writing import writable, write_json

_OURS = ".femepi"  # marks a subfolder as safe to remove
_WHOLE = "contents.json"  # written last: the top-level files that go with the subfolder
_LAST = "summary.json"


@dataclass(frozen=True)
class Draft:
    """Files in `data` stay there. Files in `top` move up, beside `data`."""

    data: Path
    top: Path


@contextmanager
def publishing(folder: Path, kind: str) -> Iterator[Draft]:
    with writable(folder):
        earlier = _subfolders(folder, kind)
        data = _new_subfolder(folder, kind)
        draft = Draft(data, data / "top")
        try:
            draft.top.mkdir()
            yield draft
            names = sorted((path.name for path in draft.top.iterdir()), key=_LAST.__eq__)
            for name in names:
                if (folder / name).is_dir():
                    raise InputError(f"{folder / name} is a folder. Move it, or write elsewhere.")
            write_json(data / _WHOLE, names)
        except BaseException:
            shutil.rmtree(data, ignore_errors=True)
            raise
        for name in names:
            (draft.top / name).replace(folder / name)
        draft.top.rmdir()
        for old in earlier:
            for name in set(_contents(old)) - set(names):
                (folder / Path(name).name).unlink(missing_ok=True)
            (old / _WHOLE).unlink(missing_ok=True)
            shutil.rmtree(old, ignore_errors=True)


def published(folder: Path, kind: str) -> Path | None:
    """The newest whole subfolder of this kind."""
    whole = [path for path in _subfolders(folder, kind) if (path / _WHOLE).is_file()]
    return whole[-1] if whole else None


def check_writable(folder: Path) -> None:
    """Fail now, rather than after a long run."""
    import tempfile

    with writable(folder):
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        tempfile.TemporaryFile(dir=existing).close()


def _numbered(folder: Path, kind: str) -> dict[int, Path]:
    found = ((re.fullmatch(rf"{kind}-([0-9]+)", path.name), path) for path in folder.glob("*-*"))
    return {int(name[1]): path for name, path in found if name}


def _subfolders(folder: Path, kind: str) -> list[Path]:
    # An archive may drop the hidden marker, so a list of contents counts as one too.
    paths = [path for _, path in sorted(_numbered(folder, kind).items())]
    return [path for path in paths if (path / _OURS).exists() or _LAST in _contents(path)]


def _new_subfolder(folder: Path, kind: str) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    while True:
        path = folder / f"{kind}-{max(_numbered(folder, kind), default=0) + 1}"
        with suppress(FileExistsError):
            path.mkdir()
            (path / _OURS).touch()
            return path


def _contents(data: Path) -> list[str]:
    try:
        return [str(name) for name in json.loads((data / _WHOLE).read_text(encoding="utf-8"))]
    except (OSError, ValueError, TypeError):
        return []
