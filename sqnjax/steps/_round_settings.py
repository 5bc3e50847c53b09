"""The settings of variance-reduced rounds, and the rules that fill them in."""

import math
from typing import Any, NamedTuple

from sqnjax.core import _checks
from sqnjax.core._arrays import Array, namespace

_LEAST_BATCH = 32  # A batch of fewer rows takes no less time.
# A round's batches cover this share of the rows, so its steps cost about twice its snapshot.
_SHARE_OF_ROWS = 0.7
# After this many steps in a round, the snapshot is too far away to reduce the variance.
_MOST_STEPS = 140


class Rounds(NamedTuple):
    """The settings of variance-reduced rounds. A size of `None` is yet to be chosen."""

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
        batch = min(self.batch_size or max(_LEAST_BATCH, int(2 * math.sqrt(rows))), rows)
        return self._replace(
            batch_size=batch,
            snapshot_every=self.snapshot_every
            or min(math.ceil(_SHARE_OF_ROWS * rows / batch), _MOST_STEPS),
            pair_batch_size=min(self.pair_batch_size or 2 * batch, rows),
        )

    def without_batches(self, rows: int) -> "Rounds":
        return self._replace(batch_size=rows, snapshot_every=1, pair_batch_size=rows)

    def next_learning_rate(self, rate: Array, kept: Array) -> Array:
        """Returns the rate after a round that was kept or rolled back."""
        xp = namespace(rate)
        grown = xp.minimum(rate * self.increase_factor, xp.maximum(self.max_learning_rate, rate))
        return xp.where(kept, grown, rate * self.decrease_factor).astype(rate.dtype)
