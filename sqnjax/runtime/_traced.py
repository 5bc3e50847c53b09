"""A function as its trace, whose numbers can be compiled in, passed in, or differ by lane."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core._types import PyTree
from sqnjax.runtime import _programs, _unstable
from sqnjax.runtime._identity import Identity, layout_of
from sqnjax.runtime._programs import is_array, shape_of

T = TypeVar("T")
Places = tuple[int, ...]  # Indices into a trace's numbers.

_NO_MESH = jax.sharding.AbstractMesh((), ())


@dataclasses.dataclass(frozen=True)
class Code:
    """All of a trace that is compiled in. Two equal ones can use one compiled program."""

    operations: Identity  # This includes the layout of the result, but no number.
    structure: Any  # The tree structure of the result.
    set_mesh: Any  # The abstract mesh under which it was traced, which is usually empty.
    trace: _unstable.Trace = dataclasses.field(compare=False)
    inputs: list[Any] = dataclasses.field(compare=False)
    result: PyTree = dataclasses.field(compare=False)
    # The number at each place, or `None` if it is passed in.
    literals: tuple[Any, ...] = dataclasses.field(compare=False)
    literal_bytes: bytes = b""
    # The places of each captured array and each varying number.
    argument_places: tuple[Places, ...] = ()

    @functools.cached_property
    def array_sizes(self) -> list[int]:
        return _unstable.array_sizes(self.trace)

    @functools.cached_property
    def meshes(self) -> list[Any]:
        """The meshes over which the function splits its own work."""
        return [x for x in (self.set_mesh, *_unstable.meshes_in(self.trace)) if not x.empty]

    @functools.cached_property
    def jitted(self) -> Callable[..., list[Any]]:
        """The trace as a jitted function, so that JAX traces and batches it only once."""
        trace, places, count = self.trace, self.argument_places, len(self.literals)
        captured = len(_unstable.inputs_of(trace)) - len(self.inputs)

        def traced(arguments: list[Any], inputs: list[Any]) -> list[Any]:
            numbers = _by_place(arguments, places, count)
            return _unstable.evaluate_with(trace, numbers[captured:], *numbers[:captured], *inputs)

        return jax.jit(traced)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Traced:
    """A function as its trace. As a pytree, its leaves are the numbers that are not compiled in."""

    captured: list[Any]  # These are the arrays that the function closed over.
    varying: list[Any]  # These numbers differ among functions that share a program.
    code: Code = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Traced":
        """Traces the function for arrays like those in `arguments`. Other leaves stay as given."""
        leaves, structure = jax.tree.flatten(arguments)
        inputs, outputs = [shape_of(each) for each in leaves if is_array(each)], list[Any]()

        def of_arrays(*arrays: Any) -> list[Any]:
            outputs[:] = jax.tree.flatten(
                function(*jax.tree.unflatten(structure, _filled(leaves, arrays)))
            )
            return [each for each in outputs[0] if is_array(each)]

        trace, shapes = _unstable.trace(of_arrays, *inputs)
        result = outputs[1].unflatten(_filled(outputs[0], list(map(shape_of, shapes))))
        described = _unstable.describe_code(trace)
        digest = _unstable.describe([described.digest, layout_of(result)]).digest
        operations = Identity.described(described._replace(digest=digest))
        numbers, bare = _unstable.numbers_of(trace), _unstable.without_arrays(trace)
        count = len(_unstable.inputs_of(bare)) - len(inputs)
        literals = (*[None] * count, *numbers[count:])
        places = tuple((place,) for place in range(count))
        mesh = jax.sharding.get_abstract_mesh()
        code = Code(operations, outputs[1], mesh, bare, inputs, result, literals, b"", places)
        return cls(numbers[:count], [], code).with_varying(())

    @property
    def result(self) -> PyTree:
        """The shapes of what the function returns."""
        return self.code.result

    @property
    def numbers(self) -> list[Any]:
        """Every number of the trace, by place."""
        literals = self.code.literals
        given = _by_place(self.captured + self.varying, self.code.argument_places, len(literals))
        return [own if each is None else each for own, each in zip(literals, given, strict=True)]

    def with_varying(self, groups: Sequence[Places]) -> "Traced":
        """Returns the same function, with some of its numbers turned into arguments.

        Each group holds the indices of the numbers that one argument replaces.
        """
        numbers, varying = self.numbers, {place for group in groups for place in group}
        captured = [
            (place,)
            for place, own in enumerate(self.code.literals)
            if place not in varying and (own is None or own.ndim or isinstance(own, jax.Array))
        ]
        passed = varying.union(*captured)
        literals = tuple(None if place in passed else x for place, x in enumerate(numbers))
        code = dataclasses.replace(
            self.code,
            literals=literals,
            literal_bytes=b"".join(each.tobytes() for each in literals if each is not None),
            argument_places=(*captured, *groups),
        )
        return Traced([numbers[x[0]] for x in captured], [numbers[x[0]] for x in groups], code)

    def __call__(self, *arguments: Any) -> PyTree:
        arrays = filter(is_array, jax.tree.leaves(arguments))
        inputs = [cast_like(*pair) for pair in zip(arrays, self.code.inputs, strict=True)]
        outputs = self.code.jitted(self.captured + self.varying, inputs)
        return self.code.structure.unflatten(_filled(jax.tree.leaves(self.result), outputs))


def traces_in(tree: PyTree) -> list[Traced]:
    leaves = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return [leaf for leaf in leaves if isinstance(leaf, Traced)]


def digest_of(tree: PyTree, *, numbers: bool = True) -> str:
    """Returns a short digest of the operations of all traces in a tree, and of their numbers."""
    parts = [
        [each.code.operations.digest, [each.code.literal_bytes, each.captured] * numbers]
        for each in traces_in(tree)
    ]
    return _unstable.describe(parts).digest.hex()[:16]


def traced_for_any_numbers(build: Callable[..., T], *arguments: Any, remember: bool) -> T:
    """Returns the traces that `build(*arguments)` makes, with none of their numbers compiled in.

    With `remember`, a later call that differs only in those numbers traces nothing.
    """
    template = functools.partial(_programs.remembered, _template) if remember else _template
    numbers = _programs.split(arguments)[1]

    def filled(leaf: Any) -> Any:
        if not isinstance(leaf, _Slot):
            return leaf
        number = numbers[leaf.index]
        return number if isinstance(number, jax.Array) else np.asarray(number, leaf.dtype)

    return jax.tree.map(filled, template(build, *arguments))


@dataclasses.dataclass(frozen=True)
class _Slot:
    """A placeholder for one of the arguments' numbers, so that a cache keeps no data alive."""

    index: int
    dtype: Any


