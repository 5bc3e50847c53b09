"""What `minimize` returns."""

from typing import Any, NamedTuple

import jax
import numpy as np

from sqnjax._plotting import Curve, draw_curves
from sqnjax._types import PyTree
from sqnjax.runs._results import History, Status

_MESSAGES = {
    Status.CONVERGED: "Converged: the gradient is within the tolerance.",
    Status.OUT_OF_BUDGET: "Out of budget: raise max_epochs to go further.",
    Status.DIVERGED: "Failed: the loss or its gradient is not finite at the start.",
    Status.STALLED: "Stalled: no step lowers the loss. It is at round-off, or is not smooth here.",
}


class Fit(NamedTuple):
    """The outcome of `minimize`. With `num_starts`, the leading axis of every array is the start.

    Attributes:
        params: The best parameters found.
        loss: Their loss on all the data.
        gradient_norm: The norm of their gradient on all the data.
        steps: The steps taken, those rolled back included.
        sfo_calls: The per-sample gradients evaluated, for every purpose.
        status: A [`Status`][sqnjax.Status].
        history: One record per snapshot. Its metrics are `"loss"`, `"gradient_norm"` and
            `"learning_rate"`.
    """

    params: PyTree
    loss: jax.Array
    gradient_norm: jax.Array
    steps: jax.Array
    sfo_calls: jax.Array
    status: jax.Array
    history: History

    def best(self) -> "Fit":
        """The start that reached the lowest loss."""
        if not self.loss.ndim:
            return self
        index = jax.numpy.nanargmin(self.loss)
        return jax.tree.map(lambda leaf: leaf[index], self)

    @property
    def message(self) -> str:
        """Why the best start stopped, in words."""
        return _MESSAGES[Status(int(self.best().status))]

    def plot(self, ax: Any = None, *, metric: str = "gradient_norm") -> Any:
        """Plots a metric of the history against oracle calls, and returns the Matplotlib axes."""
        if metric not in self.history.metrics:
            raise ValueError(f"metric is {metric!r}. Pass one of {sorted(self.history.metrics)}.")
        calls, values = np.atleast_2d(self.history.sfo_calls, self.history.metrics[metric])
        curves = {"minimize": Curve.over_runs(calls, values)}
        return draw_curves(curves, ax, xlabel="oracle calls", ylabel=metric.replace("_", " "))
