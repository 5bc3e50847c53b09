"""A benchmark's standings: overall, on the held-out tasks and by regime, and its verdict.

Its baselines' searches are marked `is_baseline`, and name the `regimes` of their task. Every other
optimizer is a newcomer. Speed-ups are over the first baseline.
"""

import math

import numpy as np

from sqnjax.display._tables import Bold
from sqnjax.studies.judging._leads import is_clearly_ahead
from sqnjax.studies.judging._outcomes import SPEEDUPS, Outcomes, Row
from sqnjax.studies.judging._verdict import edges, listed, losses
from sqnjax.studies.reporting import _views
from sqnjax.studies.reporting._views import View

# A method is not developed on the tasks of this regime. The manual names ours that were.
HELD_OUT = "held out"


def reference(outcomes: Outcomes) -> str:
    return next(name for (_, name), each in outcomes.full.items() if "is_baseline" in each)


def newcomers(outcomes: Outcomes) -> list[str]:
    known = {name for (_, name), each in outcomes.full.items() if "is_baseline" in each}
    return [name for name in outcomes.optimizers if name not in known]


def tasks_by_regime(outcomes: Outcomes) -> dict[str, list[str]]:
    pairs = {
        (x, task) for (task, _), each in outcomes.full.items() for x in each.get("regimes", ())
    }
    return {x: [task for task in outcomes.tasks if (x, task) in pairs] for x, _ in sorted(pairs)}


def mean_ranks(outcomes: Outcomes, tasks: list[str]) -> dict[str, float]:
    """Returns each optimizer's mean rank over the tasks that it ran, the best first.

    On a task, fewer failed runs rank first, and then the better mean. A tie shares its ranks.
    """
    ranks: dict[str, list[float]] = {}
    table = outcomes.table()
    for task in tasks:
        rows = (each for each in table if each["task"] == task)
        badness = {x["optimizer"]: (x["failed"], outcomes.aim.sign * x["mean"]) for x in rows}
        for name, own in badness.items():
            ahead = sum(1 if x < own else 0.5 * (x == own) for x in badness.values())
            # The optimizer has counted half a place for its tie with itself.
            ranks.setdefault(name, []).append(ahead + 0.5)
    means = {name: float(np.mean(own)) for name, own in ranks.items()}
    return dict(sorted(means.items(), key=lambda item: item[1]))


def standings(outcomes: Outcomes, tasks: list[str]) -> list[Row]:
    """Returns for each optimizer its place, its failed runs, and its mean speed-ups."""
    ranks, base, rows = mean_ranks(outcomes, tasks), reference(outcomes), []
    for name, rank in ranks.items():
        own = [task for task in tasks if name in outcomes.on(task)]
        values = np.concatenate([outcomes.values(outcomes.full[task, name]) for task in own])
        row = {"place": 1 + sum(x < rank for x in ranks.values()), "optimizer": name}
        row |= {"mean_rank": rank, "failed": int(np.isinf(values).sum()), "runs": len(values)}
        timed = [task for task in own if base in outcomes.on(task)]
        found = outcomes.compared(timed, name, base) if timed and name != base else {}
        rows.append(row | {x: found[x] for x in found if x.startswith("speedup")})
    return rows


def leaderboard(outcomes: Outcomes, tasks: list[str]) -> View:
    base, rows, new = reference(outcomes), standings(outcomes, tasks), newcomers(outcomes)
    costs = [cost for cost, x in SPEEDUPS.items() if any(x in row and row[x] > 0 for row in rows)]

    def line(row: Row) -> list[str]:
        name = Bold(row["optimizer"]) if row["optimizer"] in new else row["optimizer"]
        gains = (speedup_text(row, SPEEDUPS[cost], name == base) for cost in costs)
        failed = f"{row['failed']} of {row['runs']}"
        return [str(row["place"]), name, f"{row['mean_rank']:.1f}", failed, *gains]

    caption = (
        f"Optimizers by their mean rank in {outcomes.aim.metric} over {_counted(tasks)}, each "
        f"tuned for {outcomes.tuned_on} and run on fresh seeds."
    )
    if costs:
        own = [x["length"] / x["full_length"] for x in outcomes.searches if x["task"] in tasks]
        caption += (
            f" A speed-up says how many times as much {base} must spend to end as well, with its "
            f"95% interval. It is the geometric mean over all the tasks, on each of which {base} "
            f"was run for 1/{1 / min(own):.0f} to {max(own):.0f} times the usual steps."
        )
    caption += _views.on_bounds(rows)
    headings = ["place", "optimizer", "mean rank", "failed runs"]
    speedups = [f"speed-up in {_views.COST_NAMES[cost]}" for cost in costs]
    return View([*headings, *speedups], list(map(line, rows)), caption)


