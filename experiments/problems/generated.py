"""Seeded fits that cross losses, scales, starts, dtypes, containers and options."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

ROWS, COLUMNS = 240, 3
Rows = tuple[np.ndarray, np.ndarray]


def _scores(p: jax.Array, x: jax.Array) -> jax.Array:
    return p[0] + x @ p[1 : 1 + COLUMNS]


def _columns(random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Raw and correlated ones, and a linear signal of size 1 in them."""
    z = random.normal(size=(ROWS, COLUMNS)) + random.uniform(0, 3) * random.normal(size=(ROWS, 1))
    raw = (z + random.choice([0, 3, 30]) * random.normal(size=COLUMNS)) * _scale(random, COLUMNS)
    signal = z @ random.normal(size=COLUMNS)
    return raw, signal / signal.std()


def _scale(random: np.random.Generator, *shape: int) -> Any:
    return 10 ** (random.choice([0, 1, 3]) * random.uniform(-1, 1, shape))


def _continuous(random: np.random.Generator) -> Rows:
    x, signal = _columns(random)
    y = random.choice([0, 10]) + signal + 0.3 * random.standard_t(3, ROWS)
    return x, _scale(random) * y


def _binary(random: np.random.Generator) -> Rows:
    x, signal = _columns(random)
    return x, 1.0 * (2 * signal > random.logistic(size=ROWS))


def _counts(random: np.random.Generator) -> Rows:
    x, signal = _columns(random)
    return x, 1.0 * random.poisson(np.exp(random.uniform(-1, 4) + signal / 2))


def _clusters(random: np.random.Generator) -> Rows:
    y = random.normal(size=ROWS) + random.uniform(3, 8) * (random.random(ROWS) < 0.7)
    return np.zeros((ROWS, COLUMNS)), (y + random.choice([-2, 10])) * 10 ** random.uniform(-1, 1)


def _curve(shape: Callable[[np.ndarray], np.ndarray], random: np.random.Generator) -> Rows:
    t = random.uniform(0, 1, ROWS)
    x = np.outer(t * _scale(random) ** 0.7, np.ones(COLUMNS))
    return x, _scale(random) * (shape(t) + 0.03 * random.normal(size=ROWS))


