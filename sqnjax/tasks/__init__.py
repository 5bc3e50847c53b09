"""Ready tasks for `study` and `benchmark`, each of which trains in under a second on one core.

Every task has the metrics "validation" and "test", for which lower is better. The data comes from
the packages of the extra `tasks`, and nothing is downloaded.
"""

from sqnjax.tasks._fields import photograph, physics_informed
from sqnjax.tasks._generative import autoencoder, flow_matching
from sqnjax.tasks._images import adapters, convolutional, noisy_labels
from sqnjax.tasks._models._catalogue import models
from sqnjax.tasks._paper import quadratic, svm
from sqnjax.tasks._regression import deblurring, table
from sqnjax.tasks._sequences import embeddings, recurrent, transformer
from sqnjax.tasks._suite import VERSION, suite

__all__ = [
    "VERSION",
    "adapters",
    "autoencoder",
    "convolutional",
    "deblurring",
    "embeddings",
    "flow_matching",
    "models",
    "noisy_labels",
    "photograph",
    "physics_informed",
    "quadratic",
    "recurrent",
    "suite",
    "svm",
    "table",
    "transformer",
]
