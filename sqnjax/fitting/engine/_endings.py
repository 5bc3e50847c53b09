"""Every way that a fit can end, with its status and its message."""

import enum

import numpy as np

from sqnjax.core._records import Status


class Ending(enum.IntEnum):
    """The reason that a fit ended. Saved fits hold these numbers, so they never change."""

    NOT_YET = 0
    MINIMUM = 1
    TOLERANCE = 2
    COLLINEAR = 3
    ASYMPTOTE = 4
    ROUNDED = 5
    BUDGET = 6
    DEFAULT_BUDGET = 7
    NOT_FINITE = 8
    NO_PROGRESS = 9
    PRECISION = 10
    PLATEAU = 11
    NO_MINIMUM = 12
    NOT_A_MEAN = 13
    STRICT_TOLERANCE = 14
    CALLBACK = 15
    ESTIMATE = 16
    ESTIMATE_OF_FINITE = 17
    NAN_DRAWS = 18
    TIME = 19
    INTERRUPTED = 20
    KINK = 21
    UNCONFIRMED = 22
    VANISHED = 23


_CONVERGED = "Converged: a Newton step would gain nothing"
_ESTIMATED = "Converged: on fresh samples, the estimated excess loss is within the tolerance"
_ENDINGS = {
    Ending.NOT_YET: (Status.OUT_OF_BUDGET, "Not finished: this is the fit so far."),
    Ending.MINIMUM: (Status.CONVERGED, _CONVERGED + "."),
    Ending.TOLERANCE: (Status.CONVERGED, "Converged: the gradient is within the tolerance."),
    Ending.COLLINEAR: (
        Status.CONVERGED,
        _CONVERGED + ", but the data leaves a direction undetermined, so other parameters fit as "
        "well. Look for unused parameters, or columns that are collinear in {dtype}.",
    ),
    Ending.ASYMPTOTE: (
        Status.CONVERGED,
        _CONVERGED + ", but the data leaves a direction undetermined: the loss levels off as some "
        "parameters grow without limit, as under separation. Their values mean nothing; a penalty "
        "would fix them.",
    ),
    Ending.ROUNDED: (Status.CONVERGED, _CONVERGED + " that {dtype} parameters can hold."),
    Ending.BUDGET: (Status.OUT_OF_BUDGET, "Out of budget: raise {limit} to go further."),
    Ending.DEFAULT_BUDGET: (
        Status.OUT_OF_BUDGET,
        "Out of budget: it reached the default limit. Pass {limit} to set your own.",
    ),
    Ending.NOT_FINITE: (
        Status.DIVERGED,
        "Failed: the loss or its gradient is not finite at the start.",
    ),
    Ending.NO_PROGRESS: (
        Status.STALLED,
        "Stalled: no step lowers the loss, though its derivatives say that one should. It is not "
        "smooth here, is at the edge of its domain, or has too much round-off in {dtype}.",
    ),
    Ending.KINK: (
        Status.STALLED,
        "Stalled: no step lowers the loss, even from a fresh start of BFGS. It is not smooth here, "
        "is at the edge of its domain, or has too much round-off in {dtype}. At a kink of a convex "
        "loss, such as a quantile's, this is usually the minimum, but curvature cannot confirm it.",
    ),
    Ending.UNCONFIRMED: (
        Status.STALLED,
        "Stalled: Gauss-Newton steps gain no more, but the Hessian does not confirm a minimum. A "
        "more thorough method takes over outside jit and vmap, or if you pass a plain loss.",
    ),
    Ending.VANISHED: (
        Status.STALLED,
        "Stalled at a loss below 1e-16, which steps now lower only slowly. If it cannot be "
        "negative and its units are not tiny, this is a minimum. To go on, pass tolerance=0.",
    ),
    Ending.PRECISION: (
        Status.STALLED,
        "Stalled: {dtype} is too coarse for this problem, whose columns are nearly collinear. "
        "Centre any that lie far from zero, such as dates{or_widen}.",
    ),
    Ending.PLATEAU: (
        Status.STALLED,
        "Stalled on a plateau, where the data leaves some parameters undetermined. Start "
        "elsewhere. If the cause is separation of the classes, add a penalty.",
    ),
    Ending.NO_MINIMUM: (
        Status.STALLED,
        "Stalled: the loss has no minimum. It keeps falling as the parameters grow, as under "
        "separation, so they are undetermined. Add a penalty, or check the sign of the loss.",
    ),
    Ending.NOT_A_MEAN: (
        Status.STALLED,
        "Stalled: the loss is not a mean over rows, so the chunks that were fitted do not add up "
        "to it. Write it as a mean, or call minimize outside jit and with epochs to spare.",
    ),
    Ending.STRICT_TOLERANCE: (
        Status.STALLED,
        "Stalled at the minimum: {dtype} cannot bring the gradient within the tolerance. Raise the "
        "tolerance, or leave it out.",
    ),
    Ending.CALLBACK: (Status.OUT_OF_BUDGET, "Stopped by the callback."),
    Ending.TIME: (Status.OUT_OF_BUDGET, "Out of time: raise max_seconds to go further."),
    Ending.INTERRUPTED: (Status.OUT_OF_BUDGET, "Interrupted: this is the best point so far."),
    Ending.ESTIMATE: (Status.CONVERGED, _ESTIMATED + "."),
    Ending.ESTIMATE_OF_FINITE: (
        Status.CONVERGED,
        _ESTIMATED
        + ", but only for the finite draws. Some gave NaN or infinity, and were left out.",
    ),
    Ending.NAN_DRAWS: (
        Status.STALLED,
        "Stalled: too many draws give NaN or infinity. Mend the sampler, or guard the loss.",
    ),
}
STATUSES = np.array([_ENDINGS[ending][0] for ending in Ending], np.int32)
# These endings get a warning. The others are a right answer, or a limit that the user set.
WARNED = {
    *(ending for ending in Ending if STATUSES[ending] == Status.STALLED),
    Ending.ASYMPTOTE,
    Ending.DEFAULT_BUDGET,
    Ending.INTERRUPTED,
    Ending.ESTIMATE_OF_FINITE,
}
# These stand in for the ending of an old fit, which was saved with its status alone.
BY_STATUS = Ending.TOLERANCE, Ending.BUDGET, Ending.NOT_FINITE, Ending.NO_PROGRESS


def message(ending: int, dtype: np.dtype, limit: str) -> str:
    widen = ", or use float64: jax.config.update('jax_enable_x64', True)"
    or_widen = "" if dtype == np.float64 else widen
    return _ENDINGS[Ending(ending)][1].format(dtype=dtype, limit=limit, or_widen=or_widen)
