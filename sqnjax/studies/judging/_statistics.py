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
    """Returns the mean with its interval. One failed run makes the mean infinite.

    A loss often has a long tail, which few seeds miss, and then Student's interval is too short on
    that side. So for values of one sign it is widened to the far end of the interval for a
    lognormal mean (Zou, Huo and Taleban, 2009).
    """
    from scipy.special import chdtri  # SciPy is slow to import.

    found = _students_interval(values)
    sign = np.sign(found.estimate)
    if len(values) < 2 or math.isinf(found.estimate) or not (sign * values > 0).all():
        return found
    logs, count = np.log(sign * values), len(values)
    spread = logs.var(ddof=1)
    most_spread = spread * (count - 1) / chdtri(count - 1, (1 + CONFIDENCE) / 2)
    reach = math.hypot(margin(spread, count, CONFIDENCE), (most_spread - spread) / 2)
    with np.errstate(over="ignore"):
        far = float(sign * np.exp(logs.mean() + spread / 2 + reach))
    return Interval(found.estimate, min(found.lower, far), max(found.upper, far))


def _students_interval(values: np.ndarray) -> Interval:
    with np.errstate(over="ignore", invalid="ignore"):
        mean = float(values.mean())
        if math.isinf(mean):
            return Interval(mean, mean, mean)
        if len(values) < 2:
            return Interval(mean, -math.inf, math.inf)
        half_width = float(margins(values))
    return Interval(mean, mean - half_width, mean + half_width)


def difference_interval(rival: np.ndarray, baseline: np.ndarray) -> Interval:
    """Returns the interval for the paired difference, over the seeds on which either has a value.

    A failed run is infinite, and so then is the difference, toward the one that fails more often.
    That is certain only if it is still behind with each failure as the worst finite value.
    """
    failed = np.isinf([rival, baseline])
    if (failed[0] == failed[1]).all() and not failed.all():
        return _interval_of_gaps(rival[~failed[0]] - baseline[~failed[0]])
    if not (excess := int(failed[0].sum() - failed[1].sum())):
        return Interval(0.0, -math.inf, math.inf)
    estimate = math.copysign(math.inf, excess)
    worst = np.max([rival, baseline], where=~failed, initial=-math.inf)
    values = np.sign(excess) * np.where(failed, worst, [rival, baseline])
    if abs(excess) == len(rival) or _interval_of_gaps(values[0] - values[1]).lower > 0:
        return Interval(estimate, estimate, estimate)
    return Interval(estimate, -math.inf, math.inf)


def _interval_of_gaps(gaps: np.ndarray) -> Interval:
    """Returns Student's interval, kept clear of zero if all the differences have the same sign.

    A single run that explodes would otherwise widen it so far that the loser counted as level.
    """
    found = _students_interval(gaps)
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
