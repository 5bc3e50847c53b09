"""The limits that all runs of a study share: a budget of oracle calls, and a random iterate."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core import _checks
from sqnjax.runs._batches import plan_batches
from sqnjax.runs._plan import Keys, key_of_run
from sqnjax.runs._selection import RandomIterate
from sqnjax.runs._task import Task
from sqnjax.studies._trials import short_digest


class Protocol(NamedTuple):
    max_sfo_calls: int | None = None
    output: RandomIterate | None = None

    @classmethod
    def checked(cls, max_sfo_calls: Any, output: Any, lengths: Any) -> "Protocol":
        if not isinstance(output, RandomIterate | None):
            raise TypeError(f"output must be None or a sqnjax.RandomIterate, got {output!r}.")
        if output and output.num_candidates > 1:
            raise ValueError("A study draws one iterate for each run. For several, use compare.")
        if np.size(lengths) and lengths is not None and (output or max_sfo_calls is not None):
            raise ValueError(
                "lengths cannot go with max_sfo_calls or output, which set each run's length "
                "themselves. Make one study for each budget."
            )
        budget = None if max_sfo_calls is None else _checks.sfo_calls(max_sfo_calls, least=1)
        return cls(budget, output)

    def shortened(self, name: str, task: Task) -> Task:
        """Returns the task with no more steps than a run can take, so no record is wasted."""
        if self == Protocol() or not isinstance(task, Task):
            return task
        given = self.output.probabilities if self.output else None
        if given is not None and len(given) != task.steps:
            raise ValueError(
                f"There are {len(given)} probabilities, but the task {name!r} has {task.steps} "
                "steps. Give one for each step."
            )
        steps = plan_batches(task.batch_size, task.steps, self.max_sfo_calls or math.inf)[1]
        if not steps:
            raise ValueError(f"max_sfo_calls pays for no batch of the task {name!r}. Raise it.")
        return task if steps == task.steps else dataclasses.replace(task, steps=steps)

    @property
    def budget(self) -> np.ndarray | None:
        calls = self.max_sfo_calls
        return None if calls is None else np.asarray(calls, jnp.result_type(int))

    def last_steps(
        self, key_data: np.ndarray, seeds: list[int], affordable: list[int]
    ) -> list[int]:
        """Returns the step at which each run ends, which for a random iterate is R − 1.

        A seed's R is the same quantile of its distribution for every optimizer, so they are paired.
        """
        if self.output is None:
            return affordable
        shares = [float(_quantile_of(key_data, np.int32(seed))) for seed in seeds]
        pairs = zip(shares, np.maximum(affordable, 1).tolist(), strict=True)
        if self.output.probabilities is None:
            return [int(share * steps) for share, steps in pairs]
        cumulative = np.cumsum(self.output.probabilities)
        return [
            int(np.searchsorted(cumulative, u * cumulative[n - 1], "right").clip(max=n - 1))
            for u, n in pairs
        ]

    def described(self) -> dict[str, Any]:
        """Returns what is set, as a folder holds it."""
        found: dict[str, Any] = {"max_sfo_calls": self.max_sfo_calls} if self.max_sfo_calls else {}
        if self.output:
            given = self.output.probabilities
            found["random_iterate"] = "uniform" if given is None else short_digest(given.tolist())
        return found


@jax.jit
def _quantile_of(key_data: jax.Array, seed: jax.Array) -> jax.Array:
    return jax.random.uniform(Keys.of_run(key_of_run(key_data, seed)).iterate)
