"""What a folder's `study.json` says of the study that is under way."""

from pathlib import Path
from typing import Any

from sqnjax.storage._provenance import describe_machine, revision
from sqnjax.studies._pairing import Pairing
from sqnjax.studies._trials import Aim
from sqnjax.studies._tuning import Search
from sqnjax.studies._versions import Versions


class Index:
    """What a study is: its aim, and the settings that each search has come to."""

    def __init__(self, aim: Aim, searches: list[Search], versions: dict[Pairing, Versions]) -> None:
        self._aim, self._searches, self._versions = aim, searches, versions
        self._machine = describe_machine() | {"code": {"revision": revision(Path.cwd())}}

    def now(self) -> dict[str, Any]:
        def described(search: Search) -> dict[str, Any]:
            versions = self._versions.get(search.pairing)
            task_ids = sorted(versions.task_ids) if versions else []
            return search.described() | {"task_ids": task_ids}

        searches = list(map(described, self._searches))
        return {"aim": self._aim._asdict(), "machines": [self._machine], "searches": searches}

    def is_still_valid(self, search: dict[str, Any]) -> bool:
        """Whether an earlier call's search can stand beside this call's."""
        of_task = [(x, each) for x, each in self._versions.items() if x.name == search["task"]]
        if any(pairing.optimizer.name == search["optimizer"] for pairing, _ in of_task):
            return False  # this call says which lengths it has
        return not of_task or any(each.task_ids & set(search["task_ids"]) for _, each in of_task)
