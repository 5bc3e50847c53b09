"""Convergence plots. Matplotlib is imported only when one is drawn."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from sqnjax.display._tables import one_line

_MOST_POINTS = 120
_DASHES = "solid", (0, (5, 1)), (0, (9, 1)), (0, (2, 2)), "dashdot", "dotted"


class Curve(NamedTuple):
    """The median over runs, and the band from the 10th to the 90th percentile."""

    x: list[float]
    median: list[float]
    low: list[float]
    high: list[float]

    @classmethod
    def over_runs(cls, x: Any, values: Any) -> "Curve":
        """Returns the curve of arrays with the axes (run, record), up to the last run's end."""
        x, values = np.max(x, axis=0), np.asarray(values, float)
        length = int(np.argmax(x)) + 1
        kept = np.arange(length)
        if length > _MOST_POINTS:
            kept = np.unique(np.geomspace(1, length, _MOST_POINTS).round().astype(int)) - 1
        values = np.nan_to_num(values[:, kept], nan=1e300, posinf=1e300)
        median, low, high = np.quantile(values, [0.5, 0.1, 0.9], axis=0).tolist()
        return cls(x[kept].tolist(), median, low, high)


def plain(text: str) -> str:
    """Returns text that Matplotlib shows as it is, even with dollars or a leading underscore."""
    return " " * text.startswith("_") + one_line(text).replace("$", r"\$")


def dashes(index: int) -> Any:
    """Returns a line style. Curves can coincide, so each has its own, through which others show."""
    return _DASHES[index % len(_DASHES)]


def draw_curves(curves: Mapping[str, Curve], ax: Any, *, xlabel: str, ylabel: str) -> Any:
    """Draws on `ax`, or on a new figure if it is `None`. Returns the axes."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    # A diverging curve leaves through the top of the plot rather than flattening the others.
    start = max(abs(curve.high[0]) for curve in curves.values())
    peaks = [max(curve.high) for curve in curves.values() if curve.median[-1] <= 100 * start]
    ceiling = min(max([100 * start, *(10 * peak for peak in peaks)]), 1e100) or np.inf
    for index, (name, curve) in enumerate(curves.items()):
        median, low, high = np.clip(curve[1:], -1e100, 100 * ceiling)
        (line,) = ax.plot(curve.x, median, linestyle=dashes(index), label=plain(name))
        ax.fill_between(curve.x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    least = min(min(curve.low) for curve in curves.values())
    if least > 0:
        ax.set_yscale("log")
    if least > 0 and max(max(curve.high) for curve in curves.values()) > ceiling:
        ax.set_ylim(least / 2, ceiling)
    ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel))
    ax.grid(alpha=0.25)
    ax.legend(fontsize="small")
    return ax
