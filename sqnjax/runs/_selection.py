"""Chooses which iterate a run returns: the random x_R, or the best of several."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core import _checks
from sqnjax.core._types import PyTree
from sqnjax.runs._lanes import Seeds
from sqnjax.runs._plan import Keys, States, key_of_run
from sqnjax.runs._trainer import Trainer
from sqnjax.runtime import _programs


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


def count_attempts(output: RandomIterate | None) -> int:
    """Returns how many separate runs stand behind one result."""
    return output.num_candidates if output and output.separate_runs else 1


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


def draw_seeds(
    output: RandomIterate | None, num_runs: int, trainer: Trainer, key_data: Any
) -> Seeds:
    """Returns the seeds of every attempt of every run, with the values of R − 1 that each draws."""
    attempts = count_attempts(output)
    runs, tries = np.divmod(np.arange(num_runs * attempts, dtype=np.int32), attempts)
    if output is None:
        return Seeds(runs, tries, np.full((num_runs, 1), trainer.task.counts.steps, np.int32))
    # Without a budget, one program serves every problem and optimizer.
    limit = trainer.task.counts.steps if trainer.budget is None else trainer
    draws = trainer.task.counts.candidates, output.probabilities
    return Seeds(runs, tries, _programs.call(_draw_steps, limit, key_data, runs, tries, *draws))


def _draw_steps(
    limit: Trainer | int, key_data: Any, runs: Any, tries: Any, count: int, probabilities: Any
) -> jax.Array:
    affordable = affordable_steps(limit, key_data) if isinstance(limit, Trainer) else limit
    last = jnp.maximum(jnp.int32(affordable), 1) - 1

    def draw(run: jax.Array, attempt: jax.Array) -> jax.Array:
        key = Keys.of_run(key_of_run(key_data, run), attempt).iterate
        if probabilities is None:
            return jax.random.randint(key, (count,), 0, last + 1, jnp.int32)
        cumulative = jnp.cumsum(probabilities)
        draws = cumulative[last] * jax.random.uniform(key, (count,), cumulative.dtype)
        return jnp.minimum(jnp.searchsorted(cumulative, draws, side="right"), last)

    return jax.vmap(draw)(runs, tries).astype(jnp.int32)


def affordable_steps(trainer: Trainer, key_data: Any) -> jax.Array:
    """Returns how many steps the budget pays for.

    This reads as a whole run, but only the counters are used, so the compiler drops the rest.
    """
    Carry = tuple[jax.Array, jax.Array, jax.Array, PyTree, States]
    keys = Keys.of_run(key_of_run(key_data, 0))

    def pay(carry: Carry, _: None) -> tuple[Carry, None]:
        count, paid, left, params, states = carry
        step = trainer.step(trainer.task.randomness(keys, count), count, params, states)
        left = jnp.maximum(left - step.sfo_calls, -1)
        return (count + 1, paid + jnp.int32(left >= 0), left, step.params, step.states), None

    params, model_state = trainer.task.start(keys.start)
    states = States(model_state, trainer.optimizer.start(params))
    first = jnp.int32(0), jnp.int32(0), trainer.budget, params, states
    return jax.lax.scan(pay, first, length=trainer.task.counts.steps)[0][1]
