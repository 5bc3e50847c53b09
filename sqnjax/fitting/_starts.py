"""The starting points of a fit, and the random stream of each."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from sqnjax.core import _checks, _models
from sqnjax.core._models import Fixed
from sqnjax.core._types import PyTree
from sqnjax.fitting._layout import Layout

T = TypeVar("T")


class Starts(NamedTuple):
    """Start i depends on the key and i alone. No key is made until one is needed."""

    given: PyTree  # the parameters, or a function of a key
    drawn: bool  # whether it is that function
    root_key: jax.Array | None
    number: int | None  # `None` for one start, with no leading axis

    @classmethod
    def checked(cls, given: PyTree, key: Any, count: int | None, *, drawn: bool) -> "Starts":
        return cls(
            given,
            drawn,
            None if key is None else _checks.key_for_lanes(key),
            None if count is None else _checks.whole("num_starts", count),
        )

    def split(self) -> tuple["Starts", Layout, Fixed]:
        """Takes out what is not fitted. Every start has the first one's."""
        if not self.drawn:
            fitted, fixed = _models.split(self.given)
            return self._replace(given=fitted), Layout.of(fitted), fixed
        found = []

        def draw() -> PyTree:
            found.append(_models.split(self.given(self._keys(0)[0])))
            return found[-1][0]

        layout = Layout.of(jax.eval_shape(draw))
        if found[-1][1].structure is not None:
            draw()  # for values in place of shapes
        return self, layout, found[-1][1]

    def params(self, index: Any) -> PyTree:
        return _models.split(self.given(self._keys(index)[0]))[0] if self.drawn else self.given

    def key(self, index: Any) -> jax.Array:
        return self._keys(index)[1]

    def map(self, fit_one: Callable[[Any], T]) -> T:
        return fit_one(0) if self.number is None else jax.vmap(fit_one)(jnp.arange(self.number))

    def _keys(self, index: Any) -> jax.Array:
        root = jax.random.key(0, impl="threefry2x32") if self.root_key is None else self.root_key
        return jax.random.split(jax.random.fold_in(root, index))
