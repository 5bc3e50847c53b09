"""A study's figures. Each optimizer has the same colour in all of them."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from sqnjax.display._plotting import Curve, dashes, plain
from sqnjax.studies._outcomes import SPEEDUPS, Outcomes, Row
from sqnjax.studies._spaces import name_of
from sqnjax.studies._statistics import LARGEST_RATIO
from sqnjax.studies._views import ALL_TASKS, COST_NAMES

_PANEL, _COLUMNS = (3.8, 2.9), 3  # inches, and panels side by side
_MOST_DOTS = 500  # in a panel of trials; more would only swell the page
_LARGEST = 1e30  # value that is drawn; the margins of an axis would overflow
_LOG_FROM = 10  # a ratio of the largest value to the least


def curves(outcomes: Outcomes, cost: str, new_figure: Callable[..., Any] = Figure) -> Figure:
    figure, panels = _panels(len(outcomes.tasks), new_figure)
    for ax, task in zip(panels, outcomes.tasks, strict=True):
        names = [name for name in outcomes.optimizers if (task, name) in outcomes.full]
        found = {name: outcomes.along_the_runs(outcomes.full[task, name]) for name in names}
        finite = np.concatenate([x.values[np.isfinite(x.values)] for x in found.values()] + [[]])
        shown = []
        for name, each in found.items():
            # A failed run stays in the band, at the worst value that any run had.
            values = outcomes.aim.sign * np.minimum(
                each.values, min(max(finite, default=0), _LARGEST)
            )
            curve = Curve.over_runs([each.cost(cost, each.steps)], values)
            style = _style(outcomes, name)
            ax.plot(curve.x, curve.median, label=plain(name), **style)
            ax.fill_between(curve.x, curve.low, curve.high, color=style["color"], alpha=0.2, lw=0)
            shown.append(curve)
        _frame_the_ends(ax, shown, outcomes.aim.sign)
        ax.set(title=plain(task), xlabel=COST_NAMES[cost], ylabel=plain(outcomes.aim.metric))
    return _with_legend(figure)


def settings(outcomes: Outcomes, task: str) -> Figure | None:
    """The metric of each tuning run at full length against each setting. A cross is a failure."""
    searches = [outcomes.full[task, x] for x in outcomes.optimizers if (task, x) in outcomes.full]
    axes = [
        (each, name) for each in searches for name in each["space"] if _is_free(each["space"][name])
    ]
    if not axes:
        return None
    figure, panels = _panels(len(axes), Figure, columns=4, size=(2.9, 2.3))
    for ax, (search, name) in zip(panels, axes, strict=True):
        own = task, search["optimizer"], search["length"], "tune"
        trials = [
            x
            for x in outcomes.trials
            if (x["task"], x["optimizer"], x["length"], x["phase"]) == own
        ]
        _scatter(ax, outcomes, search, name, trials[:: -(-len(trials) // _MOST_DOTS) or 1])
    return figure


def speedups(outcomes: Outcomes, rows: list[Row]) -> Figure:
    figure = Figure((_COLUMNS * _PANEL[0], 0.9 + 0.26 * len(rows)), layout="constrained")
    panels = figure.subplots(1, len(SPEEDUPS), sharey=True)
    for ax, (cost, name) in zip(panels, SPEEDUPS.items(), strict=True):
        figures = np.array([[row[name + end] for end in ("_lower", "", "_upper")] for row in rows])
        usable = figures[(figures > 0) & np.isfinite(figures)]
        limits = max(usable.min(initial=1) / 1.2, 1e-3), min(usable.max(initial=1) * 1.2, 1e3)
        for place, (row, own) in enumerate(zip(rows, np.clip(figures, *limits), strict=True)):
            color = _style(outcomes, row["optimizer"])["color"]
            ax.plot(own[::2], [place] * 2, color=color)
            ax.plot(own[1], place, "o", color=color, mfc=color if row["reached"] else "white")
        ax.axvline(1, color="black", lw=0.8)
        ax.set(xscale="log", xlim=limits, xlabel=f"speed-up in {COST_NAMES[cost]}")
        _plain_ticks(ax.xaxis, *limits)
        ax.grid(alpha=0.25, axis="x")
    names = (f"{ALL_TASKS if x['task'] is None else x['task']}: {x['optimizer']}" for x in rows)
    panels[0].set_yticks(range(len(rows)), [plain(each) for each in names])
    panels[0].set_ylim(len(rows) - 0.5, -0.5)
    return figure


def profiles(outcomes: Outcomes, baseline: str) -> Figure:
    figure, panels = _panels(len(SPEEDUPS), Figure)
    for ax, cost in zip(panels, SPEEDUPS, strict=True):
        for row in outcomes.profile(baseline, cost):
            ratios = np.array(list(row["ratios"].values()))
            x = np.unique([1, LARGEST_RATIO, *ratios[ratios < LARGEST_RATIO]])
            shares, style = (ratios <= x[:, None]).mean(axis=1), _style(outcomes, row["optimizer"])
            ax.step(
                x,
                shares,
                where="post",
                label=plain(f"{row['optimizer']}: {row['score']:.2f}"),
                **style,
            )
        ax.set(
            xlabel=f"{COST_NAMES[cost]} over the least", ylabel="share of tasks", ylim=(-0.03, 1.03)
        )
        ax.legend(title="score", fontsize="small", title_fontsize="small")
    return figure


def _scatter(ax: Any, outcomes: Outcomes, search: Row, name: str, trials: list[Row]) -> None:
    axis, metric = search["space"][name], outcomes.aim.metric
    if isinstance(axis, dict):
        x, best = np.array([each["setting"][name] for each in trials]), search["setting"][name]
        ax.set_xscale("log" if axis["log"] else "linear")
    else:
        places = _places_in_list(axis, [each["setting"][name] for each in [*trials, search]])
        x, best = np.array(places[:-1]), places[-1]
        labels = [f"{each:g}" if isinstance(each, float) else str(each) for each in axis]
        ax.set_xticks(range(len(axis)), [plain(each) for each in labels])
        ax.set_xlim(-0.5, len(axis) - 0.5)
    values = np.array([each[metric] for each in trials])
    color, kept = _style(outcomes, search["optimizer"])["color"], np.isfinite(values)
    ax.plot(x[kept], np.clip(values[kept], -_LARGEST, _LARGEST), ".", color=color, alpha=0.7)
    worst_end = 0.03 if outcomes.aim.maximize else 0.97
    ax.plot(
        x[~kept], [worst_end] * (~kept).sum(), "x", color=color, transform=ax.get_xaxis_transform()
    )
    ax.axvline(best, color="black", lw=0.8)
    if kept.any() and 0 < _LOG_FROM * values[kept].min() < values[kept].max():
        ax.set_yscale("log")
        _plain_ticks(ax.yaxis, values[kept].min(), values[kept].max())
    ax.set(title=plain(search["optimizer"]), xlabel=plain(name), ylabel=plain(metric))


def _places_in_list(labels: list[Any], values: list[Any]) -> list[int]:
    """A value is its own label, unless it is an object, such as a function."""

    def place(value: Any) -> int:
        label = value if isinstance(value, bool | int | float | str | None) else name_of(value)
        return next(
            (i for i, each in enumerate(labels) if label in (each, str(each).partition(" #")[0])), 0
        )

    return [place(each) for each in values]


def _is_free(axis: Any) -> bool:
    return isinstance(axis, dict) or len(axis) > 1


def _frame_the_ends(ax: Any, shown: list[Curve], sign: int) -> None:
    """The start is far worse than what follows, and would flatten the differences that matter."""
    best = min(sign * value for each in shown for value in (*each.low, *each.high))
    start = max(sign * each.median[0] for each in shown)
    early = [sign * value for each in shown for value in each.median[max(len(each.x) // 6, 1) :]]
    worst = max([best, *(min(value, start) for value in early)])
    low, high = sorted((sign * best, sign * worst))
    if 0 < _LOG_FROM * low < high:
        ax.set(yscale="log", ylim=(low / 1.3, high * 1.3))
        _plain_ticks(ax.yaxis, low, high)
    elif low < high:
        ax.set_ylim(low - 0.06 * (high - low), high + 0.06 * (high - low))


def _plain_ticks(axis: Any, low: float, high: float) -> None:
    """Numbers such as 0.5 and 2 on a short logarithmic axis, in place of powers of ten."""
    if high < 300 * low:
        between = (1, 1.2, 1.5, 2, 3, 5, 7) if high < 5 * low else (1, 2, 5)
        axis.set_major_locator(LogLocator(subs=between))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())


def _style(outcomes: Outcomes, optimizer: str) -> dict[str, Any]:
    index = outcomes.optimizers.index(optimizer)
    return {"color": f"C{index}", "linestyle": dashes(index)}


def _panels(
    count: int, new_figure: Callable[..., Any], columns: int = _COLUMNS, size: Any = _PANEL
) -> tuple[Figure, list[Any]]:
    columns = min(count, columns)
    rows = math.ceil(count / columns)
    width = max(columns * size[0], 1.4 * size[0])
    figure = new_figure(figsize=(width, rows * size[1] + 0.3), layout="constrained")
    panels = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for ax in panels:
        ax.grid(alpha=0.25)
    return figure, panels


def _with_legend(figure: Figure) -> Figure:
    lines: Any = {line.get_label(): line for ax in figure.axes for line in ax.lines}
    columns = min(len(lines), 2 * len(figure.axes) + 1, 6)
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=columns, frameon=False)
    return figure
