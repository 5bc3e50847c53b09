"""Chooses the settings to try next, from how those so far have done.

The first round covers the space. Each later one takes the points of greatest expected improvement
under a Gaussian process. A range of very many decades, such as `tunable`'s for the rate, is first
searched alone, and then only around its best value. No round depends on the number of trials, so a
longer search starts as a shorter one did.
"""

import math
import random
from typing import Any

import numpy as np

from sqnjax.studies._spaces import LogRange, Range, Setting, Space
from sqnjax.studies.searching._surrogate import Surrogate, spread_points

# A setting's failed runs, the mean of its other runs, and then tie-breaks.
Badness = tuple[Any, ...]

_FIRST_ROUND, _LEAST_ROUND = 6, 2
# The model sees this many settings: the best and the latest. More would cost more than short runs.
_MODELLED = 48
# The model chooses this many in a round. The rest of a large round lies around them.
_MOST_BY_MODEL = 8
# This many candidates lie all over the space, and as many again near the best settings.
_CANDIDATES = 256
_NEAR = 0.03, 0.1, 0.25  # A candidate near a setting lies within these shares of each axis.
# A setting within this share of an axis from one that fails would fail on other seeds.
_NEAREST_CLIFF = 0.005
_DESIGNS = 32  # The first round is the most spread out of this many random Latin hypercubes.
# No gap to the best counts as more than `_FAILURE` times the `_POOR_SHARE` quantile.
_POOR_SHARE, _FAILURE = 0.85, 1.5
# These shares of a range say what is at its edge, near it, and well inside.
_EDGE, _OUTER_PART, INWARD = 0.05, 0.15, 0.25
# A range is wide if its ends differ by this factor, since then nearly all of it is useless.
_WIDE = 1e8
_ALONE = 8  # This many settings vary only a wide range, while all else has its default.
_AROUND = 20  # After the first round, only values within this factor of the best are tried.
_NOTABLE_GAIN = 0.15  # This is in standard deviations of the scores.


def round_sizes(trials: int) -> list[int]:
    """Returns the settings in each round: 6, then 2 up to 16, and then ever more to fill lanes."""
    sizes = [min(_FIRST_ROUND, trials)]
    while (done := sum(sizes)) < trials:
        size = 2 ** (done.bit_length() - 3) if done < 64 else done // 2
        sizes.append(min(max(size, _LEAST_ROUND), trials - done))
    return sizes


