"""A stochastic objective."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from sqnjax.core import _squares, _trees
from sqnjax.core._types import Loss, PyTree
from sqnjax.runtime import _identity, _programs
from sqnjax.runtime._traced import Traced, digest_of

_LARGEST_DRAW = 256


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Problem:
    """A problem: to minimize the expectation of `loss(params, batch)` over batches from `sample`.

    Any object with these attributes serves as a problem. If it is a pytree, such as a
    `NamedTuple` with methods, its arrays reach the compiled program as arguments, not constants.

    Attributes:
        init: `init(key) -> params`.
        sample: `sample(key, batch_size) -> batch`.
        loss: `loss(params, batch)`, the mean over the batch.
        gradient: `gradient(params, batch)`, the mean over the batch. It stands in for `loss`, and
            is used in preference to it.

    Examples:
        >>> problem = sqnjax.Problem(
        ...     init=lambda key: jnp.zeros(3),
        ...     sample=lambda key, size: 1 + jax.random.normal(key, (size, 3)),
        ...     loss=lambda x, batch: jnp.mean((x - batch) ** 2),
        ... )
    """

    init: Callable[[jax.Array], PyTree]
    sample: Callable[[jax.Array, int], PyTree]
    loss: Loss | None = None
    gradient: Callable[[PyTree, PyTree], PyTree] | None = None

    def __post_init__(self) -> None:
        if self.loss is None and self.gradient is None:
            raise ValueError("A problem needs loss(params, batch) or gradient(params, batch).")


def as_problem(problem: Any) -> Problem:
    parts: dict[str, Any] = {
        field.name: getattr(problem, field.name, None) for field in dataclasses.fields(Problem)
    }
    for name, part in parts.items():
        if not callable(part) and (part is not None or name in ("init", "sample")):
            raise TypeError(
                f"problem.{name} must be a function, got {part!r}. Build the problem as "
                "sqnjax.Problem(init=lambda key: ..., sample=lambda key, size: ..., loss=...)."
            )
    return Problem(**parts)


def call_on(function: Callable[..., Any], problem: Any, *arguments: Any) -> Any:
    """Returns `function(problem, *arguments)`, from a compiled program."""
    problem = as_problem(problem)

    def call(prepare: Callable[[Any], Any]) -> Any:
        current = prepared(problem, prepare)
        _programs.analyse(require_repeatable, current.sample, 2)
        return _identity.call_up_to_date(function, current, *arguments)

    return _programs.with_numbers_traced(call)


def prepared(problem: Problem, prepare: Callable[[Any], Any]) -> Problem:
    return Problem(
        **{name: _squares.wrapped(part, prepare) for name, part in vars(problem).items()}
    )


def require_repeatable(sample: Callable[[jax.Array, int], PyTree], size: int) -> None:
    """Refuses a sampler that reads from an iterator, since tracing would freeze its one batch."""

    def digest() -> str:
        return digest_of(Traced.of(lambda key: _arrays_in(sample(key, size)), any_key()))

    try:
        is_repeatable = digest() == digest()
    except StopIteration:
        is_repeatable = False
    if not is_repeatable:
        raise ValueError(
            "sample gave two different batches for one key, as an iterator, a data loader or "
            "NumPy's generators do. It is compiled, so every step would get the same batch. Draw "
            "from the key with jax.random, or pass arrays to sqnjax.Task or problems.finite_sum."
        )


@functools.cache
def any_key() -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(
        (), jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32")).dtype
    )


def _arrays_in(batch: PyTree) -> list[Any]:
    kinds = jax.Array, np.ndarray, np.number, float, int
    return [jnp.asarray(leaf) for leaf in jax.tree.leaves(batch) if isinstance(leaf, kinds)]


def start(problem: Problem, key: jax.Array) -> PyTree:
    return _trees.as_params(problem.init(key))


def gradient(problem: Problem, params: PyTree, batch: PyTree) -> PyTree:
    if problem.gradient is not None:
        return problem.gradient(params, batch)
    assert problem.loss is not None
    return _trees.value_and_gradient(problem.loss, params, batch)[1]


def sampled_gradient(problem: Problem, params: PyTree, key: jax.Array, size: int) -> PyTree:
    """Returns the mean gradient over `size` fresh samples, as a real tree, in bounded memory."""

    def weighted_gradient(index: jax.Array | int, length: int) -> PyTree:
        batch = problem.sample(jax.random.fold_in(key, index), length)
        return _trees.scale(length / size, _trees.to_real(gradient(problem, params, batch)))

    def add_draw(index: jax.Array, total: PyTree) -> PyTree:
        return jax.tree.map(jnp.add, total, weighted_gradient(index, _LARGEST_DRAW))

    more, rest = divmod(size - 1, _LARGEST_DRAW)
    total = weighted_gradient(more, rest + 1)
    return lax.fori_loop(0, more, add_draw, total) if more else total
