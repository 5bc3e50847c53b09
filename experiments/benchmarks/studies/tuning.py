"""A study's search against Optuna's and random search, on ten real tuning problems. Ten minutes.

The search was shaped on synthetic valleys, and on none of these. Each repeat has its own seed, and
its own shift of the ranges, so that no fixed first round can be lucky.
"""

import functools
import importlib.util
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import optuna
from sklearn import datasets

import sqnjax
from experiments.harness import records
from experiments.harness.publishing import publish
from sqnjax.core._statistics import margin
from sqnjax.studies._spaces import Space
from sqnjax.studies.searching._search import next_settings

Bounds = dict[str, tuple[float, float]]  # all are searched in their logarithm
Objective = Callable[[dict[str, float]], float]

REPEATS, TRIALS, _STEPS, _BATCH, _FRESH_SEEDS = 20, 16, 150, 32, 5
_SHIFT = 0.2  # of a range, at most


class Problem(NamedTuple):
    data: str
    hidden: int  # units, or 0 for a linear model
    optimizer: Callable[..., optax.GradientTransformation]  # of the schedule and other settings
    bounds: Bounds


def _adamw(
    rate: Any, decay: Any = 0.0, forget: Any = 0.1, forget2: Any = 1e-3, eps: Any = 1e-8
) -> Any:
    return optax.adamw(rate, 1 - forget, 1 - forget2, eps, weight_decay=decay)


def _sgd(rate: Any, forget: Any, decay: Any = 0.0, clip: Any = 1e9) -> Any:
    before = optax.clip_by_global_norm(clip), optax.add_decayed_weights(decay)
    return optax.chain(*before, optax.sgd(rate, 1 - forget))


def _lion(rate: Any, decay: Any, forget: Any, forget2: Any) -> Any:
    return optax.lion(rate, 1 - forget, 1 - forget2, weight_decay=decay)


def _rmsprop(rate: Any, forget2: Any, eps: Any) -> Any:
    return optax.rmsprop(rate, 1 - forget2, eps)


def _sdlbfgs(rate: Any, delta: Any) -> Any:
    return sqnjax.sdlbfgs(rate, memory_size=4, delta=delta)


_RATE, _LARGE_RATE = {"rate": (1e-4, 1.0)}, {"rate": (1e-3, 10.0)}
_DECAY, _PENALTY, _EPS = {"decay": (1e-3, 10.0)}, {"decay": (1e-6, 0.1)}, {"eps": (1e-10, 0.1)}
_FORGET, _FORGET2 = {"forget": (0.01, 0.9)}, {"forget2": (1e-4, 0.3)}
PROBLEMS = {
    "digits, AdamW": Problem("digits", 32, _adamw, _RATE | _DECAY),
    "digits, SGD": Problem("digits", 32, _sgd, _LARGE_RATE | _FORGET | _PENALTY),
    "digits, Lion": Problem("digits", 32, _lion, _RATE | _DECAY | _FORGET | _FORGET2),
    "digits, linear, SdLBFGS": Problem(
        "digits", 0, _sdlbfgs, _LARGE_RATE | {"delta": (1e-4, 10.0)}
    ),
    "autoencoder, AdamW": Problem("pixels", 16, _adamw, _RATE | _DECAY | _FORGET | _FORGET2 | _EPS),
    "autoencoder, SGD": Problem("pixels", 16, _sgd, _LARGE_RATE | _FORGET),
    "cancer, RMSProp": Problem("breast_cancer", 16, _rmsprop, _RATE | _FORGET2 | _EPS),
    "cancer, AdamW": Problem(
        "breast_cancer", 16, _adamw, _RATE | _DECAY | _FORGET | _FORGET2 | _EPS
    ),
    "diabetes, SGD": Problem(
        "diabetes", 32, _sgd, _LARGE_RATE | _FORGET | _PENALTY | {"clip": (0.01, 100.0)}
    ),
    "wine, AdamW": Problem("wine", 16, _adamw, _RATE | _DECAY | _FORGET),
}


