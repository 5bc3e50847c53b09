"""Six models that were written after `sqn`'s rule was frozen, and have shaped none of it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from sqnjax.runs._task import Task
from sqnjax.tasks import _data
from sqnjax.tasks._models._dynamics import trajectory
from sqnjax.tasks._models._parts import excess, in_float32, model, normal_draws, with_replacement
from sqnjax.tasks._parts import cross_entropy, dense, drawn


def bayesian_logit(*, steps: int = 1000, batch_size: int = 64) -> Task:
    """Full-rank variational inference for a logit of a vote on nine raw answers, on minibatches.

    Each row of a batch draws its own logit. The error is in nats, by Gauss-Hermite quadrature.
    """
    table = _data.frame("anes96")
    columns = table.drop(columns=["vote", "popul"]).assign(constant=1).to_numpy(float)
    rows, (count, size) = (columns, table["vote"].to_numpy()), columns.shape
    below, prior_variance = np.tril_indices(size, -1), 25.0

    def loss(params: Any, batch: Any) -> jax.Array:
        (x, y), draws, weights = batch
        scales = jnp.exp(params["log_scale"])
        factor = jnp.diag(scales).at[below].set(params["lower"])
        logits = (x @ params["mean"])[:, None] + jnp.linalg.norm(x @ factor, axis=1)[
            :, None
        ] * draws
        misfit = jnp.sum(weights * optax.sigmoid_binary_cross_entropy(logits, y[:, None]), 1)
        prior = (jnp.sum(params["mean"] ** 2) + jnp.sum(factor**2)) / (2 * prior_variance)
        return count * misfit.mean() + prior - params["log_scale"].sum()

    def sample(key: jax.Array, size: int) -> Any:
        row_key, draw_key = jax.random.split(key)
        draws = normal_draws(1)(draw_key, size)
        return with_replacement(rows)(row_key, size), draws, jnp.ones_like(draws)

    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    everything = rows, nodes[None], weights[None] / weights.sum()
    # The scales start at 0.1, as NumPyro's do.
    start = {
        "mean": np.zeros(size),
        "log_scale": np.log(np.full(size, 0.1)),
        "lower": np.zeros(len(below[0])),
    }
    return model(start, loss, sample, excess(loss, start, everything), steps, batch_size)


def raw_softmax(*, steps: int = 1000, batch_size: int = 16) -> Task:
    """A multinomial logit of a wine's grape on 13 raw measurements, with a small ridge."""
    data, start = _data.bundled("wine"), {"kernel": np.zeros((13, 3)), "bias": np.zeros(3)}

    def loss(params: Any, batch: Any) -> jax.Array:
        ridge = 5e-4 * optax.tree.norm(params, squared=True)
        return cross_entropy(dense(params, batch[0]), batch[1]) + ridge

    return model(start, loss, data, excess(loss, start, data), steps, batch_size)


def conduction(*, steps: int = 1000, batch_size: int = 8) -> Task:
    """The conductivity along a rod, from noisy readings at every fourth of its 32 cells.

    Each experiment starts from another smooth pattern of heat. The error is that of the readings.
    """
    random, length, places = np.random.RandomState(0), 8, np.linspace(0, 1, 32)
    true = in_float32(0.8 * np.sin(5 * places[1:]) - (abs(places[1:] - 0.7) < 0.1))
    waves = np.arange(1, 13)[:, None]
    patterns = in_float32(np.cos(np.pi * waves * places) / waves)

    def readings(log_conductivity: jax.Array, draws: Any) -> jax.Array:
        def field(heat: jax.Array) -> jax.Array:
            flow = jnp.exp(log_conductivity) * jnp.diff(heat)
            return jnp.diff(jnp.pad(flow, ((0, 0), (1, 1))))

        return trajectory(field, draws[:, :12] @ patterns, 0.15, length)[:, :, 2::4]

    def loss(guess: jax.Array, draws: jax.Array) -> jax.Array:
        noise = 1e-3 * draws[:, 12:].reshape(-1, length, 8).swapaxes(0, 1)
        return jnp.mean((readings(guess, draws) - readings(true, draws) - noise) ** 2)

    def error(guess: jax.Array) -> jax.Array:
        return jnp.mean((readings(guess, held_out) - readings(true, held_out)) ** 2)

    held_out = in_float32(random.randn(300, 12))
    return model(np.zeros(31), loss, normal_draws(12 + 8 * length), error, steps, batch_size)


