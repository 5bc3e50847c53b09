"""`minimize` at its defaults on raw tables, against scikit-learn on orthogonalized columns."""

import warnings

import numpy as np

import sqnjax
from experiments.harness.measuring import use_float64
from experiments.harness.publishing import publish
from experiments.peers import glm
from experiments.problems import tables


def row(name: str) -> dict[str, str]:
    loss, data = tables.load(name)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        fit = sqnjax.minimize(loss, np.zeros(data[0].shape[1]), data)
    reference = glm.reference(loss, data)
    best, found = float(loss(reference, data)), float(loss(fit.params, data))
    return {
        "Table": name,
        "Model": loss.__name__,
        "Size": "{:,} × {}".format(*data[0].shape),
        "Status": sqnjax.Status(int(fit.status)).name + ", separated" * ("separ" in fit.message),
        "Loss, relative to the reference": f"{(found - best) / abs(best):+.0e}",
        "Worst coefficient": f"{np.abs(fit.params / reference - 1).max():.0e}",
        "Epochs": f"{fit.sfo_calls / len(data[0]):.0f}",
    }


def main() -> None:
    use_float64()
    for label, names in (
        ("tables_chosen_on", tables.CHOSEN_ON),
        ("tables_held_out", tables.HELD_OUT),
    ):
        publish(label, [row(name) for name in names], with_machine=False)


if __name__ == "__main__":
    main()
