"""Tries a few distant points, where the derivatives can show no way down.

Without them, a fit that starts on a saddle or on a plateau would say that it had converged.
"""

import numpy as np

from sqnjax.core._arrays import Array, choose, namespace, repeat_while
from sqnjax.core._point import BEYOND_ROUND_OFF
from sqnjax.curvature._hessian import Findings
from sqnjax.fitting.engine import Attempt, Ending
from sqnjax.fitting.methods._measuring import Resolution
from sqnjax.fitting.methods.on_data._base import OnData
from sqnjax.steps._region import Region

# These are multiples of three directions, and are tried in this order.
# Along negative curvature, the way down may be short.
_CONCAVE_STEPS = np.outer([0.9, 0.3, 0.03, 1e-3, 1e-5], [1, -1]).ravel()
# These go toward zero, and then away from it.
_PLATEAU_STEPS = np.array([-0.5, -0.9, -0.99, -1.0, 9.0])
# These are for parameters that the loss has never moved.
_FAR_STEPS = np.array([99.0, -99.0, 1e4, 1e6])


def ignored_coordinates(x: Array, findings: Findings, resolution: Resolution) -> Array:
    """Returns which coordinates have so little curvature that doubling them would go unnoticed."""
    unnoticed = abs(findings.diagonal) * x**2 <= BEYOND_ROUND_OFF * resolution.round_off
    return unnoticed & ~findings.held & ((x != 0) | (findings.diagonal == 0))


def probe(
    method: OnData, attempt: Attempt, findings: Findings, resolution: Resolution, region: Region
) -> tuple[Attempt, Array]:
    """Returns (the attempt at any lower point, whether ignored coordinates moved the loss)."""
    xp, here, objective = namespace(attempt.point.x), attempt.point, method.objective
    drop = xp.maximum(abs(here.value), abs(attempt.first.value))
    longest = region._replace(radius=1.0).longest_step(findings.concave)
    concave = findings.concave * xp.minimum(xp.where(drop > 0, drop, 1) ** 0.5, longest)
    # Unequal entries break any symmetry.
    uneven = (1 + np.sin(np.arange(len(here.x))) / 2).astype(here.x.dtype)
    across = xp.where(here.x == 0, uneven, here.x) * ignored_coordinates(
        here.x, findings, resolution
    )
    unmoved = across * (abs(here.x - attempt.first.x) <= objective.eps**0.5 * abs(here.x))

    steps = xp.asarray(np.concatenate([_CONCAVE_STEPS, _PLATEAU_STEPS, _FAR_STEPS]), here.x.dtype)
    # The second and third kinds of step begin at these indices.
    plateau, far = len(_CONCAVE_STEPS), len(steps) - len(_FAR_STEPS)
    begin = xp.where(concave.any(), 0, plateau)
    end = xp.where(unmoved.any(), len(steps), xp.where(across.any(), far, plateau))

    def try_next(carry: tuple[Array, Attempt, Array]) -> tuple[Array, Attempt, Array]:
        index, attempt, reacted = carry
        direction = xp.where(index < plateau, concave, xp.where(index < far, across, unmoved))
        offset = steps[index] * direction
        trial, attempt = objective.point(here.x + offset), attempt.spend(objective.total)
        change = trial.value - here.value
        expected = abs(findings.diagonal) @ xp.where(index < far, across, offset) ** 2
        is_surprise = abs(change) > BEYOND_ROUND_OFF * (resolution.round_off + expected)
        round_off = resolution.round_off + Resolution.at(objective, attempt, trial).round_off
        # A lower point that far away would lie in an arbitrary valley.
        lower = (change < -round_off) & trial.is_finite & (index < far)
        attempt = choose(lower, attempt.move_to(trial), attempt)
        return (
            xp.where(lower, end, index + 1),
            attempt,
            reacted | (is_surprise & (index >= plateau)),
        )

    index, attempt, reacted = repeat_while(
        lambda carry: (carry[0] < end) & (method.passes_left(carry[1]) > 0),
        try_next,
        (begin, attempt, xp.bool_(False)),
    )
    return attempt.end_if(index < end, Ending.BUDGET), reacted
