"""The one rule of a verdict: how far one optimizer leads another, and whether that is clear.

On each seed, a *lead* is the gap between the two final values, as a share of the larger one's size,
or of the progress from the start if that is less. It lies between −1 and 1, so tasks in any units
can be averaged, and a run that fails or explodes costs just its own seed.

The mean lead is clear if it passes Student's margin for the seeds, widened by the luck that the
loser may have had in its tuning.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sqnjax.core._statistics import margin
from sqnjax.studies.judging._outcomes import Outcomes, Row
from sqnjax.studies.judging._statistics import CONFIDENCE
from sqnjax.studies.searching._search import INWARD

_ULPS = 16  # A metric sums many terms, so this many units of its last digit may be round-off.
_LEAST_LEAD = 1e-3  # Two results that agree to three digits are level, however steady the gap.
# A win counts for at most this many median gaps. One wild run of the loser would otherwise widen
# the margin until it was level. Lowering a win can only make the verdict more cautious.
_MOST_WIN = 3
_RUNNERS_UP = 2  # The luck of a search is read from this many settings that came next to its best.
_LUCK = 2  # A search may have missed its optimum by this many times its gap to those.


class _Gaps(NamedTuple):
    """Two optimizers' final values on one task, seed by seed."""

    leads: np.ndarray
    unit: float  # This much of the metric is a lead of 1, on a usual seed.

    @classmethod
    def of(cls, outcomes: Outcomes, task: str, *names: str) -> "_Gaps":
        values = [outcomes.aim.sign * outcomes.values(outcomes.full[task, x]) for x in names]
        (ours, theirs), start = (x[: min(map(len, values))] for x in values), outcomes.start(task)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            gaps, sizes = theirs - ours, np.maximum(abs(ours), abs(theirs))
            is_single = all((x.astype(np.float32) == x).all() for x in (ours, theirs))
            last_digits = _ULPS * np.finfo(np.float32 if is_single else np.float64).eps
            # A loss that falls to zero ends at about the square of its arguments' round-off.
            is_round_off = abs(gaps) <= last_digits * sizes + last_digits**2 * abs(start)
            progress = start - np.minimum(ours, theirs)
            units = np.where(progress > 0, np.minimum(sizes, progress), sizes)
            shares = np.where(is_round_off, 0, np.clip(gaps / units, -1, 1))
        leads = np.where(np.isinf(sizes), np.isinf(theirs) * 1.0 - np.isinf(ours), shares)
        return cls(leads, float(np.median(units)) or math.inf)


def mean_lead(outcomes: Outcomes, task: str, ours: str, theirs: str) -> float:
    return float(_Gaps.of(outcomes, task, ours, theirs).leads.mean())


def is_clearly_ahead(
    outcomes: Outcomes, tasks: list[str], ours: str, theirs: str, among: int = 1
) -> bool:
    """Returns whether ours ends clearly better, in the mean over these tasks.

    If this is one of several such questions, `among` says how many share the chance of an error.
    """
    gaps = [_Gaps.of(outcomes, task, ours, theirs) for task in tasks]
    if (seeds := min(len(each.leads) for each in gaps)) < 2:
        return False
    leads = np.array([each.leads[:seeds] for each in gaps])
    by_seed = np.minimum(leads, _MOST_WIN * np.median(abs(leads), 1, keepdims=True)).mean(0)
    noise = margin(by_seed.var(ddof=1), seeds, 1 - (1 - CONFIDENCE) / among)

    # Our own bad luck could only have hidden a lead. Theirs is partly chance, which averages out
    # over tasks, and partly that of a harder search, which does not.
    misses = np.array([[_miss(outcomes, x, name) for x in tasks] for name in (ours, theirs)])
    own, other = np.minimum(misses / [each.unit for each in gaps], 1)
    chance = _LUCK * np.linalg.norm(other) / len(tasks)
    doubt = math.hypot(noise, chance) + max(np.mean(other - own), 0)
    return bool(by_seed.mean() > max(doubt, _LEAST_LEAD))


def clear_losses(outcomes: Outcomes, tasks: list[str], ours: str, theirs: str) -> list[str]:
    """Returns the tasks on which ours is clearly behind, allowing for how many were looked at."""
    return [x for x in tasks if is_clearly_ahead(outcomes, [x], theirs, ours, among=len(tasks))]


def _miss(outcomes: Outcomes, task: str, name: str) -> float:
    """Returns how far a search's choice ended from the settings that it might as well have chosen.

    In a range, the best value lies somewhere among the chosen one and those next to it. In a grid
    that was tried in full, another setting counts only if the seeds could have hidden its lead.
    """
    search = outcomes.full[task, name]
    tried = outcomes.tuning(search)
    if (best := tried.pop(repr(search["labels"]), None)) is None:
        return 0.0

    def gap(runs: list[Row], metric: str = outcomes.tuned_on) -> float:
        found = abs(sum(x[metric] - y[metric] for x, y in zip(runs, best, strict=False)))
        return found / len(best) if math.isfinite(found) else math.inf

    def gaps(settings: Iterable[list[Row]]) -> list[float]:
        found = (gap(each, outcomes.aim.metric) for each in sorted(settings, key=gap))
        return list(filter(math.isfinite, found))

    nearest = gaps(tried.values())[:_RUNNERS_UP]
    if _is_exhaustive(search):
        finals = outcomes.values(search)
        spread = finals.std(where=np.isfinite(finals)) if np.isfinite(finals).any() else 0
        nearest = [each for each in nearest if each <= spread / math.sqrt(len(best))]
    # Past an edge at which it was still improving, it might gain as much again as it did up to it.
    inward = (_inward(search, name, list(tried.values())) for name in cut_off(search))
    edges = [each for settings in inward for each in gaps(settings)[:1]]
    return max([math.hypot(*nearest) / math.sqrt(len(nearest) or 1), *edges])


def cut_off(search: Row) -> list[str]:
    """Returns the ranges at whose edge a search was still improving."""
    return [name for name in search.get("cut_off", ()) if isinstance(search["space"][name], dict)]


def _inward(search: Row, name: str, settings: list[list[Row]]) -> list[list[Row]]:
    """Returns the settings that lie well inside a range, or as far inside as the search went."""
    axis = search["space"][name]
    scale = np.log if axis["log"] else np.asarray
    distances = abs(scale([x[0]["labels"][name] for x in settings]) - scale(search["labels"][name]))
    least = min(INWARD * (scale(axis["high"]) - scale(axis["low"])), distances.max() / 2)
    return [each for each, distance in zip(settings, distances, strict=True) if distance >= least]


def _is_exhaustive(search: Row) -> bool:
    sizes = (len(x) if isinstance(x, list) else math.inf for x in search["space"].values())
    return math.prod(sizes) <= search["trials"]
