"""`kronecker` against tuned AdamW, Muon, PSGD and SOAP on six networks. About two hours."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.stats import gmean

import sqnjax
from experiments.benchmarks.networks._training import RECORDS, SEEDS, Entrant, Tuning
from experiments.harness import records
from experiments.harness.measuring import seconds_of
from experiments.harness.publishing import publish, save_plot
from experiments.peers.network_optimizers import OPTIMIZERS
from experiments.problems.networks import HELD_OUT, NETWORKS

DEFAULT = Tuning(rate=0.01, setting=0.0)
_RIVALS = [name for name in OPTIMIZERS if name != "AdamW"]
_TIMINGS = 3


def _title(task: str) -> str:
    return task.replace("_", " ") + (
        " (held out)" if task in [f.__name__ for f in HELD_OUT] else ""
    )


def _final_losses(task: str, optimizer: str, tuning: Tuning | None = None) -> np.ndarray:
    entrant = Entrant(task, optimizer)
    return entrant.losses(entrant.full_length, tuning)


def _steps(task: str, optimizer: str) -> float:
    """To AdamW's final loss."""
    entrant, target = Entrant(task, optimizer), np.median(_final_losses(task, "AdamW"))
    return entrant.full_length if optimizer == "AdamW" else entrant.steps_to(target)


def _seconds(task: str) -> dict[str, float]:
    """Each optimizer's best time for those steps, once compiled. They take turns."""
    network = NETWORKS[task]()

    def trainer(optimizer: str) -> Callable[[], Any]:
        entrant, steps = Entrant(task, optimizer), math.ceil(_steps(task, optimizer))
        rate, setting = entrant.tuned(entrant.full_length)
        tx = OPTIMIZERS[optimizer].factory(rate, steps, setting)
        options = {"key": jax.random.key(0), "batch_size": network.batch_size, "max_steps": steps}
        return lambda: sqnjax.run(network.problem, tx, **options).params

    def measure() -> dict[str, float]:
        trainers = {name: trainer(name) for name in OPTIMIZERS}
        rounds = [list(map(seconds_of, trainers.values())) for _ in range(_TIMINGS)]
        return dict(zip(trainers, np.min(rounds, 0).tolist(), strict=True))

    return records.remembered("networks/seconds", task, measure)


def _loss_row(task: str) -> dict[str, str]:
    losses = {name: _final_losses(task, name) for name in OPTIMIZERS}
    losses[f"kronecker at {DEFAULT.rate}"] = _final_losses(task, "kronecker", DEFAULT)
    best = min(map(np.median, losses.values()))

    def cell(values: np.ndarray) -> str:
        median, spread = np.median(values), values.std(ddof=1)
        digits = 1 - math.floor(math.log10(spread))
        bold = "**" if median == best else ""
        return f"{bold}{median:.{digits}f}{bold} ± {spread:.{digits}f}"

    return {"Task": _title(task)} | {name: cell(values) for name, values in losses.items()}


def _gain_rows(cost: Callable[[str, str], float], unit: str) -> list[dict[str, str]]:
    gains = {
        task: [cost(task, "AdamW") / cost(task, name) for name in _RIVALS] for task in NETWORKS
    }
    firsts = [(_title(task), f"{cost(task, 'AdamW'):,.4g}") for task in NETWORKS]
    lines = [*gains.values(), gmean(list(gains.values()))]
    return [
        {"Task": title, f"AdamW's {unit}": adamw}
        | {name: f"{gain:.2f}×" for name, gain in zip(_RIVALS, line, strict=True)}
        for (title, adamw), line in zip([*firsts, ("geometric mean", "")], lines, strict=True)
    ]


def _plot() -> None:
    figure = Figure((11, 6), layout="constrained")
    for ax, task in zip(figure.subplots(2, 3).flat, NETWORKS, strict=True):
        for name in OPTIMIZERS:
            entrant = Entrant(task, name)
            steps = entrant.full_length
            curves = [entrant.outcome(steps, entrant.tuned(steps), seed)["curve"] for seed in SEEDS]
            style = {"kronecker": {"lw": 2.5, "zorder": 3}, "AdamW": {"color": "black"}}
            x, y = np.linspace(0, steps, RECORDS + 1), np.median(curves, 0)
            ax.plot(x[1:], y[1:], label=name, **style.get(name, {"lw": 1, "ls": "--"}))
        ax.set(title=_title(task), xlabel="steps", ylabel="held-out loss", yscale="log")
        ax.yaxis.set_major_formatter("{x:g}")
        if ax.get_ylim()[1] < 10 * ax.get_ylim()[0]:
            ax.yaxis.set_minor_formatter("{x:g}")
        ax.grid(alpha=0.25, which="both")
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=6)
    save_plot("networks", figure)


def main() -> None:
    publish("network_losses", [_loss_row(task) for task in NETWORKS], with_machine=False)
    publish("network_steps", _gain_rows(_steps, "steps"), with_machine=False)
    _plot()
    publish("network_seconds", _gain_rows(lambda task, name: _seconds(task)[name], "seconds"))


if __name__ == "__main__":
    main()
