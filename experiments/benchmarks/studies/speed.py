"""A study against a hand-written `vmap` and Optuna, and as its trials grow. About four minutes."""

import json
import sys
import tempfile
import time
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import sqnjax
from experiments.harness import records
from experiments.harness.measuring import in_new_process, peak_megabytes, seconds_of
from experiments.harness.publishing import publish

SETTINGS, TUNING_SEEDS, SEEDS, STEPS, BATCH = 32, 2, 10, 500, 32
RATES, DECAYS = (1e-4, 1.0), (1e-3, 10.0)
_PIXELS, _LABELS = load_digits(return_X_y=True)
_HELD_OUT = np.arange(len(_LABELS)) % 4 == 0
TRAIN, TEST = (((_PIXELS[x] / 16).astype("float32"), _LABELS[x]) for x in (~_HELD_OUT, _HELD_OUT))


def init(key: jax.Array) -> Any:
    first, second = jax.random.split(key)
    return (
        jax.random.normal(first, (64, 32)) / 8,
        jnp.zeros(32),
        jax.random.normal(second, (32, 10)) / 6,
    )


def loss(params: Any, batch: Any) -> jax.Array:
    logits = jax.nn.relu(batch[0] @ params[0] + params[1]) @ params[2]
    return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()


def adamw(rate: float, decay: float, steps: int = STEPS) -> optax.GradientTransformation:
    return optax.adamw(
        optax.warmup_cosine_decay_schedule(0, rate, steps // 20, steps), weight_decay=decay
    )


def traceable_adamw(rate: Any, decay: Any) -> optax.GradientTransformation:
    shape = optax.warmup_cosine_decay_schedule(0, 1.0, STEPS // 20, STEPS)
    return optax.adamw(lambda count: rate * shape(count), weight_decay=decay)


def by_hand(tx: optax.GradientTransformation, seed: Any, train: Any, test: Any) -> jax.Array:
    """Rows are drawn with replacement, and only the end is evaluated."""
    start, batches = jax.random.split(jax.random.key(seed))

    def step(carry: Any, rows: jax.Array) -> Any:
        gradient = jax.grad(loss)(carry[0], (train[0][rows], train[1][rows]))
        updates, state = tx.update(gradient, carry[1], carry[0])
        return (optax.apply_updates(carry[0], updates), state), None

    params, rows = init(start), jax.random.randint(batches, (STEPS, BATCH), 0, len(train[1]))
    return loss(jax.lax.scan(step, (params, tx.init(params)), rows)[0][0], test)


def digits(steps: int) -> sqnjax.Task:
    return sqnjax.Task(
        init=lambda key: (init(key), None),
        loss=lambda params, state, batch, key: (loss(params, batch), state),
        data=TRAIN,
        evaluate=lambda params, _: {"loss": loss(params, TEST)},
        batch_size=BATCH,
        steps=steps,
        record_every=steps,
    )


def study(
    trials: int = SETTINGS, seed: int = 0, steps: int = STEPS, **options: Any
) -> sqnjax.Study:
    space = {"rate": sqnjax.LogRange(*RATES), "decay": sqnjax.LogRange(*DECAYS)}
    options |= {"key": jax.random.key(seed), "trials": trials, "progress": False}
    return sqnjax.study(digits(steps), {"adamw": (adamw, space)}, metric="loss", **options)


def vmapped(settings: np.ndarray, seeds: np.ndarray) -> Any:
    """Settings share each seed's start and batches."""

    def one(setting: jax.Array, seed: jax.Array, train: Any, test: Any) -> jax.Array:
        return by_hand(traceable_adamw(*setting), seed, train, test)

    every = jax.vmap(jax.vmap(one, (None, 0, None, None)), (0, None, None, None))
    return jax.jit(every)(settings, seeds, TRAIN, TEST)


def expert() -> Any:
    from scipy.stats import qmc

    settings = np.exp(qmc.scale(qmc.Sobol(2, rng=0).random(SETTINGS), *np.log([RATES, DECAYS]).T))
    best = np.nan_to_num(vmapped(settings, np.arange(TUNING_SEEDS)).mean(1), nan=np.inf).argmin()
    return vmapped(settings[best][None], TUNING_SEEDS + np.arange(SEEDS))


_traced = jax.jit(lambda rate, decay, *rest: by_hand(traceable_adamw(rate, decay), *rest))


def with_optuna(traced: bool, trials: int = SETTINGS, seed: int = 0) -> tuple[float, float]:
    """Tunes and confirms as a study does. Returns the best setting."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    data = jax.device_put((TRAIN, TEST))

    def mean_loss(rate: float, decay: float, seeds: range) -> float:
        one = jax.jit(lambda *rest: by_hand(adamw(rate, decay), *rest))
        ends = [_traced(rate, decay, x, *data) if traced else one(x, *data) for x in seeds]
        return float(np.nan_to_num(np.mean(ends), nan=np.inf))

    def objective(trial: Any) -> float:
        rate, decay = (
            trial.suggest_float("rate", *RATES, log=True),
            trial.suggest_float("decay", *DECAYS, log=True),
        )
        return mean_loss(rate, decay, range(100 * seed, 100 * seed + TUNING_SEEDS))

    search = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    search.optimize(objective, trials)
    mean_loss(**search.best_params, seeds=range(50, 50 + SEEDS))
    return search.best_params["rate"], search.best_params["decay"]


WAYS = {
    "`study`": study,
    "a hand-written `vmap`": expert,
    "Optuna, one jitted trial at a time": lambda: with_optuna(False),
    "Optuna, with traced settings": lambda: with_optuna(True),
}


def timing(name: str) -> float:
    import optuna  # noqa: F401  # imports are off the clock, for all
    from scipy.stats import qmc  # noqa: F401

    jnp.zeros(1).block_until_ready()
    return seconds_of(WAYS[name])


def growth(trials: str) -> dict[str, float]:
    """Of runs so short that the study's own work is most of the time."""
    with tempfile.TemporaryDirectory() as folder:
        seconds = seconds_of(lambda: study(int(trials), steps=20, folder=folder).table)
        peak, began = peak_megabytes(), time.perf_counter()
        runs = len(sqnjax.Study.load(folder).trials)
        return {"runs": runs, "seconds": seconds, "peak": peak, "load": time.perf_counter() - began}


def _measured(*arguments: Any) -> Any:
    name = " ".join(map(str, arguments))
    return records.remembered("studies", name, lambda: in_new_process(__spec__.name, *arguments))


def main() -> None:
    seconds = {name: _measured("timing", name) for name in WAYS}
    rows = [
        {"": name, "Seconds": f"{each:.1f}", "Over `study`'s": f"{each / seconds['`study`']:.2f}"}
        for name, each in seconds.items()
    ]
    publish("study_speed", rows)
    rows = [
        {
            "Runs": f"{each['runs']:,}",
            "Seconds": f"{each['seconds']:.0f}",
            "Peak memory, MB": f"{each['peak']:,}",
            "Seconds to load": f"{each['load']:.2f}",
        }
        for each in (_measured("growth", trials) for trials in (495, 4995))
    ]
    publish("study_growth", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        measurements = {each.__name__: each for each in (timing, growth)}
        print(json.dumps(measurements[sys.argv[1]](*sys.argv[2:])))
    else:
        main()
