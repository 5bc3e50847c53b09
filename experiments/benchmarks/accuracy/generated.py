"""2,000 generated fits, each judged by SciPy in float64. About ten minutes.

A claim is *false* if a fit says `CONVERGED`, gives no warning, and SciPy improves on its answer by
a relative 1e-6, or 1e-3 in float32. Pass two numbers to run those seeds, and publish nothing.
"""

import functools
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import scipy.optimize

import sqnjax
from experiments.harness.measuring import use_float64
from experiments.harness.publishing import publish
from experiments.problems.generated import FAMILIES, ROWS, Case, Rows, loss_of

FITS = 2000
ALLOWED = {"float64": 1e-6, "float32": 1e-3}
KINKED = 1e-4  # what a loss with kinks should reach in float64


class Verdict(NamedTuple):
    case: Case
    claimed: bool
    warned: bool
    overrun: bool
    left: float  # the relative gain of SciPy from our answer
    behind: float  # and from our start
    message: str

    @property
    def is_false(self) -> bool:
        return self.claimed and not self.warned and self.left > ALLOWED[self.case.dtype]


def _contained(container: str, rows: Rows, folder: str) -> Any:
    if container == "frame":
        return pd.DataFrame(rows[0], columns=["a", "b", "c"]), pd.Series(rows[1])
    if container == "disk":
        np.save(Path(folder, "x.npy"), rows[0])
        return np.load(Path(folder, "x.npy"), mmap_mode="r"), rows[1]
    return rows


@functools.cache
def _value_and_gradient(family: str) -> Any:
    return jax.jit(jax.value_and_grad(loss_of(family)))


def _by_scipy(case: Case, start: np.ndarray, rows: Rows) -> tuple[float, float]:
    """The loss at `start`, and the least that BFGS or L-BFGS-B sees from there."""
    options, seen = case.arguments, []
    rows, l1 = jax.device_put([each.astype(float) for each in rows]), options.get("l1", 0)
    start = np.clip(start.astype(float), *options.get("bounds", (-np.inf, np.inf)))

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = map(np.asarray, _value_and_gradient(case.family)(x, rows))
        seen.append(value + l1 * abs(x).sum())
        return seen[-1], gradient + l1 * np.sign(x)

    settings: dict[str, Any] = {"method": "BFGS", "options": {"gtol": 0, "maxiter": 200}}
    if "bounds" in options:
        settings = {"bounds": [options["bounds"]] * len(start), "options": {"gtol": 0, "ftol": 0}}
    with warnings.catch_warnings(action="ignore"):
        scipy.optimize.minimize(objective, start, jac=True, **settings)
    return float(seen[0]), min([each for each in seen if np.isfinite(each)], default=np.inf)


def judged(case: Case) -> Verdict | None:
    """`None` if the start is refused, as one is whose loss is not finite."""
    (start, rows), options = case.inputs(), case.arguments
    with (
        tempfile.TemporaryDirectory() as folder,
        warnings.catch_warnings(record=True, action="always") as said,
        jax.enable_x64(case.dtype == "float64"),
    ):
        data = _contained(case.container, rows, folder)
        try:
            fit = jax.device_get(sqnjax.minimize(loss_of(case.family), start, data, **options))
        except ValueError as error:
            if "at the start" not in str(error):
                raise
            return None
        message = fit.message
    ours, from_ours = _by_scipy(case, fit.params, rows)
    return Verdict(
        case,
        claimed=bool(fit.status == sqnjax.Status.CONVERGED),
        warned=bool(said),
        overrun=bool(fit.sfo_calls > options.get("max_epochs", 20_000) * ROWS),
        left=float((ours - from_ours) / abs(ours)),
        behind=float((ours - _by_scipy(case, start, rows)[1]) / abs(ours)),
        message=message,
    )


def row(kind: str, verdicts: list[Verdict]) -> dict[str, Any]:
    free = [each for each in verdicts if each.case.options != "few epochs"]

    def clearly(each: Verdict) -> float:
        return max(KINKED, ALLOWED[each.case.dtype])

    return {
        "Losses": kind,
        "Fits": len(verdicts),
        "`CONVERGED`, no warning": sum(each.claimed and not each.warned for each in verdicts),
        "False": sum(each.is_false for each in verdicts),
        "Over a limit": sum(each.overrun for each in verdicts),
        "SciPy ends lower": sum(each.behind > clearly(each) for each in free),
        "We end lower": sum(each.behind < -clearly(each) for each in free),
    }


def main(*seeds: str) -> None:
    use_float64()
    cases = sorted(map(Case.of, range(*map(int, seeds or [FITS]))))  # so that programs are reused
    verdicts = [each for each in map(judged, cases) if each]
    for each in verdicts:
        if seeds or each.is_false:
            print(each)
    kinds = {each.kind: [] for each in FAMILIES.values()}
    for each in verdicts:
        kinds[FAMILIES[each.case.family].kind].append(each)
    if not seeds:
        publish("generated", [row(*each) for each in kinds.items()], with_machine=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
