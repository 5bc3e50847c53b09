"""An optimizer's metric along its runs, and the step at which its mean reaches a target."""

import functools
import math
from typing import NamedTuple

import numpy as np

COSTS = "steps", "sfo_calls", "seconds"

# With this many points along a curve, straight lines between them are exact enough.
_FINE_POINTS = 400


class Curves(NamedTuple):
    """The runs of one optimizer. The axes are the seed and the record; a lower value is better."""

    steps: np.ndarray  # The step of each record, which is the same for all seeds.
    values: np.ndarray  # A run that failed ends at infinity.
    sfo_calls: np.ndarray
    seconds: np.ndarray
    # The steps really taken, if a run may end early, as at a random iterate.
    steps_done: np.ndarray | None = None

    @property
    def has_failed(self) -> bool:
        return not np.isfinite(self.values[:, -1]).all()

    @property
    def finite_values(self) -> np.ndarray:
        """The values, with the worst finite one in place of each that is not finite."""
        finite = np.isfinite(self.values)
        return np.where(finite, self.values, self.values[finite].max() if finite.any() else 0.0)

    def of_first(self, seeds: int) -> "Curves":
        return Curves(self.steps, *(None if x is None else x[:seeds] for x in self[1:]))  # type: ignore[arg-type]

    def at(self, index: int) -> "Curves":
        """Returns the curves cut down to the record at this index."""
        return Curves(*(None if x is None else x[..., index : index + 1] for x in self))  # type: ignore[arg-type]

    def cost(self, name: str, steps: np.ndarray | float) -> np.ndarray:
        """Returns the mean cost of reaching these steps."""
        spent = self.steps_done if name == "steps" else getattr(self, name)
        mean = self.steps if spent is None else spent.mean(axis=0)
        return np.interp(steps, np.append(0, self.steps), np.append(0, mean))

    def crossing(self, target: float) -> float:
        """Returns the step at which the mean first reaches the target, or infinity if never."""
        steps, mean = _refined(tuple(self.steps.tolist()), tuple(self.finite_values.mean(axis=0)))
        index = int(np.argmax(mean <= target))
        if index == 0:
            return float(steps[0]) if mean[0] <= target else math.inf
        share = (target - mean[index]) / (mean[index - 1] - mean[index])
        return float(steps[index] - share * (steps[index] - steps[index - 1]))


def bounds_of_crossing(steps: np.ndarray, curve: np.ndarray, target: float) -> tuple[float, float]:
    """Returns the first and the last step at which the curve may first reach the target.

    Between two records, a convex curve lies below their chord, and above the lines through the
    records on either side. A concave one does the opposite. One that is neither may do either.
    """
    if not (reached := curve <= target).any():
        return math.inf, math.inf
    if (index := int(reached.argmax())) == 0:
        return 0.0, float(steps[0])
    if target > 0 and (curve > 0).all():  # A loss falls by factors, so we work with its logarithm.
        curve, target = np.log(curve), math.log(target)
    first, last = float(steps[index - 1]), float(steps[index])

    def meeting(start: int, otherwise: float) -> float:
        """Returns the step at which the line through two adjacent records falls to the target."""
        slope = (curve[start + 1] - curve[start]) / (steps[start + 1] - steps[start])
        if not -math.inf < slope < 0:
            return otherwise
        return float(np.clip(steps[start] + (target - curve[start]) / slope, first, last))

    chord, sides = meeting(index - 1, last), [meeting(index - 2, last) if index > 1 else last]
    if index + 1 < len(steps):
        sides.append(meeting(index, first))
    elif index == 1:
        sides.append(first)
    if max(sides) <= chord:
        return max(sides), chord
    return (chord, min(sides)) if min(sides) > chord else (min(sides), max(sides))


@functools.lru_cache(maxsize=256)  # A report asks for each curve many times.
def _refined(*records: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Returns the curve on a finer grid, by monotone cubics, on log scales where it is positive."""
    from scipy.interpolate import PchipInterpolator  # SciPy is slow to import.

    steps, curve = np.array(records, float)
    if (parts := _FINE_POINTS // len(steps)) < 2 or len(steps) < 2:
        return steps, curve
    places = np.arange((len(steps) - 1) * parts + 1) / parts
    fine = np.interp(places, np.arange(len(steps)), steps)
    scale = np.log if steps[0] > 0 else np.asarray
    if (curve > 0).all():
        refined = np.exp(PchipInterpolator(scale(steps), np.log(curve))(scale(fine)))
    else:
        refined = PchipInterpolator(scale(steps), curve)(scale(fine))
    # No round-off may move a record, or a level stretch, across a target that it equals.
    before, after = (curve[each(places).astype(int)] for each in (np.floor, np.ceil))
    return fine, np.clip(refined, np.minimum(before, after), np.maximum(before, after))
