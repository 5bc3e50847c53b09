"""What the earlier links of a chain did to the gradient g at x, read from the updates u.

They define the problem. An entry that they zero is frozen. If u = cg + λx, with one λ for each
leaf, then c scales the loss and λ is weight decay. Nothing else that they do has a curvature.
All trees here are real.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.core import _trees
from sqnjax.core._control import when
from sqnjax.core._types import PyTree
from sqnjax.transforms._findings import Findings

_ULPS = 8  # A few links and the sums here leave this many units of round-off.
# The fit may leave this share of u − g. Noise or clipping fits so well only by rare chance.
_UNEXPLAINED = 1e-3
# The gradient lies along x if no more than this share of it is at right angles to x. Then momentum
# looks like weight decay, except that a true λ is the same from one reading to the next.
_NEARLY_PARALLEL = 0.1
_SAME_DECAY = 0.01  # A schedule seldom changes λ by a larger share between two pairs.


class EarlierLinks(NamedTuple):
    frozen: PyTree  # A tree of booleans.
    scale: jax.Array  # This is c, or 1 where the links only shorten the gradient, as clipping does.
    decay: PyTree  # This is λ for each leaf, in the units of the loss.
    # Whether u points against g, with no decay to explain it. Then the loss may be maximized.
    opposes: jax.Array

    @classmethod
    def absent(cls, like: PyTree) -> "EarlierLinks":
        """Returns what `read` finds where no link has acted."""
        dtype = _trees.real_dtype(like)
        frozen = jax.tree.map(lambda x: jnp.zeros_like(x, bool), like)
        decay = jax.tree.map(lambda _: jnp.zeros((), dtype), like)
        return cls(frozen, jnp.ones((), dtype), decay, jnp.zeros((), bool))

    def penalty(self, x: PyTree) -> jax.Array:
        """Returns ½ λ ‖x‖², which is what weight decay adds to the loss."""
        return _trees.dot(x, jax.tree.map(jnp.multiply, self.decay, x)) / 2

    def change_in_gradient(self, s: PyTree, y: PyTree) -> PyTree:
        """Returns the gradient's change y, with weight decay added and frozen entries zeroed."""

        def corrected(s: jax.Array, y: jax.Array, frozen: jax.Array, decay: jax.Array) -> jax.Array:
            return jnp.where(frozen & (s == 0), 0, y + decay * s)

        return jax.tree.map(corrected, s, y, self.frozen, self.decay)


def are_absent(updates: PyTree, gradient: PyTree | None) -> bool:
    """Returns whether the updates are the gradient's own arrays, so that no link has acted."""
    pairs = zip(jax.tree.leaves(updates), jax.tree.leaves(gradient), strict=True)
    return gradient is not None and all(update is raw for update, raw in pairs)


def frozen(updates: PyTree, gradient: PyTree | None, eps: float = 0.0) -> PyTree:
    """Returns the entries that earlier links have zeroed. `eps` is that of the updates.

    A frozen leaf's gradient may vanish too. So a leaf that is all zero also counts, unless the
    updates equal the gradient, which shows that no link has acted.
    """
    if gradient is None:
        return jax.tree.map(lambda u: jnp.broadcast_to(~u.any(), u.shape), updates)
    change = _trees.subtract(updates, gradient)
    round_off = (_ULPS * eps) ** 2 * _trees.dot(gradient, gradient)
    is_chained = _trees.dot(change, change) > round_off
    return jax.tree.map(
        lambda u, g: (u == 0) & ((g != 0) | (is_chained & ~u.any())), updates, gradient
    )


def unfrozen_part(
    direction: PyTree, updates: PyTree, gradient: PyTree | None, evaluate: Callable[[], PyTree]
) -> tuple[PyTree, Any]:
    """Returns the direction without its frozen entries, and the gradients that this cost.

    If the caller gave no gradient, it is evaluated only when a leaf with zero updates would move.
    """
    if are_absent(updates, gradient):
        return direction, 0
    dtype = _trees.real_dtype(direction)
    real, spent = _trees.to_real(updates, dtype), jnp.bool_(False)
    if gradient is not None:
        gradient = _trees.to_real(gradient, dtype)
    elif len(jax.tree.leaves(real)) == 1:
        return direction, 0
    else:
        in_doubt = jax.tree.map(lambda u, d: ~u.any() & d.any(), real, direction)
        spent = jnp.stack(jax.tree.leaves(in_doubt)).any()
        gradient = when(spent, lambda _: _trees.to_real(evaluate(), dtype), real)
    held = frozen(real, gradient, _trees.coarsest_eps(updates))
    return without(held, direction), spent.astype(jnp.int32)


def without(frozen: PyTree, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda held, x: jnp.where(held, 0, x), frozen, tree)


