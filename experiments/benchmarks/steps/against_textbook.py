"""Our speed as a ratio to the textbook loops, and to a hand-written `vmap` of `scan`."""

from typing import Any, NamedTuple

import numpy as np

from experiments.harness.measuring import in_new_process
from experiments.harness.publishing import publish


class Case(NamedTuple):
    work: str
    method: str
    problem: str
    n: int
    steps: int
    seeds: int
    early: bool = False  # runs stop as in the paper: at Table 1's tolerance, or at R
    baseline: str = "textbook"
    jit: bool = False  # the call of `run` is wrapped in `jax.jit`, as the hand-written loop is

    def measure(self) -> dict[str, Any]:
        arguments = (*self[1:6], int(self.early), int(self.jit), self.baseline)
        return in_new_process("experiments.benchmarks.steps._case", *arguments)


CASES = [
    Case("SDBFGS, short run", "sdbfgs", "quadratic", 5000, 30, 20),
    Case("SDBFGS, Table 1's last spectrum", "sdbfgs", "stiff", 5000, 700, 2),
    *(Case("SDBFGS, Table 2", "sdbfgs", "svm", n, 2500, 2) for n in (1000, 2000)),
    *(Case("SDBFGS, small", "sdbfgs", "quadratic", n, 500, 20) for n in (10, 100, 200, 500)),
    *(
        Case(f"{method.upper()}, Table 1", method, "quadratic", n, 10_000, 20, early=True)
        for method in ("sgd", "scbb")
        for n in (500, 5000)
    ),
    *(
        Case(f"{name}, Table 2", method, "svm", n, 10_000, 20, early=True)
        for name, method in (("RSG", "sgd"), ("RSCBB", "scbb"))
        for n in (500, 2000)
    ),
    Case("SGD, against `scan`", "sgd", "quadratic", 10, 1000, 20, baseline="scan"),
    Case("The same under `jit`", "sgd", "quadratic", 10, 1000, 20, baseline="scan", jit=True),
    Case("SGD, against `scan`", "sgd", "quadratic", 500, 2000, 20, baseline="scan"),
    Case("SCBB, against `scan`", "scbb", "quadratic", 500, 2000, 20, baseline="scan"),
    Case("SDBFGS, against `scan`", "sdbfgs", "quadratic", 50, 500, 20, baseline="scan"),
]


def rounded(ratio: float) -> str:
    return f"{ratio:,.{0 if ratio >= 10 else 1 if ratio >= 1 else 2}f}"


def row(case: Case) -> dict[str, object]:
    figures = case.measure()
    low, median, high = map(rounded, np.quantile(figures["ratios"], [0, 0.5, 1]))
    print(f"{case.work}, n = {case.n}: {median}×", flush=True)
    return {
        "Work": case.work,
        "n": case.n,
        "Steps × seeds": f"{figures['steps'] / case.seeds:,.0f} × {case.seeds}",
        "Once compiled": f"**{median}×**",
        "Range": f"{low}–{high}",
        "On the first call": f"{rounded(figures['first_ratio'])}×",
    }


if __name__ == "__main__":
    publish("speed", [row(case) for case in CASES])
