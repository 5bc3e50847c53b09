"""The limits that Linux's control groups, of version 1 or 2, put on this process."""

import functools
import math
from pathlib import Path
from typing import NamedTuple


class Limits(NamedTuple):
    cores: float
    memory: float


@functools.cache
def container_limits(root: Path = Path("/")) -> Limits:
    """The tightest among the process's groups and their parents. Infinite where there is none."""
    cores = memory = math.inf
    for line in _words(root / "proc/self/cgroup"):
        controllers, _, group = line.partition(":")[2].partition(":")
        for folder in Path(group.lstrip("/")), *Path(group.lstrip("/")).parents:
            files = root / "sys/fs/cgroup" / controllers / folder
            quota = _numbers(files, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
            if len(quota) == 2:
                cores = min(cores, quota[0] / quota[1])
            memory = min([memory, *_numbers(files, "memory.max", "memory.limit_in_bytes")])
    return Limits(cores, memory)


def _numbers(folder: Path, *names: str) -> list[int]:
    """No limit is written as "max" or as −1, and both are left out."""
    return [int(word) for name in names for word in _words(folder / name) if word.isdigit()]


def _words(file: Path) -> list[str]:
    try:
        return file.read_text().split()
    except OSError:
        return []
