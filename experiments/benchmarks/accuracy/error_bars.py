"""Standard errors against statsmodels on real tables, and how often intervals cover."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm

import sqnjax
from experiments.harness.measuring import use_float64
from experiments.harness.publishing import publish
from experiments.problems import tables

# Each has a column of clusters. The first three are panels.
CASES = {
    "Grunfeld": ("plm", "squares", "inv ~ value + capital + year", "firm"),
    "Fatalities": ("AER", "poisson", "fatal ~ beertax + unemp + income + year", "state"),
    "PSID7682": ("AER", "squares", "wage ~ experience + weeks + education + union", "id"),
    "HMDA": ("AER", "logit", "I(1.0 * (deny == 'yes')) ~ pirat + hirat + lvrat + afam", "unemp"),
    "NMES1988": ("AER", "poisson", tables.TABLES["NMES1988"].formula, "age"),
    "VerbAgg": ("lme4", "logit", "I(1.0 * (r2 == 'Y')) ~ Anger + Gender + btype + situ", "id"),
}
FAMILIES = {
    "squares": sm.families.Gaussian,
    "logit": sm.families.Binomial,
    "poisson": sm.families.Poisson,
}
TRIALS = 2000


def apart(ours: Any, theirs: Any) -> str:
    return f"{abs(np.asarray(ours) / theirs - 1).max():.0e}"


def row(name: str) -> dict[str, str]:
    package, family, formula, column = CASES[name]
    frame = tables.frame(package, name)
    (x, y), labels = tables.design(formula, frame), frame[column].to_numpy()
    counts, cells = 1 + np.arange(len(y)) % 3, {"Table": name, "Model": family}
    kinds = {
        "Classical": (False, None, None),
        "Robust": (True, None, None),
        "Counts": (True, counts, None),
        "Clusters": (True, None, labels),
        "Both": (True, counts, labels),
    }
    for kind, (robust, weights, clusters) in kinds.items():
        loss = getattr(tables, family)
        if family == "squares":
            loss = sqnjax.mean_squares(_residuals)
        fit = sqnjax.minimize(loss, np.zeros(x.shape[1]), (x, y), frequency_weights=weights)
        options = {"frequency_weights": weights, "clusters": clusters}
        ours = sqnjax.standard_errors(loss, fit.params, (x, y), robust, **options)
        rows = np.repeat(np.arange(len(y)), 1 if weights is None else weights)
        peer: dict[str, Any] = {"cov_type": "HC0" if robust else "nonrobust"}
        factor = 1.0
        if clusters is not None:
            groups = np.unique(labels, return_inverse=True)[1][rows]
            peer = {"cov_type": "cluster", "cov_kwds": {"groups": groups, "use_correction": False}}
            # statsmodels' own correction has a second factor, for the number of parameters.
            factor = np.sqrt(1 + 1 / (len(set(groups)) - 1))
        model = sm.GLM(y[rows], x[rows], FAMILIES[family]())
        cells[kind] = apart(ours, factor * model.fit(tol=1e-13, **peer).bse)
    return cells


def _residuals(w: Any, rows: Any) -> Any:
    return rows[0] @ w - rows[1]


def series_row() -> dict[str, str]:
    """An autoregression, by its total conditional likelihood and with no `data`."""
    y = tables.frame("datasets", "sunspot.year").value.to_numpy()

    def total(p: Any) -> Any:
        errors = y[2:] - p[0] - p[1] * y[1:-1] - p[2] * y[:-2]
        return errors @ errors * jnp.exp(-2 * p[3]) / 2 + len(errors) * p[3]

    fit = sqnjax.minimize(total, np.zeros(4))
    ours = sqnjax.standard_errors(total, fit.params, robust=False, reduction="sum")[:3]
    return {
        "Table": "sunspot.year",
        "Model": "AR(2)",
        "Classical": apart(ours, sm.tsa.AutoReg(y, 2).fit().bse),
    }


def coverage() -> dict[str, str]:
    """Of a slope's 95% interval. Clusters share part of their noise and of their column."""
    random, labels, hits = np.random.default_rng(0), np.arange(2000) % 200, []
    for _ in range(TRIALS):
        x, noise = random.normal(size=(2, 2000))
        shared = random.normal(size=(2, 200))[:, labels]
        rare = np.clip(np.round(x), -2, 2), np.clip(np.round(noise), -2, 2)
        (few_x, few_noise), counts = np.unique(rare, axis=1, return_counts=True)
        kinds = [
            (x, noise * abs(x), {}),
            (x + shared[0], noise + shared[1], {"clusters": labels}),
            (
                np.resize(few_x, 25),
                np.resize(few_noise, 25),
                {"frequency_weights": np.pad(counts, (0, 25 - len(counts)))},
            ),
        ]
        hits.append([_covers(*each) for each in kinds])
    names = "Robust", "Clusters", "Counts"
    return {
        name: f"{100 * share:.1f}%" for name, share in zip(names, np.mean(hits, 0), strict=True)
    }


def _covers(x: np.ndarray, y: np.ndarray, options: dict[str, Any]) -> bool:
    weighted = x * options.get("frequency_weights", 1)
    slope = np.array([weighted @ y / (weighted @ x)])
    return (
        abs(slope[0])
        < 1.96 * sqnjax.standard_errors(tables.squares, slope, (x[:, None], y), **options)[0]
    )


if __name__ == "__main__":
    use_float64()
    warnings.simplefilter("ignore")
    found = list(map(row, CASES))
    publish("error_bars", [*found, dict.fromkeys(found[0], "") | series_row()], with_machine=False)
    publish("coverage", [coverage()], with_machine=False)
