"""The starting points of a fit, and the random stream of each."""

from typing import Any, NamedTuple

import jax

from sqnjax.core import _checks, _models
from sqnjax.core._arrays import Array
from sqnjax.core._layout import Layout
from sqnjax.core._models import Fixed
from sqnjax.core._types import PyTree
from sqnjax.runtime import _devices

_LEAST_BYTES = 256  # One start's result takes at least this many bytes, with the shortest history.


class Starts(NamedTuple):
    """The starts of a fit.

    Start i depends only on the key and i. Keys are made only when needed.
    """

    given: PyTree  # These are the parameters, or a function that draws them from a key.
    drawn: bool  # This says whether `given` is such a function.
    root_key: jax.Array | None
    number: int | None  # This is `None` for a single start, whose result has no leading axis.

    @classmethod
    def of(cls, given: PyTree, key: Any, count: Any, drawn: bool) -> tuple["Starts", Layout, Fixed]:
        """Returns the checked starts, their layout, and the fixed parts that all share."""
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
            draw()  # This call gives the fixed parts as values, not shapes.
        return starts, layout, found[-1][1]

    def keys(self, index: Any) -> jax.Array:
        """Returns two keys for a start: one for its parameters, and one for its method."""
        root = jax.random.key(0, impl="threefry2x32") if self.root_key is None else self.root_key
        return jax.random.split(jax.random.fold_in(root, index))


class Start(NamedTuple):
    """One start of a fit. `xp` is `numpy` or `jax.numpy`."""

    starts: Starts
    index: Any
    xp: Any

    def x(self, layout: Layout) -> Array:
        params = self.starts.given
        if self.starts.drawn:
            params = _models.split(params(self.starts.keys(self.index)[0]))[0]
        return layout.flatten(params, self.xp)

    def key(self) -> Array:
        """Returns the method's key as raw data, which a file can hold."""
        return self.xp.asarray(jax.random.key_data(self.starts.keys(self.index)[1]))
