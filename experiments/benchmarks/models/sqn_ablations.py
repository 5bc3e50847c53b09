"""What each constant of `sqn` is worth, on the tasks that shaped it. Ten minutes."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sqnjax
from experiments.benchmarks.models import _ladders
from experiments.harness import records
from experiments.harness.publishing import publish
from sqnjax.tasks._models import _parts
from sqnjax.tasks._models._catalogue import DEVELOPMENT
from sqnjax.tasks._suite import MEMBERS
from sqnjax.transforms._sqn.constants import Constants
from sqnjax.transforms._sqn.optimizer import with_constants

_NEVER, _LONG_RUN = 1e9, 8000
# For each constant, the value that removes its part of the rule, or else one that is far off.
WITHOUT = {
    "momentum": 0,
    "first_pairs": 5,
    "pairs_per_dense_row": 0,
    "longest_period": 1,
    "first_step": 100,
    "pairs_before_shaping": 0.1,
    "scaling_pairs": 70,
    "far_too_flat": 1e-30,
    "kronecker_pace": 0,
    "dense_pace": 0,
    "dense_pairs_per_row": _NEVER,
    "handover_pairs_per_row": _NEVER,
    "ceiling": _NEVER,
    "dense_ceiling": _NEVER,
    "least_size": 1e-4,
    "largest_move": _NEVER,
    "largest_rate": _NEVER,
    "most_bend": _NEVER,
    "release": 1,
    "drift_window": 0.05,
    "size_window": _NEVER,
    "least_drift": 1,
    "cooling": 0,
    "most_drift": 1,
    "lifting": 0,
}
_SEEDS = {"models": 10, "suite": 2, "hard inputs": 3, "long run": 1}


def _hard(shape: tuple[int, ...], least_unit: float, span: float) -> sqnjax.Task:
    """Returns a regression from zero, whose rows' units grow from `least_unit` by this span."""
    units = least_unit * np.geomspace(1, span, shape[0], dtype=np.float32)[:, None]

    def loss(w: jax.Array, draws: jax.Array) -> jax.Array:
        x, noise = draws[:, 1:] + draws[:, 1:2], 0.1 * draws[:, :1]
        return jnp.mean((x @ (w / units - 1) - noise) ** 2)

    def error(w: jax.Array) -> jax.Array:
        return abs(w / units - 1).max()

    return _parts.model(np.zeros(shape), loss, _parts.normal_draws(shape[0] + 1), error, 3000, 32)


# Each is a task with a peak rate.
HARD = {
    "small units": (_hard((12, 1), 1e-6, 1e6), 1.0),
    "large units": (_hard((12, 1), 1, 1e6), 1.0),
    "a matrix in many units": (_hard((40, 30), 1e-3, 1e6), 1.0),
    "a distant matrix": (_hard((40, 30), 1e4, 1), 1.0),
    "a rate of 1,000": (_hard((40, 30), 1, 1), 1e3),
}


@functools.cache
def adamw_ladders() -> dict[str, list[_ladders.Rung]]:
    """Returns the benchmark's stored runs of tuned AdamW, at each of its lengths."""
    trials = sqnjax.benchmark({}, baselines=[], progress=False).trials
    found: dict[str, dict[int, list[float]]] = {}
    for x in sorted(trials, key=lambda x: x["sfo_calls"]):
        if x["optimizer"] == "AdamW" and x["phase"] != "tune":
            found.setdefault(x["task"], {}).setdefault(x["sfo_calls"], []).append(x["test"])
    return {
        task: [{"calls": calls, "error": np.mean(x), "failed": 0} for calls, x in own.items()]
        for task, own in found.items()
    }


def measure(group: str, name: str) -> dict[str, float]:
    """Returns for each change the speed-up over Adam in oracle calls, or else the error."""
    task, peak = HARD.get(name) or ((DEVELOPMENT.get(name) or MEMBERS[name].make)(), 1.0)
    task = _ladders.with_steps(task, _LONG_RUN) if group == "long run" else task

    def make(steps: int, **constants: Any) -> Any:
        return with_constants(Constants(**constants), optax.linear_schedule(peak, 0.0, steps))

    def figure(**change: float) -> float:
        setting = {key: float(x) for key, x in (Constants()._asdict() | change).items()}
        errors, calls = run(setting, _ladders.FRESH_KEY, _SEEDS[group])
        error = min(float(errors.mean()), 1e30)
        if group in ("hard inputs", "long run"):
            return error
        is_model = group == "models"
        adam = (
            _ladders.ladder(name, "Adam", _ladders.ADAM).values()
            if is_model
            else adamw_ladders()[name]
        )
        return _ladders.speedup({"error": error, "calls": int(calls.max())}, adam).value

    run = _ladders.runner(task, make)
    return {"": figure()} | {key: figure(**{key: value}) for key, value in WITHOUT.items()}


def main() -> None:
    assert WITHOUT.keys() == set(Constants._fields)
    adamw_ladders()
    groups = {
        "models": DEVELOPMENT,
        "suite": MEMBERS,
        "hard inputs": HARD,
        "long run": ["neural_ode"],
    }
    found = {
        group: records.remembered(
            "models/ablations",
            group,
            functools.partial(_ladders.on_two_cores, functools.partial(measure, group), names),
        )
        for group, names in groups.items()
    }

    def row(key: str) -> dict[str, str]:
        def mean(group: str) -> str:
            return f"{np.exp(np.mean([np.log(each[key]) for each in found[group].values()])):.2f}×"

        shares = {name: x[key] / x[""] for name, x in (found["models"] | found["suite"]).items()}
        worst = min(shares, key=shares.__getitem__)
        hardest = max(each[key] for each in found["hard inputs"].values())
        change = f"{getattr(Constants(), key):g} → {WITHOUT[key]:g}" if key else ""
        return {
            "constant": f"`{key}`" if key else "as it is",
            "changed": change.replace(f"{_NEVER:g}", "∞").replace("1e-30", "0"),
            "models": mean("models"),
            "suite": mean("suite"),
            "most harm": f"{worst}, to {shares[worst]:.2f}" if key else "",
            "worst error on hard inputs": f"{hardest:.2g}",
            "error of a long `neural_ode`": f"{found['long run']['neural_ode'][key]:.0e}",
        }

    publish("sqn_ablations", [row(key) for key in ["", *WITHOUT]], with_machine=False)


if __name__ == "__main__":
    main()
