"""The baselines' trials that ship with the package: a file of compressed JSON for each task.

A file holds the evidence for its task and for each baseline, and their searches and trials as a
study's folder has them. It holds no seconds. `python -m experiments baselines` writes the files.
"""

import json
import lzma
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

from sqnjax.benchmarking._evidence import Evidence
from sqnjax.storage import _files
from sqnjax.studies._trials import Record, short_digest
from sqnjax.studies.running import _index
from sqnjax.tasks._suite import VERSION

FOLDER = resources.files("sqnjax.benchmarking") / "stored"
# These fields of a search are true of one call only, and are not stored.
_OF_ONE_CALL = "task_ids", "is_baseline", "regimes", "measures", "stored"
# These fields of a trial are true of one machine only, and are not stored.
_OF_ONE_MACHINE = "evidence", "task_id", "device", "lanes"


class StoredTrials(NamedTuple):
    protocol: dict[str, Any]  # These are the trials, seeds and lengths that each search had.
    task: Evidence
    baselines: dict[str, Evidence]
    searches: list[_index.Search]
    trials: list[Record]

    @classmethod
    def read(cls, task: str) -> "StoredTrials | None":
        file = FOLDER / f"{task}.json.xz"
        return cls(**json.loads(lzma.decompress(file.read_bytes()))) if file.is_file() else None

    def write(self, folder: Path) -> None:
        """Writes the task's file, without what is true of only one machine or call."""

        def named(entry: dict[str, Any], owner: dict[str, Any]) -> dict[str, Any]:
            version = short_digest(["stored", VERSION, owner["task"], owner["optimizer"]])
            return entry | {"version": version, "numbers": ""}

        searches = [
            {name: x for name, x in each.items() if name not in _OF_ONE_CALL}
            | {"settings": [named(x, each) for x in each["settings"]]}
            for each in self.searches
        ]
        trials = [
            {name: x for name, x in named(timed(each), each).items() if name not in _OF_ONE_MACHINE}
            for each in self.trials
        ]
        text = json.dumps(self._replace(searches=searches, trials=trials)._asdict(), sort_keys=True)
        with _files.replacing(folder / f"{searches[0]['task']}.json.xz") as file:
            file.write(lzma.compress(text.encode()))


def timed(trial: Record, like: list[Record] | None = None) -> Record:
    """Returns the trial with its seconds estimated from the runs `like`, or with no seconds."""
    pace = sum(x["seconds"] for x in like) / sum(x["steps"] for x in like) if like else None

    def seconds(steps: int) -> float | None:
        return None if pace is None else pace * steps

    found = trial | {"seconds": seconds(trial["steps"])}
    if "curve" in trial:
        found["curve"] = trial["curve"] | {"seconds": list(map(seconds, trial["curve"]["steps"]))}
    return found | ({name: like[0][name] for name in ("device", "lanes")} if like else {})
