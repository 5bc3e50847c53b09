"""The settings and the state that all stages of the method for an expectation share."""

import dataclasses
from typing import NamedTuple

from sqnjax.core._arrays import Array
from sqnjax.core._point import Point
from sqnjax.curvature import CurvatureModel
from sqnjax.fitting.engine import Attempt, Method
from sqnjax.fitting.methods.on_draws._excess import Excess
from sqnjax.fitting.methods.on_draws._lasting_noise import LastingNoise
from sqnjax.fitting.methods.on_draws._vanishing_noise import (
    VanishingNoise,
    ample_size,
    is_early,
)
from sqnjax.fitting.objective import OnDraws, Sample
from sqnjax.steps._choice import AnyDescent, can_restart, descent_from, layered_for, self_scaled_for


class SampledState(NamedTuple):
    descent: AnyDescent
    sample: Sample
    next_size: Array
    lasting: LastingNoise
    vanishing: VanishingNoise
    excess: Excess
    # This counts the sample's draws that were not finite at the point where it was judged.
    left_out: Array
    ever_left_out: Array
    # This counts the latest rounds in a row that went nowhere, or took the longest step allowed.
    failures: Array


@dataclasses.dataclass(frozen=True)
class OnSamples(Method):
    objective: OnDraws
    first_size: int
    is_layered: bool

    @property
    def model(self) -> CurvatureModel:
        if self.is_layered:
            return layered_for(self.objective.loss.layout)
        return self_scaled_for(self.objective.constraints, self.objective.loss.layout.size)

    @property
    def restarts(self) -> bool:
        return can_restart(self.objective.constraints, self.objective.loss.layout.size)

    def descent_from(self, point: Point) -> AnyDescent:
        return descent_from(point, self.objective.constraints, self.model, restarts=self.restarts)


def is_trusted(method: OnSamples, attempt: Attempt, state: SampledState) -> Array:
    """Returns whether a round of steps is kept without being checked on a fresh sample.

    That is so early in a fit whose noise vanishes, where each check would slow a network down.
    """
    early = is_early(method.limits.left(attempt), method.limits.max_sfo_calls)
    return state.vanishing.holds & early & (state.sample.size >= ample_size(len(attempt.point.x)))
