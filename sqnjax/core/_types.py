"""Type names shared by the whole package."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax

PyTree: TypeAlias = Any
Scalar: TypeAlias = float | jax.Array
Schedule: TypeAlias = Callable[[jax.Array], Any]
ScalarOrSchedule: TypeAlias = Scalar | Schedule
Loss: TypeAlias = Callable[[PyTree, PyTree], jax.Array]
