"""`sqn` against tuned Adam on the noisy models, in oracle calls. Half an hour."""

import functools
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from matplotlib.figure import Figure

import sqnjax
from experiments.benchmarks.models import _ladders
from experiments.benchmarks.models._ladders import ADAM, SQN, STEPS, Rung
from experiments.harness import records
from experiments.harness.publishing import publish, save_plot
from sqnjax.tasks._models._catalogue import DEVELOPMENT, HELD_OUT

# Here the error is the excess loss, the batches are independent, and noise lasts at the minimum.
_WITH_A_LIMIT = {
    *("raw_logit", "mixed_units", "mixed_logit", "variational", "food_web", "control"),
    *("tidy_logit", "white_regression", "heavy_tails"),
    *("bayesian_logit", "conduction", "hedging", "seasons"),
}
_BATCHES = 4000  # The curvature and the noise at the minimum are means over this many.


def untuned(name: str) -> Rung:
    def measure() -> Rung:
        return _ladders.confirmed(_ladders.runner(_ladders.model(name), SQN.make), {"rate": 1.0})

    return records.remembered(f"models/{name}", "sqn, untuned", measure)


def statistical_limit(name: str) -> float:
    """Returns tr(H⁻¹Σ) / 2N, the least mean excess that N = `STEPS` batches allow."""
    task, steps = _ladders.model(name), 8 * STEPS
    long = sqnjax.train(
        _ladders.with_steps(task, steps), SQN.make(1.0, steps), key=jax.random.key(0)
    )
    best, unravel = ravel_pytree(jax.tree.map(lambda x: x[0], long.params))

    def loss(x: jax.Array, key: jax.Array) -> jax.Array:
        return task.loss(unravel(x), None, task.sample(key, task.batch_size), key)[0]

    def both(key: jax.Array) -> Any:
        return jax.grad(loss)(best, key), jax.hessian(loss)(best, key)

    gradients, hessians = jax.lax.map(both, jax.random.split(jax.random.key(1), _BATCHES))
    hessian = np.mean(np.asarray(hessians), axis=0, dtype=float)
    return float(np.trace(np.linalg.solve(hessian, np.cov(gradients.T))) / (2 * STEPS))


def measure(name: str) -> dict[str, Any]:
    found = {"Adam": _ladders.ladder(name, "Adam", ADAM), "sqn": _ladders.ladder(name, "sqn", SQN)}
    if name in _WITH_A_LIMIT:
        limit = functools.partial(statistical_limit, name)
        found["limit"] = records.remembered(f"models/{name}", "limit", limit, peer=True)
    return found | {"untuned": untuned(name)}


def table(found: dict[str, dict[str, Any]]) -> list[dict[str, str]]:
    def speedups(own: dict[str, Any]) -> list[_ladders.Speedup]:
        return [_ladders.speedup(x, own["Adam"].values()) for x in (own["sqn"][1], own["untuned"])]

    def row(name: str, own: dict[str, Any]) -> dict[str, str]:
        ours, (tuned, at_one) = own["sqn"][1], speedups(own)
        return {
            "model": name,
            "Adam's error": _ladders.error_text(own["Adam"][1]),
            "`sqn`'s error": _ladders.error_text(ours),
            "over the limit": f"{ours['error'] / own['limit']:.1f}×" if "limit" in own else "",
            "its peak rate": f"{ours['setting']['rate']:.2g}",
            "speed-up, tuned": str(tuned),
            "untuned": str(at_one)
            + f", {own['untuned']['failed']} failed" * bool(own["untuned"]["failed"]),
        }

    rows = [row(*each) for each in found.items()]
    means = map(_ladders.geometric_mean, zip(*map(speedups, found.values()), strict=True))
    mean = dict(zip(["speed-up, tuned", "untuned"], (f"**{x}**" for x in means), strict=True))
    return [*rows, dict.fromkeys(rows[0], "") | {"model": "**geometric mean**"} | mean]


def figure(found: dict[str, dict[str, Any]]) -> Figure:
    drawing = Figure(figsize=(10, 6), layout="constrained")
    for axes, (name, own) in zip(drawing.subplots(2, 3).flat, found.items(), strict=True):
        for label, rungs, style in (
            ("Adam, tuned at each length", own["Adam"].values(), "C1o-"),
            ("sqn, tuned at each length", own["sqn"].values(), "C0o-"),
            ("sqn, untuned", [own["untuned"]], "k*"),
        ):
            points = [(x["calls"], x["error"]) for x in rungs if not x["failed"]]
            axes.loglog(
                *zip(*points, strict=True),
                style,
                label=label,
                markersize=5 + 4 * (len(points) == 1),
            )
        axes.set_title(name)
    drawing.supxlabel("oracle calls: gradients of single examples")
    drawing.supylabel("final error, mean of ten seeds")
    drawing.legend(
        *axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False
    )
    return drawing


if __name__ == "__main__":
    held_out = _ladders.on_two_cores(measure, HELD_OUT)
    publish("sqn_held_out", table(held_out), with_machine=False)
    save_plot("sqn", figure(held_out))
    development = _ladders.on_two_cores(measure, DEVELOPMENT)
    publish("sqn_development", table(development), with_machine=False)
