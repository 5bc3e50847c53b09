"""Which iterate a run returns: the random x_R, or the best of several."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core import _checks, _trees
from sqnjax.core._types import PyTree
from sqnjax.runs._problem import Problem, sampled_gradient


@dataclasses.dataclass(frozen=True, eq=False)
class RandomIterate:
    """Makes `run` return x_R, the iterate after R − 1 updates, as in Algorithm 3.1.

    This turns SGD into RSG, SDBFGS into RSDBFGS and SCBB into RSCBB. R is drawn before the run,
    from the steps that the budget pays for, and the run stops there.

    With several candidates it is the two-phase method of Ghadimi and Lan (2013): their gradients
    are estimated on fresh samples, and the smallest wins. `max_sfo_calls` covers all of that.

    Attributes:
        probabilities: P_R(1), …, P_R(N), or `None` for uniform. N serves as `max_steps`.
        num_candidates: How many iterates to draw.
        num_samples: The samples behind each candidate's gradient estimate.
        separate_runs: Draw each candidate from a run of its own, with the same start, `max_steps`
            each and an equal share of the budget. By default they lie along one run.

    Examples:
        >>> rsg = dict(optimizer=optax.sgd(0.1), output=sqnjax.RandomIterate())
        >>> best_of_five = sqnjax.RandomIterate(num_candidates=5, num_samples=100)
    """

    probabilities: Any = None
    _: dataclasses.KW_ONLY
    num_candidates: int = 1
    num_samples: int = 0
    separate_runs: bool = False

    def __post_init__(self) -> None:
        _checks.flag("separate_runs", self.separate_runs)
        candidates = _checks.whole("num_candidates", self.num_candidates)
        samples = _checks.whole("num_samples", self.num_samples, least=min(candidates - 1, 1))
        object.__setattr__(self, "num_candidates", candidates)
        object.__setattr__(self, "num_samples", samples if candidates > 1 else 0)
        if self.probabilities is not None and not _checks.is_traced(self.probabilities):
            object.__setattr__(self, "probabilities", _as_distribution(self.probabilities))


def _as_distribution(probabilities: Any) -> np.ndarray:
    fix = "Pass one probability per step, none negative, that sum to 1."
    _checks.readable("probabilities", probabilities)
    try:
        values = np.asarray(probabilities, np.float64)
    except (TypeError, ValueError):
        raise TypeError(f"probabilities is {probabilities!r}. {fix}") from None
    if values.ndim != 1:
        raise ValueError(f"probabilities has shape {values.shape}. {fix}")
    if not (valid := values >= 0).all():
        raise ValueError(f"probabilities[{valid.argmin()}] is {values[valid.argmin()]:g}. {fix}")
    if abs(values.sum() - 1) > 1e-4:
        raise ValueError(f"probabilities sum to {values.sum():g}. {fix}")
    return values


def draw_steps(
    key: jax.Array, count: int, probabilities: jax.Array | None, affordable: jax.Array
) -> jax.Array:
    """`count` draws of R − 1, given R ≤ `affordable`."""
    last = jnp.maximum(affordable, 1) - 1
    if probabilities is None:
        return jax.random.randint(key, (count,), 0, last + 1, jnp.int32)
    cumulative = jnp.cumsum(probabilities)
    draws = cumulative[last] * jax.random.uniform(key, (count,), cumulative.dtype)
    return jnp.minimum(jnp.searchsorted(cumulative, draws, side="right"), last).astype(jnp.int32)


def best_candidate(
    problem: Problem, candidates: PyTree, key: jax.Array, num_samples: int
) -> tuple[PyTree, jax.Array]:
    """The candidate with the smallest estimate of ‖∇f‖², and that estimate."""

    def score(params: PyTree) -> jax.Array:
        estimate = _trees.squared_norm(sampled_gradient(problem, params, key, num_samples))
        return jnp.where(jnp.isnan(estimate), jnp.inf, estimate)

    scores = jax.lax.map(score, candidates)
    return jax.tree.map(lambda stack: stack[scores.argmin()], candidates), scores.min()
