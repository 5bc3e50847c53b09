"""The optimizers for networks, each as `factory(rate, steps, setting)` under one schedule.

Every peer has one more setting than ours to tune, and is told which axes of a kernel are inputs.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
import psgdax

import sqnjax
from experiments.peers.soap import scale_by_soap

WEIGHT_DECAY = 1e-4  # optax's default for AdamW
_WARM_UP = 0.05


class Optimizer(NamedTuple):
    factory: Callable[..., optax.GradientTransformation]
    first_rate: float  # where the search starts
    settings: tuple[float, ...]  # its own default first


def schedule(rate: Any, steps: Any) -> optax.Schedule:
    """A linear warm-up, then a linear decay to zero. Both numbers may be traced."""
    return lambda count: (
        rate * jnp.minimum((count + 1) / (_WARM_UP * steps), (1 - count / steps) / (1 - _WARM_UP))
    )


def _on_matrices(inner: optax.GradientTransformation) -> optax.GradientTransformation:
    """`inner` sees each kernel as inputs by outputs, and each bias as a vector."""

    def is_layer(node: Any) -> bool:
        return isinstance(node, dict) and "kernel" in node

    def flat(node: Any) -> Any:
        if not is_layer(node):
            return node
        return {
            "kernel": node["kernel"].reshape(-1, node["bias"].size),
            "bias": node["bias"].ravel(),
        }

    def matrices(tree: Any) -> Any:
        return jax.tree.map(flat, tree, is_leaf=is_layer)

    def update(updates: Any, state: Any, params: Any) -> Any:
        found, state = inner.update(matrices(updates), state, matrices(params))
        return jax.tree.map(lambda x, like: x.reshape(like.shape), found, updates), state

    return optax.GradientTransformation(lambda params: inner.init(matrices(params)), update)


def adamw(rate: Any, steps: Any, setting: Any) -> optax.GradientTransformation:
    return optax.adamw(schedule(rate, steps), b2=setting, weight_decay=WEIGHT_DECAY)


def muon(rate: Any, steps: Any, setting: Any) -> optax.GradientTransformation:
    def kernels_only(params: Any) -> Any:  # its authors leave embeddings to Adam
        def axes(path: Any, _: Any) -> Any:
            return optax.contrib.MuonDimensionNumbers() if "kernel" in str(path[-1]) else None

        return jax.tree.map_with_path(axes, params)

    options = {"weight_decay": WEIGHT_DECAY, "consistent_rms": 0.2, "beta": setting}
    return _on_matrices(
        optax.contrib.muon(
            schedule(rate, steps), muon_weight_dimension_numbers=kernels_only, **options
        )
    )


def psgd(rate: Any, steps: Any, setting: Any, skew: float = 1.0) -> optax.GradientTransformation:
    """By its default, the longer side of a matrix has only a diagonal factor."""
    options = {"weight_decay": WEIGHT_DECAY, "max_skew_triangular": skew}
    return _on_matrices(psgdax.kron(schedule(rate, steps), preconditioner_lr=setting, **options))


def soap(rate: Any, steps: Any, setting: Any) -> optax.GradientTransformation:
    decay, step = optax.add_decayed_weights(WEIGHT_DECAY), schedule(rate, steps)
    return _on_matrices(
        optax.chain(scale_by_soap(b2=setting), decay, optax.scale_by_learning_rate(step))
    )


def kronecker(rate: Any, steps: Any, setting: Any) -> optax.GradientTransformation:
    return sqnjax.kronecker(schedule(rate, steps), weight_decay=WEIGHT_DECAY)


OPTIMIZERS = {
    "kronecker": Optimizer(kronecker, 0.01, (0.0,)),
    "AdamW": Optimizer(adamw, 0.01, (0.999, 0.95)),
    "Muon": Optimizer(muon, 0.01, (0.95, 0.9)),
    "PSGD": Optimizer(psgd, 0.005, (0.1, 0.3)),
    "PSGD, two-sided": Optimizer(functools.partial(psgd, skew=float("inf")), 0.005, (0.1, 0.3)),
    "SOAP": Optimizer(soap, 0.01, (0.95, 0.99)),
}
