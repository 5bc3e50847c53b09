"""What `minimize` returns."""

import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from sqnjax._plotting import Curve, draw_curves
from sqnjax._types import PyTree
from sqnjax.fitting import _endings
from sqnjax.runs._results import History, Status


class Fit(NamedTuple):
    """The outcome of `minimize`. With `num_starts`, the leading axis of every array is the start.

    Attributes:
        params: The best parameters found.
        loss: Their loss on all the data.
        gradient_norm: The norm of their gradient on all the data.
        steps: The steps taken, those rolled back included.
        sfo_calls: The per-sample gradients evaluated, for every purpose.
        status: A [`Status`][sqnjax.Status].
        history: One record each time that a point is judged on all the data. Its metrics are
            `"loss"`, `"gradient_norm"`, `"learning_rate"`, and `"ending"`, the code of `message`.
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
        return _endings.message(self._ending, self.loss.dtype)

    @property
    def _ending(self) -> int:
        best = self.best()
        endings = best.history.metrics.get("ending", [_endings.BY_STATUS[int(best.status)]])
        return int(np.asarray(endings)[-1])

    def plot(self, ax: Any = None, *, metric: str = "gradient_norm") -> Any:
        """Plots a metric of the history against oracle calls, and returns the Matplotlib axes."""
        if metric not in self.history.metrics:
            raise ValueError(f"metric is {metric!r}. Pass one of {sorted(self.history.metrics)}.")
        calls, values = np.atleast_2d(self.history.sfo_calls, self.history.metrics[metric])
        curves = {"minimize": Curve.over_runs(calls, values)}
        return draw_curves(curves, ax, xlabel="oracle calls", ylabel=metric.replace("_", " "))


def announce(fit: Fit) -> None:
    """Raises if the fit could not start, and warns of an ending that the user may not expect."""
    if (np.asarray(fit.status) == Status.DIVERGED).any():
        culprit = "gradient" if np.isfinite(fit.loss).all() else "loss"
        raise ValueError(
            f"The {culprit} is NaN or overflows at the start. Look for a log, root or norm of "
            "zero, or an exp of a large value, and start where loss and gradient are finite."
        )
    if fit._ending in _endings.WARNED:
        warnings.warn(fit.message, RuntimeWarning, stacklevel=3)
