"""The software and hardware behind a result."""

import platform
from importlib import metadata
from pathlib import Path
from typing import Any

import jax

from sqnjax.runtime._devices import count_cores


def describe_machine() -> dict[str, Any]:
    packages = ("sqnjax", "jax", "jaxlib", "optax", "numpy", "scipy")
    versions = {package: metadata.version(package) for package in packages}
    return {
        "versions": {"python": platform.python_version()} | versions,
        "hardware": {
            "system": f"{platform.system()} {platform.machine()}",
            "processor": _processor(),
            "cores": count_cores(),
            "devices": f"{jax.device_count()} × {jax.devices()[0].device_kind}",
        },
    }


def _processor() -> str:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()
