"""A sample of the rows that grows, each time that steps have taken what it has to give."""

from typing import NamedTuple

from sqnjax.core._arrays import Array, namespace
from sqnjax.fitting.engine import Attempt
from sqnjax.fitting.objective import OnRows

_GROWTH = 8  # so that all the samples together cost little beside the last
_ROWS_PER_PARAMETER = 30  # in the first, for a Hessian that is right to about a third
_SOLVED = 20  # a gain this many times below the sampling error is not worth a step
_MOST_STEPS = 30  # on one sample, which may have no minimum


def sample_sizes(objective: OnRows) -> list[int]:
    """In turn. The last is all the rows."""
    sizes = [objective.total]
    if objective.chunk is not None:
        unit = objective.chunk * objective.rows.devices
        least = max(_ROWS_PER_PARAMETER * objective.loss.layout.size, unit)
        while (size := sizes[0] // _GROWTH // unit * unit) >= least:
            sizes.insert(0, size)
    return sizes


class GrowingSample(NamedTuple):
    size: Array
    steps: Array

    def is_outgrown(self, attempt: Attempt, value: Array, gain: Array) -> Array:
        """Whether what is left to gain on it is small beside its sampling error."""
        scale = namespace(value).minimum(abs(value), abs(attempt.first.value - value))
        error = scale * len(attempt.point.x) / self.size
        return (gain <= error / _SOLVED) | (self.steps >= _MOST_STEPS)

    def next_size(self, objective: OnRows) -> Array:
        sizes = namespace(self.size).asarray(sample_sizes(objective))
        return sizes[(sizes <= self.size).sum()]
