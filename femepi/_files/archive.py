"""Nested values on disk: JSON, with each array in a file beside it. Nothing is pickled.

An array has a `.npy` file of its own, unless VTU files hold it already.
"""

import datetime
import json
import math
import os
import tempfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

from femepi._base import memory
from femepi._base.checks import Unchecked
from femepi._base.errors import InputError, located
from femepi._base.names import shown
from femepi._base.version import __version__
from femepi._files.publishing import published
from femepi._files.vtu import VtuReader
from femepi._files.writing import writable


@dataclass(frozen=True)
class Written:
    """VTU files beside an archive: the k-th holds row k of each of `fields`, under its name."""

    files: Sequence[str]
    fields: Mapping[str, np.ndarray]

    def names_of(self, array: np.ndarray) -> list[str]:
        """The field that is this very array, or those that are stacked in it. Otherwise none."""
        if array.ndim not in (2, 3) or array.dtype != float:
            return []
        names = {_identity(values): name for name, values in self.fields.items()}
        parts = [_identity(part) for part in (array if array.ndim == 3 else [array])]
        return [names[part] for part in parts] if names.keys() >= set(parts) else []


def _identity(array: np.ndarray) -> tuple[object, ...]:
    return array.ctypes.data, array.shape, array.strides


def write_archive(
    path: Path, content: Mapping[str, object], version: int, written: Sequence[Written] = ()
) -> None:
    count = 0

    def encoded(value: object) -> object:
        nonlocal count
        match value:
            case np.ndarray():
                for frames in written:
                    if names := frames.names_of(value):
                        place = {"$frames": list(frames.files), "names": names}
                        return place | {"shape": value.shape, "crc32": _checksum(value)}
                count += 1
                np.save(
                    path.parent / (name := f"{path.stem}-{count}.npy"), value, allow_pickle=False
                )
                return {"$array": name, "crc32": _checksum(value)}
            case np.generic():
                return encoded(value.item())
            case float() if not math.isfinite(value):
                return {"$float": str(value)}
            case None | bool() | int() | float() | str():
                return value
            case datetime.date():
                return {"$date": value.isoformat()}
            case os.PathLike():
                return os.fspath(value)
            case Mapping():
                # A second dollar keeps a user's own key apart from the tags above.
                return {"$" * key.startswith("$") + key: encoded(v) for key, v in value.items()}
            case list() | tuple():
                return [encoded(item) for item in value]
        raise InputError(f"cannot save {shown(value)}. Give it as numbers, text or an array.")

    text = json.dumps(encoded({"format": version, **content}), indent=1)
    path.write_text(text + "\n", encoding="utf-8")


def read_archive(path: Path, version: int) -> dict[str, Unchecked]:
    """The content of a file whose `format` is `version` or lower."""
    reader = cache(lambda name: VtuReader(path.parent / Path(name).name))

    def decoded(table: dict[str, Unchecked]) -> object:
        match table:
            case {"$array": name}:
                file = path.parent / Path(name).name
                array = _loaded(file)
                if "crc32" in table and table["crc32"] != _checksum(array):
                    raise ValueError(f"{file.name} has changed since it was saved")
                return array
            case {"$frames": files, "names": names, "shape": shape}:
                array = _room(tuple(shape))
                for name, rows in zip(names, array.reshape(-1, *shape[-2:]), strict=True):
                    for row, frame in zip(rows, files, strict=True):
                        row[:] = reader(frame).read(name)
                if table["crc32"] != _checksum(array):
                    raise ValueError(f"a VTU file with {names[0]} has changed since it was saved")
                return array
            case {"$float": text}:
                return float(text)
            case {"$date": text}:
                return (datetime.datetime if "T" in text else datetime.date).fromisoformat(text)
        return {key.removeprefix("$"): value for key, value in table.items()}

    try:
        text = path.read_text(encoding="utf-8")
        if (written := json.loads(text)["format"]) <= version:
            return json.loads(text, object_hook=decoded)
    except InputError:
        raise
    except (OSError, ValueError, KeyError, TypeError, EOFError, RecursionError) as error:
        raise InputError(
            f"{path} is damaged or incomplete ({error}). Restore its whole folder, or run again."
        ) from None
    raise InputError(
        f"{path} has format {written}, and femepi {__version__} reads up to {version}. "
        "Upgrade femepi."
    )


def _loaded(file: Path) -> np.ndarray:
    """The array, with no tie to its file: Windows cannot remove or move a file that is mapped."""
    if _fits(file.stat().st_size):
        return np.load(file, allow_pickle=False)
    stored = np.load(file, mmap_mode="r", allow_pickle=False)
    with writable(Path(tempfile.gettempdir())), tempfile.TemporaryFile() as spare:
        # Written before it is mapped, so that a full disk is an error and not a crash.
        stored.tofile(spare)
        return np.memmap(spare, stored.dtype, "c", shape=stored.shape)


def _room(shape: tuple[int, ...]) -> np.ndarray:
    """An array to fill, which is on disk if it is too large for memory."""
    if _fits(8 * math.prod(shape)):
        return np.empty(shape)
    with writable(Path(tempfile.gettempdir())), tempfile.TemporaryFile() as spare:
        row = bytes(8 * shape[-1])
        spare.writelines(row for _ in range(math.prod(shape[:-1])))
        spare.flush()
        return np.memmap(spare, float, "r+", shape=shape)


def _fits(size: int) -> bool:
    return size <= memory.TRIFLE or size <= memory.available() / 2


def _checksum(array: np.ndarray) -> int:
    return zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def package_versions() -> dict[str, str]:
    import platform
    from importlib.metadata import version

    names = ("numpy", "scipy", "scikit-fem", "numba", "sympy", "shapely", "pyproj", "pythoncdt")
    own = {"femepi": __version__, "python": platform.python_version()}
    return own | {name: version(name) for name in names}


@contextmanager
def opened(
    folder: Path, kind: str, version: int, *, made_by: str, verb: str
) -> Iterator[tuple[dict[str, Unchecked], Path]]:
    """Yield the content of the newest saved `kind`, and its output folder.

    A key that the caller misses in it, or finds of the wrong type, is reported as damage.
    """
    if folder.name == "summary.json":
        folder = folder.parent
    if (data := published(folder, kind)) is None:
        raise InputError(f"{folder} holds no saved {kind}. Give the --out folder of {made_by}.")
    content = read_archive(path := data / f"{kind}.json", version)
    with located(path):
        try:
            yield content, folder
        except (KeyError, TypeError, AttributeError) as error:
            raise InputError(f"it is damaged ({error!r}). Restore it, or {verb} again.") from None
