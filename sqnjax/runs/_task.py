"""A model to train: how it starts, its loss, its data, and how it is judged."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from sqnjax.core import _checks, _trees
from sqnjax.core._types import PyTree, Schedule
from sqnjax.data import _frames, _slicing, _validation
from sqnjax.data._integers import without_overflow
from sqnjax.runs import _problem
from sqnjax.runs._problem import Problem, as_problem

MOST_STEPS = 2**31 - 2
_RECORDS = 20  # This many give a smooth curve, and evaluating them costs little.


class StatefulProblem(NamedTuple):
    """The part of a task that a step needs."""

    init: Callable[[jax.Array], Any]
    loss: Callable[..., Any]
    data: PyTree
    sampler: Callable[[jax.Array, int], PyTree] | None

    def sample(self, key: jax.Array, size: int) -> PyTree:
        return self.sampler(key, size) if self.sampler else _slicing.sample(self.data, key, size)

    def value_and_state(
        self, state: PyTree, key: Any, params: PyTree, batch: PyTree
    ) -> tuple[jax.Array, PyTree]:
        output = _frames.call(lambda x, rows: self.loss(x, state, rows, key), params, batch)
        value, new = _pair("loss(params, model_state, batch, key)", output, "number")
        if not jax.tree_util.all_leaves([value]) or jnp.shape(value) != ():
            raise TypeError(f"loss must give one number first, not {value}. Take the batch's mean.")
        return value, _like_state(new, state)


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Task:
    """A model with its loss and data, for [`train`][sqnjax.train] and [`study`][sqnjax.study].

    It is a pytree of its data, so it can be an argument of `jit`.

    Attributes:
        init: `init(key) -> (params, model_state)`. The state is whatever changes without a
            gradient, such as BatchNorm's statistics. It may be `None`, and hold integers and keys.
        loss: `loss(params, model_state, batch, key) -> (number, model_state)`, the mean over the
            batch. The key is new at each step, for dropout.
        data: A pytree of arrays, sparse matrices or frames with a row for each example. Each epoch
            shows every row once, in a new order. The task keeps its own copy.
        sample: `sample(key, size) -> batch`, in place of `data`.
        evaluate: `evaluate(params, model_state) -> {name: number}`.
        batch_size: The examples in a batch.
        steps: The length of a full run.
        record_every: The steps between evaluations. By default there are 20 after the start.

    Examples:
        >>> task = sqnjax.Task(
        ...     init=lambda key: (jnp.zeros(()), None),
        ...     loss=lambda x, state, batch, key: (jnp.mean((x - batch) ** 2), state),
        ...     data=jnp.arange(9.0),
        ...     evaluate=lambda x, state: {"error": abs(x - 4)},
        ...     batch_size=3,
        ...     steps=60,
        ... )
    """

    init: Callable[[jax.Array], tuple[PyTree, PyTree]]
    loss: Callable[[PyTree, PyTree, PyTree, jax.Array], tuple[jax.Array, PyTree]]
    data: PyTree = dataclasses.field(default=None, repr=False)
    sample: Callable[[jax.Array, int], PyTree] | None = None
    evaluate: Callable[[PyTree, PyTree], Mapping[str, Any]] | None = None
    batch_size: int | Schedule
    steps: int
    record_every: int | None = None

    def __post_init__(self) -> None:
        for name in "init", "loss", "sample", "evaluate":
            part = getattr(self, name)
            if not callable(part) and (part is not None or name in ("init", "loss")):
                raise TypeError(f"A task's {name} must be a function, got {part!r}.")
        if (self.data is None) == (self.sample is None):
            raise ValueError("A task needs either data, or sample(key, size), and not both.")
        checked: dict[str, Any] = {"steps": _checks.whole("steps", self.steps)}
        if not (callable(self.batch_size) and isinstance(self.loss, _LossOf)):
            checked["batch_size"] = _checks.whole("batch_size", self.batch_size)
        if self.record_every is not None:
            checked["record_every"] = _checks.whole("record_every", self.record_every)
        vars(self).update(checked)
        if self.steps > MOST_STEPS:
            raise ValueError(f"steps is {self.steps:,}. Pass {MOST_STEPS:,} or fewer.")
        if self.data is not None:
            vars(self)["data"] = self._checked_data()

    @classmethod
    def of(
        cls,
        problem: Any,
        *,
        evaluate: Callable[[PyTree], Mapping[str, Any]] | None = None,
        batch_size: int | Schedule = 1,
        steps: int,
        record_every: int | None = None,
    ) -> "Task":
        """Returns the task of a [`Problem`][sqnjax.Problem], whose runs are those of `run`.

        Here `evaluate` takes only the parameters, and `batch_size` may be a schedule.
        """
        problem = as_problem(problem)
        return cls(
            init=functools.partial(_without_state, problem.init),
            loss=_LossOf(problem),
            sample=problem.sample,
            evaluate=None if evaluate is None else functools.partial(of_params, evaluate),
            batch_size=batch_size,
            steps=steps,
            record_every=record_every,
        )

    def _checked_data(self) -> PyTree:
        assert isinstance(self.batch_size, int)
        if self.steps * self.batch_size > jnp.iinfo(jax.dtypes.canonicalize_dtype("uint64")).max:
            raise ValueError(
                f"{self.steps * self.batch_size:,} examples are too many to count in 32 bits. Set "
                "jax.config.update('jax_enable_x64', True), or pass sample in place of data."
            )
        problem = StatefulProblem(self.init, self.loss, None, None)

        def loss_on(batch: PyTree) -> Any:
            params, state = start_model(problem, key := jax.random.key(0))
            return problem.value_and_state(state, key, params, batch)

        data = without_overflow(loss_on, _validation.checked(self.data), batch_size=self.batch_size)
        return _slicing.own_copy(data)


def _flattened(task: Task) -> tuple[Any, Any]:
    return (task.data,), tuple(item for item in vars(task).items() if item[0] != "data")


def _unflattened(rest: Any, parts: Any) -> Task:
    task = object.__new__(Task)  # This skips the checks, since JAX puts placeholders in pytrees.
    vars(task).update(rest, data=parts[0])
    return task


jax.tree_util.register_pytree_node(Task, _flattened, _unflattened)


@dataclasses.dataclass(frozen=True, eq=False)
class _LossOf:
    """A task's loss that keeps its problem, which may have a gradient or residuals of its own."""

    problem: Problem

    def __call__(self, params: PyTree, state: None, batch: PyTree, key: Any) -> Any:
        if self.problem.loss is None:
            raise TypeError("This problem has only a gradient, so its task needs the same sampler.")
        return self.problem.loss(params, batch), state


