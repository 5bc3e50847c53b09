"""The user's loss as a function of one real vector, and its derivatives on one batch."""

import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sqnjax.core._arrays import Array
from sqnjax.core._models import Fixed
from sqnjax.core._types import PyTree
from sqnjax.data import _frames
from sqnjax.fitting._constraints import Constraints
from sqnjax.fitting._layout import Layout
from sqnjax.fitting._point import Point


class FlatLoss(NamedTuple):
    """The loss on one batch."""

    function: Any  # `None` if there is only a gradient, and the loss then counts as zero
    layout: Layout
    fixed: Fixed  # the parts of a model that are not fitted
    constraints: Constraints | None = None
    has_aux: bool = False
    given_gradient: Any = None
    directions_at_once: int = 1
    by_differences: bool = False  # for a loss that JAX cannot differentiate twice

    def output(self, x: jax.Array, batch: PyTree) -> Any:
        params = self.fixed.join(self.layout.unflatten(x))
        return (
            self.function(params) if batch is None else _frames.call(self.function, params, batch)
        )

    def value(self, x: jax.Array, batch: PyTree) -> jax.Array:
        if self.function is None:
            return jnp.zeros((), x.dtype)
        output = self.output(x, batch)
        if self.has_aux and not (isinstance(output, tuple | list) and len(output) == 2):
            raise TypeError(f"With has_aux, loss must return (value, metrics), but gave {output}.")
        if not self.has_aux and isinstance(output, tuple | list):
            raise TypeError(
                "loss returned several things. For (value, metrics), pass has_aux=True."
            )
        return output[0] if self.has_aux else output

    def aux(self, x: jax.Array, batch: PyTree) -> PyTree:
        return self.output(x, batch)[1]

    def feasible(self, x: Array) -> Array:
        """Every point passes through here, so the loss never sees one outside the bounds."""
        return x if self.constraints is None else self.constraints.box.project(x).astype(x.dtype)

    def penalty(self, x: Array) -> Array:
        return 0 if self.constraints is None else (self.constraints.l1 * abs(x)).sum()

    def point(self, x: Array, value: Array, gradient: Array) -> Point:
        if self.constraints is None:
            return Point(x, value, gradient)
        return self.constraints.point(x, value, gradient)

    def value_and_gradient(self, x: jax.Array, batch: PyTree) -> tuple[jax.Array, jax.Array]:
        if self.given_gradient is None:
            value, gradient = jax.value_and_grad(self.value)(x, batch)
            return value.astype(x.dtype), gradient
        gradient = self.given_gradient(self.fixed.join(self.layout.unflatten(x)), batch)
        if Layout.of(gradient).shapes != self.layout.shapes:
            raise TypeError(f"gradient must return a pytree shaped like params, not {gradient}.")
        return self.value(x, batch).astype(x.dtype), self.layout.flatten(gradient, jnp)

    def products(self, x: jax.Array, directions: jax.Array, batch: PyTree) -> jax.Array:
        """The Hessian times each row of `directions`."""
        at_once = min(self.directions_at_once, len(directions))

        def gradient(x: jax.Array) -> jax.Array:
            return self.value_and_gradient(x, batch)[1]

        def difference(direction: jax.Array) -> jax.Array:
            step: Any = float(jnp.finfo(self.layout.coarsest).eps) ** (1 / 3)
            centre = x
            if self.constraints is not None:  # both ends must fit between the bounds
                lower, upper = self.constraints.box
                direction = jnp.where(lower < upper, direction, 0)
                room = jnp.where(direction == 0, jnp.inf, (upper - lower) / abs(2 * direction))
                step = jnp.minimum(step, room.min())
                centre = jnp.clip(x, lower + step * abs(direction), upper - step * abs(direction))
            ends = jnp.stack([centre + step * direction, centre - step * direction])
            ends = lax.map(gradient, self.feasible(ends))
            return (ends[0] - ends[1]) / (2 * step)

        if self.by_differences:
            return lax.map(difference, directions)
        if at_once == len(directions):
            return jax.vmap(lambda direction: jax.jvp(gradient, (x,), (direction,))[1])(directions)
        return lax.map(jax.linearize(gradient, x)[1], directions, batch_size=at_once)

    def description(self) -> dict[str, Any]:
        """What a saved fit must agree with."""
        leaves = zip(self.layout.dtypes, self.layout.shapes, strict=True)
        limits = b"".join(np.asarray(each).tobytes() for each in jax.tree.leaves(self.constraints))
        return {
            "params": [f"{dtype}{list(shape)}" for dtype, shape in leaves],
            "checksum of bounds and l1": zlib.crc32(limits),
        }

    def product_cost(self, directions: int) -> int:
        """In gradients."""
        return 2 * directions if self.by_differences else directions + 1


class Precision:
    """For an objective whose `dtype` is the coarsest among its parameters and its loss."""

    loss: FlatLoss
    dtype: np.dtype

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    @property
    def product_accuracy(self) -> float:
        return self.eps ** (2 / 3) if self.loss.by_differences else self.eps
