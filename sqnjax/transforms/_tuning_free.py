"""`tuning_free`: the direction of `kadamw`, at a rate that needs no tuning."""

from typing import Any

import optax

from sqnjax.core import _checks
from sqnjax.core._types import ScalarOrSchedule
from sqnjax.transforms._kadam import scale_by_kadam, watched_chain
from sqnjax.transforms._secant_rate import scale_by_secant_rate

EPS = 1e-16  # This is so far below any gradient that the loss's scale does not matter.


def tuning_free(
    steps: int,
    *,
    pairs: bool = True,
    weight_decay: ScalarOrSchedule = 0.0,
    mask: Any = None,
    axes: Any = None,
) -> optax.GradientTransformationExtraArgs:
    """An optimizer for networks that has no learning rate to tune.

    It is [`scale_by_kadam`][sqnjax.scale_by_kadam], then decoupled weight decay, then
    [`scale_by_secant_rate`][sqnjax.scale_by_secant_rate], which warms up and decays by itself.
    Pass `value_fn` to `update`, and `grad` to save a gradient for each pair.

    Args:
        steps: The length of the run. After that many steps, the updates are zero.
        pairs: Pass `False` if your trainer cannot give `value_fn`. That suits only training from
            scratch, since nothing then lowers the rate for pretrained weights.
        weight_decay: As in AdamW, it is multiplied by the learning rate.
        mask: Which leaves decay: a tree of booleans, or a function that makes one from `params`.
        axes: Which axes of each leaf form a matrix, as for `scale_by_kadam`.

    Returns:
        An optax transformation.

    Examples:
        >>> inputs = jax.random.normal(jax.random.key(0), (64, 3)) * jnp.array([1, 3, 10])
        >>> loss = lambda w: jnp.mean((inputs @ (w - 1)) ** 2)
        >>> tx, w = sqnjax.tuning_free(300), jnp.zeros((3, 2))
        >>> state, update = tx.init(w), jax.jit(tx.update, static_argnames="value_fn")
        >>> for _ in range(300):
        ...     updates, state = update(jax.grad(loss)(w), state, w, value_fn=loss)
        ...     w = optax.apply_updates(w, updates)
        >>> bool(jnp.abs(w - 1).max() < 0.01)
        True
    """
    rate = scale_by_secant_rate(steps, pairs=pairs)
    decay = _checks.rate("weight_decay", weight_decay), _checks.mask(mask)
    scaling = scale_by_kadam(eps=EPS, axes=axes)
    return watched_chain(scaling, axes, None, (optax.add_decayed_weights, *decay), rate)
