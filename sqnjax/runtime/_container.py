"""The limits that `ulimit` and Linux's control groups, of version 1 or 2, put on this process."""

import functools
import math
import os
from pathlib import Path
from typing import NamedTuple


class ContainerLimits(NamedTuple):
    cores: float
    memory: float


@functools.cache
def container_limits(root: Path = Path("/")) -> ContainerLimits:
    """Returns the tightest limits among the process's groups and their parents, or infinity."""
    cores = memory = math.inf
    for line in _words(root / "proc/self/cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        for folder in Path(group.lstrip("/")), *Path(group.lstrip("/")).parents:
            files = root / "sys/fs/cgroup" / controllers / folder
            quota = _numbers(files, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
            if len(quota) == 2:
                cores = min(cores, quota[0] / quota[1])
            memory = min([memory, *_numbers(files, "memory.max", "memory.limit_in_bytes")])
    return ContainerLimits(cores, memory)


def room_under_ulimit() -> float:
    """Returns the bytes that `ulimit -v` and `-d` still allow. JAX's threads map gigabytes."""
    import resource  # Windows has no such module, and never gets here.

    room = math.inf
    for kind, field in (resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            pages = _numbers(Path("/proc/self"), "statm")
            room = min(
                room, max(limit - (pages[field] * resource.getpagesize() if pages else 0), 0)
            )
    return room


def open_files_limit() -> float:
    if not hasattr(os, "sysconf") or os.sysconf("SC_OPEN_MAX") < 0:
        return math.inf
    return os.sysconf("SC_OPEN_MAX")


def available_on_host() -> float:
    """Returns the main memory that Linux could give without swapping, or else infinity."""
    words = _words(Path("/proc/meminfo"))
    name = "MemAvailable:"
    return 1024 * int(words[words.index(name) + 1]) if name in words else math.inf


def _numbers(folder: Path, *names: str) -> list[int]:
    """Returns the numbers in these files. "max" and −1 mean no limit, and are left out."""
    return [int(word) for name in names for word in _words(folder / name) if word.isdigit()]


def _words(file: Path) -> list[str]:
    try:
        return file.read_text().split()
    except OSError:
        return []
