"""Telling whether a stored result belongs to the study as it is now."""

import datetime
import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import partial
from pathlib import Path

import numpy as np

from femepi._base.errors import InputError
from femepi._files.reading import in_folder


class Fingerprints:
    """Digests of nested values, and of the content of every file that they name."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._digests: dict[Path, bytes] = {}
        self._stamps: dict[Path, tuple[int, int] | None] = {}

    def of(self, value: object) -> str:
        digest = hashlib.sha256()
        self._add(digest, value)
        return digest.hexdigest()[:32]

    def require_unchanged(self) -> None:
        for path, stamp in self._stamps.items():
            if _stamp(path) != stamp:
                raise InputError(f"{path} changed during the sweep. Start the sweep again.")

    def _add(self, digest: "hashlib._Hash", value: object) -> None:
        def add(kind: str, data: bytes = b"", parts: Sequence[object] = ()) -> None:
            digest.update(f"{kind} {len(data)} {len(parts)}:".encode() + data)
            for part in parts:
                self._add(digest, part)

        match value:
            case None | bool() | int() | float() | datetime.date() | np.generic():
                add("value", repr(value).encode())
            case str():
                add("text", value.encode(errors="backslashreplace") + self._content(value))
            case os.PathLike():
                add("file", self._content(os.fspath(value)))
            case np.ndarray() if value.dtype != object:
                add(f"array {value.dtype} {value.shape}", value.tobytes())
            case Mapping():
                # The order counts: where regions overlap, the later entry holds.
                add("table", parts=list(value.items()))
            case list() | tuple():
                add("list", parts=value)
            case partial():
                add("call", value.func.__qualname__.encode(), [value.args, value.keywords])
            case _ if is_dataclass(value) and not isinstance(value, type):
                add(type(value).__name__, parts=[getattr(value, f.name) for f in fields(value)])
            case _:
                import cloudpickle

                # Equal objects may pickle differently, which only costs a second run.
                add("object", cloudpickle.dumps(value))

    def _content(self, name: str) -> bytes:
        """Nothing, unless this is the name of a file."""
        path = in_folder(self._folder, name)
        if path not in self._digests:
            digest = b""
            for file in _companions(path) if os.path.isfile(path) else ():  # noqa: PTH113
                self._stamps[file] = _stamp(file)
                try:
                    with file.open("rb") as stream:
                        digest += hashlib.file_digest(stream, "sha256").digest()
                except OSError:
                    digest += b"unreadable"
            self._digests[path] = digest
        return self._digests[path]


_COMPANIONS = {
    ".shp": (".dbf", ".shx", ".prj", ".cpg"),
    ".node": (".ele",),
    ".ele": (".node",),
    ".xdmf": (".h5",),
    ".xmf": (".h5",),
}


def _companions(path: Path) -> list[Path]:
    """The file, and those that its format keeps beside it."""
    suffixes = _COMPANIONS.get(path.suffix.lower(), ())
    beside = [path.with_suffix(s) for suffix in suffixes for s in (suffix, suffix.upper())]
    return [path, *filter(Path.is_file, beside)]


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size
