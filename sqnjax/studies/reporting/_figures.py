"""A study's figures. Each optimizer has the same colour in all of them."""

import math
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from sqnjax.display._plotting import Curve, dashes, plain
from sqnjax.studies._spaces import label_of
from sqnjax.studies._tunable import RATE_NAMES
from sqnjax.studies.judging import _leaderboard
from sqnjax.studies.judging._outcomes import SPEEDUPS, Outcomes, Row
from sqnjax.studies.judging._speedups import LOWER_BOUND, UPPER_BOUND
from sqnjax.studies.judging._statistics import LARGEST_RATIO
from sqnjax.studies.reporting._views import ALL_TASKS, COST_NAMES, telling_costs

_TWENTY = list(map(colormaps["tab20"], range(20)))
_PANEL, _COLUMNS = (3.8, 2.9), 3  # A panel's size in inches, and the number of panels side by side.
_MOST_DOTS = 500  # More dots in a panel of trials would only swell the page.
_LARGEST = 1e30  # With larger values, the margins of an axis would overflow.
_LOG_FROM = 10  # An axis is logarithmic if its largest value is this many times its least.
_LETTERS_PER_INCH = 15  # About this many letters of a note fit in an inch.
# These are multiples of the chosen rate. A search without bounds also tries absurd ones.
_RATES_SHOWN = 2e-3, 2e2
# These are Matplotlib's ten colours and their lighter twins, without the greys.
_COLOURS = [x for x in (*_TWENTY[::2], *_TWENTY[1::2]) if x[0] != x[1] or x[1] != x[2]]
_MARKS = {LOWER_BOUND: ">", UPPER_BOUND: "<"}
_FAINT = {"color": "0.75", "linewidth": 0.8, "zorder": 1.9, "label": "the others"}
_DOTS = "A dot is the mean of a setting's tuning runs, and a cross is a setting that failed."


def curves(
    outcomes: Outcomes,
    cost: str,
    new_figure: Callable[..., Any] = Figure,
    training: str | None = None,
    bold: Sequence[str] | None = None,
) -> Figure:
    """Draws the metric along the runs, or else the `training` curve of this name."""
    figure, panels = _panels(len(outcomes.tasks), new_figure)
    sign, styles = 1 if training else outcomes.aim.sign, _styles(outcomes, bold)
    for ax, task in zip(panels, outcomes.tasks, strict=True):
        searches = {name: outcomes.full[task, name] for name in styles if name in outcomes.on(task)}
        found = {
            name: outcomes.along_the_runs(x, training)
            for name, x in searches.items()
            if not training or has_curve(x, training)
        }
        finite = np.concatenate([x.values[np.isfinite(x.values)] for x in found.values()] + [[]])
        shown = []
        for name, each in found.items():
            # A failed run stays in the band, at the worst value that any run had.
            values = sign * np.minimum(each.values, min(max(finite, default=0), _LARGEST))
            curve = Curve.over_runs([each.cost(cost, each.steps)], values)
            ax.plot(curve.x, curve.median, **(style := styles[name]))
            if style is not _FAINT:
                band = {"color": style["color"], "alpha": 0.2, "lw": 0}
                ax.fill_between(curve.x, curve.low, curve.high, **band)
                shown.append(curve)
        if shown:
            _frame_the_ends(ax, shown, sign, has_start=not training)
        ylabel = training.replace("_", " ") if training else _metric_name(outcomes, task)
        ax.set(title=plain(task), xlabel=COST_NAMES[cost], ylabel=ylabel)
    return _with_legend(
        figure, "The median over seeds, in a band from the 10th to the 90th percentile."
    )


def has_curve(search: Row, training: str) -> bool:
    """Returns whether a search has this training curve. A folder from 0.4.0 has none."""
    curves = [run["curve"].get(training, []) for run in search["runs"]]
    return all(curves) and any(value is not None for each in curves for value in each)


