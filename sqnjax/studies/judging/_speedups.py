"""Speed-ups: how many times less a rival spends to reach a baseline's final metric.

Both are read off mean curves. The interval holds every speed-up that a paired t-test of the metric
would not reject, as Fieller's does for a ratio, wherever between two records a curve crosses. If
the rival never gets there, the figure is for the rival's final metric.
"""

import functools
import math
from typing import Any

import numpy as np

from sqnjax.studies.judging._curves import Curves, bounds_of_crossing
from sqnjax.studies.judging._statistics import Interval, difference_interval, margins

_UNKNOWN = Interval(1.0, 0.0, math.inf)
# A log ratio of seconds is at least this uncertain, since a chunk's lanes share one timing.
_LEAST_TIMING_DOUBT = 0.1
# These say what a speed-up is. A mean of lower and upper bounds is neither.
ESTIMATE, LOWER_BOUND, UPPER_BOUND, MIXED = "estimate", "lower bound", "upper bound", "mixed bounds"


class Race:
    """The comparison of how soon a rival and a baseline reach a target, on one task's seeds."""

    def __init__(self, rival: Curves, baseline: Curves) -> None:
        self.seeds = min(len(rival.values), len(baseline.values))
        self._rival, self._baseline = rival.of_first(self.seeds), baseline.of_first(self.seeds)
        self.difference = difference_interval(
            self._rival.values[:, -1], self._baseline.values[:, -1]
        )
        # For each seed, this is the rival's final value minus the baseline's.
        self.paired_gaps = self._rival.finite_values[:, -1] - self._baseline.finite_values[:, -1]

    @functools.cached_property
    def reached(self) -> bool:
        """Whether the rival gets to the baseline's final metric."""
        if self._rival.has_failed or self._baseline.has_failed:
            return not self._rival.has_failed
        return math.isfinite(self._rival.crossing(_final(self._baseline)))

    @property
    def kind(self) -> str:
        """Whether the speed-up is only a bound, because even the shortest run was long enough."""
        if self._steps is None or np.array_equal(self._rival.values, self._baseline.values):
            return ESTIMATE
        ahead = self._rival if self.reached else self._baseline
        if self._steps[not self.reached] > ahead.steps[0]:
            return ESTIMATE
        return LOWER_BOUND if self.reached else UPPER_BOUND

    def speedup(self, cost: str, *, with_noise: bool = True) -> Interval:
        """Returns the speed-up in this cost, with its interval.

        Unless it is `with_noise`, the interval covers only the gaps between records, and not the
        seeds.
        """
        if self._steps is None:
            return self._without_a_crossing()
        estimate = self._ratio(cost, *self._steps)
        if with_noise and self.seeds < 2:
            return _UNKNOWN._replace(estimate=estimate)
        ratios = [self._ratio(cost, *steps) for steps in self._possible_steps(with_noise)]
        found = Interval(estimate, min(estimate, *ratios), max(estimate, *ratios))
        return self._with_timing_noise(found) if cost == "seconds" and with_noise else found

    @functools.cached_property
    def _steps(self) -> tuple[float, float] | None:
        """The rival's and the baseline's steps to the target, unless one failed or began there."""
        rival, baseline = self._rival, self._baseline
        if rival.has_failed or baseline.has_failed:
            return None
        target = _final(baseline if self.reached else rival)
        steps = rival.crossing(target), baseline.crossing(target)
        return steps if min(steps) > 0 else None

    def _without_a_crossing(self) -> Interval:
        """Returns the speed-up when the two optimizers' steps to the target cannot be compared.

        One that fails or never improves counts as infinitely slow, so the speed-up is 0 or
        infinity.
        """
        rival, baseline = (
            not each.has_failed and (each.steps[0] > 0 or _final(each) < each.values[:, 0].mean())
            for each in (self._rival, self._baseline)
        )
        if self._rival.has_failed != self._baseline.has_failed:
            rival, baseline = self._baseline.has_failed, self._rival.has_failed
        if rival == baseline:
            return Interval(1.0, 1.0, 1.0) if self.difference == (0, 0, 0) else _UNKNOWN
        estimate = math.inf if rival else 0.0
        is_clear = not self.difference.holds(0)
        return (
            Interval(estimate, estimate, estimate)
            if is_clear
            else _UNKNOWN._replace(estimate=estimate)
        )

    def _possible_steps(self, with_noise: bool) -> list[tuple[float, float]]:
        """Returns the rival's and the baseline's steps at the extremes that the records allow."""
        rival, baseline = self._rival, self._baseline
        if np.array_equal(rival.values, baseline.values) and np.array_equal(
            rival.steps, baseline.steps
        ):
            return [self._steps or (1, 1)]

        def bounds(own: Curves, goal: Curves) -> tuple[float, float]:
            values, target = own.finite_values, _final(goal)
            doubt = margins(values - goal.values[:, -1:]) if with_noise else 0
            hopeful, wary = (values.mean(axis=0) + sign * doubt for sign in (-1, 1))
            return bounds_of_crossing(own.steps, hopeful, target)[0], bounds_of_crossing(
                own.steps, wary, target
            )[1]

        # Either final value may be the true target, if it is not certain that the rival gets there.
        earliest, latest = bounds(rival, baseline)
        goals = [baseline] * math.isfinite(earliest) + [rival] * math.isinf(latest)
        spans = [(bounds(rival, goal), bounds(baseline, goal)) for goal in goals]
        return [pair for ours, theirs in spans for pair in zip(ours, theirs[::-1], strict=True)]

    def _ratio(self, cost: str, ours: float, theirs: float) -> float:
        """Returns the baseline's cost over the rival's, each after its steps or at least one."""
        spent = [
            each.cost(cost, np.clip(steps, 1, max(each.steps[-1], 1)))
            for each, steps in ((self._rival, ours), (self._baseline, theirs))
        ]
        return float(spent[1] / spent[0]) if min(spent) > 0 else 1.0

    def _with_timing_noise(self, found: Interval) -> Interval:
        with np.errstate(divide="ignore", invalid="ignore"):
            timings = np.log(self._baseline.seconds[:, -1] / self._rival.seconds[:, -1])
            doubt = np.fmax(margins(timings), _LEAST_TIMING_DOUBT)
        spans = np.hypot(np.log(np.array(found[1:]) / found.estimate), doubt)
        return Interval(found.estimate, *(found.estimate * np.exp([-1, 1] * spans)).tolist())


