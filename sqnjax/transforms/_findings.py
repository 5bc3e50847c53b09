"""What an optimizer has found out about its caller, which one step alone could not show."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class Findings(NamedTuple):
    """The part of a state that describes the arguments of `update`.

    Attributes:
        has_wrong_grad: Whether `grad` or `value` was ever found not to be `value_fn`'s own.
        has_descended: Whether the updates ever pointed the way of the gradient.
        last_decay: The largest weight decay that earlier links last seemed to add, or −1 before
            they have been read.
    """

    has_wrong_grad: jax.Array
    has_descended: jax.Array
    last_decay: jax.Array

    @classmethod
    def first(cls, dtype: Any) -> "Findings":
        return cls(jnp.zeros((), bool), jnp.zeros((), bool), jnp.full((), -1, dtype))
