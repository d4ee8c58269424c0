"""Limits that a container or a batch system such as SLURM puts on this process, on Linux.

They are files in a tree of control groups, and those of every group above the process's own bind
it too. Version 1 has a tree for each controller, and version 2 has one for all.
"""

import os
import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")
# The limit, the usage, and the prefix of the statistics that count the groups below.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ""),
    ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
)


def memory_rooms(own: int) -> Iterator[int]:
    """The bytes left in each limited group. `own` is what this process is known to use."""
    for group in _groups(PROCESS, "memory"):
        for limit_file, usage_file, prefix in _MEMORY_FILES:
            if (limit := _words(group / limit_file)) and limit[0].isdecimal():
                words = _words(group / "memory.stat")
                counts = dict(zip(words[::2], words[1::2], strict=False))
                # Cached files count as used, but are given up when memory is wanted.
                cached = sum(int(counts.get(f"{prefix}{k}active_file", 0)) for k in ("", "in"))
                usage = _words(group / usage_file)
                yield int(limit[0]) - (max(0, int(usage[0]) - cached) if usage else own)


def cpu_quota() -> float | None:
    """The cores' worth of processor time allowed, if it is limited."""
    return _cpu_quota(PROCESS)


def cores() -> int:
    """How many threads can be kept busy."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, min(count or 1, int(cpu_quota() or count or 1)))


@cache
def _cpu_quota(process: Path) -> float | None:
    quotas = []
    for group in _groups(process, "cpu"):
        first = _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        match _words(group / "cpu.max") or first:
            case [quota, period] if quota.isdecimal() and period.isdecimal() and int(period):
                quotas.append(int(quota) / int(period))
    return min(quotas, default=None)


@cache
def _groups(process: Path, controller: str) -> list[Path]:
    """The folders of the process's group and of those above it."""
    places = {}
    for line in _text(process / "cgroup").splitlines():
        _, _, rest = line.partition(":")
        controllers, _, place = rest.partition(":")
        if not controllers or controller in controllers.split(","):
            places["cgroup" if controllers else "cgroup2"] = PurePosixPath(place)
    groups = []
    for line in _text(process / "mountinfo").splitlines():
        mount, _, system = (part.split(" ") for part in line.partition(" - "))
        kind, options = system[0], system[-1].split(",")
        if kind in places and (kind == "cgroup2" or controller in options):
            root, top = map(_unescaped, mount[3:5])
            # A container may be shown only its own part of the tree.
            inside = places[kind].is_relative_to(root) and ".." not in places[kind].parts
            below = places[kind].relative_to(root) if inside else PurePosixPath()
            groups += [Path(top, level) for level in (below, *below.parents)]
    return groups


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)


def _text(path: Path) -> str:
    with suppress(OSError):
        return os.fsdecode(path.read_bytes())
    return ""


def _words(path: Path) -> list[str]:
    return _text(path).split()
