"""The software and hardware behind a result."""

import functools
import importlib
import os
import platform
import subprocess
from pathlib import Path
from typing import Any

import jax

from sqnjax.runtime._devices import count_cores


def describe_machine() -> dict[str, Any]:
    packages = ("sqnjax", "jax", "jaxlib", "optax", "numpy", "scipy")
    # Each module knows its version, also in a checkout that was never installed.
    versions = {package: importlib.import_module(package).__version__ for package in packages}
    return {
        "versions": {"python": platform.python_version()} | versions,
        "hardware": {
            "system": f"{platform.system()} {platform.machine()}",
            "processor": _processor(),
            "cores": count_cores(),
            "devices": f"{jax.device_count()} × {jax.devices()[0].device_kind}",
        },
    }


@functools.cache
def revision(checkout: Path, watched: str = ".") -> str:
    """Returns the commit that is checked out, with a plus sign if files in `watched` differ.

    A folder may come from anyone, so git runs none of the commands that its configuration names.
    """

    def git(*arguments: str, **environment: str) -> str:
        options: Any = {"cwd": checkout, "env": os.environ | environment, "capture_output": True}
        try:
            found = subprocess.run(["git", "--no-optional-locks", *arguments], text=True, **options)
        except OSError:
            return ""
        return found.stdout.strip()

    filters = git("config", "--name-only", "--get-regexp", r"^filter\.").splitlines()
    emptied = {"GIT_CONFIG_COUNT": str(1 + len(filters))}
    for index, name in enumerate(["core.fsmonitor", *filters]):
        emptied |= {f"GIT_CONFIG_KEY_{index}": name, f"GIT_CONFIG_VALUE_{index}": ""}
    # A submodule has a configuration of its own, and finding renames may fetch from a remote.
    quiet = "--porcelain", "--untracked-files=no", "--ignore-submodules=dirty", "--no-renames"
    changed = "+" if git("status", *quiet, watched, GIT_NO_LAZY_FETCH="1", **emptied) else ""
    return (git("rev-parse", "--short", "HEAD") or "unknown") + changed


def describe_device(device: Any) -> str:
    """Returns the model of an accelerator, or of the processor."""
    return (device.platform == "cpu" and _processor()) or device.device_kind


@functools.cache
def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()
