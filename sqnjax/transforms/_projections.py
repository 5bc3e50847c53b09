"""Finds the leaves that a projection holds back, by comparing each step with the actual move.

With x ← Π(x − αPg), a run ends at the constrained minimum only if P suits the constraint: any
diagonal P under bounds, and a multiple of the identity under any other convex set (Bertsekas,
1982). An optimizer is not told of Π, so it watches a sample of each leaf's entries.

- *Bounds* leave an entry exactly where it was, although it was pushed, and others moved.
- *Any projection* takes away a part of the step that is steady, and at right angles to the move.
  Other things that may follow an optimizer do not. A rate's part lies along the move, noise and
  weight decay lengthen the move, and the part that momentum takes away averages to zero.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core import _trees
from sqnjax.core._control import max_over_lanes, when
from sqnjax.core._trees import quotient
from sqnjax.core._types import PyTree
from sqnjax.curvature._kronecker.stacks import Stacking, Stacks

_SAMPLE = 256  # A cosine over this many entries is right to about 0.06.
_ULPS = 2  # Rounding the step and the sum may take this many units from a move.
_DECAY = 0.95  # The running means span some twenty steps, which is longer than a usual momentum.
_LEAST_LOST = 0.03  # A projection that takes a smaller share of a step's length changes little.
_STEADY = 0.7  # The lost part is steady if its mean has this share of its usual length.
_RIGHT_ANGLE = 0.25  # A cosine below this counts as zero.
# Noise takes a leaf off its constraint now and then, so a finding lasts for this many steps.
_LASTING = 200


class Metric:
    """The kinds of P that are right for a leaf, from the freest to the most restricted."""

    ANY, DIAGONAL, SCALAR = range(3)


class Watch(NamedTuple):
    """What was seen of the leaves in some stacks. Each array's first axis is over those leaves.

    Flags are integers, since wrappers such as optax's `sam` blend two states by arithmetic.

    Attributes:
        offset: The first of a leaf's sampled entries, which are evenly spaced.
        is_new: Whether the offset has just changed, so that the next move cannot be read.
        before: The entries at the last step.
        step: The last step's entries.
        stuck: Those that the step before the last pushed and did not move.
        mean_lost: The running mean of step − move, as a share of the step's length.
        products: The running means of lost², move² and lost · move, in the same unit.
        constrained_for: For this many more steps, the leaf's P must be diagonal.
        bent_for: For this many more steps, it must be a multiple of the identity.
    """

    offset: jax.Array
    is_new: jax.Array
    before: jax.Array
    step: jax.Array
    stuck: jax.Array
    mean_lost: jax.Array
    products: jax.Array
    constrained_for: jax.Array
    bent_for: jax.Array

    @classmethod
    def first(cls, stacking: Stacking, dtype: Any) -> "Watch":
        entries = _extents(stacking).prod(1, np.int64)
        # Orbax cannot save an empty array, so there is one entry even with nothing to watch.
        count, width = max(len(entries), 1), min(int(entries.max(initial=1)), _SAMPLE)
        return cls(
            offset=jnp.zeros(count, jnp.int32),
            is_new=jnp.ones(count, jnp.int32),
            before=jnp.zeros((count, width), dtype),
            step=jnp.zeros((count, width), dtype),
            stuck=jnp.zeros((count, width), jnp.int32),
            mean_lost=jnp.zeros((count, width), dtype),
            products=jnp.zeros((count, 3), dtype),
            constrained_for=jnp.zeros(count, jnp.int32),
            bent_for=jnp.zeros(count, jnp.int32),
        )

    @property
    def metrics(self) -> jax.Array:
        """The `Metric` that each leaf needs."""
        return (self.constrained_for > 0).astype(jnp.int8) + (self.bent_for > 0).astype(jnp.int8)

    def arrived(self, stacking: Stacking, params: PyTree) -> "Watch":
        """Returns the watch after it has seen where the last step led."""
        step, leaves = jnp.where(self.is_new[:, None] > 0, 0, self.step), jax.tree.leaves(params)
        now = self._sample(stacking, stacking.stack(leaves, step.dtype))
        eps = np.array([[_trees.coarsest_eps(leaves[index])] for index in stacking.members])
        is_tried = (step != 0).any(1, keepdims=True)
        move = jnp.where(is_tried, now - self.before, 0)
        round_off = (_ULPS * eps).astype(step.dtype) * (abs(self.before) + abs(move))
        lost = jnp.where(abs(step - move) > round_off, step - move, 0)
        is_suspect = (lost != 0).any(1) | (self.products[:, 0] > 0) | (self.constrained_for > 0)

        def judged(watch: Watch) -> Watch:
            return watch._judged(step, move, lost, round_off)

        # Few runs have a suspect, so a CPU skips the work. An accelerator would wait for a branch.
        skipping = functools.partial(when, max_over_lanes(is_suspect.any()), judged)
        watch = jax.lax.platform_dependent(self, cpu=skipping, default=judged)
        # A sample that shows nothing gives way to the next, so that every entry has its turn.
        is_done = (self.is_new == 0) & ~is_suspect
        offset = (self.offset + is_done.astype(jnp.int32)) % _spacings(stacking)
        is_new = (offset != self.offset).astype(jnp.int32)
        return watch._replace(offset=offset, is_new=is_new, before=now)

    def _judged(
        self, step: jax.Array, move: jax.Array, lost: jax.Array, round_off: jax.Array
    ) -> "Watch":
        moved = move != 0
        # A later link may have scaled the step, so that rounding loses more of it.
        rate = quotient(jnp.sum(step * move), jnp.sum(step**2, where=moved))
        stuck = ~moved & (lost != 0) & (abs(rate * step) > round_off)
        # One such step may be chance, where momentum or weight decay follows.
        is_bounded = (stuck & (self.stuck > 0)).any(1)

        length = jnp.sqrt(jnp.sum(step**2, 1, keepdims=True))
        lost_share, move_share = quotient(lost, length), quotient(move, length)
        terms = jnp.stack([lost_share**2, move_share**2, lost_share * move_share], 1).sum(2)
        products = _DECAY * self.products + (1 - _DECAY) * terms
        mean_lost = _DECAY * self.mean_lost + (1 - _DECAY) * lost_share
        is_projected = _is_projected(mean_lost, products)
        # Under bounds, nearly every entry that moves at all takes its whole step.
        is_bent = is_projected & (jnp.where(moved, jnp.where(lost != 0, 1, -1), 0).sum(1) > 0)

        def lasting(found: jax.Array, old: jax.Array) -> jax.Array:
            return jnp.where(found, _LASTING, jnp.maximum(old - moved.any().astype(old.dtype), 0))

        # Once next to nothing has been lost for a while, the means start afresh.
        is_kept = products[:, :1] > (1 - _DECAY) * _LEAST_LOST**2
        return self._replace(
            stuck=stuck.astype(jnp.int32),
            mean_lost=jnp.where(is_kept, mean_lost, 0),
            products=jnp.where(is_kept, products, 0),
            constrained_for=lasting(is_bounded | is_projected, self.constrained_for),
            bent_for=lasting(is_bent, self.bent_for),
        )

    def sent(self, stacking: Stacking, step: Stacks) -> "Watch":
        """Returns the watch after it has noted the step that is about to be taken."""
        return self._replace(step=self._sample(stacking, step))

    def _sample(self, stacking: Stacking, stacks: Stacks) -> jax.Array:
        """Returns a row of entries for each leaf, with zeros past the leaf's end."""
        matrices, rows, columns = _extents(stacking).T[:, :, None]
        spaced = _spacings(stacking)[:, None] * np.arange(self.step.shape[1], dtype=np.int32)
        # If every leaf is read whole, the places are constants, which the compiler works out.
        offset = self.offset[:, None] if (_spacings(stacking) > 1).any() else 0
        place, column = _divided(jnp.asarray(offset + spaced), columns)
        matrix, row = _divided(place, rows)
        found, first = [], 0
        for name, (members, _, _) in stacking.groups.items():
            own = slice(first, first := first + len(members))
            earlier = np.cumsum(matrices[own], 0, np.int32) - matrices[own]
            at = stacks[name].at[earlier + matrix[own], row[own], column[own]]
            found.append(at.get(mode="clip", wrap_negative_indices=False))
        return jnp.where(matrix < matrices, jnp.concatenate(found), 0)


