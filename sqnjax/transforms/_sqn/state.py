"""The state of `sqn`, and its first value."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.core import _sharding, _trees
from sqnjax.core._types import PyTree
from sqnjax.core._varying import varying_like
from sqnjax.curvature._kronecker.stacks import Stacks
from sqnjax.transforms._diagnostics import Diagnostics, zero_diagnostics
from sqnjax.transforms._findings import Findings
from sqnjax.transforms._projections import Watch
from sqnjax.transforms._sqn.constrained import LARGEST_DTYPE
from sqnjax.transforms._sqn.factors import Factors
from sqnjax.transforms._sqn.layout import Layout
from sqnjax.transforms._sqn.rate import Drift, Rate


class SqnState(NamedTuple):
    """The state of `sqn`. Its large arrays are stacks of matrices, shared out over any mesh.

    Attributes:
        count: The steps done.
        last_pair: The step that had the latest pair.
        curvature: The factors of Q.
        momentum: The running mean of Pg.
        step_squares: The sum of the squares of Pg since the latest pair.
        held: The entries that P leaves out. They are frozen, or never had a gradient, or belong to
            a leaf that a projection holds back.
        largest: The largest recent gradients, which scale the steps of such a leaf.
        watch: What shows whether there is one.
        usual: The usual length of Qg.
        reach: The share of its usual length that a probe has, which falls if probes fail.
        rate: The shares `brake` and `warmth`, which multiply the rate, and what decides them.
        diagnostics: The counts of pairs and of extra gradients.
        findings: What is known of the caller's `grad`, and of earlier links.
    """

    count: jax.Array  # type: ignore[assignment]  # optax's name hides tuple.count
    last_pair: jax.Array
    curvature: Factors
    momentum: Stacks
    step_squares: Stacks
    held: Stacks
    largest: Stacks
    watch: Watch
    usual: jax.Array
    reach: jax.Array
    rate: Rate
    diagnostics: Diagnostics
    findings: Findings

    @property
    def used_pairs(self) -> jax.Array:
        return (self.diagnostics.pairs - self.diagnostics.skipped_pairs).astype(self.usual.dtype)


def first_state(params: PyTree) -> SqnState:
    _trees.require_inexact(params)
    layout = Layout(params)

    def stacks(value: Any, dtype: Any = layout.dtype) -> Stacks:
        return {name: jnp.full(shape, value, dtype) for name, shape in layout.shapes.items()}

    def number(value: Any, dtype: Any = layout.dtype) -> jax.Array:
        return jnp.full((), value, dtype)

    def fresh() -> SqnState:
        return SqnState(
            count=number(0, jnp.int32),
            last_pair=number(-1, jnp.int32),
            curvature=Factors.first(layout),
            momentum=stacks(0),
            step_squares=stacks(0),
            held=stacks(True, bool),
            largest=stacks(0, LARGEST_DTYPE),
            watch=Watch.first(layout.stacking, layout.dtype),
            usual=number(0),
            reach=number(1),
            rate=Rate(
                number(0), number(1), number(1), number(1), Drift(number(0), stacks(0), number(0))
            ),
            diagnostics=zero_diagnostics(),
            findings=Findings.first(layout.dtype),
        )

    if (mesh := _sharding.mesh_of(params)) is None:
        return varying_like(fresh(), params)
    splits = jax.tree.map(lambda x: _sharding.evenly_split(x.shape, mesh), jax.eval_shape(fresh))
    # Every device reads all of the watch, which is small.
    whole = _sharding.evenly_split((), mesh)
    splits = splits._replace(watch=jax.tree.map(lambda _: whole, splits.watch))
    return varying_like(jax.jit(fresh, out_shardings=splits)(), params)