def sensitivity(outcomes: Outcomes) -> Figure | None:
    """Draws each optimizer's metric against its learning rate, divided by the rate chosen."""
    rates = {names: rate for names, each in outcomes.full.items() if (rate := _rate_of(each))}
    if not (tasks := list(dict.fromkeys(task for task, _ in rates))):
        return None
    (figure, panels), styles = _panels(len(tasks), Figure), _styles(outcomes)
    for ax, task in zip(panels, tasks, strict=True):
        drawn = []
        for name in (each for each in styles if (task, each) in rates):
            search, rate, style = outcomes.full[task, name], rates[task, name], styles[name]
            labels, values = _tuning(outcomes, search)
            x = np.array([each[rate] for each in labels]) / search["labels"][rate]
            if style is not _FAINT:
                _dots(ax, outcomes, x, values, style["color"])
            # With other settings tuned too, the line follows the best that each rate allows.
            front = _best_toward_the_middle(x, outcomes.aim.sign * values)
            ax.plot(x[front], values[front], **style)
            drawn.append(values)
        ax.set(
            xscale="log",
            title=plain(task),
            xlabel="rate over the one chosen",
            ylabel=_metric_name(outcomes, task),
        )
        ax.set_xlim(*np.clip(ax.get_xlim(), *_RATES_SHOWN))
        _frame_the_good(ax, outcomes, task, np.concatenate(drawn))
    return _with_legend(figure, _DOTS + " A line joins the best so far from either side.")


def settings(outcomes: Outcomes, task: str) -> Figure | None:
    """Draws the metric against each tuned setting other than the rate."""
    searches = [outcomes.full[task, name] for name in outcomes.on(task)]
    # A benchmark has too many baselines to draw.
    searches = [each for each in searches if "is_baseline" not in each]
    axes = [
        (x, name)
        for x in searches
        for name in x["space"]
        if _is_free(x["space"][name]) and name != _rate_of(x)
    ]
    if not axes:
        return None
    figure, panels = _panels(len(axes), Figure, columns=4, size=(2.9, 2.3))
    for ax, (search, name) in zip(panels, axes, strict=True):
        _scatter(ax, outcomes, search, name)
    figure.suptitle(plain(task))
    return _with_note(figure, _DOTS + " The line marks the value chosen.")


def speedups(outcomes: Outcomes, rows: list[Row], baseline: str) -> Figure:
    costs, styles = telling_costs(rows), _styles(outcomes)
    figure = Figure((1.5 + len(costs) * _PANEL[0], 1.3 + 0.26 * len(rows)), layout="constrained")
    panels = figure.subplots(1, len(costs), sharey=True, squeeze=False)[0]
    for ax, cost in zip(panels, costs, strict=True):
        name = SPEEDUPS[cost]
        figures = np.array([[row[name + end] for end in ("_lower", "", "_upper")] for row in rows])
        usable = figures[(figures > 0) & np.isfinite(figures)]
        # One very wide interval runs off the axis, so that it does not squeeze the others.
        estimates = figures[:, 1][np.isin(figures[:, 1], usable)]
        low = max(usable.min(initial=1) / 1.2, estimates.min(initial=1) / 3, 1e-3)
        limits = low, min(usable.max(initial=1) * 1.2, estimates.max(initial=1) * 3, 1e3)
        for place, (row, own) in enumerate(zip(rows, np.clip(figures, *limits), strict=True)):
            color = styles[row["optimizer"]]["color"]
            ax.plot(own[::2], [place] * 2, color=color)
            mark = _MARKS.get(row["speedup_kind"], "o")
            ax.plot(own[1], place, mark, color=color, mfc=color if row["reached"] else "white")
        ax.axvline(1, color="black", lw=0.8)
        ax.set(xscale="log", xlim=limits, xlabel=f"speed-up in {COST_NAMES[cost]}")
        _plain_ticks(ax.xaxis, *limits)
        ax.grid(alpha=0.25, axis="x")
    names = (f"{ALL_TASKS if x['task'] is None else x['task']}: {x['optimizer']}" for x in rows)
    panels[0].set_yticks(range(len(rows)), [plain(each) for each in names])
    panels[0].set_ylim(len(rows) - 0.5, -0.5)
    hollow = " A hollow dot never reaches its final value." * any(not x["reached"] for x in rows)
    bounds = " A triangle is only a bound, and points toward the true figure." * any(
        x["speedup_kind"] in _MARKS for x in rows
    )
    return _with_note(figure, f"Against {baseline}, with 95% intervals.{hollow}{bounds}")


