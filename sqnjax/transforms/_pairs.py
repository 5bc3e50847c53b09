"""Secant pairs: which segment s spans, and how the change y in the gradient is measured on it."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.core import _checks, _trees
from sqnjax.core._control import apart_from_reduction
from sqnjax.core._types import PyTree
from sqnjax.transforms import _earlier_links
from sqnjax.transforms._findings import Findings
from sqnjax.transforms._oracle import Oracle


@dataclasses.dataclass(frozen=True, kw_only=True)
class Pairs:
    """How an optimizer forms its secant pairs. The default is the paper's way.

    Both ends of a pair always see the same batch, so additive noise cancels in y.

    Attributes:
        every: Form one pair across every this many steps. `None` keeps the method's own rhythm:
            a pair across each step, or for `scbb` across the last step of each cycle.
        average: Let s join the mean iterates of two such stretches, rather than their ends.
        batch_size: Measure y on a fresh batch of this size. `update` then needs
            `sample_fn(size) -> batch`, and a `value_fn` that names `batch`. `run` passes both.
        hessian_vector: Take y = ∇²F s at the newer end, rather than a difference of gradients.
            This counts as two gradients.
    """

    every: int | None = None
    average: bool = False
    batch_size: int | None = None
    hessian_vector: bool = False

    def __post_init__(self) -> None:
        for name in ("every", "batch_size"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, _checks.whole(name, getattr(self, name)))
        for name in ("average", "hessian_vector"):
            _checks.flag(name, getattr(self, name))
        if self.average and self.every is None:
            raise ValueError("Pairs(average=True) needs `every`, the number of steps to average.")


def spans_several_steps(pairs: Pairs) -> bool:
    return pairs.average or pairs.every not in (None, 1)


class Segment(NamedTuple):
    """Two points, with the gradient at either if the caller has supplied it."""

    start: PyTree
    end: PyTree
    start_gradient: PyTree | None = None
    end_gradient: PyTree | None = None

    def with_known(self, gradient: PyTree | None) -> "Segment":
        """Returns the segment with this in place of the gradient that the caller supplied."""
        known = [None if each is None else gradient for each in self[2:]]
        return Segment(self.start, self.end, *known)


def clear_of_round_off(segment: Segment, step: PyTree, params: PyTree) -> tuple[Segment, jax.Array]:
    """Returns the segment, or a longer one along `step` if it is so short that y would be noise.

    A short pair means the same at any length, so this is the pair that exact arithmetic would give.
    Without it, a step that is too short to measure could never grow. The second result is the
    multiple of `step` that a longer segment spans, or else 1.
    """
    start, end = _trees.to_real(segment.start), _trees.to_real(segment.end)
    eps, s = _trees.coarsest_eps(segment.end), _trees.subtract(end, start)
    # At the length eps^¾ ‖x‖, y has about two digits in float32.
    least = eps**1.5 * _squared_size_of_moving(step, end)
    stretch = jnp.sqrt(_trees.quotient(least, _trees.dot(step, step)))
    is_lost = (_trees.dot(s, s) < least) & (stretch > 1) & jnp.isfinite(stretch)
    # The end at the parameters stays as it is, since its gradient is known or is needed.
    far, near, way = ("start", end, -stretch) if segment.end is params else ("end", start, stretch)
    old = getattr(segment, far)
    moved = _trees.where(is_lost, _trees.from_real(_trees.add_scaled(near, way, step), old), old)
    return segment._replace(**{far: moved}), jnp.where(is_lost, stretch, 1)


def cost(pairs: Pairs, segment: Segment) -> dict[str, int]:
    """Returns the gradients that `measure` spends, by their name in the diagnostics."""
    if pairs.batch_size:
        return {"other_sfo_calls": 2 * pairs.batch_size}
    known = segment.start_gradient is not None or segment.end_gradient is not None
    return {"extra_gradients": 1 if known and not pairs.hessian_vector else 2}


def differences(segment: Segment, oracle: Oracle) -> tuple[PyTree, PyTree, PyTree, PyTree]:
    """Returns s, y, and the gradients at the start and at the end, all as real trees."""
    dtype = _trees.real_dtype(segment.end)

    def real_gradient(point: PyTree, known: PyTree | None) -> PyTree:
        return _trees.to_real(oracle.gradient(point) if known is None else known, dtype)

    s = _trees.subtract(_trees.to_real(segment.end), _trees.to_real(segment.start))
    at_end = real_gradient(segment.end, segment.end_gradient)
    at_start = real_gradient(segment.start, segment.start_gradient)
    return s, _trees.subtract(at_end, at_start), at_start, at_end


def measure(
    pairs: Pairs,
    segment: Segment,
    oracle: Oracle,
    updates: PyTree,
    findings: Findings,
    is_check_due: jax.Array | bool,
) -> tuple[PyTree, PyTree, jax.Array, Findings]:
    """Returns s and y as real trees, whether they say anything about curvature, and the findings.

    `updates` is what earlier links of the chain made of the gradient at the oracle's parameters.
    """
    is_chained = not _earlier_links.are_absent(updates, oracle.known_gradient())
    oracle, findings = oracle.checked(findings, is_check_due)
    here, own = oracle.params, oracle.known_gradient()
    segment = segment.with_known(own)
    if pairs.batch_size:
        oracle, segment = oracle.on_new_batch(pairs.batch_size), Segment(segment.start, segment.end)
    dtype, end = _trees.real_dtype(segment.end), _trees.to_real(segment.end)
    if pairs.hessian_vector:
        s = _trees.subtract(end, _trees.to_real(segment.start))
        tangent = _trees.from_real(s, segment.end)
        _, y = jax.jvp(
            lambda point: _trees.to_real(oracle.gradient(point), dtype), (segment.end,), (tangent,)
        )
    else:
        s, y, at_start, at_end = differences(segment, oracle)
        if own is None and not pairs.batch_size:
            own = at_start if segment.start is here else at_end if segment.end is here else None
    if is_chained or is_check_due is not False:
        u, g, x = (_trees.to_real(each, dtype) for each in (updates, own, here))
        if is_chained:
            links, findings = _earlier_links.read(u, g, x, _trees.coarsest_eps(updates), findings)
        else:
            links = _earlier_links.as_a_multiple(u, g)
        # A negated gradient may be ascent or a rate that came early. The curvature tells which.
        is_ascent = links.opposes & (_trees.dot(s, y) < 0)
        y = links.change_in_gradient(s, _trees.scale(jnp.where(is_ascent, -1, 1), y))
    s, y = jax.tree.map(apart_from_reduction, (s, y))
    return s, y, is_informative(s, y, end), findings


def is_informative(s: PyTree, y: PyTree, end: PyTree) -> jax.Array:
    """Returns whether s stands out from the round-off of x, and sᵀs and yᵀy are representable."""
    ss, limits = _trees.dot(s, s), jnp.finfo(_trees.real_dtype(end))
    round_off = jnp.maximum(
        limits.eps**2 * _squared_size_of_moving(s, end), limits.tiny / limits.eps
    )
    return (ss > round_off) & jnp.isfinite(ss + _trees.dot(y, y))


def _squared_size_of_moving(s: PyTree, x: PyTree) -> jax.Array:
    """Returns xᵀx over the leaves that move. The others have no round-off, however large."""
    sizes = jax.tree.map(lambda s, x: jnp.where(_trees.dot(s, s) > 0, _trees.dot(x, x), 0), s, x)
    return jnp.asarray(sum(jax.tree.leaves(sizes)))
