"""The software and hardware behind a result."""

import functools
import importlib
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
    """Returns the commit that is checked out, with a plus sign if files in `watched` differ."""

    def git(*arguments: str) -> str:
        try:
            found = subprocess.run(
                ["git", *arguments], cwd=checkout, capture_output=True, text=True
            )
        except OSError:
            return ""
        return found.stdout.strip()

    changed = "+" if git("status", "--porcelain", "--untracked-files=no", watched) else ""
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
