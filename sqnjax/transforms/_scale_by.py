"""The named methods without their step, for the middle of a chain."""

from typing import Any, Literal

import optax

from sqnjax import curvature
from sqnjax.core._types import Scalar, ScalarOrSchedule
from sqnjax.transforms._pairs import Pairs
from sqnjax.transforms._quasi_newton import scale_by_quasi_newton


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
