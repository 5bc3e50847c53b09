"""A folder's index: the searches of each call of `study`, and what `Study.load` shows of them.

A *call* is a dict with an `aim` and its `searches`. An *entry* is one call's searches for one task
and optimizer, a search for each length.
"""

import itertools
import json
from collections.abc import Iterable, Mapping
from typing import Any

from sqnjax.studies._trials import FIRST_TUNING_SEED, Aim, Record, TrialId

CallRecord = dict[str, Any]
Search = dict[str, Any]
Records = Mapping[TrialId, Record]


def tuning(search: Search, at: int) -> list[TrialId]:
    seeds = range(FIRST_TUNING_SEED, FIRST_TUNING_SEED + search["tuning_seeds"])
    return _trials(search, at, seeds, False)


def confirming(search: Search) -> list[TrialId]:
    best = search["best"]
    return [] if best is None else _trials(search, best, range(search["seeds"]), search["alone"])


def _trials(search: Search, at: int, seeds: Iterable[int], alone: bool) -> list[TrialId]:
    tried = search["settings"][at]
    names = tried["version"], json.dumps(tried["setting"], sort_keys=True), tried["numbers"]
    return [TrialId(*names, search["length"], seed, alone) for seed in seeds]


def trials_of(searches: list[Search]) -> set[TrialId]:
    tuned = (tuning(each, at) for each in searches for at in range(len(each["settings"])))
    return set().union(*tuned, *map(confirming, searches))


def with_call(calls: list[CallRecord], new: CallRecord) -> list[CallRecord]:
    """Returns the calls with `new` as the last, and without those that it includes."""
    trials = trials_of(new["searches"])
    return [*(x for x in calls if x["aim"] != new["aim"] or trials_of(x["searches"]) - trials), new]


def shown(calls: list[CallRecord], records: Records, metric: str | None) -> CallRecord:
    """Returns the latest finished searches of each task and optimizer, merged into one call."""

    def is_finished(searches: list[Search]) -> bool:
        return all(x["best"] is not None and records.keys() >= {*confirming(x)} for x in searches)

    def latest(items: list[Any], searches_of: Any = lambda entry: entry) -> Any:
        return next((x for x in reversed(items) if is_finished(searches_of(x))), items[-1])

    if not (wanted := [each for each in calls if metric in (None, each["aim"]["metric"])]):
        metrics = sorted({each["aim"]["metric"] for each in calls})
        raise ValueError(f"No study in this folder has the metric {metric!r}. It has {metrics}.")
    aim, by_task = latest(wanted, lambda call: call["searches"])["aim"], dict[str, list[Any]]()
    for call in calls:
        for (task, _), group in itertools.groupby(call["searches"], _names):
            entry = list(group)
            # An entry that was not tuned serves any aim that its task measures.
            untuned = [] if entry[0]["tuning_seeds"] else confirming(entry[0])[:1]
            serves = any(aim["metric"] in records[x]["metrics"] for x in untuned if x in records)
            if call["aim"] == aim or serves:
                by_task.setdefault(task, []).append(entry)
    searches = []
    for entries in by_task.values():
        # Each entry lists the ids under which it found the same task, so they chain.
        task_ids, by_optimizer = set(latest(entries)[0]["task_ids"]), dict[str, list[Any]]()
        for entry in [*reversed(entries), *entries]:
            task_ids.update(entry[0]["task_ids"] if task_ids & {*entry[0]["task_ids"]} else ())
        for entry in entries:
            if task_ids & {*entry[0]["task_ids"]}:
                by_optimizer.setdefault(entry[0]["optimizer"], []).append(entry)
        for own in by_optimizer.values():
            chosen = latest(own)
            for entry in filter(is_finished, own):  # A later call may have asked for fewer trials.
                chosen = entry if trials_of(entry) > trials_of(chosen) else chosen
            searches += [_with_all_seeds(each, records) for each in chosen]
    return {"aim": aim, "searches": searches}


def _names(search: Search) -> tuple[str, str]:
    return search["task"], search["optimizer"]


def _with_all_seeds(search: Search, records: Records) -> Search:
    seeds = search["seeds"]
    while (
        search["best"] is not None
        and _trials(search, search["best"], [seeds], search["alone"])[0] in records
    ):
        seeds += 1
    return search | {"seeds": seeds}


def rebuilt(records: list[Record], aims: list[dict[str, Any]], task_id_of: Any) -> list[CallRecord]:
    """Returns a folder's index rebuilt from its trials, oldest first, for when the index is lost.

    Each search space is taken to be the values that were tried.
    """
    groups: dict[tuple[str, str, str], dict[int, list[Record]]] = {}
    for each in records:
        names = each["task"], each["optimizer"], task_id_of(each)
        # Inserting the group again makes the latest one come last.
        groups[names] = by_length = groups.pop(names, {})
        by_length.setdefault(each["length"], []).append(each)
    return [
        {
            "aim": aim,
            "searches": [
                _search(group[x], Aim(**aim), names[2], max(group)) for x in sorted(group)
            ],
        }
        for aim in aims
        for names, group in groups.items()
        if aim["metric"] in group[max(group)][0]["metrics"]
    ]


def _search(records: list[Record], aim: Aim, task_id: str, longest: int) -> Search:
    latest = {TrialId.of(each).setting: TrialId.of(each)[:3] for each in records}
    runs: dict[str, dict[Any, list[Record]]] = {"tune": {}, "confirm": {}}
    for each in records:
        runs[each["phase"]].setdefault(TrialId.of(each)[:3], []).append(each)
    tuned, confirmed = (
        {x: each[x] for x in latest.values() if x in each} for each in runs.values()
    )
    best = min(confirmed, key=lambda x: aim.badness(tuned.get(x, confirmed[x])), default=None)
    last, labels = (confirmed[best] if best else records)[-1], list(map(json.loads, latest))
    return {name: last[name] for name in ("task", "optimizer", "length", "alone")} | {
        "full_length": last.get("full_length", longest),
        "space": {x: list(dict.fromkeys(each.get(x) for each in labels)) for x in last["setting"]},
        "tuning_seeds": max(map(len, tuned.values()), default=0),
        "seeds": 1,  # The function `shown` finds the other seeds.
        "best": None if best is None else list(latest.values()).index(best),
        "settings": [
            {"setting": json.loads(setting), "version": version, "numbers": numbers}
            for version, setting, numbers in latest.values()
        ],
        "task_ids": [task_id],
    }
