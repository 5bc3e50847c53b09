"""The evidence that a task or a baseline still does what it did when its trials were stored.

Another JAX traces differently and another processor rounds differently, so no digest can show it.
Instead, a task must have the same data and plan, and its first steps must give the same figures.
A baseline must have the same space, and take the same steps on one small problem.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sqnjax.runs._task import Task
from sqnjax.runs._train import train
from sqnjax.storage._fingerprint import agree, folded
from sqnjax.studies._optimizers import Optimizer
from sqnjax.studies._trials import TRAINING, for_json
from sqnjax.studies.running._chunk import CHECKED_STEPS
from sqnjax.studies.running._pairing import Pairing
from sqnjax.studies.running._reuse import SAME_METRIC, are_close, have_same_first_steps
from sqnjax.studies.running._scheduler import Scheduler

Evidence = dict[str, Any]

_SIDE = 16  # The small problem's matrices have this many rows and columns.
_STEPS = 24  # This is enough for SOAP and `kadamw` to renew their factors, and too few for chaos.
_RATE = 0.02  # At this rate every baseline learns the small problem, and none is unstable.


def of_task(pairing: Pairing, scheduler: Scheduler) -> Evidence:
    """Returns a task's evidence, from the first steps of an optimizer with only one setting."""
    task = pairing.task.given
    only = pairing.optimizer.space.at([])
    (first,) = scheduler.replay(pairing, [(only, 0)], task.steps, CHECKED_STEPS)
    shapes = [list(each.shape) for each in jax.tree.leaves(pairing.task.traced.start.result)]
    return {
        "plan": [task.steps, task.batch_size, task.record_every, shapes],
        "data": folded(task.data),
        "first_steps": first["first_steps"],
        "training": [first["curve"][name][-1] for name in TRAINING],
    }


def is_same_task(then: Evidence, now: Evidence) -> bool:
    return (
        then["plan"] == now["plan"]
        and agree(then["data"], np.reshape(now["data"], (-1, 3)))
        and have_same_first_steps(then, now)
        and are_close(then["training"], now["training"], SAME_METRIC)
    )


def of_baseline(optimizer: Optimizer) -> Evidence:
    """Returns a baseline's evidence, from the small problem at a setting with some weight decay."""
    space = optimizer.space
    setting = space.at([0.5] * len(space.free))
    if "learning_rate" in setting:
        setting["learning_rate"] = _RATE
    # In float32, another processor's rounding can flip the sign of one of SOAP's first steps.
    with jax.enable_x64(True):
        found = train(_small_problem(), optimizer.build(setting, _STEPS), key=jax.random.key(0))
    assert found.history is not None
    curves = [for_json(each) for each in jax.tree.leaves(found.history.metrics)]
    plan = {"space": space.described(), "first_setting": space.with_defaults(optimizer.defaults)}
    return plan | {"curves": curves, "sfo_calls": int(found.sfo_calls[0])}


def is_same_baseline(then: Evidence, now: Evidence) -> bool:
    is_alike = all(then[name] == now[name] for name in ("space", "first_setting", "sfo_calls"))
    return is_alike and are_close(then["curves"], now["curves"], SAME_METRIC)


def _small_problem() -> Task:
    """Returns least squares in a leaf of each kind that some baseline treats in its own way.

    Its matrices are square, since the eigenvectors of a singular factor depend on the processor.
    """
    random, square = np.random.RandomState(0), (_SIDE, _SIDE)
    shapes = {"bias": (_SIDE,), "embedding": square, "kernel": square, "filter": (4, 4, _SIDE)}
    targets = {name: random.randn(*shape) for name, shape in shapes.items()}
    curvatures = np.geomspace(0.3, 3, _SIDE)
    noise = random.randn(_STEPS, _SIDE) / math.sqrt(_SIDE)

    def loss(params: Any, state: None, batch: jax.Array, key: jax.Array) -> Any:
        errors = (params[name] - targets[name] * (1 + batch[0]) for name in shapes)
        return sum(jnp.sum(curvatures * each**2) for each in errors), state

    return Task(
        init=lambda key: (jax.tree.map(jnp.zeros_like, targets), None),
        loss=loss,
        data=noise,
        evaluate=lambda params, _: {x: jnp.vdot(params[x], targets[x]) for x in shapes},
        batch_size=1,
        steps=_STEPS,
        record_every=_STEPS // 3,
    )
