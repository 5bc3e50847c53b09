"""Gaussian variational inference on real data with raw columns. The loss is the negative ELBO.

Coefficients have N(0, 10²) priors, and log scales N(0, 2²). Every guide starts at mean zero and
scale 0.1 over the largest entry of its column, since a Poisson model overflows at a wider one.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sqnjax
from experiments.problems import tables


class Model(NamedTuple):
    package: str
    family: str
    formula: str
    groups: tuple[str, ...] = ()  # each gets random intercepts, with a scale of their own


# The defaults of `minimize_expectation` were chosen on the first four.
MODELS = {
    "birthwt": Model("MASS", "logit", "low ~ age + lwt + C(race) + smoke + ptl + ht + ui + ftv"),
    "Boston": Model("MASS", "normal", tables.TABLES["Boston"].formula),
    "NMES1988": Model("AER", "poisson", tables.TABLES["NMES1988"].formula),
    "radon": Model("HLMdiag", "normal", "log_radon ~ basement + uranium", ("county",)),
    "mtcars": Model("datasets", "normal", "mpg ~ cyl + disp + hp + drat + wt + qsec + am"),
    "warpbreaks": Model("datasets", "poisson", "breaks ~ wool * tension"),
    "Mroz": Model("carData", "logit", "I(1.0 * (lfp == 'yes')) ~ k5 + k618 + age + wc + lwg + inc"),
    "VerbAgg": Model(
        "lme4", "logit", "I(1.0 * (r2 == 'Y')) ~ Anger + Gender + btype + situ", ("id", "item")
    ),
}
CASES = [
    (name, guide)
    for name, model in MODELS.items()
    for guide in (("diagonal",) if model.groups else ("diagonal", "full"))
]


def _energy(name: str) -> tuple[Callable[[jax.Array], jax.Array], np.ndarray]:
    """The negative log density up to a constant, and the first scale of each variable."""
    package, family, formula, groups = MODELS[name]
    frame = tables.frame(package, name)
    x, y = tables.design(formula, frame)
    levels = [np.unique(frame[group], return_inverse=True)[1] for group in groups]
    sizes = [x.shape[1], len(groups) + (family == "normal"), *(each.max() + 1 for each in levels)]

    def energy(z: jax.Array) -> jax.Array:
        w, log_scales, *effects = jnp.split(z, np.cumsum(sizes)[:-1])
        total, scores = w @ w / 200 + log_scales @ log_scales / 8, x @ w
        for index, (effect, level) in enumerate(zip(effects, levels, strict=True)):
            scores += effect[level]
            total += _normal(effect, log_scales[index])
        if family == "normal":
            return total + _normal(y - scores, log_scales[-1])
        if family == "poisson":
            return total + jnp.sum(jnp.exp(scores) - y * scores)
        return total + jnp.sum(optax.sigmoid_binary_cross_entropy(scores, y))

    return energy, 0.1 / np.append(np.abs(x).max(axis=0), np.ones(sum(sizes[1:])))


def _normal(residuals: jax.Array, log_scale: jax.Array) -> jax.Array:
    return residuals @ residuals * jnp.exp(-2 * log_scale) / 2 + len(residuals) * log_scale


def problem(name: str, guide: str) -> sqnjax.Problem:
    energy, scales = _energy(name)
    below = np.tril_indices(len(scales), -1)
    start = {"mean": np.zeros(len(scales)), "log_scale": np.log(scales)}
    if guide == "full":
        start["below"] = np.zeros(len(below[0]))

    def loss(q: Any, noise: jax.Array) -> jax.Array:
        z = q["mean"] + jnp.exp(q["log_scale"]) * noise
        if guide == "full":
            z += noise @ jnp.zeros((len(scales),) * 2).at[below].set(q["below"]).T
        return jnp.mean(jax.vmap(energy)(z)) - jnp.sum(q["log_scale"])

    return sqnjax.Problem(
        init=lambda key: start,
        sample=lambda key, size: jax.random.normal(key, (size, len(scales))),
        loss=loss,
    )


def exact_draws(problem: sqnjax.Problem, size: int) -> np.ndarray:
    """Their mean and covariance are made exact."""
    half = np.asarray(problem.sample(jax.random.key(12345), size // 2))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.concatenate([half, -half])


def evaluator(problem: sqnjax.Problem) -> Callable[[Any], float]:
    """The loss on 8,192 such draws."""
    chunks = exact_draws(problem, 8192).reshape(64, 128, -1)
    mean = jax.jit(lambda q: jax.lax.map(lambda noise: problem.loss(q, noise), chunks).mean())
    return lambda q: float(np.nan_to_num(mean(q), nan=np.inf, posinf=np.inf))
