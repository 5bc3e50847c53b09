"""Turns the extras of an `update` call into gradients at points of our choosing."""

import dataclasses
import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from sqnjax.core import _checks, _trees
from sqnjax.core._control import max_over_lanes, when
from sqnjax.core._types import PyTree
from sqnjax.transforms._findings import Findings
from sqnjax.transforms._replicas import Replicas

_ALIGNED = 0.9999  # Round-off allows this cosine, and noise or weight decay seldom reaches it.
VALUE_ULPS = 100  # A loss sums many terms, so this many units may be only its round-off.
_HOW_TO_CALL = """Write

    value_fn = lambda p: loss(p, batch)
    grads = jax.grad(value_fn)(params)
    updates, state = tx.update(grads, state, params, value_fn=value_fn, grad=grads)

or pass gradient_fn=... in place of value_fn if there is no loss. If you did pass it, something on
the way dropped it. In place of optax.MultiSteps, use sqnjax.multi_steps. In place of Flax's
TrainState.apply_gradients, use sqnjax.apply_gradients. For NumPyro's SVI, wrap the optimizer in
sqnjax.for_numpyro."""


@dataclasses.dataclass(frozen=True)
class Oracle:
    """The objective on one batch, as a function of the leaves that we optimize."""

    params: PyTree
    extras: dict[str, Any]
    spent: int = 0  # The gradients that were spent on checking the caller's.
    replicas: Replicas = dataclasses.field(default_factory=Replicas)

    @classmethod
    def of_leaves(cls, updates: PyTree, params: PyTree, extras: dict[str, Any]) -> "Oracle":
        """Returns the oracle of the leaves that have updates. The others are held fixed."""
        trained = with_gradients(updates, params)
        extras = extras if trained is params else {"full_params": params} | extras
        replicas = Replicas.of(trained, updates)
        # The caller may have passed these before it averaged them.
        own = {x: extras[x] for x in ("value", "grad") if extras.get(x, updates) is not updates}
        return cls(trained, extras | replicas.mean(own), replicas=replicas)

    @classmethod
    def of(cls, updates: PyTree, params: PyTree, extras: dict[str, Any]) -> tuple["Oracle", PyTree]:
        """Returns the oracle of an `update` call, and its updates as a direction of ascent."""
        oracle = cls.of_leaves(updates, params, extras)
        params, extras = oracle.params, oracle.extras
        if extras.get("gradient_fn") or not _trees.has_complex(params):
            return oracle, updates
        # Only measuring can tell which of `updates` and `grad` the caller has conjugated.
        value, gradient = oracle.value_and_gradient(params)
        oracle = cls(params, extras | {"value": value, "grad": gradient}, 1, oracle.replicas)
        mirrored = _is_mirror_image(updates, gradient)
        return oracle, _trees.where(mirrored, _trees.conjugate(updates), updates)

    def __post_init__(self) -> None:
        if self.params is None:
            raise ValueError(f"This optimizer needs `params` and `value_fn`. {_HOW_TO_CALL}")
        if not has_function(self.extras):
            raise ValueError(f"This optimizer needs `value_fn`, a function. {_HOW_TO_CALL}")
        holes = any(map(_is_hole, jax.tree.leaves(self.params, is_leaf=_is_hole)))
        if holes and "full_params" not in self.extras:
            raise ValueError(
                "optax.masked or optax.partition hid some parameters, and value_fn needs them all. "
                "Wrap it: sqnjax.with_full_params(optax.masked(...))."
            )

    @property
    def _function(self) -> Any:
        return self.extras.get("gradient_fn") or self.extras.get("value_fn")

    def known_gradient(self) -> PyTree | None:
        """Returns the raw gradient at `params`, if the caller passed it."""
        grad = self.extras.get("grad")
        return None if grad is None else self._ours(grad)

    @property
    def is_grad_vouched_for(self) -> bool:
        """Whether `grad` is known to be the function's own, because sqnjax evaluated it."""
        return self.spent > 0 or getattr(self._function, "own_grad", self) is self.extras["grad"]

    def is_check_due(self, findings: Findings, pairs: jax.Array) -> jax.Array | bool:
        """Returns whether this pair evaluates the gradient that the caller passed as `grad`.

        That happens when the count of earlier `pairs` is 0, 1, 2, 4, 8 and so on, since a wrong
        `grad` may start out right. It happens at every pair once the two have differed.
        """
        if self.extras.get("grad") is None or self.is_grad_vouched_for:
            return False
        return findings.has_wrong_grad | (pairs & (pairs - 1) == 0)

    def checked(
        self, findings: Findings, is_due: jax.Array | bool, *, with_value: bool = False
    ) -> tuple["Oracle", Findings]:
        """Returns the oracle with its own `grad`, or `value` too, if the caller's are others.

        The caller's may be a sum where `value_fn` is a mean, or be clipped, or have another batch.
        A difference of two gradients would then say nothing of the curvature.
        """
        if is_due is False:
            return self, findings
        value = self.extras.get("value") if with_value and self.has_value else None
        given = _trees.strongly_typed((value, self.known_gradient()))

        def evaluated(carry: tuple[PyTree, jax.Array]) -> tuple[PyTree, jax.Array]:
            own = self.value_and_gradient(self.params)
            own = _trees.from_real((None if value is None else own[0], own[1]), given)
            is_wrong = carry[1] | (is_due & _differ(*given, *own))
            return _trees.where(is_wrong, own, carry[0]), is_wrong

        unchecked = given, findings.has_wrong_grad
        (value, grad), is_wrong = when(max_over_lanes(is_due), evaluated, unchecked)
        oracle = dataclasses.replace(self, extras=self.extras | {"value": value, "grad": grad})
        return oracle, findings._replace(has_wrong_grad=is_wrong)

    def gradient(self, point: PyTree) -> PyTree:
        if self.extras.get("gradient_fn"):
            return self.replicas.mean(self._ours(self._call("gradient_fn", point)))
        gradient = jax.grad(functools.partial(self._call, "value_fn"))(point)
        return self.replicas.mean(_trees.conjugate(gradient))

    @property
    def has_value(self) -> bool:
        return callable(self.extras.get("value_fn"))

    def value(self, point: PyTree) -> Any:
        return self.replicas.mean(self._call("value_fn", point))

    def value_and_gradient(self, point: PyTree) -> tuple[Any, PyTree]:
        """Returns the loss and its gradient. The loss is zero if only `gradient_fn` was given."""
        if self.extras.get("gradient_fn"):
            return self.value(point) if self.has_value else 0.0, self.gradient(point)
        value, gradient = jax.value_and_grad(functools.partial(self._call, "value_fn"))(point)
        return self.replicas.mean((value, _trees.conjugate(gradient)))

    def _call(self, name: str, point: PyTree) -> Any:
        # `run` counts the gradients of other optimizers. Ours report their own.
        function = getattr(self.extras[name], "uncounted", self.extras[name])
        named = {each: self.extras[each] for each in _keywords(function) if each in self.extras}
        output = function(self._filled(point), **named)
        return _checks.one_value(output) if name == "value_fn" else output

    def own_batch(self) -> PyTree:
        """Returns the batch if `residual_fn` takes one, and otherwise `None`."""
        return (
            self.extras.get("batch") if "batch" in _keywords(self.extras["residual_fn"]) else None
        )

    def residuals(self, point: PyTree, batch: PyTree) -> PyTree:
        extras = self.extras if batch is None else self.extras | {"batch": batch}
        return Oracle(self.params, extras)._call("residual_fn", point)

    def on_new_batch(self, size: int) -> "Oracle":
        """Returns the same objective on a fresh batch of this size."""
        if "sample_fn" not in self.extras or "batch" not in _keywords(self._function):
            raise ValueError(
                "Pairs(batch_size=...) draws its own batches, so `update` needs sample_fn(size), "
                "and a value_fn with an argument named batch. Write tx.update(grads, state, "
                "params, value_fn=loss, batch=batch, sample_fn=lambda size: draw(key, size))."
            )
        batch = self.extras["sample_fn"](size)
        return dataclasses.replace(self, extras=self.extras | {"batch": batch, "grad": None})

    def _filled(self, point: PyTree) -> PyTree:
        if "full_params" not in self.extras:
            return point
        full = self.extras["full_params"]
        return jax.tree.map(lambda x, y: y if _is_absent(x) else x, point, full, is_leaf=_is_absent)

    def _ours(self, full: PyTree) -> PyTree:
        return jax.tree.map(
            lambda x, y: x if _is_absent(x) else y, self.params, full, is_leaf=_is_absent
        )


