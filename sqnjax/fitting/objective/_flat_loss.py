"""The user's loss as a function of one real vector, and its derivatives on one batch."""

import dataclasses
import functools
import zlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sqnjax.core import _checks, _squares
from sqnjax.core._arrays import Array
from sqnjax.core._layout import Layout
from sqnjax.core._models import Fixed
from sqnjax.core._types import PyTree
from sqnjax.curvature._jacobian import Residuals
from sqnjax.data import _frames
from sqnjax.data._per_row import Labelled
from sqnjax.runtime import _programs, _threads
from sqnjax.runtime._identity import Identity, marked
from sqnjax.runtime._programs import LIGHT
from sqnjax.steps._bounds_and_l1 import checked_constraints
from sqnjax.steps._constraints import UNCONSTRAINED, Constraints, Unconstrained
from sqnjax.storage._fingerprint import fingerprint


class FlatLoss(NamedTuple):
    """The loss on one batch, as a function of the flattened parameters."""

    function: Any  # This is `None` if there is only a gradient. The loss then counts as zero.
    layout: Layout
    fixed: Fixed  # These are the parts of a model that are not fitted.
    constraints: Constraints = UNCONSTRAINED
    has_aux: bool = False
    given_gradient: Any = None
    directions_at_once: int = 1
    by_differences: bool = False  # This is set for a loss that JAX cannot differentiate twice.
    forward: bool = False  # This is set for a loss that JAX can only differentiate in forward mode.

    @classmethod
    def checked(
        cls, function: Any, layout: Layout, fixed: Fixed, bounds: Any, l1: PyTree, has_aux: Any
    ) -> "FlatLoss":
        """Returns the loss for a user's arguments, after checking them."""
        constraints = checked_constraints(bounds, l1, layout)
        return cls(function, layout, fixed, constraints, _checks.flag("has_aux", has_aux))

    def output(self, x: jax.Array, batch: PyTree) -> Any:
        return self.called(self.fixed.join(self.layout.unflatten(x)), batch)

    def called(self, params: PyTree, batch: PyTree) -> Any:
        if batch is None:
            return self.function(params)
        if isinstance(batch, Labelled):  # The weighted loss converts any data frames itself.
            return self.function(params, batch)
        return _frames.call(self.function, params, batch)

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

    @property
    def has_residuals(self) -> bool:
        """Whether the loss has residuals that a Gauss-Newton step can use."""
        plain = not (self.by_differences or self.forward) and self.given_gradient is None
        is_free = isinstance(self.constraints, Unconstrained)
        return isinstance(self.function, _squares.MeanSquares) and plain and is_free

    def residuals(self, batch: PyTree) -> Residuals:
        """Returns the residuals on a batch. They are traced once for each shape of batch."""
        return Residuals(
            lambda x, batch: _programs.call(FlatLoss._residuals, self, x, batch), batch
        )

    def _residuals(self, x: jax.Array, batch: PyTree) -> PyTree:
        output = self._replace(function=self.function.residuals).output(x, batch)
        return output[0] if self.has_aux else output

    def aux(self, x: jax.Array, batch: PyTree) -> PyTree:
        return self.output(x, batch)[1]

    def value_and_gradient(self, x: jax.Array, batch: PyTree) -> tuple[jax.Array, jax.Array]:
        if self.forward:
            gradient, value = jax.jacfwd(lambda x: (self.value(x, batch),) * 2, has_aux=True)(x)
            return value.astype(x.dtype), gradient.astype(x.dtype)
        if self.given_gradient is None:
            value, gradient = jax.value_and_grad(self.value)(x, batch)
            return value.astype(x.dtype), gradient
        gradient = self.given_gradient(self.fixed.join(self.layout.unflatten(x)), batch)
        if Layout.of(gradient).shapes != self.layout.shapes:
            raise TypeError(f"gradient must return a pytree shaped like params, not {gradient}.")
        return self.value(x, batch).astype(x.dtype), self.layout.flatten(gradient, jnp)

    def products(self, x: jax.Array, directions: jax.Array, batch: PyTree) -> jax.Array:
        """Returns the Hessian times each row of `directions`."""
        at_once = min(self.directions_at_once, len(directions))

        def gradient(x: jax.Array) -> jax.Array:
            return self.value_and_gradient(x, batch)[1]

        def product(direction: jax.Array) -> jax.Array:
            return jax.jvp(gradient, (x,), (direction,))[1]

        def difference(direction: jax.Array) -> jax.Array:
            # Both ends of the difference must lie within these bounds.
            lower, upper = self.constraints.box
            direction = jnp.where(lower < upper, direction, 0)
            room = jnp.where(direction == 0, jnp.inf, (upper - lower) / abs(2 * direction))
            step = jnp.minimum(float(jnp.finfo(self.layout.coarsest).eps) ** (1 / 3), room.min())
            centre = jnp.clip(x, lower + step * abs(direction), upper - step * abs(direction))
            ends = jnp.stack([centre + step * direction, centre - step * direction])
            ends = lax.map(gradient, self.constraints.feasible(ends))
            return (ends[0] - ends[1]) / (2 * step)

        if self.by_differences:
            return lax.map(difference, directions)
        if at_once == len(directions):
            return jax.vmap(product)(directions)
        if self.forward:
            return lax.map(product, directions)
        return lax.map(jax.linearize(gradient, x)[1], directions, batch_size=at_once)

    def with_version(self, batch: PyTree) -> "FlatLoss":
        """Returns the loss with a digest of what it now computes, so no stale program is reused."""
        x = jax.ShapeDtypeStruct((self.layout.size,), self.layout.dtype)
        identity = Identity.of(_use_once, self, x, batch)
        mark = functools.partial(marked, identity=identity)
        function = _squares.wrapped(self.function, mark)
        return self._replace(function=function, given_gradient=mark(self.given_gradient))

    def description(self) -> dict[str, Any]:
        """Returns the facts about the loss that a saved fit must agree with."""
        leaves = zip(self.layout.dtypes, self.layout.shapes, strict=True)
        limits = b"".join(x.tobytes() for x in jax.tree.leaves(self.constraints) if np.ndim(x))
        return {
            "params": [f"{dtype}{list(shape)}" for dtype, shape in leaves],
            "checksum of bounds and l1": zlib.crc32(limits),
        }


