"""The suite: which tasks it has, the regimes that each stands for, and which half is held out."""

from collections.abc import Callable
from typing import NamedTuple

from sqnjax.runs._task import Task
from sqnjax.studies.judging._leaderboard import HELD_OUT
from sqnjax.tasks import _fields, _generative, _images, _paper, _regression, _sequences

VERSION = 1
"""The version of the suite. A released task never changes, so a later suite only adds or drops."""


class Member(NamedTuple):
    make: Callable[..., Task]
    metric: str  # This says what its "validation" and "test" measure.
    regimes: tuple[str, ...]


_CLASSIFIERS = "transformer", "convolutional", "embeddings", "adapters", "noisy_labels"
_METRICS = dict.fromkeys(_CLASSIFIERS, "cross-entropy") | {
    "physics_informed": "squared residual",
    "quadratic": "excess loss",
    "svm": "sigmoid loss",
}
MEMBERS = {
    make.__name__: Member(make, _METRICS.get(make.__name__, "squared error"), tuple(regimes))
    for make, *regimes in (
        (_sequences.transformer, "small batches", "short runs", "narrow", "lasting noise"),
        (_images.convolutional, "short runs", "narrow"),
        (_sequences.recurrent, "small batches", "narrow", "lasting noise"),
        (_generative.autoencoder, "lasting noise"),
        (_generative.flow_matching, "lasting noise"),
        (_fields.physics_informed, "long runs", "narrow", "vanishing noise"),
        (_paper.quadratic, "small batches", "long runs", "lasting noise"),
        (_regression.table, HELD_OUT, "large batches", "long runs", "lasting noise"),
        (_sequences.embeddings, HELD_OUT, "small batches", "long runs", "lasting noise"),
        (_images.adapters, HELD_OUT, "short runs", "wide"),
        (_images.noisy_labels, HELD_OUT, "short runs", "wide", "overfitting"),
        (_fields.photograph, HELD_OUT, "large batches", "short runs"),
        (_regression.deblurring, HELD_OUT, "large batches", "long runs", "lasting noise"),
        (_paper.svm, HELD_OUT, "small batches", "long runs", "lasting noise"),
    )
}

# These show most for the least time. None is held out, so a method may be developed on them.
QUICK = "convolutional", "recurrent", "autoencoder", "quadratic"


def suite() -> dict[str, Task]:
    """Returns every task by its name, at the steps and batch size that `benchmark` uses."""
    return {name: each.make() for name, each in MEMBERS.items()}
