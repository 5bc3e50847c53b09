"""Measurements that are kept, so that a long benchmark can resume."""

import functools
import json
import subprocess
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent.parent
RESULTS = ROOT / "experiments" / "results"


@functools.cache
def revision() -> str:
    """The commit that is checked out. A plus sign says that the library differs from it."""

    def git(*arguments: str) -> str:
        return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, text=True).stdout

    changed = "+" if git("status", "--porcelain", "sqnjax") else ""
    return (git("rev-parse", "--short", "HEAD").strip() or "unknown") + changed


def read(file: str) -> dict[str, Any]:
    path = RESULTS / f"{file}.json"
    return json.loads(path.read_text("utf-8")) if path.exists() else {}


def write(file: str, name: str, value: Any) -> None:
    """Adds a measurement to results/`file`.json, on a line of its own."""
    entries = read(file) | {name: {"revision": revision(), "value": value}}
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(each)}" for key, each in entries.items())
    path = RESULTS / f"{file}.json"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".tmp").write_text(f"{{\n{lines}\n}}\n", "utf-8")
    path.with_suffix(".tmp").replace(path)


def remembered(file: str, name: str, measure: Callable[[], Any]) -> Any:
    """`measure()`, unless it has been measured before."""
    if name not in read(file):
        revision()  # before the work, during which the checkout may move on
        write(file, name, value := measure())
        print(file, name, json.dumps(value)[:60], flush=True)
    return read(file)[name]["value"]
