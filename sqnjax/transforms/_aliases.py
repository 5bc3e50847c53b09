"""The named methods, each a curvature model under the general step, or a link for a chain."""

from typing import Any, Literal

import optax

from sqnjax import curvature
from sqnjax.core import _checks
from sqnjax.core._types import Scalar, ScalarOrSchedule
from sqnjax.curvature._lbfgs import plain_lbfgs
from sqnjax.transforms._pairs import Pairs
from sqnjax.transforms._quasi_newton import quasi_newton, scale_by_quasi_newton


def sdbfgs(
    learning_rate: ScalarOrSchedule,
    *,
    delta: Scalar = 1e-3,
    zeta: ScalarOrSchedule = 1e-4,
    initial_curvature: Any = 1.0,
    pairs: Pairs | None = None,
    state_limit_gib: float | None = None,
) -> optax.GradientTransformationExtraArgs:
    """SDBFGS: stochastic damped BFGS, with a dense matrix. With a random iterate it is RSDBFGS.

    Steps by −α(B⁻¹ + ζI)G, then updates B by [`damped_bfgs`][sqnjax.curvature.damped_bfgs].
    `update` takes the extras listed under [`quasi_newton`][sqnjax.quasi_newton].

    Args:
        learning_rate: α, a number or a schedule.
        delta: δ, the least eigenvalue of B.
        zeta: ζ, a number or a schedule.
        initial_curvature: B₁: a number, a diagonal or a positive definite matrix.
        pairs: How to form pairs.
        state_limit_gib: The largest matrix that `init` allocates. The default is 1 GiB.

    Returns:
        An optax transformation.

    Examples:
        >>> value_fn = lambda x: x[0] ** 2 + 100 * x[1] ** 2
        >>> tx, x = sqnjax.sdbfgs(0.5), jnp.ones(2)
        >>> state = tx.init(x)
        >>> for _ in range(40):
        ...     updates, state = tx.update(jax.grad(value_fn)(x), state, x, value_fn=value_fn)
        ...     x = optax.apply_updates(x, updates)
        >>> bool(value_fn(x) < 1e-10)
        True

    References:
        Wang, Ma and Liu, Stochastic Quasi-Newton Methods for Nonconvex Stochastic Optimization,
        2014, Procedure 4.1.
    """
    model = curvature.damped_bfgs(
        delta=delta, initial_curvature=initial_curvature, state_limit_gib=state_limit_gib
    )
    return quasi_newton(model, learning_rate, zeta=zeta, pairs=pairs)


def res(
    learning_rate: ScalarOrSchedule,
    *,
    delta: Scalar = 1e-3,
    zeta: ScalarOrSchedule = 1e-4,
    initial_curvature: Any = 1.0,
    pairs: Pairs | None = None,
    state_limit_gib: float | None = None,
) -> optax.GradientTransformationExtraArgs:
    """RES: [`sdbfgs`][sqnjax.sdbfgs] without damping, and with the same arguments.

    For strongly convex objectives only. On others B can lose positive definiteness: updates are
    then NaN, `diagnostics(state).failed_solves` counts them, and `run` reports a diverged run.

    References:
        Mokhtari and Ribeiro, RES: Regularized Stochastic BFGS Algorithm, 2014.
    """
    model = curvature.regularized_bfgs(
        delta=delta, initial_curvature=initial_curvature, state_limit_gib=state_limit_gib
    )
    return quasi_newton(model, learning_rate, zeta=zeta, pairs=pairs)


