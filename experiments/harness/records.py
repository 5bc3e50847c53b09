"""Measurements that are kept, so that a long benchmark can resume."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sqnjax.storage import _files, _provenance

ROOT = Path(__file__).parent.parent.parent
RESULTS = ROOT / "experiments" / "results"
AFRESH = "SQNJAX_MEASURE_AFRESH"  # in the environment: "ours" or "all"
revisions_used: list[str] = []  # by the figures of our own looked up since the last table


def revision() -> str:
    return _provenance.revision(ROOT, "sqnjax")


def read(file: str) -> dict[str, Any]:
    path = RESULTS / f"{file}.json"
    return json.loads(path.read_text("utf-8")) if path.exists() else {}


def write(file: str, name: str, value: Any, measured_at: str = "") -> None:
    """Adds a measurement to results/`file`.json, on a line of its own."""
    entries = read(file) | {name: {"revision": measured_at or revision(), "value": value}}
    lines = ",\n".join(
        f"{json.dumps(key)}: {json.dumps(each, ensure_ascii=False)}"
        for key, each in entries.items()
    )
    _files.write_text(RESULTS / f"{file}.json", f"{{\n{lines}\n}}\n")


def remembered(file: str, name: str, measure: Callable[[], Any], *, peer: bool = False) -> Any:
    """`measure()`, unless it has been measured before. A peer's figure outlasts our changes."""
    now, entry = revision(), read(file).get(name)  # the checkout may move on during the work
    renews = os.environ.get(AFRESH) in (("all",) if peer else ("all", "ours"))
    if entry is None or (renews and entry["revision"] != now):
        write(file, name, measure())
        entry = read(file)[name]
        print(file, name, json.dumps(entry["value"])[:60], flush=True)
    if not peer and entry["revision"] not in revisions_used:
        revisions_used.append(entry["revision"])
    return entry["value"]
