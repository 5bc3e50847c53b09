"""The optimizers that a newcomer is ranked among, each with the space in which it is tuned."""

import copy
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from sqnjax.benchmarking._soap import soap
from sqnjax.core import _trees
from sqnjax.core._types import PyTree, ScalarOrSchedule
from sqnjax.studies._spaces import LogRange
from sqnjax.studies._tunable import tunable
from sqnjax.transforms._aliases import scbb, sdbfgs, sdlbfgs
from sqnjax.transforms._kadam import kadamw
from sqnjax.transforms._tuning_free import tuning_free

Entry = tuple[Callable[..., optax.GradientTransformation], dict[str, Any]]

REFERENCE = "AdamW"  # Speed-ups are measured over this baseline.

# With more parameters, SDBFGS's n × n matrix costs far more than a gradient.
_MOST_DENSE_PARAMETERS = 500
# These rates are for steps whose size does not depend on the gradient's.
_ADAPTIVE_RATES = LogRange(1e-4, 10)
# These are for steps that do, and so depend on the loss's scale.
_GRADIENT_RATES = LogRange(1e-5, 30)
_DECOUPLED_DECAYS = [0.0, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0]
# Here weight decay is a part of the loss.
_PENALTIES = [0.0, 1e-5, 1e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1]
# A penalty also adds curvature, which steadies a method that divides by it.
_PENALTIES_WITH_PAIRS = [0.0, 1e-4, 1e-3, 0.01, 0.1, 1.0, 10.0]


def baselines() -> dict[str, Entry]:
    """Returns well-known optimizers by name, each as a factory with its space, for any study.

    Each but `tuning_free` tunes its peak rate and its weight decay. Most also choose between two
    values of one more setting. [The benchmark's page](leaderboard.md#the-baselines) lists them.

    Examples:
        >>> print(*sqnjax.baselines(), sep=", ")
        AdamW, SGD, Schedule-Free AdamW, Muon, SOAP, kadamw, tuning_free, SCBB, SDBFGS
    """
    return {name: (factory, copy.deepcopy(space)) for name, (factory, space) in BASELINES.items()}


def _tunable(optimizer: Callable[..., Any], space: dict[str, Any], **more: Any) -> Entry:
    @functools.wraps(optimizer)
    def with_an_array_of_decay(*, weight_decay: float, **settings: Any) -> Any:
        # optax leaves out a decay that is the float 0, which would compile a second program.
        return optimizer(weight_decay=jnp.asarray(weight_decay), **settings)

    return tunable(with_an_array_of_decay, **space, **more)


# A search tries a function's defaults first, so every baseline starts without weight decay.
def _adamw(learning_rate: ScalarOrSchedule, weight_decay: float = 0.0, b2: float = 0.999) -> Any:
    return optax.adamw(learning_rate, b2=b2, weight_decay=weight_decay)


def _sgd(learning_rate: ScalarOrSchedule, weight_decay: float = 0.0, momentum: float = 0.9) -> Any:
    step = optax.sgd(learning_rate, momentum, nesterov=True)
    return optax.chain(optax.add_decayed_weights(weight_decay), step)


def _muon(learning_rate: ScalarOrSchedule, weight_decay: float = 0.0, beta: float = 0.95) -> Any:
    """Returns Muon, scaled to AdamW's size of step (Liu et al., 2025) so that one rate serves."""
    return optax.contrib.muon(
        learning_rate,
        beta=beta,
        weight_decay=weight_decay,
        adam_weight_decay=weight_decay,
        muon_weight_dimension_numbers=_axes_for_muon,
        consistent_rms=0.2,
    )


def _axes_for_muon(params: PyTree) -> PyTree:
    """Returns each leaf's matrix axes, or `None` for the leaves that Muon leaves to AdamW.

    As its authors do, it leaves out vectors, embeddings and the head, and flattens a convolution.
    """

    def axes(path: Any, leaf: Any) -> Any:
        name = jax.tree_util.keystr(path).lower()
        if leaf.ndim < 2 or "embed" in name or "head" in name:
            return None
        return optax.contrib.MuonDimensionNumbers(tuple(range(leaf.ndim - 1)), leaf.ndim - 1)

    return jax.tree.map_with_path(axes, params)


def _kadamw(learning_rate: ScalarOrSchedule, weight_decay: float = 0.0) -> Any:
    return kadamw(learning_rate, weight_decay=lambda count: weight_decay)


def _scbb(
    learning_rate: ScalarOrSchedule, weight_decay: float = 0.0, lambda_max: float = 1e8
) -> Any:
    step = scbb(learning_rate, lambda_max=lambda_max)
    return optax.chain(optax.add_decayed_weights(weight_decay), step)


def _sdbfgs(learning_rate: ScalarOrSchedule, weight_decay: float = 0.0, delta: float = 1e-3) -> Any:
    """Returns SDBFGS for a small model, and its limited-memory form SdLBFGS for any other."""

    def method(params: PyTree) -> optax.GradientTransformationExtraArgs:
        is_small = _trees.size(params) <= _MOST_DENSE_PARAMETERS
        return (sdbfgs if is_small else sdlbfgs)(learning_rate, delta=delta)

    def update(updates: PyTree, state: Any, params: PyTree = None, **extras: Any) -> Any:
        return method(updates).update(updates, state, params, **extras)

    step = optax.GradientTransformationExtraArgs(lambda x: method(x).init(x), update)
    return optax.chain(optax.add_decayed_weights(weight_decay), step)


_ADAPTIVE = {"learning_rate": _ADAPTIVE_RATES, "weight_decay": _DECOUPLED_DECAYS}
_BY_GRADIENT = {"learning_rate": _GRADIENT_RATES, "weight_decay": _PENALTIES}
_WITH_PAIRS = {"learning_rate": _GRADIENT_RATES, "weight_decay": _PENALTIES_WITH_PAIRS}
BASELINES = {
    REFERENCE: _tunable(_adamw, _ADAPTIVE, b2=[0.95, 0.999]),
    "SGD": _tunable(_sgd, _BY_GRADIENT, momentum=[0.9, 0.98]),
    "Schedule-Free AdamW": _tunable(optax.contrib.schedule_free_adamw, _ADAPTIVE, b1=[0.9, 0.98]),
    "Muon": _tunable(_muon, _ADAPTIVE, beta=[0.85, 0.95]),
    "SOAP": _tunable(soap, _ADAPTIVE, b2=[0.95, 0.99]),
    "kadamw": tunable(_kadamw, **_ADAPTIVE),
    "tuning_free": (tuning_free, {}),
    "SCBB": _tunable(_scbb, _WITH_PAIRS, lambda_max=[10.0, 1e8]),
    "SDBFGS": _tunable(_sdbfgs, _WITH_PAIRS, delta=[1e-3, 1.0]),
}
