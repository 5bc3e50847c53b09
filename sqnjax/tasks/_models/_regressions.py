"""Regressions: on raw or collinear columns, and on tidy ones where only noise sets the limit."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from sqnjax.runs._task import Task
from sqnjax.tasks import _data
from sqnjax.tasks._models._parts import excess, in_float32, model, normal_draws, with_replacement
from sqnjax.tasks._parts import dense


def raw_logit(*, steps: int = 1000, batch_size: int = 32) -> Task:
    """A logit of breast cancer on 30 measurements, whose sizes run from 0.004 to 900."""
    data, start = _data.bundled("breast_cancer"), zero_layer(30)

    def loss(params: Any, batch: Any) -> jax.Array:
        return _logistic_loss(params, batch) + 5e-4 * params["kernel"] @ params["kernel"]

    return model(start, loss, with_replacement(data), excess(loss, start, data), steps, batch_size)


def tidy_logit(*, steps: int = 1000, batch_size: int = 32) -> Task:
    """A logit of a vote in 1996 on seven standardized answers. It is well conditioned."""
    table = _data.frame("anes96")
    columns = table[["logpopul", "TVnews", "selfLR", "ClinLR", "age", "educ", "income"]]
    data, start = (_data.standardized(columns.to_numpy()), table["vote"].to_numpy()), zero_layer(7)
    error = excess(_logistic_loss, start, data)
    return model(start, _logistic_loss, with_replacement(data), error, steps, batch_size)


def raw_poisson(*, steps: int = 1000, batch_size: int = 64) -> Task:
    """A Poisson regression of visits to a doctor on nine raw columns. The counts are skewed."""
    data, start = _data.doctor_visits().train, zero_layer(9)

    def loss(params: Any, batch: Any) -> jax.Array:
        log_mean = dense(params, batch[0])
        return jnp.mean(jnp.exp(log_mean) - batch[1] * log_mean)

    return model(start, loss, data, excess(loss, start, data), steps, batch_size)


def collinear(*, steps: int = 1000, batch_size: int = 16) -> Task:
    """Least squares of American unemployment on ten raw series, most of which grow together."""
    table = _data.frame("macrodata")
    columns = table.drop(columns=["year", "quarter", "unemp", "realint"]).to_numpy()
    targets = table["unemp"].to_numpy()
    best = np.linalg.lstsq(with_ones := np.c_[columns, np.ones(len(targets))], targets)[0]
    inputs, fitted = in_float32((columns, with_ones @ best))

    def loss(params: Any, batch: Any) -> jax.Array:
        return jnp.mean((dense(params, batch[0]) - batch[1]) ** 2)

    def error(params: Any) -> jax.Array:
        return loss(params, (inputs, fitted))

    return model(zero_layer(10), loss, (columns, targets), error, steps, batch_size)


def white_regression(*, steps: int = 1000, batch_size: int = 16) -> Task:
    """Least squares on 50 independent normal columns. Its Hessian is a multiple of the identity."""
    true = in_float32(np.random.RandomState(0).randn(50) / 4)

    def loss(weights: jax.Array, draws: jax.Array) -> jax.Array:
        return jnp.mean((draws[:, 1:] @ (weights - true) - draws[:, 0]) ** 2)

    def error(weights: jax.Array) -> jax.Array:
        return jnp.sum((weights - true) ** 2)

    return model(np.zeros(50), loss, normal_draws(51), error, steps, batch_size)


def mixed_units(*, steps: int = 1000, batch_size: int = 16) -> Task:
    """Least squares on twelve correlated columns, whose coefficients run from 0.001 to 1,000."""
    true = in_float32(np.geomspace(1e-3, 1e3, 12))
    mixing = in_float32(np.eye(12) + 0.3 * np.random.RandomState(0).randn(12, 12))

    def loss(weights: jax.Array, draws: jax.Array) -> jax.Array:
        return jnp.mean((draws[:, 1:] @ mixing @ (weights / true - 1) - 0.1 * draws[:, 0]) ** 2)

    def error(weights: jax.Array) -> jax.Array:
        return jnp.sum((mixing @ (weights / true - 1)) ** 2)

    return model(np.zeros(12), loss, normal_draws(13), error, steps, batch_size)


def heavy_tails(*, steps: int = 1000, batch_size: int = 16) -> Task:
    """Least squares on eight log-normal columns, with noise that is log-normal too."""
    true = in_float32(np.random.RandomState(0).randn(8))

    def loss(weights: jax.Array, draws: jax.Array) -> jax.Array:
        noise = jnp.exp(1.5 * draws[:, 0] - 1.125) - 1  # Its mean is zero.
        return jnp.mean((jnp.exp(draws[:, 1:]) @ (weights - true) - noise) ** 2)

    def error(weights: jax.Array) -> jax.Array:
        gap = weights - true
        return np.e * ((np.e - 1) * gap @ gap + gap.sum() ** 2)

    return model(np.zeros(8), loss, normal_draws(9), error, steps, batch_size)


def mixed_logit(*, steps: int = 1000, batch_size: int = 16) -> Task:
    """A mixed logit of the choice among four ways to travel, by simulated likelihood.

    The coefficient of waiting time is normal across people. Each person of a batch gets 32 fresh
    stratified draws of it, and the error integrates over 1,024 strata.
    """
    table = _data.frame("modechoice")
    by_person = {name: table[name].to_numpy().reshape(-1, 4) for name in table.columns}
    columns = [by_person[name] for name in ("ttme", "invc", "invt", "gc")]
    columns += [by_person["hinc"] * np.eye(4)[0], *np.eye(4)[:3, None] + 0 * columns[0]]
    people = np.stack(columns, -1), by_person["choice"]
    start = {"means": np.zeros(8), "spread": np.array(0.01)}

    def loss(params: Any, batch: Any) -> jax.Array:
        (attributes, chosen), tastes = batch
        waiting = params["spread"] * tastes[:, :, None] * attributes[:, None, :, 0]
        utilities = (attributes @ params["means"])[:, None] + waiting
        each = jnp.sum(jax.nn.log_softmax(utilities) * chosen[:, None], -1)
        return -jnp.mean(jax.nn.logsumexp(each, 1, b=1 / tastes.shape[1]))

    def stratified(offsets: Any, count: int) -> jax.Array:
        return jax.scipy.special.ndtri((np.arange(count, dtype=np.float32) + offsets) / count)

    def sample(key: jax.Array, size: int) -> Any:
        row_key, taste_key = jax.random.split(key)
        offsets = jax.random.uniform(taste_key, (size, 1), "float32", 1e-4, 1 - 1e-4)
        return with_replacement(people)(row_key, size), stratified(offsets, 32)

    everyone = people, np.asarray(stratified(0.5, 1024))[None]
    return model(start, loss, sample, excess(loss, start, everyone), steps, batch_size)


def zero_layer(columns: int) -> dict[str, np.ndarray]:
    return {"kernel": np.zeros(columns), "bias": np.zeros(())}


def _logistic_loss(params: Any, batch: Any) -> jax.Array:
    return optax.sigmoid_binary_cross_entropy(dense(params, batch[0]), batch[1]).mean()
