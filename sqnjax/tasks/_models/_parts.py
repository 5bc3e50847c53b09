"""What the models share: a task made of a loss and an error, and an independent solver."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from sqnjax.core._types import PyTree
from sqnjax.runs._task import Task
from sqnjax.tasks._parts import Loss, record_every

Sampler = Callable[[jax.Array, int], Any]

# A reference must be this close to its minimum, far closer than any run in float32 comes.
_LARGEST_EXCESS = 1e-10


def model(
    start: PyTree,
    loss: Loss,
    source: Any,
    error: Callable[[PyTree], jax.Array],
    steps: int,
    batch_size: int,
) -> Task:
    """Returns the task whose two metrics are both `error(params)`, which is zero at the minimum.

    `start` is the parameters, or a function of a key. `source` is the data, which is then read in
    shuffled epochs, or a function `sample(key, size)`.
    """
    return Task(
        init=lambda key: (in_float32(start(key) if callable(start) else start), None),
        loss=lambda params, state, batch, key: (loss(params, batch), state),
        data=None if callable(source) else in_float32(source),
        sample=source if callable(source) else None,
        evaluate=lambda params, state: dict.fromkeys(("validation", "test"), error(params)),
        batch_size=batch_size,
        steps=steps,
        record_every=record_every(steps),
    )


def in_float32(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda x: x.astype(np.float32) if x.dtype.kind == "f" else x, tree)


def with_replacement(data: PyTree) -> Sampler:
    """Returns a sampler of independent rows, for which the statistical limit is known."""
    data = in_float32(data)
    count = len(jax.tree.leaves(data)[0])

    def sample(key: jax.Array, size: int) -> PyTree:
        rows = jax.random.randint(key, (size,), 0, count, "int32")
        return jax.tree.map(lambda column: jnp.asarray(column)[rows], data)

    return sample


def normal_draws(*shape: int) -> Sampler:
    return lambda key, size: jax.random.normal(key, (size, *shape), "float32")


def excess(loss: Loss, start: PyTree, data: PyTree) -> Callable[[PyTree], jax.Array]:
    """Returns a function for how far the loss on all of `data` is above its minimum."""
    least, data = minimum(loss, start, data), in_float32(data)
    return lambda params: loss(params, data) - least


def minimum(loss: Loss, start: PyTree, data: PyTree) -> float:
    """Returns the least loss, found in float64 by SciPy's Newton method with a trust region."""
    from scipy.optimize import minimize

    with jax.enable_x64():
        first, unravel = ravel_pytree(start)

        def whole(x: jax.Array) -> jax.Array:
            return loss(unravel(x), data)

        found = minimize(
            jax.jit(jax.value_and_grad(whole)),
            first,
            jac=True,
            hess=jax.jit(jax.hessian(whole)),
            method="trust-exact",
            options={"gtol": 1e-10},
        )
        if not abs(found.jac @ np.linalg.solve(found.hess, found.jac)) < _LARGEST_EXCESS:
            raise RuntimeError(f"SciPy did not find this task's minimum: {found.message}")
        return float(found.fun)
