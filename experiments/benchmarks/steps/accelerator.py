"""Checks a GPU or TPU against the CPU, and times it. Under eight minutes; `small` takes one.

It needs no installation and no network. With no accelerator, the CPU runs the programs that one
would get, so the checks still compare two ways, and nothing is recorded.
"""

import contextlib
import functools
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sqnjax
from experiments.benchmarks.networks import cost
from experiments.benchmarks.studies import speed
from experiments.harness.measuring import seconds_of
from experiments.harness.publishing import publish

Row = dict[str, str]

_LAST_START_SECONDS = 390  # no timing starts after this, so that the whole ends in eight minutes
_FLOAT64, _FLOAT32 = 1e-6, 2e-3  # the largest relative differences that round-off explains
_PAPERS = {"SGD": optax.sgd, "RES": sqnjax.res, "SDBFGS": sqnjax.sdbfgs, "SCBB": sqnjax.scbb}
_METHODS = _PAPERS | {"sqn": sqnjax.sqn}
_HAS_ONE = jax.default_backend() != "cpu"


def on_cpu() -> Any:
    return jax.default_device(jax.devices("cpu")[0])


def on_accelerator() -> Any:
    return (
        contextlib.nullcontext()
        if _HAS_ONE
        else mock.patch("jax.default_backend", return_value="gpu")
    )


def table_1(method: str, n: int, **options: Any) -> Callable[[], sqnjax.Runs]:
    problem = sqnjax.problems.noisy_quadratic(jax.random.key(0), n, spectrum=(0.1, 1))
    tx = _METHODS[method](sqnjax.harmonic_schedule(100, 1000))
    options = {"num_runs": 20, "max_steps": 10_000, "stop": problem.within(0.01)} | options
    return functools.partial(
        sqnjax.run, problem, tx, key=jax.random.key(1), batch_size=5, **options
    )


def checks(small: bool) -> Iterator[tuple[str, float, Callable[[], Any]]]:
    """Yields a name, a tolerance, and a computation that makes its own arrays."""

    def papers(method: str, n: int) -> Any:
        runs = table_1(method, n, num_runs=4, max_steps=60, stop=None, metrics=jnp.sum)()
        return runs.params, runs.sfo_calls, runs.history.metrics

    def random_iterate() -> Any:
        problem, output = sqnjax.problems.sigmoid_svm(jax.random.key(0), 50), sqnjax.RandomIterate()
        options: Any = {"key": jax.random.key(1), "num_runs": 8, "max_sfo_calls": 60}
        runs = sqnjax.run(problem, sqnjax.scbb(0.03), output=output, **options)
        return runs.params, runs.steps

    def trained(tx: Any) -> Any:
        options: Any = {"key": jax.random.key(0), "num_runs": 3, "until": 7}
        task = speed.digits(steps=20)
        return sqnjax.train(task, tx, resume=sqnjax.train(task, tx, **options)).metrics

    def studied() -> Any:
        return [each["loss"] for each in _study(2, 2, steps=20).trials]

    def fitted() -> Any:
        def loss(w: jax.Array, rows: Any) -> jax.Array:
            logits = rows[0] @ w
            return optax.softmax_cross_entropy_with_integer_labels(
                logits, rows[1]
            ).mean() + 0.01 * jnp.sum(w**2)

        fit = sqnjax.minimize(loss, jnp.zeros((64, 10)), speed.TRAIN)
        return fit.params, fit.status

    # Dense BFGS changes its method above 128 parameters.
    for method, n in [("SCBB", 20)] if small else [*((x, 20) for x in _PAPERS), ("SDBFGS", 200)]:
        yield f"{method}, n = {n}", _FLOAT64, functools.partial(papers, method, n)
    for n in [20] if small else [20, 2000]:  # It has a dense factor, and then a diagonal.
        yield f"sqn, n = {n}", _FLOAT64, functools.partial(papers, "sqn", n)
    yield "RSCBB", _FLOAT64, random_iterate
    yield "`train`, AdamW", _FLOAT32, lambda: trained(optax.adamw(3e-3))
    yield "`train`, `kadamw`", _FLOAT32, lambda: trained(sqnjax.kadamw(3e-3))
    yield "`train`, `sqn`", _FLOAT32, lambda: trained(sqnjax.sqn(0.1))
    yield "`study`", _FLOAT32, studied
    yield "`minimize`", _FLOAT32, fitted