@functools.cache
def trainer(name: str) -> Callable[[dict[str, float], int], jax.Array]:
    """Returns the held-out loss after one run, as a function of the setting and the seed."""
    problem = PROBLEMS[name]
    x, y = getattr(datasets, f"load_{problem.data.replace('pixels', 'digits')}")(return_X_y=True)
    x = x / 16 if x.shape[1] == 64 else (x - x.mean(0)) / x.std(0)
    y = (
        x
        if problem.data == "pixels"
        else ((y - y.mean()) / y.std())[:, None]
        if problem.data == "diabetes"
        else y
    )
    held_out = np.arange(len(x)) % 3 == 0
    train, test = ((jnp.asarray(x[each]), jnp.asarray(y[each])) for each in (~held_out, held_out))
    widths = [
        x.shape[1],
        *[problem.hidden] * bool(problem.hidden),
        y.shape[1] if y.ndim > 1 else y.max() + 1,
    ]

    def loss(layers: Any, rows: Any) -> jax.Array:
        out = rows[0]
        for index, (w, b) in enumerate(layers):
            out = (jax.nn.relu(out) if index else out) @ w + b
        if y.ndim > 1:
            return jnp.mean((out - rows[1]) ** 2)
        return optax.softmax_cross_entropy_with_integer_labels(out, rows[1]).mean()

    @jax.jit
    def run(setting: dict[str, Any], seed: int) -> jax.Array:
        others = {name: value for name, value in setting.items() if name != "rate"}
        tx = problem.optimizer(lambda count: setting["rate"] * (1 - count / _STEPS), **others)
        tx, keys = optax.with_extra_args_support(tx), jax.random.split(jax.random.key(seed), 3)

        def step(carry: Any, rows: jax.Array) -> Any:
            value_fn = functools.partial(loss, rows=(train[0][rows], train[1][rows]))
            grad = jax.grad(value_fn)(carry[0])
            updates, state = tx.update(grad, *carry[::-1], value_fn=value_fn, grad=grad)
            return (optax.apply_updates(carry[0], updates), state), None

        shapes = zip(keys, widths, widths[1:], strict=False)
        layers = [(jax.random.normal(key, (m, n)) / m**0.5, jnp.zeros(n)) for key, m, n in shapes]
        rows = jax.random.randint(keys[2], (_STEPS, _BATCH), 0, len(train[0]))
        found = loss(jax.lax.scan(step, (layers, tx.init(layers)), rows)[0][0], test)
        return jnp.where(found > 0, found, jnp.inf)  # huge logits round a cross-entropy to anything

    return run


def ours(objective: Objective, bounds: Bounds, _: int) -> dict[str, float]:
    space = Space({name: sqnjax.LogRange(*each) for name, each in bounds.items()})
    tried, badness = [], []
    while new := next_settings(space, tried, badness, TRIALS):
        tried += new
        badness += [(int(math.isinf(each)), each, each) for each in map(objective, new)]
    return tried[badness.index(min(badness))]


def by_optuna(
    sampler: Any, trials: int, objective: Objective, bounds: Bounds, seed: int, **options: Any
) -> Any:
    def of_trial(trial: Any) -> float:
        setting = {
            name: trial.suggest_float(name, *each, log=True) for name, each in bounds.items()
        }
        return math.log(min(objective(setting), 1e3))  # a Gaussian process needs a tame scale

    search = optuna.create_study(sampler=sampler(seed=seed, **options))
    search.optimize(of_trial, trials)
    return search.best_params


METHODS = {
    "ours, 16": ours,
    "TPE, 16": functools.partial(by_optuna, optuna.samplers.TPESampler, TRIALS),
    "random, 48": functools.partial(by_optuna, optuna.samplers.RandomSampler, 3 * TRIALS),
}
if importlib.util.find_spec("torch"):  # which it needs
    METHODS["Optuna's GP, 16"] = functools.partial(by_optuna, optuna.samplers.GPSampler, TRIALS)


def losses(name: str, method: str) -> list[float]:
    """Returns for each repeat the chosen setting's mean loss on fresh seeds."""

    def repeat(seed: int) -> float:
        rng, bounds = np.random.default_rng(seed), {}
        for setting, (low, high) in PROBLEMS[name].bounds.items():
            shift = (high / low) ** rng.uniform(-_SHIFT, _SHIFT)
            bounds[setting] = (
                low * shift,
                min(high * shift, high if "forget" in setting else math.inf),
            )
        best = METHODS[method](lambda setting: float(trainer(name)(setting, seed)), bounds, seed)
        fresh = (trainer(name)(best, 1000 + each) for each in range(_FRESH_SEEDS))
        return min(float(np.mean([*fresh])), 1e3)

    return list(map(repeat, range(REPEATS)))


def main() -> None:
    def measured(name: str, method: str) -> list[float]:
        measure = functools.partial(losses, name, method)
        return records.remembered("tuning", f"{name}: {method}", measure, peer="ours" not in method)

    logs = {method: np.log([measured(name, method) for name in PROBLEMS]) for method in METHODS}

    def ratio(method: str) -> str:
        gaps = (logs[method] - logs["ours, 16"]).mean(axis=0)
        ends = np.exp(gaps.mean() + np.array([0, -1, 1]) * margin(gaps.var(ddof=1), REPEATS, 0.95))
        return "{:.3f} ({:.3f} to {:.3f})".format(*ends) if gaps.any() else "1"

    rows = [
        {"Held-out loss": name, "Settings": len(problem.bounds)}
        | {method: f"{np.exp(each[index].mean()):.3g}" for method, each in logs.items()}
        for index, (name, problem) in enumerate(PROBLEMS.items())
    ]
    rows.append({"Held-out loss": "**over ours**", "Settings": ""} | {x: ratio(x) for x in METHODS})
    shares = {x: f"{np.mean(logs['ours, 16'] < each):.0%}" for x, each in logs.items()}
    rows.append(
        {"Held-out loss": "**searches in which ours is lower**", "Settings": ""}
        | shares
        | {"ours, 16": ""}
    )
    publish("study_tuning", rows, with_machine=False)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    main()