class RaceAlongRuns(Race):
    """A race that is read off the curves of full runs.

    The one ahead passes the target in mid-run, where its rate is still that of a longer run. A run
    that was planned to end there would be no slower, so the speed-up is a bound.
    """

    @property
    def kind(self) -> str:
        if self._steps is None or self._steps[0] == self._steps[1]:
            return ESTIMATE
        return LOWER_BOUND if self.reached else UPPER_BOUND


class RaceByLengths(Race):
    """An optimizer at one length, against one that was also tuned at shorter and longer lengths.

    The target is the final metric of the first. The second's final metrics, as a curve over its
    lengths, say how long a run it needs for that. The figure stays within the lengths that it has.
    """

    def __init__(self, rival: Curves, baseline: Curves) -> None:
        self._is_rival_at_one = len(rival.steps) == 1
        length = (rival if self._is_rival_at_one else baseline).steps[0]
        super().__init__(*(x.at(x.steps.tolist().index(length)) for x in (rival, baseline)))
        self._rival, self._baseline = rival.of_first(self.seeds), baseline.of_first(self.seeds)
        self._one, self._many = self._in_order(self._rival, self._baseline)

    @functools.cached_property
    def reached(self) -> bool:
        return True

    @property
    def kind(self) -> str:
        """Whether the speed-up is only a bound, because the lengths do not reach far enough."""
        needed = 0 if self._one.has_failed else self._many.crossing(_final(self._one))
        if self._many.steps[0] < needed < math.inf:
            return ESTIMATE
        return LOWER_BOUND if (needed == math.inf) == self._is_rival_at_one else UPPER_BOUND

    def speedup(self, cost: str, *, with_noise: bool = True) -> Interval:
        if not self._one.has_failed:
            return super().speedup(cost, with_noise=with_noise)
        # A run that fails ends early, so what it spent says nothing. It counts as the slowest.
        shares = self._many.steps[[0, 0, 0 if not self.difference.holds(0) else -1]]
        shares = shares / self._one.steps[0]
        figures = shares if self._is_rival_at_one else 1 / shares[[0, 2, 1]]
        return Interval(*figures.tolist())

    @functools.cached_property
    def _steps(self) -> tuple[float, float]:
        return self._paired_with(self._many.crossing(_final(self._one)))

    def _possible_steps(self, with_noise: bool) -> list[tuple[float, float]]:
        many = self._many.finite_values

        def bounds(one: np.ndarray, sign: int) -> tuple[float, float]:
            doubt = margins(many - one) if with_noise else 0
            # A loss falls roughly as a power of the length, which logarithms make a straight line.
            curve, logs = many.mean(axis=0) + sign * doubt, np.log(self._many.steps)
            return bounds_of_crossing(logs, curve, float(one.mean(axis=0)[0]))

        # One run that explodes widens Student's interval on both sides, although it only makes the
        # mean worse. Capping the values can only lower their mean, so the optimistic end stays
        # valid.
        capped = np.minimum(self._one.values, many.max()) if with_noise else self._one.values
        ends = bounds(self._one.values, -1)[0], bounds(capped, 1)[1]
        return [self._paired_with(math.exp(each)) for each in ends]

    def _paired_with(self, steps_of_many: float) -> tuple[float, float]:
        """Returns (rival's steps, baseline's steps), given those of the one with many lengths."""
        lengths = self._many.steps
        return self._in_order(self._one.steps[0], np.clip(steps_of_many, lengths[0], lengths[-1]))

    def _in_order(self, first: Any, second: Any) -> tuple[Any, Any]:
        """Returns (rival, baseline), given the value of the one with a single length first."""
        return (first, second) if self._is_rival_at_one else (second, first)


