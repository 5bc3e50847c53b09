"""The result of `train`, and how it moves between the device and the host."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.core._records import History, Status
from sqnjax.core._types import PyTree
from sqnjax.runs._loop import RUNNING, Position, Run
from sqnjax.runs._plan import States
from sqnjax.transforms._diagnostics import find_diagnostics


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Training:
    """Runs of a task, as far as they have come. The leading axis of every array is the run.

    It holds only arrays, whose shapes do not depend on the steps done. So Orbax can restore one
    into `train(task, optimizer, key=key, num_runs=..., until=0)`, and a pickle holds it whole.

    Attributes:
        params: Where the next gradient is taken. For a diverged run, the last finite iterate.
        model_state: As the loss last returned it.
        optimizer_state: As the optimizer last returned it.
        status: A [`Status`][sqnjax.Status]: `DIVERGED`, or else `OUT_OF_BUDGET`.
        steps: The updates made.
        sfo_calls: The per-sample gradients evaluated, curvature included.
        history: The metrics at each record, with the record as second axis. The records that are
            still to come repeat the last evaluation.
        key_data: The raw data of each run's own key.
    """

    params: PyTree
    model_state: PyTree
    optimizer_state: PyTree = dataclasses.field(repr=False)
    status: jax.Array
    steps: jax.Array
    sfo_calls: jax.Array
    history: History = dataclasses.field(repr=False)
    key_data: jax.Array = dataclasses.field(repr=False)

    @property
    def metrics(self) -> dict[str, jax.Array]:
        """Each metric's last value in each run, by its name."""
        return {name: values[..., -1] for name, values in self.history.metrics.items()}

    def __getstate__(self) -> dict[str, Any]:
        """Returns the fields with keys as plain data. JAX's own pickles name private modules."""
        return jax.tree.map(lambda x: _PickledKey(x) if is_key(x) else x, vars(self))


@dataclasses.dataclass(frozen=True)
class _PickledKey:
    key: jax.Array

    def __reduce__(self) -> tuple[Any, ...]:
        return _key_from, (
            np.asarray(jax.random.key_data(self.key)),
            str(jax.random.key_impl(self.key)),
        )


def _key_from(data: Any, kind: Any) -> jax.Array:
    return jax.random.wrap_key_data(data, impl=kind)


def as_training(runs: Run, _: None = None) -> Training:
    point, states = runs.point, runs.states
    status = _namespace(point.status).where(
        point.status == RUNNING, np.int32(Status.OUT_OF_BUDGET), point.status
    )
    assert runs.history is not None
    return Training(
        point.params, *states, status, point.steps, point.sfo_calls, runs.history, runs.key_data
    )


def as_runs(training: Training, length: Any) -> Run:
    """Returns the runs of a training, ready to go on to step `length`."""
    steps, xp = training.steps, _namespace(training.steps)
    goes_on = (training.status != Status.DIVERGED) & (steps < length)
    status, zero = xp.where(goes_on, np.int32(RUNNING), training.status), xp.zeros_like(steps)
    counters = find_diagnostics(training.optimizer_state)
    point = Position(training.params, steps, training.sfo_calls, status, zero, counters)
    states, history = States(training.model_state, training.optimizer_state), training.history
    last_record = zero + (history.steps.shape[1] - 1)
    return Run(
        training.key_data, zero, (zero + length)[:, None], point, states, None, history, last_record
    )


def with_last_record_repeated(runs: Run) -> Run:
    """Returns the runs with each history filled up to its end."""
    if (history := runs.history) is None:
        return runs
    count, length = history.steps.shape
    index = _namespace(runs.last_record).minimum(
        np.arange(length, dtype=np.int32), runs.last_record[:, None]
    )
    return runs._replace(
        history=jax.tree.map(lambda x: x[np.arange(count)[:, None], index], history)
    )


def _namespace(array: Any) -> Any:
    return np if isinstance(array, np.ndarray) else jnp


def is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def to_host(tree: PyTree) -> list[np.ndarray]:
    return list(map(np.asarray, without_keys(tree)))


def without_keys(tree: PyTree) -> list[Any]:
    """Returns the tree's leaves, with each key as its integers."""
    return [jax.random.key_data(x) if is_key(x) else x for x in jax.tree.leaves(tree)]


def from_host(arrays: list[np.ndarray], like: PyTree) -> PyTree:
    def restored(array: Any, leaf: Any) -> Any:
        if not is_key(leaf):
            return array
        kinds = []  # Only a key can tell its kind, and `leaf` may be just a shape.
        jax.eval_shape(
            lambda key: kinds.append(jax.random.key_impl(key)), jax.ShapeDtypeStruct((), leaf.dtype)
        )
        return _key_from(array, kinds[0])

    return jax.tree.unflatten(
        jax.tree.structure(like), map(restored, arrays, jax.tree.leaves(like))
    )
