"""CUTEst's unconstrained problems against SciPy's L-BFGS-B on a jitted gradient.

A solver has solved a problem once it has made all but 1e-8 of the largest decrease that any made.
Both get a jitted loss. Problems that start at a stationary point are left out. Every other problem
by name was used to choose our defaults.
"""

import functools
import time
import timeit
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
import scipy.stats
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import sqnjax
from experiments.harness.measuring import use_float64
from experiments.harness.publishing import publish, save_plot
from experiments.harness.records import remembered
from experiments.problems import cutest
from experiments.problems.cutest import Problem
from sqnjax.runtime._identity import Identity

SHARE, SECONDS, TURNS, BRIEF = 1e-8, 3.0, 3, 0.3
MEMORIES = 10, 30  # the peer gets the better one for each group of problems
GROUPS = {"1,000 to 10,000": (1000, 10_000), "33 to 999": (33, 999), "up to 32": (1, 32)}
Note = Callable[[float], bool]


def traced(solve: Callable[[Note], str], seconds: float) -> dict[str, Any]:
    """The losses that `solve` notes, with their times. A brief run is the quickest of several."""

    def once() -> dict[str, Any]:
        trace, began = [], time.perf_counter()

        def note(value: float) -> bool:
            now = time.perf_counter() - began
            if now <= seconds or not trace:  # a round that ends too late does not count
                trace.append((now, float(value)))
            return now > seconds

        status = solve(note)
        return {"status": status, "seconds": time.perf_counter() - began, "trace": np.array(trace)}

    runs = [once()]
    while len(runs) < TURNS and runs[-1]["seconds"] < (seconds if len(runs) == 1 else BRIEF):
        runs.append(once())
    return min(runs, key=lambda run: run["seconds"])


def ours(problem: Problem, answers: list[Any], note: Note) -> str:
    fit = sqnjax.minimize(*problem, callback=lambda fit: note(fit.loss))
    note(fit.loss)
    answers.append(fit.params)
    return sqnjax.Status(int(fit.status)).name