def as_a_multiple(updates: PyTree, gradient: PyTree) -> EarlierLinks:
    """Returns the links that scale the gradient to the updates, if it is a multiple of them.

    This serves where no link has acted, and only a wrong `grad` could make the two differ. It is
    far quicker to compile than `read`.
    """
    ug, uu, gg = map(_trees.dot, (updates, updates, gradient), (gradient, updates, gradient))
    is_multiple = abs(ug) > (1 - _UNEXPLAINED) * jnp.sqrt(uu) * jnp.sqrt(gg)
    return EarlierLinks.absent(updates)._replace(
        scale=jnp.where(is_multiple, _trees.quotient(ug, gg), 1), opposes=ug < 0
    )


def read(
    updates: PyTree, gradient: PyTree | None, params: PyTree, eps: float, old: Findings
) -> tuple[EarlierLinks, Findings]:
    """Returns what the earlier links did: frozen entries, a scale c, and weight decay.

    Without the gradient, only whole frozen leaves can be seen. `eps` is that of the updates.
    """
    if gradient is None:
        return EarlierLinks.absent(updates)._replace(frozen=frozen(updates, None)), old
    zeroed = jax.tree.map(lambda u, g: (u == 0) & (g != 0), updates, gradient)
    u, g, x = (jax.tree.leaves(without(zeroed, each)) for each in (updates, gradient, params))
    c, decays, is_ambiguous = _scale_and_decays(u, g, x, _ULPS * eps)

    # A negative c is ascent, or a rate that came early. After descent, it is momentum's overshoot.
    scale = jnp.where((c > 1) | ((c < 0) & ~old.has_descended), c, 1)
    decays = jnp.where(scale < 0, abs(decays), jnp.maximum(decays, 0)) / abs(scale)
    largest, agreement = decays.max().astype(old.last_decay.dtype), _trees.dot(u, g)
    is_steady = (old.last_decay < 0) | (abs(largest - old.last_decay) <= _SAME_DECAY * largest)
    decays = jnp.where(is_ambiguous & ~is_steady, 0, decays)

    decay = jax.tree.unflatten(jax.tree.structure(params), list(decays))
    links = EarlierLinks(zeroed, scale, decay, (scale < 0) | ((agreement < 0) & ~decays.any()))
    return links, old._replace(
        has_descended=old.has_descended | ((agreement > 0) & (scale > 0)),
        last_decay=jnp.where(_trees.dot(x, x) > 0, largest, old.last_decay),
    )


def _scale_and_decays(
    u: list[jax.Array], g: list[jax.Array], x: list[jax.Array], round_off: float
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Returns the simplest c and λ that explain u, or else 1 and 0, and whether g lies along x."""

    def dots(a: list[jax.Array], b: list[jax.Array]) -> jax.Array:
        return jnp.stack([_trees.dot(*pair) for pair in zip(a, b, strict=True)])

    def along_x(a: list[jax.Array]) -> tuple[jax.Array, list[jax.Array]]:
        """Returns each leaf split into a multiple of the parameters x and a remainder."""
        multiples = jnp.where(xx > 0, dots(a, x) / xx, 0)
        return multiples, [each - m * leaf for each, m, leaf in zip(a, multiples, x, strict=True)]

    def is_small(rest: list[jax.Array]) -> jax.Array:
        return dots(rest, rest).sum() <= (_UNEXPLAINED**2 * dd + noise).sum()

    d = _trees.subtract(u, g)
    xx, dd, gg = dots(x, x), dots(d, d), dots(g, g)
    noise = round_off**2 * (dots(u, u) + gg)
    (d_along, d_rest), (g_along, g_rest) = along_x(d), along_x(g)
    changed, sizes = dd > noise, jnp.stack([jnp.sum(each != 0, dtype=jnp.int32) for each in d])
    # These equations are left over once each leaf has its λ.
    spare = jnp.sum(sizes - 1, where=changed)

    decays = jnp.where(changed, d_along, 0)
    agree = decays.min(where=changed, initial=jnp.inf) >= (1 - _UNEXPLAINED) * decays.max()

    growth = dots(d, g).sum() / gg.sum()  # c − 1
    only_scale = is_small(_trees.add_scaled(d, -growth, g))
    # Where g lies along x, u = −g fits some λ too. But no λ would give exactly that by chance.
    is_negated = only_scale & (abs(growth + 2) <= round_off)
    only_decay = is_small(d_rest) & ((spare > 0) | agree) & ~is_negated
    only_scale &= (sizes.sum() > 1) | is_negated

    mixed = dots(d_rest, g_rest).sum() / dots(g_rest, g_rest).sum()
    both = is_small(_trees.add_scaled(d_rest, -mixed, g_rest)) & (spare > 1)

    c = 1 + jnp.select([only_decay, both, only_scale], [jnp.zeros_like(mixed), mixed, growth])
    decays = jnp.select([only_decay, both], [decays, d_along - mixed * g_along])
    across = dots(g_rest, g_rest).sum(where=changed)
    is_ambiguous = across <= _NEARLY_PARALLEL**2 * gg.sum(where=changed)
    return c, jnp.where(decays**2 * xx > noise, decays, 0), is_ambiguous
