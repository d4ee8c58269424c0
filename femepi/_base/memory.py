"""How much memory a job may use, so that one too large is refused before it starts."""

from pathlib import Path

from femepi._base.errors import InputError

TRIFLE = 5e7  # bytes that are not worth asking the system about
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> int:
    """Free bytes, within the limits of a container or of `ulimit -v`."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available]
    for name in _CONTAINER_LIMITS:
        try:
            room.append(int(Path(name).read_text()) - used.rss)
        except (OSError, ValueError):
            continue
    if hasattr(psutil, "RLIMIT_AS"):
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit > 0:
            room.append(limit - used.vms)
    return max(0, min(room))


def require(size: float, what: str, remedy: str) -> None:
    """Refuse `what` if its `size` in bytes does not fit."""
    if size > TRIFLE and size > (free := available()):
        raise InputError(
            f"{what} needs about {size / 1e9:.3g} GB of memory, and {free / 1e9:.3g} GB is free. "
            + remedy
        )
