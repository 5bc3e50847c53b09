"""Refuses error bars whose formula visibly fails, and warns of those that are doubtful."""

import jax
import numpy as np

from sqnjax.core._warnings import warn
from sqnjax.fitting.inference._sandwich import Estimate
from sqnjax.fitting.objective import FlatLoss, OnRows, _inspection
from sqnjax.runtime import _programs, _unstable

FOR_A_TOTAL = 'For a total negative log-likelihood, pass robust=False and reduction="sum".'
NOT_A_MEAN = (
    "These errors need a loss that is a mean over independent rows, and this one is not. For a "
    'sum, pass reduction="sum". For counts, pass frequency_weights. For sampling weights, take the '
    f"mean of weight times loss. Drop rows that the loss ignores. {FOR_A_TOTAL}"
)
_MOST_NAMES = 10
_NEAR = 0.1  # A distance of this many standard errors from the minimum moves no published digit.
_MOST_BLUR = 0.01  # A relative error of this size leaves two right digits.
_FEW_CLUSTERS = 20  # With fewer clusters, 95% intervals cover at most 93% of the time.
# Below this ratio of curvatures, the errors may be half of what they should be.
_LEAST_WIDER_CURVATURE = 0.5
# No roughly true likelihood has gradients whose variance is off by this factor, either way.
_MOST_DISPERSION = 10.0


def require_rows(objective: OnRows, robust: bool) -> None:
    """Raises unless the loss reads several rows, since the errors come from the rows' spread."""
    batch, loss = _inspection.shapes(objective.rows.own, objective.total), objective.loss
    traced = _programs.trace(FlatLoss.value, loss, _inspection.vector(loss), batch)
    if not _unstable.reads_last_inputs(traced, len(jax.tree.leaves(batch))):
        raise ValueError(
            "The loss does not read its batch, so no row differs from another. Take the data from "
            f"its second argument. {FOR_A_TOTAL}"
        )
    if objective.total == 1 and getattr(objective.rows.own, "counts", None) is None:
        text = "data has one row, so its spread is unknown. Pass a row for each observation. "
        text += FOR_A_TOTAL
        if robust:
            raise ValueError(text)
        warn(text)


def announce(found: Estimate, objective: OnRows) -> None:
    if not found.is_mean:
        raise ValueError(NOT_A_MEAN + " It must also be finite at params.")
    if not found.is_convex:
        raise ValueError(
            "params is not a minimum: the Hessian there is not finite, or has negative curvature. "
            "Pass the params of a fit that converged."
        )
    if found.num_clusters == 1:
        raise ValueError("clusters has one label, so their spread is unknown. Pass dozens or more.")
    if notes := _doubts(found, objective):
        warn(" ".join(notes))


def _doubts(found: Estimate, objective: OnRows) -> list[str]:
    def named(flags: np.ndarray) -> str:
        indices = np.flatnonzero(flags)
        more = f" and {len(indices) - _MOST_NAMES} more" * (len(indices) > _MOST_NAMES)
        return ", ".join(map(objective.loss.layout.name, indices[:_MOST_NAMES])) + more

    notes, is_determined = [], not found.undetermined.any()
    if not is_determined:
        notes.append(
            f"The data leaves {named(found.undetermined)} undetermined, so their errors are "
            "infinite. Look for unused parameters, separation, a loss with kinks, or columns that "
            f"are collinear in {objective.dtype}."
        )
    if found.distance > _NEAR:
        notes.append(
            f"params is {found.distance:.2g} standard errors from the minimum, so these may be "
            "wrong. Pass the params of a fit that converged without L1, and any bounds."
        )
    elif is_determined and found.wider_curvature < _LEAST_WIDER_CURVATURE:
        notes.append(
            "The curvature is unreliable: over one standard error it is "
            f"{found.wider_curvature:.2g} of that at params, as near a kink. Smooth the loss more "
            "widely, or use a bootstrap."
        )
    if np.any(vanishing := found.vanishing & ~found.undetermined):
        notes.append(
            f"The errors of {named(vanishing)} come out as zero, as their rows do not differ, or "
            "one row or cluster alone determines them. Do not report them."
        )
    if found.num_clusters is not None and found.num_clusters < _FEW_CLUSTERS:
        notes.append(
            f"With only {found.num_clusters} clusters, these errors are likely to be too small. "
            "Use a wild bootstrap, or at least Student's t with one degree fewer than the clusters."
        )
    if not 1 / _MOST_DISPERSION < found.dispersion < _MOST_DISPERSION:
        notes.append(
            f"The rows' gradients have {found.dispersion:.2g} times the variance that a true "
            "negative log-likelihood's would have. Pass robust=True."
        )
    if found.blur > _MOST_BLUR:
        notes.append(f"{objective.dtype} leaves these errors few digits. Centre the columns.")
    if np.isnan(found.matrix).all():
        notes.append("There are no more residuals than parameters, so the errors are unknown.")
    return notes
