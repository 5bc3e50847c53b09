"""What `kronecker` costs beside AdamW: compiling, and a step on GPT-2 small. About five minutes."""

import json
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sqnjax
from experiments.harness import records
from experiments.harness.measuring import in_new_process, peak_megabytes
from experiments.harness.publishing import publish
from experiments.problems.networks import transformer
from sqnjax.core._trees import nbytes
from sqnjax.runtime._timing import timed

OPTIMIZERS = {"AdamW": optax.adamw, "kronecker": sqnjax.kronecker}
_BLOCK = [(768, 2304), (2304,), (768, 768), (768, 3072), (3072,), (3072, 768), *[(768,)] * 6]
_GPT2 = [(50257, 768), (1024, 768), (768,), (768,), *_BLOCK * 12]
_CYCLE = 15  # steps, in which `kronecker` does each of its jobs as often as it does in a long run
_TOKENS = 512


def compiling(name: str, depth: str) -> float:
    """The seconds before a first step of the transformer, with tracing."""
    network, tx, key = transformer(int(depth)), OPTIMIZERS[name](0.01), jax.random.key(0)
    options = {"key": key, "batch_size": network.batch_size, "max_steps": 2}
    return timed(lambda: sqnjax.run(network.problem, tx, **options).params).compile_seconds


def stepping(name: str) -> dict[str, float]:
    tx, rng = OPTIMIZERS[name](0.01), np.random.default_rng(0)
    params, grads = ([jnp.array(rng.standard_normal(s, "float32")) for s in _GPT2] for _ in "pg")

    def step(params: Any, state: Any, grads: Any) -> Any:
        updates, state = tx.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    step, state = jax.jit(step, donate_argnums=(0, 1)), tx.init(params)
    params, state = step(params, state, grads)
    state = jax.block_until_ready(optax.tree.set(state, count=jnp.int32(_CYCLE)))
    began = time.perf_counter()
    for _ in range(_CYCLE):
        params, state = jax.block_until_ready(step(params, state, grads))
    seconds = (time.perf_counter() - began) / _CYCLE
    return {"seconds": seconds, "state": nbytes(state) / 1e9, "peak": peak_megabytes() / 1e3}


def token_seconds() -> float:
    """Of the gradient of GPT-2's matrix products alone, so the true cost is somewhat more."""

    def loss(params: Any, x: jax.Array) -> jax.Array:
        for qkv, out, up, down in zip(*[iter(params[2:])] * 4, strict=True):
            x = sum(jnp.split(x @ qkv, 3, 1)) @ out @ up @ down
        return jnp.sum((x @ params[0].T) ** 2)

    params = [jnp.full(shape, 1 / shape[0]) for shape in _GPT2 if len(shape) == 2]
    gradient, x = jax.jit(jax.grad(loss)), jnp.ones((_TOKENS, 768))
    return min(timed(lambda: gradient(params, x)).seconds for _ in range(2)) / _TOKENS


def _measured(*arguments: Any) -> Any:
    name = " ".join(map(str, arguments))
    return records.remembered(
        "networks/cost", name, lambda: in_new_process(__spec__.name, *arguments)
    )


def main() -> None:
    def row(title: str, adamw: float, ours: float) -> dict[str, str]:
        figures = {"AdamW": f"{adamw:.3g}", "kronecker": f"{ours:.3g}"}
        return {"": title} | figures | {"Ratio": f"{ours / adamw:.2f}"}

    rows = [
        row(f"compiling {depth} layers, s", *(_measured("compiling", n, depth) for n in OPTIMIZERS))
        for depth in (2, 24)
    ]
    adamw, ours = (_measured("stepping", name) for name in OPTIMIZERS)
    titles = {"seconds": "an update, s", "state": "state, GB", "peak": "peak memory, GB"}
    rows += [row(f"GPT-2: {title}", adamw[key], ours[key]) for key, title in titles.items()]
    token = _measured("token_seconds")
    tokens = (10 * (ours["seconds"] - adamw["seconds"]) - adamw["seconds"]) / token
    whole = (each["seconds"] + tokens * token for each in (adamw, ours))
    publish(
        "network_cost", [*rows, row(f"GPT-2: a step of {round(tokens, -2):,.0f} tokens, s", *whole)]
    )


if __name__ == "__main__":
    if sys.argv[1:]:
        measurements = {each.__name__: each for each in (compiling, stepping, token_seconds)}
        print(json.dumps(measurements[sys.argv[1]](*sys.argv[2:])))
    else:
        main()
