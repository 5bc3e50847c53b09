"""The objective of an expectation on a sample, whose draws are made in chunks and never stored."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh

from sqnjax.core import _squares, _trees
from sqnjax.core._arrays import Array, namespace
from sqnjax.core._point import ULPS, Point
from sqnjax.core._types import PyTree
from sqnjax.fitting.objective import _inspection
from sqnjax.fitting.objective._flat_loss import FlatLoss, Objective
from sqnjax.runs._problem import Problem, require_repeatable
from sqnjax.runtime import _programs
from sqnjax.runtime._devices import AXIS, SHARED
from sqnjax.runtime._identity import Identity, marked

SMALLEST = 8  # The smallest sample has this many draws.
_LARGEST_CHUNK, _CHUNK_BYTES = 128, 2**21  # With these limits, a chunk's work stays in the cache.
_AUX_DRAWS, _AUX_BYTES = 4096, 2**26  # These limit the one batch that gives the metrics.
# A thread is worth starting for each so many bytes of the loss's largest array.
_THREAD_BYTES = 2**16


class Sample(NamedTuple):
    """The identity of a sample of draws. Samples with different numbers are independent."""

    key: Array  # This is the key's raw data.
    number: Array
    size: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class OnDraws(Objective):
    """The mean loss over a sample of draws. Chunks that are not finite are left out."""

    draw: Any
    aux_key: jax.Array
    unit: int  # Every sample's size is a multiple of this.
    chunk: int
    bytes_per_draw: int
    mesh: Mesh | None

    @classmethod
    def of(
        cls, problem: Problem, blank: FlatLoss, key: jax.Array, mesh: Mesh | None, least: int
    ) -> "OnDraws":
        """Returns the objective of a problem. `blank` has its loss's settings, but no functions."""
        layout = blank.layout

        def build(prepare: Callable[[Any], Any]) -> OnDraws:
            value = _squares.wrapped(_squares.with_aux(problem.loss, blank.has_aux), prepare)
            gradient, draw = prepare(problem.gradient), prepare(problem.sample)
            draw = marked(draw, Identity.of(_draw, draw, key, _LARGEST_CHUNK))
            if not _programs.is_jit_disabled():
                _programs.analyse(require_repeatable, draw, _LARGEST_CHUNK)

            def shapes(size: int) -> PyTree:
                return _programs.trace(_draw, draw, key, size).out_info

            loss = blank._replace(function=value, given_gradient=gradient)
            loss = loss.with_version(shapes(_LARGEST_CHUNK))
            dtype, largest = _inspection.inspect_value(loss, shapes(_LARGEST_CHUNK))
            per_draw = max(largest, _trees.nbytes(shapes(_LARGEST_CHUNK))) // _LARGEST_CHUNK + 1
            if loss.has_aux:
                _programs.trace(FlatLoss.aux, loss, _inspection.vector(loss), shapes(SMALLEST))
            chunk = _LARGEST_CHUNK
            while chunk > SMALLEST and chunk * per_draw > _CHUNK_BYTES:
                chunk //= 2
            loss = _inspection.with_products(loss, shapes(chunk), layout.size)
            dtype = layout.coarsest_with(dtype)
            return cls(loss, dtype, draw, key, min(least, chunk), chunk, per_draw, mesh)

        return _programs.with_numbers_traced(build)

    @property
    def source(self) -> PyTree:
        return self.draw

    @functools.cached_property
    def operations(self) -> float:
        batch = _programs.trace(_draw, self.draw, self.aux_key, _LARGEST_CHUNK).out_info
        return _inspection.operations(self.loss, batch)

    def point(self, x: Array, sample: Sample) -> tuple[Point, Array]:
        """Returns the loss and gradient at x, and the number of draws that were left out."""
        x = self.constraints.feasible(x)
        (value, gradient), kept = self._mean(FlatLoss.value_and_gradient, sample, x)
        return self.constraints.point(x, value, gradient), sample.size - kept

    def point_in_domain(self, x: Array, sample: Sample, left_out: Array) -> Point:
        """Returns the loss and gradient at x, with a NaN loss if x is outside the loss's domain.

        It counts as outside if more than `left_out` draws of the sample are not finite there.
        """
        point, failed = self.point(x, sample)
        return point._replace(value=namespace(x).where(failed > left_out, np.nan, point.value))

    def round_off(self, point: Point) -> Array:
        return np.inf if self.loss.function is None else ULPS * self.eps * abs(point.value)

    def slopes(self, start: Point, end: Point) -> list[Array]:
        """Returns the slopes along a move, at both of its ends."""
        change = self.constraints.linear_change
        return [change(at.loss_gradient, start.x, end.x) for at in (start, end)]

    def drop(self, start: Point, end: Point) -> Array:
        """Returns the decrease in the loss between two points.

        If round-off hides it, it is estimated from the slopes at both ends.
        """
        fall, by_slopes = start.value - end.value, -sum(self.slopes(start, end)) / 2
        return namespace(fall).where(abs(fall) <= self.round_off(start), by_slopes, fall)

    def products(self, x: Array, directions: Array, sample: Sample) -> Array:
        return self._mean(FlatLoss.products, sample, x, directions)[0]

    def large_batch(self) -> PyTree:
        """Returns a large batch that no step has seen."""
        size = min(max(_AUX_BYTES // self.bytes_per_draw, self.chunk), _AUX_DRAWS)
        return _programs.call(_unseen, self.draw, self.aux_key, size)

    def _mean(self, function: Callable[..., PyTree], sample: Sample, *inputs: Array) -> Any:
        inputs = tuple(each.astype(self.loss.layout.dtype) for each in inputs)
        if isinstance(inputs[0], np.ndarray):
            work = sample.size * self.bytes_per_draw // _THREAD_BYTES
            most = 1 if self.mesh else min(sample.size // self.chunk, work)
            arguments = self, function, inputs, Sample(sample.key, *map(np.int32, sample[1:]))
            total, kept = self.parts.sum(_part, arguments, (function, inputs[-1].shape), most)
        else:
            sample = Sample(sample.key, *map(jnp.int32, sample[1:]))
            total, kept = _programs.call(_part, self, function, inputs, sample, (0, 1))
        return jax.tree.map(lambda leaf: leaf / kept.astype(leaf.dtype), total), kept


def _draw(draw: Callable[..., PyTree], key: jax.Array, size: int) -> PyTree:
    return draw(key, size)


def _unseen(draw: Callable[..., PyTree], key: jax.Array, size: int) -> PyTree:
    return draw(jax.random.fold_in(key, 2**31 - 1), size)


def _part(
    draws: OnDraws,
    function: Callable[..., PyTree],
    inputs: tuple[jax.Array, ...],
    sample: Sample,
    part: tuple[Any, Any],
) -> tuple[PyTree, jax.Array]:
    """Returns part i of k of the sum over the finite draws, and the number of those draws."""
    root = jax.random.wrap_key_data(sample.key, impl="threefry2x32")

    def chunk_sum(key: jax.Array, size: int) -> tuple[PyTree, jax.Array]:
        mean = _programs.call(function, draws.loss, *inputs, draws.draw(key, size))
        finite = _trees.is_finite(mean)
        total = _trees.where(finite, _trees.scale(size, mean), _trees.zeros_like(mean))
        return total, jnp.int32(size) * finite

    def add_chunks(carry: Any, size: int, count: jax.Array, part: tuple[Any, Any]) -> Any:
        key = jax.random.fold_in(jax.random.fold_in(root, sample.number), size)

        def add(index: jax.Array, carry: Any) -> Any:
            term = chunk_sum(jax.random.fold_in(key, index), size)
            return _trees.add_compensated(carry[0], carry[1], term)

        begin, end = (count * (part[0] + i) // part[1] for i in (0, 1))
        return lax.fori_loop(begin, end, add, carry)

    def own_part(part: tuple[Any, Any]) -> Any:
        zero = _trees.zeros_like(jax.eval_shape(lambda: chunk_sum(root, draws.chunk)))
        carry = add_chunks((zero, zero), draws.chunk, sample.size // draws.chunk, part)
        if draws.chunk > draws.unit:
            carry = add_chunks(carry, draws.unit, sample.size % draws.chunk // draws.unit, part)
        return carry[0]

    if (mesh := draws.mesh) is None:
        return own_part(part)
    return jax.shard_map(
        lambda: lax.psum(own_part((lax.axis_index(AXIS), mesh.size)), AXIS),
        mesh=mesh,
        in_specs=(),
        out_specs=SHARED,
        check_vma=False,
    )()
