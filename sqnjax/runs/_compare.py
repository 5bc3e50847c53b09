"""The result of `compare`. Old pickles look for it in this module."""

import dataclasses
import math
from typing import Any

from sqnjax.display._plotting import Curve, draw_curves
from sqnjax.runs._results import Runs

COLUMNS = (
    *("optimizer", "mean", "lower", "upper", "variance", "median", "sfo_calls"),
    *("converged", "diverged", "exploded", "seconds", "compile_seconds"),
)


@dataclasses.dataclass(frozen=True)
class Comparison:
    """The outcome of `compare`.

    Attributes:
        table: One dict per optimizer and setting, ready for `pandas.DataFrame`. It has
            `optimizer` and the hyperparameters; the metric's `mean`, confidence interval `lower`
            to `upper`, `variance` and `median`, over the runs that did not diverge; the mean
            `sfo_calls`; how many runs `converged`, `diverged` (those whose metric is not finite
            too) and `exploded` to a million times the metric's start; and the `seconds` and
            `compile_seconds` of all runs together.
        runs: The [`Runs`][sqnjax.Runs] behind each row.
    """

    table: list[dict[str, Any]]
    runs: list[Runs] = dataclasses.field(repr=False)

    def best(self) -> dict[str, int]:
        """Returns each optimizer's best row: the fewest failed runs, and then the lowest mean."""

        def badness(index: int) -> tuple[int, float]:
            row = self.table[index]
            # A table from release 0.3 has no such column.
            failed = row["diverged"] + row.get("exploded", 0)
            return failed, math.inf if math.isnan(row["mean"]) else row["mean"]

        rows: dict[str, list[int]] = {}
        for index, row in enumerate(self.table):
            rows.setdefault(row["optimizer"], []).append(index)
        return {name: min(indices, key=badness) for name, indices in rows.items()}

    def plot(self, ax: Any = None) -> Any:
        """Plots each optimizer's best row against oracle calls, and returns the Matplotlib axes.

        The line is the median over runs, and the band spans the 10th to the 90th percentile.
        """
        curves = {}
        for name, index in self.best().items():
            row, history = self.table[index], self.runs[index].history
            if history is None:
                raise ValueError("Nothing was recorded to plot. Pass record_every to compare.")
            setting = [f"{k}={v}" for k, v in row.items() if k not in COLUMNS and v is not None]
            label = ", ".join([name, *setting])
            curves[label] = Curve.over_runs(history.sfo_calls, history.metrics)
        return draw_curves(curves, ax, xlabel="oracle calls", ylabel="metric")