def by_regime(outcomes: Outcomes) -> View:
    names = list(mean_ranks(outcomes, outcomes.tasks))

    def line(regime: str, tasks: list[str]) -> list[str]:
        ranks = mean_ranks(outcomes, tasks)
        kinds = {name: Bold if x == min(ranks.values()) else str for name, x in ranks.items()}
        cells = (kinds[name](f"{ranks[name]:.1f}") if name in ranks else "—" for name in names)
        return [regime, str(len(tasks)), *cells]

    rows = [line(*each) for each in tasks_by_regime(outcomes).items()]
    caption = "The mean rank over the tasks of each regime. The best is in bold."
    return View(["regime", "tasks", *names], rows, caption)


def verdict(outcomes: Outcomes) -> str:
    """Returns for each newcomer its place, whom it beats, its speed-up, and its failures."""
    rows = {each["optimizer"]: each for each in standings(outcomes, outcomes.tasks)}
    names = newcomers(outcomes) or list(rows)[:1]
    return " ".join(_verdict_on(outcomes, rows, name) for name in names)


def _verdict_on(outcomes: Outcomes, rows: dict[str, Row], name: str) -> str:
    row, tasks = rows[name], [task for task in outcomes.tasks if name in outcomes.on(task)]
    groups: dict[str, list[str]] = {"clearly ahead of": [], "level with": [], "clearly behind": []}
    for rival in rows:
        if rival != name and (shared := [task for task in tasks if rival in outcomes.on(task)]):
            is_ahead, is_behind = (
                is_clearly_ahead(outcomes, shared, *x) for x in [(name, rival), (rival, name)]
            )
            groups[list(groups)[1 - is_ahead + is_behind]].append(rival)
    sentences = [f"Over {_counted(tasks)}, {name} takes place {row['place']} of {len(rows)}"]
    if relations := [f"{words} {listed(own)}" for words, own in groups.items() if own]:
        sentences.append(f"It ends {'; '.join(relations)}")
    # Against the reference, and wherever the mean is in its favour, no lost task may hide.
    shown = [x for x in rows if x in groups["clearly ahead of"] or x == reference(outcomes) != name]
    shared_with = {x: [task for task in tasks if x in outcomes.on(task)] for x in shown}
    if len(tasks) > 1 and (lost := losses(outcomes, name, shared_with)):
        sentences.append(f"It {lost}")
    if "speedup" in row:
        speedup = speedup_text(row, "speedup")
        sentences.append(f"Its speed-up over {reference(outcomes)} in steps is {speedup}")
    if row["failed"]:
        where = [x for x in tasks if np.isinf(outcomes.values(outcomes.full[x, name])).any()]
        sentences.append(f"It failed in {row['failed']} of {row['runs']} runs, on {listed(where)}")
    return " ".join(f"{each}." for each in sentences + edges(outcomes, [name]))


def speedup_text(row: Row, name: str, is_the_reference: bool = False) -> str:
    if is_the_reference:
        return "1×"
    if math.isnan(row.get(name, math.nan)):
        return "—"
    figures = (row[name + end] for end in ("", "_lower", "_upper"))
    return _views.SIGNS[row["speedup_kind"]] + "{:.2f}× ({:.2f} to {:.2f})".format(*figures)


def _counted(tasks: list[str]) -> str:
    return f"{len(tasks)} task{'s' * (len(tasks) > 1)}"
