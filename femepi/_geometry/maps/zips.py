"""Taking one map or raster, with the files that belong to it, out of a zip archive."""

import os
import shutil
import tempfile
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from femepi._base.errors import InputError
from femepi._base.names import fold, match

_SIZE_LIMIT = 2e9
_MOST_LISTED = 20


def only_layer(names: Sequence[str], layer: str | None) -> str:
    """The name that `layer` spells, which may be left out where there is no choice."""
    if layer is not None:
        return match(layer, names, "layer")
    if len(names) != 1:
        raise InputError(
            f"there are {len(names)} maps here. Set layer to one of {list(names[:_MOST_LISTED])}."
        )
    return names[0]


class Archive:
    """A zip file's members, without the folders and what macOS adds."""

    def __init__(self, file: Path) -> None:
        self.file = file
        with self._opened() as archive:
            self.items = {
                path: item
                for item in archive.infolist()
                for path in [PurePosixPath(item.filename.replace("\\", "/"))]
                if "__MACOSX" not in path.parts and not path.name.startswith("._")
                if path.suffix and not item.is_dir()
            }

    def ending_in(self, suffixes: Collection[str]) -> list[PurePosixPath]:
        """Of one name in several formats, the last."""
        paths = (path for path in self.items if path.suffix.lower() in suffixes)
        return list({path.with_suffix(""): path for path in paths}.values())

    @contextmanager
    def unpacked(self, member: PurePosixPath) -> Iterator[Path]:
        """A member and its namesakes, in a folder of their own and under a plain name."""
        stem = str(member.with_suffix(""))
        endings = {
            path: str(path)[len(stem) :].lower()
            for path in self.items
            if path.parent == member.parent and str(path).lower().startswith(stem.lower() + ".")
        }
        if sum(self.items[path].file_size for path in endings) > _SIZE_LIMIT:
            raise InputError(f"{member} is over {_SIZE_LIMIT / 1e9:g} GB once unpacked.")
        with tempfile.TemporaryDirectory() as folder:
            plain = f"{folder}{os.sep}map"
            with self._opened() as archive:
                for path, ending in endings.items():
                    target = Path(plain + ending)
                    with archive.open(self.items[path]) as packed, target.open("wb") as copy:
                        shutil.copyfileobj(packed, copy)
            try:
                yield Path(plain + endings[member])
            except InputError as error:
                raise InputError(str(error).replace(plain, stem)) from None

    @contextmanager
    def _opened(self) -> Iterator[zipfile.ZipFile]:
        try:
            with zipfile.ZipFile(self.file) as archive:
                yield archive
        except Exception as error:  # each compression method has errors of its own
            raise InputError(f"this is not a readable zip archive ({error}).") from None


def chosen(members: Sequence[PurePosixPath], layer: str | None) -> PurePosixPath:
    """The member that `layer` names, with or without its folder, or by its folder alone."""
    if len(members) == 1:
        return members[0]
    apart = len({path.stem for path in members}) == len(members)
    labels = {path.stem if apart else str(path.with_suffix("")): path for path in members}
    if layer is not None and str(layer) not in labels:
        meant = [
            path
            for path in members
            if fold(str(layer))
            in {fold(str(name)) for name in (path, path.with_suffix(""), path.name, *path.parts)}
        ]
        if len(meant) == 1:
            return meant[0]
    return labels[only_layer(list(labels), layer)]
