"""The result of `run`. Old pickles look for `History` and `Status` in this module too."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from sqnjax.core._checks import is_traced
from sqnjax.core._records import History, Status
from sqnjax.core._statistics import EXPLOSION, moments
from sqnjax.core._types import PyTree
from sqnjax.core._warnings import warn
from sqnjax.runtime._identity import map_up_to_date
from sqnjax.transforms._diagnostics import Diagnostics


class Summary(NamedTuple):
    """A metric over the runs that did not diverge.

    Attributes:
        mean: The mean, or NaN if every run diverged.
        variance: The sample variance, or NaN with fewer than two runs.
        num_runs: How many runs went into them.
    """

    mean: PyTree
    variance: PyTree
    num_runs: jax.Array


class Runs(NamedTuple):
    """The outcome of `run`. The leading axis of every array is the run.

    Attributes:
        params: The output, where the optimizer means to be evaluated. For a diverged run, the last
            iterate that was finite.
        steps: The updates made.
        sfo_calls: The per-sample gradients evaluated, curvature and selection included.
        status: A [`Status`][sqnjax.Status] for each run.
        diagnostics: The optimizer's counters.
        history: The recorded metrics, with the record as second axis, or `None`.
    """

    params: PyTree
    steps: jax.Array
    sfo_calls: jax.Array
    status: jax.Array
    diagnostics: Diagnostics
    history: History | None

    def summary(self, metric: Callable[[PyTree], PyTree]) -> Summary:
        """Returns the mean and variance of `metric(params)` over the runs that did not diverge."""
        kept, values = self.status != Status.DIVERGED, map_up_to_date(metric, self.params)
        if not is_traced(kept, values):
            _warn_of_wild_values(jax.tree.leaves(values), np.asarray(kept))
        both = jax.tree.map(lambda leaf: moments(leaf, kept), values)
        mean, variance = jax.tree.transpose(jax.tree.structure(values), None, both)
        return Summary(mean, variance, kept.sum())


def _warn_of_wild_values(leaves: list[jax.Array], kept: np.ndarray) -> None:
    """Warns of runs whose metric is huge or undefined, although their loss stayed finite."""
    sizes = [
        abs(np.asarray(leaf)[kept] + 0.0).reshape(kept.sum(), -1)
        for leaf in leaves
        if leaf.size and kept.any()
    ]
    for each in sizes:
        if broken := int((~np.isfinite(each)).any(axis=1).sum()):
            warn(f"The metric is not finite in {broken} of the runs, so nor is its mean.")
            return
        if wild := int((each > EXPLOSION * np.maximum(each.min(axis=0), 1)).any(axis=1).sum()):
            warn(f"The metric has exploded in {wild} of the runs, which swamp its mean.")
            return