def problem_of(task: Task) -> Problem | StatefulProblem:
    if not isinstance(task, Task):
        raise TypeError(
            f"Expected a sqnjax.Task, got a {type(task).__name__}. For a Problem, pass "
            "sqnjax.Task.of(problem, evaluate=..., steps=...)."
        )
    if isinstance(task.loss, _LossOf) and task.sample is not None:
        return dataclasses.replace(
            task.loss.problem, init=lambda key: task.init(key)[0], sample=task.sample
        )
    return StatefulProblem(task.init, task.loss, task.data, task.sample)


def steps_between_records(task: Task) -> int:
    return min(task.record_every or -(-task.steps // _RECORDS), task.steps)


def start_model(problem: Problem | StatefulProblem, key: jax.Array) -> tuple[PyTree, PyTree]:
    if isinstance(problem, Problem):
        return _problem.start(problem, key), None
    params, state = _pair("init(key)", problem.init(key), "params")
    return _trees.as_params(params), _trees.strongly_typed(state)


def metrics_of(evaluate: Any, params: PyTree, state: PyTree) -> dict[str, jax.Array]:
    found = {} if evaluate is None else evaluate(params, state)
    if not isinstance(found, Mapping) or not all(isinstance(name, str) for name in found):
        raise TypeError(f"evaluate must return a dict such as {{'loss': number}}, not {found}.")
    for name, value in found.items():
        if not jax.tree_util.all_leaves([value]) or jnp.shape(value) or jnp.iscomplexobj(value):
            raise TypeError(f"The metric {name!r} must be one real number, but is {value}.")
    return {name: jnp.asarray(value, float) for name, value in found.items()}


def _pair(call: str, output: Any, first: str) -> tuple[Any, PyTree]:
    if not (type(output) in (tuple, list) and len(output) == 2):
        raise TypeError(
            f"A task's {call} must return ({first}, model_state), but gave a "
            f"{type(output).__name__}. If the model has no state, return None for it."
        )
    return output[0], output[1]


def _like_state(new: PyTree, old: PyTree) -> PyTree:
    """Returns the new model state in the old one's dtypes. Its structure and shapes must match."""

    def kinds(tree: PyTree) -> tuple[Any, ...]:
        leaves, structure = jax.tree.flatten(tree)
        return structure, [(jnp.shape(leaf), _is_float(leaf)) for leaf in leaves]

    if kinds(new) != kinds(old):
        then, now = (jax.tree.map(lambda x: str(jax.typeof(x)), each) for each in (old, new))
        raise TypeError(f"loss must return a model_state like init's, {then}, but gave {now}.")
    return jax.tree.map(lambda x, like: jnp.asarray(x, like.dtype), new, old)


def _is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


def _without_state(init: Callable[[jax.Array], PyTree], key: jax.Array) -> tuple[PyTree, None]:
    return init(key), None


def of_params(evaluate: Callable[[PyTree], Any], params: PyTree, _: None) -> Any:
    return evaluate(params)


_of_params = of_params  # Tasks that were pickled by 0.4.0 use this name.