def _use_once(loss: FlatLoss, x: jax.Array, batch: PyTree) -> Any:
    output = None if loss.function is None else loss.output(x, batch)
    return output, loss.given_gradient and loss.value_and_gradient(x, batch)


@dataclasses.dataclass(frozen=True)
class Objective:
    """The loss over rows or draws. Given NumPy arrays, its methods return NumPy arrays."""

    loss: FlatLoss
    dtype: np.dtype  # This is the coarsest dtype among the parameters and the loss.

    needs_python = False

    def aux(self, x: Array) -> PyTree:
        """Returns what the loss returns beside its value."""
        return _programs.call(FlatLoss.aux, self.loss, x, self.large_batch())

    def large_batch(self) -> PyTree:
        """Returns all the data, or as much as is reasonable to hold."""
        raise NotImplementedError

    def fingerprint(self) -> np.ndarray:
        """Returns a fingerprint of those of its arrays that every process can read."""
        return fingerprint((self.loss.function, self.loss.given_gradient, self.source))

    @property
    def source(self) -> PyTree:
        """The data or the sampler from which the batches come."""
        raise NotImplementedError

    def cost(self, sample: Any, directions: int) -> Array:
        """Returns the oracle calls of so many Hessian products, on a sample of this size."""
        gradients = 2 * directions if self.loss.by_differences else directions + 1
        return gradients * (sample[-1] if isinstance(sample, tuple) else sample)

    @functools.cached_property
    def parts(self) -> _threads.Parts:
        return _threads.Parts(quick=self.is_light)

    @property
    def is_light(self) -> bool:
        return self.operations <= LIGHT

    @functools.cached_property
    def operations(self) -> float:
        """The operations in the loss, on as many rows or draws as a usual call has."""
        raise NotImplementedError

    @property
    def constraints(self) -> Constraints:
        return self.loss.constraints

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.dtype).eps)

    @property
    def product_accuracy(self) -> float:
        return self.eps ** (2 / 3) if self.loss.by_differences else self.eps