def next_settings(
    space: Space,
    tried: list[Setting],
    badness: list[Badness],
    trials: int,
    first: Setting | None = None,
    nearest: Setting | None = None,
) -> list[Setting]:
    """Returns the next round, which is empty at the end.

    `first` is tried before any other. `nearest` is the setting that is nearest to the defaults.
    """
    seen = set(map(space.text, tried))
    if space.size <= trials:
        by_name = Space({name: space.axes[name] for name in sorted(space.axes)})
        grid = {space.text(x): {name: x[name] for name in space.axes} for x in by_name.grid()}
        return [each for text, each in grid.items() if text not in seen]
    ends = np.cumsum(round_sizes(trials))
    count = int(min(ends[ends > len(tried)], default=len(tried))) - len(tried)
    if count <= 0:
        return []
    found: list[Setting] = []
    if (wide := _wide_axis(space)) and len(tried) < _ALONE and nearest:
        space = Space({x: axis if x == wide else [nearest[x]] for x, axis in space.axes.items()})
        first = first and nearest
    # While every setting has failed, none says where to look.
    if wide and len(tried) >= _FIRST_ROUND and math.isfinite(min(badness)[1]):
        space, tried_here, badness = _around_the_best(space, wide, tried, badness)
    else:
        tried_here = tried

    def take(settings: Any, most: int = count) -> None:
        for each in settings:
            if len(found) >= most:
                return
            if (text := space.text(each)) not in seen:
                seen.add(text)
                found.append(each)

    dimension = len(space.free)
    if len(tried) < _FIRST_ROUND:
        take([first] if first else [])
        take(map(space.at, _first_round(dimension, space.point(first) if first else None)))
    else:
        model = _model(space, tried_here, badness)
        candidates = _candidates(space, tried_here, badness)
        line = wide or (space.free[0] if len(space.free) == 1 else None)
        if line and isinstance(space.axes[line], Range):
            take(map(space.at, _into_the_wider_gap(model, space.free.index(line))))
        else:
            take(map(space.at, _toward_a_cliff(model)))
        model = model.expecting(space.point(found[0])) if found else model
        for _ in range(min(count, _MOST_BY_MODEL) - len(found)):
            order, before = (
                np.argsort(-model.expected_improvement(candidates).round(12), kind="stable"),
                len(found),
            )
            take(map(space.at, candidates[order]), before + 1)
            model = model.expecting(space.point(found[-1])) if len(found) > before else model
        centres = np.array([space.point(each) for each in found]).reshape(-1, dimension)
        take(map(space.at, _around(centres, len(tried), count)))
    take(map(space.at, spread_points(dimension, len(tried), 64 * (count + len(tried) // 64 + 16))))
    return found


def still_improving_at_an_edge(
    space: Space, tried: list[Setting], badness: list[Badness]
) -> list[str]:
    """Returns the names whose best value may lie outside the space."""
    best = tried[badness.index(min(badness))]
    points, at, names = np.array(list(map(space.point, tried))), space.point(best), []
    for axis, name in enumerate(space.free):
        is_high = bool(at[axis] > 0.5)
        if not space.can_widen(name, is_high):
            continue
        own, others = (1 - x if is_high else x for x in (at[axis], points[:, axis]))
        if isinstance(values := space.axes[name], list):
            is_at_the_edge = bool(own * len(values) < 1)
        else:
            is_at_the_edge = bool(own <= _EDGE or (own <= _OUTER_PART and own == others.min()))
        if is_at_the_edge and others.max() > own:
            inward = at - np.eye(len(at))[axis] * INWARD * (1 if is_high else -1)
            here, there = _model(space, tried, badness).mean(np.array([at, inward]))
            names += [name] * bool(there - here > _NOTABLE_GAIN)
    return names


def _wide_axis(space: Space) -> str | None:
    """Returns the name of the widest logarithmic range, if it is wide."""
    spans = {x: a.high / a.low for x, a in sorted(space.axes.items()) if isinstance(a, LogRange)}
    return max((x for x in spans if spans[x] > _WIDE), key=spans.__getitem__, default=None)


def _around_the_best(
    space: Space, name: str, tried: list[Setting], badness: list[Badness]
) -> tuple[Space, list[Setting], list[Badness]]:
    """Returns the space with one range narrowed, and the trials that are in it or near it."""
    axis: Any = space.axes[name]
    best = tried[badness.index(min(badness))][name]
    narrow = LogRange(max(best / _AROUND, axis.low), min(best * _AROUND, axis.high))
    near = [i for i, x in enumerate(tried) if abs(math.log(x[name] / best, _AROUND)) < 2]
    return Space(space.axes | {name: narrow}), [tried[i] for i in near], [badness[i] for i in near]


def _model(space: Space, tried: list[Setting], badness: list[Badness]) -> Surrogate:
    order = sorted(range(len(tried)), key=badness.__getitem__)
    kept = sorted({*order[: _MODELLED // 2], *range(len(tried))[-_MODELLED // 2 :]})
    kept = kept if len(tried) > _MODELLED else list(range(len(tried)))
    points = np.array([space.point(tried[index]) for index in kept])
    return Surrogate.fitted(points, _scores([badness[index] for index in kept]), space.is_unordered)


def _scores(badness: list[Badness]) -> np.ndarray:
    """Returns the means on a scale that neither a failure nor the metric's units distort.

    It is the logarithm of the gap to the best, in units of a typical gap. The scores lie below
    zero, the model's mean, so it expects little of a corner that it has not seen.
    """
    means = np.array([each[1] if each[0] == min(badness)[0] else np.inf for each in badness])
    if not np.isfinite(means.min()):
        return np.zeros(len(means))
    gaps = means - means.min()
    known = gaps[np.isfinite(gaps)]
    typical = np.median(known) or known.max() or 1
    worst = _FAILURE * (np.quantile(known, _POOR_SHARE, method="higher") or typical)
    scores = np.log1p(np.minimum(gaps, worst) / (typical / 2))
    return (scores - scores.mean()) / (scores.std() or 1) - 1


def _into_the_wider_gap(model: Surrogate, axis: int) -> list[np.ndarray]:
    """Returns the best point, moved along one axis halfway to the farther of its two neighbours.

    A smooth model expects little beside a poor setting, yet the best rate often lies just there.
    """
    best, places = model.points[model.values.argmin()], model.points[:, axis]
    below = places.max(where=places < best[axis], initial=0)
    above = places.min(where=places > best[axis], initial=1)
    end = below if best[axis] - below > above - best[axis] else above
    return [np.where(np.arange(len(best)) == axis, (best + end) / 2, best)]


def _toward_a_cliff(model: Surrogate) -> list[np.ndarray]:
    """Returns the point midway from the best setting to the nearest worst, if none lies between.

    The best rate often lies just short of one that fails, where a smooth model expects a slope.
    """
    best, worst = (
        model.points[model.values.argmin()],
        model.points[model.values == model.values.max()],
    )
    reaches = np.linalg.norm(worst - best, axis=1) / 2
    middle = (best + worst[reaches.argmin()]) / 2
    is_open = np.linalg.norm(model.points - middle, axis=1).min() > 0.99 * reaches.min()
    return [middle] * bool(
        is_open and reaches.min() > _NEAREST_CLIFF and not model.is_unordered.any()
    )


def _candidates(space: Space, tried: list[Setting], badness: list[Badness]) -> np.ndarray:
    best = sorted(range(len(tried)), key=badness.__getitem__)[:3]
    centres = np.array([space.point(tried[index]) for index in [best[0], *best]])
    everywhere = spread_points(len(space.free), len(tried) * _CANDIDATES, _CANDIDATES)
    return space.snapped(np.vstack([_around(centres, len(tried), _CANDIDATES), everywhere]))


def _around(centres: np.ndarray, start: int, count: int) -> np.ndarray:
    """Returns `count` candidate points, spread around the centres at several distances."""
    index = np.arange(count if len(centres) else 0)
    offsets = 2 * spread_points(centres.shape[1], 1 + start * count, len(index)) - 1
    reaches = np.array(_NEAR)[index // max(len(centres), 1) % len(_NEAR), None]
    return np.clip(centres[index % max(len(centres), 1)] + reaches * offsets, 0, 1)


def _first_round(dimension: int, given: np.ndarray | None) -> np.ndarray:
    """Returns a Latin hypercube. The point nearest to a `given` one makes way for it."""
    stream = random.Random(0)  # Its floats are the same in every release of Python.
    draws = [
        [[stream.random() for _ in range(dimension)] for _ in range(_FIRST_ROUND)]
        for _ in range(_DESIGNS)
    ]
    designs = (np.argsort(draws, axis=1) + 0.5) / _FIRST_ROUND
    gaps = ((designs[:, :, None] - designs[:, None]) ** 2).sum(axis=3) + dimension * np.eye(
        _FIRST_ROUND
    )
    design = designs[np.argmax(gaps.min(axis=(1, 2)).round(9))]
    # Each axis has its own place within a cell, so that no two settings take the same values.
    design = design + (spread_points(1, 0, dimension).T - 0.5) / _FIRST_ROUND / 2
    # The middle comes first, in case there is no time for the rest.
    design = design[np.argsort(((design - 0.5) ** 2).sum(axis=1).round(9), kind="stable")]
    if given is None:
        return design
    return np.delete(design, np.argmin(((design - given) ** 2).sum(axis=1).round(9)), axis=0)
