"""`kadamw`: AdamW, with each weight matrix's momentum whitened by two Kronecker factors."""

import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

from sqnjax.core import _checks, _sharding, _trees
from sqnjax.core._sealing import chain, transformation
from sqnjax.core._types import PyTree, Scalar, ScalarOrSchedule
from sqnjax.core._varying import varying_like
from sqnjax.curvature._kronecker.allocation import SizeLimits, require_room
from sqnjax.curvature._kronecker.stacks import Stacking
from sqnjax.display._tables import as_text
from sqnjax.transforms import _kadam_rule
from sqnjax.transforms._migration import require_current
from sqnjax.transforms._oracle import with_gradients
from sqnjax.transforms._projections import Watch


class KadamState(NamedTuple):
    """The state of `scale_by_kadam`.

    Attributes:
        count: The steps done.
        mu: The momentum, shaped like the parameters.
        nu: The gradients' mean squares, shaped like the parameters.
        factors: The Kronecker factors of each stack of matrices. On a mesh, each device holds its
            share.
        watch: What shows whether a projection holds a matrix back.
    """

    count: jax.Array  # type: ignore[assignment]  # optax's name hides tuple.count
    mu: PyTree
    nu: PyTree
    factors: Any
    watch: Any = None  # This is `None` only in an old state, until `sqnjax.migrate` fills it.


def kadamw(
    learning_rate: ScalarOrSchedule,
    b1: Scalar = 0.9,
    b2: Scalar = 0.999,
    eps: Scalar = 1e-8,
    eps_root: Scalar = 0.0,
    mu_dtype: Any = None,
    weight_decay: ScalarOrSchedule = 1e-4,
    mask: Any = None,
    *,
    nesterov: bool = False,
    axes: Any = None,
    max_factor_size: int | None = None,
    state_limit_gib: float | None = None,
) -> optax.GradientTransformationExtraArgs:
    """AdamW with Kronecker-factored curvature. Write it where `optax.adamw` stood.

    It is [`scale_by_kadam`][sqnjax.scale_by_kadam], which describes the other arguments, then
    decoupled weight decay, then the learning rate. It needs no `value_fn`, and ignores extras.

    Args:
        learning_rate: A number or a schedule. Start from the one that you tuned for AdamW.
        weight_decay: As in AdamW, it is multiplied by the learning rate.
        mask: Which leaves decay: a tree of booleans, or a function that makes one from `params`.

    Returns:
        An optax transformation.

    Examples:
        >>> inputs = jax.random.normal(jax.random.key(0), (64, 3)) * jnp.array([1, 3, 10])
        >>> loss = lambda w: jnp.mean((inputs @ (w - 1)) ** 2)
        >>> tx, w = sqnjax.kadamw(optax.linear_schedule(0.2, 0, 200)), jnp.zeros((3, 2))
        >>> state, update = tx.init(w), jax.jit(tx.update)
        >>> for _ in range(200):
        ...     updates, state = update(jax.grad(loss)(w), state, w)
        ...     w = optax.apply_updates(w, updates)
        >>> bool(jnp.abs(w - 1).max() < 0.01)
        True
    """
    scaling = scale_by_kadam(
        b1,
        b2,
        eps,
        eps_root,
        mu_dtype,
        nesterov=nesterov,
        axes=axes,
        max_factor_size=max_factor_size,
        state_limit_gib=state_limit_gib,
    )
    decay = _checks.rate("weight_decay", weight_decay), _checks.mask(mask)
    rate = _checks.rate("learning_rate", learning_rate)
    links = (optax.add_decayed_weights, *decay), (optax.scale_by_learning_rate, rate)
    return watched_chain(scaling, axes, max_factor_size, *links)