def profiles(outcomes: Outcomes, costs: list[str]) -> Figure:
    styles = _styles(outcomes)
    # Each panel has its own scores, in a legend beside it.
    figure, panels = _panels(len(costs), Figure, columns=2, size=(_PANEL[0] + 1.5, _PANEL[1]))
    for ax, cost in zip(panels, costs, strict=True):
        rows = {each["optimizer"]: each for each in outcomes.profile(cost) if each["ratios"]}
        for name, style in ((name, styles[name]) for name in styles if name in rows):
            ratios = np.array(list(rows[name]["ratios"].values()))
            x = np.unique([1, LARGEST_RATIO, *ratios[ratios < LARGEST_RATIO]])
            label = (
                {} if style is _FAINT else {"label": plain(f"{name}: {rows[name]['score']:.2f}")}
            )
            ax.step(x, (ratios <= x[:, None]).mean(axis=1), where="post", **style | label)
        ax.set(
            xlabel=f"{COST_NAMES[cost]} over the least", ylabel="share of tasks", ylim=(-0.03, 1.03)
        )
        if lines := {str(each.get_label()): each for each in ax.lines}:
            beside: Any = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}
            ax.legend(lines.values(), lines, title="score", fontsize="small", **beside)
    return _with_note(
        figure,
        "The cost of reaching each task's best final value. The score is the area under a line.",
    )


def _rate_of(search: Row) -> str | None:
    """Returns the tuned setting that is the learning rate, going by its name."""
    for name, axis in search["space"].items():
        ends = [axis["low"]] if isinstance(axis, dict) else axis
        is_positive = all(type(each) in (int, float) and each > 0 for each in ends)
        if re.fullmatch(RATE_NAMES, name) and _is_free(axis) and is_positive:
            return name
    return None


