"""`Fit`, the result of `minimize` and `minimize_expectation`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core._checks import is_traced
from sqnjax.core._models import map_arrays
from sqnjax.core._records import History, Status
from sqnjax.core._types import PyTree
from sqnjax.display._plotting import Curve, draw_curves
from sqnjax.fitting.engine import _endings


class Fit(NamedTuple):
    """The result of `minimize` or `minimize_expectation`. `num_starts` adds a leading axis.

    Attributes:
        params: The best parameters found.
        loss: Their loss, on all the data or on a fresh sample.
        gradient_norm: The norm of their gradient, likewise. Under bounds or L1 it is projected.
        steps: The steps taken, those rolled back included.
        sfo_calls: The per-sample gradients evaluated, for every purpose.
        status: A [`Status`][sqnjax.Status].
        history: One record each time that a point is judged on those. Its metrics are
            `"loss"`, `"gradient_norm"`, `"learning_rate"`, and `"ending"`, the code of `message`.
            An expectation also has `"excess_loss"` and `"sample_size"`.
    """

    params: PyTree
    loss: jax.Array
    gradient_norm: jax.Array
    steps: jax.Array
    sfo_calls: jax.Array
    status: jax.Array
    history: History

    def best(self) -> "Fit":
        """Returns the start with the lowest loss, or, with no loss, the smallest gradient."""
        if not self.loss.ndim:
            return self
        index = jnp.nanargmin(jnp.where(jnp.isnan(self.loss).all(), self.gradient_norm, self.loss))
        return map_arrays(lambda leaf: leaf[index], self)

    def __repr__(self) -> str:
        if not isinstance(self.status, jax.Array | np.ndarray | np.generic) or is_traced(self):
            return f"Fit(loss={self.loss!r}, status={self.status!r}, ...)"
        if self.loss.ndim > 1:
            return f"Fits of shape {self.loss.shape}, with the least loss {self.loss.min():.8g}."
        best, lines = self.best(), []
        if self.loss.ndim:
            converged = int(np.sum(np.asarray(self.status) == Status.CONVERGED))
            lines = [f"The best of {len(self.loss)} starts, of which {converged} converged."]
        figures = f"loss {best.loss:.8g}, gradient norm {best.gradient_norm:.2g}"
        if "excess_loss" in self.history.metrics:
            figures += f", estimated excess loss {best.excess_loss:.2g}"
        work = f"{int(best.steps):,} steps, {int(best.sfo_calls):,} oracle calls"
        return "\n".join([*lines, best.message, f"  {figures}", f"  {work}"])

    @property
    def aux(self) -> PyTree:
        """The metrics that the loss returns at `params`, if the fit had `has_aux=True`."""
        if "aux" not in self.history.metrics:
            raise AttributeError("This fit has no metrics. Return them, and pass has_aux=True.")
        return self.history.metrics["aux"]

    @property
    def message(self) -> str:
        """A sentence that says why the best start stopped."""
        limit = "max_sfo_calls" if "excess_loss" in self.history.metrics else "max_epochs"
        return _endings.message(self._ending, self.loss.dtype, limit)

    @property
    def excess_loss(self) -> jax.Array:
        """The estimate of f(params) − min f by `minimize_expectation`. It tends to be too high."""
        if "excess_loss" not in self.history.metrics:
            raise AttributeError("Only minimize_expectation estimates the excess loss.")
        return self.history.metrics["excess_loss"][..., -1]

    @property
    def _ending(self) -> int:
        best = self.best()
        endings = best.history.metrics.get("ending", [_endings.BY_STATUS[int(best.status)]])
        return int(np.asarray(endings)[-1])

    def plot(self, ax: Any = None, *, metric: str = "gradient_norm") -> Any:
        """Plots a metric of the history against oracle calls, and returns the Matplotlib axes."""
        if metric not in (recorded := sorted(set(self.history.metrics) - {"aux"})):
            raise ValueError(f"metric is {metric!r}. Pass one of {recorded}.")
        calls, values = np.atleast_2d(self.history.sfo_calls, self.history.metrics[metric])
        # An estimate is missing until a round has been done.
        known = np.isfinite(values).any(axis=0).argmax()
        curves = {"minimize": Curve.over_runs(calls[:, known:], values[:, known:])}
        return draw_curves(curves, ax, xlabel="oracle calls", ylabel=metric.replace("_", " "))
