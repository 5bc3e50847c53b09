"""What `kadamw` costs beside AdamW and Muon: compiling, and an update of GPT-2. Five minutes."""

import itertools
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
from sqnjax.core._trees import nbytes

OPTIMIZERS = {"AdamW": optax.adamw, "Muon": optax.contrib.muon, "kadamw": sqnjax.kadamw}
_BLOCK = [(768, 2304), (2304,), (768, 768), (768, 3072), (3072,), (3072, 768), *[(768,)] * 6]
GPT2 = [(50257, 768), (1024, 768), (768,), (768,), *_BLOCK * 12]
_CYCLE = 16  # steps, in which `kadamw` does each of its jobs as often as it does in a long run
_WIDTHS = np.arange(32, 32 + 41 * 4, 4)  # of a network whose 40 layers all differ in shape


def _stepper(tx: optax.GradientTransformation) -> Any:
    def step(params: Any, state: Any, grads: Any) -> Any:
        updates, state = tx.update(grads, state, params)
        return optax.apply_updates(params, updates), state

    return jax.jit(step, donate_argnums=(0, 1))


def compiling(name: str) -> float:
    """The seconds to compile an update alone, with tracing."""
    tx = OPTIMIZERS[name](0.01)
    params = [
        jax.ShapeDtypeStruct((m, n), "float32") for m, n in itertools.pairwise(_WIDTHS.tolist())
    ]
    state, began = jax.eval_shape(tx.init, params), time.perf_counter()
    _stepper(tx).lower(params, state, params).compile()
    return time.perf_counter() - began


def stepping(name: str, shapes: Any = GPT2) -> dict[str, float]:
    tx, rng = OPTIMIZERS[name](0.01), np.random.default_rng(0)
    params, grads = ([jnp.array(rng.standard_normal(s, "float32")) for s in shapes] for _ in "pg")
    state = tx.init(params)
    if name == "kadamw":  # past the first steps, which renew the roots more often
        state = optax.tree.set(state, count=jnp.int32(3 * _CYCLE))
    step = _stepper(tx).lower(params, state, grads).compile()
    params, state = jax.block_until_ready(step(params, state, grads))  # which loads the kernels
    steps = _CYCLE if name == "kadamw" else 2
    began = time.perf_counter()
    for _ in range(steps):
        params, state = jax.block_until_ready(step(params, state, grads))
    seconds = (time.perf_counter() - began) / steps
    return {"seconds": seconds, "state": nbytes(state) / 1e9, "peak": peak_megabytes() / 1e3}


def _measured(*arguments: Any) -> Any:
    name = " ".join(map(str, arguments))
    return records.remembered(
        "networks/cost", name, lambda: in_new_process(__spec__.name, *arguments)
    )


def main() -> None:
    def row(title: str, figures: list[float]) -> dict[str, str]:
        cells = {name: f"{each:.3g}" for name, each in zip(OPTIMIZERS, figures, strict=True)}
        return {"": title} | cells | {"kadamw over AdamW": f"{figures[-1] / figures[0]:.2f}"}

    steps = [_measured("stepping", name) for name in OPTIMIZERS]
    titles = {"seconds": "an update, s", "state": "state, GB", "peak": "peak memory, GB"}
    rows = [row(f"GPT-2: {title}", [each[key] for each in steps]) for key, title in titles.items()]
    rows.append(
        row("compiling 40 shapes, s", [_measured("compiling", name) for name in OPTIMIZERS])
    )
    publish("network_cost", rows)


if __name__ == "__main__":
    if sys.argv[1:]:
        measurements = {each.__name__: each for each in (compiling, stepping)}
        print(json.dumps(measurements[sys.argv[1]](*sys.argv[2:])))
    else:
        main()