def _template(build: Callable[..., T], *arguments: Any) -> T:
    static, numbers = _programs.split(arguments)
    found: list[T] = []

    def note(*tracers: Any) -> None:
        slots = {id(each): _Slot(index, each.dtype) for index, each in enumerate(tracers)}
        built = build(*static.joined(list(tracers)))
        found.append(jax.tree.map(lambda leaf: slots.get(id(leaf), leaf), built))

    without_mesh(lambda: _unstable.trace(note, *map(shape_of, numbers)))
    return found[0]


def without_mesh(trace: Callable[[], T]) -> T:
    """Returns `trace()` with no mesh set, so that it fits any devices, unless it needs one."""
    if not jax.sharding.get_abstract_mesh().empty:
        is_nested = _unstable.is_tracing()
        cleared = jax.sharding.use_abstract_mesh(_NO_MESH) if is_nested else jax.set_mesh(None)
        # An error with any other cause is raised again below.
        with cleared, contextlib.suppress(Exception):
            return trace()
    return trace()


def cast_like(array: Any, like: Any) -> jax.Array:
    return array if array.dtype == like.dtype else jnp.asarray(array, like.dtype)


def _filled(leaves: list[Any], arrays: Sequence[Any]) -> list[Any]:
    """Returns the leaves with these arrays in place of their own."""
    left = iter(arrays)
    return [next(left) if is_array(leaf) else leaf for leaf in leaves]


def _by_place(arguments: list[Any], places: Sequence[Places], count: int) -> list[Any]:
    found = {at: each for each, group in zip(arguments, places, strict=True) for at in group}
    return list(map(found.get, range(count)))
