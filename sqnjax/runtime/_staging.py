"""A function as its trace, with the arrays that it closes over as arguments.

Those arrays are then never compiled in, and two functions that compute the same share a program.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from sqnjax.core._types import PyTree
from sqnjax.runtime import _unstable
from sqnjax.runtime._versions import Version


@dataclasses.dataclass(frozen=True)
class _Code:
    version: Version
    structure: Any  # of the result
    trace: _unstable.Trace = dataclasses.field(compare=False)
    inputs: list[Any] = dataclasses.field(compare=False)
    result: PyTree = dataclasses.field(compare=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Staged:
    constants: list[Any]
    code: _Code = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[..., Any], *shapes: Any) -> "Staged":
        traced, result = _unstable.trace(function, *shapes)
        bare, constants = _unstable.split_constants(traced)
        version = Version.described(_unstable.describe_code(bare))
        code = _Code(version, jax.tree.structure(result), bare, jax.tree.leaves(shapes), result)
        return cls(constants, code)

    @property
    def result(self) -> PyTree:
        """Its shapes."""
        return self.code.result

    @property
    def largest_array(self) -> int:
        return _unstable.largest_array(self.code.trace)

    def digest(self) -> str:
        """Of its code and its constants."""
        return _unstable.describe([self.code.version.digest, self.constants]).digest.hex()

    def computes_the_same_as(self, other: "Staged") -> bool:
        """It reads only the constants that are not the very same arrays."""
        if self.code.version.digest != other.code.version.digest:
            return False
        pairs = [(a, b) for a, b in zip(self.constants, other.constants, strict=True) if a is not b]
        return all(_unstable.describe(a).digest == _unstable.describe(b).digest for a, b in pairs)

    def __call__(self, *arguments: Any) -> PyTree:
        inputs = list(map(cast_like, jax.tree.leaves(arguments), self.code.inputs))
        outputs = _unstable.evaluate(self.code.trace, self.constants, inputs)
        return self.code.structure.unflatten(outputs)


def cast_like(array: Any, like: Any) -> jax.Array:
    return array if array.dtype == like.dtype else jnp.asarray(array, like.dtype)
