"""Epochs and seconds to a relative gap of 1e-6 on a million rows, against full-batch L-BFGS."""

import numpy as np

from experiments import common, solvers
from experiments.tasks import million_rows

GAP, MOST_EPOCHS = 1e-6, 260


def main() -> None:
    common.use_float64()
    task = million_rows()
    results = {"minimize": solvers.minimize(task)}
    for memory in 50, 200:
        results[f"SciPy L-BFGS-B, memory {memory}"] = solvers.scipy_lbfgs(task, memory, MOST_EPOCHS)
    results["optax.lbfgs, memory 200"] = solvers.optax_lbfgs(task, 200, MOST_EPOCHS)
    best = min(trace.losses[-1] for traces in results.values() for trace in traces)

    rows = []
    for name, traces in results.items():
        reached = [np.asarray(trace.losses) <= best * (1 + GAP) for trace in traces]
        epochs = [
            t.epochs[hit.argmax() if hit.any() else -1]
            for t, hit in zip(traces, reached, strict=True)
        ]
        seconds = [
            t.seconds * spent / t.epochs[-1] for t, spent in zip(traces, epochs, strict=True)
        ]
        over = "" if all(hit.any() for hit in reached) else "over "
        rows.append(
            {
                "Solver": name,
                "Epochs": f"{over}{max(epochs):.0f}",
                "Seconds": f"{over}{max(seconds):.1f}",
            }
        )
    common.publish("million_rows", rows)


if __name__ == "__main__":
    main()
