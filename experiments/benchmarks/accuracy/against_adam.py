"""`sqnjax.minimize` against tuned Adam, L-BFGS and others, at equal epochs.

With task names as arguments, this measures only those and publishes nothing.
"""

import functools
import sys
from collections.abc import Callable

import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from matplotlib.figure import Figure

import sqnjax
from experiments.harness.measuring import use_float64
from experiments.harness.publishing import publish, save_plot
from experiments.harness.records import remembered
from experiments.peers import solvers
from experiments.peers.solvers import Trace
from experiments.problems.tasks import TASKS, Task
from sqnjax.display._plotting import Curve, draw_curves

Results = dict[str, list[Trace]]

LARGEST_DENSE = 700  # beyond this, tuning SDBFGS takes hours
REFERENCE = "reference"  # a long run of L-BFGS, which only serves to find the best loss
ROUND_OFF = 1e-15


def final_loss(traces: list[Trace]) -> float:
    return float(np.mean([trace.losses[-1] for trace in traces]))


def best_memory(solve: Callable[[Task, int], list[Trace]], task: Task) -> list[Trace]:
    return min((solve(task, memory) for memory in (10, 50)), key=final_loss)


def reference(task: Task) -> list[Trace]:
    epochs, start = 400 if task.rows > 10**5 else 1000, task.start(solvers.seed_keys()[0])
    (trace,) = solvers.scipy_lbfgs(task, 50, epochs, start)
    return [trace._replace(epochs=trace.epochs[-1:], losses=trace.losses[-1:])]


SOLVERS: dict[str, Callable[[Task], list[Trace]]] = {
    "minimize": solvers.minimize,
    "Adam": lambda task: solvers.tuned(task, optax.adam, 0.03, 1),
    "momentum": lambda task: solvers.tuned(
        task, functools.partial(optax.sgd, momentum=0.9), 0.1, 1
    ),
    "SciPy L-BFGS": functools.partial(best_memory, solvers.scipy_lbfgs),
    "optax L-BFGS": functools.partial(best_memory, solvers.optax_lbfgs),
    "SAGA": lambda task: solvers.saga(task) if task.convex else [],
    "SDBFGS": lambda task: (
        solvers.tuned(task, sqnjax.sdbfgs, 0.03, 2) if size(task) <= LARGEST_DENSE else []
    ),
    "SCBB": lambda task: solvers.tuned(task, sqnjax.scbb, 0.01, 1.2),
    "SdLBFGS": lambda task: solvers.tuned(task, sqnjax.sdlbfgs, 0.1, 2),
    REFERENCE: reference,
}
OURS = ("minimize",)  # the plain methods are fixed by their papers, and count as peers
PLOTTED = "minimize", "Adam", "SciPy L-BFGS", "SdLBFGS"


def size(task: Task) -> int:
    return ravel_pytree(task.start(solvers.seed_keys()[0]))[0].size


def measure(name: str) -> Results:
    task = functools.cache(TASKS[name])

    def traces(solver: str) -> list[Trace]:
        is_peer = solver not in OURS
        found = remembered(f"fitting/{name}", solver, lambda: SOLVERS[solver](task()), peer=is_peer)
        return [Trace(*trace) for trace in found]

    return {solver: traces(solver) for solver in SOLVERS}


def as_gaps(results: Results) -> Results:
    """Each loss as its excess over the best known."""
    best = np.nanmin([np.nanmin(trace.losses) for traces in results.values() for trace in traces])
    return {
        solver: [
            t._replace(losses=np.maximum(np.subtract(t.losses, best), ROUND_OFF)) for t in traces
        ]
        for solver, traces in results.items()
        if solver != REFERENCE
    }


def curve(traces: list[Trace]) -> Curve:
    """Each seed's latest record, on a shared axis."""
    grid = np.unique(np.concatenate([trace.epochs for trace in traces]))
    values = [t.losses[np.maximum(np.searchsorted(t.epochs, grid, "right") - 1, 0)] for t in traces]
    return Curve.over_runs(grid[None], values)


def plot(gaps: dict[str, Results]) -> Figure:
    figure = Figure(figsize=(9, 9), layout="constrained")
    *axes, spare = figure.subplots(4, 3).flat
    for ax, (name, results) in zip(axes, gaps.items(), strict=True):
        curves = {solver: curve(results[solver]) for solver in PLOTTED}
        draw_curves(curves, ax, xlabel="epochs", ylabel="").set_title(name, fontsize="medium")
        ax.lines[0].set_linewidth(2.5)
        ax.get_legend().remove()
    spare.legend(*axes[0].get_legend_handles_labels(), loc="center")
    spare.set_axis_off()
    figure.supylabel("loss above the best known")
    return figure


def table(gaps: dict[str, Results]) -> list[dict[str, str]]:
    def accuracies(results: Results) -> str:
        means = (np.mean([t.accuracy for t in results[each]]) for each in ("Adam", "minimize"))
        return ", ".join(f"{100 * mean:.1f}" for mean in means)

    return [
        {"Task": name}
        | {solver: f"{final_loss(t):.0e}" if t else "" for solver, t in results.items()}
        | {"Held-out %, Adam and ours": accuracies(results)}
        for name, results in gaps.items()
    ]


def main(names: list[str]) -> None:
    use_float64()
    gaps = {name: as_gaps(measure(name)) for name in names or TASKS}
    if names:
        return
    save_plot("fitting", plot(gaps))
    publish("fitting_gap", table(gaps), with_machine=False)


if __name__ == "__main__":
    main(sys.argv[1:])
