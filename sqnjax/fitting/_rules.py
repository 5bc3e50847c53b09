"""The settings of a fit, and the one set of rules that fills them in."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from sqnjax.core import _checks
from sqnjax.core._arrays import Array, namespace, norm
from sqnjax.fitting._endings import Ending
from sqnjax.fitting._run import Run

MOST_DENSE = 1000
_DEFAULT_EPOCHS, _DEFAULT_BATCHED_EPOCHS = 20_000, 2000
_DEFAULT_RECORDS, _MOST_RECORDS = 1000, 10_000


class Rules(NamedTuple):
    """When a fit must stop."""

    max_sfo_calls: Array
    tolerance: Array | None

    def affordable(self, run: Run, cost: Array) -> Array:
        """How many times the rest of the budget pays this cost."""
        return (self.max_sfo_calls - run.sfo_calls) // cost

    def apply_tolerance(self, run: Run) -> Run:
        if self.tolerance is None:
            return run
        return run.end_if(norm(run.point.gradient) <= self.tolerance, Ending.TOLERANCE)

    def apply_limits(self, run: Run, rows: int) -> Run:
        return self.apply_tolerance(run).end_if(self.affordable(run, rows) < 1, Ending.BUDGET)


class Rounds(NamedTuple):
    """The settings of the variance-reduced method. A size of `None` is yet to be chosen."""

    batch_size: Any = None
    snapshot_every: Any = None
    pair_every: int = 5
    pair_batch_size: Any = None
    memory_size: int = 50
    learning_rate: float = 0.03
    max_learning_rate: float = 1.0
    increase_factor: float = 1.3
    decrease_factor: float = 0.4

    def checked(self) -> "Rounds":
        def check(name: str, value: Any) -> Any:
            default = self._field_defaults[name]
            if isinstance(default, float):
                return _checks.positive(name, value)
            return None if value is None is default else _checks.whole(name, value)

        rounds = Rounds(*map(check, self._fields, self))
        factors = rounds.decrease_factor, rounds.increase_factor
        if not _checks.is_traced(factors) and not factors[0] < 1 <= factors[1]:
            raise ValueError("Pass a decrease_factor below 1, and an increase_factor of 1 or more.")
        return rounds

    @property
    def is_default(self) -> bool:
        return not _checks.is_traced(self) and self == Rounds()

    def for_rows(self, rows: int) -> "Rounds":
        batch = min(self.batch_size or max(32, int(2 * math.sqrt(rows))), rows)
        return self._replace(
            batch_size=batch,
            snapshot_every=self.snapshot_every or min(math.ceil(0.7 * rows / batch), 140),
            pair_batch_size=min(self.pair_batch_size or 2 * batch, rows),
        )

    def without_batches(self, rows: int) -> "Rounds":
        return self._replace(batch_size=rows, snapshot_every=1, pair_batch_size=rows)

    def next_learning_rate(self, rate: Array, kept: Array) -> Array:
        """After a round that was kept, or rolled back."""
        xp = namespace(rate)
        grown = xp.minimum(rate * self.increase_factor, xp.maximum(self.max_learning_rate, rate))
        return xp.where(kept, grown, rate * self.decrease_factor).astype(rate.dtype)


def suits_dense(parameters: int, rows: int, max_epochs: float | None) -> bool:
    """Whether the parameters are few, and the budget pays for the Hessians that they need."""
    if parameters > MOST_DENSE:
        return False
    # With many rows, every Hessian but the last comes from a sample.
    hessians = 1.5 if rows >= 4096 * parameters else 2
    return _epochs(rows, max_epochs, batched=False) >= hessians * (parameters + 1) + 20


def count_sfo_calls(rows: int, max_epochs: float | None, *, batched: bool) -> int:
    return int(_epochs(rows, max_epochs, batched) * rows)


def count_records(max_epochs: float | None) -> int:
    return _DEFAULT_RECORDS if max_epochs is None else min(int(max_epochs), _MOST_RECORDS)


def _epochs(rows: int, max_epochs: float | None, batched: bool) -> float:
    countable = np.iinfo(jnp.result_type(int)).max // rows - 8
    if max_epochs is None:
        max_epochs = max(min(_DEFAULT_BATCHED_EPOCHS if batched else _DEFAULT_EPOCHS, countable), 1)
    if _checks.positive("max_epochs", max_epochs) < 1:
        raise ValueError(
            f"max_epochs is {max_epochs:g}, but the first loss takes one. Pass 1 or more."
        )
    if max_epochs > countable:
        raise ValueError(
            f"{max_epochs:g} epochs of {rows:,} rows are too many calls for 32-bit counters. "
            "Lower max_epochs, or set jax.config.update('jax_enable_x64', True)."
        )
    return max_epochs
