"""Machine code on disk: one file for each routine, written whole and checked when read."""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import platformdirs

from femepi._base.errors import InputError
from femepi._files.writing import replacing

_DIGEST = hashlib.sha256().digest_size


def _folders() -> list[Path]:
    """Where to look, best first. The second serves when the home folder is read-only."""
    chosen = os.environ.get("FEMEPI_CACHE")
    folders = [Path(chosen) if chosen else platformdirs.user_cache_path("femepi")]
    with suppress(OSError):
        user = os.getuid() if hasattr(os, "getuid") else None
        spare = Path(tempfile.gettempdir()) / f"femepi-cache-{user}"
        spare.mkdir(mode=0o700, exist_ok=True)
        # Code is loaded from here, so in a shared place nobody else may have written it.
        status = spare.lstat()
        if user is None or (status.st_uid == user and not status.st_mode & 0o077):
            folders.append(spare)
    return folders


def read(key: str) -> bytes | None:
    for folder in _folders():
        with suppress(OSError):
            stored = (folder / f"{key}.kernel").read_bytes()
            if hashlib.sha256(stored[_DIGEST:]).digest() == stored[:_DIGEST]:
                return stored[_DIGEST:]
    return None


def write(key: str, content: bytes) -> None:
    """Store `content` if any folder takes it. A run never fails for want of a cache."""
    for folder in _folders():
        with suppress(InputError):
            with replacing(folder / f"{key}.kernel") as draft:
                draft.write_bytes(hashlib.sha256(content).digest() + content)
            return
