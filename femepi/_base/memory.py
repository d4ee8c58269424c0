"""How much memory a job may use, so that one too large is refused before it starts."""

from femepi._base import cgroups
from femepi._base.errors import InputError

TRIFLE = 5e7  # bytes that are not worth asking the system about
_share: int | None = None


class ShareError(MemoryError):
    """The work needs more than one worker's share, and may fit with fewer workers."""


def limit_to(share: int | None) -> None:
    """Keep this process within `share` bytes.

    Workers that start together would otherwise each count on the same free memory.
    """
    global _share
    _share = share


def available() -> int:
    """Free bytes, within the limits of a container, a batch job, `ulimit -v` or a worker."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available, *cgroups.memory_rooms(used.rss)]
    if _share is not None:
        room.append(_share - used.rss)
    if hasattr(psutil, "RLIMIT_AS"):
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit > 0:
            room.append(limit - used.vms)
    return max(0, min(room))


def require(size: float, what: str, remedy: str) -> None:
    """Refuse `what` if its `size` in bytes does not fit."""
    if size > TRIFLE and size > (free := available()):
        raise (InputError if _share is None else ShareError)(
            f"{what} needs about {size / 1e9:.3g} GB of memory, and {free / 1e9:.3g} GB is free. "
            + remedy
        )
