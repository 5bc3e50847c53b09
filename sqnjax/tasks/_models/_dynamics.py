"""Fits of differential equations, and control through a simulation."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.runs._task import Task
from sqnjax.tasks._models._parts import in_float32, model, normal_draws
from sqnjax.tasks._parts import drawn, layers, perceptron


def neural_ode(*, steps: int = 1000, batch_size: int = 32) -> Task:
    """A network learns Van der Pol's oscillator from short trajectories, which have no noise."""

    def oscillator(z: jax.Array) -> jax.Array:
        return jnp.stack([z[:, 1], 1.5 * (1 - z[:, 0] ** 2) * z[:, 1] - z[:, 0]], 1)

    def loss(params: Any, starts: jax.Array) -> jax.Array:
        learned = trajectory(lambda z: perceptron(params, z, jnp.tanh), starts, 0.1, 6)
        return jnp.mean((learned - trajectory(oscillator, starts, 0.1, 6)) ** 2)

    def sample(key: jax.Array, size: int) -> jax.Array:
        return jax.random.uniform(key, (size, 2), "float32", -2, 2)

    def start(key: jax.Array) -> Any:
        return drawn(layers(2, 16, 16, 2), key)

    held_out = in_float32(np.random.RandomState(0).uniform(-2, 2, (1000, 2)))
    return model(start, loss, sample, lambda params: loss(params, held_out), steps, batch_size)


def food_web(*, steps: int = 1000, batch_size: int = 16) -> Task:
    """The 20 rates of a Lotka-Volterra model of four species, from noisy counts near balance."""
    random, length = np.random.RandomState(0), 8
    mixing = random.randn(4, 4)
    effects, balance = (mixing - mixing.T - np.eye(4)) / 4, np.array([4.0, 2.0, 1.0, 0.5])
    true = in_float32({"growth": -balance @ effects, "effects": effects})

    def log_counts(params: Any, draws: Any) -> jax.Array:
        def field(z: jax.Array) -> jax.Array:
            return params["growth"] + jnp.exp(z) @ params["effects"]

        return trajectory(field, in_float32(np.log(balance)) + 0.2 * draws, 0.1, length)

    def loss(params: Any, draws: jax.Array) -> jax.Array:
        seen = log_counts(true, draws[:, 0]) + 0.02 * draws[:, 1:].swapaxes(0, 1)
        return jnp.mean((log_counts(params, draws[:, 0]) - seen) ** 2)

    def error(params: Any) -> jax.Array:
        return jnp.mean((log_counts(params, held_out) - log_counts(true, held_out)) ** 2)

    held_out, start = in_float32(random.randn(500, 4)), jax.tree.map(np.zeros_like, true)
    return model(start, loss, normal_draws(1 + length, 4), error, steps, batch_size)


def control(*, steps: int = 1000, batch_size: int = 8) -> Task:
    """A linear feedback steadies a chain of six masses, and is tuned on noisy simulations.

    The last state costs what Riccati's equation says, so that equation's gains are the minimum.
    """
    from scipy.linalg import expm, solve_discrete_are

    length, kick, effort, identity = 20, 0.1, 0.1, np.eye(6)
    springs = 2 * identity - np.eye(6, k=1) - np.eye(6, k=-1)
    motion = expm(0.2 * np.block([[0 * identity, identity], [-springs, -0.1 * identity]]))
    forces, spreads = 0.2 * np.eye(12)[:, [6, 8, 11]], np.geomspace(3, 0.1, 12)
    last_cost = solve_discrete_are(motion, forces, np.eye(12), effort * np.eye(3))
    weight = effort * np.eye(3) + forces.T @ last_cost @ forces
    best = np.linalg.solve(weight, forces.T @ last_cost @ motion)
    motion, forces, spreads, last_cost, weight, best = in_float32(
        (motion, forces, spreads, last_cost, weight, best)
    )

    def loss(gains: jax.Array, draws: jax.Array) -> jax.Array:
        def step(x: jax.Array, noise: jax.Array) -> tuple[jax.Array, jax.Array]:
            push = -x @ gains.T
            cost = jnp.sum(x**2) + effort * jnp.sum(push**2)
            return x @ motion.T + push @ forces.T + kick * spreads * noise, cost

        last, costs = jax.lax.scan(step, spreads * draws[:, 0], draws[:, 1:].swapaxes(0, 1))
        return (costs.sum() + jnp.sum(last @ last_cost * last)) / len(draws)

    def error(gains: jax.Array) -> jax.Array:
        closed, gap = motion - forces @ gains, gains - best

        def step(covariance: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            regret = jnp.trace(weight @ gap @ covariance @ gap.T)
            return closed @ covariance @ closed.T + np.diag(kick * spreads) ** 2, regret

        return jax.lax.scan(step, jnp.diag(spreads**2), length=length)[1].sum()

    return model(np.zeros((3, 12)), loss, normal_draws(1 + length, 12), error, steps, batch_size)


def trajectory(
    field: Callable[[jax.Array], jax.Array], start: jax.Array, interval: float, length: int
) -> jax.Array:
    """Returns `length` states of dz/dt = field(z) after the start, by the midpoint rule."""

    def step(z: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        z += interval * field(z + interval / 2 * field(z))
        return z, z

    return jax.lax.scan(step, start, length=length)[1]
