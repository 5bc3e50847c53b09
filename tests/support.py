"""Optimizers, problems and loops that several test files share."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sqnjax
from sqnjax.curvature._dense import LARGEST_EXPLICIT

STRUCTURED = LARGEST_EXPLICIT + 3  # a size at which dense BFGS uses its structured matrix

ALIASES = {
    "sdbfgs": sqnjax.sdbfgs,
    "res": sqnjax.res,
    "scbb": lambda rate, **options: sqnjax.scbb(rate, cycle_length=2, **options),
    "sdlbfgs": lambda rate, **options: sqnjax.sdlbfgs(rate, memory_size=3, **options),
    "olbfgs": lambda rate: sqnjax.olbfgs(rate, memory_size=3),
    "byrd_sqn": lambda rate: sqnjax.byrd_sqn(
        rate, pairs=sqnjax.Pairs(every=2, average=True, hessian_vector=True)
    ),
}


def _chained(scale_by, **fixed):
    return lambda rate: optax.chain(scale_by(**fixed), optax.scale_by_learning_rate(rate))


OPTIMIZERS = ALIASES | {
    "scale_by_sdbfgs": _chained(sqnjax.scale_by_sdbfgs),
    "scale_by_res": _chained(sqnjax.scale_by_res),
    "scale_by_scbb": _chained(sqnjax.scale_by_scbb, cycle_length=2),
    "scale_by_sdlbfgs": _chained(sqnjax.scale_by_sdlbfgs, memory_size=3),
}


# These take no learning rate. Their factories ignore it, so that they fit the same suites.
SEARCHES = {
    "ssbroyden": lambda rate: sqnjax.ssbroyden(),
    "ssbroyden_limited": lambda rate: sqnjax.ssbroyden(memory_size=3),
}


def _sqn(rate):
    """Its momentum needs Newton's whole step to converge as soon as the others do at 0.3."""
    return sqnjax.sqn(lambda count: 4 * (rate(count) if callable(rate) else rate))


EVERY_OPTIMIZER = OPTIMIZERS | SEARCHES | {"sqn": _sqn}


def _decaying(rate):
    """Steps of a fixed length reach a minimum only as the rate falls."""
    return rate if callable(rate) else optax.exponential_decay(15 * rate, 1, 0.8)


_KRONECKER = sqnjax.curvature.kronecker(memory_size=3)
KRONECKER_LBFGS = {"kronecker_pairs": lambda rate: sqnjax.quasi_newton(_KRONECKER, rate)}

# These measure no pair, so they keep only the part of the contract that is not about `value_fn`.
WITHOUT_PAIRS = {
    "kadamw": lambda rate: sqnjax.kadamw(_decaying(rate), 0.2, 0.9, weight_decay=0),
    "kronecker": lambda rate: sqnjax.kronecker(_decaying(rate), b1=0.2),
    "scale_by_kronecker": lambda rate: _chained(sqnjax.scale_by_kronecker, b1=0.2)(_decaying(rate)),
}


# These choose their own rate for a run of this length. Their factories ignore the one they get.
SELF_TUNED_STEPS = 400
SELF_TUNING = {
    "tuning_free": lambda rate: sqnjax.tuning_free(SELF_TUNED_STEPS),
    "scale_by_secant_rate": lambda rate: optax.chain(
        optax.scale_by_adam(), sqnjax.scale_by_secant_rate(SELF_TUNED_STEPS)
    ),
}


# The others differ from one of these in a setting, or are the same model outside a chain.
FAMILIES = "sdbfgs", "scbb", "scale_by_sdlbfgs", "byrd_sqn", "ssbroyden", "sqn"


def case(name, *arguments):
    """Returns an optimizer's case of a costly test, which is slow unless it stands for a family."""
    return pytest.param(name, *arguments, marks=() if name in FAMILIES else pytest.mark.slow)


families_first = pytest.mark.parametrize("name", [case(name) for name in EVERY_OPTIMIZER])


def bowl(params):
    """A strongly convex loss on any pytree, with its minimum at 1."""
    errors = [jnp.abs(leaf.ravel() - 1) ** 2 for leaf in jax.tree.leaves(params)]
    return sum(
        jnp.sum(e * jnp.linspace(0.5, 1.5, e.size, dtype=e.dtype)).astype(float) for e in errors
    )


def checks_of_grad(pairs):
    """How many of so many pairs check a right `grad`: the first, and those after 1, 2, 4, …"""
    return 1 + (int(pairs) - 1).bit_length()


def step(tx, loss, params, state, **extras):
    grad = jax.tree.map(jnp.conj, jax.grad(loss)(params))
    updates, state = tx.update(grad, state, params, value_fn=loss, grad=grad, **extras)
    return optax.apply_updates(params, updates), state


def descend(tx, loss, params, steps, state=None):
    """Returns the iterates after the start, stacked, and the last state."""

    def body(carry, _):
        carry = step(tx, loss, *carry)
        return carry, carry[0]

    state = tx.init(params) if state is None else state
    (_, state), path = jax.lax.scan(body, (params, state), length=steps)
    return path, state


def last(path):
    return jax.tree.map(lambda leaf: leaf[-1], path)


def all_finite(tree):
    return all(np.isfinite(np.asarray(leaf, complex)).all() for leaf in jax.tree.leaves(tree))


def noisy_mean(n=3, noise=1.0):
    """½‖x − ξ‖² with ξ ~ N(1, noise²I), from a random start."""
    return sqnjax.Problem(
        init=lambda key: jax.random.normal(key, (n,)),
        sample=lambda key, size: 1 + noise * jax.random.normal(key, (size, n)),
        loss=lambda x, batch: jnp.mean(jnp.sum((x - batch) ** 2, axis=1)) / 2,
    )


def recorder():
    """A model with B = I that keeps the last pair, for looking at pairs."""
    return sqnjax.curvature.CurvatureModel(
        init=lambda params: jax.tree.map(jnp.zeros_like, {"s": params, "y": params}),
        precondition=lambda state, gradient: gradient,
        absorb=lambda state, s, y: ({"s": s, "y": y}, sqnjax.curvature.PairInfo()),
    )