def scbb(
    learning_rate: ScalarOrSchedule,
    *,
    cycle_length: int = 5,
    lambda_min: Scalar = 1e-6,
    lambda_max: Scalar = 1e8,
    variant: Literal["long", "short"] = "long",
    zeta: ScalarOrSchedule = 0.0,
    initial_curvature: Scalar = 1.0,
    pairs: Pairs | None = None,
) -> optax.GradientTransformationExtraArgs:
    """SCBB: stochastic cyclic Barzilai-Borwein steps. With a random iterate it is RSCBB.

    Steps by −α(λ + ζ)G, and at the end of each cycle sets λ by
    [`barzilai_borwein`][sqnjax.curvature.barzilai_borwein]. `update` takes the extras listed under
    [`quasi_newton`][sqnjax.quasi_newton].

    Args:
        learning_rate: α, a number or a schedule.
        cycle_length: q, the steps in a cycle.
        lambda_min: The smallest Barzilai-Borwein step.
        lambda_max: The largest Barzilai-Borwein step.
        variant: `"long"` is sᵀs / sᵀy and `"short"` is sᵀy / yᵀy.
        zeta: ζ, a number or a schedule.
        initial_curvature: The number 1/λ₁.
        pairs: How to form pairs.

    Returns:
        An optax transformation.

    Examples:
        >>> value_fn = lambda x: 2 * x**2
        >>> tx, x = sqnjax.scbb(1.0, cycle_length=1), jnp.array(1.0)
        >>> state = tx.init(x)
        >>> for _ in range(2):
        ...     updates, state = tx.update(jax.grad(value_fn)(x), state, x, value_fn=value_fn)
        ...     x = optax.apply_updates(x, updates)
        >>> print(x)
        0.0

    References:
        Wang, Ma and Liu, Stochastic Quasi-Newton Methods for Nonconvex Stochastic Optimization,
        2014, Procedure 4.2.
    """
    model = curvature.barzilai_borwein(
        lambda_min=lambda_min,
        lambda_max=lambda_max,
        variant=variant,
        initial_curvature=initial_curvature,
    )
    return quasi_newton(model, learning_rate, zeta=zeta, cycle_length=cycle_length, pairs=pairs)


def sdlbfgs(
    learning_rate: ScalarOrSchedule,
    *,
    memory_size: int = 10,
    delta: Scalar = 1.0,
    zeta: ScalarOrSchedule = 0.0,
    pairs: Pairs | None = None,
) -> optax.GradientTransformationExtraArgs:
    """SdLBFGS: stochastic damped L-BFGS, in time and memory O(`memory_size` × n).

    Steps by −α(H + ζI)G, then updates H by [`damped_lbfgs`][sqnjax.curvature.damped_lbfgs].
    `update` takes the extras listed under [`quasi_newton`][sqnjax.quasi_newton]. Chained after
    [`svrg`][sqnjax.svrg] it is SdLBFGS-VR.

    Args:
        learning_rate: α, a number or a schedule.
        memory_size: How many pairs to keep.
        delta: δ, the least curvature to assume. A smaller one allows longer steps.
        zeta: ζ, a number or a schedule.
        pairs: How to form pairs.

    Returns:
        An optax transformation.

    Examples:
        >>> tx, x = sqnjax.sdlbfgs(0.2), jnp.array(0.1)  # next to a maximum of cos
        >>> state = tx.init(x)
        >>> for _ in range(60):
        ...     updates, state = tx.update(jax.grad(jnp.cos)(x), state, x, value_fn=jnp.cos)
        ...     x = optax.apply_updates(x, updates)
        >>> print(f"{x:.3f}")
        3.142

    References:
        Wang, Ma, Goldfarb and Liu, Stochastic Quasi-Newton Methods for Nonconvex Stochastic
        Optimization, 2017.
    """
    model = curvature.damped_lbfgs(memory_size=memory_size, delta=delta)
    return quasi_newton(model, learning_rate, zeta=zeta, pairs=pairs)


