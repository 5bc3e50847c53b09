"""Ready-made problems for `sqnjax.run`."""

from sqnjax.problems._finite_sum import finite_sum
from sqnjax.problems._quadratic import NoisyQuadratic, noisy_quadratic
from sqnjax.problems._svm import SigmoidSvm, SvmConstants, sigmoid_svm

__all__ = [
    "NoisyQuadratic",
    "SigmoidSvm",
    "SvmConstants",
    "finite_sum",
    "noisy_quadratic",
    "sigmoid_svm",
]
