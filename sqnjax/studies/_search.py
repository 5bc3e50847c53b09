"""Which settings to try next, as a function of how those so far have done.

The rounds do not depend on the number of trials, so a longer search starts as a shorter one did.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from sqnjax.studies._spaces import Setting, Space

_FIRST_ROUND = 8  # points spread over the whole space
_WIDEST_REACH = 0.3  # of an axis, to either side of the best
_SPREAD_EVERY = 4  # from the fourth round on, every so many points keep exploring
_PATIENCE = 64  # repeated points in a row, after which a neighbourhood counts as used up


def round_sizes(trials: int) -> list[int]:
    """8, 4, 4, 8, 8, 16, 16, …, so that a long search has few rounds and fills its lanes."""
    sizes = [min(_FIRST_ROUND, trials)]
    while (done := sum(sizes)) < trials:
        sizes.append(min(2 ** (done.bit_length() - 2), trials - done))
    return sizes


def next_settings(
    space: Space, tried: list[Setting], best: Setting | None, trials: int
) -> list[Setting]:
    """The next round, which is empty at the end of the search."""
    if space.size <= trials:
        grid = {} if tried else {space.text(each): each for each in space.grid()}
        return list(grid.values())
    sizes = round_sizes(trials)
    count = dict(zip(np.cumsum([0, *sizes]), sizes, strict=False)).get(len(tried), 0)
    seen, dimension = set(map(space.text, tried)), len(space.free)

    def unseen(points: Iterator[np.ndarray], patience: int) -> Setting | None:
        for _, point in zip(range(patience), points, strict=False):
            if (text := space.text(setting := space.at(point))) not in seen:
                seen.add(text)
                return setting
        return None

    spread, near = _sobol(dimension, 1 + len(tried)), _near(space, best, len(tried))
    found = []
    for index in range(len(tried), len(tried) + count):
        explores = index < _FIRST_ROUND or (
            index >= 2 * _FIRST_ROUND and index % _SPREAD_EVERY == 0
        )
        setting = None if explores else unseen(near, _PATIENCE)
        found.append(setting or unseen(spread, _PATIENCE * (index + 1)))
    return [each for each in found if each is not None]


def _near(space: Space, best: Setting | None, done: int) -> Iterator[np.ndarray]:
    """In a box around the best, which shrinks with the distance between the points so far."""
    if best is None:  # every run has failed, so nothing is known
        return
    dimension, centre = len(space.free), space.point(best)
    reach = min(_FIRST_ROUND ** (-1 / dimension), _WIDEST_REACH) * math.sqrt(_FIRST_ROUND / done)
    lengths = [
        len(x) if isinstance(x := space.axes[name], list) else math.inf for name in space.free
    ]
    spacing = 1 / np.array(lengths)  # between the values of a list
    reaches = np.where(reach > spacing, reach, 0)
    neighbours = [
        centre + sign * spacing[axis] * np.eye(dimension)[axis]
        for axis in np.flatnonzero(reaches == 0)
        for sign in (1, -1)
    ]
    # A short list's next value is too far for the box, so it is tried with all else at its best.
    untried = (np.clip(each, 0, 1) for each in neighbours)
    for point in _sobol(dimension, done):
        yield from itertools.islice(untried, 1)
        yield np.clip(centre + reaches * (2 * point - 1), 0, 1)


def _sobol(dimension: int, first: int) -> Iterator[np.ndarray]:
    """Unscrambled, so no release of SciPy changes them. Point 0 is a corner, and 1 the centre."""
    from scipy.stats import qmc  # slow to import

    points = qmc.Sobol(dimension, scramble=False).fast_forward(first)
    while True:
        yield from points.random(_PATIENCE)
