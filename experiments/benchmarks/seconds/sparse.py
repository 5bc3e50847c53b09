"""Real sparse data: ridge logistic regressions against scikit-learn, and a factorization.

Every solver is timed to a relative gap of 1e-8: `minimize` by a callback, and each peer at the
loosest tolerance that gets there, whose search is not charged.
"""

import functools
import json
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.special
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import OneHotEncoder

import sqnjax
from experiments.harness.measuring import best_of, in_new_process, seconds_of, use_float64
from experiments.harness.publishing import publish
from experiments.problems import tables

GAP, TURNS, MOST_SECONDS, RANK, EPOCHS = 1e-8, 3, 20, 5, 300


def one_hot(table: Any) -> Any:
    return OneHotEncoder().fit_transform(table).tocsr()


def flights() -> tuple[Any, np.ndarray]:
    """Late arrivals."""
    table = tables.frame("nycflights13", "flights").dropna(subset=["arr_delay", "tailnum"])
    columns = ["tailnum", "flight", "carrier", "origin", "dest", "month", "day", "hour"]
    return one_hot(table[columns]), np.asarray(table.arr_delay > 15, float)


def movielens() -> tuple[Any, np.ndarray]:
    """Ratings of four stars or more."""
    table = tables.frame("dslabs", "movielens")
    return one_hot(table[["userId", "movieId"]]), np.asarray(table.rating >= 4, float)


def rare_levels() -> tuple[Any, np.ndarray]:
    """Generated: five factors whose levels follow Zipf's law, so that most occur once or twice."""
    random = np.random.default_rng(0)
    x = one_hot(random.zipf(1.3, (100_000, 5)))
    chances = scipy.special.expit(x @ random.normal(0, 0.5, x.shape[1]))
    return x, np.asarray(random.random(len(chances)) < chances, float)


DATA = {"flights": flights, "movielens": movielens, "rare levels": rare_levels}


def regression(name: str) -> dict[str, str]:
    x, y = DATA[name]()

    def loss(p: Any, batch: Any) -> jax.Array:
        errors = optax.sigmoid_binary_cross_entropy(batch[0] @ p[0] + p[1], batch[1])
        return errors.mean() + p[0] @ p[0] / (2 * len(y))

    def peer(solver: str, tolerance: float, most: int = 10_000) -> Any:
        model = LogisticRegression(solver=solver, tol=tolerance, max_iter=most, random_state=0)
        return model.fit(x, y).coef_[0], model.intercept_[0]

    def lean_loss(p: Any, batch: Any) -> jax.Array:
        logits = batch[0] @ p[0] + p[1]
        return (jnp.logaddexp(0, logits) - batch[1] * logits).mean() + p[0] @ p[0] / (2 * len(y))

    def ours(loss: Any = loss, **options: Any) -> sqnjax.Fit:
        return sqnjax.minimize(loss, (np.zeros(x.shape[1]), 0.0), (x, y), **options)

    best = float(loss(peer("newton-cg", 1e-13), (x, y)))
    to_gap = functools.partial(ours, callback=lambda fit: fit.loss <= best * (1 + GAP))
    first_call, fit = seconds_of(to_gap), ours()
    to_gap(lean_loss)

    def tuned(solver: str) -> tuple[Callable[[], Any], float, float]:
        for power in range(10, 21):
            found: list[Any] = []
            solve = functools.partial(
                peer, solver, 10 ** (-power / 2), 200 if solver == "saga" else 10_000
            )
            seconds = seconds_of(lambda found=found, solve=solve: found.append(solve()))
            if (gap := float(loss(found[0], (x, y))) / best - 1) <= GAP or seconds > MOST_SECONDS:
                break
        return solve, seconds, gap

    peers = {solver: tuned(solver) for solver in ("lbfgs", "saga", "newton-cg")}
    turns = [
        [
            seconds_of(to_gap),
            seconds_of(lambda: to_gap(lean_loss)),
            *(seconds_of(solve) if s < 10 else s for solve, s, _ in peers.values()),
        ]
        for _ in range(TURNS)
    ]
    own, lean, *theirs = np.median(turns, axis=0)
    return {
        "Data": "{}, {:,} × {:,}".format(name, *x.shape),
        "Our seconds": f"{own:.2g} ({first_call:.2g})",
        "With `logaddexp`": f"{lean:.2g}",
        **{
            f"`{solver}`": f"{s:.2g} (**{s / own:.2g}×**)" + f", short by {gap:.0e}" * (gap > GAP)
            for (solver, (_, _, gap)), s in zip(peers.items(), theirs, strict=True)
        },
        "With no callback": f"{sqnjax.Status(int(fit.status)).name}, gap {fit.loss / best - 1:.0e},"
        f" {seconds_of(ours):.2g} s",
    }


def factorization() -> list[dict[str, str]]:
    """Ratings as a bias and five factors for each user and film."""
    table = tables.frame("dslabs", "movielens")
    users, films = one_hot(table[["userId"]]), one_hot(table[["movieId"]])
    data = users, films, np.asarray(table.rating - table.rating.mean())

    def init(key: jax.Array) -> list[jax.Array]:
        sizes = zip(jax.random.split(key), (users.shape[1], films.shape[1]), strict=True)
        return [0.1 * jax.random.normal(key, (size, 1 + RANK)) for key, size in sizes]

    def loss(p: Any, batch: Any) -> jax.Array:
        user, film = batch[0] @ p[0], batch[1] @ p[1]
        predicted = user[:, 0] + film[:, 0] + jnp.sum(user[:, 1:] * film[:, 1:], axis=1)
        return jnp.mean((predicted - batch[2]) ** 2) + 1e-4 * sum(jnp.sum(each**2) for each in p)

    keys, steps = jax.random.split(jax.random.key(0), TURNS), EPOCHS * len(table) // 1024
    problem = sqnjax.problems.finite_sum(loss, init, data)

    @jax.jit
    def adam(rate: float, key: jax.Array) -> Any:
        tx = optax.adam(optax.cosine_decay_schedule(rate, steps))
        runs = sqnjax.run(problem, tx, key=key, batch_size=1024, max_steps=steps)
        return [each[0] for each in runs.params]

    def outcome(solve: Callable[[], Any]) -> tuple[float, float]:
        found: list[Any] = []
        seconds = seconds_of(lambda: found.append(jax.device_get(solve())))
        return float(loss(found[0], data)), seconds

    with_adam = functools.cache(lambda p, i: outcome(lambda: adam(0.01 * 10 ** (p / 2), keys[i])))
    power = best_of(range(-3, 4), lambda power: with_adam(power, 0)[0])
    results = {
        "`minimize`": [
            outcome(
                lambda key=key: sqnjax.minimize(loss, init, data, key=key, max_epochs=EPOCHS).params
            )
            for key in keys
        ],
        "Adam, tuned": [with_adam(power, seed) for seed in range(TURNS)],
    }
    return [
        {
            "Solver": name,
            "Loss of each seed": ", ".join(f"{value:.5f}" for value, _ in each),
            "Median seconds": f"{np.median([seconds for _, seconds in each]):.2g}",
        }
        for name, each in results.items()
    ]


if __name__ == "__main__":
    use_float64()
    warnings.simplefilter("ignore")
    if sys.argv[1:]:
        print(json.dumps(regression(sys.argv[1])))
    else:
        publish("sparse", [in_new_process(__spec__.name, name) for name in DATA])
        publish("factorization", factorization(), with_machine=False)
