"""The loss as a function of the parameters x and of the values θ that it reads."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from sqnjax.core._point import Point
from sqnjax.curvature._hessian import natural_lengths
from sqnjax.runtime import _unstable

Values = list[Any]
Product = Callable[[jax.Array, Values, jax.Array], jax.Array]  # It maps (x, θ, v) to Hv.


@dataclasses.dataclass(frozen=True, eq=False)
class LossAtInputs:
    """The traced loss f(x, θ).

    It holds no tracer, since JAX may differentiate it after a trace ends.
    """

    code: _unstable.Trace
    eps: float

    @classmethod
    def of(
        cls, loss: Callable[[jax.Array], jax.Array], x: Any, eps: float
    ) -> tuple["LossAtInputs", Values]:
        code, values = _unstable.split_constants(_unstable.trace(loss, x)[0])
        return cls(code, eps), values

    def __call__(self, x: jax.Array, values: Values) -> jax.Array:
        return _unstable.evaluate(self.code, values, [x])[0]

    def gradient(self, x: jax.Array, values: Values) -> jax.Array:
        try:
            return jax.grad(self)(x, values)
        except ValueError:  # A `while_loop` has only forward mode.
            return jax.jacfwd(self)(x, values)

    def rise(self, x: jax.Array, values: Values, dx: jax.Array, changes: Values) -> jax.Array:
        """Returns the derivative of the loss along the change (dx, changes) in x and θ."""
        if self._has_forward_mode(self, x, values):
            return jax.jvp(self, (x, values), (dx, changes))[1]
        return self._gradient_and_rise(x, values, dx, changes)[1]

    def second_derivatives(
        self, point: Point, x: jax.Array, values: Values, dx: jax.Array, changes: Values
    ) -> tuple[jax.Array, Product]:
        """Returns the gradient's derivative along a change in x and θ, and v ↦ Hv."""

        def product(x: jax.Array, values: Values, vector: jax.Array) -> jax.Array:
            return jax.jvp(lambda x: self.gradient(x, values), (x,), (vector,))[1]

        if self._has_forward_mode(self.gradient, x, values):
            return jax.jvp(self.gradient, (x, values), (dx, changes))[1], product

        # Reverse mode alone gives first derivatives, so the second come from their differences.
        def across(axis: jax.Array, length: jax.Array) -> Any:
            step = length * self.eps ** (1 / 3)
            move = jnp.where(jnp.arange(len(x)) == axis, step, 0)
            ends = (
                self._gradient_and_rise(x + side * move, values, dx, changes) for side in (1, -1)
            )
            return [(a - b) / (2 * step) for a, b in zip(*ends, strict=True)]

        def along_every_axis(lengths: jax.Array) -> Any:
            return lax.map(lambda each: across(*each), (jnp.arange(len(x)), lengths))

        # A first, rough diagonal gives each coordinate's scale, which its value may not show.
        rough = along_every_axis(natural_lengths(point, jnp.zeros_like(x), self.eps))[0].diagonal()
        hessian, slopes = along_every_axis(
            natural_lengths(point, lax.stop_gradient(rough), self.eps)
        )
        return slopes, lambda _, __, vector: (hessian + hessian.T) @ vector / 2

    def _gradient_and_rise(
        self, x: jax.Array, values: Values, dx: jax.Array, changes: Values
    ) -> tuple[jax.Array, jax.Array]:
        gradient, slopes = jax.grad(_of_floats(self, values), (0, 1))(x, _floats(values))
        pairs = zip(slopes, _floats(changes), strict=True)
        return gradient, gradient @ dx + sum(jnp.sum(a * b).real.astype(x.dtype) for a, b in pairs)

    def _has_forward_mode(self, function: Callable[..., Any], x: jax.Array, values: Values) -> bool:
        if not _unstable.may_lack_forward_mode(self.code):
            return True
        return _unstable.has_forward_mode(_of_floats(function, values), x, _floats(values))


def _floats(values: Values) -> Values:
    return [each for each in values if jnp.issubdtype(each.dtype, jnp.inexact)]


def _of_floats(function: Callable[..., Any], values: Values) -> Callable[..., Any]:
    """Returns `function(x, values)` as a function of x and of only the values that are floats."""
    return functools.partial(_with_floats, function, values)


def _with_floats(function: Any, values: Values, x: jax.Array, floats: Values) -> Any:
    given = iter(floats)
    return function(x, [next(given) if _floats([each]) else each for each in values])
