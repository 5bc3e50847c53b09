"""The status and the history that both runs and fits report."""

import enum
from typing import NamedTuple

import jax

from sqnjax.core._types import PyTree


class Status(enum.IntEnum):
    """Why a run or a fit stopped. Results hold these as integers.

    Attributes:
        CONVERGED: The stopping rule was met.
        OUT_OF_BUDGET: It used up its steps or oracle calls, or reached its random iterate.
        DIVERGED: The loss or the iterate overflowed or became NaN.
        STALLED: No step lowers the loss any more. Only a fit reports this.
    """

    CONVERGED = 0
    OUT_OF_BUDGET = 1
    DIVERGED = 2
    STALLED = 3


class History(NamedTuple):
    """Records taken along the way. After the end of a run, its last record repeats.

    Attributes:
        steps: The steps done at each record. The first record is the start.
        sfo_calls: The oracle calls spent at each record.
        metrics: What was measured.
    """

    steps: jax.Array
    sfo_calls: jax.Array
    metrics: PyTree
