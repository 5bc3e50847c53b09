"""How much of the user's rate `sqn` takes, as judged from the bends and the gradients so far."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.core import _trees
from sqnjax.core._trees import quotient
from sqnjax.core._types import Scalar
from sqnjax.curvature._kronecker.stacks import Stacks
from sqnjax.transforms._sqn.constants import Constants

# Rules that depend on the age of a run count it from here, so that its first steps are not extreme.
HEAD_START = 10
# One step slows the later ones by at most the root of this, since it may have met a bad batch.
_LEAST_SHARE = 0.1
# A ceiling that is lifted this far binds nowhere, and can still come down again within a run.
_MOST_LIFT = 1e4


class Drift(NamedTuple):
    """Whether the whitened gradients Qg add up or cancel, over about the last half of the run."""

    recent: jax.Array  # The recent mean of ‖Qg‖².
    total: Stacks  # A decaying sum of Qg / √recent.
    random_walk: jax.Array  # The squared length that `total` would have if they were independent.

    def with_gradient(self, given: Constants, whitened: Stacks, age: jax.Array) -> "Drift":
        square = _trees.dot(whitened, whitened)
        # Without this weight, the large gradients of the first steps would outweigh all the rest.
        recent = self.recent + (square - self.recent) / (1 + given.size_window * age)
        weight, memory = quotient(1, jnp.sqrt(recent)), 1 - 1 / (1 + given.drift_window * age)
        total = _trees.add_scaled(_trees.scale(weight, whitened), memory, self.total)
        return Drift(recent, total, memory**2 * self.random_walk + quotient(square, recent))

    @property
    def ratio(self) -> jax.Array:
        """It is 1 for a random walk, more on the way to a minimum, and less around one."""
        return quotient(_trees.dot(self.total, self.total), self.random_walk)


class Rate(NamedTuple):
    peak: jax.Array  # The largest of the user's rates so far.
    brake: jax.Array  # This share of the rate is left by sharp bends.
    warmth: jax.Array  # This share of the rate is left by noise.
    lift: jax.Array  # This multiplies the ceiling.
    drift: Drift

    def usable_peak(self, given: Constants) -> jax.Array:
        return jnp.minimum(self.peak, given.largest_rate)

    def taken(self, given: Constants, alpha: jax.Array) -> jax.Array:
        """Returns the rate of a step. A schedule that is too high keeps its shape."""
        return quotient(alpha, self.peak) * self.usable_peak(given) * self.brake * self.warmth

    def with_gradient(self, given: Constants, whitened: Stacks, age: jax.Array) -> "Rate":
        """Returns the rate after one more whitened gradient.

        If the gradients cancel, the run only rattles around a minimum. Then the warmth falls, and
        settles at about k / t, the rate at which Newton's steps average the noise best. If they add
        up far more than noise would, the minimum is distant, and the ceiling lifts.
        """
        drift = self.drift.with_gradient(given, whitened, age)
        is_telling = (drift.ratio > 0) & (_trees.dot(whitened, whitened) > 0)

        def change(neutral: Scalar, pace: Scalar) -> jax.Array:
            evidence = 2 * (jnp.sqrt(drift.ratio / neutral) - 1)
            return jnp.where(is_telling, jnp.exp(pace * evidence / (age + HEAD_START)), 1)

        return self._replace(
            warmth=jnp.minimum(self.warmth * change(given.least_drift, given.cooling), 1),
            lift=jnp.clip(self.lift * change(given.most_drift, given.lifting), 1, _MOST_LIFT),
            drift=drift,
        )

    def braked(self, given: Constants, share: jax.Array) -> "Rate":
        """Returns the rate after a step of which only `share` could be taken."""
        change = jnp.where(share < 1, jnp.sqrt(jnp.maximum(share, _LEAST_SHARE)), given.release)
        return self._replace(brake=jnp.minimum(self.brake * change, 1))
