"""Who wins a study, by how much, and who is level, in a sentence or two."""

import math

import numpy as np

from sqnjax.studies.judging._outcomes import SPEEDUPS, Outcomes
from sqnjax.studies.judging._statistics import Interval, mean_interval
from sqnjax.studies.reporting import _views


def winner(outcomes: Outcomes, tasks: list[str]) -> str:
    """Returns the optimizer whose means rank best on these tasks. A tie goes to the quicker."""
    rows = [each for each in outcomes.table() if each["task"] in tasks]
    scores = {each["optimizer"]: each["score"] for each in outcomes.profile(outcomes.main_cost)}

    def badness(row: dict) -> tuple[int, float]:
        return row["failed"], outcomes.aim.sign * row["mean"]

    def standing(name: str) -> tuple[float, float]:
        pairs = [
            (x, y) for x in rows for y in rows if x["optimizer"] == name and x["task"] == y["task"]
        ]
        losses = sum(int(badness(x) > badness(y)) - int(badness(x) < badness(y)) for x, y in pairs)
        return losses, -np.nan_to_num(scores[name])

    return min(dict.fromkeys(each["optimizer"] for each in rows), key=standing)


def verdict(outcomes: Outcomes) -> str:
    tasks, metric = outcomes.finished().tasks, outcomes.aim.metric
    best, rows = winner(outcomes, tasks), outcomes.table()
    where = f"On {tasks[0]}" if len(tasks) == 1 else f"Over {len(tasks)} tasks"
    where = "" if tasks == ["task"] else f"{where}, "
    if all(each["failed"] == each["seeds"] for each in rows):
        return "Every run failed, so no optimizer wins."
    shared = {
        x: [t for t in tasks if {best, x} <= {*outcomes.on(t)}]
        for x in outcomes.optimizers
        if x != best
    }
    rivals = {name: own for name, own in shared.items() if own}
    figure = f" ({_views.mean_with_interval(next(x for x in rows if x['optimizer'] == best))})" * (
        len(tasks) == 1
    )
    if not rivals:
        return f"{where}{best} has no rival for its final value of {metric}{figure}."
    if min(each["seeds"] for each in rows) < 2:
        return f"{where}{best} ends best by {metric}, but one seed cannot tell that from luck."
    behind = [name for name, own in rivals.items() if ends_better(outcomes, own, best, name)]
    level = [name for name in rivals if name not in behind]
    if not level:
        first = f"{best} has the best final value of {metric}{figure}"
        first += f", clearly ahead of {listed(behind)}"
    else:
        first = f"{listed([best, *level])} are level in the final value of {metric}"
        first += "".join(_split(outcomes, rivals[name], best, name) for name in level)
        first += f", and {best} is clearly ahead of {listed(behind)}" if behind else ""
    speeds = [_speed(outcomes, own, best, name) for name, own in rivals.items()]
    gains = listed([each for each in speeds if each])
    flaws = [
        f"{x['optimizer']} failed on {x['failed']} of {x['seeds']} seeds"
        + f" of {x['task']}" * (len(tasks) > 1)
        for x in rows
        if x["failed"]
    ]
    flaws += [
        f"{name} shares {len(own)} of the tasks with it"
        for name, own in shared.items()
        if len(own) < len(tasks)
    ]
    second = f"To reach the same value, {best} needs {gains}" if gains else ""
    return " ".join(f"{each}." for each in (where + first, second, "; ".join(flaws)) if each)


def ends_better(outcomes: Outcomes, tasks: list[str], ours: str, theirs: str) -> bool:
    """Returns whether ours ends clearly better.

    Over several tasks, each seed's paired gaps are scaled alike, and their mean is tested.
    """
    races = [outcomes.race(task, ours, theirs)[0] for task in tasks]
    if len(races) == 1:
        return races[0].difference.upper < 0
    seeds, scaled = min(each.seeds for each in races), []
    for race in races:
        gaps, difference = race.paired_gaps[:seeds], race.difference
        # A failure counts in full, unless it may be mere chance.
        if math.isinf(difference.estimate):
            gaps = np.full(seeds, 0 if difference.holds(0) else np.sign(difference.estimate))
        scaled.append(gaps / (abs(gaps).mean() or 1))
    return mean_interval(np.mean(scaled, axis=0)).upper < 0


def _split(outcomes: Outcomes, tasks: list[str], *names: str) -> str:
    """Returns a remark if two are level overall only because each clearly wins on some tasks."""
    differences = {task: outcomes.race(task, *names)[0].difference for task in tasks}
    ours = [task for task, each in differences.items() if each.upper < 0]
    theirs = [task for task, each in differences.items() if each.lower > 0]
    remark = f" ({names[0]} wins on {listed(ours)}, and {names[1]} on {listed(theirs)})"
    return remark if ours and theirs else ""


def _speed(outcomes: Outcomes, tasks: list[str], ours: str, theirs: str) -> str:
    """Returns a phrase on the speed-up, or nothing if its interval holds 1 or it has no size."""
    row, cost = outcomes.compared(tasks, ours, theirs), outcomes.main_cost
    found = Interval(*(row[SPEEDUPS[cost] + end] for end in ("", "_lower", "_upper")))
    if found.holds(1) or not 0 < found.lower <= found.upper < math.inf:
        return ""
    figures = found if found.estimate > 1 else [1 / found[index] for index in (0, 2, 1)]
    estimate, lower, upper = (_views.number(each, 2 + (each < 2)) for each in figures)
    more = "fewer" if found.estimate > 1 else "more"
    return f"{estimate}× ({lower} to {upper}) {more} {_views.COST_NAMES[cost]} than {theirs}"


def listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
