"""A study's tables as text for people to read: the headings, and then the rows."""

import math
from typing import Any

from sqnjax.studies._outcomes import SPEEDUPS, Outcomes, Row

View = tuple[list[str], list[list[str]]]

ALL_TASKS = "geometric mean"
COST_NAMES = {"steps": "steps", "sfo_calls": "oracle calls", "seconds": "seconds"}
_MOST_DIGITS = 7  # as many as float32 has


def results(outcomes: Outcomes) -> View:
    def line(row: Row) -> list[str]:
        mean, lower, upper, median = _to_like_digits(row, "mean", "lower", "upper", "median")
        labels = outcomes.full[row["task"], row["optimizer"]]["labels"]
        failed, seconds = f"{row['failed']} of {row['seeds']}", number(row["seconds"])
        figures = [mean, f"{lower} to {upper}", median, failed, seconds]
        return [row["task"], row["optimizer"], *figures, setting(labels)]

    figures = [f"mean {outcomes.aim.metric}", "95% interval", "median", "failed", "s/run"]
    return ["task", "optimizer", *figures, "best setting"], list(map(line, outcomes.table()))


def against(rows: list[Row]) -> View:
    def line(row: Row) -> list[str]:
        difference = ""
        if row["task"] is not None:
            difference = "{} ({} to {})".format(
                *_to_like_digits(row, "difference", "lower", "upper")
            )
        speedups = [speedup(row, name) for name in SPEEDUPS.values()]
        return [
            ALL_TASKS if row["task"] is None else row["task"],
            row["optimizer"],
            difference,
            *speedups,
        ]

    speedups = [f"speed-up in {name}" for name in COST_NAMES.values()]
    return ["task", "optimizer", "difference", *speedups], list(map(line, rows))


def speedup(row: Row, name: str) -> str:
    estimate, lower, upper = (number(row[name + end]) for end in ("", "_lower", "_upper"))
    return f"{estimate}×{'' if row['reached'] else '†'} ({lower} to {upper})"


def setting(labels: dict[str, Any]) -> str:
    values = (number(x) if isinstance(x, float) else x for x in labels.values())
    return ", ".join(f"{name}={value}" for name, value in zip(labels, values, strict=True))


def number(value: float, digits: int = 3) -> str:
    if not math.isfinite(value):
        return "—" if math.isnan(value) else "-" * (value < 0) + "∞"
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e6 else f"{value:.{digits}g}"


def _to_like_digits(row: Row, *names: str) -> list[str]:
    """With enough digits to show two of the interval's width."""
    size, width = max(abs(row["lower"]), abs(row["upper"])), row["upper"] - row["lower"]
    digits = 2 + int(math.log10(size / width) + 0.5) if 0 < width < math.inf else 4
    return [number(row[name], min(max(digits, 3), _MOST_DIGITS)) for name in names]
