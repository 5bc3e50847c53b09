"""Means and paired differences over seeds, and performance profiles over tasks."""

import math
from typing import NamedTuple

import numpy as np

from sqnjax.core._statistics import margin

CONFIDENCE = 0.95
_SEEDS_THAT_AGREE = 8  # By chance, this many gaps share a sign less than once in 100 times.
LARGEST_RATIO = 4.0  # As in AlgoPerf, a performance profile ends at this ratio.


class Interval(NamedTuple):
    estimate: float
    lower: float
    upper: float

    def holds(self, value: float) -> bool:
        return self.lower <= value <= self.upper


def mean_interval(values: np.ndarray) -> Interval:
    """Returns the mean with Student's interval. One failed run makes the mean infinite."""
    with np.errstate(over="ignore", invalid="ignore"):
        mean = float(values.mean())
        if math.isinf(mean):
            return Interval(mean, mean, mean)
        if len(values) < 2:
            return Interval(mean, -math.inf, math.inf)
        half_width = float(margins(values))
    return Interval(mean, mean - half_width, mean + half_width)


def difference_interval(rival: np.ndarray, baseline: np.ndarray) -> Interval:
    """Returns Student's interval for the paired difference, in which a failed run is infinite.

    So the difference is infinite too, toward the one that fails more often. That is certain only if
    it fails far more often, or is still behind with each failure as the worst finite value.
    """
    failed = np.isinf([rival, baseline])
    if not failed.any():
        return _interval_of_gaps(rival - baseline)
    if not (excess := int(failed[0].sum() - failed[1].sum())):
        return Interval(0.0, -math.inf, math.inf)
    estimate = math.copysign(math.inf, excess)
    values = np.where(
        failed, np.max([rival, baseline], where=~failed, initial=-math.inf), [rival, baseline]
    )
    capped = mean_interval(np.sign(excess) * (values[0] - values[1]))
    # This is McNemar's exact test, on the seeds where only one of the two fails.
    unlike = int((failed[0] != failed[1]).sum())
    chance = sum(math.comb(unlike, k) for k in range((unlike - abs(excess)) // 2 + 1)) / 2**unlike
    is_certain = abs(excess) == len(rival) or capped.lower > 0 or 2 * chance < 1 - CONFIDENCE
    return (
        Interval(estimate, estimate, estimate)
        if is_certain
        else Interval(estimate, -math.inf, math.inf)
    )


def _interval_of_gaps(gaps: np.ndarray) -> Interval:
    """Returns Student's interval, kept clear of zero if all the differences have the same sign.

    A single run that explodes would otherwise widen it so far that the loser counted as level.
    """
    found = mean_interval(gaps)
    if len(gaps) < _SEEDS_THAT_AGREE or not found.holds(0) or gaps.min() <= 0 <= gaps.max():
        return found
    nearest = float(gaps[abs(gaps).argmin()])
    return found._replace(lower=nearest) if nearest > 0 else found._replace(upper=nearest)


def margins(values: np.ndarray) -> np.ndarray:
    """Returns half the width of the interval for the mean along the first axis."""
    if len(values) < 2:
        return np.full(values.shape[1:], np.inf)
    with np.errstate(over="ignore", invalid="ignore"):  # A run may have exploded.
        return margin(values.var(axis=0, ddof=1), len(values), CONFIDENCE)


def performance_ratios(costs: np.ndarray) -> np.ndarray:
    """Returns each cost over its task's least, with a row per optimizer and a column per task."""
    costs = np.where(np.isnan(costs), np.inf, costs)
    least = costs.min(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(np.isinf(costs), np.inf, np.where(costs == least, 1, costs / least))


def profile_scores(ratios: np.ndarray) -> np.ndarray:
    """Returns the area under each performance profile (Dolan and Moré). The best possible is 1."""
    return np.maximum((LARGEST_RATIO - ratios) / (LARGEST_RATIO - 1), 0).mean(axis=1)
