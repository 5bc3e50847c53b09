"""The settings of a fit, and the one set of rules that fills them in."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax import _checks


class Rules(NamedTuple):
    max_sfo_calls: int
    tolerance: float | None
    batch_size: int
    snapshot_every: int
    pair_every: int
    pair_batch_size: int
    memory_size: int
    learning_rate: float
    max_learning_rate: float
    increase_factor: float
    decrease_factor: float

    def next_learning_rate(self, rate: jax.Array, kept: jax.Array) -> jax.Array:
        """After a round that was kept, or rolled back."""
        grown = jnp.minimum(rate * self.increase_factor, jnp.maximum(self.max_learning_rate, rate))
        return jnp.where(kept, grown, rate * self.decrease_factor).astype(rate.dtype)


def choose_rules(
    rows: int,
    *,
    max_epochs: float,
    tolerance: float | None,
    batch_size: int | None,
    snapshot_every: int | None,
    pair_every: int,
    pair_batch_size: int | None,
    memory_size: int,
    **step_rule: Any,
) -> Rules:
    calls = int(_checks.positive("max_epochs", max_epochs) * rows)
    if calls < rows:
        raise ValueError(
            f"max_epochs is {max_epochs:g}, but the first loss takes one. Pass 1 or more."
        )
    if calls + 8 * rows > np.iinfo(jnp.result_type(int)).max:
        raise ValueError(
            f"{max_epochs:g} epochs of {rows:,} rows are too many calls for 32-bit counters. "
            "Lower max_epochs, or set jax.config.update('jax_enable_x64', True)."
        )

    def given(name: str, value: int | None, default: int) -> int:
        return default if value is None else _checks.whole(name, value)

    batch = min(given("batch_size", batch_size, max(32, int(2 * math.sqrt(rows)))), rows)
    steps = min(math.ceil(0.7 * rows / batch), 140)
    if tolerance is not None:
        tolerance = _checks.positive("tolerance", tolerance, or_zero=True)
    rules = Rules(
        max_sfo_calls=calls,
        tolerance=tolerance,
        batch_size=batch,
        snapshot_every=given("snapshot_every", snapshot_every, steps),
        pair_every=_checks.whole("pair_every", pair_every),
        pair_batch_size=min(given("pair_batch_size", pair_batch_size, 2 * batch), rows),
        memory_size=_checks.whole("memory_size", memory_size),
        **{name: _checks.positive(name, value) for name, value in step_rule.items()},
    )
    if not _checks.is_traced(step_rule) and not rules.decrease_factor < 1 <= rules.increase_factor:
        raise ValueError("Pass a decrease_factor below 1, and an increase_factor of 1 or more.")
    return rules