def peer(both: Any, start: np.ndarray, memory: int, note: Note) -> str:
    def evaluate(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = both(x)
        if note(value := float(value)):
            raise TimeoutError
        return value, np.asarray(gradient)

    options = {"maxcor": memory, "ftol": 0, "gtol": 0, "maxiter": 10**9, "maxfun": 10**9}
    try:
        scipy.optimize.minimize(evaluate, start, jac=True, method="L-BFGS-B", options=options)
    except TimeoutError:
        return "out of time"
    return "ended"


def measure(problem: Problem) -> dict[str, Any]:
    jax.clear_caches()
    both, rounds = jax.jit(jax.value_and_grad(problem.loss)), iter([False, True])
    first, plain = float(both(problem.start)[0]), problem.loss
    problem = problem._replace(loss=jax.jit(plain))
    answers: list[Any] = []
    ours(problem, answers, lambda _: next(rounds, True))  # compiles
    solvers = {"ours": functools.partial(ours, problem, answers)}
    solvers |= {str(m): functools.partial(peer, both, problem.start, m) for m in MEMORIES}
    with threadpool_limits(1):  # more BLAS threads slow the peer down
        runs = {name: traced(solve, SECONDS) for name, solve in solvers.items()}
    least = {name: min(first, np.nanmin(run["trace"][:, 1])) for name, run in runs.items()}
    target = min(least.values()) + SHARE * (first - min(least.values()))

    def summary(name: str) -> dict[str, Any]:
        times, values = runs[name].pop("trace").T
        solved = times[values <= target].min(initial=np.inf)
        settled = times[values <= least[name] + 1e-14 * abs(least[name])].min(initial=times[-1])
        solved = float(solved) if solved < np.inf else None
        return runs[name] | {"loss": float(least[name]), "solved": solved, "settled": settled}

    facts = {"size": len(problem.start), "decrease": first - min(least.values())}
    if runs["ours"]["status"] == "CONVERGED":
        onward = traced(functools.partial(peer, both, np.asarray(answers[-1]), 30), BRIEF / 3)
        facts["left"] = float(onward["trace"][0, 1] - np.nanmin(onward["trace"][:, 1]))
    facts["tracing"] = seconds_to_trace(plain, problem.start)
    return facts | {name: summary(name) for name in runs}


def seconds_to_trace(loss: Any, start: np.ndarray) -> float:
    """What each call of `minimize` adds if the loss is not jitted."""
    trace = functools.partial(Identity.of, lambda loss, x: loss(x), loss, start)
    return min(timeit.repeat(trace, number=1, repeat=TURNS))


def seconds_to_solve(results: list[dict[str, Any]]) -> tuple[np.ndarray, np.ndarray, int]:
    """Ours, the peer's, and its memory."""

    def column(name: str) -> np.ndarray:
        return np.array([each[name]["solved"] or np.inf for each in results])

    memory = min(MEMORIES, key=lambda m: np.log(column(str(m)).clip(max=2 * SECONDS)).sum())
    return column("ours"), column(str(memory)), memory


def is_false(result: dict[str, Any]) -> bool:
    """Whether the peer, started at an answer that we confirmed, gets clearly lower."""
    scale = max(abs(result["ours"]["loss"]), 1e-16 * result["decrease"])
    return result.get("left", 0) > SHARE * scale


def row(group: str, part: str, results: list[dict[str, Any]]) -> dict[str, Any]:
    own, theirs, memory = seconds_to_solve(results)
    both, plain = np.isfinite(own + theirs), own + [each["tracing"] for each in results]
    ended = [each["ours"] for each in results if each["ours"]["status"] == "CONVERGED"]
    after = [each["seconds"] - (each["solved"] or each["settled"]) for each in ended]
    return {
        "Variables": group,
        "Problems": f"{len(results)}, {part}",
        "We solve": np.isfinite(own).sum(),
        "It solves (memory)": f"{np.isfinite(theirs).sum()} ({memory})",
        "Speed-up where both do": f"**{scipy.stats.gmean(theirs[both] / own[both]):.2f}×**",
        "With a loss that is not jitted": f"{scipy.stats.gmean(theirs[both] / plain[both]):.2f}×",
        "Our median ms": f"{1e3 * np.median(own[both]):.0f}",
        "`CONVERGED`": len(ended),
        "Falsely": sum(map(is_false, results)),
        "Further ms to that, median": f"{1e3 * np.median(after):.0f}",
    }


def profiles(groups: dict[str, list[dict[str, Any]]]) -> Figure:
    """Dolan and Moré's."""
    figure = Figure(figsize=(10, 3.2), layout="constrained")
    factors = np.geomspace(1, 64, 200)
    for ax, (group, results) in zip(
        figure.subplots(1, 3, sharey=True), groups.items(), strict=True
    ):
        own, theirs, _ = seconds_to_solve(results)
        for label, seconds in ("minimize", own), ("L-BFGS-B", theirs):
            within = seconds <= factors[:, None] * np.minimum(own, theirs)
            ax.semilogx(factors, (within & np.isfinite(seconds)).mean(axis=1), label=label)
        ax.set(title=f"{group} variables", xlabel="times the quicker one's seconds", ylim=(0, 1))
        ax.set_xticks([1, 4, 16, 64], ["1", "4", "16", "64"])
    figure.axes[0].set_ylabel("share of problems solved")
    figure.axes[0].legend(loc="lower right")
    return figure


def main() -> None:
    family, groups, rows = cutest.family("unconstrained"), {}, []
    chosen_on = list(family)[::2]

    def result(name: str) -> dict[str, Any]:
        return remembered("cutest", name, lambda: measure(cutest.unconstrained(family[name])))

    for group, (least, most) in GROUPS.items():
        names = [name for name in family if least <= np.size(family[name].y0) <= most]
        names = [name for name in names if result(name)["decrease"] > 0]
        groups[group] = [result(name) for name in names]
        rows.append(row(group, "chose the defaults", [result(n) for n in names if n in chosen_on]))
        rows.append(row(group, "others", [result(n) for n in names if n not in chosen_on]))
    publish("unconstrained", rows)
    save_plot("profiles", profiles(groups))


if __name__ == "__main__":
    use_float64()
    warnings.simplefilter("ignore")
    main()