def _tuning(outcomes: Outcomes, search: Row) -> tuple[list[Row], np.ndarray]:
    """Returns the labels of some settings that a search tried, and the mean metric of each."""
    groups = list(outcomes.tuning(search).values())
    kept = groups[:: -(-len(groups) // _MOST_DOTS) or 1]
    means = [np.mean([each[outcomes.aim.metric] for each in runs]) for runs in kept]
    return [runs[0]["labels"] for runs in kept], np.array(means)


def _best_toward_the_middle(x: np.ndarray, values: np.ndarray) -> list[int]:
    """Returns the indices of the points on the lower envelope, from left to right.

    Each of them beats all the points on its left, or all those on its right.
    """
    order = [index for index in np.lexsort((values, x)) if np.isfinite(values[index])]
    return [
        i
        for i in order
        if values[i] <= values[x <= x[i]].min() or values[i] <= values[x >= x[i]].min()
    ]


def _dots(ax: Any, outcomes: Outcomes, x: np.ndarray, values: np.ndarray, color: str) -> None:
    kept, worst_end = np.isfinite(values), 0.03 if outcomes.aim.maximize else 0.97
    ax.plot(x[kept], np.clip(values[kept], -_LARGEST, _LARGEST), ".", color=color, alpha=0.7)
    ax.plot(
        x[~kept], [worst_end] * (~kept).sum(), "x", color=color, transform=ax.get_xaxis_transform()
    )


def _scatter(ax: Any, outcomes: Outcomes, search: Row, name: str) -> None:
    axis, (labels, values) = search["space"][name], _tuning(outcomes, search)
    places = [each[name] for each in [*labels, search["labels"]]]
    if isinstance(axis, dict):
        ax.set_xscale("log" if axis["log"] else "linear")
    else:  # A study that was pickled by 0.4.0 has objects in place of their labels.
        places = [axis.index(each) if each in axis else 0 for each in map(label_of, places)]
        ticks = [f"{each:g}" if isinstance(each, float) else str(each) for each in axis]
        ax.set_xticks(range(len(axis)), [plain(each) for each in ticks])
        ax.set_xlim(-0.5, len(axis) - 0.5)
    color = _styles(outcomes)[search["optimizer"]]["color"]
    _dots(ax, outcomes, np.array(places[:-1]), values, color)
    ax.axvline(places[-1], color="black", lw=0.8)
    _frame_the_good(ax, outcomes, search["task"], values)
    ylabel = _metric_name(outcomes, search["task"])
    ax.set(title=plain(search["optimizer"]), xlabel=plain(name), ylabel=ylabel)


def _frame_the_good(ax: Any, outcomes: Outcomes, task: str, values: np.ndarray) -> None:
    """Limits the axis to settings that end better than the start, to show their differences."""
    sign, search = outcomes.aim.sign, outcomes.full[task, outcomes.on(task)[0]]
    start, finite = (
        outcomes.along_the_runs(search).finite_values[:, 0].mean(),
        sign * values[np.isfinite(values)],
    )
    if len(finite) and finite.min() < start:
        _frame(ax, *sorted((sign * finite.min(), sign * min(finite.max(), start))))


def _is_free(axis: Any) -> bool:
    return isinstance(axis, dict) or len(axis) > 1


def _frame_the_ends(ax: Any, shown: list[Curve], sign: int, has_start: bool) -> None:
    """Limits the axis to the later part of the curves, since the start would flatten them."""
    best = min(sign * value for each in shown for value in (*each.low, *each.high))
    start = max(sign * each.median[0] for each in shown) if has_start else math.inf
    early = [sign * value for each in shown for value in each.median[max(len(each.x) // 6, 1) :]]
    worst = max([best, *(min(value, start) for value in early)])
    _frame(ax, *sorted((sign * best, sign * worst)))


def _frame(ax: Any, low: float, high: float) -> None:
    if 0 < _LOG_FROM * low < high:
        ax.set(yscale="log", ylim=(low / 1.3, high * 1.3))
        _plain_ticks(ax.yaxis, low, high)
    elif low < high:
        ax.set_ylim(low - 0.06 * (high - low), high + 0.06 * (high - low))


def _plain_ticks(axis: Any, low: float, high: float) -> None:
    """Labels a short logarithmic axis with numbers such as 0.5 and 2, rather than powers of ten."""
    if high < 300 * low:
        between = (1, 1.2, 1.5, 2, 3, 5, 7) if high < 5 * low else (1, 2, 5)
        axis.set_major_locator(LogLocator(subs=between))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axis.set_minor_formatter(NullFormatter())


def _bold(outcomes: Outcomes) -> list[str]:
    """Returns every optimizer, or in a benchmark the newcomers, AdamW and the best baseline."""
    if not outcomes.is_a_benchmark:
        return outcomes.optimizers
    new, reference = _leaderboard.newcomers(outcomes), _leaderboard.reference(outcomes)
    ranked = _leaderboard.mean_ranks(outcomes, outcomes.tasks)
    return [*new, *[x for x in ranked if x not in (*new, reference)][:1], reference]


def _styles(outcomes: Outcomes, named: Sequence[str] | None = None) -> dict[str, dict[str, Any]]:
    """Returns each optimizer's line, with the bold ones first. No two bold ones look alike."""
    usual = _bold(outcomes)
    bold, found = list(dict.fromkeys(named or usual)), {}
    order = list(dict.fromkeys([*usual, *bold]))
    for name in bold:
        is_reference = outcomes.is_a_benchmark and name == usual[-1]
        color = "black" if is_reference else _COLOURS[order.index(name) % len(_COLOURS)]
        found[name] = {"color": color, "linestyle": dashes(order.index(name)), "label": plain(name)}
    return found | {name: _FAINT for name in outcomes.optimizers if name not in bold}


def _metric_name(outcomes: Outcomes, task: str) -> str:
    """Returns an axis's label, such as "test cross-entropy" for a task of the suite."""
    measures = max(outcomes.full[task, name].get("measures", "") for name in outcomes.on(task))
    return plain(f"{outcomes.aim.metric} {measures}".strip())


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


def _with_legend(figure: Figure, note: str) -> Figure:
    lines: Any = {
        x.get_label(): x
        for ax in figure.axes
        for x in ax.lines
        if "_child" not in str(x.get_label())
    }
    columns = int(np.clip(len(lines), 1, min(2 * len(figure.axes) + 1, 6)))
    figure.legend(lines.values(), lines, loc="outside upper center", ncols=columns, frameon=False)
    return _with_note(figure, note)


def _with_note(figure: Figure, note: str) -> Figure:
    """Returns the figure with a note on its marks, since a paper shows it without our page."""
    lines = textwrap.wrap(note, int(_LETTERS_PER_INCH * figure.get_figwidth()))
    figure.supxlabel("\n".join(map(plain, lines)), fontsize="small", color="0.3")
    return figure
