"""The leaderboard, from the stored trials and from seconds measured here. Twelve minutes."""

from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import sqnjax
from experiments.harness import records
from experiments.harness.publishing import publish, save_plot
from sqnjax.benchmarking._baselines import REFERENCE
from sqnjax.benchmarking._stored import timed
from sqnjax.display._tables import Bold
from sqnjax.studies.judging import _leaderboard
from sqnjax.studies.judging._outcomes import Outcomes
from sqnjax.studies.reporting import _views


def seconds_of_a_step(name: str, study: sqnjax.Study) -> dict[str, float]:
    """Returns each baseline's, from four runs at its best setting. The rivals take turns."""
    best = {
        row["optimizer"]: (
            sqnjax.baselines()[row["optimizer"]][0],
            {setting: [value] for setting, value in row["setting"].items()},
        )
        for row in study.table
        if row["task"] == name
    }
    task, key = getattr(sqnjax.tasks, name)(), jax.random.key(0)
    runs = sqnjax.study(task, best, metric="validation", key=key, seeds=4, progress=False).trials
    totals = {
        each: np.sum([(x["seconds"], x["steps"]) for x in runs if x["optimizer"] == each], axis=0)
        for each in best
    }
    return {each: float(seconds / steps) for each, (seconds, steps) in totals.items()}


def with_seconds(study: sqnjax.Study) -> Outcomes:
    paces = {
        task: records.remembered(
            "networks/seconds", task, lambda x=task: seconds_of_a_step(x, study)
        )
        for task in study._outcomes.tasks
    }

    def of_search(search: dict[str, Any]) -> dict[str, Any]:
        pace = paces[search["task"]][search["optimizer"]]
        like = [{"seconds": pace, "steps": 1, "device": "", "lanes": 1}]
        return search | {"runs": [timed(each, like) for each in search["runs"]]}

    searches = list(map(of_search, study._about["searches"]))
    return Outcomes(study.trials, study._about | {"searches": searches})


def as_rows(view: _views.View) -> list[dict[str, str]]:
    marked = ([f"**{x}**" if isinstance(x, Bold) else x for x in row] for row in view.rows)
    return [dict(zip(view.headings, row, strict=True)) for row in marked]


def by_task(outcomes: Outcomes, names: list[str], held_out: list[str]) -> list[dict[str, str]]:
    """Returns each mean test metric, with its speed-up in steps."""
    table = {(x["task"], x["optimizer"]): x for x in outcomes.table()}

    def cell(task: str, name: str) -> str:
        row, race = table[task, name], outcomes.race(task, name, REFERENCE)[0]
        if row["failed"]:
            return f"{row['failed']} failed"
        text = f"{row['mean']:#.4g}" if row["mean"] >= 0.1 else f"{row['mean']:.3g}"
        text = f"**{text}**" if row["mean"] == min(table[task, x]["mean"] for x in names) else text
        speedup = f" ({_views.SIGNS[race.kind]}{race.speedup('steps').estimate:.2g}×)"
        return text + speedup * (name != REFERENCE)

    return [
        {"task": task + " (held out)" * (task in held_out)} | {x: cell(task, x) for x in names}
        for task in outcomes.tasks
    ]


def picture(outcomes: Outcomes, names: list[str], held_out: list[str]) -> Figure:
    figure = Figure((8, 3.6), layout="constrained")
    ax = figure.subplots()
    for place, name in enumerate(names):
        tasks = outcomes.tasks
        for offset, task in zip(np.linspace(-0.25, 0.25, len(tasks)), tasks, strict=True):
            gain = outcomes.race(task, name, REFERENCE)[0].speedup("steps").estimate
            ax.plot(gain, place + offset, ".", color="C1" if task in held_out else "C0")
        ax.plot(outcomes.compared(tasks, name, REFERENCE)["speedup"], place, "k|", ms=18, mew=2)
    for style, label in ("C0.", "a task"), ("C1.", "a held-out task"), ("k|", "geometric mean"):
        ax.plot([], [], style, label=label)
    ax.axvline(1, color="0.5", lw=0.8)
    ax.set(xscale="log", xlabel="speed-up in steps over tuned AdamW", ylim=(len(names) - 0.5, -0.5))
    ax.set_xticks(2.0 ** np.arange(-3, 4), ["⅛ or less", "¼", "½", "1", "2", "4", "8 or more"])
    ax.set_yticks(range(len(names)), names)
    ax.minorticks_off()
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def main() -> None:
    outcomes = with_seconds(sqnjax.benchmark({}))
    held_out = _leaderboard.tasks_by_regime(outcomes)[_leaderboard.HELD_OUT]
    for name, tasks in {"all": outcomes.tasks, "held_out": held_out}.items():
        publish(f"leaderboard_{name}", as_rows(_leaderboard.leaderboard(outcomes, tasks)))
    names = list(_leaderboard.mean_ranks(outcomes, outcomes.tasks))
    publish("leaderboard_tasks", by_task(outcomes, names, held_out), with_machine=False)
    publish("leaderboard_regimes", as_rows(_leaderboard.by_regime(outcomes)), with_machine=False)
    rivals = [name for name in names if name != REFERENCE]
    save_plot("leaderboard", picture(outcomes, rivals, held_out))


if __name__ == "__main__":
    main()
