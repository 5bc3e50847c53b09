"""NIST's certified nonlinear regressions, from its Statistical Reference Datasets."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.numpy import exp, pi


def _rational(b: jax.Array, x: jax.Array) -> jax.Array:
    top = len(b) // 2 + 1
    return jnp.polyval(b[:top][::-1], x) / (1 + x * jnp.polyval(b[top:][::-1], x))


def _enso(b: jax.Array, x: jax.Array) -> jax.Array:
    waves = (12, b[1], b[2]), b[3:6], b[6:]
    return b[0] + sum(
        c * jnp.cos(2 * pi * x / t) + s * jnp.sin(2 * pi * x / t) for t, c, s in waves
    )


def _gauss(b: jax.Array, x: jax.Array) -> jax.Array:
    return b[0] * exp(-b[1] * x) + sum(
        a * exp(-(((x - m) / s) ** 2)) for a, m, s in (b[2:5], b[5:])
    )


# By the start of the file's name.
MODELS: dict[str, Callable[[jax.Array, jax.Array], jax.Array]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    "BoxBOD": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Chwirut": lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _enso,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    "Gauss": _gauss,
    "Hahn1": _rational,
    "Kirby2": _rational,
    "Lanczos": lambda b, x: exp(-x[:, None] * b[1::2]) @ b[::2],
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1a": lambda b, x: b[0] * (1 - exp(-b[1] * x)),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x: b[0] - b[1] * x[:, 0] * exp(-b[2] * x[:, 1]),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / pi,
    "Thurber": _rational,
}


class Regression(NamedTuple):
    residuals: Callable[[jax.Array, Any], jax.Array]
    loss: Callable[[jax.Array, Any], jax.Array]
    data: tuple[np.ndarray, np.ndarray]
    starts: np.ndarray
    certified: np.ndarray
    deviations: np.ndarray


def read(file: Path) -> Regression:
    text = file.read_text()
    table = np.loadtxt(re.findall(r"^ +b\d+ = (.*)", text, re.MULTILINE))
    columns = np.loadtxt(text.rpartition("Data:")[2].splitlines()[1:])
    x, y = np.squeeze(columns[:, 1:]), np.log(columns[:, 0]) if "log[y]" in text else columns[:, 0]
    (model,) = [model for name, model in MODELS.items() if file.stem.startswith(name)]

    def residuals(b: jax.Array, data: Any) -> jax.Array:
        return model(b, data[0]) - data[1]

    def loss(b: jax.Array, data: Any) -> jax.Array:
        return jnp.mean(residuals(b, data) ** 2)

    return Regression(residuals, loss, (x, y), table[:, :2].T, *table[:, 2:].T)