def hedging(*, steps: int = 1000, batch_size: int = 64) -> Task:
    """Thirty bonds hedge a pension's payments, under exponential utility and simulated yields.

    The yields move by a level, a slope and a curve, and each a little by itself. The error is the
    excess of the logarithm of the expected loss, which is known in closed form.
    """
    years, payments = np.arange(1.0, 31), np.arange(1.25, 40, 0.5)

    def exposures(terms: np.ndarray) -> np.ndarray:
        slope = (1 - np.exp(-terms / 4)) / (terms / 4)
        return -terms * np.stack(
            [0.008 + 0 * terms, 0.012 * slope, 0.02 * (slope - np.exp(-terms / 4))]
        )

    # A column has what each of the 33 normal shocks does to a bond's price.
    bonds = np.vstack([exposures(years), np.diag(5e-4 * years)])
    owed = np.r_[exposures(payments) @ np.exp(-payments / 12) / 4, np.zeros(30)]
    best = np.linalg.lstsq(bonds, owed)[0]
    bonds, owed, best = in_float32((bonds, owed, best))

    def loss(holdings: jax.Array, shocks: jax.Array) -> jax.Array:
        return jnp.mean(jnp.exp(shocks @ (owed - bonds @ holdings)))

    def error(holdings: jax.Array) -> jax.Array:
        return jnp.sum((bonds @ (holdings - best)) ** 2) / 2

    return model(np.zeros(30), loss, normal_draws(33), error, steps, batch_size)


def tensor(*, steps: int = 1000, batch_size: int = 512) -> Task:
    """Three factors of rank 4 fit noisy entries of a tensor, whose components are alike.

    It has 1,200 parameters, which is too many for `sqn`'s dense factor.
    """
    random, sides = np.random.RandomState(0), (120, 100, 80)
    true = in_float32([(random.randn(n, 4) + random.randn(n, 1)) / 2**0.5 for n in sides])

    def entries(factors: Any, places: Any) -> jax.Array:
        rows = [jnp.asarray(factor)[at] for factor, at in zip(factors, places.T, strict=True)]
        return (rows[0] * rows[1] * rows[2]).sum(1)

    def sample(key: jax.Array, size: int) -> Any:
        place_key, noise_key = jax.random.split(key)
        places = jax.random.randint(place_key, (size, 3), 0, np.array(sides, np.int32), "int32")
        return places, entries(true, places) + 0.05 * normal_draws()(noise_key, size)

    def loss(factors: Any, batch: Any) -> jax.Array:
        return jnp.mean((entries(factors, batch[0]) - batch[1]) ** 2)

    def error(factors: Any) -> jax.Array:
        return loss(factors, (held_out, entries(true, held_out)))

    def start(key: jax.Array) -> Any:
        return drawn([np.full((side, 4), 0.3) for side in sides], key)

    held_out = random.randint(0, sides, (20_000, 3), np.int32)
    return model(start, loss, sample, error, steps, batch_size)


def seasons(*, steps: int = 1000, batch_size: int = 16) -> Task:
    """The mean and the spread of the Pacific's temperature, each as three yearly waves.

    The columns are orthogonal and the data is standardized, so only noise sets the limit.
    """
    temperatures = _data.standardized(_data.frame("elnino").drop(columns="YEAR").to_numpy().ravel())
    angles = np.outer(np.arange(len(temperatures)), [1, 2, 3]) * np.pi / 6
    data = (2**0.5 * np.c_[np.sin(angles), np.cos(angles)], temperatures)
    start = {"kernel": np.zeros((6, 2)), "bias": np.zeros(2)}

    def loss(params: Any, batch: Any) -> jax.Array:
        mean, log_spread = dense(params, batch[0]).T
        return jnp.mean(((batch[1] - mean) * jnp.exp(-log_spread)) ** 2 / 2 + log_spread)

    return model(start, loss, with_replacement(data), excess(loss, start, data), steps, batch_size)
