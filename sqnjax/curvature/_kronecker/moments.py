"""Adam's two averages in the bases of the factors, and the step that they give for one stack."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.core._control import when
from sqnjax.curvature._kronecker.factors import Extent, Factors

_FACTOR_DECAY = 0.9  # for each step
_EARLY_STEPS = 10  # each of which feeds the factors and turns their bases
_ROUND_OFF = 1e-4  # of a matrix's typical entry: rotations leave less than this where there was 0


class Moments(NamedTuple):
    """Of all the matrices of one stack, in the bases of their factors."""

    mean: jax.Array
    squares: jax.Array
    factors: Factors


class Rule(NamedTuple):
    """For one step. The defaults are `kronecker`'s."""

    b1: Any
    newest_share: Any  # of the gradient itself in the step, as in Nesterov's momentum
    momentum_weight: Any  # that the mean has gathered since it was zero
    b2: Any
    eps: Any
    eps_root: Any = 0.0
    whitens_harder: bool = False  # it divides by an entry's size to the power 9/8, and not 1
    step_size: Any = 0.2  # the root mean square of a matrix's step
    largest_gain: float = 4.0  # in reaching that size, so that the steps end when the gradients do
    feed_every: int = 3  # steps
    turn_every: int = 15


class Gradient(NamedTuple):
    """One stack of it."""

    in_bases: jax.Array
    mean_square: jax.Array  # NaN if the matrix is not finite
    extent: Extent


def read(stack: jax.Array, factors: Factors, extent: Extent) -> Gradient:
    limit = float(jnp.finfo(stack.dtype).max) ** (1 / 3)  # so that sums of squares stay finite
    stack = jnp.clip(stack, -limit, limit) + 0 * stack  # which turns infinity into NaN
    return Gradient(factors.into_bases(stack), extent.mean_square(stack), extent)


def step(
    rule: Rule, count: jax.Array, gradient: Gradient, old: Moments, learns: Any = True
) -> tuple[jax.Array, Moments]:
    """The direction and the new moments, after `count` steps. Unless it `learns`, they stay."""
    g = gradient.in_bases
    mean = jnp.where(learns, rule.b1 * old.mean + (1 - rule.b1) * g, old.mean)
    squares = jnp.where(learns, rule.b2 * old.squares + (1 - rule.b2) * g**2, old.squares)
    new = Moments(mean, squares, old.factors)
    direction = _direction(rule, count.astype(g.dtype) + 1, gradient, new)

    is_early = count < _EARLY_STEPS
    early_decay = jnp.minimum(_FACTOR_DECAY, 1 - 1 / (count.astype(g.dtype) + 1))
    decay = jnp.where(is_early, early_decay, _FACTOR_DECAY**rule.feed_every)

    def feed(factors: Factors) -> Factors:
        return factors.fed(g, gradient.mean_square, decay, gradient.extent)

    def turn(moments: Moments) -> Moments:
        factors, turn = moments.factors.turned(gradient.extent)
        return Moments(turn.rotated(moments.mean), turn.reordered(moments.squares), factors)

    def is_due(period: int) -> jax.Array:
        return learns & (is_early | (count % period == 0))

    new = new._replace(factors=when(is_due(rule.feed_every), feed, new.factors))
    return direction, when(is_due(rule.turn_every), turn, new)


def _direction(rule: Rule, steps: jax.Array, gradient: Gradient, new: Moments) -> jax.Array:
    extent, tiny = gradient.extent, float(jnp.finfo(steps.dtype).tiny)
    eps = jnp.maximum(rule.eps, 1e3 * tiny**0.5)  # or its square would be lost
    momentum = (
        new.mean + rule.newest_share * (gradient.in_bases - new.mean)
    ) / rule.momentum_weight
    root = jnp.sqrt(new.squares / (1 - rule.b2**steps) + rule.eps_root) + eps
    if momentum.shape[1:] == (1, 1):
        return momentum / root
    root += _ROUND_OFF * jnp.sqrt(gradient.mean_square)
    inside = extent.zero_outside(root)
    size = jnp.sqrt(extent.mean_square(inside))
    # An entry's own average is noisy and the factors' is rigid. Their geometric mean beats both.
    relative_square = root * (1 / size) * new.factors.smoothed(inside, extent)
    scaling = jax.lax.rsqrt(relative_square)
    if rule.whitens_harder:  # three roots take a tenth of the time of one power
        scaling *= jnp.sqrt(jnp.sqrt(jnp.sqrt(scaling)))
    direction = momentum * (1 / size) * scaling
    length = jnp.sqrt(extent.mean_square(direction))
    gain = rule.step_size / jnp.maximum(length, rule.step_size / rule.largest_gain + tiny)
    return gain * new.factors.out_of_bases(direction)
