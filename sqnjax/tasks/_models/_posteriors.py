"""Variational inference. The error is in nats: how far the ELBO is below its known maximum."""

from itertools import combinations_with_replacement
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.runs._task import Task
from sqnjax.tasks import _data
from sqnjax.tasks._models._parts import in_float32, model, normal_draws


def variational(*, steps: int = 1000, batch_size: int = 4) -> Task:
    """Mean-field inference for a quadratic regression of diabetes, with 65 coefficients."""
    noise, prior = 0.45, 4.0  # These are variances.
    columns, targets = _data.bundled("diabetes", scaled=False)
    products = [a * b for a, b in combinations_with_replacement(columns.T, 2)]
    x, y = map(_data.standardized, (np.c_[columns, np.transpose(products)], targets))
    precision = x.T @ x / noise + np.eye(65) / prior
    best = np.linalg.solve(precision, x.T @ y / noise)
    x, y, best, root = in_float32((x, y, best, np.linalg.cholesky(precision)))

    def loss(params: Any, draws: jax.Array) -> jax.Array:
        weights = params["mean"] + jnp.exp(params["log_scale"]) * draws
        energy = ((weights @ x.T - y) ** 2).sum(1) / noise + (weights**2).sum(1) / prior
        return energy.mean() / 2 - params["log_scale"].sum()

    def error(params: Any) -> jax.Array:
        log_ratio = np.log((root**2).sum(1)) + 2 * params["log_scale"]
        return jnp.sum(((params["mean"] - best) @ root) ** 2 + jnp.expm1(log_ratio) - log_ratio) / 2

    start = {"mean": np.zeros(65), "log_scale": np.full(65, -2.0)}
    return model(start, loss, normal_draws(65), error, steps, batch_size)


def gaussian_process(*, steps: int = 1000, batch_size: int = 64) -> Task:
    """A sparse variational Gaussian process of Mauna Loa's CO₂, with 40 inducing points.

    The kernel is fixed. The parameters are the mean and the Cholesky factor of the whitened
    inducing values, as in Hensman et al. (2013), and are fitted on minibatches.
    """
    count, length, noise = 40, 0.04, 0.02
    levels = _data.frame("co2")["co2"].to_numpy()
    times = np.linspace(0, 1, len(levels))[np.isfinite(levels)]
    levels, inducing = _data.standardized(levels[np.isfinite(levels)]), np.linspace(0, 1, count)

    def kernel(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.exp(-(((a[:, None] - b) / length) ** 2) / 2)

    prior_root = np.linalg.cholesky(kernel(inducing, inducing) + 1e-6 * np.eye(count))
    features = np.linalg.solve(prior_root, kernel(inducing, times)).T
    precision = features.T @ features / noise + np.eye(count)
    best = np.linalg.solve(precision, features.T @ levels / noise)
    best, root = in_float32((best, np.linalg.cholesky(precision)))

    def factor(params: Any) -> jax.Array:
        return jnp.tril(params["lower"], -1) + jnp.diag(jnp.exp(params["log_scale"]))

    def loss(params: Any, batch: Any) -> jax.Array:
        misfit = (batch[0] @ params["mean"] - batch[1]) ** 2
        misfit += jnp.sum((batch[0] @ factor(params)) ** 2, 1)
        prior = jnp.sum(params["mean"] ** 2) + jnp.sum(factor(params) ** 2)
        return (len(levels) * misfit.mean() / noise + prior) / 2 - params["log_scale"].sum()

    def error(params: Any) -> jax.Array:
        squares = jnp.sum(((params["mean"] - best) @ root) ** 2)
        squares += jnp.sum((root.T @ factor(params)) ** 2)
        return (squares - count) / 2 - jnp.sum(params["log_scale"] + np.log(np.diag(root)))

    start = {"mean": np.zeros(count), "log_scale": np.zeros(count), "lower": np.zeros((count,) * 2)}
    return model(start, loss, (features, levels), error, steps, batch_size)
