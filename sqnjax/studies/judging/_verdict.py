"""Who wins a study, by how much, and who is level, in a sentence or two."""

import math

import numpy as np

from sqnjax.studies.judging._leads import clear_losses, cut_off, is_clearly_ahead, mean_lead
from sqnjax.studies.judging._outcomes import SPEEDUPS, Outcomes
from sqnjax.studies.judging._speedups import LOWER_BOUND, MIXED, UPPER_BOUND
from sqnjax.studies.judging._statistics import Interval
from sqnjax.studies.reporting import _views


def winner(outcomes: Outcomes, tasks: list[str]) -> str:
    """Returns the optimizer that leads the most others on these tasks.

    A tie goes to the larger total lead, and then to the quicker.
    """
    scores = {each["optimizer"]: each["score"] for each in outcomes.profile(outcomes.main_cost)}
    names = list(dict.fromkeys(name for task in tasks for name in outcomes.on(task)))

    def lead(ours: str, theirs: str) -> float:
        shared = (task for task in tasks if {ours, theirs} <= {*outcomes.on(task)})
        return sum(mean_lead(outcomes, task, ours, theirs) for task in shared)

    def standing(name: str) -> tuple[float, ...]:
        own = [lead(name, each) for each in names]
        return np.sign(own).sum(), sum(own), np.nan_to_num(scores[name])

    return max(names, key=standing)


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
    own_row = next(each for each in rows if each["optimizer"] == best)
    # With a failed run the mean is infinite, and the last sentence says why.
    has_figure = len(tasks) == 1 and not own_row["failed"]
    figure = f" ({_views.mean_with_interval(own_row)})" if has_figure else ""
    if not rivals:
        return f"{where}{best} has no rival for its final value of {metric}{figure}."
    if min(each["seeds"] for each in rows) < 2:
        return f"{where}{best} ends best by {metric}, but one seed cannot tell that from luck."
    behind = [name for name, own in rivals.items() if is_clearly_ahead(outcomes, own, best, name)]
    level = [name for name in rivals if name not in behind]
    if not level:
        first = f"{best} has the best final value of {metric}{figure}"
        first += f", clearly ahead of {listed(behind)}"
    else:
        first = f"{listed([best, *level])} are level in the final value of {metric}"
        first += f", and {best} is clearly ahead of {listed(behind)}" if behind else ""
    lost = losses(outcomes, best, rivals)
    # A speed-up's interval has only the seeds' luck, which is all there is if neither was tuned.
    tuned = {name for (_, name), each in outcomes.full.items() if outcomes.tuning(each)}
    timed = [name for name in rivals if name in behind or not {best, name} & tuned]
    speeds = [_speed(outcomes, rivals[name], best, name) for name in timed]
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
    flaws += edges(outcomes, outcomes.optimizers)
    second = f"To reach the same value, {best} needs {gains}" if gains else ""
    won = {name: clear_losses(outcomes, rivals[name], name, best) for name in behind}
    narrow = [f"over {x} only on {listed(won[x])}" for x in won if 0 < len(won[x]) < len(rivals[x])]
    remarks = (
        narrow and f"Taken singly, its lead is clear {', and '.join(narrow)}",
        lost and f"{best} {lost}",
    )
    sentences = where + first, *remarks, second, "; ".join(flaws)
    return " ".join(f"{each}." for each in sentences if each)


def losses(outcomes: Outcomes, ours: str, rivals: dict[str, list[str]]) -> str:
    """Returns a phrase on the tasks that ours clearly loses, given those it shares with each."""
    found = {name: clear_losses(outcomes, own, ours, name) for name, own in rivals.items()}
    phrases = [f"to {name} on {listed(own)}" for name, own in found.items() if own]
    return f"clearly loses {', and '.join(phrases)}" if phrases else ""


def edges(outcomes: Outcomes, names: list[str]) -> list[str]:
    """Returns a remark for each of these optimizers whose space may have held it back."""
    found = {x: set[str]() for x in names}
    for (_, name), search in outcomes.full.items():
        found.get(name, set()).update(cut_off(search))
    return [
        f"{x} may do better with a wider range of {listed(sorted(y))}"
        for x, y in found.items()
        if y
    ]


def _speed(outcomes: Outcomes, tasks: list[str], ours: str, theirs: str) -> str:
    """Returns a phrase on the speed-up, or nothing if its interval holds 1 or it has no size."""
    row, cost = outcomes.compared(tasks, ours, theirs), outcomes.main_cost
    found = Interval(*(row[SPEEDUPS[cost] + end] for end in ("", "_lower", "_upper")))
    if found.holds(1) or not 0 < found.lower <= found.upper < math.inf:
        return ""
    is_gain = found.estimate > 1
    figures = found if is_gain else [1 / found[index] for index in (0, 2, 1)]
    estimate, lower, upper = (_views.number(each, 2 + (each < 2)) for each in figures)
    bounds = ("at least ", "at most ") if is_gain else ("at most ", "at least ")
    bound = {LOWER_BOUND: bounds[0], UPPER_BOUND: bounds[1], MIXED: "roughly "}
    return (
        f"{bound.get(row['speedup_kind'], '')}{estimate}× ({lower} to {upper}) "
        f"{'fewer' if is_gain else 'more'} {_views.COST_NAMES[cost]} than {theirs}"
    )


def listed(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
