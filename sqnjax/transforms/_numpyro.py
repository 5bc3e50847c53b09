"""An optimizer of NumPyro's kind that gives optax the loss itself, and not only its gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from numpyro.optim import _NumPyroOptim  # `SVI` takes only its subclasses.

from sqnjax.core import _trees
from sqnjax.core._types import PyTree
from sqnjax.transforms._oracle import vouch_for

# As in NumPyro's own wrapper of optax, it is (steps, (parameters, the optimizer's state)).
State = tuple[Any, Any]
Loss = Callable[[PyTree], Any]  # It returns the loss and the model's mutable state.


class WithValueFn(_NumPyroOptim):
    def __init__(self, optimizer: optax.GradientTransformation) -> None:
        self.optimizer = optimizer

    def init(self, params: PyTree) -> State:
        return jnp.array(0), (params, self.optimizer.init(params))

    def get_params(self, state: State) -> PyTree:
        return state[1][0]

    def update(self, g: PyTree, state: State, value: Any = None, **extras: Any) -> State:
        steps, (params, inner) = state
        tx = optax.with_extra_args_support(self.optimizer)
        updates, inner = tx.update(g, inner, params, value=value, **extras)
        return steps + 1, (optax.apply_updates(params, updates), inner)

    def eval_and_update(
        self, fn: Loss, state: State, forward_mode_differentiation: bool = False
    ) -> tuple[Any, State]:
        return self._stepped(fn, state, forward_mode_differentiation)[:2]

    def eval_and_stable_update(
        self, fn: Loss, state: State, forward_mode_differentiation: bool = False
    ) -> tuple[Any, State]:
        """Keeps the old state, and reports NaN, if the loss or its gradient is not finite."""
        (value, mutable), new, grad = self._stepped(fn, state, forward_mode_differentiation)
        is_finite = _trees.is_finite((value, grad))
        return (jnp.where(is_finite, value, jnp.nan), mutable), _trees.where(is_finite, new, state)

    def _stepped(self, fn: Loss, state: State, forward_mode: bool) -> tuple[Any, State, PyTree]:
        """Returns what `fn` gives, the next state, and the gradient."""

        def value_fn(params: PyTree) -> jax.Array:
            return fn(params)[0]

        params, extras = self.get_params(state), dict[str, Any](value_fn=value_fn)
        if forward_mode:
            extras["gradient_fn"] = jax.jacfwd(value_fn)
            output, grad = fn(params), extras["gradient_fn"](params)
        else:
            output, grad = jax.value_and_grad(fn, has_aux=True)(params)
        vouch_for(extras := extras | {"grad": grad})
        return output, self.update(grad, state, output[0], **extras), grad
