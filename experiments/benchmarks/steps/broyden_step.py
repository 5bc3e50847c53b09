"""The cost of `ssbroyden`'s dense step and of its line search, gradients aside."""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sqnjax
from experiments.harness.measuring import use_float64
from experiments.harness.publishing import publish
from sqnjax.runtime._timing import timed

STEPS, TURNS = 32, 5


def stepper(tx: Any, n: int) -> tuple[Callable[[Any], Any], Any]:
    """Steps on a loss whose gradient costs next to nothing."""
    weights = jnp.geomspace(1, 1e6, n)

    def loss(x: jax.Array) -> jax.Array:
        return weights @ (x - 1) ** 2

    def step(carry: Any) -> Any:
        x, state = carry
        value, grad = jax.value_and_grad(loss)(x)
        updates, state = tx.update(grad, state, x, value=value, grad=grad, value_fn=loss)
        return x + updates, state

    carry = jax.tree.map(
        lambda leaf: jnp.array(leaf, leaf.dtype), (jnp.zeros(n), tx.init(jnp.zeros(n)))
    )
    return jax.jit(step, donate_argnums=0), carry


def milliseconds(*jobs: tuple[Callable[[Any], Any], Any]) -> np.ndarray:
    """For each job, its first call and its median step. The jobs take turns."""
    firsts = [timed(functools.partial(step, carry)) for step, carry in jobs]
    carries, turns = [first.value for first in firsts], np.zeros((TURNS, len(jobs)))
    for turn, index in np.ndindex(turns.shape):
        began = time.perf_counter()
        for _ in range(STEPS):
            carries[index] = jobs[index][0](carries[index])
        jax.block_until_ready(carries[index])
        turns[turn, index] = (time.perf_counter() - began) / STEPS
    return 1e3 * np.array([[first.compile_seconds for first in firsts], np.median(turns, axis=0)])


def row(label: str, ours: Any, theirs: Any) -> dict[str, str]:
    compiling, step = milliseconds(ours, theirs)
    return {
        "Work": label,
        "Ours, ms": f"{step[0]:.3g}",
        "Baseline, ms": f"{step[1]:.3g}",
        "Ratio": f"**{step[0] / step[1]:.2f}×**",
        "Compile, s (ours, baseline)": f"{compiling[0] / 1e3:.2f}, {compiling[1] / 1e3:.2f}",
    }


def main() -> None:
    use_float64()
    rewrite = jax.jit(lambda matrix: 1.000001 * matrix, donate_argnums=0)
    rows = [
        row(
            f"A step at n = {n:,}, against one read and write of H",
            stepper(sqnjax.ssbroyden(), n),
            (rewrite, jnp.eye(n)),
        )
        for n in (2000, 5000)
    ]
    ours = sqnjax.with_line_search(sqnjax.curvature.barzilai_borwein())
    theirs = optax.chain(optax.scale(-1), optax.scale_by_zoom_linesearch(20))
    rows.append(row("The search, against optax's zoom", stepper(ours, 100), stepper(theirs, 100)))
    publish("broyden_step", rows)


if __name__ == "__main__":
    main()