def _is_projected(mean_lost: jax.Array, products: jax.Array) -> jax.Array:
    """Returns for each leaf whether its steps lose a steady part, at right angles to the moves."""
    lost, move, both = products.T
    is_steady = (lost > _LEAST_LOST**2) & (jnp.sum(mean_lost**2, 1) > _STEADY**2 * lost)
    # Something small that is added to a step is at right angles to it too, but has both = −lost.
    return is_steady & (abs(both) < _RIGHT_ANGLE * jnp.sqrt(lost * jnp.minimum(lost, move)))


def _extents(stacking: Stacking) -> np.ndarray:
    """Returns the matrices, rows and columns of each watched leaf."""
    return np.array([stacking.sizes[index] for index in stacking.members], np.int32).reshape(-1, 3)


def _spacings(stacking: Stacking) -> np.ndarray:
    """Returns the distance between a leaf's sampled entries. Each place must fit in 31 bits."""
    entries = np.minimum(_extents(stacking).prod(1, np.int64), 2**31 - 1)
    return -(-entries // _SAMPLE).astype(np.int32)


def _divided(above: jax.Array, below: np.ndarray) -> tuple[jax.Array, jax.Array]:
    # These compile faster than `divmod`, which allows for negative numbers.
    return jax.lax.div(above, below), jax.lax.rem(above, below)
