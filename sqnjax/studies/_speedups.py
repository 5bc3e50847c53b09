"""How many times less a rival spends than a baseline, to reach the baseline's final metric.

Both are read off mean curves. The interval holds every speed-up that a paired t-test of the metric
would not reject, as Fieller's does for a ratio. If the rival never gets there, the two change
places, and the figure is for the rival's final metric.
"""

import math
from typing import NamedTuple

import numpy as np

from sqnjax.studies._statistics import CONFIDENCE, Interval, margins, mean_interval

COSTS = "steps", "sfo_calls", "seconds"

_FINE_POINTS = 400  # along a curve, between which straight lines are exact enough
_RESAMPLES = 2000


class Curves(NamedTuple):
    """Of one optimizer. The axes are the seed and the point; a lower value is better."""

    steps: np.ndarray  # the same for all seeds
    values: np.ndarray  # infinite at the end of a run that failed
    sfo_calls: np.ndarray
    seconds: np.ndarray

    @property
    def has_failed(self) -> bool:
        return not np.isfinite(self.values[:, -1]).all()

    def cost(self, name: str, steps: np.ndarray) -> np.ndarray:
        if name == "steps":
            return steps
        mean = getattr(self, name).mean(axis=0)
        return np.interp(steps, np.append(0, self.steps), np.append(0, mean))


class Race:
    """A rival against a baseline, on one task and the same seeds."""

    def __init__(self, rival: Curves, baseline: Curves) -> None:
        self._rival, self._baseline = rival, baseline
        self.seeds = len(rival.values)
        # With a failed run the mean is the worst there is, which settles the race.
        outcomes = {(True, False): 0.0, (False, True): math.inf, (True, True): math.nan}
        self._settled = outcomes.get((rival.has_failed, baseline.has_failed))
        if self._settled is None:
            self._our_steps, self._ours = _refined(rival)
            self._their_steps, self._theirs = _refined(baseline)

    @property
    def reached(self) -> bool:
        """Whether the rival gets to the baseline's final metric."""
        if self._settled is not None:
            return self._settled == math.inf
        return bool((self._ours.mean(axis=0) <= self._theirs.mean(axis=0)[-1]).any())

    def speedup(self, cost: str) -> Interval:
        if self._settled is not None:
            return Interval(*[self._settled] * 3)
        ours, theirs = self._ours, self._theirs
        doubts = margins(ours - theirs[:, -1:]), margins(theirs - ours[:, -1:])
        means = ours.mean(axis=0), theirs.mean(axis=0)
        estimate = float(self._ratio(cost, *means))
        lower = float(self._ratio(cost, *means, doubts[0], -doubts[1], is_bound=True))
        upper = float(self._ratio(cost, *means, -doubts[0], doubts[1], is_bound=True))
        if self.seeds < 2 or math.isnan(lower) or math.isnan(upper):
            return Interval(estimate, 0.0, math.inf)
        found = Interval(estimate, min(lower, estimate), max(upper, estimate))
        return self._with_timing_noise(found) if cost == "seconds" else found

    def resampled(self, cost: str, weights: np.ndarray) -> np.ndarray:
        """The speed-up for each row of weights on the first seeds."""
        if self._settled is not None:
            return np.full(len(weights), self._settled)
        count = weights.shape[1]
        ratios = self._ratio(cost, weights @ self._ours[:count], weights @ self._theirs[:count])
        if cost == "seconds":
            timings = self._log_timings()[:count]
            ratios = ratios * np.exp(weights @ timings - timings.mean())
        return ratios

    def _ratio(
        self,
        cost: str,
        ours: np.ndarray,
        theirs: np.ndarray,
        our_handicap: np.ndarray | float = 0.0,
        their_handicap: np.ndarray | float = 0.0,
        is_bound: bool = False,
    ) -> np.ndarray:
        our_grid, their_grid = self._our_steps, self._their_steps
        our_steps = _first_crossing(our_grid, ours - theirs[..., -1:] + our_handicap)
        their_steps = _first_crossing(their_grid, theirs - ours[..., -1:] + their_handicap)
        if is_bound:  # even the shortest run gets there, so one of any length might
            our_steps = np.where(our_steps == our_grid[0], 0, our_steps)
            their_steps = np.where(their_steps == their_grid[0], 0, their_steps)
        # A baseline that levels off early must not be charged for its idle steps.
        own_steps = _first_crossing(their_grid, theirs - theirs[..., -1:])
        their_steps = np.where(np.isfinite(our_steps), own_steps, their_steps)
        spent = self._baseline.cost(cost, np.minimum(their_steps, their_grid[-1]))
        with np.errstate(divide="ignore", invalid="ignore"):
            return spent / self._rival.cost(cost, np.minimum(our_steps, our_grid[-1]))

    def _log_timings(self) -> np.ndarray:
        return np.log(self._baseline.seconds[:, -1] / self._rival.seconds[:, -1])

    def _with_timing_noise(self, found: Interval) -> Interval:
        if not 0 < found.estimate < math.inf:
            return found
        timing = mean_interval(self._log_timings())
        with np.errstate(divide="ignore", over="ignore"):
            spans = np.log(np.array(found[1:]) / found.estimate)
            ends = found.estimate * np.exp(
                [-1, 1] * np.hypot(spans, timing.upper - timing.estimate)
            )
        return Interval(found.estimate, *ends.tolist())


