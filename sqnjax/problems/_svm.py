"""The nonconvex problem of the paper's Tables 2 and 3."""

import dataclasses
import functools
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.core import _checks
from sqnjax.data import _slicing
from sqnjax.problems import _random


class SparseBatch(NamedTuple):
    indices: jax.Array
    values: jax.Array | None  # This is `None` if every nonzero feature is 1.
    labels: jax.Array

    def dot(self, x: jax.Array) -> jax.Array:
        picked = x.at[self.indices].get(mode="promise_in_bounds")
        return jnp.sum(picked if self.values is None else picked * self.values, axis=1)


class SvmConstants(NamedTuple):
    """The estimates from which Ghadimi and Lan's experiment sets its step.

    Attributes:
        lipschitz: L.
        sigma: σ.
        distance: D̃ = √(2 f(x₁) / L).
    """

    lipschitz: jax.Array
    sigma: jax.Array
    distance: jax.Array

    def step_size(self, budget: int) -> jax.Array:
        """Returns min{1/L, D̃ / (σ √N)} for a budget of N oracle calls."""
        return jnp.minimum(1 / self.lipschitz, self.distance / (self.sigma * budget**0.5))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SigmoidSvm:
    """F(x; u, v) = 1 − tanh(v⟨x, u⟩) + λ‖x‖², where u has 5% nonzeros and v = sign⟨x̄, u⟩.

    A batch has the fields `indices` and `values` of its nonzero features, and `labels`.

    Attributes:
        truth: x̄.
        start: x₁.
        regularization: λ.
        binary_features: Whether the nonzero features are 1, or uniform on [0, 1].
    """

    truth: jax.Array
    start: jax.Array
    regularization: float
    binary_features: bool = dataclasses.field(metadata={"static": True})

    def init(self, key: jax.Array) -> jax.Array:
        return self.start

    def sample(self, key: jax.Array, batch_size: int) -> SparseBatch:
        n = len(self.truth)
        draws = _random.uniform(key, (2 - self.binary_features, batch_size, max(round(n / 20), 1)))
        indices = jax.lax.map(lambda row: _random.subset(row, n), draws[0], batch_size=64)
        values = None if self.binary_features else draws[1].astype(self.truth.dtype)
        batch = SparseBatch(indices, values, jnp.zeros(()))
        return batch._replace(labels=jnp.sign(batch.dot(self.truth)))

    def loss(self, x: jax.Array, batch: SparseBatch) -> jax.Array:
        return jnp.mean(1 - jnp.tanh(batch.labels * batch.dot(x))) + self.regularization * (x @ x)

    def gradient(self, x: jax.Array, batch: SparseBatch) -> jax.Array:
        slopes = (jnp.tanh(batch.dot(x)) ** 2 - 1) * batch.labels / len(batch.labels)
        terms = slopes[:, None] if batch.values is None else slopes[:, None] * batch.values
        return (2 * self.regularization * x).at[batch.indices].add(terms, mode="promise_in_bounds")

    def squared_gradient_norm(self, x: jax.Array, test_set: SparseBatch) -> jax.Array:
        """Returns ‖∇f(x)‖² on a large batch from `sample`."""
        return jnp.sum(_slicing.mean_over_rows(functools.partial(self.gradient, x), test_set) ** 2)

    def error(self, x: jax.Array, test_set: SparseBatch) -> jax.Array:
        """Returns the share of a large batch from `sample` that x labels wrongly."""
        return _slicing.mean_over_rows(
            lambda batch: jnp.mean(jnp.sign(batch.dot(x)) != batch.labels, dtype=x.dtype), test_set
        )

    @jax.jit
    def estimate_constants(self, key: jax.Array, test_set: SparseBatch) -> SvmConstants:
        """Returns L, σ and D̃ as in Ghadimi and Lan's experiment, from 200 pilot samples.

        L is the top eigenvalue of (2/200) Σ uuᵀ + 2λI. σ is the largest, over 10 random points, of
        the root of the summed variances of 20 gradients. f(x₁) is taken on `test_set`.
        """
        pilot_key, points_key = jax.random.split(key)
        pilot, n = self.sample(pilot_key, 200), len(self.truth)
        values = 1 if pilot.values is None else pilot.values
        features = jnp.zeros((200, n)).at[jnp.arange(200)[:, None], pilot.indices].set(values)
        top_eigenvalue = jnp.linalg.eigvalsh(features @ features.T / 200)[-1]
        lipschitz = 2 * top_eigenvalue + 2 * self.regularization

        def variance(x: jax.Array, singles: SparseBatch) -> jax.Array:
            return jax.vmap(self.gradient, (None, 0))(x, singles).var(axis=0, ddof=1).sum()

        points = jnp.subtract(*jax.random.uniform(points_key, (2, 10, n)))
        groups = jax.tree.map(lambda leaf: leaf.reshape(10, 20, 1, *leaf.shape[1:]), pilot)
        sigma = jnp.sqrt(jax.vmap(variance)(points, groups).max())
        first_loss = _slicing.mean_over_rows(functools.partial(self.loss, self.start), test_set)
        return SvmConstants(lipschitz, sigma, jnp.sqrt(2 * first_loss / lipschitz))


def sigmoid_svm(
    key: jax.Array,
    n: int,
    *,
    protocol: Literal["rsg", "text"] = "rsg",
    regularization: float = 0.01,
) -> SigmoidSvm:
    """Draws an instance: x̄ ~ U[−1, 1]ⁿ, and a start.

    Args:
        key: A JAX random key.
        n: The dimension.
        protocol: `"text"` follows the paper's words: nonzero features uniform on [0, 1], and
            x₁ ~ 5·U[0, 1]ⁿ. `"rsg"` follows Ghadimi and Lan's experiment, which the paper adopts
            and which fits its figures better: nonzero features equal to 1, and x₁ ~ 5·U[−1, 1]ⁿ.
        regularization: λ.
    """
    n = _checks.whole("n", n)
    if protocol not in ("rsg", "text"):
        raise ValueError(f"protocol is {protocol!r}. Pass 'rsg' or 'text'.")
    truth_key, start_key = jax.random.split(_checks.random_key(key))
    return SigmoidSvm(
        truth=jax.random.uniform(truth_key, (n,), minval=-1),
        start=5 * jax.random.uniform(start_key, (n,), minval=-1 if protocol == "rsg" else 0),
        regularization=_checks.positive("regularization", regularization, or_zero=True),
        binary_features=protocol == "rsg",
    )
