"""`scale_by_sdlbfgs` against `optax.scale_by_lbfgs`: time per step in float32, at memory 10.

The gradient is one multiplication per parameter. We pay for a second one, and it is not deducted.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import optax

import sqnjax
from experiments.harness.publishing import publish
from sqnjax.runtime._timing import timed


def time_per_step(tx: Any, shapes: list[tuple[int, ...]]) -> tuple[float, float]:
    tx, key = optax.with_extra_args_support(tx), jax.random.key(0)
    curvature = [jnp.exp(-8 * jax.random.uniform(key, shape)) for shape in shapes]
    params = [jax.random.normal(key, shape) for shape in shapes]
    steps = max(4, 10**7 // sum(leaf.size for leaf in params))

    @functools.partial(jax.jit, donate_argnums=0)
    def advance(carry: Any, curvature: Any) -> Any:
        def gradient(params: Any) -> Any:
            return jax.tree.map(jnp.multiply, curvature, params)

        def step(_: int, carry: Any) -> Any:
            params, state = carry
            grad = gradient(params)
            direction, state = tx.update(grad, state, params, gradient_fn=gradient, grad=grad)
            return optax.tree.add_scale(params, -1e-4, direction), state

        return jax.lax.fori_loop(0, steps, step, carry)

    carry, timings = (params, jax.tree.map(jnp.copy, tx.init(params))), []  # optax's leaves alias
    for _ in range(8):
        timings.append(timed(functools.partial(advance, carry, curvature)))
        carry = timings[-1].value
    assert sqnjax.diagnostics(carry[1]).skipped_pairs == 0
    return min(timing.seconds for timing in timings[3:]) / steps, timings[0].compile_seconds


def row(size: int, leaves: int) -> dict[str, object]:
    shapes = [(size,)] if leaves == 1 else [(size // leaves // 100, 100)] * leaves
    ours, our_compile = time_per_step(sqnjax.scale_by_sdlbfgs(memory_size=10), shapes)
    theirs, their_compile = time_per_step(optax.scale_by_lbfgs(memory_size=10), shapes)
    return {
        "Parameters": f"{size:,}",
        "Leaves": leaves,
        "Ours, ms": f"{1e3 * ours:.3g}",
        "optax, ms": f"{1e3 * theirs:.3g}",
        "Speed-up": f"**{theirs / ours:.2f}×**",
        "Compile, s (ours, optax)": f"{our_compile:.1f}, {their_compile:.1f}",
    }


if __name__ == "__main__":
    publish(
        "limited_memory",
        [row(size, leaves) for size in (10**4, 10**6, 10**7) for leaves in (1, 10)],
    )
