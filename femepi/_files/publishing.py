"""Replacing a folder's output so that, killed at any moment, it still holds one whole output.

Everything is first written into a new numbered subfolder. Only then do the few top-level files
move into place, and only after that is the earlier subfolder removed. If one of them cannot move,
as on Windows while another program has it open, the others move back.
"""

import hashlib
import itertools
import json
import re
import shutil
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from femepi._base.errors import InputError
from femepi._files.writing import writable, write_json

_OURS = ".femepi"  # marks a subfolder as safe to remove
_WHOLE = "contents.json"  # written last: the top-level files that go with the subfolder
_EXPORTS = "exports.json"  # files made from the subfolder later, with their digests
_LAST = "summary.json"
_PAUSES = (0.05, 0.15, 0.3)  # seconds; a virus scanner or an indexer soon lets go of a file


@dataclass(frozen=True)
class Draft:
    """Files in `data` stay there. Files in `top` move up, beside `data`."""

    data: Path
    top: Path


class _HeldError(Exception):
    """A file of the earlier output would not give way, and all is as it was."""


@contextmanager
def publishing(folder: Path, kind: str, *, outdated: Sequence[str] = ()) -> Iterator[Draft]:
    """`outdated` names more files that go when an earlier output of this kind does."""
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
            stale = {name for old in earlier for name in (*_belongings(old), *outdated)}
            write_json(data / _WHOLE, names)
        except BaseException:
            _remove(data)
            raise
        try:
            _exchange(draft, names, sorted(stale - set(names)))
        except _HeldError as error:
            raise InputError(
                f"{error} The earlier output is unchanged, and the new one is whole in "
                f"{_set_aside(draft, names)}."
            ) from None
        for old in earlier:
            _remove(old)


def record_exports(folder: Path, kind: str, paths: Iterable[Path]) -> None:
    """Have these files in `folder` go with its present output, unless they are edited first."""
    if (data := published(folder, kind)) is not None:
        made = {path.relative_to(folder).as_posix(): _digest(path) for path in paths}
        write_json(data / _EXPORTS, _exports(data) | made)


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


def _exchange(draft: Draft, names: Sequence[str], stale: Sequence[str]) -> None:
    """Take the stale files away and move the new ones in: all of them, or none."""
    folder, spares = draft.data.parent, draft.data / "earlier"
    spare = {name: spares / str(k) for k, name in enumerate([*stale, *names])}
    name = names[0]
    try:
        spares.mkdir()
        for name in stale:
            if (folder / name).is_file():
                _move(folder / name, spare[name])
        for name in names:
            # A copy, so that a kill finds no file missing.
            with suppress(FileNotFoundError):
                shutil.copy2(folder / name, spare[name], follow_symlinks=False)
            _move(draft.top / name, folder / name)
    except BaseException as error:
        moved = [one for one in names if not (draft.top / one).exists()]
        for one in reversed([*stale, *moved]):
            with writable(folder / one):
                if one in moved:
                    _move(folder / one, draft.top / one)
                if spare[one].is_symlink() or spare[one].exists():
                    _move(spare[one], folder / one)
        shutil.rmtree(spares, ignore_errors=True)
        if not isinstance(error, OSError):
            _remove(draft.data)
            raise
        raise _HeldError(
            f"cannot replace {folder / name}: {error.strerror or error}. "
            "If another program has it open, close it."
        ) from None
    for done in (spares, draft.top):
        shutil.rmtree(done, ignore_errors=True)
    for emptied in {(folder / name).parent for name in stale} - {folder}:
        with suppress(OSError):
            emptied.rmdir()


def _move(source: Path, target: Path) -> None:
    for pause in _PAUSES:
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(pause)
    source.replace(target)


def _set_aside(draft: Draft, names: Sequence[str]) -> Path:
    """Make the draft an output folder of its own, and return that."""
    folder = draft.data.parent
    # Beside the folder, the paths that lead out of it still hold.
    stems = [folder / "new"]
    if folder.name not in ("", ".."):
        stems.insert(0, folder.with_name(f"{folder.name}-new"))
    for stem in stems:
        numbered = (stem.with_name(f"{stem.name}-{k}") for k in itertools.count(2))
        aside = next(path for path in itertools.chain([stem], numbered) if not path.exists())
        try:
            aside.mkdir()
            _move(draft.data, data := aside / draft.data.name)
        except OSError:
            with suppress(OSError):
                aside.rmdir()
            continue
        with writable(aside):
            for name in names:
                _move(data / draft.top.name / name, aside / name)
            (data / draft.top.name).rmdir()
        return aside
    (draft.data / _WHOLE).unlink()  # or it would load in place of the earlier output
    return draft.data


def _remove(data: Path) -> None:
    """A subfolder that cannot go yet keeps its marker, so that a later run tries again."""
    with suppress(OSError):
        (data / _WHOLE).unlink(missing_ok=True)
    shutil.rmtree(data, ignore_errors=True)
    with suppress(OSError):
        (data / _OURS).touch()


def _belongings(data: Path) -> Iterator[str]:
    """The files outside a subfolder that go with it."""
    yield from (Path(name).name for name in _contents(data))
    folder = data.parent.resolve()
    for name, digest in _exports(data).items():
        with suppress(OSError, ValueError):
            if (folder / name).resolve().is_relative_to(folder) and digest == _digest(
                folder / name
            ):
                yield name


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _exports(data: Path) -> dict[str, str]:
    try:
        return dict(json.loads((data / _EXPORTS).read_text(encoding="utf-8")).items())
    except (OSError, ValueError, AttributeError):
        return {}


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