def vouch_for(extras: dict[str, Any]) -> None:
    """Marks `grad` and `value` as those of the extras' function, so that they need no check."""
    function = extras.get("gradient_fn") or extras["value_fn"]
    function.own_grad = extras["grad"]


def has_function(extras: dict[str, Any]) -> bool:
    return callable(extras.get("gradient_fn") or extras.get("value_fn"))


def with_gradients(updates: PyTree, params: PyTree) -> PyTree:
    """Returns the leaves of `params` that have updates, and `params` itself if all of them do.

    Equinox passes a whole module, whose gradient has `None` for each function or fixed array.
    """
    if len(jax.tree.leaves(params)) <= len(jax.tree.leaves(updates)):
        return params
    return jax.tree.map(lambda u, x: u if _is_absent(u) else x, updates, params, is_leaf=_is_absent)


def _differ(value: Any, grad: PyTree, own_value: Any, own_grad: PyTree) -> jax.Array:
    """Returns whether the gradients, or the values, differ by more than round-off."""
    given, own = (_trees.to_real(each, _trees.real_dtype(own_grad)) for each in (grad, own_grad))
    largest = jnp.stack([abs(x).max(initial=0) for x in jax.tree.leaves(own)]).max()
    gaps = [abs(x).max(initial=0) for x in jax.tree.leaves(_trees.subtract(given, own))]
    differ = jnp.stack(gaps).max() > _trees.coarsest_eps(grad) ** 0.5 * largest
    if value is None:
        return differ
    return differ | (abs(value - own_value) > VALUE_ULPS * _trees.coarsest_eps(value) * abs(value))


def _is_hole(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _is_absent(node: Any) -> bool:
    return node is None or _is_hole(node)


def _is_mirror_image(updates: PyTree, gradient: PyTree) -> jax.Array:
    """Returns whether the updates follow the gradient's complex conjugate rather than itself."""
    u, g, mirrored = map(_trees.to_real, (updates, gradient, _trees.conjugate(gradient)))
    aligned = _ALIGNED * jnp.sqrt(_trees.dot(u, u)) * jnp.sqrt(_trees.dot(g, g))
    return _trees.dot(u, mirrored) > jnp.maximum(aligned, _trees.dot(u, g))


def _keywords(function: Callable[..., Any]) -> list[str]:
    """Returns the arguments that `function` names, after the parameters."""
    try:
        return list(inspect.signature(function).parameters)[1:]
    except ValueError:
        return []