def geometric_mean(races: list[Race], cost: str) -> Interval:
    """Over these tasks, with a bootstrap interval. Tasks share seeds, so all draw the same ones."""
    from scipy.special import ndtri, stdtrit  # slow to import

    seeds, tail = min(each.seeds for each in races), (1 + CONFIDENCE) / 2
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        centre = np.mean([np.log(each.speedup(cost).estimate) for each in races])
        if not np.isfinite(centre):
            return Interval(*[float(np.exp(centre))] * 3)
        if seeds < 2:
            return Interval(float(np.exp(centre)), 0.0, math.inf)
        weights = (
            np.random.default_rng(0).multinomial(seeds, [1 / seeds] * seeds, _RESAMPLES) / seeds
        )
        logs = np.mean([np.log(each.resampled(cost, weights)) for each in races], axis=0)
        lower = np.quantile(np.where(np.isnan(logs), -np.inf, logs), 1 - tail, method="lower")
        upper = np.quantile(np.where(np.isnan(logs), np.inf, logs), tail, method="higher")
        # With few seeds the percentiles are too close, by the factor that Student's t makes up for.
        widening = stdtrit(seeds - 1, tail) / ndtri(tail) * math.sqrt(seeds / (seeds - 1))
        spans = widening * np.array([0, min(lower - centre, 0), max(upper - centre, 0)])
        return Interval(*np.exp(centre + spans).tolist())


def _refined(curves: Curves) -> tuple[np.ndarray, np.ndarray]:
    """Each seed's curve on a finer grid, by monotone cubics, in logarithms where there are any."""
    from scipy.interpolate import PchipInterpolator  # slow to import

    steps, finite = curves.steps.astype(float), np.isfinite(curves.values)
    values = np.where(finite, curves.values, curves.values[finite].max())
    parts = _FINE_POINTS // len(steps)
    if parts < 2 or len(steps) < 2:
        return steps, values
    fine = np.interp(np.arange((len(steps) - 1) * parts + 1) / parts, np.arange(len(steps)), steps)
    scale = np.log if steps[0] > 0 else np.asarray
    if (values > 0).all():
        refined = np.exp(PchipInterpolator(scale(steps), np.log(values), axis=1)(scale(fine)))
    else:
        refined = PchipInterpolator(scale(steps), values, axis=1)(scale(fine))
    # No round-off may move a record, or a level stretch, across a target that it equals.
    before, after = (
        values[:, each(np.arange(len(fine)) / parts).astype(int)] for each in (np.floor, np.ceil)
    )
    return fine, np.clip(refined, np.minimum(before, after), np.maximum(before, after))


def _first_crossing(steps: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Where the gaps along the last axis first fall to zero, or infinity if they never do."""
    index = np.argmax(gaps <= 0, axis=-1)
    earlier = np.maximum(index - 1, 0)
    before, after = (np.take_along_axis(gaps, x[..., None], -1)[..., 0] for x in (earlier, index))
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(index > 0, np.nan_to_num(after / (after - before)), 0)
    return np.where(after <= 0, steps[index] - share * (steps[index] - steps[earlier]), np.inf)