def olbfgs(
    learning_rate: ScalarOrSchedule, *, memory_size: int = 10, delta: Scalar = 1e-3
) -> optax.GradientTransformationExtraArgs:
    """Online L-BFGS, a peer for convex objectives: undamped pairs (s, y + δs) from each batch.

    H₀ is the mean of sᵀy / yᵀy over the memory, and I before any pair. A pair without positive
    curvature is skipped.

    Args:
        learning_rate: α, a number or a schedule.
        memory_size: How many pairs to keep.
        delta: δ, the curvature added to every pair. It may be 0.

    References:
        Schraudolph, Yu and Günter, A Stochastic Quasi-Newton Method for Online Convex
        Optimization, 2007.
    """
    shift = _checks.positive("delta", delta, or_zero=True)
    model = plain_lbfgs(memory_size=memory_size, shift=shift, average_scale=True)
    return quasi_newton(model, learning_rate)


def byrd_sqn(
    learning_rate: ScalarOrSchedule, *, memory_size: int = 10, pairs: Pairs | None = None
) -> optax.GradientTransformationExtraArgs:
    """The SQN of Byrd et al., a peer for convex objectives: L-BFGS on Hessian-vector products.

    A pair without positive curvature is skipped.

    Args:
        learning_rate: α, a number or a schedule.
        memory_size: How many pairs to keep.
        pairs: The default is `Pairs(every=10, average=True, hessian_vector=True)`. Add a
            `batch_size` for the larger Hessian batch that the authors use.

    References:
        Byrd, Hansen, Nocedal and Singer, A Stochastic Quasi-Newton Method for Large-Scale
        Optimization, 2016.
    """
    model = plain_lbfgs(memory_size=memory_size, shift=0.0, average_scale=False)
    pairs = pairs or Pairs(every=10, average=True, hessian_vector=True)
    return quasi_newton(model, learning_rate, pairs=pairs)


def scale_by_sdbfgs(
    *,
    delta: Scalar = 1e-3,
    zeta: ScalarOrSchedule = 1e-4,
    initial_curvature: Any = 1.0,
    pairs: Pairs | None = None,
    state_limit_gib: float | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Returns the direction of [`sdbfgs`][sqnjax.sdbfgs], as a link for the middle of a chain."""
    model = curvature.damped_bfgs(
        delta=delta, initial_curvature=initial_curvature, state_limit_gib=state_limit_gib
    )
    return scale_by_quasi_newton(model, zeta=zeta, pairs=pairs)


def scale_by_res(
    *,
    delta: Scalar = 1e-3,
    zeta: ScalarOrSchedule = 1e-4,
    initial_curvature: Any = 1.0,
    pairs: Pairs | None = None,
    state_limit_gib: float | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Returns the direction of [`res`][sqnjax.res], as a link for the middle of a chain."""
    model = curvature.regularized_bfgs(
        delta=delta, initial_curvature=initial_curvature, state_limit_gib=state_limit_gib
    )
    return scale_by_quasi_newton(model, zeta=zeta, pairs=pairs)


def scale_by_scbb(
    *,
    cycle_length: int = 5,
    lambda_min: Scalar = 1e-6,
    lambda_max: Scalar = 1e8,
    variant: Literal["long", "short"] = "long",
    zeta: ScalarOrSchedule = 0.0,
    initial_curvature: Scalar = 1.0,
    pairs: Pairs | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Returns the direction of [`scbb`][sqnjax.scbb], as a link for the middle of a chain."""
    model = curvature.barzilai_borwein(
        lambda_min=lambda_min,
        lambda_max=lambda_max,
        variant=variant,
        initial_curvature=initial_curvature,
    )
    return scale_by_quasi_newton(model, zeta=zeta, cycle_length=cycle_length, pairs=pairs)


def scale_by_sdlbfgs(
    *,
    memory_size: int = 10,
    delta: Scalar = 1.0,
    zeta: ScalarOrSchedule = 0.0,
    pairs: Pairs | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Returns the direction of [`sdlbfgs`][sqnjax.sdlbfgs], as a link for the middle of a chain."""
    model = curvature.damped_lbfgs(memory_size=memory_size, delta=delta)
    return scale_by_quasi_newton(model, zeta=zeta, pairs=pairs)