def geometric_mean(races: list[Race], cost: str) -> Interval:
    """Returns the geometric mean of the speed-ups, with an interval that combines their own.

    What lies between records may err the same way on all, so those parts add up. The seeds' noise
    adds as far as it is correlated, since the tasks share their seeds.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        whole, exact = (
            np.log([x.speedup(cost, with_noise=each) for x in races]) for each in (True, False)
        )
        if np.isinf(whole).any():
            return _mean_of_unbounded(whole)
        seeds = min(each.seeds for each in races)
        correlations = np.corrcoef([each.paired_gaps[:seeds] for each in races])
    correlations = np.maximum(np.nan_to_num(correlations), np.eye(len(races)))
    noise = abs(whole - exact)[:, 1:]
    spans = np.sqrt(np.einsum("ti,tu,ui->i", noise, correlations, noise)) / len(races)
    return Interval(*np.exp(exact.mean(axis=0) + np.array([0, -spans[0], spans[1]])).tolist())


def kind_of_mean(kinds: list[str]) -> str:
    bounds = set(kinds) - {ESTIMATE}
    return MIXED if len(bounds) > 1 else next(iter(bounds), ESTIMATE)


def _mean_of_unbounded(logs: np.ndarray) -> Interval:
    """Returns the mean of speed-ups of which some are infinite. An infinite gain cancels a loss."""
    estimates, lower, upper = logs.T
    finite, balance = (
        estimates[np.isfinite(estimates)],
        np.sign(estimates[np.isinf(estimates)]).sum(),
    )
    estimate = balance * math.inf if balance else finite.sum() / len(estimates)
    low = -math.inf if (lower == -math.inf).any() else lower.mean()
    high = math.inf if (upper == math.inf).any() else upper.mean()
    return Interval(*np.exp([estimate, low, high]).tolist())


def costs_to_a_common_target(curves: list[Curves], cost: str) -> list[float]:
    """Returns what each optimizer spends to reach the best final value, or one level with it.

    For one that never gets there, its whole cost grows by the factor by which the best's did,
    between that one's final value and the target.
    """
    finals = [math.inf if each.has_failed else _final(each) for each in curves]
    best = curves[int(np.argmin(finals))]
    if best.has_failed:
        return [math.inf] * len(curves)
    races = [Race(each, best) for each in curves]
    # A rival with wild runs cannot be told from the best either, but must not move the target far.
    reach = min(finals) + 2 * float(margins(best.values[:, -1]))
    level = [
        x
        for x, race in zip(finals, races, strict=True)
        if race.seeds > 1 and race.difference.holds(0)
    ]
    target = max([min(finals), *(each for each in level if each <= reach)])

    def spent(own: Curves, final: float) -> float:
        # The rival has failed, or no optimizer gains on its start.
        if math.isinf(final) or best.crossing(target) == 0:
            return 1.0 if final <= target else math.inf
        if math.isfinite(steps := own.crossing(target)):
            return float(own.cost(cost, max(steps, 1)))
        so_far, needed = (best.cost(cost, best.crossing(each)) for each in (final, target))
        return float(own.cost(cost, own.steps[-1]) * needed / so_far) if so_far else math.inf

    return list(map(spent, curves, finals))


def _final(curves: Curves) -> float:
    return float(curves.finite_values.mean(axis=0)[-1])
