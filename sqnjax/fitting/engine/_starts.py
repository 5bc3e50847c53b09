"""The starting points of a fit, and the random stream of each."""

from typing import Any, NamedTuple

import jax

from sqnjax.core import _checks, _models
from sqnjax.core._arrays import Array
from sqnjax.core._layout import Layout
from sqnjax.core._models import Fixed
from sqnjax.core._types import PyTree
from sqnjax.runtime import _devices

_LEAST_BYTES = 256  # of one start's result, with the shortest history


class Starts(NamedTuple):
    """Start i depends on the key and i alone. No key is made until one is needed."""

    given: PyTree  # the parameters, or a function of a key
    drawn: bool  # whether it is that function
    root_key: jax.Array | None
    number: int | None  # `None` for one start, with no leading axis

    @classmethod
    def of(cls, given: PyTree, key: Any, count: Any, drawn: bool) -> tuple["Starts", Layout, Fixed]:
        """Checks them, and takes out what is not fitted. Every start has the first one's."""
        key = None if key is None else _checks.key_for_lanes(key)
        count = None if count is None else _checks.whole("num_starts", count)
        if count and count * _LEAST_BYTES > _devices.memory_bytes():
            raise MemoryError(f"The results of {count:,} starts would not fit. Lower num_starts.")
        starts = cls(given, drawn, key, count)
        if not drawn:
            fitted, fixed = _models.split(given)
            return starts._replace(given=fitted), Layout.of(fitted), fixed
        found = []

        def draw() -> PyTree:
            found.append(_models.split(given(starts.keys(0)[0])))
            return found[-1][0]

        layout = Layout.of(jax.eval_shape(draw))
        if found[-1][1].structure is not None:
            draw()  # for values in place of shapes
        return starts, layout, found[-1][1]

    def keys(self, index: Any) -> jax.Array:
        """One for the parameters, and one for the method."""
        root = jax.random.key(0, impl="threefry2x32") if self.root_key is None else self.root_key
        return jax.random.split(jax.random.fold_in(root, index))


class Start(NamedTuple):
    """One of them, in NumPy or in JAX."""

    starts: Starts
    index: Any
    xp: Any

    def x(self, layout: Layout) -> Array:
        params = self.starts.given
        if self.starts.drawn:
            params = _models.split(params(self.starts.keys(self.index)[0]))[0]
        return layout.flatten(params, self.xp)

    def key(self) -> Array:
        """As raw data, which a state can hold and a file too."""
        return self.xp.asarray(jax.random.key_data(self.starts.keys(self.index)[1]))
