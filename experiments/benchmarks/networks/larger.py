"""AdamW, Muon and `kadamw` on pretrained models and on a long language model. About two hours.

It needs Debian's `wordnet-base` and `python3.11-doc`, and all-MiniLM-L6-v2 from Hugging Face. Name
tasks to run only those. It prints the verdict and writes a report for each.
"""

import sys

import jax

import sqnjax
from experiments.harness.records import RESULTS
from experiments.problems import language_model, pretrained

# Each task, with the rates to search. Those marked played no part in choosing `kadamw`'s rule.
TASKS = {
    "adapters": (pretrained.adapters, (0.002, 0.1)),
    "fine_tuning": (pretrained.fine_tuning, (1e-4, 0.01)),
    "word_model": (language_model.word_model, (0.001, 0.06)),
    "output_adapters": (pretrained.output_adapters, (0.002, 0.1)),  # held out
    "fine_tuning_on_pages": (pretrained.fine_tuning_on_pages, (1e-4, 0.01)),  # held out
}


def run(name: str) -> None:
    (make, rates), baselines = TASKS[name], sqnjax.baselines()
    # These runs are too slow for more than a few trials, so only the rate is tuned.
    narrowed = {"learning_rate": sqnjax.LogRange(*rates), "weight_decay": [0.01]}
    optimizers = {each: (baselines[each][0], narrowed) for each in ("AdamW", "Muon", "kadamw")}
    folder = RESULTS / "studies" / "larger" / name
    budget = {"trials": 6, "tuning_seeds": 1, "seeds": 3}
    study = sqnjax.study(
        {name: make()},
        optimizers,
        metric="validation",
        key=jax.random.key(1),
        folder=folder,
        **budget,
    ).reporting("test")
    print(study.verdict, study, study.report(folder / "report"), sep="\n")


if __name__ == "__main__":
    for each in sys.argv[1:] or TASKS:
        run(each)