def scale_by_kadam(
    b1: Scalar = 0.9,
    b2: Scalar = 0.999,
    eps: Scalar = 1e-8,
    eps_root: Scalar = 0.0,
    mu_dtype: Any = None,
    *,
    nesterov: bool = False,
    axes: Any = None,
    max_factor_size: int | None = None,
    state_limit_gib: float | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Rescales updates by whitening each weight matrix's momentum from both sides.

    Vectors and scalars get exactly the step of `optax.scale_by_adam`. It notices bounds on the
    weights, but other projections need `kadamw`, which also knows the step's length.
    [The guide to networks](networks.md) has the rule for matrices, and how a leaf is read.

    Args:
        b1: The decay of the momentum. A matrix's memory starts shorter than this, and grows.
        b2: The decay of the mean squares.
        eps: Added to their root. A matrix whose gradients are far below it hardly moves.
        eps_root: Added under their root.
        mu_dtype: The dtype of the momentum. By default it is float32 or wider, as the rest is.
        nesterov: Look ahead by one step of momentum. A matrix always does, and then by two.
        axes: A tree like `params`, or a function that makes one. It has `None` wherever to guess,
            or a letter for each axis of a leaf: `r` for rows, `c` for columns, `s` for a stack.
        max_factor_size: A longer side gets no factor. By default the limit is 8,192 for a
            matrix's shorter side, and 1,024 for the other.
        state_limit_gib: `init` refuses a larger state. The default is the devices' memory.

    Returns:
        An optax transformation.

    References:
        Lin et al., Understanding and Improving Shampoo and SOAP via Kullback-Leibler
        Minimization, 2025.
    """
    settings = _kadam_rule.KadamSettings(
        _checks.decay("b1", b1),
        _checks.decay("b2", b2),
        _checks.positive("eps", eps, or_zero=True),
        _checks.positive("eps_root", eps_root, or_zero=True),
        _checks.flag("nesterov", nesterov),
    )
    limits = SizeLimits.checked(max_factor_size, state_limit_gib)
    init = Partial(_init, axes, limits, _checks.float_dtype("mu_dtype", mu_dtype))
    return transformation(init, Partial(_update, axes, limits, settings))


def watched_chain(
    scaling: optax.GradientTransformationExtraArgs, axes: Any, factor_size: int | None, *links: Any
) -> optax.GradientTransformationExtraArgs:
    """Returns the chain of `scale_by_kadam` and the links that make its direction a step.

    The watch for projections then gets the step itself, and so finds milder ones.
    """
    whole = chain(scaling, *links)
    limits = SizeLimits.checked(factor_size, None)
    return transformation(whole.init, Partial(_update_chain, axes, limits, whole.update))


def _update_chain(
    axes: Any,
    limits: SizeLimits,
    update: Any,
    updates: PyTree,
    state: tuple[Any, ...],
    params: PyTree = None,
    **extras: Any,
) -> tuple[PyTree, tuple[Any, ...]]:
    step, (first, *rest) = update(updates, state, params, **extras, notes_step=False)
    stacking = _kadam_rule.stacking(updates, axes, limits.factor_size)
    if stacking.groups and _weights(updates, params) is not None:
        sent = functools.partial(_sent, stacking)
        watch = _sharding.placed_by_compiler(sent, first.watch, step, like=first.watch)
        first = first._replace(watch=watch)
    return step, (first, *rest)


def _sent(stacking: Stacking, watch: Watch, step: PyTree) -> Watch:
    return watch.sent(stacking, stacking.stack(step, watch.step.dtype))


def kadam_layout(params: PyTree, *, axes: Any = None, max_factor_size: int | None = None) -> str:
    """Returns a table of how [`kadamw`][sqnjax.kadamw] reads each leaf, to print.

    Args:
        params: The parameters, or their shapes.
        axes: As for [`scale_by_kadam`][sqnjax.scale_by_kadam].
        max_factor_size: As for `scale_by_kadam`.

    Examples:
        >>> print(sqnjax.kadam_layout({"bias": jnp.ones(16), "kernel": jnp.ones((3, 3, 8, 16))}))
        leaf        shape          read as  matrices      factors
        ──────────  ─────────────  ───────  ────────────  ─────────
        ['bias']    (16,)          s                      none
        ['kernel']  (3, 3, 8, 16)  rrrc     1 of 16 × 72  16 and 72
    """
    size = SizeLimits.checked(max_factor_size, None).factor_size
    stacking = _kadam_rule.stacking(params, axes, size)

    def line(path: Any, leaf: Any, letters: str, sizes: tuple[int, ...]) -> list[str]:
        sides = sizes[1:]
        has_factors = _kadam_rule.sides_with_factors(sides[0], sides[1], size)
        factors = " and ".join(str(x) for x, has in zip(sides, has_factors, strict=True) if has)
        matrices = "{} of {} × {}".format(*sizes) if factors else ""
        return [
            jax.tree_util.keystr(path),
            str(jnp.shape(leaf)),
            letters,
            matrices,
            factors or "none",
        ]

    leaves = zip(jax.tree.leaves_with_path(params), stacking.axes, stacking.sizes, strict=True)
    rows = [line(*leaf, letters, sizes) for leaf, letters, sizes in leaves]
    return as_text(["leaf", "shape", "read as", "matrices", "factors"], rows)


def _init(axes: Any, limits: SizeLimits, mu_dtype: Any, params: PyTree) -> KadamState:
    _trees.require_inexact(params)
    dtype, size = _trees.real_dtype(params), limits.factor_size
    stacking = _kadam_rule.stacking(params, axes, size)
    fresh = functools.partial(_kadam_rule.fresh_factors, stacking, dtype, size)
    shapes, mesh = jax.eval_shape(fresh), _sharding.mesh_of(params)
    require_room(_trees.nbytes(shapes) + 2 * dtype.itemsize * _trees.size(params), limits.state_gib)
    splits = mesh and jax.tree.map(lambda x: _sharding.evenly_split(x.shape, mesh), shapes)

    def zeros(real: Any) -> PyTree:
        def of_leaf(leaf: Any) -> jax.Array:
            is_complex = jnp.iscomplexobj(leaf)
            return jnp.zeros_like(leaf, jnp.result_type(dtype, 1j) if is_complex else real)

        with jax.numpy_dtype_promotion("standard"):
            return jax.tree.map(of_leaf, params)

    count = jnp.zeros((), jnp.int32)
    # `optax.tree_map_params` calls this with no leaves, and then needs one leaf for all factors.
    factors = jax.jit(fresh, out_shardings=splits)() if shapes else jnp.zeros((), dtype)
    watch = Watch.first(stacking, dtype)
    state = KadamState(count, zeros(mu_dtype or dtype), zeros(dtype), factors, watch)
    return varying_like(state, params)


def _update(
    axes: Any,
    limits: SizeLimits,
    settings: _kadam_rule.KadamSettings,
    updates: PyTree,
    state: KadamState,
    params: PyTree = None,
    *,
    notes_step: bool = True,
    **_: Any,
) -> tuple[PyTree, KadamState]:
    require_current(state)
    if _shapes(updates) != _shapes(state.mu):
        raise ValueError(
            f"The gradient has the shapes {_shapes(updates)}, but the state {_shapes(state.mu)}. "
            "Call init on the parameters that have gradients."
        )
    stacking = _kadam_rule.stacking(updates, axes, limits.factor_size)
    state = varying_like(state, updates)
    if stacking.groups and stacking.groups.keys() != state.factors.keys():
        raise ValueError("The state is of other axes or another max_factor_size. Call init again.")

    weights = _weights(updates, params) if stacking.groups else None

    def step(
        settings: _kadam_rule.KadamSettings, updates: PyTree, old: KadamState, weights: Any
    ) -> tuple[PyTree, KadamState]:
        watch = old.watch if weights is None else old.watch.arrived(stacking, weights)
        (directions, mu, nu), factors = _kadam_rule.step(
            stacking, settings, old.count, (updates, old.mu, old.nu), old.factors, watch
        )
        if weights is not None and notes_step:
            # The rate is not known here, so this is the step up to a scale.
            watch = _sent(stacking, watch, _trees.scale(-1, directions))
        return directions, KadamState(optax.safe_increment(old.count), mu, nu, factors, watch)

    arguments = settings, updates, state, weights
    return _sharding.placed_by_compiler(step, *arguments, like=(updates, state))


def _weights(updates: PyTree, params: PyTree) -> PyTree | None:
    """Returns the parameters that go with the updates, or `None` if they were not given.

    Like Adam's, this link needs no parameters, so a wrapper may pass it others or none.
    """
    with contextlib.suppress(ValueError):
        params = with_gradients(updates, params)
    return params if _shapes(params) == _shapes(updates) else None


def _shapes(tree: PyTree) -> list[Any]:
    return [jnp.shape(leaf) for leaf in jax.tree.leaves(tree)]
