"""A study's tables as text for people to read, each with a caption that explains it."""

import math
from typing import Any, NamedTuple

from sqnjax.display._tables import Bold
from sqnjax.studies.judging._outcomes import BY_LENGTHS, SPEEDUPS, UNLIKE_CHUNKS, Outcomes, Row
from sqnjax.studies.judging._speedups import ESTIMATE, LOWER_BOUND, MIXED, UPPER_BOUND

ALL_TASKS = "geometric mean"
COST_NAMES = {"steps": "steps", "sfo_calls": "oracle calls", "seconds": "seconds"}
SIGNS = {ESTIMATE: "", LOWER_BOUND: "≥ ", UPPER_BOUND: "≤ ", MIXED: "≈ "}
_MOST_DIGITS = 7  # float32 has no more digits.
_LIKE_CALLS = 1.02  # Two optimizers whose calls are within this ratio have spent the same.


class View(NamedTuple):
    headings: list[str]
    rows: list[list[str]]
    caption: str


def results(outcomes: Outcomes) -> View:
    rows, aim, has_calls = outcomes.table(), outcomes.aim, spend_unequal_calls(outcomes)

    def line(row: Row) -> list[str]:
        mean, lower, upper, median = _to_like_digits(row, "mean", "lower", "upper", "median")
        rivals = [aim.sign * each["mean"] for each in rows if each["task"] == row["task"]]
        is_best = len(rivals) > 1 and aim.sign * row["mean"] == min(rivals) < math.inf
        figures = [Bold(mean) if is_best else mean, f"{lower} to {upper}", median]
        costs = [f"{row['failed']} of {row['seeds']}", *[f"{row['sfo_calls']:,.0f}"] * has_calls]
        labels = outcomes.full[row["task"], row["optimizer"]]["labels"]
        return [
            row["task"],
            row["optimizer"],
            *figures,
            *costs,
            number(row["seconds"]),
            setting(labels),
        ]

    figures = [
        f"mean {aim.metric}",
        "95% interval",
        "median",
        "failed",
        *["oracle calls"] * has_calls,
    ]
    caption = (
        f"The final value of {aim.metric} on fresh seeds, at the setting that was best by "
        f"{outcomes.tuned_on}. "
        f"{'Higher' if aim.maximize else 'Lower'} is better, and the best mean is in bold."
    )
    caption += " A failed run counts as infinitely bad." * any(each["failed"] for each in rows)
    caption += " The optimizers spent unequal numbers of oracle calls." * has_calls
    return View(
        ["task", "optimizer", *figures, "s/run", "best setting"], list(map(line, rows)), caption
    )


def spend_unequal_calls(outcomes: Outcomes) -> bool:
    rows = outcomes.table()
    pairs = ((x, y) for x in rows for y in rows if x["task"] == y["task"] and not y["failed"])
    return any(x["sfo_calls"] > _LIKE_CALLS * y["sfo_calls"] for x, y in pairs)


def telling_costs(rows: list[Row]) -> list[str]:
    """Returns the costs to show: steps, oracle calls if they differ, and seconds if comparable."""
    differ = any(not math.isclose(x["speedup"], x["speedup_sfo_calls"], rel_tol=1e-6) for x in rows)
    return ["steps", *["sfo_calls"] * differ, *["seconds"] * any("note" not in x for x in rows)]


def against(outcomes: Outcomes, rows: list[Row], baseline: str) -> View:
    costs, metric = telling_costs(rows), outcomes.aim.metric

    def speedup(row: Row, name: str) -> str:
        if math.isnan(row[name]):
            return "—"
        estimate, lower, upper = (number(row[name + end]) for end in ("", "_lower", "_upper"))
        sign = SIGNS[row["speedup_kind"]]
        text = f"{sign}{estimate}×{'' if row['reached'] else '†'} ({lower} to {upper})"
        is_best = row["reached"] and not any(
            x[name] > row[name] for x in rows if x["task"] == row["task"] and x["reached"]
        )
        return Bold(text) if is_best and row[f"{name}_lower"] > 1 else text

    def line(row: Row) -> list[str]:
        task, difference = ALL_TASKS, ""
        if row["task"] is not None:
            figures = _to_like_digits(row, "difference", "lower", "upper")
            task, difference = row["task"], "{} ({} to {})".format(*figures)
        return [task, row["optimizer"], difference, *(speedup(row, SPEEDUPS[x]) for x in costs)]

    caption = (
        f"Each rival's final {metric} less that of {baseline}, and how many times less it spends "
        f"to reach the final {metric} of {baseline}, with 95% intervals. The largest speed-up is "
        "in bold if it is clearly above 1."
    )
    if not all(each["reached"] for each in rows):
        caption += " † marks a rival that never gets there: its figure is for its own final value."
    if any(each["method"] == BY_LENGTHS for each in rows):
        caption += (
            " Where one side gains from longer runs, a speed-up compares the lengths that end "
            "equally well, within those that were run."
        )
    caption += on_bounds(rows)
    if any("note" in each for each in rows):
        caption += f" Some seconds are not compared. {UNLIKE_CHUNKS}"
    headings = ["task", "optimizer", f"{metric} less {baseline}'s"]
    return View(
        [*headings, *(f"speed-up in {COST_NAMES[x]}" for x in costs)],
        list(map(line, rows)),
        caption,
    )


def on_bounds(rows: list[Row]) -> str:
    """Returns a sentence on the signs of speed-ups that are only bounds, if there are any."""
    return (
        " ≥ and ≤ mark a figure that is only a bound, since no run had the length that would "
        "settle it, and ≈ a mean of both kinds. The interval is then that of the bound."
    ) * any(each.get("speedup_kind", ESTIMATE) != ESTIMATE for each in rows)


def mean_with_interval(row: Row) -> str:
    return "{}, with a 95% interval of {} to {}".format(
        *_to_like_digits(row, "mean", "lower", "upper")
    )


def setting(labels: dict[str, Any]) -> str:
    values = (number(x) if isinstance(x, float) else x for x in labels.values())
    return ", ".join(f"{name}={value}" for name, value in zip(labels, values, strict=True))


def number(value: float, digits: int = 3) -> str:
    if not math.isfinite(value):
        return "—" if math.isnan(value) else "-" * (value < 0) + "∞"
    return f"{value:.0f}" if 10**digits - 1 <= abs(value) < 1e6 else f"{value:.{digits}g}"


def _to_like_digits(row: Row, *names: str) -> list[str]:
    """Returns the figures with as many digits as show the interval's width to two digits."""
    size, width = max(abs(row["lower"]), abs(row["upper"])), row["upper"] - row["lower"]
    digits = 2 + int(math.log10(size / width) + 0.5) if 0 < width < math.inf else 4
    return [number(row[name], min(max(digits, 3), _MOST_DIGITS)) for name in names]