def _huber(p: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    scale = jnp.exp(p[-1])
    return scale + 2 * scale * optax.huber_loss((_scores(p, x) - y) / scale, delta=1.35)


def _student(p: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    return -jax.scipy.stats.t.logpdf(y, 4, _scores(p, x), jnp.exp(p[-1]))


def _quantile(level: float, p: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    errors = y - _scores(p, x)
    return jnp.maximum(level * errors, (level - 1) * errors)


def _mixture(p: jax.Array, _: jax.Array, y: jax.Array) -> jax.Array:
    each = jax.scipy.stats.norm.logpdf(y[:, None], p[2:4], jnp.exp(p[4:]))
    return -jax.nn.logsumexp(jax.nn.log_softmax(p[:2]) + each, axis=1)


def _network(activation: Any, p: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    hidden = activation(x[:, :1] * p[:3] + p[3:6])
    return (hidden @ p[6:9] + p[9] - y) ** 2 + 1e-4 * y**2 * (p[:6] @ p[:6])


class Family(NamedTuple):
    kind: str  # "convex" and "kinked" ones have one minimum, and the others many
    size: int
    rows: Callable[[np.random.Generator], Rows]
    terms: Callable[[jax.Array, jax.Array, jax.Array], jax.Array]


def _fitted_curve(size: int, truth: Any, model: Any) -> Family:
    rows = functools.partial(_curve, truth)
    return Family("curve", size, rows, lambda p, x, y: (model(p, x[:, 0]) - y) ** 2)


_wave = functools.partial(_curve, lambda t: np.sin(5 * t))
FAMILIES = {
    "squares": Family("convex", 4, _continuous, lambda p, x, y: (_scores(p, x) - y) ** 2),
    "logit": Family(
        "convex", 4, _binary, lambda p, x, y: jax.nn.softplus((1 - 2 * y) * _scores(p, x))
    ),
    "Poisson": Family(
        "convex", 4, _counts, lambda p, x, y: jnp.exp(_scores(p, x)) - y * _scores(p, x)
    ),
    "Huber": Family("kinked", 4, _continuous, lambda p, x, y: optax.huber_loss(_scores(p, x), y)),
    "Huber with a scale": Family("kinked", 5, _continuous, _huber),
    "median": Family("kinked", 4, _continuous, lambda p, x, y: abs(_scores(p, x) - y)),
    "quantile": Family("kinked", 4, _continuous, functools.partial(_quantile, 0.9)),
    "hinge": Family(
        "kinked", 4, _binary, lambda p, x, y: optax.hinge_loss(_scores(p, x), 2 * y - 1)
    ),
    "Student's t": Family("curve", 5, _continuous, _student),
    "peak": _fitted_curve(
        4,
        lambda t: 0.1 + np.exp(-(((t - 0.6) / 0.1) ** 2)),
        lambda p, t: p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2)) + p[3],
    ),
    "decay": _fitted_curve(
        3, lambda t: 0.2 + np.exp(-4 * t), lambda p, t: p[0] * jnp.exp(-p[1] * t) + p[2]
    ),
    "growth": _fitted_curve(
        3,
        lambda t: 1 / (1 + np.exp(5 - 10 * t)),
        lambda p, t: p[0] * jax.nn.sigmoid(p[1] * (t - p[2])),
    ),
    "mixture": Family("mixture", 6, _clusters, _mixture),
    "tanh network": Family("network", 10, _wave, functools.partial(_network, jnp.tanh)),
    "ReLU network": Family("network", 10, _wave, functools.partial(_network, jax.nn.relu)),
}
STARTS = {
    "zeros": lambda random, n: np.zeros(n),
    "ones": lambda random, n: np.ones(n),
    "small": lambda random, n: 0.1 * random.normal(size=n),
    "random": lambda random, n: random.normal(size=n),
    "far": lambda random, n: 10 * random.normal(size=n),
}
OPTIONS: dict[str, dict[str, Any]] = {
    "defaults": {},
    "bounds": {"bounds": (-3.0, 20.0)},
    "L1": {"l1": 1e-3},
    "batches": {"memory_size": 10},
    "few epochs": {"max_epochs": 60},
}
CONTAINERS = "arrays", "frame", "disk"


class Case(NamedTuple):
    family: str
    dtype: str
    options: str
    container: str
    start: str
    seed: int

    @classmethod
    def of(cls, seed: int) -> "Case":
        random = np.random.default_rng([seed, 0])
        return cls(
            family=list(FAMILIES)[seed % len(FAMILIES)],
            dtype=str(random.choice(["float32", "float64"])),
            options=str(random.choice(list(OPTIONS), p=[0.6, 0.1, 0.1, 0.1, 0.1])),
            container=str(random.choice(CONTAINERS, p=[0.82, 0.15, 0.03])),
            start=str(random.choice(list(STARTS))),
            seed=seed,
        )

    @property
    def arguments(self) -> dict[str, Any]:
        """A network would use up the default limit, which takes minutes."""
        limit = {"max_epochs": 1500} if FAMILIES[self.family].kind == "network" else {}
        return limit | OPTIONS[self.options]

    def inputs(self) -> tuple[np.ndarray, Rows]:
        """The start and the rows, rounded to the dtype."""
        random, family = np.random.default_rng([self.seed, 1]), FAMILIES[self.family]
        found = family.rows(random), STARTS[self.start](random, family.size)
        return jax.tree.map(lambda each: each.astype(self.dtype), found[::-1])


@functools.cache
def loss_of(family: str) -> Callable[[jax.Array, Any], jax.Array]:
    return lambda p, rows: jnp.mean(FAMILIES[family].terms(p, *rows))