def checked(name: str, tolerance: float, compute: Callable[[], Any]) -> Row:
    found = []
    for place in on_cpu, on_accelerator:
        with (
            place(),
            jax.enable_x64(tolerance == _FLOAT64),
            jax.default_matmul_precision("highest"),
        ):
            found.append([np.asarray(each, float) for each in jax.tree.leaves(compute())])
    gap = np.max(
        [np.linalg.norm(a - b) / (np.linalg.norm(a) or 1) for a, b in zip(*found, strict=True)]
    )
    return {
        "Check": name,
        "Difference": f"{gap:.1e}",
        "Result": "ok" if gap <= tolerance else "FAILED",
    }


def _study(settings: int, seeds: int, steps: int) -> sqnjax.Study:
    space = {"rate": np.geomspace(1e-3, 1e-2, settings).tolist(), "decay": [0.01]}
    options: Any = {"trials": settings, "tuning_seeds": seeds, "seeds": seeds, "progress": False}
    optimizers = {"adamw": (speed.adamw, space)}
    return sqnjax.study(
        speed.digits(steps), optimizers, metric="loss", key=jax.random.key(0), **options
    )


def timings(small: bool) -> Iterator[tuple[str, Callable[[], dict[str, float]]]]:
    """Yields a name, and how to measure the seconds of ours and then of its peers."""

    def papers(method: str, n: int) -> dict[str, float]:
        found = {}
        for name, place in ("ours", on_accelerator), ("ours on the CPU", on_cpu):
            with place(), jax.enable_x64():
                (run := table_1(method, n))()
                found[name] = seconds_of(run)
        return found

    def lanes(settings: int, seeds: int) -> dict[str, float]:
        def by_hand() -> None:
            grid = np.stack([np.geomspace(1e-3, 1e-2, settings), np.full(settings, 0.01)], axis=1)
            if settings > 1:
                grid = grid[[speed.vmapped(grid, np.arange(seeds)).mean(1).argmin()]]
            jax.block_until_ready(speed.vmapped(grid, seeds + np.arange(seeds)))

        with on_accelerator():
            ours = seconds_of(lambda: _study(settings, seeds, speed.STEPS).trials and None)
        return {"ours": ours, "a hand-written `vmap`": seconds_of(by_hand)}

    def update() -> dict[str, float]:
        shapes = [(48, 144), (48, 48), (48,)] if small else cost.GPT2
        return {name: cost.stepping(name, shapes)["seconds"] for name in reversed(cost.OPTIMIZERS)}

    sizes = ("SGD", 5000), ("SCBB", 5000), ("SDBFGS", 500), ("sqn", 500)
    yield "an update of GPT-2 small" if not small else "an update of one small layer", update
    for method, n in [("SCBB", 50)] if small else sizes:
        yield f"Table 1, {method}, n = {n}, 20 seeds", functools.partial(papers, method, n)
    for settings, seeds in [(2, 2)] if small else [(1, 1), (8, 4), (16, 16), (32, 32)]:
        name = f"a study of {settings * seeds:,} lanes, with compiling"
        yield name, functools.partial(lanes, settings, seeds)


def timed(name: str, measure: Callable[[], dict[str, float]]) -> Row:
    (_, ours), *peers = measure().items()
    others = "; ".join(f"{peer}: {each:.3g} s, {each / ours:.2f}×" for peer, each in peers)
    return {"Work": name, "Seconds": f"{ours:.3g}", "Peers, and their time over ours": others}


def main(small: bool) -> None:
    def shown(row: Row) -> Row:
        print(*row.values(), sep=" | ", flush=True)
        return row

    began, device = time.monotonic(), jax.devices()[0].device_kind
    print(f"Device: {device}" if _HAS_ONE else "No accelerator: the CPU stands in for one.")
    tables = {"checks": [shown(checked(*each)) for each in checks(small)], "times": []}
    for name, measure in timings(small):
        if time.monotonic() - began < _LAST_START_SECONDS:
            tables["times"].append(shown(timed(name, measure)))
        else:
            print(f"{name} | skipped, for lack of time")
    for name, rows in tables.items():
        if rows and _HAS_ONE and not small:
            publish(f"accelerator_{name}", [row | {"Device": device} for row in rows])
    if failed := [row["Check"] for row in tables["checks"] if row["Result"] != "ok"]:
        sys.exit(f"These differ from the CPU's results: {', '.join(failed)}.")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", ".*edge of its space")
    main(small=sys.argv[1:] == ["small"])
